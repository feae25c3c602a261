"""Choose the variables to analyse, and read them into arrays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, shareable_zeros
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Grid, Mesh, Space, Variable, Wind
from hybridvar.geometry.amounts import with_transforms
from hybridvar.geometry.vertical import DEPTH, PRESSURE
from hybridvar.io.fields import conventions, identities, wrf
from hybridvar.io.fields.air_pressure import air_pressure
from hybridvar.io.fields.amounts import transform_in_place
from hybridvar.io.fields.contents import Contents, Request, contents_of
from hybridvar.io.fields.humidity import ice_of, sets_saturation, surroundings_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.levels import Levels
from hybridvar.io.fields.members import Ensemble
from hybridvar.io.fields.missing import is_missing, sea_floor, warn_of_fills
from hybridvar.io.fields.positions import warn_if_elsewhere
from hybridvar.io.fields.quantities import cannot_be_averaged, physical_bounds
from hybridvar.io.fields.statistics import why_no_state
from hybridvar.quantities import POTENTIAL, RELATIVE, TEMPERATURE, Identity, identify, quantity
from hybridvar.quantities.roles import role_of, with_role
from hybridvar.units import same_units


def _required_variables(contents: Contents, request: Request) -> set[str]:
    """Return the variables that have a static entry, and the observed ones that the ensemble has and can average."""
    ensemble = contents.ensemble
    in_ensemble = [name for name in contents.observed if ensemble and name in ensemble.dataset]
    return {name for name in in_ensemble if not cannot_be_averaged(contents.fields[name])} | set(request.static)


def _default_variables(contents: Contents, request: Request) -> set[str]:
    """Return the variables to analyse when the user lists none, and warn of each that has to pass through.

    Those that are observed or have a static entry are required. To them come, if they are on the frame's grid, those
    that differ between members and those that the request implies. A wind component brings its partner.
    """
    fields = contents.fields
    required = _required_variables(contents, request)
    wind_pairs = identities.wind_pairs(fields, request.roles)
    implied: set[str | None] = set()
    if request.balanced:
        implied |= {*wind_pairs, identities.find_roles(fields, contents.names, request.roles).get("t")}
    if request.reported:
        implied |= {*contents.observed, *contents.of_observed_quantity}
    settled = {*required, *request.maps, *wrf.diagnosed(fields), *conventions.describing(fields)}

    def is_candidate(name: str) -> bool:
        if name in settled or not contents.is_on_grid(name) or name.startswith(wrf.NATIVE):
            return False
        if name in implied:
            return True
        return contents.differs_between_members(name) if contents.ensemble else request.everything

    candidates = [name for name in contents.names if is_candidate(name)]
    obstacles = contents.obstacles(candidates, [name for name in contents.names if name in required])
    for obstacle in obstacles.values():
        warn(obstacle.message)
    chosen = required | (set(candidates) - set(obstacles))
    partners: set[str] = set()
    for u, v in wind_pairs.items():
        if u in chosen or v in chosen:
            partners |= {u, v}
    return chosen | partners


def _choose_variables(contents: Contents, request: Request) -> list[str]:
    """Return the variables to analyse, in the order of the file."""
    if request.variables is not None:
        return [name for name in contents.names if name in request.variables]
    chosen = _default_variables(contents, request)
    if not chosen and contents.ensemble:  # the members are identical
        chosen = {contents.leading}
    if not chosen:
        raise InputError("there is nothing to analyse. Give static.variables, or an ensemble.")
    return [name for name in contents.names if name in chosen]


def _with_surface_pressure(
    background: xr.Dataset, levels: dict[str, Levels], request: Request
) -> tuple[dict[str, Levels], Request]:
    """Add the surface pressure to the analysed variables' levels and to the roles, if some levels follow it."""
    terrain_following = [name for name, column in levels.items() if column.sigma]
    if not terrain_following:
        return levels, request
    first = terrain_following[0]
    recognised = identities.find_roles(background, list(map(str, background.data_vars)), given={}).get("ps")
    surface_pressure = request.roles.get("ps") or levels[first].ground or recognised
    if not surface_pressure:
        raise InputError(f"the levels of '{first}' need the surface pressure. Name it in input.roles, as ps.")
    return {**levels, surface_pressure: Levels()}, replace(request, roles={**request.roles, "ps": surface_pressure})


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


def _build_space(contents: Contents, levels: Mapping[str, Levels], request: Request) -> Space:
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


