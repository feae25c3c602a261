"""Read observation tables of any format, with their known columns named and typed alike, and one row for each value.

A long table has the columns 'variable' and 'value'. A wide one has a column for each variable.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.io.names import lookup, quantity
from hybridvar.io.observations import cells
from hybridvar.io.observations.clock import with_time
from hybridvar.io.observations.csv import read_cells
from hybridvar.io.observations.formats import FORMATS, format_of
from hybridvar.io.observations.formats.columns import SOURCE
from hybridvar.io.observations.formats.packed import sheet_as_text, unpacked
from hybridvar.io.observations.headings import (
    NUMBERS,
    STANDARD,
    TEXTS,
    as_header,
    has_positions,
    headings,
    split,
    with_row_of_units,
)
from hybridvar.io.observations.notation import HEMISPHERES, Notation
from hybridvar.io.observations.vertical_columns import kind_of, with_vertical
from hybridvar.io.text import read_text
from hybridvar.units import conversion

_ERROR_OF = re.compile(r"error[_ ](.+)|(.+)[_ ]error", re.IGNORECASE)
_ABOVE_SEA_LEVEL = re.compile(r"\s*(a\.?m?\.?s\.?l\.?|msl)$")  # after a unit, as in 'm a.s.l.'
_UNIT_AND_HEMISPHERE = re.compile(r"(.*?)[ _]?(s|south|w|west|n|north|e|east)?")
_MESH_DIMENSION = re.compile(r"n?_?(col|cell|gridcell|node?2?|face|elem|vert(ex|ices))s?|values", re.IGNORECASE)
_RESCALED = "pressure", "elevation", "latitude", "longitude", "error"  # the columns that a header's unit converts
_REFUSALS = {  # by format, for those that hold no table
    "Zarr": "is a folder, not a table.",
    "GRIB": "is GRIB, which holds fields. Give it under 'input'.",
    "compressed": "is compressed twice. Unpack it.",
}


@dataclass(frozen=True)
class Reading:
    """A Reading holds what the user said about how the files are to be read."""

    units: Mapping[str, str] = field(default_factory=dict)  # of columns or variables, where the file gives none
    encoding: str | None = None
    reader: Callable[[Path], pd.DataFrame] | None = None  # the user's own, for every file


def _elevation_in_metres(column: pd.Series, unit: str) -> pd.Series:
    """Convert elevations to m. If that fails, the column is the user's own text, and each cell gets the unit."""
    try:
        scale, _ = conversion(_ABOVE_SEA_LEVEL.sub("", unit.lower()), "m")
        return column * scale
    except (InputError, TypeError):
        return cells.text(column) + f" {unit}"


def _scale_to_degrees(unit: str) -> float:
    """Return the factor that takes a latitude or a longitude to degrees north or east. It is −1 for '°W' or '°S'."""
    parts = _UNIT_AND_HEMISPHERE.fullmatch(unit.lower().replace("degrees", "°"))
    assert parts is not None
    angular_unit, hemisphere = parts.groups()
    if unit.lower().startswith("rad"):  # the last letter of 'radians' is no hemisphere
        angular_unit = unit
    scale, _ = conversion(angular_unit or "degree", "degree")
    is_south_or_west = hemisphere in ("s", "south", "w", "west")
    return -scale if scale == 1 and is_south_or_west else scale


