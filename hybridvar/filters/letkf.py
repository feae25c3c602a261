"""The local ETKF (Hunt et al. 2007): the same problem at every grid point, with R⁻¹ tapered by distance.

The local matrices of a tile of points are one product of its tapers with each observation's share of them.

An array called `updated` is (K + 1, fields, ny, nx): the analysis perturbations, and then the increment of the mean.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, cores, is_traced, one_blas_thread
from hybridvar.filters.base import Filter, Prior
from hybridvar.filters.gain import AtElements, FactoredGain, LocalBlocks, whitening_matrix
from hybridvar.filters.tapering import Layer, Nodes, Tile, for_each_tile, layers, tapers_between
from hybridvar.filters.transform import Transform
from hybridvar.filters.weights import (
    CoarseWeights,
    LocalProblems,
    every,
    interpolation_error,
    local_weights,
    weights_in_jax,
)
from hybridvar.geometry import Grid, Mesh, Space, Taper
from hybridvar.observations import Observations

_MANY_WEIGHTS = 400_000  # values of the weights of a whole grid, from which a stride is sought
HELD = 20_000_000  # values of the weights that are in memory at a time
WEIGHTS_IN_TASK = 2_000_000  # values of the weights that make one task of streaming
_TRIAL_STRIDES_IN_LENGTH = 2.5
_TRIAL_STRIDES_IN_SIDE = 6  # at least, along each side of the grid
_SHORTEST_TRIAL = 3  # grid points; a shorter stride does not repay its trial
_ALLOWED_ERROR = 0.008  # what `interpolation_error` may be at the chosen stride
_CELLS_IN_BLOCK = 4  # rows of coarse cells that one thread updates at a time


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

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """Return the increment of the mean, and the analysis perturbations."""
        all_layers = self._layers(prior)
        if is_traced(prior.perturbations, *prior.scaled, self.taper.horizontal.length):
            return self._update_in_jax(prior, all_layers)
        stride = self._stride(prior)
        if stride == 1:
            updated = self._update_every_point(prior, all_layers)
        else:
            updated = self._update_with_stride(prior, all_layers, stride)
        return updated[-1], updated[:-1]

    def _layers(self, prior: Prior) -> list[Layer]:
        """Return the groups of fields that each have a problem of their own at a point."""
        return layers(prior.space, prior.observations, self.taper)

    def _problems(self, prior: Prior, stride: int) -> LocalProblems:
        """Return the local problems at every `stride`-th row and column of the grid."""
        grid = prior.space.grid
        scaled, innovation = prior.scaled
        return LocalProblems(
            nodes=Nodes.of(grid, prior.observations, every(grid.y, stride), every(grid.x, stride)),
            scaled=np.asarray(scaled, float),
            innovation=np.asarray(innovation, float),
            correlation=self.taper.horizontal,
            transform=self.transform,
        )

    def _stride(self, prior: Prior) -> int:
        """Return the configured stride, or else choose one, which goes into the summary if a trial chose it.

        The error of interpolation grows as the stride squared, so one coarse trial tells how long it may be.
        """
        if self.stride:
            return self.stride
        grid = prior.space.grid
        members = prior.scaled[0].shape[1]
        if isinstance(grid, Mesh) or self.taper.alike or grid.size * members**2 < _MANY_WEIGHTS:
            return 1
        length = self.taper.horizontal.length
        trial = min(
            min(round(length / spacing / _TRIAL_STRIDES_IN_LENGTH), points // _TRIAL_STRIDES_IN_SIDE)
            for points, spacing in grid.sides
        )
        if trial < _SHORTEST_TRIAL:
            return 1
        problems = self._problems(prior, trial)
        all_layers = self._layers(prior)
        error = max(interpolation_error(problems.solve(layer)) for layer in all_layers)
        stride = int(np.clip(trial * np.sqrt(_ALLOWED_ERROR / max(error, 1e-30)), 1, trial))
        prior.reported["stride"] = stride
        return stride

    def _update_in_jax(self, prior: Prior, all_layers: list[Layer]) -> tuple[Tensor, Tensor]:
        """Return the increment and the analysis perturbations in a way that JAX can trace, with all tapers at once."""
        horizontal = self._horizontal_tapers(prior.space.grid, prior.observations)
        analysed = jnp.asarray(prior.perturbations)
        increment = 0 * analysed[0]
        for layer in all_layers:
            tapers = layer.tapered(horizontal)
            layer_increment, layer_analysed = local_update(analysed[:, layer.fields], tapers, *prior.scaled)
            increment = increment.at[layer.fields].set(layer_increment)
            analysed = analysed.at[:, layer.fields].set(layer_analysed)
        return increment, analysed

    def _update_every_point(self, prior: Prior, all_layers: list[Layer]) -> Array:
        """Solve at every point, a tile at a time. Return the analysis perturbations and then the increment."""
        perturbations = np.asarray(prior.perturbations, float)
        scaled = np.asarray(prior.scaled[0], float)
        innovation = np.asarray(prior.scaled[1], float)
        members = len(perturbations)
        updated = np.empty((members + 1, *prior.space.shape))

        def update_tile(tile: Tile, near: Array | slice, horizontal: Array) -> None:
            near_scaled = scaled[near]
            near_innovation = innovation[near]
            for layer in all_layers:
                tapers = layer.tapered(horizontal, tile, near)
                weights = local_weights(tapers, near_scaled, near_innovation, self.transform)
                forecast = perturbations[:, layer.fields, *tile]
                by_point = np.ascontiguousarray(forecast.reshape(*forecast.shape[:2], -1).T)  # (points, fields, K)
                updated[:, layer.fields, *tile] = (by_point @ weights).T.reshape(-1, *forecast.shape[1:])

        for_each_tile(prior.space.grid, prior.observations, self.taper.horizontal, members, update_tile)
        return updated

    def _update_with_stride(self, prior: Prior, all_layers: list[Layer], stride: int) -> Array:
        """Solve at every `stride`-th point and interpolate. Return the analysis perturbations and then the increment.

        The weights are held for one slab of rows at a time, and the threads share its blocks of rows.
        """
        grid = prior.space.grid
        perturbations = np.asarray(prior.perturbations, float)
        members = len(perturbations)
        updated = np.empty((members + 1, *prior.space.shape))
        problems = self._problems(prior, stride)

        rows_in_block = _CELLS_IN_BLOCK * stride
        weights_in_block = _CELLS_IN_BLOCK * problems.nodes.points.shape[1] * members**2
        rows_in_slab = rows_in_block * max(HELD // weights_in_block, 1)

        def update_block(weights: CoarseWeights, fields: Array | slice, rows: slice) -> None:
            updated[:, fields, rows] = weights(perturbations[:, fields, rows], rows)

        for layer, first_row in product(all_layers, range(0, grid.y.size, rows_in_slab)):
            slab = slice(first_row, min(first_row + rows_in_slab, grid.y.size))
            blocks = [slice(start, start + rows_in_block) for start in range(slab.start, slab.stop, rows_in_block)]
            weights = CoarseWeights.around(grid.y, grid.x, stride, slab, problems, layer)
            with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
                list(pool.map(partial(update_block, weights, layer.fields), blocks))
            del weights  # before those of the next slab are made
        return updated

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        """Return each field's `CoarseWeights`, which workers are to solve in parts and join, once for each layer."""
        grid = prior.space.grid
        stride = self._stride(prior)
        problems = self._problems(prior, stride)
        rows, columns, _ = problems.nodes.points.shape
        members = problems.scaled.shape[1]
        tasks = math.ceil(rows * columns * members**2 / WEIGHTS_IN_TASK)
        threads = 1  # the workers fill the cores

        updates = [None] * prior.space.shape[0]
        for layer in self._layers(prior):
            parts = [
                later(LocalProblems.solve, part, layer_of_part, threads)
                for part, layer_of_part in problems.in_parts(layer, tasks)
            ]
            weights = later(CoarseWeights.joined, grid.y, grid.x, stride, *parts)
            for field_index in np.arange(len(updates))[layer.fields]:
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
