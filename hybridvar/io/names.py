"""What files call the physical quantities, and which of the state's variables a name stands for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import xarray as xr

from hybridvar.errors import InputError
from hybridvar.geometry import Space, Variable
from hybridvar.io.fields.conventions import attribute

T = TypeVar("T")
U, V, SPEED, DIRECTION = "eastward_wind", "northward_wind", "wind_speed", "wind_from_direction"
TEMPERATURE, DEW_POINT, PRESSURE = "air_temperature", "dew_point_temperature", "surface_air_pressure"

# CF standard names, each with its SI unit and its other names, in lower case and without punctuation.
QUANTITIES = {
    TEMPERATURE: ("K", "t ta tt tmp temp temperature tair airtemp tas 2t"),
    DEW_POINT: ("K", "td d dewpoint dewpointtemperature 2d"),
    "virtual_temperature": ("K", "tv"),
    "specific_humidity": ("kg kg-1", "q sh hus huss qv qvapor spfh sphum"),
    "relative_humidity": ("1", "r rh relh hur hurs"),
    U: ("m s-1", "u ua uas uwind ugrd 10u xwind windeastward ucomponentofwind"),
    V: ("m s-1", "v va vas vwind vgrd 10v ywind windnorthward vcomponentofwind"),
    SPEED: ("m s-1", "speed ff ws wspd"),
    DIRECTION: ("degree", "direction dd wd wdir winddirection"),
    "geopotential": ("m2 s-2", "z"),
    "geopotential_height": ("m", "gh zg height"),
    PRESSURE: ("Pa", "ps sp psfc pressfc surfacepressure stationpressure"),
    "air_pressure_at_mean_sea_level": ("Pa", "msl mslp pmsl slp prmsl psl airpressureatsealevel pressurereducedtomsl"),
    "sea_surface_temperature": ("K", "sst"),
}
_LEVEL = re.compile(
    r"_(isobaric\w*|height_?above_?\w*|hybrid|surface|msl|ml|pl)$|(?:at|(?<=[a-z]))_?(2|10)m?$", re.IGNORECASE
)
_SCREEN = re.compile(r"(?<!\d)(2|10)m?$|^(2[td]|10[uv]|tas|[uv]as|hu[sr]s)$", re.IGNORECASE)
AT_A_HEIGHT = {TEMPERATURE, DEW_POINT, "virtual_temperature", "specific_humidity", "relative_humidity"}
AT_A_HEIGHT |= {U, V, SPEED, DIRECTION}


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


_KNOWN = {_bare(alias): name for name, (_, others) in QUANTITIES.items() for alias in (name, *others.split())}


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
    listed = (*array.dims, *str(array.encoding.get("coordinates", "")).split())
    for name, coord in array.coords.items():
        if name in listed and coord.size == 1 and attribute(coord, "units") == "m" and attribute(coord, "positive"):
            low, high = (5, 15) if wanted in (U, V, SPEED, DIRECTION) else (1, 3)
            return 2 * (low <= coord.item() <= high)
    return int(not attribute(array, "GRIB_typeOfLevel"))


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
            fitting |= {own.name: i for i, own in numbered if not preferred or bool(own.pressure) == aloft}
        return lookup(fitting | {own: i for i, own in enumerate(space.names)}, name, -1)

    def quantity_at(self, index: int) -> str | None:
        """A variable's role says more than its attributes."""
        space = self.space
        if index >= len(space.names):
            return quantity(self.derived[index - len(space.names)].name)
        roles = {name: quantity(role) for role, name in space.roles.items() if role in ("t", "ps")}
        roles |= {name: own for wind in space.winds for name, own in ((wind.u, U), (wind.v, V))}
        name = space.names[index]
        return None if space.is_logarithmic(name) else roles.get(name) or quantity_of(self.fields[name])

    def _by_quantity(self, name: str, aloft: bool) -> int:
        if (wanted := quantity(name)) is None:
            return -1
        aloft &= wanted not in (PRESSURE, "air_pressure_at_mean_sea_level") and not names_the_screen(name)
        fits = {}
        for index, own in enumerate([*self.space.variables, *self.derived]):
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

    def has_levels(self, index: int) -> bool:
        return index >= 0 and bool([*self.space.variables, *self.derived][index].pressure)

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
        if named >= 0 and name not in QUANTITIES:
            return named
        if 0 <= named < len(self.space.names) and bool(self.space.variables[named].pressure) == aloft:
            return named
        found = self._by_quantity(name, aloft)
        return named if found < 0 else found
