"""Say what is understood of files of observations."""

from typing import Any

import numpy as np
import pandas as pd

from hybridvar.commands.inspecting.described import Described, period, span
from hybridvar.errors import warn
from hybridvar.io.observations.cells import column_of, texts_of, typed
from hybridvar.io.observations.defaults import has_default
from hybridvar.io.observations.formats.columns import FLAGGED, INSTRUMENT, QUALITY, SATELLITE, SOURCE_STATUS
from hybridvar.io.observations.joining import joined
from hybridvar.io.observations.metadata import labels_of
from hybridvar.io.observations.quality_indicators import of_low_quality
from hybridvar.io.observations.radiances import channel_names, rows_called
from hybridvar.io.observations.tables import SourceTable
from hybridvar.observations.bias_predictors import SCAN_POSITION
from hybridvar.quantities import (
    BRIGHTNESS_TEMPERATURE,
    DIRECTION,
    Identity,
    Medium,
    named,
    quantity,
    with_standard_name,
)


def _long_table(tables: list[SourceTable]) -> pd.DataFrame:
    """Join the tables, with one value in each row. If no quantity is recognised, every column of numbers is taken."""
    if any("variable" in table.rows or any(map(quantity, table.names)) for table in tables):
        return joined(tables)

    def holds_numbers(name: str) -> bool:
        return all(name in table.rows and typed(table.rows[name]).dtype.kind in "fi" for table in tables)

    warn("No column has the name of a known quantity, so all that hold numbers are shown. See observations.names.")
    return joined(tables, holds_numbers)


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return each report's value, error and vertical position, NaN where unknown, and whether it is flagged."""
    numbers = pd.DataFrame({name: column_of(table, name) for name in ("value", "error", "pressure")})
    for name in "height", "depth":
        holds_numbers = name in table and table[name].dtype.kind in "fi"
        numbers[name] = column_of(table, name) if holds_numbers else np.nan
    numbers["flagged"] = (texts_of(table, SOURCE_STATUS) == FLAGGED).to_numpy()
    return numbers


def _levels(reports: pd.DataFrame) -> str:
    """Word the ranges of the reports' pressures, heights and depths, and "surface" if some have none of these."""
    pressure = reports["pressure"]
    height = reports["height"]
    depth = reports["depth"]
    levels = [span(pressure[pressure > 0] / 100, "hPa"), span(height[pressure.isna()], "m"), span(depth, "m deep")]
    if (pressure.isna() & height.isna() & depth.isna()).any():
        levels.append("surface")
    return ", ".join(text for text in levels if text)


def coded_names(tables: list[SourceTable]) -> set[str]:
    """Return the names that a format's reader gave to reports, and that no user typed."""
    return {name for table in tables if not table.has_users_columns for name in table.names}


def name_evidence(name: str, coded: set[str]) -> str:
    """Say what kind of name identifies these reports. `coded` has the names that a format's reader gave."""
    if with_standard_name(name) is None:
        return "its name"
    return "its code in the format" if name in coded else "its standard name"


def _identity(name: str, units: str, reports: pd.DataFrame, coded: set[str]) -> Identity:
    """Return the quantity that reports are of, as far as their name, their units and their depths show."""
    rows = named(name)
    if not rows:
        return Identity("", "")
    evidence = name_evidence(name, coded)
    fitting = [row for row in rows if row.is_measured_in(units)] or list(rows)
    below = [row for row in fitting if row.medium != Medium.AIR]
    if fitting[0].medium == Medium.AIR and below and reports["depth"].notna().any():
        return Identity(below[0].name, f"{evidence}, and its depths")
    return Identity(fitting[0].name, evidence if fitting[0] is rows[0] else f"{evidence}, and its units")


def _variable_row(name: str, units: str, reports: pd.DataFrame, identity: Identity) -> dict[str, Any]:
    """Return the row that sums up the reports of one variable in one unit."""
    return {
        "variable": name,
        "quantity": identity.name,
        "evidence": identity.evidence,
        "units": units,
        "count": len(reports),
        "missing": reports["value"].isna().sum(),
        "flagged": reports["flagged"].sum(),
        "values": span(reports["value"]),
        "errors": span(reports["error"]),
        "levels": _levels(reports),
    }


def _guessed_error(standard_name: str, reports: pd.DataFrame) -> float | None:
    """Return a tenth of the values' standard deviation, to one digit, if the reports need an error and have none."""
    if reports["error"].notna().any() or standard_name == DIRECTION or has_default(standard_name):
        return None
    error = reports["value"].std() / 10
    return float(f"{error:.1g}") if error > 0 else None


def _satellite_facts(table: pd.DataFrame) -> dict[str, str]:
    """Word the instruments, satellites, angles and quality indicators of the reports that have them."""
    facts = {}
    for name in INSTRUMENT, SATELLITE, "wind_method":
        facts[name.replace("_", " ")] = ", ".join(sorted(set(labels_of(table, name)) - {""}))
    for name, unit in ("zenith_angle", "degrees"), (SCAN_POSITION, ""), (QUALITY, "%"):
        if name in table and table[name].dtype.kind in "fi":
            facts[name.replace("_", " ")] = span(column_of(table, name), unit)
    if facts.get("quality indicator") and (low := of_low_quality(table, None).sum()):
        facts["quality indicator"] += f"; too low by default in {low} values"
    return {name: fact for name, fact in facts.items() if fact}


def of_reports(tables: list[SourceTable], given: list[str]) -> Described:
    """Describe the reports in these tables. `given` are the names of their files, for the configuration."""
    table = _long_table(tables)
    coded = coded_names(tables)
    rows = []
    errors: dict[str, float] = {}
    channels = np.where(rows_called(table, BRIGHTNESS_TEMPERATURE), channel_names(table), "")
    kinds = [table["variable"], texts_of(table, "units"), channels]
    for (name, units, channel), reports in _numbers(table).groupby(kinds, sort=False):
        identity = _identity(name, units, reports, coded)
        row = _variable_row(name, units, reports, identity)
        if channel:
            rows.append(row | {"variable": channel, "levels": ""})
            continue  # its operator has its errors
        rows.append(row)
        error = _guessed_error(identity.name, reports)
        if error is not None:
            errors[name] = error
    times: Any = np.unique(table["time"].dropna().to_numpy()) if "time" in table else []
    stations = texts_of(table, "station")
    facts = {"values": len(table), "stations": stations[stations != ""].nunique(), "times": period(times)}
    facts |= {name: span(column_of(table, name)) for name in ("latitude", "longitude", "x", "y") if name in table}
    facts |= _satellite_facts(table)
    settings = {"files": given, "errors": errors} if errors else {"files": given}
    middle = table["time"].median().to_datetime64() if len(times) else None
    return Described(facts, rows, {"observations": settings}, middle)
