"""Read ensembles that are on another grid than the state: a coarser one for the covariance, and a host model's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, ordered_like
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Coarse, Feature, Grid, Mesh, Regridding, Space, Variable
from hybridvar.geometry.amounts import transformed
from hybridvar.io.fields.coarse_ground import with_ground_shifts
from hybridvar.io.fields.contents import Request
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, conform, require_one_time
from hybridvar.io.fields.positions import horizontal_dimensions
from hybridvar.io.fields.state import read_fields
from hybridvar.units import same_units

_LEAST_AREA_RATIO = 1.02  # a grid is coarser than another if its cells are at least this much larger


def _sizes_and_extents(array: xr.DataArray) -> tuple[list[int], list[float]]:
    """Return the lengths of a variable's horizontal dimensions, and the ranges of their coordinates, each sorted."""
    dims = horizontal_dimensions(array)
    horizontal_coords = [coord for coord in array.coords.values() if coord.ndim and set(coord.dims) <= set(dims)]
    extents = [float(coord.max() - coord.min()) for coord in horizontal_coords if coord.dtype.kind == "f"]
    return sorted(array.sizes[dim] for dim in dims), sorted(extents)


def on_other_grids(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Return whether two datasets differ in the number of their points or in their extent.

    The first field that both have decides.
    """
    shared_fields = (name for name in first.data_vars if name in second and horizontal_dimensions(first[name]))
    name = next(shared_fields, None)
    if name is None:
        return False
    first_sizes, first_extents = _sizes_and_extents(first[name])
    second_sizes, second_extents = _sizes_and_extents(second[name])
    are_comparable = len(first_extents) == len(second_extents)
    extents_differ = are_comparable and not np.allclose(first_extents, second_extents, rtol=1e-3)
    return bool(second_sizes) and (first_sizes != second_sizes or extents_differ)


def fields_in(space: Space, wanted: Variable, other: str) -> Array:
    """Return the field of `space` that holds each level of a variable from another space.

    Other units or other levels are refused. `other` names the space that the variable is from, in a message.
    """
    namesake = space.variable(wanted.name)
    if namesake.units and wanted.units and not same_units(namesake.units, wanted.units):
        raise InputError(f"'{wanted.name}' is in {namesake.units}, and {other}'s is in {wanted.units}.")
    if namesake.levels == wanted.levels == 1:
        return space.indices(wanted.name)
    is_same_kind = (
        namesake.levels == wanted.levels
        and bool(namesake.sigma) == bool(wanted.sigma)
        and namesake.coordinate == wanted.coordinate
    )
    # The mean height of a level that follows the terrain depends on the grid, and so need not agree.
    follows_terrain = wanted.name in space.own_levels
    if not is_same_kind or not (follows_terrain or wanted.is_on(namesake.pressure)):
        raise InputError(f"'{wanted.name}' is not on {other}'s {wanted.levels} levels.")
    return space.indices(wanted.name)[ordered_like(namesake.pressure, wanted.pressure)]


def _on_grid_of(source: Space, state_space: Space, state_name: str) -> tuple[Space, Array]:
    """Return the state's variables on the grid of `source`, and the state's field for each field of `source`.

    A wind stays relative to the grid or the earth as it is in `source`. `state_name` names the state in a message.
    """
    state_fields = np.empty(source.shape[0], int)
    for name in source.names:
        state_fields[fields_in(source, state_space.variable(name), state_name)] = state_space.indices(name)
    is_grid_relative = {wind.u: wind.grid_relative for wind in source.winds}
    winds = [
        replace(wind, grid_relative=is_grid_relative.get(wind.u, wind.grid_relative)) for wind in state_space.winds
    ]
    return Space(source.grid, state_space.variables, winds, state_space.roles), state_fields


def _as_state_fields(values: Array, state_fields: Array, space: Space) -> Array:
    """Return values (…, some fields, ny, nx) at the places `state_fields` among a space's fields, and 0 in the rest."""
    field_count = space.shape[0]
    if np.array_equal(state_fields, np.arange(field_count)):
        return values
    all_fields = np.zeros((*values.shape[:-3], field_count, *values.shape[-2:]), values.dtype)
    all_fields[..., state_fields, :, :] = values
    return all_fields


def _mean_cell_area(grid: Grid) -> float:
    """Return the area of a typical cell of a grid."""
    row_scale = 1 if isinstance(grid, Mesh) else grid.row_scale.mean()
    return float(np.prod(grid.spacing) * row_scale)


def _scalar_regridding(source: Space, target: Space) -> Regridding:
    """Return the regridding of unmasked scalar fields from the grid of one space to that of another."""
    scalar = [Variable("scalar")]
    return Regridding.of(Space(source.grid, scalar), Space(target.grid, scalar))


def _limited_to(request: Request, dataset: xr.Dataset) -> Request:
    """Return the request without the variables that a dataset lacks."""
    available = set(dataset.data_vars)
    return replace(
        request,
        variables=request.variables and [name for name in request.variables if name in available],
        static=[name for name in request.static if name in available],
        roles={role: name for role, name in request.roles.items() if name in available},
    )


def _with_coarse_ensemble(layout: Layout, coarse: Layout, coarse_mean: Array) -> tuple[Layout, Array]:
    """Join the layout of a coarser ensemble to the state's, with the regridding both ways.

    The state's field for each of the ensemble's is returned too. The ensemble must cover the state's grid.
    """
    space = layout.space
    with concerning("input.ensemble"):
        member_space, state_fields = _on_grid_of(coarse.space, space, "the background")
        member_mask = None if coarse.mask is None else _as_state_fields(coarse.mask, state_fields, space)
        to_fine = Regridding.of(member_space, space, (member_mask, layout.mask))
        to_fine.require_cover("the background")
    from_fine = Regridding.of(space, member_space, (layout.mask, member_mask))

    coarsen = _scalar_regridding(space, member_space)
    coarse_labels = {name: np.exp(coarsen(np.log(labels))) for name, labels in space.own_levels.items()}
    member_space = replace(member_space, own_levels=coarse_labels, surroundings=coarse.space.surroundings)
    mean = _as_state_fields(coarse_mean, state_fields, space)
    space = replace(space, coarse=Coarse(member_space, to_fine, from_fine, mask=member_mask, mean=mean))
    layout = replace(layout, space=space, ensemble=coarse.ensemble, member=coarse.member, coarse=(coarse, state_fields))
    return layout, state_fields


def read_coarse(
    ensemble: Ensemble, background: xr.Dataset, request: Request, read: Callable[..., Any] = read_fields
) -> tuple[Layout, Array, Array]:
    """Return the layout, the background and the perturbations, for an ensemble on a coarser grid than the background.

    The perturbations stay on their own grid, and are 0 for the fields that the ensemble lacks. `read` reads each of the
    two, and may stand in for `read_fields`.
    """
    with concerning("input.background"):
        require_one_time(background, ensemble.dataset, "the ensemble")
    with concerning("input.ensemble"):
        coarse, coarse_mean, perturbations = read(ensemble, None, _limited_to(request, ensemble.dataset))
    assert perturbations is not None
    if lacking := [name for name in coarse.space.names if name not in background]:
        raise InputError(
            f"input.background lacks '{lacking[0]}', and an ensemble on another grid cannot supply it. List the "
            "variables to analyse in input.variables."
        )
    # Naming the ensemble's variables as static ones has them analysed.
    layout, state, _ = read(None, background, replace(request, static=[*request.static, *coarse.space.names]))
    if _mean_cell_area(coarse.space.grid) < _LEAST_AREA_RATIO * _mean_cell_area(layout.space.grid):
        raise InputError(
            f"input.background: '{coarse.space.names[0]}' is on another grid than in the ensemble, whose grid may "
            "differ only if it is coarser."
        )
    layout, state_fields = _with_coarse_ensemble(layout, coarse, coarse_mean)
    layout = with_ground_shifts(layout, request.orography)
    return layout, state, _as_state_fields(perturbations, state_fields, layout.space)


def with_features(space: Space, features: dict[str, Feature]) -> Space:
    """Return the space with these features for similarity. A coarser ensemble gets them at its own points."""
    if space.coarse is None or not features:
        return replace(space, features=features)
    member_space = space.coarse.space
    coarsen = _scalar_regridding(space, member_space)
    coarse_features = {
        name: replace(feature, values=coarsen(feature.values[None])[0]) for name, feature in features.items()
    }
    coarse = replace(space.coarse, space=replace(member_space, features=coarse_features))
    return replace(space, features=features, coarse=coarse)


def host_request(request: Request, space: Space) -> Request:
    """Return what to read of a host's ensemble on another grid, for the members of this space."""
    transforms = {variable.name: variable.transform for variable in space.variables if variable.transform}
    return Request(variables=space.names, roles=request.roles, periodic=request.periodic, transforms=transforms)


def regridding_from_host(host: Layout, space: Space, mask: Array | None) -> tuple[Regridding, Array]:
    """Return the regridding from a host's grid to a space with this mask, and its field for each of the host's."""
    host_space, state_fields = _on_grid_of(host.space, space, "the ensemble")
    host_mask = None if host.mask is None else _as_state_fields(host.mask, state_fields, space)
    regridding = Regridding.of(host_space, space, (host_mask, mask))
    regridding.require_cover("the ensemble")
    return regridding, state_fields


def _regridded_host(host: Ensemble, request: Request, space: Space, mask: Array | None) -> Array:
    """Return the perturbations of a host's ensemble, interpolated from its grid to a space that has this mask."""
    host_layout, _, perturbations = read_fields(host, None, host_request(request, space))
    assert perturbations is not None
    regridding, state_fields = regridding_from_host(host_layout, space, mask)
    return regridding(_as_state_fields(perturbations, state_fields, space))


def read_host(layout: Layout, host: Ensemble, request: Request) -> Array:
    """Return a host's ensemble of the analysed variables as (K, fields, ny, nx), on the grid of the layout's ensemble.

    It is transformed as the members are. The host's mean is taken off if it has to be regridded, and is left in
    otherwise.
    """
    space = layout.space.of_members
    member_layout = layout.of_members
    if lacking := [name for name in space.names if name not in host.dataset]:
        raise InputError(f"has no variable '{lacking[0]}'.")
    mask = layout.space.mask_of_members(layout.mask)
    if layout.coarse or on_other_grids(host.dataset, member_layout.background):
        return _regridded_host(host, request, space, mask)

    dataset = conform(host.dataset, member_layout.background, "the ensemble")
    members = np.empty((len(host.labels), *space.shape))
    for name in space.names:
        level_dim = member_layout.vertical.get(name)
        members[:, space.fields(name)] = member_layout.frame.values(dataset[name], host.dimension, level_dim)
    if mask is not None:
        np.copyto(members, 0, where=mask)
    if not np.isfinite(members).all():
        raise InputError("has missing values where the ensemble has none.")
    return transformed(space, members)
