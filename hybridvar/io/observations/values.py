"""Find each row's variable, and give its value and its error in that variable's units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.geometry import Variable, vertical
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.identities import stated_by
from hybridvar.io.fields.statistics import MEAN, over_time
from hybridvar.io.names import AT_A_HEIGHT, Names, lookup
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.defaults import default_errors, has_default
from hybridvar.io.observations.formats.columns import MEASUREMENT_ERROR, NO_PRESSURE, SOURCE
from hybridvar.io.observations.metadata import operators_errors
from hybridvar.io.observations.periods import index_for_period
from hybridvar.io.observations.radiances import rows_called
from hybridvar.io.observations.sea_forms import explain_conversion
from hybridvar.io.observations.selection import texts_of
from hybridvar.io.observations.usage import Usage
from hybridvar.observations.derived import Derived
from hybridvar.observations.ocean import converted_variable
from hybridvar.quantities import (
    BENDING_ANGLE,
    DIRECTION,
    GEOPOTENTIAL,
    HEIGHT,
    REFRACTIVITY,
    RELATIVE,
    SI,
    SPEED,
    TABLE,
    ZENITH_DELAY,
    Medium,
    U,
    V,
    is_same,
    medium_of,
    named,
    quantity,
)
from hybridvar.quantities.box_cox import Transforms
from hybridvar.quantities.kinds import is_water
from hybridvar.units import conversion, measures, scale_of

_LEAST_STATION_PRESSURE = 5e4  # Pa: no station is higher
_MOST_HECTOPASCALS = 1100.0  # the most that a pressure in hPa can be
_TROPOPAUSE_HECTOPASCALS = 100  # pressures in hPa seldom all stay below this
_LARGEST_FRACTION = 2  # a relative humidity above this is in %


@dataclass(frozen=True)
class _Match:
    """A _Match holds the variable that some reports are compared with, which is analysed or derived."""

    name: str  # as the reports have it
    aloft: bool  # whether they have a vertical position
    index: int  # of the variable, among `Names.targets`
    target: Variable
    quantity: str | None  # of the variable
    is_water: bool  # whether it is an amount or a flux of water that has no row of its own
    is_fraction: bool  # whether it is a built-in relative humidity, for which no field has units to go by

    @classmethod
    def of(cls, names: Names, name: str, aloft: bool, period: float = np.nan) -> "_Match | None":
        """Match reports of this name and period with a variable, or return None if none fits.

        `aloft` says that they are from above the surface. The built-in operator gives relative humidity from 0 to 1.
        """
        index = names.index(name, aloft)
        if index < 0:
            return None
        index = index_for_period(names, name, index, period)
        target_quantity = names.quantity_at(index)
        is_fraction = target_quantity == RELATIVE and names.is_built_in(index)
        target = names.targets[index]
        holds_water = target.name in names.fields and is_water(stated_by(names.fields[target.name]))
        return cls(name, aloft, index, target, target_quantity, is_water=holds_water, is_fraction=is_fraction)


def _refuse_two_meanings(name: str, units: str, match: _Match) -> None:
    """Refuse reports whose name and units fit another quantity as they are, as 'snow' in cm does beside its water."""
    for row in named(name):
        if not is_same(row.name, match.quantity) and measures(units, row.units):
            raise InputError(
                f"in {units} they may be {row.name}, and '{match.target.name}' is {match.quantity}. If they are that "
                f"too, say so with observations.names: {{{name}: {match.quantity}}}."
            )


def _conversion_to(name: str, units: str, match: _Match) -> tuple[float, float]:
    """Return the scale and the offset that take observations of `name` from `units` to those of their variable.

    Units of different kinds are converted if the table makes them equivalent for that quantity, as it does a depth
    and a mass of water. If either side has no units, nothing is converted.
    """
    target = match.target
    if not (units and target.units):
        if units:
            warn(f"'{target.name}' has no units in the fields, and is taken to be in {units}, like its observations.")
        return 1.0, 0.0
    with concerning(f"observations of '{name}'"):
        if measures(units, target.units):
            return conversion(units, target.units)
        rows = [TABLE[match.quantity]] if match.quantity in TABLE else named(name)
        if not rows and match.is_water:
            rows = named("precipitation")  # its amount and its flux
        for row in rows:
            if row.is_measured_in(units) and row.is_measured_in(target.units):
                if match.quantity in TABLE:
                    _refuse_two_meanings(name, units, match)
                return row.conversion(units, target.units)
        return conversion(units, target.units)  # which refuses them


def _implied_units(match: _Match, meant: str, values: Array) -> str:
    """Return the units that reports without any must have, with a warning, or '' if they have their variable's.

    `meant` is their name after the user's table. A relative humidity shows by its values that it is in %. A
    geopotential is not taken for a height, nor a height for a geopotential.
    """
    if match.is_fraction and np.mean(values > _LARGEST_FRACTION) > 0.5:
        warn(f"Observations of '{match.name}' have no units, and are taken to be in %.")
        return "%"
    target = match.target
    named_quantity = quantity(meant) or ""
    if named_quantity not in (GEOPOTENTIAL, HEIGHT) or meant.lower() in ("z", target.name.lower()):
        return ""
    units = SI[named_quantity]
    if not target.units or measures(target.units, units):
        return ""
    warn(f"Observations of '{meant}' have no units, and by their name are taken to be in {units}.")
    return units


def _sea_operator(usage: Usage, names: Names, match: _Match) -> Derived | None:
    """Return the built-in operator of the sea that some reports are matched with, if they are."""
    if not names.is_built_in(match.index) or medium_of(match.quantity) != Medium.SEA:
        return None
    return usage.operators[match.index - len(names.space.names)]


def _error_key(usage: Usage, names: Names, match: _Match) -> str:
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
    operator = _sea_operator(usage, names, match)
    if not keys and operator and (source := converted_variable(operator)):
        keys = [key for key in usage.errors if names.index(key, match.aloft) == names.space.index(source)]
    if not keys and quantity(match.name) in (U, V):
        keys = [key for key in usage.errors if quantity(key) == SPEED]
    return keys[0] if keys else ""


def _users_error(usage: Usage, key: str, match: _Match) -> float:
    """Return the entry `key` of `observations.errors` in the units of the matched variable."""
    target = match.target
    error = usage.errors[key]
    if key in (GEOPOTENTIAL, HEIGHT) and key != target.name:  # then it is in the SI unit of the quantity that it names
        scale, _ = _conversion_to(key, SI[key], match)
        error *= scale
    if match.quantity == RELATIVE and error < 1 and scale_of(target.units, "1") < 1:
        warn(f"observations.errors.{key} is in {target.units}, like '{target.name}'. Is {error:g} meant?")
    is_in_percent = match.is_fraction and error > 1
    return error / 100 if is_in_percent else error


def _warn_of_unknown(names: Names, name: str, aloft: bool) -> None:
    """Warn that the observations of a name fit no variable, and say what might help."""
    meaning = names.meaning(name)
    if meaning == DIRECTION:
        warn(f"Observations of '{name}' are not used where they have no speed beside them, or no wind is analysed.")
        return
    where = " at that height" if names.index(name, not aloft) >= 0 else ""
    if misleading := names.misleading(name):
        advice = f"{misleading} If that is wrong, observations.names can map them to it."
    elif meaning in (BENDING_ANGLE, REFRACTIVITY, ZENITH_DELAY):
        advice = "Its operator needs a temperature that is analysed on levels whose pressure is known."
    elif not aloft and meaning in AT_A_HEIGHT and names.index(meaning, True) >= 0:
        advice = "observations.lowest_level: true compares them with the lowest level."
    elif meaning in TABLE and TABLE[meaning].senses and not where:
        advice = f"Its operator needs an analysed {TABLE[meaning].senses[0][0]} on levels, with its units."
    else:
        advice = f"{suggest(name, names.space.names)} observations.names can map it."
    warn(f"Observations of '{name}' are not used: it is not an analysed variable{where}. {advice}")


def _warn_of_other_quantity(names: Names, match: _Match) -> None:
    """Say what a variable is taken for, where that is not what the reports' name, or its own, would suggest."""
    if names.is_built_in(match.index):
        if misleading := names.misleading(match.name):
            warn(f"{misleading} Observations of '{match.name}' are compared with the {match.quantity} that follows.")
        return
    identity = match.target.identity
    possible = named(match.name)
    if identity is None or not identity.is_stated or not possible:
        return
    if not any(is_same(row.name, identity.name) for row in possible):
        likeliest = next((row for row in possible if row.medium == medium_of(identity.name)), possible[0])
        warn(
            f"{identity.sentence(match.target.name)} Observations of '{match.name}' are compared with it as they are, "
            f"so they must be that too, and not {likeliest.name}."
        )


