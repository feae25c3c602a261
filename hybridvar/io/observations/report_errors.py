"""Give each report its error: the user's, or else its file's, or else a default."""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.cells import column_of, texts_of
from hybridvar.io.observations.defaults import default_errors, has_default
from hybridvar.io.observations.formats.columns import MEASUREMENT_ERROR, SOURCE
from hybridvar.io.observations.matching import (
    Match,
    conversion_to,
    sea_operator,
)
from hybridvar.io.observations.metadata import operators_errors
from hybridvar.io.observations.radiances import rows_called
from hybridvar.io.observations.usage import Usage
from hybridvar.observations.ocean import converted_variable
from hybridvar.quantities import (
    DIRECTION,
    GEOPOTENTIAL,
    HEIGHT,
    RELATIVE,
    SI,
    SPEED,
    TABLE,
    U,
    V,
    quantity,
)
from hybridvar.units import scale_of


def _error_key(usage: Usage, names: Names, match: Match) -> str:
    """Return the key of `observations.errors` that applies to some reports, or '' if none does.

    It is the reports' own name, or else their variable's, or any other name for that. The components of a wind fall
    back on the entry for its speed, and a temperature or a salinity of the sea on that for the state's form of it.
    """
    is_of_another_period = match.name in names.space.names and names.index(match.name, match.aloft) != match.index
    for name in [match.target.name] if is_of_another_period else [match.name, match.target.name]:
        if name in usage.errors:
            return name
        for key in usage.errors:
            if key.lower() == name.lower():
                return key
    keys = [key for key in usage.errors if names.index(key, match.aloft) == match.index]
    operator = sea_operator(usage, names, match)
    if not keys and operator and (source := converted_variable(operator)):
        keys = [key for key in usage.errors if names.index(key, match.aloft) == names.space.index(source)]
    if not keys and quantity(match.name) in (U, V):
        keys = [key for key in usage.errors if quantity(key) == SPEED]
    return keys[0] if keys else ""


def _users_error(usage: Usage, key: str, match: Match) -> float:
    """Return the entry `key` of `observations.errors` in the units of the matched variable."""
    target = match.target
    error = usage.errors[key]
    if key in (GEOPOTENTIAL, HEIGHT) and key != target.name:  # then it is in the SI unit of the quantity that it names
        scale, _ = conversion_to(key, SI[key], match)
        error *= scale
    if match.quantity == RELATIVE and error < 1 and scale_of(target.units, "1") < 1:
        warn(f"observations.errors.{key} is in {target.units}, like '{target.name}'. Is {error:g} meant?")
    is_in_percent = match.is_fraction and error > 1
    return error / 100 if is_in_percent else error


def _rows_without_errors(table: pd.DataFrame, rows: Array, error: Array) -> Array:
    """Return those of `rows` whose file gives no error for their type. A blank among errors is a fault of its row."""
    is_blank = np.isnan(error[rows])
    if not is_blank.any() or is_blank.all():
        return rows[is_blank]
    file_and_type = [table[column].to_numpy()[rows] for column in (SOURCE, "type") if column in table]
    groups = pd.Series(is_blank).groupby(file_and_type or [np.zeros(len(rows))])
    return rows[groups.transform("all").to_numpy()]


def _report_no_default(table: pd.DataFrame, usage: Usage, match: Match) -> None:
    """Warn that some reports have neither an error nor a default one, and so are not used.

    An InputError is raised in its place if no error is given anywhere, and their variable is of an unknown kind. Rain
    and the like, which come with other reports whether or not they are wanted, do not stop the analysis of those.
    """
    target = match.target
    is_known_kind = target.units and (has_default(match.quantity) or match.quantity == DIRECTION)
    came_along = match.name in TABLE and TABLE[match.name].is_read_on_demand and table["variable"].nunique() > 1
    if "error" not in table and not usage.errors and not (is_known_kind or came_along):
        raise InputError(f"observations of '{match.name}' have no error. Add a column 'error', or observations.errors.")
    warn(f"Observations of '{match.name}' have no error, and are not used. Set observations.errors.{target.name}.")


