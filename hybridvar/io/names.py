"""What files call the physical quantities, and which of the state's variables a name stands for."""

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
_LEVEL = re.compile(
    r"_(isobaric\w*|height_?above_?\w*|hybrid|surface|msl|ml|pl)$|(?:at|(?<=[a-z]))_?(2|10)m?$", re.IGNORECASE
)
_SCREEN = re.compile(r"(?<!\d)(2|10)m?$|^(2([tdr]|sh)|10[uv]|tas|[uv]as|hu[sr]s)$", re.IGNORECASE)
AT_A_HEIGHT = {TEMPERATURE, VIRTUAL, *HUMIDITIES, U, V, SPEED, DIRECTION}


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


_KNOWN = {_bare(alias): name for name, others in _ALIASES.items() for alias in (name, *others.split())}


def quantity(name: str) -> str | None:
    """The standard name behind a name such as T2M, airTemperature or x_wind_10m."""
    return _KNOWN.get(_bare(name)) or _KNOWN.get(_bare(_LEVEL.sub("", name)))


def names_the_screen(name: str) -> bool:
    """Whether a name says that it is at 2 or 10 m."""
    return bool(_SCREEN.search(name))


def quantity_of(array: xr.DataArray) -> str | None:
    standard = attribute(array, "standard_name")
    return quantity(str(array.name)) if standard in ("", "unknown") else _KNOWN.get(_bare(standard))


def lookup(entries: Mapping[str, T], name: str, default: T) -> T:
    """An entry by its exact name, or else in any letter case."""
    return entries.get(name, {key.lower(): value for key, value in entries.items()}.get(name.lower(), default))


def _near_the_ground(array: xr.DataArray, wanted: str) -> int:
    """Of a variable without levels: 2 if it is where a station measures, 0 if it is elsewhere, 1 if it does not say."""
    if wanted not in AT_A_HEIGHT or names_the_screen(str(array.name)):
        return 2
    listed = own_coordinates(array)
    for name, coord in array.coords.items():
        if name in listed and coord.size == 1 and attribute(coord, "units") == "m" and attribute(coord, "positive"):
            low, high = (5, 15) if wanted in (U, V, SPEED, DIRECTION) else (1, 3)
            return 2 * (low <= coord.item() <= high)
    return int(not attribute(array, "GRIB_typeOfLevel"))


def observed_as(array: xr.DataArray, has_levels: bool) -> str:
    """The quantity of a field, unless it has one level that is not where a station measures."""
    found = quantity_of(array) or ""
    return found if has_levels or _near_the_ground(array, found) else ""


def _by_role(space: Space) -> dict[str, str]:
    roles = {name: _KNOWN[role] for role, name in space.roles.items() if role in ("t", "ps")}
    return roles | {name: own for wind in space.winds for name, own in ((wind.u, U), (wind.v, V))}


def held_quantities(space: Space, aloft: bool) -> dict[str, Variable]:
    """The variables with levels, or those without, whose quantity is known and whose units fit it."""
    roles, held = _by_role(space), {}
    for own in sorted(space.variables, key=lambda own: (own.levels, names_the_screen(own.name))):
        kind = quantity(own.name) if own.quantity is None else own.quantity
        if aloft or own.quantity != "" or own.name == space.roles.get("ps"):
            kind = roles.get(own.name) or kind or (SPECIFIC if own.name == space.roles.get("q") else None)
        if kind not in SI or kind is None or bool(own.pressure) != aloft or own.coordinate != vertical.PRESSURE:
            continue
        plain = space.is_logarithmic(own.name) or (not own.units and SI[kind] == "kg kg-1")
        if plain or measures(own.units, SI[kind]) or kind in (GEOPOTENTIAL, HEIGHT):
            held[kind] = own
    return held


