"""The local ETKF (Hunt et al. 2007): the same problem at every grid point, with R⁻¹ tapered by distance.

The local matrices of a tile of points are one product of its tapers with each observation's share of them.

An array called `updated` is (K + 1, fields, ny, nx): the analysis perturbations, and then the increment of the mean.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, cores, is_traced, one_blas_thread
from hybridvar.filters.base import Filter, Prior
from hybridvar.filters.gain import AtElements, FactoredGain, LocalBlocks
from hybridvar.filters.stride import QUINTIC, ROWS_IN_PATCH, CoarseWeights, InterpolationError, Stride
from hybridvar.filters.tapering import Nodes, TaperedLayer, Tile, for_each_tile, is_smooth, layers, tapers_between
from hybridvar.filters.transform import Transform
from hybridvar.filters.weights import LocalProblems, Use, local_weights, weights_in_jax
from hybridvar.geometry import Grid, Space, Taper
from hybridvar.observations import Observations
from hybridvar.observations.errors import whitening_matrix

_MANY_WEIGHTS = 400_000  # values of the weights of a whole grid, from which a stride is sought
HELD = 10_000_000  # values of the weights that are in memory at a time
_LEAST_SLAB = 6  # rows of cells, however many weights they have, since each slab solves some rows of the next again
_KEPT = 2 * HELD  # values of the solutions that streaming keeps from a trial
WEIGHTS_IN_TASK = 2_000_000  # values of the weights that make one task of streaming
_TRIAL_STRIDES_IN_LENGTH = 2.5
_TRIAL_STRIDES_IN_SIDE = 6  # at least, along each side of the grid
_SHORTEST_TRIAL = 3  # grid points; a shorter stride seldom repays its trial
_ALLOWED_ERROR = 0.005  # of interpolation, as it is estimated, which leaves room for the estimate to be wrong

# It takes some fields, a tile of the grid, and their `updated` there.
Keep = Callable[[Array | slice, Tile, Array], None]
# It takes the uses of a layer's solutions, some rows of the grid, and the solutions at the nodes around those.
SlabWork = Callable[[list[Use], slice, CoarseWeights], None]


def local_update(perturbations: Tensor, tapers: Tensor, scaled: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the LETKF's increment of the mean and its analysis perturbations, in JAX, at all points at once.

    `tapers` is (points, p), or one row for all points. `scaled` is V (p, K), and `innovation` R^−½ d.
    """
    weights = weights_in_jax(tapers, scaled, innovation)
    flat = perturbations.reshape(*perturbations.shape[:2], -1)
    is_global = len(weights) == 1
    updated = jnp.tensordot(weights[0].T, flat, 1) if is_global else jnp.einsum("nkj,kfn->jfn", weights, flat)
    updated = updated.reshape(-1, *perturbations.shape[1:])
    return updated[-1], updated[:-1]


def _update_slab(perturbations: Array, keep: Keep, uses: list[Use], slab: slice, solutions: CoarseWeights) -> None:
    """Update some rows from the solutions at the nodes around them. The threads share those rows."""
    rows = range(perturbations.shape[2])[slab]
    blocks = [slice(start, min(start + ROWS_IN_PATCH, rows.stop)) for start in rows[::ROWS_IN_PATCH]]

    def update_block(weights: CoarseWeights, fields: Array | slice, block: slice) -> None:
        keep(fields, (block, slice(None)), weights(perturbations[:, fields, block], block))

    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        for use in uses:
            weights = replace(solutions, values=use.weights_from(solutions.values))
            list(pool.map(partial(update_block, weights, use.fields), blocks))


