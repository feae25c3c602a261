"""Read observation tables of any format, with their known columns named and typed alike, and one row for each value.

A long table has the columns 'variable' and 'value'. A wide one has a column for each variable.
"""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.errors import InputError, PartlyReadError, concerning, suggest, warn
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations import cells, marks, readings
from hybridvar.io.observations.clock import calendar_headings, with_time
from hybridvar.io.observations.csv import read_cells
from hybridvar.io.observations.formats import FORMATS, Options, format_of
from hybridvar.io.observations.formats.columns import FLAGGED, SOURCE, SOURCE_STATUS
from hybridvar.io.observations.formats.netcdf import holds_reports
from hybridvar.io.observations.formats.packed import sheet_as_text, unpacked
from hybridvar.io.observations.formats.radar import Superobbing
from hybridvar.io.observations.headings import (
    STANDARD,
    TEXTS,
    as_header,
    has_positions,
    headings,
    key_of,
    split,
    with_row_of_units,
)
from hybridvar.io.observations.networks import as_network_writes
from hybridvar.io.observations.notation import HEMISPHERES, Notation
from hybridvar.io.observations.statements import (
    STATEMENTS,
    Statement,
    merged,
    stated_name,
    statistic_in,
    unit_in_name,
    warn_of_new_name,
)
from hybridvar.io.observations.vertical_columns import kind_of, with_vertical
from hybridvar.io.observations.wide import Column, WideTable
from hybridvar.io.sea_pressure import SEA_PRESSURE, is_sea_pressure
from hybridvar.io.text import read_text
from hybridvar.progress import working_on
from hybridvar.quantities import AIR_PRESSURE, quantity
from hybridvar.units import conversion

