"""Identify fields against the table of quantities, and find their roles and their partners in a vector."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real

import xarray as xr

from hybridvar.errors import InputError, warn
from hybridvar.geometry import Wind
from hybridvar.geometry.vertical import SURFACE_LAYER
from hybridvar.io.fields import statistics
from hybridvar.io.fields.conventions import attribute, declared_coordinates, is_position
from hybridvar.io.fields.meshes import EDGES
from hybridvar.io.sea_pressure import is_sea_pressure, to_decibars
from hybridvar.quantities import (
    TABLE,
    Identity,
    Medium,
    Stated,
    identify,
    medium_of,
    names_the_screen,
    with_standard_name,
)
from hybridvar.quantities.roles import ROLES, role_of
from hybridvar.units import measures, scale_of

_SOIL_LEVELS = re.compile(r"soil|below_?land", re.IGNORECASE)  # in the name of a coordinate, or of a GRIB type of level
_SEA_LEVELS = re.compile(r"^ocean|^depth|sea_water_pressure|below_?sea", re.IGNORECASE)

# A name such as u850 says no quantity. Beside the same name with a v, it is the first component of a vector.
_U_NAME = re.compile(r"u(\d+m?|a|as|grd|wnd|_?wind|[-_]component_of_wind)?(_\w+)?|(x_|eastward_)wind.*", re.IGNORECASE)
_V_INITIAL = {"u": "v", "U": "V", "x": "y", "X": "Y"}

# How well a variable fits a report. Of several variables of the right quantity, the one that fits best is taken.
NO_FIT = 0
POSSIBLE_FIT = 1
GOOD_FIT = 2


def _medium_of_levels(array: xr.DataArray) -> Medium | None:
    """Return the soil or the sea if a variable's own coordinates show that it lies there, and else None."""
    labels = [attribute(array, "GRIB_typeOfLevel")]
    goes_down = False
    for name in declared_coordinates(array):
        labels.append(str(name))
        if name in array.coords:
            coordinate = array.coords[name]
            labels.append(attribute(coordinate, "standard_name"))
            units = attribute(coordinate, "units")
            goes_down |= attribute(coordinate, "positive").lower() == "down" and measures(units, "m")
            goes_down |= is_sea_pressure("", units)
    if any(_SOIL_LEVELS.search(label) for label in labels):
        return Medium.SOIL
    return Medium.SEA if goes_down or any(_SEA_LEVELS.search(label) for label in labels) else None


def is_across_edges(array: xr.DataArray) -> bool:
    """Return whether a variable is MPAS's u or v, which point across and along the edges, and not east or north."""
    return EDGES in array.dims and array.name in ("u", "v")


def stated_by(array: xr.DataArray, is_at_depth: bool = False) -> Stated:
    """Return what a variable's name, attributes and coordinates say of it. Its levels may be known to be depths."""
    over_members = statistics.over_members(array)
    over_time = statistics.over_time(array)
    return Stated(
        name=str(array.name),
        code=attribute(array, "GRIB_shortName"),
        standard_name=attribute(array, "standard_name"),
        description=attribute(array, "long_name") or attribute(array, "description"),
        units=attribute(array, "units"),
        across_edges=is_across_edges(array),
        over_members="" if statistics.is_a_state(over_members) else str(over_members),
        over_time="" if statistics.is_a_state(over_time) else str(over_time),
        medium=_medium_of_levels(array) or (Medium.SEA if is_at_depth else None),
    )


def identity_of(array: xr.DataArray, is_at_depth: bool = False) -> Identity:
    """Return the quantity that the table of quantities takes a variable for, with the evidence."""
    return identify(stated_by(array, is_at_depth))


def quantity_of(array: xr.DataArray) -> str | None:
    """Return the standard name of a variable's quantity, if the table has a row for it."""
    row = identity_of(array).row
    return row.name if row else None


def depth_of_single_level(array: xr.DataArray) -> float:
    """Return the depth in m that a variable without levels says it has, or 0. A dbar counts as a metre here."""
    for name in declared_coordinates(array):
        if name in array.coords and array[name].size == 1 and array[name].dtype.kind in "fiu":
            coordinate = array[name]
            standard_name = attribute(coordinate, "standard_name")
            units = attribute(coordinate, "units")
            if is_sea_pressure(standard_name, units):
                return abs(coordinate.item()) * to_decibars(units)
            goes_down = attribute(coordinate, "positive").lower() == "down" or coordinate.item() < 0
            if (goes_down or _SEA_LEVELS.search(standard_name or str(name))) and measures(units, "m"):
                return abs(coordinate.item()) * scale_of(units, "m")
    pop_depth = array.attrs.get("z_t")  # in cm, which NCL leaves on a level that it has cut from POP's output
    return float(pop_depth) / 100 if isinstance(pop_depth, Real) else 0.0


