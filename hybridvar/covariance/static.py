"""Every static covariance is a sum of independent spectral fields, which routes take to the fields of the state."""

import math
from dataclasses import field
from typing import Protocol

import jax.numpy as jnp
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler, split_control
from hybridvar.geometry import Basis, Points

_MANY_POINTS = 1 << 20


@pytree
class Route:
    """A Route adds spectral coefficients to some fields: δx[fields] += scale · basis(mixing · coefficients)."""

    fields: Tensor  # (n,) of the state
    mixing: Tensor  # (n, control fields): standard deviations, vertical correlations and regressions
    basis: Basis
    scale: Tensor  # (n, ny, nx), or of length 1 along any axis on which it is constant

    def _mixed(self, coefficients: Tensor) -> Tensor:
        """Return the coefficients (n, J, M) of the route's fields, from those of the control fields."""
        return jnp.tensordot(self.mixing, coefficients, axes=1)

    def on_grid(self, coefficients: Tensor) -> Tensor:
        """Return what the route adds to its fields, (n, ny, nx)."""
        return self.scale * self.basis.on_grid(self._mixed(coefficients))

    def at(self, coefficients: Tensor, points: Points, state_fields: int) -> Tensor:
        """Return what the route adds at some points of a state with so many fields, which is 0 in other fields.

        All points are evaluated, so that shapes depend on their number alone.
        """
        row_of_field = jnp.full(state_fields, -1).at[self.fields].set(jnp.arange(len(self.fields)))
        row = row_of_field[points.field]  # among the route's fields, or −1
        any_row = jnp.maximum(row, 0)
        scale = self.scale.at[any_row, points.y, points.x].get(mode="clip")  # which serves an axis of length 1
        return jnp.where(row < 0, 0, scale) * self.basis.one_at(self._mixed(coefficients), any_row, points.y, points.x)


class Root(Protocol):
    """A Root turns the control values of some control fields into their spectral coefficients."""

    @property
    def size(self) -> int:
        """Return the number of control values of each control field."""

    def coefficients(self, control: Tensor) -> Tensor:
        """Return the coefficients (control fields, J, M) of the control values (control fields, size)."""


@pytree
class SpectralBlock:
    """A SpectralBlock holds control fields that share one set of modes, and their routes to the state."""

    root: Root
    routes: tuple[Route, ...]

    @property
    def size(self) -> int:
        """Return the number of control values of all its control fields."""
        return self.routes[0].mixing.shape[1] * self.root.size


@pytree
class StaticCovariance(Covariance):
    """A StaticCovariance is the sum of independent blocks."""

    blocks: tuple[SpectralBlock, ...]
    shape: tuple[int, int, int] = field(metadata=STATIC)

    @property
    def size(self) -> int:
        """Return the number of control values of all the blocks."""
        return sum(block.size for block in self.blocks)

    def routed(self, control: Tensor) -> list[tuple[Route, Tensor]]:
        """Return every route, with the spectral coefficients that this control vector gives its block."""
        controls = split_control(control, [block.size for block in self.blocks])
        routed = []
        for block, block_control in zip(self.blocks, controls, strict=True):
            coefficients = block.root.coefficients(block_control.reshape(-1, block.root.size))
            routed += [(route, coefficients) for route in block.routes]
        return routed

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the sum of all routes on the grid."""
        increment = jnp.zeros(self.shape)
        for route, coefficients in self.routed(control):
            increment = increment.at[route.fields].add(route.on_grid(coefficients))
        return increment

    def _sampled(self, points: Points, control: Tensor) -> Tensor:
        """Return the sum of all routes at some points."""
        return sum(route.at(coefficients, points, self.shape[0]) for route, coefficients in self.routed(control))

    def at(self, points: Points) -> Sampler:
        """Return a sampler that sums the spectral modes at these points alone.

        Every route goes through all the points, so millions that fill much of the state cost less by way of the grid.
        """
        routes = sum(len(block.routes) for block in self.blocks)
        if len(points.x) > _MANY_POINTS and len(points.x) * routes > math.prod(self.shape):
            return super().at(points)
        return Partial(StaticCovariance._sampled, self, points)
