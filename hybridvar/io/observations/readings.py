"""Read the numeric columns of a table, in which networks also write codes such as T, VRB, <0.1 or 12.3s.

A cell that cannot be understood costs only itself, and a warning names it.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.names import lookup
from hybridvar.io.observations import cells
from hybridvar.io.observations.formats.columns import AT_LEAST, FLAGGED, NO_DIRECTION, SOURCE_STATUS
from hybridvar.io.observations.headings import NUMBERS
from hybridvar.io.observations.marks import with_status
from hybridvar.io.observations.notation import Notation, decimal_marks
from hybridvar.quantities import DIRECTION, OROGRAPHY, SPEED, TABLE, VISIBILITY, Quantity, named
from hybridvar.units import conversion, measures

_TRACE = re.compile(r"(0([.,]0*)? ?)?t|tr\.?|trace", re.IGNORECASE)
_LARGEST_TRACE = 0.5  # in the column's units: an amount of water that is below such a limit is a trace
_VARIABLE_WIND = re.compile(r"vrb\w*|vbl|var(\.|iable)?", re.IGNORECASE)
_CALM = re.compile(r"calm|clm", re.IGNORECASE)
_COMPASS_POINTS = "NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW N"
_COMPASS = {point: 22.5 * number for number, point in enumerate(_COMPASS_POINTS.split(), 1)}
_BELOW_FREEZING = re.compile(r"M(\d\d)")  # as METAR writes it
_DECORATED = re.compile(
    r"(?:(?P<below><=?|≤)|(?P<above>>=?|≥))? ?(?P<number>[-+\u2212]?[\d.,]*\d\.?) ?"
    r"(?P<suffix>[+*?#!]{1,2}|(?:[^\W\d_]|[°%/ ]){1,12}(?:-[12])?)?"
)
_AT_LEAST_IN_METAR = re.compile(r"P(\d+) ?SM")  # in statute miles
_CAVOK = 10000.0  # m, or more
_LONGEST_FLAG = 2  # characters


class _CellValue(NamedTuple):
    """A _CellValue holds what one cell says."""

    value: float
    units: str
    status: str = ""


def _possible_quantities(name: str, units: str) -> list[Quantity]:
    """Return the quantities that a variable may be: those of its name, or else all that can be in its units."""
    return list(named(name)) or [row for row in TABLE.values() if not units or row.is_measured_in(units)]


def _from_word(cell: str, units: str, quantities: list[Quantity]) -> _CellValue | None:
    """Read a cell that is a word for a value of one of these quantities, or return None if it is none."""
    standard_names = [row.name for row in quantities]
    if _TRACE.fullmatch(cell) and any(row.is_fallen_water for row in quantities):
        return _CellValue(0.0, units)
    if _CALM.fullmatch(cell) and (SPEED in standard_names or DIRECTION in standard_names):
        return _CellValue(0.0, units)
    if DIRECTION in standard_names:
        if _VARIABLE_WIND.fullmatch(cell):
            return _CellValue(np.nan, units, NO_DIRECTION)
        if cell.upper() in _COMPASS and (units or quantities[0].is_direction):
            return _CellValue(_COMPASS[cell.upper()], "degree")
    if standard_names == [VISIBILITY]:
        if cell.upper() == "CAVOK":
            return _CellValue(_CAVOK, "m", AT_LEAST)
        if miles := _AT_LEAST_IN_METAR.fullmatch(cell):
            return _CellValue(float(miles[1]), "mile", AT_LEAST)
    below_freezing = _BELOW_FREEZING.fullmatch(cell)
    if below_freezing and quantities and quantities[0].units == "K":
        return _CellValue(-float(below_freezing[1]), units)
    return None


def _with_suffix(number: float, suffix: str, units: str, quantities: list[Quantity]) -> _CellValue | None:
    """Read a number that is followed by its unit or by a flag, or return None if the suffix is neither.

    A single letter may be either, so it counts as a unit only if the column has that unit too.
    """
    is_one_letter = len(suffix) == 1 and suffix.isalpha()
    if units and measures(suffix, units):
        scale, offset = conversion(suffix, units)
        if not is_one_letter or (scale, offset) == (1, 0):
            return _CellValue(scale * number + offset, units)
    elif not units and not is_one_letter and any(row.is_measured_in(suffix) for row in quantities):
        return _CellValue(number, suffix)
    return _CellValue(number, units, FLAGGED) if len(suffix) <= _LONGEST_FLAG else None


def _decoded(cell: str, name: str, units: str, notation: Notation) -> _CellValue | None:
    """Read a cell of the variable `name` that is no plain number, or return None if it cannot be understood.

    A limit such as >10000 or 10+ is marked as one, if its quantity is often censored. Any other limit, and a number
    with a flag of unknown meaning, are flagged.
    """
    quantities = _possible_quantities(name, units)
    if reading := _from_word(cell, units, quantities):
        return reading
    parts = _DECORATED.fullmatch(cell)
    if parts is None:
        return None
    with suppress(ValueError):
        number = notation.number(parts["number"], decimal_marks([parts["number"]]))
        if parts["below"] and number <= _LARGEST_TRACE and any(row.is_fallen_water for row in named(name)):
            return _CellValue(0.0, units)
        suffix = (parts["suffix"] or "").strip()
        is_lower_limit = parts["above"] or (suffix == "+" and not parts["below"])
        if is_lower_limit and any(row.is_often_censored for row in named(name)):
            limit = (
                _CellValue(number, units) if suffix in ("", "+") else _with_suffix(number, suffix, units, quantities)
            )
            return limit and limit._replace(status=limit.status or AT_LEAST)
        if parts["below"] or parts["above"]:
            return _CellValue(number, units, FLAGGED)
        return _with_suffix(number, suffix, units, quantities)
    return None


def warn_of_cells(label: str, column: pd.Series, rows: Array, fault: str) -> None:
    """Warn that the cells of a column in the chosen rows, if there are any, have this fault and are not used."""
    if rows.any():
        first = int(rows.argmax())
        warn(
            f"{label}: {rows.sum()} cells of the column '{column.name}' {fault}, and are not used. The first is "
            f"'{cells.text(column).iloc[first]}', in {cells.row_name(column, first)}."
        )


def _report_unreadable(label: str, column: pd.Series, is_unreadable: Array, notation: Notation) -> None:
    """Warn of a column's unreadable cells, or raise an InputError at the first if it has nothing else."""
    if is_unreadable.any() and all(map(cells.is_absent, cells.text(column[~is_unreadable]).unique())):
        cells.numbers(column, notation)
        raise InputError(f"the column '{column.name}' holds no numbers.")
    warn_of_cells(label, column, is_unreadable, "are no numbers")