_STATISTIC_HEADING = re.compile(r"statistics?|cell_methods?|aggregation")
_ABOVE_SEA_LEVEL = re.compile(r"\s*(a\.?m?\.?s\.?l\.?|msl)$")  # after a unit, as in 'm a.s.l.'
_UNIT_AND_HEMISPHERE = re.compile(r"(.*?)[ _]?(s|south|w|west|n|north|e|east)?")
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
    takes_part: bool = False  # whether the whole messages of a damaged file are used
    radar: Superobbing = field(default_factory=Superobbing)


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
    if name == "pressure" and is_sea_pressure(name, unit):
        table[SEA_PRESSURE] = table[name]
        table[name] *= conversion("dbar", "Pa")[0]
    elif name == "pressure":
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
    statements: Mapping[str, Statement] = field(default_factory=dict)  # by the name of a variable or a column
    is_optional: bool = False  # whether the analysis can do without it

    @classmethod
    def of(cls, label: str, table: pd.DataFrame, notation: Notation, given: Mapping[str, str]) -> "Table":
        """Make a Table from raw cells: give the standard columns their names, types and units, and find the time.

        `given` has the user's units, which count where a heading has none.
        """
        statements = table.attrs.get(STATEMENTS, {})
        table = table.copy(deep=False)
        table.attrs = {}
        table, by_network = as_network_writes(label, with_row_of_units(table))
        if notation.separated_by_commas and any(statement.legend for statement in by_network.values()):
            notation = Notation()  # the commas in its cells were between values and marks
        written = [name if str(name).strip() else f"column{number}" for number, name in enumerate(table.columns, 1)]
        header = headings(written)
        names = [name for name, _ in header]
        _check_header(names, has_rows=len(table) > 0)
        table = table.set_axis(names, axis="columns")

        units = {}
        for name, header_unit in header:
            unit = header_unit or lookup(given, name, "")
            if unit and name in STANDARD:
                units[name] = unit
        table = readings.with_numbers(label, table, notation, elevation_units=units.get("elevation", "m"))
        table = with_time(label, table, units.get("time", ""))
        for name, unit in units.items():
            with concerning(f"the column '{name} ({unit})'"):
                _apply_header_unit(table, name, units)
        if "value" in table:
            table = readings.with_values(label, table, notation, given)
        return cls(label, table, notation, given, statements=merged(by_network, statements))

    @property
    def names(self) -> list[str]:
        """Return the names of what may have been observed, as the file has them and as it explains them."""
        statements = self._all_statements(lambda name: bool(quantity(name)))
        meanings = [statement.meaning for statement in statements.values() if statement.meaning]
        return list(dict.fromkeys([*self._written_names, *meanings]))

    @property
    def _written_names(self) -> list[str]:
        """Return the names of a long table's variables, or those of a wide one's other columns."""
        if "variable" in self.rows:
            return cells.text(self.rows["variable"]).unique().tolist()
        return [_name_in(heading) for heading in self._other_headings]

    @cached_property
    def _other_headings(self) -> list[str]:
        """Return the headings of the columns that are neither standard ones nor a part of the time."""
        taken = {*STANDARD, SOURCE_STATUS, *calendar_headings(self.rows)}
        return [heading for heading in self.rows.columns if heading not in taken]

    def _all_statements(self, is_variable: Callable[[str], bool]) -> dict[str, Statement]:
        """Return the file's statements, with what the unit at the end of a name says where the file says nothing."""
        statements = dict(self.statements)
        for name in self._written_names if self.is_open else ():
            stated = statements.get(name, Statement())
            if not stated.meaning and (suffixed := unit_in_name(name, is_variable)):
                statements[name] = replace(stated, meaning=suffixed.meaning, units=suffixed.units)
        return statements

    def _observed_columns(
        self, is_variable: Callable[[str], bool], statements: Mapping[str, Statement], names: Names | None
    ) -> list[Column]:
        """Return the columns of a wide table that hold observed variables.

        Of those that give one variable in several units, such as temp_c and temp_f, the first is taken. A column that
        has the variable's bare name goes before them all.
        """
        columns: list[Column] = []
        for heading in self._other_headings:
            name, unit = split(heading)
            statement = statements.get(name, Statement())
            meaning = stated_name(name, replace(statement, statistic=""), names)
            if not (is_variable(name) or is_variable(meaning)):
                continue
            earlier = [*map(_name_in, self._other_headings), *(column.statement.meaning for column in columns)]
            is_repeat = statement.units and meaning != name and meaning in earlier
            if not is_repeat:
                units = unit or lookup(self.units, name, "") or statement.units
                meaning = lookup(names.aliases, meaning, meaning) if names else meaning
                columns.append(Column(heading=heading, name=name, meaning=meaning, units=units, statement=statement))
        return columns

    def _from_wide(
        self, is_variable: Callable[[str], bool], statements: Mapping[str, Statement], names: Names | None
    ) -> pd.DataFrame:
        """Return a wide table as a long one, with the standard vertical columns."""
        columns = self._observed_columns(is_variable, statements, names)
        # The pressure of the air places the other values, unless it is analysed itself.
        levels = {
            column.name for column in columns if kind_of(column.heading) and quantity(column.meaning) == AIR_PRESSURE
        }
        observed = {column.name for column in columns if column.name not in levels or is_variable(column.name)}
        placed = with_vertical(self.rows, observed.__contains__, self.units, self.notation)
        columns = [column for column in columns if column.name in observed]
        if "pressure" not in placed:  # then a height is not what was observed, but where
            columns = [column for column in columns if column.name.lower() not in ("height", "z")]
        wide = WideTable(
            label=self.label,
            rows=self.rows,
            headings=self._other_headings,
            notation=self.notation,
            statements=statements,
        )
        return wide.stacked(columns, placed)

    def _from_long(self, is_variable: Callable[[str], bool]) -> pd.DataFrame:
        """Return a long table of the user's with the standard vertical columns, and flagged where its marks say so."""
        table = with_vertical(self.rows, is_variable, self.units, self.notation)
        for heading in marks.headings_of_marks(self._other_headings, (), self.statements.get("value", Statement())):
            table = marks.with_status(table, marks.is_condemned(self.label, table[heading], self.statements), FLAGGED)
        return table

    def _with_given_units(self, table: pd.DataFrame, statements: Mapping[str, Statement]) -> pd.DataFrame:
        """Fill the blanks in a long table's column 'units' with what the user, or else the file, says of a variable."""
        given = {}
        for name in self._written_names:
            users = "" if name.lower() in STANDARD else lookup(self.units, name, "")
            given[name] = users or statements.get(name, Statement()).units
        if not any(given.values()):
            return table
        in_file = cells.text(table["units"]) if "units" in table else pd.Series("", table.index)
        by_variable = cells.text(table["variable"]).map(given).fillna("")
        return table.assign(units=in_file.where(in_file != "", by_variable))

    def _with_stated_names(
        self, table: pd.DataFrame, statements: Mapping[str, Statement], names: Names | None
    ) -> pd.DataFrame:
        """Rename the variables of a long table that are not what their names suggest.

        That is said by the file's statements, or in each row by a column such as 'statistic'.
        """
        methods = [heading for heading in table.columns if _STATISTIC_HEADING.fullmatch(key_of(heading))]
        if not statements and not methods:
            return table
        variable = cells.text(table["variable"]).to_numpy(object, copy=True)
        kinds = pd.DataFrame({"name": variable, "method": cells.text(table[methods[0]]).to_numpy() if methods else ""})
        for (name, method), rows in kinds.groupby(["name", "method"]).indices.items():
            statement = statements.get(name, Statement())
            stated = stated_name(name, replace(statement, statistic=statement.statistic or statistic_in(method)), names)
            warn_of_new_name(self.label, name, stated, names)
            variable[rows] = stated
        return table.assign(variable=variable)

    def long(self, is_variable: Callable[[str], bool], names: Names | None = None) -> pd.DataFrame:
        """Return the reports with one row for each value, with the standard vertical columns and the given units.

        `is_variable` tells which columns of a wide table hold observed variables. `names` has the fields, if known.
        """
        statements = self._all_statements(is_variable)
        table = self.rows
        with concerning(self.label):
            if "variable" not in table:
                table = self._from_wide(is_variable, statements, names)
            elif self.is_open:
                table = self._from_long(is_variable)
            return self._with_stated_names(self._with_given_units(table, statements), statements, names)


