"""What an analysis of files gives, whether it is made in memory or streamed."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.uncertainty import sampling_error
from hybridvar.commands.common.reading import Date
from hybridvar.commands.common.shown import Shown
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


@dataclass(frozen=True)
class AnalysisResult(Shown):
    analysis: xr.Dataset
    increment: xr.Dataset
    members: xr.Dataset | None
    feedback: xr.Dataset
    diagnostics: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None
    window: xr.Dataset | None = None  # the analysis at every time, for a method that takes several
    analysis_error: xr.Dataset | None = None  # its standard deviation


def seeded(context: CycleContext, layout: Layout) -> CycleContext:
    """Random draws follow the valid time, so that a script which cycles analyses gets new ones each time."""
    valid = time_of(layout.background)
    return context if valid is None else replace(context, seed=abs(int(valid.astype("datetime64[s]").astype(int))))


def facts_of(config: Config, layout: Layout, members: int, analysis: Analysis, cycle: int | None) -> dict[str, Any]:
    valid = time_of(layout.background)
    facts: dict[str, Any] = {} if valid is None else {"valid_time": show_time(valid)}
    facts |= {"members": members, "ensemble_scale": config.hybrid.ensemble_scale} if members else {}
    return facts | ({"memory": stored_inflation(analysis.ensemble.state)} if cycle else {})


def error_dataset(layout: Layout, error: Array, draws: int) -> xr.Dataset:
    """The analysed variables alone. Those of WRF stay as they are analysed: on the mass points, and T in kelvin."""
    dataset = layout.analysed(error)
    for own in (dataset[name] for name in layout.space.names if "standard_name" in dataset[name].attrs):
        own.attrs["standard_name"] += " standard_error"
    return dataset.assign_attrs(draws=draws, sampling_error=sampling_error(draws))


def _what_and_where(date: Date, reports: Observations) -> pd.DataFrame:
    """The table, with the pressure, position and time of every row, whatever its format gave."""
    table, earth = date.table.drop(columns=SOURCE), date.space.grid.earth
    is_pressure = np.array([*(own.coordinate == PRESSURE for own in date.observables.variables), True])
    has_pressure = (reports.pressure > 0) & is_pressure[reports.variable]
    found: dict[str, Any] = {"pressure": np.where(has_pressure, reports.pressure, np.nan)}
    found["latitude"], found["longitude"] = np.full((2, len(table)), np.nan)
    if earth and "x" in table:
        vectors = date.space.grid.sampled(np.moveaxis(earth.vectors, -1, 0), reports.y, reports.x)
        found["latitude"], found["longitude"] = degrees(vectors)
    for name, values in found.items():
        given = table[name].to_numpy(float) if name in table else np.full(len(table), np.nan)
        table[name] = np.where(np.isfinite(values) & ((name == "pressure") | np.isnan(given)), values, given)
    valid = time_of(date.layout.background)
    return table if "time" in table else table.assign(time=np.datetime64("NaT", "us") if valid is None else valid)


def _with_forecasts(dataset: xr.Dataset, date: Date, reports: Observations) -> xr.Dataset:
    """The forecasts are valid at the last time of any window."""
    if not date.forecasts:
        return dataset
    rows = np.flatnonzero(np.isfinite(dataset["fg_depar"].values) & (reports.slot >= len(date.times)))
    missed = np.full((len(date.forecasts), len(reports)), np.nan, np.float32)
    for own, state in zip(missed, date.forecasts.values(), strict=True):
        if state is not None and len(rows):
            own[rows] = departures_from(date.observables, reports[rows], state, date.forecast.mask)
    dataset = dataset.rename({name: f"input_{name}" for name in ("lead", "forecast_depar") if name in dataset})
    dataset["forecast_depar"] = ("lead", "obs"), missed, {"long_name": "observed minus the forecast of each length"}
    return dataset.assign_coords(lead=("lead", list(date.forecasts), {"units": "h"}))


def feedback_of(date: Date, reports: Observations, correction: Array, analysis: Analysis) -> xr.Dataset:
    """Each row has its own departures, also where it stands for an average."""
    departures, table = analysis.departures, _what_and_where(date, reports)
    kinds, spelt = date.names.quantities(reports.variable), table["variable"]
    named = spelt.map({name: date.names.meaning(name) for name in spelt.unique()})
    columns = {
        "quantity": (np.where(reports.variable < 0, named, kinds).astype(str), "CF standard name of what was compared"),
        "error_used": (departures.observations.error, "standard deviation of the observation error"),
        "fg_depar": (departures.innovation - departures.shift, "observed minus background"),
        "an_depar": (analysis.residual - departures.shift, "observed minus analysis"),
        "spread": (departures.spread, "standard deviation of the scaled forecast ensemble"),
    }
    if np.any(departures.screening != departures.status):
        columns["screening"] = status_names(departures.screening), "the status, or why a withheld report would fail"
    if correction.any():
        columns["height_correction"] = correction, "added to the observation, for the height of its station"
    if np.any(departures.status == Status.AVERAGED):
        columns["averaging"] = departures.shift, "added to the observation, so that it stands for an average"
    if analysis.biases:
        columns["bias"] = analysis.biases.of(reports), "as analysed, and taken from the observation in an_depar"
    if analysis.uncertainty:
        columns["influence"] = analysis.uncertainty.influence, "diagonal of HK"
        left_out = analysis.uncertainty.left_out - departures.shift
        columns["loo_depar"] = left_out, "observed minus the analysis of the others"
    if analysis.impact:
        columns["impact"] = analysis.impact.shares, "share of the change in the measure of error; negative is good"
    if date.forecasts is None:
        return feedback(table, departures.status, columns)
    own = replace(departures.observations, value=departures.observations.value - departures.shift)
    columns["observable"] = np.array([*date.observables.names, ""])[own.variable], "the variable or operator"
    columns["value_used"] = own.value, "the observation after its corrections, from which the departures are taken"
    return _with_forecasts(feedback(table, departures.status, columns), date, own)
