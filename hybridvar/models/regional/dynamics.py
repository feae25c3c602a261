"""This module solves the hydrostatic primitive equations on sigma levels, in the interior of a limited area.

    dV/dt = −(f + u tan φ / a) k × V − ∇Φ − R T ∇ ln ps        dT/dt = κ T ω/p        dq/dt = 0
    ∂ ln ps/∂t = −∫ (∇·V + V·∇ ln ps) dσ                       ∂Φ/∂ ln σ = −R T

A step's change δ solves δ = Δt F(x + α δ), which is the implicit midpoint rule if α is 1/2. It is found by three of
Newton's iterations, in which the gravity waves of a resting, isothermal atmosphere stand for the whole Jacobian. So
only the wind limits the time step, and a steady state stays exactly steady. The halo does not change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Grid
from hybridvar.models.regional.differences import Differences, derivative_matrix, interior, padded, roughness
from hybridvar.units import DRY_AIR, GRAVITY

KAPPA = 2 / 7  # R/cp
_REFERENCE_TEMPERATURE = 300.0  # K: warmer than the air, so that its gravity waves are the faster
_IMPLICITNESS = 0.55  # α: a little over 1/2, which damps the fastest waves
_ITERATIONS = 3  # with two, advection would be unstable


class Air(NamedTuple):
    """Air holds the model's variables or their changes. Each is (levels, ny, nx) from the top down, but the last."""

    u: Tensor
    v: Tensor
    t: Tensor
    q: Tensor
    log_ps: Tensor  # (ny, nx)

    def changed(self, change: "Air", share: float = 1.0) -> "Air":
        """Return the air after a share of a change in its interior."""
        return jax.tree.map(lambda fields, step: fields + padded(share * step), self, change)


def _by_level(matrix: Array, fields: Tensor) -> Tensor:
    """Multiply each column of fields (levels, ny, nx) by a matrix or a vector."""
    return jnp.tensordot(matrix, fields, 1)


class Column:
    """A Column holds the vertical integrals as matrices. Those for Φ and ω are adjoints, which conserves energy."""

    def __init__(self, sigma: Array) -> None:
        """Lay the interfaces midway between the levels `sigma`, which ascend."""
        interfaces = np.r_[0, (sigma[1:] + sigma[:-1]) / 2, 1]
        self.thickness = np.diff(interfaces)
        to_interface_below = np.r_[np.diff(np.log(sigma)) / 2, -np.log(sigma[-1])]  # in ln σ
        from_interface_above = np.r_[0, to_interface_below[:-1]]
        is_below = np.triu(np.ones((len(sigma), len(sigma))), 1)
        log_depths = np.diag(to_interface_below) + is_below * (to_interface_below + from_interface_above)
        self.geopotential = DRY_AIR * log_depths  # above the ground's, from T
        # These act on each layer's outflow, ∇·V + V·∇ ln ps. They give V·∇ ln ps − ω/p, and dσ/dt between the layers.
        self.expansion = log_depths.T * self.thickness / self.thickness[:, None]
        self.sinking = (interfaces[1:-1, None] - (1 - is_below[:-1])) * self.thickness

    def advection(self, sinking: Tensor, fields: Tensor) -> Tensor:
        """Return dσ/dt ∂/∂σ of fields, from dσ/dt at the interfaces between their levels."""
        at_interfaces = jnp.pad(sinking * (fields[1:] - fields[:-1]), [(1, 1), (0, 0), (0, 0)])
        return (at_interfaces[1:] + at_interfaces[:-1]) * (0.5 / self.thickness[:, None, None])