def _apply_header_unit(table: pd.DataFrame, name: str, units: Mapping[str, str]) -> None:
    """Apply its unit to the standard column `name`, in place. `units` has the unit of each column that has one.

    Pressures become Pa, elevations m, positions degrees, and errors take the unit of the values. The units of x and y
    wait for the grid, and that of the values for the fields, in columns of their own.
    """
    unit = units[name]
    if name in _RESCALED and table[name].dtype.kind == "f":
        # A fill value would not be known again after conversion. Infinity is unchanged by it, and is no number either.
        table[name] = table[name].mask(cells.is_fill(table[name].to_numpy()), np.inf)
    if name == "pressure":
        table[name] *= conversion(unit, "Pa")[0]
    elif name == "elevation":
        table[name] = _elevation_in_metres(table[name], unit)
    elif name in HEMISPHERES:
        table[name] *= _scale_to_degrees(unit)
    elif name in ("x", "y"):
        table[f"{name}_units"] = unit
    elif name == "value" and "units" not in table:
        table["units"] = unit
    elif name == "error" and "value" in units:
        table[name] *= conversion(unit, units["value"])[0]
    elif name != "time":
        raise InputError("this unit would be ignored. Give units in the header of 'value', or in one column.")


def _check_header(names: Sequence[str], has_rows: bool) -> None:
    """Raise an InputError if a column is there twice, 'variable' or 'value' is alone, or rows have no position."""
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"there are two columns for '{name}'. Keep one.")
    lacking = {"variable", "value"} - set(names)
    if len(lacking) == 1:
        raise InputError(f"there is no header for the column '{lacking.pop()}'.")
    if has_rows and not has_positions(names):
        raise InputError("positions need the columns 'latitude' and 'longitude', or 'x' and 'y'.")


def _parse_numbers(table: pd.DataFrame, notation: Notation) -> None:
    """Turn the cells of the standard numeric columns into floats, in place."""
    for name in table.columns:
        if name in NUMBERS:
            table[name] = cells.numbers(table[name], notation)
        elif name == "elevation":
            with suppress(InputError):  # then it is the user's own text
                table[name] = cells.numbers(table[name], notation)


def _name_in(heading: str) -> str:
    """Return a heading without its unit."""
    name, _ = split(heading)
    return name