@dataclass(frozen=True)
class LETKF(Filter):
    """The LETKF transforms the perturbations at each point by a matrix of its own, from the reports near it."""

    taper: Taper
    transform: Transform = field(default_factory=Transform)
    # Grid points from one solved transform to the next. None for the longest stride that changes the increment and
    # the spread by under 1 %.
    stride: int | None = 1

    name = "letkf"
    is_localised = True
    streams = True
    rounds = True

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """Return the increment of the mean, and the analysis perturbations."""
        if is_traced(prior.perturbations, *prior.scaled, self.taper.horizontal.length):
            return self._update_in_jax(prior)
        updated = np.empty((len(prior.perturbations) + 1, *prior.space.shape))

        def keep(fields: Array | slice, tile: Tile, in_tile: Array) -> None:
            updated[:, fields, *tile] = in_tile

        self._update(prior, keep)
        return updated[-1], updated[:-1]

    def rounded_members(self, prior: Prior, centre: Array) -> Array:
        """Return the analysis perturbations plus a centre, which are rounded to single precision a tile at a time."""
        members = np.empty(prior.perturbations.shape, np.float32)

        def keep(fields: Array | slice, tile: Tile, in_tile: Array) -> None:
            members[:, fields, *tile] = np.add(in_tile[:-1], centre[fields, *tile], out=in_tile[:-1])

        self._update(prior, keep)
        return members

    def _update(self, prior: Prior, keep: Keep) -> None:
        """Pass every tile to `keep`, as it is updated. One that comes again replaces what a failed trial gave."""
        perturbations = np.asarray(prior.perturbations, float)
        stride = self._solve_at_nodes(prior, self._first_stride(prior), partial(_update_slab, perturbations, keep))
        if stride.step == 1:
            self._update_every_point(prior, perturbations, keep)

    def _layers(self, prior: Prior) -> list[TaperedLayer]:
        """Return the groups of fields that each have a problem of their own at a point."""
        return layers(prior.space, prior.observations, self.taper)

    def _problems(self, prior: Prior, stride: Stride) -> LocalProblems:
        """Return the local problems at the nodes of a stride."""
        scaled, innovation = prior.scaled
        return LocalProblems(
            nodes=Nodes.of(prior.space.grid, prior.observations, stride.nodes(stride.y), stride.nodes(stride.x)),
            scaled=np.asarray(scaled, float),
            innovation=np.asarray(innovation, float),
            correlation=self.taper.horizontal,
            transform=self.transform,
        )

    def _first_stride(self, prior: Prior) -> Stride:
        """Return the configured stride, which is linear, or else a quintic one to try first. That of 1 is exact."""
        grid = prior.space.grid
        members = prior.scaled[0].shape[1]
        if self.stride or not is_smooth(grid, self.taper) or grid.size * members**2 < _MANY_WEIGHTS:
            return Stride(grid.y, grid.x, self.stride or 1)
        spacing_y, spacing_x = grid.spacing
        sides = zip(grid.shape, (spacing_y, spacing_x * grid.row_scale.max()), strict=True)
        wanted = self.taper.horizontal.length / _TRIAL_STRIDES_IN_LENGTH
        step = min(min(round(wanted / spacing), size // _TRIAL_STRIDES_IN_SIDE) for size, spacing in sides if size > 1)
        return Stride(grid.y, grid.x, step if step >= _SHORTEST_TRIAL else 1, QUINTIC)

    def _solve_at_nodes(self, prior: Prior, stride: Stride, work: SlabWork) -> Stride:
        """Pass the solutions at the nodes to `work`, and return the stride that served. At 1 nothing is solved.

        Unless it is configured, the stride is on trial. If it proves too long, all starts again with a shorter one.
        """
        is_on_trial = self.stride is None and stride.step > 1
        while stride.step > 1 and (error := self._try_stride(prior, stride, work)):
            shorter = int(stride.step * (_ALLOWED_ERROR / error) ** 0.25)  # the estimate goes as its fourth power
            stride = replace(stride, step=max(shorter, 1))
        if is_on_trial:
            prior.reported["stride"] = stride.step
        return stride

    def _try_stride(self, prior: Prior, stride: Stride, work: SlabWork) -> float:
        """Solve each layer in slabs of rows, which go to `work`. Return 0, or else the error that ends a trial."""
        problems = self._problems(prior, stride)
        is_on_trial = self.stride is None
        weights_in_row = problems.nodes.points.shape[1] * problems.solution_size
        rows_in_slab = stride.step * max(HELD // weights_in_row, _LEAST_SLAB)
        slabs = [slice(first_row, first_row + rows_in_slab) for first_row in range(0, stride.y.size, rows_in_slab)]
        for layer in self._layers(prior):
            error = InterpolationError()
            for slab in slabs:
                node_rows = stride.node_rows_around(slab)
                part, layer_of_part = problems.part(layer, node_rows)
                solutions = CoarseWeights(stride, part.solve(layer_of_part), node_rows)
                if is_on_trial:
                    error = error.joined(solutions.error(slab))
                # The error of the mean is judged by the largest weights of the whole layer.
                known_error = error.relative if slab is slabs[-1] else error.transform
                if known_error > _ALLOWED_ERROR:
                    return known_error
                work(problems.uses(layer), slab, solutions)
                del solutions  # before those of the next slab are made
        return 0.0

    def _stride(self, prior: Prior) -> Stride:
        """Return the configured stride, or else the one that passes its trial."""
        stride = self._first_stride(prior)
        return stride if self.stride else self._solve_at_nodes(prior, stride, work=lambda *solved: None)

    def _update_in_jax(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """Return the increment and the analysis perturbations in a way that JAX can trace, with all tapers at once."""
        horizontal = self._horizontal_tapers(prior.space.grid, prior.observations)
        analysed = jnp.asarray(prior.perturbations)
        increment = 0 * analysed[0]
        for layer in self._layers(prior):
            tapers = layer.tapered(horizontal)
            layer_increment, layer_analysed = local_update(analysed[:, layer.fields], tapers, *prior.scaled)
            increment = increment.at[layer.fields].set(layer_increment)
            analysed = analysed.at[:, layer.fields].set(layer_analysed)
        return increment, analysed

    def _update_every_point(self, prior: Prior, perturbations: Array, keep: Keep) -> None:
        """Solve and update at every point, a tile at a time."""
        scaled = np.asarray(prior.scaled[0], float)
        innovation = np.asarray(prior.scaled[1], float)
        all_layers = self._layers(prior)

        def update_tile(tile: Tile, near: Array | slice, horizontal: Array) -> None:
            near_scaled = scaled[near]
            near_innovation = innovation[near]
            for layer in all_layers:
                tapers = layer.tapered(horizontal, tile, near)
                weights = local_weights(tapers, near_scaled, near_innovation, self.transform)
                forecast = perturbations[:, layer.fields, *tile]
                by_point = np.ascontiguousarray(forecast.reshape(*forecast.shape[:2], -1).T)  # (points, fields, K)
                keep(layer.fields, tile, (by_point @ weights).T.reshape(-1, *forecast.shape[1:]))

        for_each_tile(prior.space.grid, prior.observations, self.taper.horizontal, len(perturbations), update_tile)

    def _stride_and_solutions(self, prior: Prior) -> tuple[Stride, list[Array]]:
        """Return what `_stride` does, and each layer's solutions from its trial, unless they are too many to keep."""
        if self.stride:
            return self._stride(prior), []
        layer_count = len(self._layers(prior))
        kept: dict[int, list[Array]] = {}  # by the step of the latest trial

        def keep(uses: list[Use], slab: slice, solutions: CoarseWeights) -> None:
            stride = solutions.stride
            shape = len(stride.nodes(stride.y)), *solutions.values.shape[1:]
            if stride.step not in kept:
                kept.clear()
            if layer_count * math.prod(shape) <= _KEPT:
                by_layer = kept.setdefault(stride.step, [])
                if slab.start == 0:
                    by_layer.append(np.empty(shape))
                by_layer[-1][solutions.node_rows] = solutions.values

        stride = self._solve_at_nodes(prior, self._first_stride(prior), keep)
        return stride, kept.get(stride.step, [])

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        """Return each field's `CoarseWeights`, for which workers solve in parts unless the trial's were kept."""
        stride, solutions = self._stride_and_solutions(prior)
        problems = self._problems(prior, stride)
        rows, columns, _ = problems.nodes.points.shape
        tasks = math.ceil(rows * columns * problems.solution_size / WEIGHTS_IN_TASK)
        threads = 1  # the workers fill the cores

        updates = [None] * prior.space.shape[0]
        for number, layer in enumerate(self._layers(prior)):
            parts = solutions[number : number + 1] or [
                later(type(problems).solve, part, layer_of_part, threads)
                for part, layer_of_part in problems.in_parts(layer, tasks)
            ]
            for use in problems.uses(layer):
                weights = later(Use.joined, use, stride, *parts)
                for field_index in np.arange(len(updates))[use.fields]:
                    updates[field_index] = weights
        return updates

    def gain(self, prior: Prior, members_at: AtElements) -> FactoredGain:
        """Return K, whose rows at a point with the tapers C are x′ (I + VᵀCV)⁻¹ VᵀC R^−½ / √(K − 1)."""
        assert prior.departures is not None
        scaled = np.asarray(prior.scaled[0], float)

        def inverses(tapers: Array, near: Array) -> Array:
            inverse_roots = local_weights(tapers, scaled[near], np.zeros(len(near)), Transform())[..., :-1]
            return inverse_roots @ inverse_roots

        blocks = LocalBlocks(prior.space, prior.observations, self.taper, members_at, inverses, self._stride(prior))
        return FactoredGain(blocks, scaled / np.sqrt(scaled.shape[1] - 1), whitening_matrix(prior.departures.error))

    def _horizontal_tapers(self, grid: Grid, observations: Observations) -> Tensor:
        """Return the horizontal taper between every grid point and every report, (points, p)."""
        places = grid.cartesian(observations.y, observations.x)
        return tapers_between(grid.box, grid.places_of(), places, self.taper.horizontal)

    def tapers(self, space: Space, observations: Observations) -> Tensor | None:
        """Return the horizontal tapers, or None if the filter has any other taper, transform or set stride."""
        is_horizontal = self.taper == Taper(self.taper.horizontal)
        is_plain = type(self) is LETKF and is_horizontal and self.transform == Transform() and self.stride in (1, None)
        return self._horizontal_tapers(space.grid, observations) if is_plain else None