@dataclass(frozen=True)
class Names:
    """From an observation's name to an index among the state's variables, and then the derived ones."""

    space: Space
    fields: xr.Dataset
    derived: Sequence[Variable] = ()
    own: Mapping[str, str] = field(default_factory=dict)  # the user's table

    def _by_name(self, name: str, aloft: bool) -> int:
        """A role, or the speed of one of several winds, means levels if the report has a pressure, and else none."""
        space = self.space
        roles = [*space.roles.items(), *(pair for wind in space.winds for pair in (("u", wind.u), ("v", wind.v)))]
        fitting = {
            role: space.index(own)
            for role, own in reversed(roles)
            if (not space.is_logarithmic(own) if role == "ps" else bool(space.variable(own).pressure) == aloft)
        }
        for preferred in False, True:
            numbered = reversed(list(enumerate(self.derived, len(space.names))))
            fitting |= {
                own.name: i for i, own in numbered if bool(own.pressure) == aloft or not (preferred or own.quantity)
            }
        return lookup(fitting | {own: i for i, own in enumerate(space.names)}, name, -1)

    def quantity_at(self, index: int) -> str | None:
        """A variable's role says more than its attributes."""
        space = self.space
        if index >= len(space.names):
            own = self.derived[index - len(space.names)]
            return own.quantity or quantity(own.name)
        name = space.names[index]
        return None if space.is_logarithmic(name) else _by_role(space).get(name) or quantity_of(self.fields[name])

    def _by_quantity(self, name: str, aloft: bool) -> int:
        if (wanted := quantity(name)) is None:
            return -1
        aloft &= wanted not in (PRESSURE, SEA_LEVEL) and not names_the_screen(name)
        fits = {}
        for index, own in enumerate(self.targets):
            found, derived = self.quantity_at(index) or "", index >= len(self.space.names)
            same = found == wanted or (aloft and found.startswith("geopotential") and wanted.startswith("geopotential"))
            if same and bool(own.pressure) == aloft and (aloft or not wanted.startswith("geopotential")):
                fits[index] = (
                    1 if derived else 1 + (own.levels > 1) if aloft else _near_the_ground(self.fields[own.name], wanted)
                )
        best = [index for index, fit in fits.items() if fit == max(fits.values()) > 0]
        if len(rivals := [self.space.names[index] for index in best if index < len(self.space.names)]) > 1:
            raise InputError(
                f"observations of '{name}' could be of {' or '.join(rivals)}. Say which, as in "
                f"observations.names: {{{name}: {rivals[0]}}}."
            )
        return best[0] if best else -1

    def is_built_in(self, index: int) -> bool:
        return index >= len(self.space.names) and bool(self.derived[index - len(self.space.names)].quantity)

    @property
    def targets(self) -> list[Variable]:
        return [*self.space.variables, *self.derived]

    def quantities(self, indices: Array) -> Array:
        """Of each; empty if it is not known."""
        known = [self.quantity_at(index) or "" for index in range(len(self.targets))]
        for index, own in enumerate(self.space.variables):
            if own.coordinate == vertical.DEPTH:  # a name such as temp is not of the air there
                known[index] = attribute(self.fields[own.name], "standard_name")
        return np.array([*known, ""], object)[indices]

    def coordinate_of(self, index: int) -> vertical.Coordinate:
        return vertical.PRESSURE if index < 0 else self.targets[index].coordinate

    def are_built_in(self, indices: Array) -> Array:
        return np.array([*map(self.is_built_in, range(len(self.targets))), False])[indices]

    def has_levels(self, index: int) -> bool:
        return index >= 0 and bool(self.targets[index].pressure)

    def is_of_the_air(self, name: str) -> bool:
        """Whether a report of this name without a pressure would be of a quantity that is measured in the air."""
        return (index := self.index(name)) >= 0 and self.quantity_at(index) in AT_A_HEIGHT

    def has_no_levels(self, name: str) -> bool:
        """Whether a report of this name with a pressure would be of a variable that has none."""
        return 0 <= (index := self.index(name, True)) < len(self.space.names) and not self.has_levels(index)

    def has_only_the_screen(self, name: str) -> bool:
        """Whether a report of this name with a pressure would be of a variable that says it is at 2 or 10 m."""
        if not self.has_no_levels(name):
            return False
        return _near_the_ground(self.fields[self.space.names[self.index(name, True)]], quantity(name) or "") == 2

    def index(self, name: str, aloft: bool = False) -> int:
        """−1 if nothing fits. A standard name goes by its quantity first, and any other name by its spelling."""
        name = lookup(self.own, name, name)
        named = self._by_name(name, aloft)
        if named >= 0 and name not in QUANTITIES and not self.is_built_in(named):
            return named
        if 0 <= named < len(self.space.names) and bool(self.space.variables[named].pressure) == aloft:
            return named
        found = self._by_quantity(name, aloft)
        return named if found < 0 else found

    def knows(self, name: str) -> bool:
        """Whether anything fits it, at any height."""
        return max(self.index(name, True), self.index(name, False)) >= 0

    def meaning(self, name: str) -> str:
        """Its standard name, by way of the user's table; empty if there is none."""
        return quantity(lookup(self.own, name, name)) or ""
