"""The local ETKF (Hunt et al. 2007): the same problem at every grid point, with R⁻¹ tapered by distance.

The local matrices of a tile of points are one product of its tapers with each observation's share of them.
"""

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

_MANY = 400_000  # values of the weights of a whole grid, from which a stride is sought
_HELD = 20_000_000  # values of the weights that are in memory at a time
_TRIAL, _ERROR = 2.5, 0.008  # strides in a length, at first; and what `interpolation_error` may be in the end
_PART = 2_000_000  # values of the weights that make one task


def local_update(perturbations: Tensor, tapers: Tensor, scaled: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """The LETKF in JAX, at all points at once. `tapers` is (points, p), or one row for all points."""
    weights = weights_in_jax(tapers, scaled, innovation)
    flat = perturbations.reshape(*perturbations.shape[:2], -1)
    both = jnp.tensordot(weights[0].T, flat, 1) if len(weights) == 1 else jnp.einsum("nkj,kfn->jfn", weights, flat)
    both = both.reshape(-1, *perturbations.shape[1:])
    return both[-1], both[:-1]


@dataclass(frozen=True)
class LETKF(Filter):
    taper: Taper
    transform: Transform = field(default_factory=Transform)
    stride: int | None = 1  # None for the longest that changes the increment and the spread by under 1 %

    name, is_localised = "letkf", True
    streams = True

    def _problems(self, prior: Prior, stride: int) -> LocalProblems:
        grid = prior.space.grid
        nodes = Nodes.of(grid, prior.observations, every(grid.y, stride), every(grid.x, stride))
        scaled, innovation = (np.asarray(own, float) for own in prior.scaled)
        return LocalProblems(nodes, scaled, innovation, self.taper.horizontal, self.transform)

    def _stride(self, prior: Prior) -> int:
        """The error of interpolation grows as the stride squared, so one coarse trial tells how long it may be."""
        grid, members = prior.space.grid, prior.scaled[0].shape[1]
        if self.stride or isinstance(grid, Mesh) or self.taper.alike or grid.size * members**2 < _MANY:
            return self.stride or 1
        trial = min(min(round(self.taper.horizontal.length / step / _TRIAL), count // 6) for count, step in grid.sides)
        if trial < 3:
            return 1
        problems, groups = self._problems(prior, trial), layers(prior.space, prior.observations, self.taper)
        error = max(interpolation_error(problems.solve(layer)) for layer in groups)
        prior.reported["stride"] = stride = int(np.clip(trial * np.sqrt(_ERROR / max(error, 1e-30)), 1, trial))
        return stride

    def _in_jax(self, prior: Prior, groups: list[Layer]) -> tuple[Tensor, Tensor]:
        tapers, analysed = self._horizontal(prior.space.grid, prior.observations), jnp.asarray(prior.perturbations)
        increment = 0 * analysed[0]
        for layer in groups:
            moved, own = local_update(analysed[:, layer.fields], layer.tapered(tapers), *prior.scaled)
            increment, analysed = increment.at[layer.fields].set(moved), analysed.at[:, layer.fields].set(own)
        return increment, analysed

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        space, perturbations, (scaled, innovation) = prior.space, prior.perturbations, prior.scaled
        groups = layers(space, prior.observations, self.taper)
        if is_traced(perturbations, scaled, innovation, self.taper.horizontal.length):
            return self._in_jax(prior, groups)
        perturbations, scaled, innovation = (np.asarray(own, float) for own in (perturbations, scaled, innovation))
        found = np.empty((len(perturbations) + 1, *space.shape))

        def work(tile: Tile, near: Array | slice, tapers: Array) -> None:
            own_scaled, own_innovation = scaled[near], innovation[near]
            for layer in groups:
                weights = local_weights(layer.tapered(tapers, tile, near), own_scaled, own_innovation, self.transform)
                own = perturbations[:, layer.fields, *tile]
                local = np.ascontiguousarray(own.reshape(*own.shape[:2], -1).T)
                found[:, layer.fields, *tile] = (local @ weights).T.reshape(-1, *own.shape[1:])

        if (stride := self._stride(prior)) == 1:
            for_each_tile(space.grid, prior.observations, self.taper.horizontal, len(perturbations), work)
            return found[-1], found[:-1]
        problems, step, ny = self._problems(prior, stride), 4 * stride, space.grid.y.size
        slab = step * max(_HELD // (4 * problems.nodes.points.shape[1] * len(perturbations) ** 2), 1)

        def apply(weights: CoarseWeights, fields: Array | slice, rows: slice) -> None:
            found[:, fields, rows] = weights(perturbations[:, fields, rows], rows)

        for layer, first in product(groups, range(0, ny, slab)):
            weights = CoarseWeights.around(
                space.grid.y, space.grid.x, stride, slice(first, first + slab), problems, layer
            )
            with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
                blocks = [slice(start, start + step) for start in range(first, min(first + slab, ny), step)]
                list(pool.map(partial(apply, weights, layer.fields), blocks))
            del weights
        return found[-1], found[:-1]

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        grid, found = prior.space.grid, [None] * prior.space.shape[0]
        problems = self._problems(prior, stride := self._stride(prior))
        count = -(-problems.nodes.points[..., 0].size * problems.scaled.shape[1] ** 2 // _PART)
        for layer in layers(prior.space, prior.observations, self.taper):
            parts = [later(LocalProblems.solve, *own, 1) for own in problems.in_parts(layer, count)]
            weights = later(CoarseWeights.joined, grid.y, grid.x, stride, *parts)
            for number in np.arange(len(found))[layer.fields]:
                found[number] = weights
        return found

    def _horizontal(self, grid: Grid, observations: Observations) -> Tensor:
        places = grid.cartesian(observations.y, observations.x)
        return tapers_between(grid.box, grid.places_of(), places, self.taper.horizontal)

    def tapers(self, space: Space, observations: Observations) -> Tensor | None:
        plain = self in [LETKF(Taper(self.taper.horizontal), stride=own) for own in (1, None)]
        return self._horizontal(space.grid, observations) if plain else None
