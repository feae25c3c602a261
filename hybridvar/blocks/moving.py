"""Give H at positions that JAX traces, so that it can differentiate with respect to them.

Only the grid knows how to find a place, and it does so in NumPy. So the table is placed at the positions, and a small
step to either side of them along each coordinate. That gives each number in H with its slope, by a centred difference
in double precision. H is piecewise linear in the position, or nearly so, and the difference is exact to about 1e-8.
JAX then sees  number + slope · (position − position),  in which only the first position has a derivative.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, pytree
from hybridvar.blocks.arguments import visible
from hybridvar.blocks.placing import GEOGRAPHIC, Group, Placement
from hybridvar.errors import InputError, quietly
from hybridvar.geometry import Mesh, Space
from hybridvar.geometry.earth import EARTH_RADIUS
from hybridvar.io.observations.cells import texts_of
from hybridvar.observations import Status
from hybridvar.observations.batch import status_names
from hybridvar.observations.stencils import StencilInterpolation
from hybridvar.units import scale_of

_STEP = 1e-5  # of a grid spacing
_MOST_EACH_WAY = 3  # grid points or levels along one direction, that a report reads within a step of its position


@pytree
class Moved:
    """Moved observations hold H, and the corrections for the stations' heights, at positions that JAX has traced."""

    positions: Mapping[str, Tensor]
    groups: list[Group]
    correction: Tensor


def _steps(placement: Placement, name: str) -> Array:
    """Return the step of the differences for each row, in the units of this column of position."""
    frame = placement.atmosphere.layout.frame
    if name in GEOGRAPHIC:
        spacing = min(step for _, step in frame.grid.sides or [(1, frame.grid.spacing[0])])
        return np.full(len(placement.table), _STEP * np.degrees(spacing / EARTH_RADIUS))
    direction = frame.directions[-1 if name == "x" else 0]
    units = texts_of(placement.table, f"{name}_units")
    scale = units.map({unit: scale_of(unit, direction.units) for unit in units.unique()})
    return _STEP * direction.axis.step / scale.to_numpy(float)


def _with_slopes(values: Array, is_reached: Array, steps: Array) -> Array:
    """Return the numbers of some rows at their positions, and then their slopes along each coordinate.

    `values` (1 + 2n, rows, …) are at the positions, and then ahead and behind along each of n coordinates, by `steps`
    (n, rows). Where `is_reached` (1 + 2n, rows) is false on one side, as at the grid's edge, the other side decides.
    """
    trailing = (1,) * (values.ndim - 2)
    is_reached = is_reached.reshape(*is_reached.shape, *trailing)
    values = np.where(is_reached, values, values[0])
    span = steps.reshape(*steps.shape, *trailing) * np.maximum(1.0 * is_reached[1::2] + is_reached[2::2], 1)
    slopes = np.nan_to_num((values[1::2] - values[2::2]) / span)  # NaN stands for unknown, and stays so
    return np.concatenate([values[:1], slopes])


def _same_rows(group: Group, placement: Placement) -> tuple[Group, Array]:
    """Return H for a group's rows in another placement, and which of them it reaches. The rest have no weight."""
    other = next((other for other in placement.groups_by_row if other.derived is group.derived), None)
    if other is None:
        stencils = group.interpolation.spelt_out()
        weightless = replace(stencils, weight=0 * stencils.weight)
        return replace(group, interpolation=weightless), np.zeros(len(group.rows), bool)
    place = np.minimum(np.searchsorted(other.rows, group.rows), len(other.rows) - 1)
    is_reached = other.rows[place] == group.rows
    stencils = other.interpolation[place].spelt_out()
    stencils = replace(stencils, weight=stencils.weight * is_reached[:, None, None])
    site = other.site and other.site.rows(place)
    return replace(group, interpolation=stencils, site=site), is_reached


