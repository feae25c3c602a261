"""Say which reports can be used with the fields, and give a configuration that fits the two together."""

from typing import Any

import numpy as np
import pandas as pd

from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.auto.guesses import scaled_to_innovations, written
from hybridvar.commands.inspecting.described import Described
from hybridvar.commands.inspecting.reports import coded_names, name_evidence
from hybridvar.commands.reading.date import Date, date_of, read_date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.reporting import window_for_series
from hybridvar.config.observations import ThinningKeys
from hybridvar.errors import quietly, warn
from hybridvar.factories.scheme import scheme_for
from hybridvar.io.observations.cells import texts_of
from hybridvar.io.observations.metadata import column_in_rows
from hybridvar.io.observations.radiances import channel_names, rows_called
from hybridvar.io.observations.tables import SourceTable
from hybridvar.io.observations.timing import near_hours
from hybridvar.observations import Status
from hybridvar.observations.batch import status_names
from hybridvar.observations.bias_predictors import SCAN_POSITION
from hybridvar.observations.thinning import Thinning, leaders
from hybridvar.quantities import BRIGHTNESS_TEMPERATURE, Identity, is_same, named

_MANY_REPORTS = 1000  # from which thinning is considered


def _compare(config: dict[str, Any], tables: list[SourceTable], as_read: Date) -> tuple[Date, Scheme, Departures]:
    """Compare the reports with fields that have been read already, as an analysis with this configuration would."""
    inputs = Inputs.gather(config, ())
    date = date_of(inputs, tables, as_read.layout, as_read.forecast, [])
    scheme = scheme_for(inputs.config, date.space, date.forecast, sigma_only=True)
    reports = date.observations(inputs.config.observations)
    return date, scheme, departures_of(scheme, date.forecast, reports)


def _identity(date: Date, name: str, index: int, coded: set[str]) -> Identity:
    """Return the quantity that the reports of a name are taken for, when they meet the target of this index, or −1."""
    names = date.names
    possible = [row.name for row in named(name)]
    held = names.quantity_at(index) if index >= 0 else None
    same = [standard_name for standard_name in possible if is_same(standard_name, held)]
    if index >= 0 and not same:
        return Identity(held or "", "its name, which is the variable's")
    if not possible:
        return Identity("", "")
    taken_for = (same or possible)[0]
    evidence = name_evidence(name, coded)
    return Identity(taken_for, evidence if taken_for == possible[0] else f"{evidence}, and what the fields hold")


def _counts(date: Date, departures: Departures, coded: set[str]) -> list[dict[str, Any]]:
    """Return a row for each type and variable, with its usable reports, their RMS departure, and why others fail.

    Each channel of radiances counts as a type.
    """
    channels = np.where(rows_called(date.table, BRIGHTNESS_TEMPERATURE), channel_names(date.table), "")
    reports = pd.DataFrame(
        {
            "type": texts_of(date.table, "type").mask(channels != "", channels),
            "variable": date.table["variable"],
            "status": status_names(departures.status),
        }
    )
    reports["target"] = departures.observations.variable
    reports["departure"] = np.where(departures.status == Status.USED, departures.innovation, np.nan)
    rows = []
    target_names = [*date.observables.names, ""]  # −1 takes the last
    for (kind, name, target), group in reports.groupby(["type", "variable", "target"], sort=False):
        identity = _identity(date, name, target, coded)
        counts = group["status"].value_counts()
        rows.append(
            {
                "type": kind,
                "variable": name,
                "quantity": identity.name,
                "evidence": identity.evidence,
                "against": target_names[target],
                "count": len(group),
                "usable": counts.get("used", 0),
                "departure_RMS": (group["departure"] ** 2).mean() ** 0.5,
                "not_usable": ", ".join(f"{count} {status}" for status, count in counts.items() if status != "used"),
            }
        )
    return rows


def _suggested_thinning(date: Date, departures: Departures) -> dict[str, Any]:
    """Return settings that thin the reports over half a grid spacing, if that drops two thirds of a variable's.

    Many reports to a grid cell add little, and slow the minimisation.
    """
    grid = date.space.grid
    used = departures.observations[departures.used]
    if not grid.units or len(used) < _MANY_REPORTS:
        return {}
    kilometres = float(f"{min(grid.spacing) / 2e3:.2g}")
    settings = ThinningKeys(length=f"{kilometres:g} km")
    leader = leaders(date.observables, used, Thinning(1e3 * kilometres, settings.vertical_length, averages=False))
    counts = np.bincount(used.variable)
    kept = np.bincount(used.variable, leader >= 0)
    is_crowded = np.any((counts > _MANY_REPORTS) & (kept < counts / 3))
    method = "nearest" if used.columns else "average"  # reports that are seen from different angles have no mean
    return {"thinning": {"length": settings.length, "method": method}} if is_crowded else {}


