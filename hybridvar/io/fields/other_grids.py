"""Ensembles that are on another grid than the state: a coarser one for the covariance, and a host's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, ordered_like
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Coarse, Feature, Grid, Mesh, Regridding, Space, Variable
from hybridvar.io.fields.conventions import same_units
from hybridvar.io.fields.frame import horizontal_dimensions
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, conform, require_one_time
from hybridvar.io.fields.state import Request, read_fields


def on_other_grids(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether they differ in the number of their points or in their extent, by a variable that both have."""

    def outline(array: xr.DataArray) -> tuple[list[int], list[float]]:
        dims = horizontal_dimensions(array)
        placing = [own for own in array.coords.values() if own.ndim and set(own.dims) <= set(dims)]
        extents = [float(own.max() - own.min()) for own in placing if own.dtype.kind == "f"]
        return sorted(array.sizes[dim] for dim in dims), sorted(extents)

    for name in (name for name in first.data_vars if name in second and horizontal_dimensions(first[name])):
        (sizes, extents), (others, reaches) = outline(first[name]), outline(second[name])
        is_moved = len(extents) == len(reaches) and not np.allclose(extents, reaches, 1e-3)
        return bool(others) and (sizes != others or is_moved)
    return False


def fields_in(own: Space, wanted: Variable, other: str) -> Array:
    """Where each of a variable's levels is in another space. `other` names the variable's own."""
    found = own.variable(wanted.name)
    if found.units and wanted.units and not same_units(found.units, wanted.units):
        raise InputError(f"'{wanted.name}' is in {found.units}, and {other}'s is in {wanted.units}.")
    if found.levels == wanted.levels == 1:
        return own.indices(wanted.name)
    kinds = [(each.levels, bool(each.sigma), each.coordinate) for each in (found, wanted)]
    follows = wanted.name in own.own_levels  # the mean height of a level that follows the terrain depends on the grid
    if kinds[0] != kinds[1] or not (follows or wanted.is_on(found.pressure)):
        raise InputError(f"'{wanted.name}' is not on {other}'s {wanted.levels} levels.")
    return own.indices(wanted.name)[ordered_like(found.pressure, wanted.pressure)]


def _like(space: Space, own: Space, other: str) -> tuple[Space, Array]:
    """A space's variables on another's grid, and the field that each of that one's becomes."""
    fields = np.empty(own.shape[0], int)
    for name in own.names:
        fields[fields_in(own, space.variable(name), other)] = space.indices(name)
    frames = {wind.u: wind.grid_relative for wind in own.winds}
    winds = [replace(wind, grid_relative=frames.get(wind.u, wind.grid_relative)) for wind in space.winds]
    return Space(own.grid, space.variables, winds, space.roles), fields


def _spread_over(values: Array, fields: Array, count: int) -> Array:
    """(…, own fields, ny, nx) as (…, count, ny, nx), with 0 in the rest."""
    if np.array_equal(fields, np.arange(count)):
        return values
    whole = np.zeros((*values.shape[:-3], count, *values.shape[-2:]), values.dtype)
    whole[..., fields, :, :] = values
    return whole


def _cell(grid: Grid) -> float:
    return float(np.prod(grid.spacing) * (1 if isinstance(grid, Mesh) else grid.row_scale.mean()))


def read_coarse(
    ensemble: Ensemble, background: xr.Dataset, request: Request, read: Callable[..., Any] = read_fields
) -> tuple[Layout, Array, Array]:
    """As `read_fields`, with the perturbations on the ensemble's own grid. `read` may stand in for that."""
    with concerning("input.background"):
        require_one_time(background, ensemble.dataset, "the ensemble")
    held = set(ensemble.dataset.data_vars)
    variables = request.variables and [name for name in request.variables if name in held]
    roles = {role: name for role, name in request.roles.items() if name in held}
    own = replace(request, variables=variables, static=[name for name in request.static if name in held], roles=roles)
    with concerning("input.ensemble"):
        coarse, mean, perturbations = read(ensemble, None, own)
    assert perturbations is not None
    if lacking := [name for name in coarse.space.names if name not in background]:
        raise InputError(
            f"input.background lacks '{lacking[0]}', and an ensemble on another grid cannot supply it. List the "
            "variables to analyse in input.variables."
        )
    layout, state, _ = read(None, background, replace(request, static=[*request.static, *coarse.space.names]))
    if _cell(coarse.space.grid) < 1.02 * _cell(layout.space.grid):
        raise InputError(
            f"input.background: '{coarse.space.names[0]}' is on another grid than in the ensemble, whose grid may "
            "differ only if it is coarser."
        )
    with concerning("input.ensemble"):
        space, (members, fields) = layout.space, _like(layout.space, coarse.space, "the background")
        mask = None if coarse.mask is None else _spread_over(coarse.mask, fields, space.shape[0])
        to_fine = Regridding.of(members, space, (mask, layout.mask))
        to_fine.require_cover("the background")
    from_fine, plain = Regridding.of(space, members, (layout.mask, mask)), _scalars(space, members)
    members = replace(members, own_levels={name: np.exp(plain(np.log(own))) for name, own in space.own_levels.items()})
    space = replace(space, coarse=Coarse(members, to_fine, from_fine, mask, _spread_over(mean, fields, space.shape[0])))
    layout = replace(layout, space=space, ensemble=coarse.ensemble, member=coarse.member, coarse=(coarse, fields))
    return layout, state, _spread_over(perturbations, fields, space.shape[0])


def _scalars(source: Space, target: Space) -> Regridding:
    return Regridding.of(Space(source.grid, [Variable("scalar")]), Space(target.grid, [Variable("scalar")]))


def with_features(space: Space, features: dict[str, Feature]) -> Space:
    """A coarser ensemble has them at its own points."""
    if space.coarse is None or not features:
        return replace(space, features=features)
    plain = _scalars(space, members := space.coarse.space)
    theirs = {name: replace(own, values=plain(own.values[None])[0]) for name, own in features.items()}
    return replace(space, features=features, coarse=replace(space.coarse, space=replace(members, features=theirs)))


def read_host(layout: Layout, host: Ensemble, request: Request) -> Array:
    """Another ensemble of the analysed variables, on the grid of the layout's own, as (K, fields, ny, nx)."""
    space, own = layout.space.of_members, layout.of_members
    if lacking := [name for name in space.names if name not in host.dataset]:
        raise InputError(f"has no variable '{lacking[0]}'.")
    mask = layout.space.mask_of_members(layout.mask)
    if layout.coarse or on_other_grids(host.dataset, own.background):
        asked = Request(space.names, roles=request.roles, periodic=request.periodic)
        found, _, perturbations = read_fields(host, None, asked)
        source, fields = _like(space, found.space, "the ensemble")
        gaps = None if found.mask is None else _spread_over(found.mask, fields, space.shape[0])
        (regridding := Regridding.of(source, space, (gaps, mask))).require_cover("the ensemble")
        assert perturbations is not None
        return regridding(_spread_over(perturbations, fields, space.shape[0]))
    dataset, members = conform(host.dataset, own.background, "the ensemble"), np.empty((len(host.labels), *space.shape))
    for name in space.names:
        members[:, space.fields(name)] = own.frame.values(dataset[name], host.dimension, own.vertical.get(name))
    np.copyto(members, 0, where=False if mask is None else mask)
    if not np.isfinite(members).all():
        raise InputError("has missing values where the ensemble has none.")
    return members
