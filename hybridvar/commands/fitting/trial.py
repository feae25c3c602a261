"""One point of a sweep with one seed. It may run in another process, so it takes and returns plain data."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import one_blas_thread
from hybridvar.assimilation.analysis import analysis_alone
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.output import command
from hybridvar.commands.common.reading import Date
from hybridvar.commands.fitting.dates import dates, folds_of
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.blocks import blocks
from hybridvar.errors import DivergenceError, HybridvarWarning, InputError, concerning
from hybridvar.factories.experiment import build_experiment
from hybridvar.factories.scheme import build_scheme
from hybridvar.io.observations.selection import sites
from hybridvar.observations import Status


@dataclass(frozen=True)
class Trial:
    label: str
    inputs: Inputs
    keys: Tuning


def _against_truth(inputs: Inputs) -> Iterator[pd.DataFrame]:
    experiment = build_experiment(inputs.config)
    keys, names = experiment.schedule, experiment.model.space.names
    errors = np.concatenate([scores["rmse_analysis"][1] for _, scores, _ in blocks(experiment, experiment.start())])
    cycles, errors = np.arange(keys.spin_up, keys.cycles), errors[keys.spin_up :]
    columns = {"unit": np.repeat(cycles, len(names)), "variable": np.tile(names, len(cycles)), "loss": np.ravel(errors)}
    yield pd.DataFrame({"part": experiment.twin.seed, "row": 0, **columns})


def withheld_departures(inputs: Inputs, date: Date, fold: np.ndarray | None = None) -> pd.DataFrame:
    """Squared departures from the analysis: of the withheld rows, or of each fold in turn."""
    scheme = build_scheme(inputs.config, date.space, date.forecast.perturbations is not None, date.forecast.mask)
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
    with command() as record, one_blas_thread(), warnings.catch_warnings(), concerning(trial.label):
        warnings.simplefilter("ignore", HybridvarWarning)
        inputs = trial.inputs
        try:
            table = pd.concat(_against_truth(inputs) if inputs.config.model else _against_withheld(inputs, trial.keys))
            if table.empty:
                raise InputError("no withheld observation passed the checks, so there is nothing to score.")
            if not np.isfinite(table["loss"]).all():
                raise DivergenceError("the analysis stopped being finite.")
        except (DivergenceError, np.linalg.LinAlgError) as error:
            table, attributes["diverged"] = pd.DataFrame(), str(error)
    columns = {str(name): ("sample", np.array(column.tolist())) for name, column in table.items()}
    return xr.Dataset(columns, attrs={**attributes, "warnings": "\n".join(record.warnings), "seconds": record.seconds})
