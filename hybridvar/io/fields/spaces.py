"""Describe the chosen variables as a `Space`, with their quantities, bounds, winds and roles."""

import re
from collections.abc import Mapping, Sequence

import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Grid, Mesh, Space, Variable, Wind
from hybridvar.geometry.vertical import DEPTH, PRESSURE
from hybridvar.io.fields import conventions, identities
from hybridvar.io.fields.air_pressure import air_pressure
from hybridvar.io.fields.contents import Contents, Request
from hybridvar.io.fields.humidity import ice_of
from hybridvar.io.fields.levels import Levels
from hybridvar.io.fields.positions import warn_if_elsewhere
from hybridvar.io.fields.quantities import cannot_be_averaged, physical_bounds
from hybridvar.io.fields.statistics import why_no_state
from hybridvar.quantities import POTENTIAL, RELATIVE, TEMPERATURE, Identity, identify, quantity
from hybridvar.quantities.roles import role_of, with_role
from hybridvar.units import same_units


def _identity_in_state(array: xr.DataArray, levels: Levels, winds: Sequence[Wind], request: Request) -> Identity:
    """Return the quantity that an analysed variable is taken for: by its file, its role or its partner in a vector."""
    name = str(array.name)
    stated = identities.stated_by(array, is_at_depth=levels.coordinate == DEPTH)
    identity = identify(stated)
    for role, given_name in request.roles.items():
        if name == given_name:
            return with_role(identity, role, stated.medium, "its role")
    if identity.name or identity.is_stated:
        return identity
    for wind in winds:
        if name in (wind.u, wind.v):
            role, partner = ("u", wind.v) if name == wind.u else ("v", wind.u)
            return with_role(identity, role, stated.medium, f"its name, beside '{partner}'")
    return with_role(identity, role_of(name, identity), stated.medium, "its name")


def _describe_variable(contents: Contents, name: str, levels: Levels, identity: Identity) -> Variable:
    """Return a variable of the state, with its units, levels, bounds and quantity. It must be one that has a mean."""
    array = contents.fields[name]
    if kind := cannot_be_averaged(array):
        raise InputError(f"'{name}' is {kind}, which cannot be averaged, and so cannot be analysed. Leave it out.")
    if kind := why_no_state(array):
        raise InputError(f"'{name}' is {kind}, and no state, so it cannot be analysed. Give the forecast itself.")
    ensemble = contents.ensemble
    as_read = ensemble.dataset[name] if ensemble and name in ensemble.dataset else array
    minimum, maximum = physical_bounds(array, identity, as_read)
    return Variable(
        name,
        units=conventions.attribute(array, "units"),
        pressure=levels.pressure,
        minimum=minimum,
        sigma=levels.sigma,
        maximum=maximum,
        quantity=identities.observed_as(array, has_levels=bool(levels.pressure), identity=identity),
        coordinate=levels.coordinate,
        ice=ice_of(array, contents.fields) if identity.name == RELATIVE else None,
        identity=identity,
    )


def _is_called_eastward(array: xr.DataArray) -> bool:
    """Return whether a component without a standard name is described as zonal or eastward."""
    description = conventions.attribute(array, "long_name").lower()
    return not conventions.attribute(array, "standard_name") and bool(re.search("zonal|eastward", description))


def _analysed_winds(background: xr.Dataset, names: list[str], request: Request, grid: Grid) -> list[Wind]:
    """Return the winds whose components are both among the analysed `names`.

    One component alone is refused if it lies along a grid that is turned from east and north. On a global grid, a
    long name tells which it does. Regional models call their own x axis zonal too.
    """
    winds = []
    is_turned = grid.is_turned
    for u, v in identities.wind_pairs(background, request.roles).items():
        if u not in names and v not in names:
            continue
        relative_to = request.winds
        if relative_to is None and isinstance(grid, Mesh) and _is_called_eastward(background[u]):
            relative_to = "earth"
        wind = identities.wind(background, u, v, relative_to=relative_to, turned=is_turned)
        if u in names and v in names:
            winds.append(wind)
        elif wind.grid_relative and is_turned:
            raise InputError(f"input.variables: '{u}' and '{v}' are relative to the grid, so list both or neither.")
    return winds