@dataclass(frozen=True)
class Table:
    """A Table holds the reports of one source, long or wide as the source has them.

    A wide one has a column for each variable, and which columns those are depends on the fields.
    """

    label: str  # of the source, in messages
    rows: pd.DataFrame
    notation: Notation
    units: Mapping[str, str]  # the user's, of columns or variables
    is_open: bool = True  # whether its columns are the user's, and not a reader's

    @classmethod
    def of(cls, label: str, table: pd.DataFrame, notation: Notation, given: Mapping[str, str]) -> "Table":
        """Make a Table from raw cells: give the standard columns their names, types and units, and find the time.

        `given` has the user's units, which count where a heading has none.
        """
        table = with_row_of_units(table)
        written = [name if str(name).strip() else f"column{number}" for number, name in enumerate(table.columns, 1)]
        header = headings(written)
        names = [name for name, _ in header]
        _check_header(names, has_rows=len(table) > 0)
        table = table.set_axis(names, axis="columns")
        _parse_numbers(table, notation)

        units = {}
        for name, header_unit in header:
            unit = header_unit or lookup(given, name, "")
            if unit and name in STANDARD:
                units[name] = unit
        table = with_time(label, table, units.get("time", ""))
        for name, unit in units.items():
            with concerning(f"the column '{name} ({unit})'"):
                _apply_header_unit(table, name, units)
        return cls(label, table, notation, given)

    @property
    def names(self) -> list[str]:
        """Return the names of what may have been observed: a long table's variables, or a wide one's other columns."""
        if "variable" in self.rows:
            return cells.text(self.rows["variable"]).unique().tolist()
        return [_name_in(heading) for heading in self._other_headings]

    @property
    def _other_headings(self) -> list[str]:
        """Return the headings of the columns that are not standard ones."""
        return [heading for heading in self.rows.columns if heading not in STANDARD]

    def _variable_headings(self, is_variable: Callable[[str], bool], has_pressure: bool) -> list[str]:
        """Return the headings of a wide table's observed variables, or raise an InputError if it has none."""
        chosen = []
        for heading in self._other_headings:
            name = _name_in(heading)
            # Without a pressure, a height is not what was observed, but where.
            is_position = not has_pressure and name.lower() in ("height", "z")
            if is_variable(name) and not is_position:
                chosen.append(heading)
        if not chosen:
            raise InputError(
                f"has no header for the column 'variable', and none of {', '.join(self.names) or 'its columns'} "
                "names a variable. Rename one, or map it under observations.names."
            )
        return chosen

    def _error_headings(self, variable_headings: Sequence[str]) -> dict[str, str]:
        """Return the heading, such as t_error, of the errors of each of these variables, by its name in lower case."""
        variables = {_name_in(heading).lower() for heading in variable_headings}
        error_headings = {}
        for heading in self._other_headings:
            match = _ERROR_OF.fullmatch(_name_in(heading))
            if match is None:
                continue
            variable = (match[1] or match[2]).lower()
            if variable in variables:
                error_headings[variable] = heading
        return error_headings

    def _units_of(self, heading: str) -> str:
        """Return the units of a wide table's variable: those in its heading, or else the user's, or else ''."""
        name, unit = split(heading)
        return unit or lookup(self.units, name, "")

    def _errors(self, error_heading: str, variable_heading: str) -> Array:
        """Return a wide table's column of errors, in the units of the variable that they belong to."""
        _, error_unit = split(error_heading)
        scale = conversion(error_unit, self._units_of(variable_heading))[0] if error_unit else 1
        return scale * cells.numbers(self.rows[error_heading], self.notation).to_numpy()

    def _warn_of_missing_units(self, variable_headings: Sequence[str]) -> None:
        """Warn of those variables of a wide table for which no units are given anywhere."""
        unitless = [_name_in(heading) for heading in variable_headings if not self._units_of(heading)]
        if unitless and "units" not in self.rows:
            warn(
                f"{self.label}: {', '.join(unitless)} have no units, and are taken to have the fields'. Give them "
                "in the header, as in 't (degC)', or under observations.units."
            )

    def _stacked(self, placed: pd.DataFrame, is_variable: Callable[[str], bool]) -> pd.DataFrame:
        """Turn a wide table into a long one, row by row and without the empty cells.

        `placed` is `rows` with its standard vertical columns. A column such as t_error gives the errors of t.
        """
        variable_headings = self._variable_headings(is_variable, has_pressure="pressure" in placed)
        error_headings = self._error_headings(variable_headings)
        # The column 'height' stays even if it is observed, since it also places the other variables.
        stacked = [heading for heading in (*variable_headings, *error_headings.values()) if heading != "height"]
        common = placed.drop(columns=stacked).reset_index(drop=True)

        parts = []
        for heading in variable_headings:
            name, unit = split(heading)
            values = cells.numbers(self.rows[heading], self.notation).to_numpy()
            part = common.assign(variable=name, value=values)
            part["units"] = unit or common.get("units", "")
            if name.lower() in error_headings:
                part["error"] = self._errors(error_headings[name.lower()], heading)
            parts.append(part[part["value"].notna()])
        self._warn_of_missing_units(variable_headings)
        return pd.concat(parts).sort_index(kind="stable")

    def _with_users_units(self, table: pd.DataFrame) -> pd.DataFrame:
        """Fill the blanks in a long table's column 'units' with what the user gave for each variable."""
        users_units = {name: lookup(self.units, name, "") for name in self.names if name.lower() not in STANDARD}
        if not any(users_units.values()):
            return table
        in_file = cells.text(table["units"]) if "units" in table else pd.Series("", table.index)
        from_user = cells.text(table["variable"]).map(users_units).fillna("")
        return table.assign(units=in_file.where(in_file != "", from_user))

    def long(self, is_variable: Callable[[str], bool]) -> pd.DataFrame:
        """Return the reports with one row for each value, with the standard vertical columns and the user's units.

        `is_variable` tells which columns of a wide table hold observed variables.
        """
        table = self.rows
        with concerning(self.label):
            if self.is_open:
                table = with_vertical(table, is_variable, self.units, self.notation)
            if "variable" not in table:
                table = self._stacked(table, is_variable)
        return self._with_users_units(table)


