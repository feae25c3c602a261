"""The form of every static covariance: independent spectral fields, routed to the fields of the state."""

from dataclasses import field
from typing import Protocol

import jax.numpy as jnp
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler, split
from hybridvar.geometry import Basis, Points


@pytree
class Route:
    """δx[fields] += scale · basis(mixing · coefficients)."""

    fields: Tensor  # (n,) of the state
    mixing: Tensor  # (n, control fields): standard deviations, vertical correlations and regressions
    basis: Basis
    scale: Tensor  # (n, ny, nx), or of length 1 along any axis on which it is constant

    def _mix(self, coefficients: Tensor) -> Tensor:
        return jnp.tensordot(self.mixing, coefficients, axes=1)

    def on_grid(self, coefficients: Tensor) -> Tensor:
        return self.scale * self.basis.on_grid(self._mix(coefficients))

    def at(self, coefficients: Tensor, points: Points, state_fields: int) -> Tensor:
        """Zero at points of other fields. All points are evaluated, so that shapes depend on their number alone."""
        place = jnp.full(state_fields, -1).at[self.fields].set(jnp.arange(len(self.fields)))[points.field]
        which = jnp.maximum(place, 0)
        scale = self.scale.at[which, points.y, points.x].get(mode="clip")
        return jnp.where(place < 0, 0, scale) * self.basis.one_at(self._mix(coefficients), which, points.y, points.x)


class Root(Protocol):
    @property
    def size(self) -> int:
        """The number of control values of each control field."""

    def coefficients(self, control: Tensor) -> Tensor:
        """(control fields, size) to (control fields, J, M)."""


@pytree
class Block:
    """Control fields that share one set of spectral modes."""

    root: Root
    routes: tuple[Route, ...]

    @property
    def size(self) -> int:
        return self.routes[0].mixing.shape[1] * self.root.size


@pytree
class StaticCovariance(Covariance):
    blocks: tuple[Block, ...]
    shape: tuple[int, int, int] = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def routed(self, control: Tensor) -> list[tuple[Route, Tensor]]:
        routed = []
        for block, part in zip(self.blocks, split(control, [block.size for block in self.blocks]), strict=True):
            coefficients = block.root.coefficients(part.reshape(-1, block.root.size))
            routed += [(route, coefficients) for route in block.routes]
        return routed

    def on_grid(self, control: Tensor) -> Tensor:
        increment = jnp.zeros(self.shape)
        for route, coefficients in self.routed(control):
            increment = increment.at[route.fields].add(route.on_grid(coefficients))
        return increment

    def _at(self, points: Points, control: Tensor) -> Tensor:
        return sum(route.at(coefficients, points, self.shape[0]) for route, coefficients in self.routed(control))

    def at(self, points: Points) -> Sampler:
        return Partial(StaticCovariance._at, self, points)
