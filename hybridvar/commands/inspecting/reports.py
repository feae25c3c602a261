"""Say what is understood of files of observations."""

from typing import Any

import numpy as np
import pandas as pd

from hybridvar.commands.inspecting.described import Described, period, span
from hybridvar.errors import warn
from hybridvar.io.names import DIRECTION, quantity
from hybridvar.io.observations.cells import column_of, typed
from hybridvar.io.observations.defaults import has_default
from hybridvar.io.observations.formats.columns import FLAGGED, SOURCE_STATUS
from hybridvar.io.observations.selection import texts_of
from hybridvar.io.observations.tables import Table, joined


def _long_table(tables: list[Table]) -> pd.DataFrame:
    """Join the tables, with one value in each row. If no quantity is recognised, every column of numbers is taken."""
    if any("variable" in table.rows or any(map(quantity, table.names)) for table in tables):
        return joined(tables)

    def holds_numbers(name: str) -> bool:
        return all(name in table.rows and typed(table.rows[name]).dtype.kind in "fi" for table in tables)

    warn("No column has the name of a known quantity, so all that hold numbers are shown. See observations.names.")
    return joined(tables, holds_numbers)


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return each report's value, error, pressure and height, NaN where unknown, and whether its source flagged it."""
    numbers = pd.DataFrame({name: column_of(table, name) for name in ("value", "error", "pressure")})
    has_heights = "height" in table and table["height"].dtype.kind in "fi"
    numbers["height"] = column_of(table, "height") if has_heights else np.nan
    numbers["flagged"] = (texts_of(table, SOURCE_STATUS) == FLAGGED).to_numpy()
    return numbers


def _levels(reports: pd.DataFrame) -> str:
    """Word the range of the reports' pressures, that of the others' heights, and "surface" if some have neither."""
    pressure = reports["pressure"]
    height = reports["height"]
    levels = [span(pressure[pressure > 0] / 100, "hPa"), span(height[pressure.isna()], "m")]
    if (pressure.isna() & height.isna()).any():
        levels.append("surface")
    return ", ".join(text for text in levels if text)


def _variable_row(name: str, units: str, reports: pd.DataFrame) -> dict[str, Any]:
    """Return the row that sums up the reports of one variable in one unit."""
    return {
        "variable": name,
        "quantity": quantity(name) or "",
        "units": units,
        "count": len(reports),
        "missing": reports["value"].isna().sum(),
        "flagged": reports["flagged"].sum(),
        "values": span(reports["value"]),
        "errors": span(reports["error"]),
        "levels": _levels(reports),
    }


def _guessed_error(name: str, reports: pd.DataFrame) -> float | None:
    """Return a tenth of the values' standard deviation, to one digit, if the reports need an error and have none."""
    if reports["error"].notna().any() or quantity(name) == DIRECTION or has_default(quantity(name)):
        return None
    error = reports["value"].std() / 10
    return float(f"{error:.1g}") if error > 0 else None


def of_reports(tables: list[Table], given: list[str]) -> Described:
    """Describe the reports in these tables. `given` are the names of their files, for the configuration."""
    table = _long_table(tables)
    rows = []
    errors: dict[str, float] = {}
    for (name, units), reports in _numbers(table).groupby([table["variable"], texts_of(table, "units")], sort=False):
        rows.append(_variable_row(name, units, reports))
        error = _guessed_error(name, reports)
        if error is not None:
            errors[name] = error
    times: Any = np.unique(table["time"].dropna().to_numpy()) if "time" in table else []
    stations = texts_of(table, "station")
    facts = {"values": len(table), "stations": stations[stations != ""].nunique(), "times": period(times)}
    facts |= {name: span(column_of(table, name)) for name in ("latitude", "longitude", "x", "y") if name in table}
    settings = {"files": given, "errors": errors} if errors else {"files": given}
    middle = table["time"].median().to_datetime64() if len(times) else None
    return Described(facts, rows, {"observations": settings}, middle)
