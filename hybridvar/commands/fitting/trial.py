"""One point of a sweep with one seed. It may run in another process, so it takes and returns plain data."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import one_blas_thread
from hybridvar.assimilation.analysis import analysis_alone
from hybridvar.commands.common.cycles import FEEDBACK
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.output import command
from hybridvar.commands.common.reading import Date
from hybridvar.commands.common.real import experiment_of
from hybridvar.commands.fitting.dates import dates, folds_of
from hybridvar.commands.outside import outside_cycles
from hybridvar.commands.summaries.verification import verifying
from hybridvar.config import variant
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.blocks import blocks
from hybridvar.errors import DivergenceError, InputError, concerning, quietly
from hybridvar.factories.scheme import scheme_for
from hybridvar.io.observations.selection import sites
from hybridvar.io.store.results import read_stored
from hybridvar.observations import Status


@dataclass(frozen=True)
class Trial:
    label: str
    inputs: Inputs
    keys: Tuning


def _against_truth(inputs: Inputs) -> Iterator[pd.DataFrame]:
    experiment = experiment_of(inputs.config)
    keys, names = experiment.schedule, experiment.model.space.names
    errors = np.concatenate([scores["rmse_analysis"][1] for _, scores, *_ in blocks(experiment, experiment.start())])
    cycles, errors = np.arange(keys.spin_up, keys.cycles), errors[keys.spin_up :]
    columns = {"unit": np.repeat(cycles, len(names)), "variable": np.tile(names, len(cycles)), "loss": np.ravel(errors)}
    yield pd.DataFrame({"part": experiment.source.seed, "row": 0, **columns})


def _feedbacks(inputs: Inputs) -> Iterator[xr.Dataset]:
    if inputs.config.model:
        experiment = experiment_of(variant(inputs.config, {"cycling.forecast_cycles": 1}))
        yield from (block.feedback for block in blocks(experiment, experiment.start()))
        return
    with tempfile.TemporaryDirectory() as scratch:
        alone = inputs.varied({"cycling.forecast_cycles": 1, "parallel.workers": 1})
        for own in outside_cycles(alone, Path(scratch)):
            yield read_stored(own.place / FEEDBACK)


def _against_reports(inputs: Inputs) -> Iterator[pd.DataFrame]:
    """A background has not seen the reports of its time, so all of them can score it."""
    keys = inputs.config.cycling
    assert keys is not None
    for cycle, feedback in islice(enumerate(_feedbacks(inputs)), keys.spin_up, None):
        table = verifying(feedback)
        columns = {"row": table.index, "variable": table["observable"], "loss": table["fg_depar"] ** 2}
        yield pd.DataFrame({"part": keys.seed, "unit": cycle, **columns})


def withheld_departures(inputs: Inputs, date: Date, fold: np.ndarray | None = None) -> pd.DataFrame:
    """Squared departures from the analysis: of the withheld rows, or of each fold in turn."""
    scheme = scheme_for(inputs.config, date.space, date.forecast, quiet=False)
    given, loss = date.observations(inputs.config.observations), np.full(len(date.table), np.nan)
    for withheld in [given.withheld] if fold is None else (fold == each for each in np.unique(fold)):
        analysis = analysis_alone(scheme, date.forecast, replace(given, withheld=withheld))
        scored = analysis.departures.status == Status.WITHHELD
        loss[scored] = analysis.residual[scored] ** 2
    columns = {"unit": sites(given), "row": np.arange(len(given)), "loss": loss}
    return pd.DataFrame({**columns, "variable": np.array(date.observables.names)[given.variable]}).dropna()


def _against_withheld(inputs: Inputs, keys: Tuning) -> Iterator[pd.DataFrame]:
    for number, date in enumerate(dates(inputs, keys.times)):
        own = inputs.config.observations
        fold = None if own.withhold else folds_of(date.observations(own), keys.folds, date.table)
        yield withheld_departures(inputs, date, fold).assign(part=number)


def run_trial(trial: Trial) -> xr.Dataset:
    """The loss at each sample. One that diverged has no samples, and gives the cause."""
    attributes = {"diverged": ""}
    with quietly(), command() as record, one_blas_thread(), concerning(trial.label):
        inputs = trial.inputs
        try:
            if not inputs.config.cycling:
                table = pd.concat(_against_withheld(inputs, trial.keys))
            else:
                is_twin = inputs.config.model and not inputs.config.observations.files
                table = pd.concat(_against_truth(inputs) if is_twin else _against_reports(inputs))
            if table.empty:
                which = "observation" if inputs.config.cycling else "withheld observation"
                raise InputError(f"no {which} passed the checks, so there is nothing to score.")
            if not np.isfinite(table["loss"]).all():
                raise DivergenceError("the analysis stopped being finite.")
        except (DivergenceError, np.linalg.LinAlgError) as error:
            table, attributes["diverged"] = pd.DataFrame(), str(error)
    columns = {str(name): ("sample", np.array(column.tolist())) for name, column in table.items()}
    return xr.Dataset(columns, attrs={**attributes, "warnings": "\n".join(record.warnings), "seconds": record.seconds})
