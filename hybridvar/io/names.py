"""Recognise the physical quantity behind a name, and find the variable of the state that a report stands for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry import Space, Variable, vertical
from hybridvar.io.fields.conventions import attribute, own_coordinates
from hybridvar.quantities import (
    DEW_POINT,
    DIRECTION,
    GEOPOTENTIAL,
    HEIGHT,
    HUMIDITIES,
    MIXING_RATIO,
    PRESSURE,
    RELATIVE,
    SEA_LEVEL,
    SI,
    SPECIFIC,
    SPEED,
    TEMPERATURE,
    VIRTUAL,
    U,
    V,
)
from hybridvar.units import measures

T = TypeVar("T")
# The other names of each quantity, in lower case and without punctuation.
_ALIASES = {
    TEMPERATURE: "t ta tt tmp temp temperature tair airtemp tas 2t",
    DEW_POINT: "td d dewpoint dewpointtemperature 2d dpt",
    VIRTUAL: "tv",
    SPECIFIC: "q sh hus huss qv qvapor spfh sphum 2sh",
    MIXING_RATIO: "mixingratio mixr",
    RELATIVE: "r rh relh hur hurs 2r",
    U: "u ua uas uwind ugrd 10u xwind windeastward ucomponentofwind",
    V: "v va vas vwind vgrd 10v ywind windnorthward vcomponentofwind",
    SPEED: "speed ff ws wspd",
    DIRECTION: "direction dd wd wdir winddirection",
    GEOPOTENTIAL: "z",
    HEIGHT: "gh zg height",
    PRESSURE: "ps sp psfc pressfc surfacepressure stationpressure",
    SEA_LEVEL: "msl mslp pmsl slp prmsl psl airpressureatsealevel pressurereducedtomsl"
    " sealevelpressure meansealevelpressure",
    "sea_surface_temperature": "sst",
}
QUANTITIES = {name: SI.get(name, "K") for name in _ALIASES}  # each CF standard name, with its SI unit
# The end of a name that says on which levels the quantity is, as in t_isobaric or x_wind_10m.
_LEVEL_SUFFIX = re.compile(
    r"_(isobaric\w*|height_?above_?\w*|hybrid|surface|msl|ml|pl)$|(?:at|(?<=[a-z]))_?(2|10)m?$", re.IGNORECASE
)
_SCREEN_NAME = re.compile(r"(?<!\d)(2|10)m?$|^(2([tdr]|sh)|10[uv]|tas|[uv]as|hu[sr]s)$", re.IGNORECASE)
AT_A_HEIGHT = {TEMPERATURE, VIRTUAL, *HUMIDITIES, U, V, SPEED, DIRECTION}  # a station measures these above the ground
_ANEMOMETER_HEIGHTS = (5, 15)  # m: the lowest and the highest that count as a station's 10 m
_THERMOMETER_HEIGHTS = (1, 3)  # m: the same for its 2 m

# How well a variable fits a report. Of several variables of the right quantity, the one that fits best is taken.
_NO_FIT = 0
_POSSIBLE_FIT = 1
_GOOD_FIT = 2

_NO_INDEX = -1


def _normalised(name: str) -> str:
    """Return a name in lower case and without punctuation."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _standard_names_by_alias() -> dict[str, str]:
    """Return the standard name for each normalised name of a quantity, the standard name itself among them."""
    standard_names = {}
    for standard_name, aliases in _ALIASES.items():
        for alias in (standard_name, *aliases.split()):
            standard_names[_normalised(alias)] = standard_name
    return standard_names


_STANDARD_NAMES = _standard_names_by_alias()


def quantity(name: str) -> str | None:
    """Return the CF standard name behind a name such as T2M, airTemperature or x_wind_10m, if it is known."""
    return _STANDARD_NAMES.get(_normalised(name)) or _STANDARD_NAMES.get(_normalised(_LEVEL_SUFFIX.sub("", name)))


def names_the_screen(name: str) -> bool:
    """Return whether a name says that its quantity is at screen level: 2 or 10 m above the ground."""
    return bool(_SCREEN_NAME.search(name))