def is_table(path: Path) -> bool:
    """Tell whether a NetCDF file holds observations along one dimension, and not a field."""
    with suppress(OSError, ValueError), xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
        if len(dataset.dims) != 1:
            return False
        names = [name for name, _ in headings(list(dataset.variables))]
        if "value" in names:
            return True
        is_mesh = any(_MESH_DIMENSION.fullmatch(str(dimension)) for dimension in dataset.dims) or len(names) <= 2
        return {"latitude", "longitude"} <= set(names) and not is_mesh
    return False


def _read_file(label: str, path: Path, reading: Reading) -> Table:
    """Read a file that is not compressed, with the reader for its format."""
    format_name = format_of(path)
    if format_name in _REFUSALS:
        raise InputError(_REFUSALS[format_name])
    if format_name in ("CSV", "Excel"):
        text = read_text(path, reading.encoding) if format_name == "CSV" else sheet_as_text(path, as_header)
        rows, notation = read_cells(text, as_header)
        return Table.of(label, rows, notation, reading.units)
    file_format = FORMATS[format_name]
    rows = file_format.read(path, reading.units)
    users_units = reading.units if file_format.has_users_columns else {}  # or else the reader has applied them
    table = Table.of(label, rows, Notation(), users_units)
    return replace(table, is_open=file_format.has_users_columns)


def _from_dataframe(label: str, rows: object, reading: Reading) -> Table:
    """Make a Table from what the user's own code gave, or raise an InputError if that is no pandas table."""
    if not isinstance(rows, pd.DataFrame):
        raise InputError(f"a pandas table is needed, and not {type(rows).__name__}.")
    return Table.of(label, rows, Notation(), reading.units)


def open_table(source: Path | pd.DataFrame, reading: Reading) -> Table:
    """Return the Table of a pandas table or of a file, which may be compressed, or be for the user's own reader."""
    label = str(source) if isinstance(source, Path) else "observations"
    with concerning(label):
        if not isinstance(source, Path):
            return _from_dataframe(label, source, reading)
        if reading.reader:
            return _from_dataframe(label, reading.reader(source), reading)
        if format_of(source) != "compressed":
            return _read_file(label, source, reading)
        with unpacked(source) as path:
            return _read_file(label, path, reading)


def _warn_of_unused_units(tables: Sequence[Table]) -> None:
    """Warn of each key of `observations.units` that names no column and no variable of any table."""
    known: set[str] = set()
    keys: list[str] = []
    for table in tables:
        known.update(name.lower() for name in (*table.names, *table.rows.columns))
        known.update(kind for kind in map(kind_of, table.rows.columns) if kind)
        if len(table.rows):
            keys += table.units
    for key in dict.fromkeys(keys):
        if key.lower() not in known:
            warn(f"observations.units: no column or variable is called '{key}'. {suggest(key, sorted(known))}")


def joined(
    tables: Sequence[Table], is_variable: Callable[[str], bool] = lambda name: bool(quantity(name))
) -> pd.DataFrame:
    """Join tables into one long table, with all rows in order, pressures in Pa and times in UTC.

    `is_variable` tells which columns of a wide table hold observed variables: by default those of known quantities.
    The column `SOURCE` has the number of each row's table.
    """
    _warn_of_unused_units(tables)
    if not tables:
        tables = [Table.of("", pd.DataFrame(columns=["variable", "value"]), Notation(), {})]
    parts = [table.long(is_variable).assign(**{SOURCE: number}) for number, table in enumerate(tables)]
    rows = pd.concat(parts, ignore_index=True)
    for name in rows.columns:
        rows[name] = cells.text(rows[name]) if name in TEXTS else cells.typed(rows[name])
    return rows