def _warn_of_unpaired_winds(variables: list[Variable], request: Request, is_turned: bool) -> None:
    """Warn, for a state in which no wind was recognised, if the request or the variables suggest that it has one."""
    speeds = [variable.name for variable in variables if variable.units and same_units(variable.units, "m/s")]
    if request.winds:
        warn("input.winds is ignored: no pair of wind components is analysed. Name them in input.roles.")
    elif is_turned and len(speeds) > 1:
        warn(f"{', '.join(speeds)} are not turned to east and north. If two are a wind, name them in input.roles.")


def _warn_of_components_along_a_mesh(contents: Contents, names: list[str], winds: list[Wind], request: Request) -> None:
    """Warn of components that say they are along the axes of a mesh, if they cannot be turned to east and north."""
    frame = contents.frame
    if not isinstance(frame.grid, Mesh):
        return
    paired = {name for wind in winds for name in (wind.u, wind.v)}
    for name in names:
        if identities.is_across_edges(contents.fields[name]):
            warn(f"'{name}' is a component across or along the edges, and so must be any report of that name.")
        standard_name = conventions.attribute(contents.fields[name], "standard_name")
        row = identities.identity_of(contents.fields[name]).row
        if row is None or standard_name not in row.grid_names.split() or request.winds == "earth":
            continue
        if frame.grid.is_turned and name not in paired:
            warn(
                f"'{name}' is along the grid, and has no partner at its own points, so it is analysed as a scalar. "
                "Its reports must be along the grid too, and across a fold its static increment has the wrong sign."
            )
        elif len(frame.dimensions) > 2:
            warn(f"'{name}' is along the axes of a tile, but is taken to be to the east or the north. Turn it first.")


def _air_pressures(contents: Contents, variables: list[Variable], request: Request) -> dict[str, Array]:
    """Return the pressure on the levels of the temperature on heights, or else of θ, if the fields give it."""
    pressures = {}
    on_heights = [variable for variable in variables if variable.coordinate != PRESSURE]
    form = TEMPERATURE if any(variable.quantity == TEMPERATURE for variable in on_heights) else POTENTIAL
    for name in (variable.name for variable in on_heights if variable.quantity == form):
        dim = contents.levels(name).dimension
        pressure = None if dim is None else air_pressure(contents.fields, dim, contents.frame)
        if pressure is not None:
            pressures[name] = pressure
        elif form == POTENTIAL and TEMPERATURE in map(quantity, request.observed):
            warn(f"'{name}' is a potential temperature, and gives no temperature without the pressure on its levels.")
    return pressures


def build_space(contents: Contents, levels: Mapping[str, Levels], request: Request) -> Space:
    """Return the space of the variables in `levels`, with their winds and roles."""
    background = contents.fields
    grid = contents.frame.grid
    names = list(levels)
    winds = _analysed_winds(background, names, request, grid)
    variables = []
    for name in names:
        identity = _identity_in_state(background[name], levels[name], winds, request)
        variables.append(_describe_variable(contents, name, levels[name], identity))
    if not winds:
        _warn_of_unpaired_winds(variables, request, grid.is_turned)
    _warn_of_components_along_a_mesh(contents, names, winds, request)
    for name in names:
        warn_if_elsewhere(background[name], background[contents.leading])
    point_labels = {name: column.point_labels for name, column in levels.items() if column.point_labels is not None}
    may_have_a_role = [name for name in names if levels[name].coordinate != DEPTH or name in request.roles.values()]
    roles = identities.find_roles(background, may_have_a_role, request.roles)
    air_pressures = _air_pressures(contents, variables, request)
    return Space(grid, variables, winds, roles, own_levels=point_labels, air_pressures=air_pressures)