def is_table(path: Path) -> bool:
    """Tell whether a NetCDF file holds observations, and not fields."""
    with suppress(OSError, ValueError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
            return holds_reports(dataset)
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
    try:
        rows = file_format.read(path, Options(reading.units, reading.radar))
    except PartlyReadError as error:
        if not reading.takes_part:
            raise
        warn(f"Only the whole messages of an optional file are used: {label}: {error}")
        rows = error.part
    users_units = reading.units if file_format.has_users_columns else {}  # or else the reader has applied them
    table = Table.of(label, rows, Notation(), users_units)
    return replace(table, is_open=file_format.has_users_columns)


def _from_dataframe(label: str, rows: object, reading: Reading) -> Table:
    """Make a Table from what the user's own code gave, or raise an InputError if that is no pandas table."""
    if not isinstance(rows, pd.DataFrame):
        raise InputError(f"a pandas table is needed, and not {type(rows).__name__}.")
    return Table.of(label, rows, Notation(), reading.units)


@working_on("Reading the reports")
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
    tables: Sequence[Table],
    is_variable: Callable[[str], bool] = lambda name: bool(quantity(name)),
    names: Names | None = None,
) -> pd.DataFrame:
    """Join tables into one long table, with all rows in order, pressures in Pa and times in UTC.

    `is_variable` tells which columns of a wide table hold observed variables: by default those of known quantities.
    `names` has the fields, if they are known. The column `SOURCE` has the number of each row's table.
    """
    _warn_of_unused_units(tables)
    if not tables:
        tables = [Table.of("", pd.DataFrame(columns=["variable", "value"]), Notation(), {})]
    parts = [table.long(is_variable, names).assign(**{SOURCE: number}) for number, table in enumerate(tables)]
    rows = pd.concat(parts, ignore_index=True)
    for name in rows.columns:
        rows[name] = cells.text(rows[name]) if name in TEXTS else cells.typed(rows[name])
    return rows
