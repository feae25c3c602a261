"""This model solves the rotating shallow-water equations on an f-plane, driven towards unstable jets.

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
from hybridvar.geometry import Axis, Calculus, Correlation, Grid, Space, Variable, Wind, plane
from hybridvar.geometry.axis import difference_matrix
from hybridvar.models.base import Model, Nest, Step, runge_kutta
from hybridvar.units import GRAVITY

Positive = Annotated[float, Gt(0)]
Points = Annotated[int, Ge(12), Le(2048)]

_HOUR = 3600  # s
_DAY = 86400  # s
_CYCLE = 6.0 * _HOUR
_IMAGE_JETS = 8  # beyond each end of the domain, so that the sum over the jets is periodic
_INITIAL_JET_SHARE = 1 / 8  # of the jets' full strength, in the first state
_INITIAL_NOISE = 10  # m of height


@dataclass(frozen=True)
class ShallowWater:
    """A ShallowWater holds the parameters of the shallow-water model on a doubly periodic domain."""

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
        """Return the doubly periodic grid, with `refinement` times as many points each way."""

        def coordinates(points: int) -> Array:
            return np.arange(points * self.refinement) * 1e3 * self.spacing_km / self.refinement

        return plane(coordinates(self.ny), coordinates(self.nx), periodic=True, coriolis=self.coriolis)

    def jets(self, y: Array) -> Array:
        """Return the state (3, ny, 1) that the flow is driven towards, at the coordinates `y` in metres.

        Its u is a row of sech² jets of alternating sign, its v is zero, and its h is in geostrophic balance.
        """
        pair_spacing = 1e3 * self.spacing_km * self.ny / self.jet_pairs
        width = 1e3 * self.jet_width_km
        jet_number = np.arange(-_IMAGE_JETS, _IMAGE_JETS + 2 * self.jet_pairs)[:, None]
        sign = (-1.0) ** jet_number
        centre = pair_spacing * (jet_number / 2 + 1 / 4)
        tanh = np.tanh((y - centre) / width)
        u = self.jet_speed * np.sum(sign * (1 - tanh**2), axis=0)
        height_scale = self.coriolis / GRAVITY * self.jet_speed * width
        h = self.depth - height_scale * (np.sum(sign * tanh, axis=0) - 1)
        return np.stack([u, 0 * u, h])[:, :, None]

    def build(self) -> Model:
        """Build the model on the whole periodic domain."""
        return self.on(self.grid())

    def on(self, grid: Grid) -> Model:
        """Build the model on a grid, which is the periodic domain or a window of it."""
        steps = self.steps * self.refinement
        jets = self.jets(grid.y.coordinates)
        step = self._step(grid, jets, time_step=_CYCLE / steps)
        at_rest = np.array([0, 0, self.depth])[:, None, None]
        noise = balanced_noise(self.grid(), length=2e3 * self.jet_width_km)

        def initial(rng: np.random.Generator) -> Array:
            return at_rest + (jets - at_rest) * _INITIAL_JET_SHARE + _INITIAL_NOISE * noise(rng)

        variables = [Variable("u", "m s-1"), Variable("v", "m s-1"), Variable("h", "m")]
        space = Space(grid, variables, winds=[Wind("u", "v")], roles={"z": "h"})
        backward = self._step(grid, jets, time_step=-_CYCLE / steps)
        return Model(space, step, initial, steps=steps, settle=100, backward=backward)

    def _tendency(self, calculus: Calculus, jets: Array) -> Step:
        """Return the function that gives ∂/∂t of a state (u, v, h), with advection and relaxation towards the jets."""

        def tendency(state: Tensor) -> Tensor:
            u, v, h = state
            d_dx = state @ calculus.d_dx.T
            d_dy = calculus.d_dy @ state
            du_dx, _, dh_dx = d_dx
            _, dv_dy, dh_dy = d_dy
            du_dt = self.coriolis * v - GRAVITY * dh_dx
            dv_dt = -self.coriolis * u - GRAVITY * dh_dy
            dh_dt = -h * (du_dx + dv_dy)
            following_the_flow = jnp.stack([du_dt, dv_dt, dh_dt])
            return following_the_flow - u * d_dx - v * d_dy + (jets - state) / (_DAY * self.relaxation_days)

        return tendency

    def _step(self, grid: Grid, jets: Array, time_step: float) -> Step:
        """Return one time step in seconds: Runge-Kutta, then the filter, then the drag on the divergent wind.

        In a step back in time, the filter and the drag still damp.
        """
        calculus = replace(grid.calculus, d_dy=_sixth_order_derivative(grid.y), d_dx=_sixth_order_derivative(grid.x))
        integrate = runge_kutta(self._tendency(calculus, jets), time_step)
        filter_damping = abs(time_step) / (_HOUR * self.filter_hours)
        filter_y = _filter_matrix(grid.y, filter_damping)
        filter_x = _filter_matrix(grid.x, filter_damping)
        divergence_loss = -np.expm1(-abs(time_step) / (_HOUR * self.damping_hours))

        def step(state: Tensor) -> Tensor:
            u, v, h = filter_y @ integrate(state) @ filter_x
            divergence = u @ calculus.d_dx.T + calculus.d_dy @ v
            lost_potential = divergence_loss * calculus.inverse_laplacian(divergence)
            return jnp.stack([u - lost_potential @ calculus.d_dx.T, v - calculus.d_dy @ lost_potential, h])

        return step


def _sixth_order_derivative(axis: Axis) -> Array:
    """Return the derivative along an axis as a matrix of sixth-order differences.

    A periodic axis has them too, in place of spectral ones, so that a limited area has the dynamics of its host.
    """
    if not axis.periodic:
        return axis.derivative()
    halo = 3
    nodes = np.arange(-halo, axis.size + halo)
    wrap_around = np.eye(axis.size)[nodes % axis.size]
    return difference_matrix(axis.step * nodes, axis.step * nodes[halo:-halo]) @ wrap_around


def _filter_matrix(axis: Axis, damping: float) -> Array:
    """Return the filter exp(−damping · sin⁸(kΔ/2)) along an axis, as a symmetric matrix that conserves the sum."""
    order = 4  # of the difference, whose square is of eighth order
    points = np.eye(axis.size)
    if axis.periodic:
        points = np.vstack([points, points[:order]])
    difference = np.diff(points, order, axis=0) / 2**order
    return scipy.linalg.expm(-damping * difference.T @ difference)


def balanced_noise(grid: Grid, length: float) -> Callable[[np.random.Generator], Array]:
    """Return a function that draws states (u, v, h): heights of standard deviation 1 m, with their geostrophic winds.

    `length` is the heights' correlation length in metres. Without a Coriolis parameter the winds are zero.
    """
    root = grid.correlation_root(Correlation(length), discard=1e-5)
    calculus = jax.device_get(grid.calculus)
    wind_per_slope = GRAVITY / grid.coriolis if grid.coriolis else 0.0

    def draw(rng: np.random.Generator) -> Array:
        h = root.drawn(rng)[0]
        dh_dx, dh_dy = calculus.gradient(h)
        return np.stack([-wind_per_slope * dh_dy, wind_per_slope * dh_dx, h])

    return draw


@dataclass(frozen=True)
class LimitedArea(ShallowWater):
    """A LimitedArea holds the parameters of a window in the middle of the periodic domain, which is its host."""

    window_nx: Points = 42
    window_ny: Points = 30
    boundary_points: Annotated[int, Ge(2)] = 4  # the width of the relaxation zone
    host_error: Annotated[float, Ge(0)] = 10.0  # m of height, in the data that the host is drawn towards
    host_error_length_km: Positive = 600.0
    host_gain: Annotated[float, Gt(0), Le(1)] = 0.3

    def build(self) -> Model:
        """Build the model on the window, nested in the model on the whole domain."""
        host = super().build()
        if self.window_ny > self.ny or self.window_nx > self.nx:
            raise InputError(f"the window of {self.window_ny} by {self.window_nx} points is larger than its host.")
        rows = self._centred(self.window_ny, host_points=self.ny)
        columns = self._centred(self.window_nx, host_points=self.nx)
        host_grid = host.space.grid
        grid = plane(host_grid.y.coordinates[rows], host_grid.x.coordinates[columns], coriolis=self.coriolis)
        noise = balanced_noise(host_grid, length=1e3 * self.host_error_length_km)
        nest = Nest(
            host=host,
            window=(rows, columns),
            weight=grid.boundary_weight(1e3 * self.spacing_km * self.boundary_points) ** 3,
            error=lambda rng: self.host_error * noise(rng),
            gain=self.host_gain,
        )
        return replace(self.on(grid), initial=lambda rng: nest.cut(host.initial(rng)), nest=nest)

    def _centred(self, points: int, host_points: int) -> slice:
        """Return the slice of the host's refined axis that a centred window covers. Both counts are unrefined."""
        start = (host_points - points) // 2 * self.refinement
        return slice(start, start + (points - 1) * self.refinement + 1)
