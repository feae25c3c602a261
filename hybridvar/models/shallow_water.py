"""The rotating shallow-water equations on an f-plane, driven towards unstable jets.

    du/dt = f v − g ∂h/∂x      dv/dt = −f u − g ∂h/∂y      dh/dt = −h (∂u/∂x + ∂v/∂y)

Every variable also relaxes towards pairs of opposed, balanced jets. They are far too sharp to be stable, so the
flow keeps breaking into eddies. An eighth-order filter takes out the shortest waves, and a drag on the divergent
wind takes out the gravity waves, as initialisation does in a forecast system.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from annotated_types import Ge, Gt, Le

from hybridvar.arrays import Array, Tensor
from hybridvar.errors import InputError
from hybridvar.geometry import Axis, Correlation, Grid, Space, Variable, Wind, plane
from hybridvar.geometry.axis import difference_matrix
from hybridvar.models.base import Model, Nest, runge_kutta
from hybridvar.units import GRAVITY

Positive = Annotated[float, Gt(0)]
Points = Annotated[int, Ge(12), Le(2048)]
_CYCLE = 6 * 3600.0  # s


@dataclass(frozen=True)
class ShallowWater:
    """A doubly periodic domain."""

    nx: Points = 48
    ny: Points = 32
    spacing_km: Positive = 200.0
    refinement: Annotated[int, Ge(1), Le(8)] = 1  # more points and steps on the same domain
    steps: Annotated[int, Ge(1)] = 24  # in 6 h
    coriolis: float = 1e-4  # s⁻¹
    depth: Positive = 2000.0  # m
    jet_speed: float = 140.0  # m/s, of the forcing; the flow itself stays far slower
    jet_pairs: Annotated[int, Ge(1)] = 3
    jet_width_km: Positive = 250.0
    relaxation_days: Positive = 3.0
    filter_hours: Positive = 6.0  # the e-folding time of the shortest wave
    damping_hours: Positive = 3.0  # the e-folding time of the divergent wind

    def grid(self) -> Grid:
        y, x = (
            np.arange(size * self.refinement) * 1e3 * self.spacing_km / self.refinement for size in (self.ny, self.nx)
        )
        return plane(y, x, periodic=True, coriolis=self.coriolis)

    def jets(self, y: Array) -> Array:
        """The state that the flow is driven towards, (3, ny, 1)."""
        pair, width = 1e3 * self.spacing_km * self.ny / self.jet_pairs, 1e3 * self.jet_width_km
        centres = np.arange(-8, 8 + 2 * self.jet_pairs)[:, None]
        sign, distance = (-1.0) ** centres, (y - pair * (centres / 2 + 1 / 4)) / width
        u = self.jet_speed * np.sum(sign * (1 - np.tanh(distance) ** 2), axis=0)
        h = self.depth - self.coriolis / GRAVITY * self.jet_speed * width * (
            np.sum(sign * np.tanh(distance), axis=0) - 1
        )
        return np.stack([u, 0 * u, h])[:, :, None]

    def build(self) -> Model:
        return self.on(self.grid())

    def on(self, grid: Grid) -> Model:
        steps, jets, calculus = self.steps * self.refinement, self.jets(grid.y.coordinates), grid.calculus
        calculus = replace(calculus, d_dy=_difference(grid.y), d_dx=_difference(grid.x))
        damping = _CYCLE / steps / (3600 * self.filter_hours)
        filter_y, filter_x = _filter(grid.y, damping), _filter(grid.x, damping)

        def tendency(state: Tensor) -> Tensor:
            (u, v, h), d_dx, d_dy = state, state @ calculus.d_dx.T, calculus.d_dy @ state
            forces = self.coriolis * v - GRAVITY * d_dx[2], -self.coriolis * u - GRAVITY * d_dy[2]
            sources = jnp.stack([*forces, -h * (d_dx[0] + d_dy[1])])
            return sources - u * d_dx - v * d_dy + (jets - state) / (86400 * self.relaxation_days)

        advance, rest = runge_kutta(tendency, _CYCLE / steps), np.array([0, 0, self.depth])[:, None, None]
        loss = -np.expm1(-_CYCLE / steps / (3600 * self.damping_hours))

        def step(state: Tensor) -> Tensor:
            u, v, h = filter_y @ advance(state) @ filter_x
            potential = loss * calculus.inverse_laplacian(u @ calculus.d_dx.T + calculus.d_dy @ v)
            return jnp.stack([u - potential @ calculus.d_dx.T, v - calculus.d_dy @ potential, h])

        variables = [Variable("u", "m s-1"), Variable("v", "m s-1"), Variable("h", "m")]
        noise = balanced_noise(self.grid(), 2e3 * self.jet_width_km)
        return Model(
            Space(grid, variables, [Wind("u", "v")], {"z": "h"}),
            step,
            lambda rng: rest + (jets - rest) / 8 + 10 * noise(rng),
            steps,
            settle=100,
        )


def _difference(axis: Axis) -> Array:
    """Sixth-order differences on a periodic axis too, so that a limited area has the dynamics of its host."""
    if not axis.periodic:
        return axis.derivative()
    nodes = np.arange(-3, axis.size + 3)
    return difference_matrix(axis.step * nodes, axis.step * nodes[3:-3]) @ np.eye(axis.size)[nodes % axis.size]


def _filter(axis: Axis, damping: float) -> Array:
    """exp(−damping · sin⁸(kΔ/2)) as a symmetric matrix, which conserves the sum."""
    identity = np.eye(axis.size)
    difference = np.diff(np.vstack([identity, identity[:4]]) if axis.periodic else identity, 4, axis=0) / 16
    return scipy.linalg.expm(-damping * difference.T @ difference)


def balanced_noise(grid: Grid, length: float) -> Callable[[np.random.Generator], Array]:
    """Random heights of standard deviation 1 m, with their geostrophic winds."""
    root, calculus = grid.correlation_root(Correlation(length), 1e-5), jax.device_get(grid.calculus)
    per_slope = GRAVITY / grid.coriolis if grid.coriolis else 0.0

    def draw(rng: np.random.Generator) -> Array:
        d_dx, d_dy = calculus.gradient(h := root.drawn(rng)[0])
        return np.stack([-per_slope * d_dy, per_slope * d_dx, h])

    return draw


@dataclass(frozen=True)
class LimitedArea(ShallowWater):
    """A window in the middle of the periodic domain, which is its host."""

    window_nx: Points = 42
    window_ny: Points = 30
    boundary_points: Annotated[int, Ge(2)] = 4  # the width of the relaxation zone
    host_error: Annotated[float, Ge(0)] = 10.0  # m of height, in the data that the host is drawn towards
    host_error_length_km: Positive = 600.0
    host_gain: Annotated[float, Gt(0), Le(1)] = 0.3

    def build(self) -> Model:
        host, fine = super().build(), self.refinement
        outer, inner = (self.ny, self.nx), (self.window_ny, self.window_nx)
        if any(size > whole for size, whole in zip(inner, outer, strict=True)):
            raise InputError(f"the window of {inner[0]} by {inner[1]} points is larger than its host.")
        starts = [(whole - size) // 2 * fine for size, whole in zip(inner, outer, strict=True)]
        rows, columns = (slice(start, start + (size - 1) * fine + 1) for start, size in zip(starts, inner, strict=True))
        whole = host.space.grid
        grid = plane(whole.y.coordinates[rows], whole.x.coordinates[columns], coriolis=self.coriolis)
        noise = balanced_noise(whole, 1e3 * self.host_error_length_km)
        weight = grid.boundary_weight(1e3 * self.spacing_km * self.boundary_points) ** 3
        nest = Nest(host, (rows, columns), weight, lambda rng: self.host_error * noise(rng), self.host_gain)
        return replace(self.on(grid), initial=lambda rng: nest.cut(host.initial(rng)), nest=nest)