class ReportErrors:
    """ReportErrors gathers the error of each row of a table, as its reports are matched with their variables."""

    def __init__(self, table: pd.DataFrame, names: Names, usage: Usage, atmosphere: Atmosphere, place: Array) -> None:
        """Start from the errors in the table. `place` has the y, x and pressure of each row."""
        self._table = table
        self._names = names
        self._usage = usage
        self._atmosphere = atmosphere
        self._place = place
        self._error = column_of(table, "error")
        self._measurement_error = column_of(table, MEASUREMENT_ERROR)
        self._type_codes, self._types = pd.factorize(texts_of(table, "type"))
        self._has_users_error = np.zeros(len(table), bool)
        self._matched_names = set(table["variable"].unique())  # under which an entry of `observations.errors` is used
        self._defaulted: set[str] = set()

    def assign(self, match: Match, rows: Array, value: Array, units: str, scale: float) -> None:
        """Settle the errors of the `rows` of one match, which came in `units` and were multiplied by `scale`.

        `value` has the converted value of every row of the table.
        """
        usage = self._usage
        self._error[rows] *= scale
        key = _error_key(usage, self._names, match)
        self._matched_names |= {match.target.name, key}
        if key:
            self._error[rows] = usage.errors[key] if match.target.transform else _users_error(usage, key, match)
            self._has_users_error[rows] = True
            return
        lacking = _rows_without_errors(self._table, rows, self._error)
        if not len(lacking):
            return
        defaults = self._defaults(match, lacking, value[lacking], units)
        of_measurement = scale * self._measurement_error[lacking]
        if defaults is not None:
            self._error[lacking] = np.hypot(defaults, np.nan_to_num(of_measurement))
            self._defaulted.add(match.target.name)
        elif np.isfinite(of_measurement).any():
            self._error[lacking] = of_measurement
        else:
            _report_no_default(self._table, usage, match)

    def _defaults(self, match: Match, rows: Array, values: Array, units: str) -> Array | None:
        """Return the default errors of some rows: their quantity's, or else their built-in operator's, or None."""
        target = match.target
        defaults = default_errors(
            quantity=match.quantity,
            units=target.units or units,
            coordinate=target.coordinate if target.pressure else None,
            types=self._types,
            codes=self._type_codes[rows],
            atmosphere=self._atmosphere,
            place=self._place[rows],
        )
        if defaults is not None or not self._names.is_built_in(match.index):
            return defaults
        operator = self._usage.operators[match.index - len(self._names.space.names)]
        return operators_errors(self._table, operator, rows, values)

    def _assign_by_channel(self, variable: Array) -> None:
        """Apply the user's errors under names such as brightnessTemperature_5. That of one channel goes last."""
        errors = self._usage.errors
        for key in sorted(errors.keys() - self._matched_names, key=len):
            is_called = rows_called(self._table, key) & (variable >= 0)
            if is_called.any():
                self._error[is_called] = errors[key]
                self._has_users_error |= is_called
                self._matched_names.add(key)

    def finished(self, variable: Array, value: Array) -> Array:
        """Return the errors under any transform and times their type's factor. Warn of defaults and unused keys."""
        self._assign_by_channel(variable)
        if self._defaulted:
            listed = ", ".join(f"'{name}'" for name in sorted(self._defaulted))
            warn(f"No error is given for {listed}, so default errors are used.")
        transformed = self._names.transforms_at(variable).error(value, self._error)
        error = np.where(self._has_users_error, self._error, transformed)
        factors = np.array([lookup(self._usage.error_factors, report_type, 1.0) for report_type in self._types])
        if len(self._table):
            self._usage.check(self._matched_names, self._types)
        return error * factors[self._type_codes]
