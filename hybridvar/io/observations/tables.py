"""Hold the reports of one source with their known columns named and typed alike, and give one row for each value.

A long table has the columns 'variable' and 'value'. A wide one has a column for each variable.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from hybridvar.errors import InputError, concerning
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations import cells, marks, readings
from hybridvar.io.observations.clock import calendar_headings, with_time
from hybridvar.io.observations.formats.columns import FLAGGED, SOURCE_STATUS
from hybridvar.io.observations.header_units import apply_header_unit
from hybridvar.io.observations.headings import (
    STANDARD,
    has_positions,
    headings,
    key_of,
    split,
    with_row_of_units,
)
from hybridvar.io.observations.networks import as_network_writes
from hybridvar.io.observations.notation import Notation
from hybridvar.io.observations.statements import (
    STATEMENTS,
    Statement,
    merged_statements,
    stated_name,
    statistic_in,
    unit_in_name,
    warn_of_new_name,
)
from hybridvar.io.observations.vertical_columns import coordinate_kind, with_vertical
from hybridvar.io.observations.wide import ObservedColumn, WideTable
from hybridvar.quantities import AIR_PRESSURE, quantity

_STATISTIC_HEADING = re.compile(r"statistics?|cell_methods?|aggregation")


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
class SourceTable:
    """A SourceTable holds the reports of one source, long or wide as the source has them.

    A wide one has a column for each variable, and which columns those are depends on the fields.
    """

    label: str  # of the source, in messages
    rows: pd.DataFrame
    notation: Notation
    units: Mapping[str, str]  # the user's, of columns or variables
    has_users_columns: bool = True  # whether its columns are the user's, and not a reader's
    statements: Mapping[str, Statement] = field(default_factory=dict)  # by the name of a variable or a column
    is_optional: bool = False  # whether the analysis can do without it

    @classmethod
    def of(cls, label: str, table: pd.DataFrame, notation: Notation, given: Mapping[str, str]) -> "SourceTable":
        """Make a SourceTable from raw cells: give the standard columns their names, types and units, and find the time.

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
                apply_header_unit(table, name, units)
        if "value" in table:
            table = readings.with_values(label, table, notation, given)
        return cls(label, table, notation, given, statements=merged_statements(by_network, statements))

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
        for name in self._written_names if self.has_users_columns else ():
            stated = statements.get(name, Statement())
            if not stated.meaning and (suffixed := unit_in_name(name, is_variable)):
                statements[name] = replace(stated, meaning=suffixed.meaning, units=suffixed.units)
        return statements

    def _observed_columns(
        self, is_variable: Callable[[str], bool], statements: Mapping[str, Statement], names: Names | None
    ) -> list[ObservedColumn]:
        """Return the columns of a wide table that hold observed variables.

        Of those that give one variable in several units, such as temp_c and temp_f, the first is taken. A column that
        has the variable's bare name goes before them all.
        """
        columns: list[ObservedColumn] = []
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
                columns.append(
                    ObservedColumn(heading=heading, name=name, meaning=meaning, units=units, statement=statement)
                )
        return columns

    def _from_wide(
        self, is_variable: Callable[[str], bool], statements: Mapping[str, Statement], names: Names | None
    ) -> pd.DataFrame:
        """Return a wide table as a long one, with the standard vertical columns."""
        columns = self._observed_columns(is_variable, statements, names)
        # The pressure of the air places the other values, unless it is analysed itself.
        levels = {
            column.name
            for column in columns
            if coordinate_kind(column.heading) and quantity(column.meaning) == AIR_PRESSURE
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
            elif self.has_users_columns:
                table = self._from_long(is_variable)
            return self._with_stated_names(self._with_given_units(table, statements), statements, names)
