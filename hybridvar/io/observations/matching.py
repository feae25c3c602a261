"""Match reports of one name with a variable, convert their units to its, and warn where the match is doubtful."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.geometry import Variable, vertical
from hybridvar.io.fields.identities import stated_by
from hybridvar.io.fields.statistics import MEAN, over_time
from hybridvar.io.names import AT_A_HEIGHT, Names
from hybridvar.io.observations.periods import index_for_period
from hybridvar.io.observations.sea_forms import explain_conversion
from hybridvar.io.observations.usage import Usage
from hybridvar.observations.derived import Derived
from hybridvar.quantities import (
    BENDING_ANGLE,
    DIRECTION,
    GEOPOTENTIAL,
    HEIGHT,
    REFRACTIVITY,
    RELATIVE,
    SI,
    TABLE,
    ZENITH_DELAY,
    Medium,
    is_same,
    medium_of,
    named,
    quantity,
)
from hybridvar.quantities.kinds import is_water
from hybridvar.units import conversion, measures

_LEAST_STATION_PRESSURE = 5e4  # Pa: no station is higher
_MOST_HECTOPASCALS = 1100.0  # the most that a pressure in hPa can be
_TROPOPAUSE_HECTOPASCALS = 100  # pressures in hPa seldom all stay below this
_LARGEST_FRACTION = 2  # a relative humidity above this is in %


@dataclass(frozen=True)
class Match:
    """A Match holds the variable that some reports are compared with, which is analysed or derived."""

    name: str  # as the reports have it
    aloft: bool  # whether they have a vertical position
    index: int  # of the variable, among `Names.targets`
    target: Variable
    quantity: str | None  # of the variable
    is_water: bool  # whether it is an amount or a flux of water that has no row of its own
    is_fraction: bool  # whether it is a built-in relative humidity, for which no field has units to go by

    @classmethod
    def of(cls, names: Names, name: str, aloft: bool, period: float = np.nan) -> "Match | None":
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


def _refuse_two_meanings(name: str, units: str, match: Match) -> None:
    """Refuse reports whose name and units fit another quantity as they are, as 'snow' in cm does beside its water."""
    for row in named(name):
        if not is_same(row.name, match.quantity) and measures(units, row.units):
            raise InputError(
                f"in {units} they may be {row.name}, and '{match.target.name}' is {match.quantity}. If they are that "
                f"too, say so with observations.names: {{{name}: {match.quantity}}}."
            )


def conversion_to(name: str, units: str, match: Match) -> tuple[float, float]:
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


def implied_units(match: Match, meant: str, values: Array) -> str:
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


def sea_operator(usage: Usage, names: Names, match: Match) -> Derived | None:
    """Return the built-in operator of the sea that some reports are matched with, if they are."""
    if not names.is_built_in(match.index) or medium_of(match.quantity) != Medium.SEA:
        return None
    return usage.operators[match.index - len(names.space.names)]


def warn_of_unknown(names: Names, name: str, aloft: bool) -> None:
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


def _warn_of_other_quantity(names: Names, match: Match) -> None:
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


def _warn_of_mean_over_time(names: Names, match: Match) -> None:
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


def warn_of_doubtful_match(usage: Usage, names: Names, match: Match, pressure: Array) -> None:
    """Give every warning that a match calls for. `pressure` has the vertical position of each of its reports."""
    if operator := sea_operator(usage, names, match):
        explain_conversion(names.space, operator, match.name)
    else:
        _warn_of_other_quantity(names, match)
    _warn_of_mean_over_time(names, match)
    if match.aloft and match.target.coordinate == vertical.PRESSURE:
        _warn_of_pressures(match.name, match.target, is_analysed=names.is_in_state(match.index), pressure=pressure)
