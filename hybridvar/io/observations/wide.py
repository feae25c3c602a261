"""Turn a wide table, which has a column for each variable, into a long one."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.observations import cells, marks, readings
from hybridvar.io.observations.formats.columns import AT_LEAST, FLAGGED, PERIOD, SOURCE_STATUS
from hybridvar.io.observations.headings import split, suffixed_units
from hybridvar.io.observations.notation import Notation
from hybridvar.io.observations.statements import Statement
from hybridvar.io.observations.vertical_columns import coordinate_kind
from hybridvar.quantities import TABLE
from hybridvar.units import conversion, measures

_ERROR_OF = re.compile(r"error[_ ](.+)|(.+)[_ ]error", re.IGNORECASE)
_FRACTIONAL = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")
_ROWS_SAMPLED = 1000  # to see whether a column holds measurements


@dataclass(frozen=True, kw_only=True)
class ObservedColumn:
    """An ObservedColumn holds what is known of one observed variable of a wide table."""

    heading: str
    name: str  # in the heading
    meaning: str  # the name that it goes by, after what the file and the user say of it
    units: str
    statement: Statement

    @property
    def spellings(self) -> set[str]:
        """Return the names, in lower case, by which the headings of its errors and marks may refer to it."""
        return {self.name.lower(), self.statement.meaning.lower()} - {""}


def _error_heading(column: ObservedColumn, headings: Sequence[str]) -> tuple[str, str] | None:
    """Return the heading of a variable's errors, such as t_error or t_error_K, with their units, if there is one."""
    for heading in headings:
        name, unit = split(heading)
        suffixed = [(stem, suffix) for stem, suffix in suffixed_units(name) if _ERROR_OF.fullmatch(stem)]
        for stem, units in (name, unit), *suffixed:
            match = _ERROR_OF.fullmatch(stem)
            is_its_error = match and (match[1] or match[2]).lower() in column.spellings
            if is_its_error and (stem == name or measures(units, column.units)):
                return heading, units
    return None


def _holds_measurements(column: pd.Series) -> bool:
    """Tell whether a column seems to hold measurements: numbers with a unit, or numbers that are not whole."""
    texts = [text for text in cells.text(column.dropna()[:_ROWS_SAMPLED]).unique() if not cells.is_absent(text)]
    name, unit = split(column.name)
    suffixes = [suffix for _, suffix in suffixed_units(name) if len(suffix) > 1]
    if unit or any(measures(suffix, row.units) for suffix in suffixes for row in TABLE.values()):
        return any(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text) for text in texts)
    return any(_FRACTIONAL.fullmatch(text) for text in texts)


@dataclass(frozen=True, kw_only=True)
class WideTable:
    """A WideTable holds the cells of a wide table, and all that is needed to read them."""

    label: str  # of the source, in messages
    rows: pd.DataFrame
    headings: Sequence[str]  # of the columns that are neither standard ones nor a part of the time
    notation: Notation
    statements: Mapping[str, Statement]

    def _variable(
        self, column: ObservedColumn, common: pd.DataFrame, condemned: Callable[[str], Array]
    ) -> pd.DataFrame:
        """Return the long table of one variable, without its empty cells.

        `common` has the columns that all the variables share, and `condemned` reads the column of marks of a heading.
        """
        _, header_units = split(column.heading)
        units = cells.text(common["units"]) if "units" in common else pd.Series("", common.index)
        units = units.where((units != "") & (not header_units), column.units)
        kinds = pd.DataFrame({"variable": column.meaning, "units": units})
        read = readings.observed_values(self.label, self.rows[column.heading], self.notation, kinds)
        part = common.assign(variable=column.name, value=read["value"], units=read["units"])

        if errors := _error_heading(column, self.headings):
            heading, error_units = errors
            numbers, _ = readings.plain_numbers(self.label, self.rows[heading], self.notation)
            part["error"] = numbers.to_numpy() * (conversion(error_units, column.units)[0] if error_units else 1)
        is_flagged = (read[SOURCE_STATUS] == FLAGGED).to_numpy()
        for heading in marks.headings_of_marks(self.headings, column.spellings, column.statement):
            is_flagged = is_flagged | condemned(heading)
        part = marks.with_status(part, (read[SOURCE_STATUS] == AT_LEAST).to_numpy(), AT_LEAST)
        return marks.with_status(part, is_flagged, FLAGGED)[part["value"].notna()]

    def _warn_of_missing_units(self, columns: Sequence[ObservedColumn]) -> None:
        """Warn of the variables for which no units are given anywhere."""
        unitless = [column.name for column in columns if not column.units]
        if unitless and "units" not in self.rows:
            warn(
                f"{self.label}: {', '.join(unitless)} have no units, and are taken to have the fields'. Give them "
                "in the header, as in 't (degC)', or under observations.units."
            )

    def _warn_of_unread(self, read: Sequence[str]) -> None:
        """Warn of the columns that seem to hold measurements, and are neither among those `read` nor a level."""
        others = [heading for heading in self.headings if heading not in read and not coordinate_kind(heading)]
        others = [heading for heading in others if split(heading)[0].lower() != PERIOD]
        unread = [split(heading)[0] for heading in others if _holds_measurements(self.rows[heading])]
        if unread:
            warn(
                f"{self.label}: the columns {', '.join(unread)} are not taken for observations of any analysed "
                "variable. If one is, map it under observations.names."
            )

    def stacked(self, columns: Sequence[ObservedColumn], placed: pd.DataFrame) -> pd.DataFrame:
        """Return a long table of these variables, row by row. `placed` is `rows` with its standard vertical columns."""
        if not columns:
            names = ", ".join(split(heading)[0] for heading in self.headings)
            raise InputError(
                f"has no header for the column 'variable', and none of {names or 'its columns'} "
                "names a variable. Rename one, or map it under observations.names."
            )
        read = [column.heading for column in columns]
        read += [errors[0] for column in columns if (errors := _error_heading(column, self.headings))]
        # The column 'height' stays even if it is observed, since it also places the other variables.
        common = placed.drop(columns=list(set(read) - {"height"})).reset_index(drop=True)

        verdicts: dict[str, Array] = {}

        def condemned(heading: str) -> Array:
            if heading not in verdicts:
                verdicts[heading] = marks.is_condemned(self.label, self.rows[heading], self.statements)
            return verdicts[heading]

        parts = [self._variable(column, common, condemned) for column in columns]
        self._warn_of_missing_units(columns)
        self._warn_of_unread([*read, *verdicts])
        return pd.concat(parts).sort_index(kind="stable")
