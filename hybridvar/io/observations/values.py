"""Find each row's variable, and give its value and its error in that variable's units."""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.cells import column_of, texts_of
from hybridvar.io.observations.defaults import default_errors, has_default
from hybridvar.io.observations.formats.columns import MEASUREMENT_ERROR, NO_PRESSURE, SOURCE
from hybridvar.io.observations.matching import (
    Match,
    conversion_to,
    implied_units,
    sea_operator,
    warn_of_doubtful_match,
    warn_of_unknown,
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
    Medium,
    U,
    V,
    medium_of,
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


def values_of(
    table: pd.DataFrame, names: Names, usage: Usage, atmosphere: Atmosphere, place: Array, period: Array
) -> tuple[Array, Array, Array]:
    """Return the index of each row's variable, which is −1 if none fits, and its value and error in that one's units.

    `place` has the y, x and pressure of each row, and `period` its period in s, or NaN.

    An error is the user's, or else the file's, or else a default, and is then multiplied by the factor for its type.
    A default gains, in quadrature, any error of the measurement alone.
    The error of a variable with a transform comes out transformed, as the user's is given. Its value does not.
    """
    variable = np.full(len(table), -1)
    value = column_of(table, "value")
    error = column_of(table, "error")
    measurement_error = column_of(table, MEASUREMENT_ERROR)
    pressure = place[:, 2]
    type_codes, types = pd.factorize(texts_of(table, "type"))
    matched_names = set(table["variable"].unique())  # under which an entry of `observations.errors` has some use
    defaulted = set()
    has_users_error = np.zeros(len(table), bool)

    kinds = table[["variable"]].assign(units=texts_of(table, "units"), aloft=~np.isnan(pressure))
    kinds["period"] = np.nan_to_num(period)
    for (name, given_units, aloft, _), rows in kinds.groupby(list(kinds)).indices.items():
        match = Match.of(names, name, aloft, period[rows[0]])
        is_under_the_surface = medium_of(quantity(name)) == Medium.SEA and np.all(pressure[rows] == NO_PRESSURE)
        if match is None and is_under_the_surface:  # their variable is known, though it has no level for them
            match = Match.of(names, name, aloft=False)
        if match is None:
            warn_of_unknown(names, name, aloft)
            continue
        variable[rows] = match.index
        target = match.target
        warn_of_doubtful_match(usage, names, match, pressure[rows])
        meant = lookup(usage.names, name, name)
        units = given_units or implied_units(match, meant, value[rows])
        scale, offset = conversion_to(meant, units, match)
        value[rows] = scale * value[rows] + offset
        error[rows] = scale * error[rows]

        key = _error_key(usage, names, match)
        matched_names |= {target.name, key}
        if key:
            error[rows] = usage.errors[key] if target.transform else _users_error(usage, key, match)
            has_users_error[rows] = True
            continue
        lacking = _rows_without_errors(table, rows, error)
        if not len(lacking):
            continue
        defaults = default_errors(
            quantity=match.quantity,
            units=target.units or units,
            coordinate=target.coordinate if target.pressure else None,
            types=types,
            codes=type_codes[lacking],
            atmosphere=atmosphere,
            place=place[lacking],
        )
        if defaults is None and names.is_built_in(match.index):
            built_in = usage.operators[match.index - len(names.space.names)]
            defaults = operators_errors(table, built_in, lacking, value[lacking])
        of_measurement = scale * measurement_error[lacking]
        if defaults is not None:
            error[lacking] = np.hypot(defaults, np.nan_to_num(of_measurement))
            defaulted.add(target.name)
        elif np.isfinite(of_measurement).any():
            error[lacking] = of_measurement
        else:
            _report_no_default(table, usage, match)

    for key in sorted(usage.errors.keys() - matched_names, key=len):  # the name of one channel goes last, and wins
        if (is_called := rows_called(table, key) & (variable >= 0)).any():
            error[is_called] = usage.errors[key]
            has_users_error |= is_called
            matched_names.add(key)
    if defaulted:
        warn(f"No error is given for {', '.join(sorted(defaulted))}, so default errors are used.")
    transforms = names.transforms_at(variable)
    error = np.where(has_users_error, error, transforms.error(value, error))
    factors = np.array([lookup(usage.error_factors, report_type, 1.0) for report_type in types])
    error *= factors[type_codes]
    if len(table):
        usage.check(matched_names, types)
    return variable, value, error