def _suggested_bias(date: Date, departures: Departures) -> dict[str, Any]:
    """Return settings that correct each channel's bias, if radiances are used, and at each scan position if known."""
    is_radiance = rows_called(date.table, BRIGHTNESS_TEMPERATURE) & (channel_names(date.table) != "")
    is_used = is_radiance & (departures.status == Status.USED)
    if not is_used.any():
        return {}
    positions = column_in_rows(date.table, SCAN_POSITION, is_radiance)[is_radiance]
    has_positions = positions.dtype.kind == "f" and np.all(positions % 1 == 0)
    return {"bias": {"by": "channel", "predictors": [SCAN_POSITION]} if has_positions else {"by": "channel"}}


def _suggested_window(date: Date, departures: Departures) -> dict[str, str]:
    """Return a window that keeps one report of each station's series, or else those near the fields' time.

    There is none if all the reports are near that time, or if none is.
    """
    late = departures.observations.late
    if late is None:
        return {}
    if window := window_for_series(date, departures):
        return {"window": window}
    hours = near_hours(date.space)
    is_near = np.abs(late) <= 3600 * hours
    return {"window": f"{hours} h"} if is_near.any() and not is_near.all() else {}


def _lowest_level_helps(config: dict[str, Any], tables: list[SourceTable], date: Date, departures: Departures) -> bool:
    """Return whether `observations.lowest_level` makes some reports usable that match no analysed variable.

    That is tried only on levels that follow the terrain, or if no report can be compared at all.
    """
    unmatched = departures.status == Status.UNKNOWN_VARIABLE
    is_worth_trying = date.space.vertical.follows_terrain.any() or np.isnan(departures.innovation).all()
    if not (unmatched.any() and is_worth_trying):
        return False
    trial = config | {"observations": config["observations"] | {"lowest_level": True}}
    _, _, trial_departures = _compare(trial, tables, date)
    return bool(np.any(trial_departures.status[unmatched] == Status.USED))


def _drop_needless_errors(observation_settings: dict[str, Any], date: Date) -> None:
    """Remove the guessed errors of the quantities that are not read, since these fields do not hold them."""
    read = set(date.table["variable"].unique())
    errors = {name: error for name, error in observation_settings.pop("errors", {}).items() if name in read}
    if errors:
        observation_settings["errors"] = errors


def together(fields: Described, reports: Described, tables: list[SourceTable]) -> Described:
    """Describe which reports can be used with the fields, and fit the configuration's σ and selection to them.

    The result's table counts the reports of each variable. The configurations of the arguments are changed in place.
    """
    config = fields.config | reports.config
    observation_settings = config["observations"]
    static_entries = config["static"]["variables"]
    date = read_date(Inputs.gather(config, ()), tables)
    with quietly():
        date, scheme, departures = _compare(config, tables, date)
        _drop_needless_errors(observation_settings, date)
        observation_settings |= _suggested_window(date, departures)
        if _lowest_level_helps(config, tables, date, departures):
            observation_settings["lowest_level"] = True
        if observation_settings.keys() & {"window", "lowest_level"}:
            date, scheme, departures = _compare(config, tables, date)
        sigmas = scaled_to_innovations(date.space, np.sqrt(scheme.static_variance), departures)
        observation_settings |= _suggested_thinning(date, departures) | _suggested_bias(date, departures)
    fitted_names = [name for name in static_entries if name in sigmas]
    for name in fitted_names:
        static_entries[name]["sigma"] = written(date.space.variable(name), sigmas[name])

    date, _, departures = _compare(config, tables, date)  # with the final settings, and now with their warnings
    if not len(departures.used):
        warn("No report can be used with these fields. The table says why.")
    facts = fields.facts | {
        f"reports' {key}": fact for key, fact in reports.facts.items() if key in ("values", "times")
    }
    facts["σ from innovations"] = ", ".join(fitted_names) or "none"
    return Described(facts, _counts(date, departures, coded_names(tables)), config)