def _warn_of_mean_over_time(names: Names, match: _Match) -> None:
    """Warn if reports of the air's state, which changes by the hour, are compared with its mean over a period."""
    name = match.target.name
    if match.quantity in AT_A_HEIGHT and name in names.fields and over_time(names.fields[name]) == MEAN:
        warn(f"'{name}' is a mean over time, so observations of '{match.name}' must be means over the same period.")


def _warn_of_pressures(name: str, target: Variable, is_analysed: bool, pressure: Array) -> None:
    """Warn if the pressures of some reports are too high up for a variable without levels, or seem to be in hPa."""
    if is_analysed and not target.pressure and 0 < pressure.min() < _LEAST_STATION_PRESSURE:
        warn(f"'{target.name}' has no levels, so its reports from above 500 hPa count as surface reports.")
    top = min(target.pressure, default=0)
    bottom = max(target.pressure, default=0)
    largest = pressure.max()
    could_be_hpa = 0 < largest <= _MOST_HECTOPASCALS
    far_above_the_top = top > 2 * _MOST_HECTOPASCALS
    would_fit_the_troposphere = largest >= _TROPOPAUSE_HECTOPASCALS and bottom > _LEAST_STATION_PRESSURE
    if could_be_hpa and (far_above_the_top or would_fit_the_troposphere):
        warn(f"The pressures of '{name}' are read as Pa. If they are hPa, set observations.units: {{pressure: hPa}}.")


