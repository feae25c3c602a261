"""The forecasts from one cycle's files to the next are chosen, run and deleted here."""

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.commands.results.resuming import resuming
from hybridvar.commands.running.cycles import place_of
from hybridvar.commands.running.outside.stored import checked_summary, load_state
from hybridvar.commands.running.program import ProgramForecasts
from hybridvar.config import Config
from hybridvar.config.values import seconds
from hybridvar.io.fields.conventions import auxiliary_names, member_name
from hybridvar.io.fields.datasets import open_fields
from hybridvar.io.fields.members import conform
from hybridvar.io.paths import dated
from hybridvar.io.store import checksums

_FORECASTS = "forecasts"  # the folder, within a cycle's, of the forecasts from its analysis
_CONTROL = "control"
_LONGER = "lead"  # the start of the names of the forecasts from earlier analyses
_BY_TIME = "{time:%Y%m%dT%H%M%S}"


@dataclass(frozen=True)
class ForecastFiles:
    """A ForecastFiles names the files that one analysis starts from, and those that it verifies."""

    settings: dict[str, Any]  # the `input` of the analysis, where it differs from the configuration's
    verified: dict[float, Path | None]  # by lead time in hours, if there are several; None if none is that old yet
    being_analysed: AbstractContextManager[None] = field(default_factory=nullcontext)  # blames a forecast for a refusal


def leads_of(config: Config) -> dict[float, str]:
    """Return the lead times in hours, ascending, each with the name of the forecast that ends there."""
    assert config.forecast is not None and config.cycling is not None
    hours = seconds(config.forecast.interval) / 3600
    longer = {lead * hours: f"{_LONGER}{lead:03d}" for lead in range(2, config.cycling.forecast_cycles + 1)}
    return {hours: _CONTROL, **longer}


def _members_in(path: Path) -> dict[str, xr.Dataset]:
    """Return each member of a stored ensemble, under the name of its forecast."""
    ensemble = load_state(path)
    dimension: Any = member_name(ensemble)
    return {f"member{number:03d}": ensemble.isel({dimension: number}) for number in range(ensemble.sizes[dimension])}


@contextmanager
def _being_analysed(runs: list[tuple[ProgramForecasts, dict[str, xr.Dataset]]]) -> Iterator[None]:
    """Blame the forecasts of these runs for a refusal inside that names one of them."""
    with ExitStack() as stack:
        for program, states in runs:
            stack.enter_context(program.being_analysed(list(states)))
        yield


def _difference(analysis: xr.Dataset, forecast: xr.Dataset) -> xr.Dataset:
    """Return a state with its fields less those of a forecast. They are unpacked, and keep only their units."""
    forecast = conform(forecast, analysis, "the analysis", any_time=True)
    increment = analysis.copy()
    not_fields = auxiliary_names(analysis)
    for name, field_values in analysis.data_vars.items():
        if name in not_fields or field_values.dtype.kind != "f":
            continue
        values = field_values.variable.astype(float)
        difference = values - (forecast[name].variable.squeeze() if name in forecast else values)
        units = {"units": values.attrs["units"]} if "units" in values.attrs else {}
        increment[name] = values.dims, difference.transpose(*values.dims).values, units
    return increment


def _increment_of(config: Config, folder: Path, times: list[np.datetime64], name: str, start: xr.Dataset) -> xr.Dataset:
    """Return what the analysis at the last of these times added to the program's forecast of this name.

    It is 0 for a longer forecast, which no analysis changes, and in the first cycle, which follows no forecast.
    """
    if len(times) == 1 or name.startswith(_LONGER):
        return _difference(start, start)
    forecasts = place_of(folder, times[-2]) / _FORECASTS
    if config.time_shift and name != _CONTROL:
        forecasts = dated(forecasts / _BY_TIME, times[-1])
    path = forecasts / f"{name}.nc"
    with resuming():
        checksums.require_unchanged(path)
    with open_fields(path, times[-1], single=True) as forecast:
        return _difference(start, forecast)


def run_forecasts(config: Config, folder: Path, times: list[np.datetime64]) -> ForecastFiles:
    """Forecast from the last but one of these times to the last, by the user's program.

    The members are forecast, and the analysis if it is needed. The forecast from each earlier analysis goes one cycle
    further, up to the longest lead time.
    """
    assert config.forecast is not None and config.input is not None and config.cycling is not None
    previous = place_of(folder, times[-2])
    summary = checked_summary(previous)
    leads = leads_of(config)
    members = _members_in(previous / "members.nc") if "members.nc" in summary["files"] else {}
    has_background = bool(config.input.background) or not members
    starts = dict(members)
    if has_background or len(leads) > 1:
        starts[_CONTROL] = load_state(previous / "analysis.nc")
    begun = list(leads.values())[: len(times) - 1]  # no forecast is older than the run
    for younger, name in itertools.pairwise(begun):
        starts[name] = load_state(place_of(folder, times[-3]) / _FORECASTS / f"{younger}.nc")

    increment_of = None
    if config.cycling.initialisation:
        increment_of = partial(_increment_of, config, folder, times[:-1])
    forecasts = ProgramForecasts(config.forecast, previous / _FORECASTS, times[-2], times[-1], increment_of)
    runs = [(forecasts, starts)]
    members_folder = forecasts.folder
    if config.time_shift:  # the members have a folder for each of their three times
        members_folder /= _BY_TIME
        runs = [(forecasts, {name: start for name, start in starts.items() if name not in members})]
        for end in times[-1] + np.timedelta64(round(config.time_shift), "s") * np.arange(-1, 2):
            program = ProgramForecasts(config.forecast, dated(members_folder, end), times[-2], end, increment_of)
            runs.append((program, members))
    for program, states in runs:
        program.run(states, config.parallel, analysed=summary["variables"])
    settings = {
        "input.ensemble": [str(members_folder / forecasts.path(name).name) for name in members] or None,
        "input.background": str(forecasts.path(_CONTROL)) if has_background else None,
    }
    verified = {}
    if len(leads) > 1:
        verified = {lead: forecasts.path(name) if name in begun else None for lead, name in leads.items()}
    return ForecastFiles(settings, verified, _being_analysed(runs))


def remove_forecasts(place: Path, keep: list[str]) -> None:
    """Delete the forecasts from one cycle's analysis, but for those of the given names. Their logs stay."""
    with suppress(OSError):
        for path in (place / _FORECASTS).rglob("*.nc"):
            if path.stem not in keep:
                path.unlink()
                checksums.checksum_path(path).unlink(missing_ok=True)