def plain_numbers(label: str, column: pd.Series, notation: Notation) -> tuple[pd.Series, Array]:
    """Return a column that knows no codes as floats, and which of its cells are NaN since they could not be read."""
    numbers, is_odd = cells.numbers_and_others(column, notation)
    _report_unreadable(label, column, is_odd, notation)
    return numbers, is_odd


def observed_values(label: str, column: pd.Series, notation: Notation, kinds: pd.DataFrame) -> pd.DataFrame:
    """Return the 'value' of each cell of a column, its 'units', and its `SOURCE_STATUS`, indexed by row number.

    `kinds` has the 'variable' and the 'units' of each cell, as far as they are known.
    """
    numbers, is_odd = cells.numbers_and_others(column, notation)
    readings = pd.DataFrame({"value": numbers.to_numpy(), "units": kinds["units"].to_numpy(object)})
    readings[SOURCE_STATUS] = ""
    if not is_odd.any():
        return readings

    odd_rows = np.flatnonzero(is_odd)
    odd = kinds.iloc[odd_rows].assign(cell=cells.text(column).to_numpy()[odd_rows])
    is_unreadable = np.zeros(len(column), bool)
    for (cell, name, units), among_odd in odd.groupby(["cell", "variable", "units"]).indices.items():
        reading = _decoded(cell, name, units, notation)
        if reading is None:
            is_unreadable[odd_rows[among_odd]] = True
        else:
            readings.loc[odd_rows[among_odd]] = list(reading)
    _report_unreadable(label, column, is_unreadable, notation)
    is_flagged = (readings[SOURCE_STATUS] == FLAGGED).to_numpy()
    warn_of_cells(label, column, is_flagged, "give only a limit, or have a flag after their number")
    return readings


def _elevations(label: str, column: pd.Series, notation: Notation, units: str) -> Array:
    """Return a column of elevations in its units, with NaN where a cell gives none. A cell may have another unit."""
    read = observed_values(label, column, notation, pd.DataFrame({"variable": OROGRAPHY, "units": units}, column.index))
    return read["value"].mask(read[SOURCE_STATUS] == FLAGGED).to_numpy()


def with_numbers(label: str, table: pd.DataFrame, notation: Notation, elevation_units: str) -> pd.DataFrame:
    """Return the table with floats in its standard numeric columns, but for 'value'.

    A row whose position, level or error cannot be read is flagged. One whose elevation cannot has none.
    """
    for name in [name for name in NUMBERS if name in table and name != "value"]:
        table[name], is_unreadable = plain_numbers(label, table[name], notation)
        table = with_status(table, is_unreadable, FLAGGED)
    if "elevation" in table:
        with suppress(InputError):  # then it is the user's own text
            table["elevation"] = _elevations(label, table["elevation"], notation, elevation_units)
    return table


def with_values(label: str, table: pd.DataFrame, notation: Notation, given: Mapping[str, str]) -> pd.DataFrame:
    """Return a long table with floats in its column 'value', and with what any codes among them say.

    `given` has the user's units, by variable.
    """
    with suppress(InputError):
        return table.assign(value=cells.numbers(table["value"], notation))
    variable = cells.text(table["variable"])
    units = variable.map({name: lookup(given, name, "") for name in variable.unique()})
    if "units" in table:
        units = cells.text(table["units"]).where(lambda stated: stated != "", units)
    read = observed_values(label, table["value"], notation, pd.DataFrame({"variable": variable, "units": units}))
    table = table.assign(value=read["value"].to_numpy(), units=read["units"].to_numpy())
    status = read[SOURCE_STATUS].to_numpy()
    return with_status(table, status != "", status)