def fit_to_a_station(array: xr.DataArray, quantity: str) -> int:
    """Return how well a variable without levels fits a station's report of a quantity.

    The fit is good if the variable is at the height where a station measures, or if the quantity has no such height.
    There is no fit if the variable is elsewhere, and a possible one if it does not say where it is. A mean over
    time fits no better than that, so that an instant goes before it.
    """
    best = POSSIBLE_FIT if statistics.over_time(array) == statistics.MEAN else GOOD_FIT
    if medium_of(quantity) == Medium.SEA and depth_of_single_level(array) > SURFACE_LAYER:
        return NO_FIT
    sensor_heights = TABLE[quantity].sensor_heights if quantity in TABLE else None
    if sensor_heights is None or names_the_screen(str(array.name)):
        return best
    lowest, highest = sensor_heights
    listed = declared_coordinates(array)
    for name, coord in array.coords.items():
        is_one_height = coord.size == 1 and attribute(coord, "units") == "m" and attribute(coord, "positive")
        if name in listed and is_one_height:
            return best if lowest <= coord.item() <= highest else NO_FIT
    # GRIB always says where a field is, and here that is no height.
    return NO_FIT if attribute(array, "GRIB_typeOfLevel") else POSSIBLE_FIT


def observed_as(array: xr.DataArray, has_levels: bool, identity: Identity | None = None) -> str:
    """Return a field's quantity, or '' if that is unknown or the field's one level is not where stations measure."""
    quantity = (identity or identity_of(array)).name
    return quantity if has_levels or fit_to_a_station(array, quantity) != NO_FIT else ""


def find_roles(dataset: xr.Dataset, names: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """Return which of the variables `names` are t, z, q and ps.

    The roles that the user has `given` overrule the rest. Of several candidates, the one with the most levels is taken.
    """
    deepest_first = sorted(names, key=lambda name: -dataset[name].size)
    role_by_name = {name: role_of(name, identity_of(dataset[name])) for name in deepest_first}
    roles = {}
    for role in ROLES:
        recognised = next((name for name in deepest_first if role_by_name[name] == role), None)
        name = given.get(role, recognised)
        if name and name in names:
            roles[role] = name
    return roles


def _v_candidates(dataset: xr.Dataset, u: str, names: list[str]) -> list[str]:
    """Return those of `names` that could be the v of the variable `u`, by their spelling or their quantity."""
    row = identity_of(dataset[u]).row
    if is_across_edges(dataset[u]) or (row is not None and not row.is_first_component):
        return []
    spelt_as_v = u.replace("eastward", "northward") if "eastward" in u else _V_INITIAL.get(u[0], "") + u[1:]
    candidates = [name for name in names if row is not None and identity_of(dataset[name]).name == row.partner]
    if spelt_as_v in candidates or (spelt_as_v in names and _U_NAME.fullmatch(u)):
        candidates = [spelt_as_v]
    return [name for name in candidates if _are_at_one_place(dataset[name], dataset[u])]


def _are_at_one_place(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Return whether two variables have the same dimensions, and do not say that they are on different grids."""
    if set(first.dims) != set(second.dims):
        return False
    positions = [
        {
            name
            for name in declared_coordinates(array)
            if name in array.coords and is_position(name, array[name], "latitude")
        }
        for array in (first, second)
    ]
    return positions[0] == positions[1] or not all(positions)


def wind_pairs(dataset: xr.Dataset, given: Mapping[str, str]) -> dict[str, str]:
    """Return the name of v by the name of u, for each wind. The pair in the roles that are `given` comes first."""
    if ("u" in given) != ("v" in given):
        raise InputError("input.roles must name both u and v, or neither.")
    names = [str(name) for name in dataset.data_vars]
    pairs = {given["u"]: given["v"]} if "u" in given else {}
    for name in names:
        partners = _v_candidates(dataset, name, names)
        if len(partners) == 1 and name not in pairs and partners[0] not in pairs.values():
            pairs[name] = partners[0]
    return pairs


def wind(dataset: xr.Dataset, u: str, v: str, relative_to: str | None, turned: bool) -> Wind:
    """Return the wind of two components, relative to the grid or the earth as the user or else the file says.

    `relative_to` is the user's word. If neither says, the wind is relative to the grid. That gives a warning where it
    matters, which is where the grid is `turned` from east and north.
    """
    if relative_to is not None:
        return Wind(u, v, grid_relative=relative_to == "grid")
    standard_name = attribute(dataset[u], "standard_name")
    if "stagger" in dataset[u].attrs and not standard_name:  # WRF's own
        return Wind(u, v, grid_relative=True)
    if grib_flag := attribute(dataset[u], "GRIB_uvRelativeToGrid"):  # cfgrib calls a wind eastward whatever this says
        return Wind(u, v, grid_relative=grib_flag == "1")
    row = with_standard_name(standard_name)
    if turned and row is None:
        warn(f"'{u}' and '{v}' are taken as relative to the grid. Say so with input.winds: grid, or else earth.")
    return Wind(u, v, grid_relative=row is None or standard_name != row.name)