def quantity_of(array: xr.DataArray) -> str | None:
    """Return the quantity of a variable, if it is known: by its standard name or, if it has none, by its name."""
    standard_name = attribute(array, "standard_name")
    if standard_name in ("", "unknown"):
        return quantity(str(array.name))
    return _STANDARD_NAMES.get(_normalised(standard_name))


def lookup(entries: Mapping[str, T], name: str, default: T) -> T:
    """Return the entry of exactly this name, or else of this name in any letter case, or else the default."""
    in_lower_case = {key.lower(): value for key, value in entries.items()}
    return entries.get(name, in_lower_case.get(name.lower(), default))


def _fit_to_a_station(array: xr.DataArray, reported_quantity: str) -> int:
    """Return how well a variable without levels fits a station's report of a quantity.

    The fit is good if the variable is at the height where a station measures, or if the quantity has no such height.
    There is no fit if the variable is elsewhere, and a possible one if it does not say where it is.
    """
    if reported_quantity not in AT_A_HEIGHT or names_the_screen(str(array.name)):
        return _GOOD_FIT
    is_wind = reported_quantity in (U, V, SPEED, DIRECTION)
    lowest, highest = _ANEMOMETER_HEIGHTS if is_wind else _THERMOMETER_HEIGHTS
    listed = own_coordinates(array)
    for name, coord in array.coords.items():
        is_one_height = coord.size == 1 and attribute(coord, "units") == "m" and attribute(coord, "positive")
        if name in listed and is_one_height:
            return _GOOD_FIT if lowest <= coord.item() <= highest else _NO_FIT
    # GRIB always says where a field is, and here that is no height.
    return _NO_FIT if attribute(array, "GRIB_typeOfLevel") else _POSSIBLE_FIT


def observed_as(array: xr.DataArray, has_levels: bool) -> str:
    """Return a field's quantity, or '' if that is unknown or the field's one level is not where stations measure."""
    field_quantity = quantity_of(array) or ""
    if has_levels or _fit_to_a_station(array, field_quantity) != _NO_FIT:
        return field_quantity
    return ""


def _quantities_by_role(space: Space) -> dict[str, str]:
    """Return the quantity of each variable that is the temperature, the surface pressure or a wind component."""
    quantities = {name: _STANDARD_NAMES[role] for role, name in space.roles.items() if role in ("t", "ps")}
    for wind in space.winds:
        quantities[wind.u] = U
        quantities[wind.v] = V
    return quantities


def _units_fit(space: Space, variable: Variable, standard_name: str) -> bool:
    """Return whether a variable's units can be those of a quantity.

    Any will do for a logarithm, a geopotential or a height, and a humidity in kg/kg need have none.
    """
    if space.is_logarithmic(variable.name):
        return True
    if not variable.units and SI[standard_name] == "kg kg-1":
        return True
    return measures(variable.units, SI[standard_name]) or standard_name in (GEOPOTENTIAL, HEIGHT)


def held_quantities(space: Space, aloft: bool) -> dict[str, Variable]:
    """Return the state's variable for each known quantity, of those on pressure levels (`aloft`) or those without.

    A variable counts only if its units fit the quantity. Of several, the one with the most levels is taken, and then
    one whose name says that it is at 2 or 10 m.
    """
    by_role = _quantities_by_role(space)
    held = {}
    best_last = sorted(space.variables, key=lambda variable: (variable.levels, names_the_screen(variable.name)))
    for variable in best_last:
        standard_name = quantity(variable.name) if variable.quantity is None else variable.quantity
        # A single level with the quantity '' may be away from where stations measure, whatever its role.
        role_counts = aloft or variable.quantity != "" or variable.name == space.roles.get("ps")
        if role_counts:
            standard_name = by_role.get(variable.name) or standard_name
            if not standard_name and variable.name == space.roles.get("q"):
                standard_name = SPECIFIC
        if standard_name is None or standard_name not in SI:
            continue
        if bool(variable.pressure) != aloft or variable.coordinate != vertical.PRESSURE:
            continue
        if _units_fit(space, variable, standard_name):
            held[standard_name] = variable
    return held


