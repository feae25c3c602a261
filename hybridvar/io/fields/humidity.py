"""Read what a humidity's saturation depends on: whether it is over ice, and the air's fields that are not analysed."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry import Space, Variable, vertical
from hybridvar.io.fields import wrf
from hybridvar.io.fields.air_pressure import air_pressure
from hybridvar.io.fields.contents import Contents
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.identities import identity_of, observed_as
from hybridvar.io.fields.levels import Levels
from hybridvar.quantities import AIR_PRESSURE, HUMIDITIES, RELATIVE, SURFACE_PRESSURE
from hybridvar.quantities.air import SETTING_SATURATION

# In K: the temperature up to which saturation is wholly over ice, and that from which it is wholly over water.
_ECMWF_ICE = (250.16, 273.16)
_ICE_BELOW_FREEZING = (273.15, 273.16)

_ECMWF_RELATIVE_HUMIDITY = "157"  # its paramId. That at 2 m has another, and is over water.
_SAYS_ICE = re.compile(r"(over|respect to|w\.?r\.?t\.?|relative to) (liquid water \w+ |water \w+ )?ice\b")
_SAYS_MIXED = re.compile(r"mixed.phase")
_SAYS_WATER = re.compile(r"(over|respect to|w\.?r\.?t\.?|relative to) (liquid|water)\b")


def _is_from_ecmwf(array: xr.DataArray, dataset: xr.Dataset) -> bool:
    """Return whether a relative humidity is ECMWF's r, as GRIB or as one of its conversions to NetCDF."""
    if parameter := attribute(array, "GRIB_paramId"):
        centre = attribute(array, "GRIB_centre") or str(dataset.attrs.get("GRIB_centre", ""))
        return parameter == _ECMWF_RELATIVE_HUMIDITY and centre in ("ecmf", "98")
    origin = " ".join(str(dataset.attrs.get(key, "")) for key in ("institution", "history"))
    return array.name == "r" and bool(re.search("ecmwf|european centre for medium", origin, re.IGNORECASE))


def ice_of(array: xr.DataArray, dataset: xr.Dataset) -> tuple[float, float] | None:
    """Return `Variable.ice` for a relative humidity of this dataset: by its description, or else by its centre."""
    keys = "long_name", "description", "comment"
    description = " ".join(attribute(array, key) for key in keys).lower().replace("_", " ")
    if _SAYS_MIXED.search(description):
        return _ECMWF_ICE
    if _SAYS_ICE.search(description):
        return _ICE_BELOW_FREEZING
    if _SAYS_WATER.search(description):
        return None
    return _ECMWF_ICE if _is_from_ecmwf(array, dataset) else None


@dataclass(frozen=True)
class _UnanalysedAir:
    """An _UnanalysedAir is a state's `Surroundings` as the files hold them. A level is read when it is asked for."""

    frame: Frame
    member_dim: Hashable | None
    variables: list[Variable] = field(default_factory=list)
    background: list[xr.DataArray] = field(default_factory=list)  # each level of each variable
    members: list[xr.DataArray] = field(default_factory=list)  # likewise; the background's if the ensemble lacks it

    def add(self, quantity: str, levels: Levels, background: xr.DataArray, members: xr.DataArray) -> None:
        """Add a variable of this quantity on these levels."""
        name = str(background.name)
        units = attribute(background, "units")
        variable = Variable(name, units, levels.pressure, sigma=levels.sigma, coordinate=levels.coordinate)
        self.variables.append(replace(variable, quantity=quantity))
        for level in range(variable.levels):
            at_level = {} if levels.dimension is None else {levels.dimension: level}
            self.background.append(background.isel(at_level))
            self.members.append(members.isel(at_level))

    def read(self, field: int, of_members: bool) -> Array:
        """Return one level of the background (ny, nx), or of the members (K or 1, ny, nx)."""
        if of_members:
            return self.frame.values(self.members[field], self.member_dim)
        return self.frame.values(self.background[field])


def _implied_pressure(contents: Contents, levels: Levels) -> xr.DataArray | None:
    """Return the background's pressure on levels that have none of their own, where its fields only imply it."""
    dim = levels.dimension
    if dim is None or (levels.coordinate == vertical.PRESSURE and levels.point_labels is None):
        return None
    if any(identity_of(array).name == AIR_PRESSURE and dim in array.dims for array in contents.fields.values()):
        return None
    frame = contents.frame
    pressure = air_pressure(contents.fields, dim, frame)
    if pressure is None:
        return None
    return xr.DataArray(
        frame.to_file(pressure), dims=(dim, *frame.dimensions), name=AIR_PRESSURE, attrs={"units": "Pa"}
    )


def sets_saturation(space: Space, name: str) -> bool:
    """Return whether a variable of a state that has a humidity is one, or a temperature or a pressure of the air."""
    if not any(space.identity(other).name in HUMIDITIES for other in space.names):
        return False
    return name == space.roles.get("ps") or space.identity(name).name in (*HUMIDITIES, *SETTING_SATURATION)


def surroundings_of(contents: Contents, space: Space) -> _UnanalysedAir | None:
    """Return the temperatures and pressures that are not analysed, if the state has a humidity that may need them."""
    humidities = [name for name in space.names if space.identity(name).name in set(HUMIDITIES) - {RELATIVE}]
    if not humidities:
        return None
    ensemble = contents.ensemble
    surroundings = _UnanalysedAir(contents.frame, ensemble.dimension if ensemble else None)
    for name in contents.names:
        array = contents.fields[name]
        quantity = SURFACE_PRESSURE if Space.is_logarithmic(name) else identity_of(array).name
        if name in space.names or name.startswith(wrf.NATIVE) or quantity not in SETTING_SATURATION:
            continue
        try:
            levels = contents.levels(name)
        except InputError:  # it is on another grid, or on levels of no known kind
            continue
        if quantity == SURFACE_PRESSURE or observed_as(array, has_levels=bool(levels.pressure)):
            members = ensemble.dataset[name] if ensemble and name in ensemble.dataset else array
            surroundings.add(quantity, levels, array, members)
    for levels in map(contents.levels, humidities):
        if (pressure := _implied_pressure(contents, levels)) is not None:
            surroundings.add(AIR_PRESSURE, levels, pressure, members=pressure)
    return surroundings if surroundings.variables else None
