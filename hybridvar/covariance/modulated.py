"""Covariances made from another: multiplied by a similarity, or interpolated to another grid."""

from collections.abc import Iterable
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.geometry import Points, Regridding, Similarity
from hybridvar.geometry.similarity import Modes

_SMALL = 100_000  # values, up to which all modes are taken at once


@pytree
class Modulated(Covariance):
    """δx = Σ_m φ_m(h) U χ_m, whose covariance is B ∘ exp(−Δh²/2L²)."""

    covariance: Covariance
    modes: Modes

    @property
    def size(self) -> int:
        return self.modes.count * self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        below, first, second = self.modes.between(self.modes.place)

        def add(total: Tensor, mode: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
            own = self.covariance.on_grid(mode[0])
            phi = first * mode[1][below] + second * mode[1][below + 1]
            return total + (own.reshape(-1, *phi.shape) * phi).reshape(own.shape), None

        controls = control.reshape(self.modes.count, -1)
        start = jnp.zeros_like(jax.eval_shape(self.covariance.on_grid, controls[0]))
        return jax.lax.scan(add, start, (controls, self.modes.table.T))[0]

    def at(self, points: Points) -> Sampler:
        return Partial(_modulated, self.covariance.at(points), self.modes.at(points.field, points.y, points.x).T)


def _modulated(sampler: Sampler, modes: Tensor, control: Tensor) -> Tensor:
    if modes.size + control.size <= _SMALL:
        return jnp.sum(jax.vmap(sampler)(control.reshape(len(modes), -1)) * modes, axis=0)

    def add(total: Tensor, mode: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
        return total + sampler(mode[0]) * mode[1], None

    return jax.lax.scan(add, jnp.zeros(modes.shape[1], control.dtype), (control.reshape(len(modes), -1), modes))[0]


def modulated(covariance: Covariance, similarities: Iterable[Similarity]) -> Covariance:
    for own in similarities:
        covariance = Modulated(covariance, own.modes)
    return covariance


@pytree
class Interpolated(Covariance):
    """I B Iᵀ."""

    covariance: Covariance
    regridding: Regridding
    columns: int = field(metadata=STATIC)  # nx of B's own grid

    @property
    def size(self) -> int:
        return self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        return self.regridding(self.covariance.on_grid(control))

    def at(self, points: Points) -> Sampler:
        fields, index, weight = self.regridding.stencil(points.field, points.y, points.x)
        around = Points(*(own.ravel().astype(np.int32) for own in (fields, *divmod(index, self.columns))))
        return Partial(_interpolated, self.covariance.at(around), weight)


def _interpolated(sampler: Sampler, weight: Tensor, control: Tensor) -> Tensor:
    return jnp.sum(weight * sampler(control).reshape(weight.shape), axis=1)
