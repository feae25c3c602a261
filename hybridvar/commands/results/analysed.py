"""Assemble what an analysis of files gives, whether it is made in memory or streamed."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.uncertainty import sampling_error
from hybridvar.commands.reading.date import Date
from hybridvar.commands.results.shown import Plottable
from hybridvar.config import Config
from hybridvar.filters.base import CycleContext
from hybridvar.geometry.earth import degrees
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.feedback import feedback
from hybridvar.io.observations.formats.columns import SOURCE
from hybridvar.io.store.checkpoint import stored_inflation
from hybridvar.io.times import show_time
from hybridvar.observations import Observations, Status
from hybridvar.observations.batch import status_names
from hybridvar.observations.observer import departures_from
from hybridvar.report.reports import Reports


@dataclass(frozen=True)
class AnalysisResult(Plottable):
    """An AnalysisResult holds the fields, the feedback and the summary of one analysis."""

    analysis: xr.Dataset
    increment: xr.Dataset
    members: xr.Dataset | None
    feedback: xr.Dataset
    diagnostics: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None
    window: xr.Dataset | None = None  # the analysis at every time, for a method that takes several
    analysis_error: xr.Dataset | None = None  # its standard deviation
    _reports: Reports | None = field(default=None, repr=False)  # for `plot`


def seeded(context: CycleContext, layout: Layout) -> CycleContext:
    """Seed the random draws by the valid time, so that a script which cycles analyses gets new ones each time."""
    valid = time_of(layout.background)
    if valid is None:
        return context
    seconds = int(valid.astype("datetime64[s]").astype(int))
    return replace(context, seed=abs(seconds))


def facts_of(config: Config, layout: Layout, members: int, analysis: Analysis, cycle: int | None) -> dict[str, Any]:
    """Return the summary's entries for the valid time, the ensemble, and in a run what the next cycle must remember."""
    facts: dict[str, Any] = {}
    valid = time_of(layout.background)
    if valid is not None:
        facts["valid_time"] = show_time(valid)
    if members:
        facts["members"] = members
        facts["ensemble_scale"] = config.hybrid.ensemble_scale
    if cycle:
        facts["memory"] = stored_inflation(analysis.ensemble.state)
    return facts


def error_dataset(layout: Layout, error: Array, draws: int) -> xr.Dataset:
    """Lay out the analysis error, of the analysed variables alone.

    Those of WRF stay as they are analysed: on the mass points, and T in kelvin.
    """
    dataset = layout.analysed(error)
    for name in layout.space.names:
        if "standard_name" in dataset[name].attrs:
            dataset[name].attrs["standard_name"] += " standard_error"
    return dataset.assign_attrs(draws=draws, sampling_error=sampling_error(draws))


def _column(table: pd.DataFrame, name: str) -> Array:
    """Return a column as numbers, or NaN throughout if the table lacks it."""
    return table[name].to_numpy(float) if name in table else np.full(len(table), np.nan)


def _with_places_and_times(date: Date, reports: Observations) -> pd.DataFrame:
    """Return the date's table with the pressure, position and time of every row, whatever its format gave."""
    table = date.table.drop(columns=SOURCE)
    grid = date.space.grid

    # The last entry is for the reports of no known variable, whose number is −1.
    is_on_pressure = np.array([*(variable.coordinate == PRESSURE for variable in date.observables.variables), True])
    has_pressure = (reports.pressure > 0) & np.isfinite(reports.pressure) & is_on_pressure[reports.variable]
    table["pressure"] = np.where(has_pressure, reports.pressure, _column(table, "pressure"))

    located: Any = np.full((2, len(table)), np.nan)
    if grid.earth and "x" in table:
        located = degrees(grid.sampled(np.moveaxis(grid.earth.vectors, -1, 0), reports.y, reports.x))
    for name, values in zip(("latitude", "longitude"), located, strict=True):
        given = _column(table, name)
        table[name] = np.where(np.isfinite(values) & np.isnan(given), values, given)

    if "time" in table:
        return table
    valid = time_of(date.layout.background)
    return table.assign(time=np.datetime64("NaT", "us") if valid is None else valid)


