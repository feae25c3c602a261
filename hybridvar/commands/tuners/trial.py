"""Run one point of a sweep with one seed. It may run in another process, so it takes and returns plain data.

A trial's result is a table of samples. Each has a `loss`, and is known by its `part` (a seed or a date), its `unit` (a
cycle or a station), its `row` among the reports, and its `variable`.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import one_blas_thread
from hybridvar.commands.reading.date import Date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.sampled import analysis_at_reports, scheme_of
from hybridvar.commands.reading.series import dates, folds_of
from hybridvar.commands.results.output import command
from hybridvar.commands.running.cycles import FEEDBACK
from hybridvar.commands.running.outside.system import outside_cycles
from hybridvar.commands.running.real import experiment_of
from hybridvar.commands.summaries.verification import verifying
from hybridvar.config import variant
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.blocks import blocks
from hybridvar.errors import DivergenceError, InputError, concerning, quietly
from hybridvar.io.observations.selection import site_numbers
from hybridvar.io.store.results import read_stored
from hybridvar.observations import Status


@dataclass(frozen=True)
class Trial:
    """A Trial is one run of a sweep. Its `label` lists the swept values, for messages."""

    label: str
    inputs: Inputs
    tuning: Tuning


def _against_truth(inputs: Inputs) -> pd.DataFrame:
    """Run a twin experiment, and return the analysis's RMS error in each variable at each cycle after the spin-up."""
    experiment = experiment_of(inputs.config)
    schedule = experiment.schedule
    names = experiment.model.space.names
    errors = np.concatenate([scores["rmse_analysis"][1] for _, scores, *_ in blocks(experiment, experiment.start())])
    cycles = np.arange(schedule.spin_up, schedule.cycles)
    return pd.DataFrame(
        {
            "part": experiment.source.seed,
            "row": 0,
            "unit": np.repeat(cycles, len(names)),
            "variable": np.tile(names, len(cycles)),
            "loss": np.ravel(errors[schedule.spin_up :]),
        }
    )


def _feedbacks(inputs: Inputs) -> Iterator[xr.Dataset]:
    """Cycle on real reports, with a built-in model or the user's forecast command, and yield each cycle's feedback."""
    if inputs.config.model:
        experiment = experiment_of(variant(inputs.config, {"cycling.forecast_cycles": 1}))
        yield from (block.feedback for block in blocks(experiment, experiment.start()))
        return
    with tempfile.TemporaryDirectory() as scratch:
        one_worker = inputs.varied({"cycling.forecast_cycles": 1, "parallel.workers": 1})
        for cycle in outside_cycles(one_worker, Path(scratch)):
            yield read_stored(cycle.place / FEEDBACK)


def _against_reports(inputs: Inputs) -> Iterator[pd.DataFrame]:
    """Yield the squared innovations of each cycle after the spin-up.

    A background has not seen the reports of its time, so the used ones can score it too. In the table, samples of one
    `unit` are resampled together, and a `part` is one seed's run.
    """
    cycling = inputs.config.cycling
    assert cycling is not None
    for cycle, feedback in islice(enumerate(_feedbacks(inputs)), cycling.spin_up, None):
        table = verifying(feedback)
        columns = {"row": table.index, "variable": table["observable"], "loss": table["fg_depar"] ** 2}
        yield pd.DataFrame({"part": cycling.seed, "unit": cycle, **columns})


def withheld_departures(inputs: Inputs, date: Date, fold: np.ndarray | None = None) -> pd.DataFrame:
    """Return the squared departures from a date's analysis: of the withheld reports, or of each `fold` in turn."""
    scheme = scheme_of(inputs.config, date, quiet=False)
    reports = date.observations(inputs.config.observations)
    selections = [reports.withheld] if fold is None else (fold == number for number in np.unique(fold))
    loss = np.full(len(date.table), np.nan)
    for withheld in selections:
        departures, residual = analysis_at_reports(scheme, date, replace(reports, withheld=withheld))
        is_scored = departures.status == Status.WITHHELD
        loss[is_scored] = residual[is_scored] ** 2
    variable = np.array(date.observables.names)[reports.variable]
    columns = {"unit": site_numbers(reports), "row": np.arange(len(reports)), "loss": loss, "variable": variable}
    return pd.DataFrame(columns).dropna()


def _against_withheld(inputs: Inputs, tuning: Tuning) -> Iterator[pd.DataFrame]:
    """Yield the squared departures of each date: at the reports that are withheld, or else by cross-validation."""
    keys = inputs.config.observations
    for number, date in enumerate(dates(inputs, tuning.times)):
        fold = None if keys.withhold else folds_of(date.observations(keys), tuning.folds, date.table)
        yield withheld_departures(inputs, date, fold).assign(part=number)


def _losses(trial: Trial) -> pd.DataFrame:
    """Return the trial's table of samples, scored in the way that its configuration allows."""
    inputs = trial.inputs
    config = inputs.config
    if not config.cycling:
        table = pd.concat(_against_withheld(inputs, trial.tuning))
    elif config.model and not config.observations.paths:
        table = _against_truth(inputs)
    else:
        table = pd.concat(_against_reports(inputs))
    if table.empty:
        which = "observation" if config.cycling else "withheld observation"
        raise InputError(f"no {which} passed the checks, so there is nothing to score.")
    if not np.isfinite(table["loss"]).all():
        raise DivergenceError("the analysis stopped being finite.")
    return table


def run_trial(trial: Trial) -> xr.Dataset:
    """Return the loss at each sample. A trial that diverged has no samples, and gives the cause as `diverged`."""
    cause = ""
    with quietly(), command() as record, one_blas_thread(), concerning(trial.label):
        try:
            table = _losses(trial)
        except (DivergenceError, np.linalg.LinAlgError) as error:
            table = pd.DataFrame()
            cause = str(error)
    columns = {str(name): ("sample", np.array(column.tolist())) for name, column in table.items()}
    attributes = {"diverged": cause, "warnings": "\n".join(record.warnings), "seconds": record.seconds}
    return xr.Dataset(columns, attrs=attributes)