def _on_one_stencil(versions: Sequence[StencilInterpolation], width: int | None) -> tuple[Array, Array]:
    """Return the indices (rows, inputs, width) of all that any version reads, and each version's weights.

    Without a `width` it is the least that serves. An input that needs more than the given one has weights of NaN.
    """
    rows, inputs, _ = versions[0].elements.shape
    index = np.concatenate([version.elements for version in versions], axis=-1).reshape(rows * inputs, -1)
    weight = np.concatenate([version.weight for version in versions], axis=-1).reshape(rows * inputs, -1)
    version_of_column = np.repeat(np.arange(len(versions)), [version.elements.shape[-1] for version in versions])

    line, column = np.nonzero(weight)  # a line is one input of one row
    size = index.max() + 1
    elements, element = np.unique(line * size + index[line, column], return_inverse=True)
    slot = element - np.searchsorted(elements, line * size)
    width = width or slot.max(initial=0) + 1
    overflowing = line[slot >= width]
    slot = np.minimum(slot, width - 1)

    shared_index = np.zeros((rows * inputs, width), np.int32)
    shared_index[line, slot] = index[line, column]
    weights = np.zeros((len(versions), rows * inputs, width))
    np.add.at(weights, (version_of_column[column], line, slot), weight[line, column])
    weights[:, overflowing] = np.nan
    return shared_index.reshape(rows, inputs, width), weights.reshape(-1, rows, inputs, width)


def _widest(space: Space, group: Group) -> int:
    """Return the most elements of the state that one input of a group can read within a step of its position."""
    grid = space.grid
    points = _MOST_EACH_WAY if grid.is_line else _MOST_EACH_WAY**2
    takes_columns = group.derived is not None and group.derived.column
    has_levels = any(variable.levels > 1 for variable in space.variables)
    levels = _MOST_EACH_WAY if has_levels and not takes_columns else 1
    components = 2 if space.winds and (grid.is_turned or isinstance(grid, Mesh)) else 1
    return points * levels * components


def _group_with_slopes(
    group: Group, placements: Sequence[Placement], steps: Array, is_used: Array, width: int | None
) -> Group:
    """Return a group whose weights and sites have their slopes after them along a first axis, as in `_with_slopes`.

    A row that is used, and that H no longer reaches, has weights of NaN.
    """
    versions, reached = zip(*(_same_rows(group, placement) for placement in placements), strict=True)
    is_reached = np.stack(reached)
    with_slopes = partial(_with_slopes, is_reached=is_reached, steps=steps[:, group.rows])
    index, weights = _on_one_stencil([version.interpolation for version in versions], width)
    weight = with_slopes(weights)
    weight[:, is_used[group.rows] & ~is_reached[0]] = np.nan
    site = jax.tree.map(lambda *values: with_slopes(np.array(values, float)), *(version.site for version in versions))
    return replace(group, interpolation=StencilInterpolation(index, weight), site=site)


def _placed_with_slopes(
    placement: Placement, names: Sequence[str], coordinates: Array, *, is_hidden: bool
) -> tuple[list[Group], Array]:
    """Return H and the corrections at `coordinates` (names, p), each number with its slopes.

    If the coordinates are hidden, as under `jit`, the shapes do not depend on them, and nothing is raised.
    """
    steps = np.stack([_steps(placement, name) for name in names])
    shifted = [coordinates]
    for along in np.eye(len(names)):
        shifted += [coordinates + along[:, None] * steps, coordinates - along[:, None] * steps]
    with quietly():
        placements = [placement.at(dict(zip(names, position, strict=True))) for position in shifted]

    is_used = placement.status == Status.USED
    is_lost = is_used & ~placements[0].is_reached
    if is_lost.any() and not is_hidden:
        row = is_lost.argmax()
        raise InputError(
            f"observation {row} is {status_names(placements[0].status)[row]} at its new position. While JAX traces "
            "the positions, every observation that is used must stay where H reaches it."
        )
    space = placement.observables.space
    groups = [
        _group_with_slopes(group, placements, steps, is_used, width=_widest(space, group) if is_hidden else None)
        for group in placement.groups_by_row
    ]
    corrections = np.stack([other.correction for other in placements])
    return groups, _with_slopes(corrections, np.stack([other.is_reached for other in placements]), steps)