def centre_members(members: Array, state: Array | None, name: str, labels: Sequence[str]) -> tuple[Array, Array]:
    """Turn members (K, fields, ny, nx) into perturbations in place, and return the state and the mask.

    The state is the members' mean unless it is given. The mask is true where values are missing, which must be at the
    same points in all members and in the state. `name` and `labels` name the variable and the members in a message.
    """
    missing = is_missing(members)
    mask: Any = missing.all(axis=0)
    if missing.any():
        extra_gaps = np.sum(missing & ~mask, axis=(1, 2, 3))
        if extra_gaps.any():
            raise InputError(
                f"member {labels[extra_gaps.argmax()]}: '{name}' is missing at {extra_gaps.max()} points where "
                "other members have values. Mend the member, or leave it out."
            )
        np.copyto(members, 0, where=mask)
    if state is None:
        state = members.mean(axis=0)
    elif differing := np.sum(mask != is_missing(state)):
        raise InputError(f"'{name}' is missing at {differing} points in only one of background and ensemble.")
    members -= members[0].copy()  # first, so that identical members leave exact zeros
    members -= members.mean(axis=0)
    return state, mask


def _check_background_has(background: xr.Dataset, names: list[str]) -> None:
    """Warn of analysed variables that the user's background lacks, and refuse it if it lacks them all."""
    lacking = [name for name in names if name not in background]
    if not lacking:
        return
    if len(lacking) == len(names):
        raise InputError(f"input.background has none of the analysed variables: {', '.join(names)}.")
    warn(f"input.background lacks {', '.join(lacking)}, for which the ensemble mean is used.")


def plan_fields(contents: Contents, request: Request) -> Layout:
    """Choose what is to be analysed, and return its layout. That has no mask yet, because no state has been read."""
    ensemble = contents.ensemble
    levels = {name: contents.levels(name) for name in _choose_variables(contents, request)}
    levels, request = _with_surface_pressure(contents.fields, levels, request)
    space = with_transforms(_build_space(contents, levels, request), request.transforms)
    space = replace(space, surroundings=surroundings_of(contents, space))
    if contents.background is not None:
        _check_background_has(contents.background, list(levels))
    return Layout(
        space,
        contents.frame,
        vertical={name: column.dimension for name, column in levels.items() if column.dimension is not None},
        background=contents.fields,
        ensemble=ensemble.dataset if ensemble else None,
        member=ensemble.dimension if ensemble else "member",
    )


def read_contents(contents: Contents, request: Request) -> tuple[Layout, Array, Array | None]:
    """Return the layout, the background (fields, ny, nx), and the ensemble's perturbations (K, fields, ny, nx).

    Masked values are 0. Variables with a transform are transformed first, and the ensemble mean then stands in for
    whatever the background lacks.
    """
    ensemble = contents.ensemble
    background = contents.background
    layout = plan_fields(contents, request)
    space = layout.space
    state = np.empty(space.shape)
    mask = np.zeros(space.shape, bool)
    perturbations = shareable_zeros((len(ensemble.labels), *space.shape)) if ensemble else None
    ensemble_mean: dict[int, Array] = {}
    for name in space.names:
        fields = space.fields(name)
        level_dim = layout.vertical.get(name)
        state[fields] = layout.frame.values(layout.background[name], level_dim)
        mask[fields] = is_missing(state[fields])
        transform = space.variable(name).transform
        transform_in_place(transform, name, state[fields])
        if ensemble and perturbations is not None and name in ensemble.dataset:
            members = perturbations[:, fields]  # a view, which is centred in place
            members[...] = layout.frame.values(ensemble.dataset[name], ensemble.dimension, level_dim)
            transform_in_place(transform, name, members)
            given_state = state[fields] if background is not None and name in background else None
            if given_state is not None and sets_saturation(space, name):
                ensemble_mean.update(zip(space.indices(name).tolist(), members.mean(axis=0), strict=True))
            state[fields], mask[fields] = centre_members(members, given_state, name, ensemble.labels)

    floor = sea_floor(space, state, mask)
    if floor is not None:
        mask |= floor
        if perturbations is not None:
            perturbations[:, floor] = 0
    for variable in space.variables:
        fields = space.fields(variable.name)
        warn_of_fills(variable, state[fields][~mask[fields]])
    state[mask] = 0
    space.require_ground(state)
    layout = replace(layout, mask=mask if mask.any() else None, zeros=floor, ensemble_mean=ensemble_mean)
    return layout, state, perturbations


def read_fields(
    ensemble: Ensemble | None, background: xr.Dataset | None, request: Request
) -> tuple[Layout, Array, Array | None]:
    """Describe an ensemble and a background, of which one may be None, and read them as `read_contents` does."""
    return read_contents(contents_of(ensemble, background, request), request)