def _quantities(date: Date, reports: Observations) -> Array:
    """Return the standard name of each report's variable or, if it has none here, what its name in the table means."""
    names = date.table["variable"]
    meanings = names.map({name: date.names.meaning(name) for name in names.unique()})
    return np.where(reports.variable < 0, meanings, date.names.quantities(reports.variable)).astype(str)


def _with_forecasts(dataset: xr.Dataset, date: Date, reports: Observations) -> xr.Dataset:
    """Add the departures from a run's earlier forecasts, which are valid at the last time of any window."""
    if not date.forecasts:
        return dataset
    rows = np.flatnonzero(np.isfinite(dataset["fg_depar"].values) & (reports.slot >= len(date.times)))
    departures = np.full((len(date.forecasts), len(reports)), np.nan, np.float32)
    for lead, state in enumerate(date.forecasts.values()):
        if state is not None and len(rows):
            departures[lead, rows] = departures_from(date.observables, reports[rows], state, date.forecast.mask)
    dataset = dataset.rename({name: f"input_{name}" for name in ("lead", "forecast_depar") if name in dataset})
    attributes = {"long_name": "observed minus the forecast of each length"}
    dataset["forecast_depar"] = ("lead", "obs"), departures, attributes
    return dataset.assign_coords(lead=("lead", list(date.forecasts), {"units": "h"}))


def feedback_of(date: Date, reports: Observations, correction: Array, analysis: Analysis) -> xr.Dataset:
    """Return the table of reports with what became of each. `correction` is that for the height of its station.

    Each row has its own departures, also where it stands for an average.
    """
    departures = analysis.departures
    table = _with_places_and_times(date, reports)
    columns = {
        "quantity": (_quantities(date, reports), "CF standard name of what was compared"),
        "error_used": (departures.observations.error, "standard deviation of the observation error"),
        "fg_depar": (departures.innovation - departures.shift, "observed minus background"),
        "an_depar": (departures.scored(analysis.residual) - departures.shift, "observed minus analysis"),
        "spread": (departures.spread, "standard deviation of the scaled forecast ensemble"),
    }
    if analysis.transformed:
        analysed, residual = analysis.transformed
        in_its_units = "in the units of any transform"
        columns["error_transformed"] = analysed.observations.error, f"error_used, {in_its_units}"
        columns["fg_depar_transformed"] = analysed.innovation - analysed.shift, f"fg_depar, {in_its_units}"
        columns["an_depar_transformed"] = residual - analysed.shift, f"an_depar, {in_its_units}"
    if np.any(departures.screening != departures.status):
        columns["screening"] = status_names(departures.screening), "the status, or why a withheld report would fail"
    if departures.observations.lower_limit is not None:
        columns["lower_limit"] = departures.observations.lower_limit, "of a report that says this much or more"
    if correction.any():
        columns["height_correction"] = correction, "added to the observation, for the height of its station"
    if np.any(departures.status == Status.AVERAGED):
        columns["averaging"] = departures.shift, "added to the observation, so that it stands for an average"
    if analysis.biases:
        bias = -date.observables.transforms.at(reports.variable).change(reports.value, -analysis.biases.of(reports))
        columns["bias"] = bias, "as analysed, and taken from the observation in an_depar"
    if analysis.uncertainty:
        columns["influence"] = analysis.uncertainty.influence, "diagonal of HK"
        left_out = departures.scored(analysis.uncertainty.left_out) - departures.shift
        columns["loo_depar"] = left_out, "observed minus the analysis of the others"
    if analysis.impact:
        columns["impact"] = analysis.impact.shares, "share of the change in the measure of error; negative is good"
    if date.forecasts is None:  # outside a run
        return feedback(table, departures.status, columns)
    unaveraged = replace(departures.observations, value=departures.observations.value - departures.shift)
    observables = np.array([*date.observables.names, ""])[unaveraged.variable]
    columns["observable"] = observables, "the variable or operator"
    meaning = "the observation after its corrections, from which the departures are taken"
    columns["value_used"] = unaveraged.value, meaning
    return _with_forecasts(feedback(table, departures.status, columns), date, unaveraged)