class GravityWaves:
    """GravityWaves solve (1 − τ L) δ = r, in which L holds the linear terms of a resting, isothermal atmosphere.

    Eliminating the wind leaves a Helmholtz equation for the potential P = Φ + R T ln ps. It is diagonal in the
    eigenvectors of the vertical, of the rows and, for each vertical mode, of the columns.
    """

    def __init__(self, differences: Differences, column: Column, seconds: float) -> None:
        """Find the eigenvectors for τ = `seconds`."""
        self._differences = differences
        self._column = column
        self._seconds = seconds
        self._cooling = KAPPA * _REFERENCE_TEMPERATURE * column.expansion  # −∂T/∂t from the divergence
        fall_of_potential = column.geopotential @ self._cooling + DRY_AIR * _REFERENCE_TEMPERATURE * column.thickness
        mass = np.diag(column.thickness)
        squared_speeds, self._from_modes = scipy.linalg.eigh(mass @ fall_of_potential, mass)
        self._to_modes = self._from_modes.T @ mass

        ny, nx = differences.shape
        d_dx = derivative_matrix(nx, differences.dx)
        d_dy = derivative_matrix(ny, differences.dy)
        eigenvalues_x, self._waves_x = np.linalg.eigh(d_dx.T @ d_dx)
        cosine = differences.cosine[:, 0]
        stiffness = d_dy.T @ (cosine[:, None] * d_dy)
        squared_reaches = seconds**2 * squared_speeds
        solutions = [
            scipy.linalg.eigh(np.diag(cosine) + squared_reach * stiffness, np.diag(1 / cosine))
            for squared_reach in squared_reaches
        ]
        eigenvalues_y = np.stack([eigenvalues for eigenvalues, _ in solutions])
        self._from_waves_y = np.stack([eigenvectors for _, eigenvectors in solutions])
        self._to_waves_y = self._from_waves_y.swapaxes(1, 2) * cosine
        self._response = 1 / (eigenvalues_y[:, :, None] + squared_reaches[:, None, None] * eigenvalues_x)

    def _with_divergence(self, air: Air, u: Tensor, v: Tensor) -> Air:
        """Return the air with this wind, and with the temperature and pressure that its divergence leaves after τ."""
        outflow = self._seconds * self._differences.divergence(padded(u), padded(v))
        t = air.t - _by_level(self._cooling, outflow)
        log_ps = air.log_ps - _by_level(self._column.thickness, outflow)
        return Air(u, v, t, air.q, log_ps)

    def _helmholtz(self, forcing: Tensor) -> Tensor:
        """Return P from (1 − τ² c² ∇²) P, in which c is the speed of each vertical mode."""
        spectrum = self._to_waves_y @ (_by_level(self._to_modes, forcing) @ self._waves_x)
        return _by_level(self._from_modes, (self._from_waves_y @ (self._response * spectrum)) @ self._waves_x.T)

    def solve(self, residual: Air) -> Air:
        """Return δ for r = `residual`. Both are interior fields."""
        explicit = self._with_divergence(residual, residual.u, residual.v)
        forcing = _by_level(self._column.geopotential, explicit.t) + DRY_AIR * _REFERENCE_TEMPERATURE * explicit.log_ps
        potential = padded(self._helmholtz(forcing))
        u = residual.u - self._seconds * self._differences.d_dx(potential)
        v = residual.v - self._seconds * self._differences.d_dy(potential)
        return self._with_divergence(residual, u, v)


class PrimitiveEquations:
    """PrimitiveEquations step the air of a limited area without friction or heating."""

    def __init__(self, grid: Grid, sigma: Array, orography: Array, time_step: float) -> None:
        """Prepare steps of `time_step` seconds over ground (ny, nx) in metres."""
        assert grid.earth is not None
        self._differences = Differences(grid)
        self._column = Column(sigma)
        self._gravity_waves = GravityWaves(self._differences, self._column, _IMPLICITNESS * time_step)
        self._coriolis = interior(grid.earth.coriolis)
        self._ground = GRAVITY * orography
        self._d_dlog_sigma = np.asarray(np.gradient(np.eye(len(sigma)), np.log(sigma), axis=0))
        self._time_step = time_step

    def tendency(self, air: Air) -> Air:
        """Return ∂/∂t of the air in the interior."""
        d_dx = self._differences.d_dx
        d_dy = self._differences.d_dy
        column = self._column
        u = interior(air.u)
        v = interior(air.v)
        t = interior(air.t)
        slope_x = d_dx(air.log_ps)
        slope_y = d_dy(air.log_ps)
        pressure_advection = u * slope_x + v * slope_y
        outflow = self._differences.divergence(air.u, air.v) + pressure_advection
        sinking = _by_level(column.sinking, outflow)
        omega_over_p = pressure_advection - _by_level(column.expansion, outflow)
        geopotential = self._ground + _by_level(column.geopotential, air.t)
        turning = self._coriolis + self._differences.curvature * u

        def advection(fields: Tensor) -> Tensor:
            return u * d_dx(fields) + v * d_dy(fields) + column.advection(sinking, interior(fields))

        return Air(
            u=turning * v - d_dx(geopotential) - DRY_AIR * t * slope_x - advection(air.u),
            v=-turning * u - d_dy(geopotential) - DRY_AIR * t * slope_y - advection(air.v),
            t=KAPPA * t * omega_over_p - advection(air.t),
            q=-advection(air.q),
            log_ps=-_by_level(column.thickness, outflow),
        )

    def step(self, air: Air) -> Air:
        """Return the air one time step later."""

        def improve(_: Tensor, change: Air) -> Air:
            tendency = self.tendency(air.changed(change, _IMPLICITNESS))
            residual = jax.tree.map(lambda rate, so_far: self._time_step * rate - so_far, tendency, change)
            return jax.tree.map(jnp.add, change, self._gravity_waves.solve(residual))

        no_change = jax.tree.map(lambda fields: jnp.zeros_like(interior(fields)), air)
        return air.changed(jax.lax.fori_loop(0, _ITERATIONS, improve, no_change))

    def diffused(self, air: Air, share: float) -> Air:
        """Return the air after fourth-order diffusion, which takes this share of a wave of two points.

        What the ground imprints on the pressure and the temperature is left, or air would flow along the slopes.
        """
        rough = jax.tree.map(roughness, air)
        t = interior(air.t)
        imprint = -roughness(self._ground) / (DRY_AIR * t[-1])  # on ln ps
        rough = rough._replace(t=rough.t - _by_level(self._d_dlog_sigma, t) * imprint, log_ps=rough.log_ps - imprint)
        return air.changed(rough, -share)