def _shapes(placement: Placement, coordinates: Tensor) -> tuple[list[Group], Any]:
    """Return the shapes and types of what `_placed_with_slopes` gives for hidden coordinates."""

    def with_slopes(shape: tuple[int, ...]) -> Any:
        return jax.ShapeDtypeStruct((1 + len(coordinates), *shape), coordinates.dtype)

    groups = []
    for group in placement.groups_by_row:
        stencil = len(group.rows), group.interpolation.inputs, _widest(placement.observables.space, group)
        groups.append(
            Group(
                rows=jax.ShapeDtypeStruct(group.rows.shape, np.int32),
                interpolation=StencilInterpolation(jax.ShapeDtypeStruct(stencil, np.int32), with_slopes(stencil)),
                site=jax.tree.map(lambda values: with_slopes(values.shape), group.site),
                derived=group.derived,
            )
        )
    return groups, with_slopes(placement.correction.shape)


def _called_back(function: Callable[[Array], Any], shapes: Any, argument: Tensor) -> Any:
    """Call a NumPy function from compiled code, and return its results, which have these shapes.

    A double crosses as two 32-bit words. The call may run on a thread on which JAX is not in 64 bits, and would round.
    """
    is_double = argument.dtype == np.float64

    def shape_in_words(shape: Any) -> Any:
        return jax.ShapeDtypeStruct((*shape.shape, 2), np.uint32) if shape.dtype == np.float64 else shape

    def to_words(values: Array, shape: Any) -> Array:
        typed = np.ascontiguousarray(values, shape.dtype)
        return typed[..., None].view(np.uint32) if shape.dtype == np.float64 else typed

    def from_words(values: Tensor, shape: Any) -> Tensor:
        return jax.lax.bitcast_convert_type(values, np.float64) if shape.dtype == np.float64 else values

    def on_host(words: Array) -> Any:
        numbers = np.array(words, order="C").view(np.float64)[..., 0] if is_double else np.array(words, float)
        return jax.tree.map(to_words, function(numbers), shapes)

    words = jax.lax.bitcast_convert_type(argument, np.uint32) if is_double else argument
    results = jax.pure_callback(on_host, jax.tree.map(shape_in_words, shapes), words, vmap_method="sequential")
    return jax.tree.map(from_words, results, shapes)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiable(values: Tensor, times: int) -> Tensor:
    """Return the values as they are, and refuse to be differentiated more than so many times."""
    return values


@_differentiable.defjvp
def _counted_tangent(times: int, primals: tuple[Tensor], tangents: tuple[Tensor]) -> tuple[Tensor, Tensor]:
    """Pass the tangent through, and leave one derivative fewer."""
    if not times:
        raise InputError("the positions of observations have a first derivative, but no second.")
    return _differentiable(primals[0], times - 1), tangents[0]


def moved_to(placement: Placement, positions: Mapping[str, Tensor]) -> Moved:
    """Return H for the rows that a placement reaches, at these columns of position, of which JAX traces some."""
    names = list(positions)
    coordinates = _differentiable(jnp.stack(list(positions.values())), 1)
    fixed = jax.lax.stop_gradient(coordinates)
    seen = visible(fixed)
    if seen is None:
        place = partial(_placed_with_slopes, placement, names, is_hidden=True)
        groups, correction = _called_back(place, _shapes(placement, fixed), fixed)
    else:
        groups, correction = _placed_with_slopes(placement, names, seen.astype(float), is_hidden=False)
    shift = jnp.nan_to_num(coordinates - fixed)

    def following(with_slopes: Tensor, rows: Array | slice) -> Tensor:
        return with_slopes[0] + jnp.einsum("cr...,cr->r...", with_slopes[1:], shift[:, rows])

    def site_following(with_slopes: Tensor, original: Array, rows: Array) -> Tensor:
        return following(with_slopes, rows) if original.dtype.kind == "f" else original

    moved = []
    for original, group in zip(placement.groups_by_row, groups, strict=True):
        site = jax.tree.map(partial(site_following, rows=original.rows), group.site, original.site)
        weight = following(group.interpolation.weight, original.rows)
        stencils = StencilInterpolation(group.interpolation.elements, weight)
        moved.append(replace(original, interpolation=stencils, site=site))
    return Moved(dict(positions), moved, following(correction, slice(None)))