@dataclass(frozen=True)
class Names:
    """Names finds the target that a report's name stands for.

    The targets are the state's variables and then the derived ones. Each is known by its index in that list, and −1
    stands for none. A report is `aloft` if it has a pressure.
    """

    space: Space
    fields: xr.Dataset  # the background, for the attributes of its variables
    derived: Sequence[Variable] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # the user's table from a report's name to another name

    @property
    def targets(self) -> list[Variable]:
        """The state's variables, and then the derived ones."""
        return [*self.space.variables, *self.derived]

    def index(self, name: str, aloft: bool = False) -> int:
        """Return the index of the target that a report of this name stands for, or −1 if nothing fits.

        The user's table is applied first. A standard name, or the name of a built-in derived variable, goes by its
        quantity before its spelling, unless a variable of the state has that name and fits the report's height. Any
        other name goes by its spelling first.
        """
        name = lookup(self.aliases, name, name)
        by_spelling = self._index_by_spelling(name, aloft)
        if by_spelling >= 0 and name not in QUANTITIES and not self.is_built_in(by_spelling):
            return by_spelling
        if self._is_in_state(by_spelling) and self.has_levels(by_spelling) == aloft:
            return by_spelling
        by_quantity = self._index_by_quantity(name, aloft)
        return by_spelling if by_quantity < 0 else by_quantity

    def _is_in_state(self, index: int) -> bool:
        """Return whether an index is that of one of the state's variables."""
        return 0 <= index < len(self.space.names)

    def _indices_by_role(self, aloft: bool) -> dict[str, int]:
        """Return the index of the first variable in each role (t, z, q, ps, u, v) that fits a report's height.

        It must have levels if the report is aloft, and else none. The role ps fits always, unless it is a logarithm.
        """
        space = self.space
        roles = list(space.roles.items())
        for wind in space.winds:
            roles += [("u", wind.u), ("v", wind.v)]
        indices = {}
        for role, name in reversed(roles):  # so that the first is written last
            fits = not space.is_logarithmic(name) if role == "ps" else bool(space.variable(name).pressure) == aloft
            if fits:
                indices[role] = space.index(name)
        return indices

    def _indices_of_derived(self, aloft: bool) -> dict[str, int]:
        """Return the index of the derived variable that each name stands for.

        Several may share a name, as the speeds of several winds do. The first that has levels if the report is aloft,
        and else none, is taken. Failing that, a user's own variable is taken at any height.
        """
        first_last = list(enumerate(self.derived, start=len(self.space.names)))[::-1]
        fitting = {}
        allowed = {}
        for index, variable in first_last:
            fits_height = bool(variable.pressure) == aloft
            if fits_height:
                fitting[variable.name] = index
            if fits_height or not variable.quantity:
                allowed[variable.name] = index
        return allowed | fitting

    def _index_by_spelling(self, name: str, aloft: bool) -> int:
        """Return the index of the state's variable of this name, or else of such a derived variable or role, or −1."""
        in_state = {variable_name: index for index, variable_name in enumerate(self.space.names)}
        indices = self._indices_by_role(aloft) | self._indices_of_derived(aloft) | in_state
        return lookup(indices, name, _NO_INDEX)

    def _fit(self, index: int, target: Variable, reported_quantity: str, aloft: bool) -> int:
        """Return how well the target of this index fits a report of a quantity.

        Geopotential and geopotential height stand for each other, but only aloft. A variable of the state with several
        levels fits a report aloft better than one with a single level, or than a derived one.
        """
        target_quantity = self.quantity_at(index) or ""
        if reported_quantity.startswith("geopotential"):
            is_same_quantity = aloft and target_quantity.startswith("geopotential")
        else:
            is_same_quantity = target_quantity == reported_quantity
        if not is_same_quantity or bool(target.pressure) != aloft:
            return _NO_FIT
        if not self._is_in_state(index):
            return _POSSIBLE_FIT
        if aloft:
            return _GOOD_FIT if target.levels > 1 else _POSSIBLE_FIT
        return _fit_to_a_station(self.fields[target.name], reported_quantity)

    def _index_by_quantity(self, name: str, aloft: bool) -> int:
        """Return the index of the target that best fits the quantity behind a name, or −1.

        If two of the state's variables fit equally well, the user is asked to choose.
        """
        reported_quantity = quantity(name)
        if reported_quantity is None:
            return _NO_INDEX
        if reported_quantity in (PRESSURE, SEA_LEVEL) or names_the_screen(name):
            aloft = False
        fits = [self._fit(index, target, reported_quantity, aloft) for index, target in enumerate(self.targets)]
        best_fit = max(fits, default=_NO_FIT)
        if best_fit == _NO_FIT:
            return _NO_INDEX
        best = [index for index, fit in enumerate(fits) if fit == best_fit]
        rivals = [self.space.names[index] for index in best if self._is_in_state(index)]
        if len(rivals) > 1:
            raise InputError(
                f"observations of '{name}' could be of {' or '.join(rivals)}. Say which, as in "
                f"observations.names: {{{name}: {rivals[0]}}}."
            )
        return best[0]

    def quantity_at(self, index: int) -> str | None:
        """Return a target's quantity, if it is known. A role says more than attributes do, and a logarithm has none."""
        space = self.space
        if index >= len(space.names):
            derived = self.derived[index - len(space.names)]
            return derived.quantity or quantity(derived.name)
        name = space.names[index]
        if space.is_logarithmic(name):
            return None
        return _quantities_by_role(space).get(name) or quantity_of(self.fields[name])

    def quantities(self, indices: Array) -> Array:
        """Return the quantity of the target of each index. It is '' where it is unknown, and for −1."""
        by_target = [self.quantity_at(index) or "" for index in range(len(self.targets))]
        for index, variable in enumerate(self.space.variables):
            if variable.coordinate == vertical.DEPTH:  # a name such as temp is not of the air there
                by_target[index] = attribute(self.fields[variable.name], "standard_name")
        return np.array([*by_target, ""], object)[indices]

    def coordinate_of(self, index: int) -> vertical.Coordinate:
        """Return the vertical coordinate of a target, or pressure for −1."""
        return vertical.PRESSURE if index < 0 else self.targets[index].coordinate

    def is_built_in(self, index: int) -> bool:
        """Return whether a target is a derived variable that the package supplies. Only those state their quantity."""
        count_in_state = len(self.space.names)
        return index >= count_in_state and bool(self.derived[index - count_in_state].quantity)

    def are_built_in(self, indices: Array) -> Array:
        """Return for each index whether its target is a derived variable that the package supplies."""
        by_target = [self.is_built_in(index) for index in range(len(self.targets))]
        return np.array([*by_target, False])[indices]  # −1 takes the last

    def has_levels(self, index: int) -> bool:
        """Return whether an index is that of a target on one or more levels."""
        return index >= 0 and bool(self.targets[index].pressure)

    def is_of_the_air(self, name: str) -> bool:
        """Return whether a report of this name without a pressure would be of a quantity measured in the air."""
        index = self.index(name)
        return index >= 0 and self.quantity_at(index) in AT_A_HEIGHT

    def has_no_levels(self, name: str) -> bool:
        """Return whether a report of this name with a pressure would be of a state's variable that has no levels."""
        index = self.index(name, aloft=True)
        return self._is_in_state(index) and not self.has_levels(index)

    def has_only_the_screen(self, name: str) -> bool:
        """Return whether a report of this name with a pressure would be of a variable that says it is at 2 or 10 m."""
        if not self.has_no_levels(name):
            return False
        variable_name = self.space.names[self.index(name, aloft=True)]
        return _fit_to_a_station(self.fields[variable_name], quantity(name) or "") == _GOOD_FIT

    def knows(self, name: str) -> bool:
        """Return whether any target fits a report of this name, at any height."""
        return max(self.index(name, aloft=True), self.index(name, aloft=False)) >= 0

    def meaning(self, name: str) -> str:
        """Return the standard name behind a report's name, by way of the user's table, or '' if there is none."""
        return quantity(lookup(self.aliases, name, name)) or ""