def _rows_without_errors(table: pd.DataFrame, rows: Array, error: Array) -> Array:
    """Return those of `rows` whose file gives no error for their type. A blank among errors is a fault of its row."""
    is_blank = np.isnan(error[rows])
    if not is_blank.any() or is_blank.all():
        return rows[is_blank]
    file_and_type = [table[column].to_numpy()[rows] for column in (SOURCE, "type") if column in table]
    groups = pd.Series(is_blank).groupby(file_and_type or [np.zeros(len(rows))])
    return rows[groups.transform("all").to_numpy()]


def _report_no_default(table: pd.DataFrame, usage: Usage, match: _Match) -> None:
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
        match = _Match.of(names, name, aloft, period[rows[0]])
        is_under_the_surface = medium_of(quantity(name)) == Medium.SEA and np.all(pressure[rows] == NO_PRESSURE)
        if match is None and is_under_the_surface:  # their variable is known, though it has no level for them
            match = _Match.of(names, name, aloft=False)
        if match is None:
            _warn_of_unknown(names, name, aloft)
            continue
        variable[rows] = match.index
        target = match.target
        if operator := _sea_operator(usage, names, match):
            explain_conversion(names.space, operator, name)
        else:
            _warn_of_other_quantity(names, match)
        _warn_of_mean_over_time(names, match)
        if aloft and target.coordinate == vertical.PRESSURE:
            _warn_of_pressures(name, target, is_analysed=match.index < len(names.space.names), pressure=pressure[rows])

        meant = lookup(usage.names, name, name)
        units = given_units or _implied_units(match, meant, value[rows])
        scale, offset = _conversion_to(meant, units, match)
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
    transforms = Transforms.of([*(target.transform for target in names.targets), None]).at(variable)
    error = np.where(has_users_error, error, transforms.error(value, error))
    factors = np.array([lookup(usage.error_factors, report_type, 1.0) for report_type in types])
    error *= factors[type_codes]
    if len(table):
        usage.check(matched_names, types)
    return variable, value, error
