"""The simplified extended Kalman filter, as ECMWF uses it for the soil: each column alone, with a fixed B.

H is the Jacobian of the reports through the forecast. The columns are taken to be independent, so one run with a
control variable perturbed in all of them gives its part of every column's Jacobian.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, matrix_root
from hybridvar.assimilation.departures import Forecast, departures_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.sequential import Filtered, through_the_window
from hybridvar.errors import DivergenceError, InputError, warn
from hybridvar.filters.rescaling import clip
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations import Observations


@jax.jit
def _tangents(dynamics: Dynamics, state: Tensor, changes: Tensor) -> Tensor:
    return jax.vmap(lambda change: jax.jvp(dynamics.trajectory, [state], [change])[1])(changes)


@jax.jit
def _differences(dynamics: Dynamics, state: Tensor, changes: Tensor) -> Tensor:
    runs = jax.vmap(dynamics.trajectory)(jnp.concatenate([state[None], state + changes]))
    return runs[1:] - runs[0]


@dataclass(frozen=True)
class Columns:
    scheme: Scheme
    perturbation: float | None  # of each run, in σ; None for JAX's derivative

    def first_covariance(self, dynamics: Dynamics, state: Array) -> Array:
        """B of one column, (fields, fields). It stays."""
        if not self.scheme.static_kernels:
            raise InputError("method sekf needs static.variables with a sigma each, and no balance or similarity.")
        covariance = np.sum([modes @ modes.T for _, modes in self.scheme.static_kernels], axis=0)
        change, middle = np.zeros((1, *state.shape)), (..., *(size // 2 for size in state.shape[1:]))
        change[middle] = 0.01 * np.sqrt(covariance.diagonal())
        moved = np.abs(_differences(dynamics, state, change)).max(axis=(0, 1))
        own, moved[middle] = moved[middle].copy(), 0
        if np.any(moved.max(axis=(1, 2)) > 0.01 * own):
            warn("method sekf takes the columns to be independent, but this model couples them. Consider 4dvar.")
        return covariance

    def assimilate(self, forecast: Forecast, observations: Observations, covariance: Array) -> Filtered:
        """The increment is at the start of the window, and the Jacobians carry it to the end."""
        scheme, window, departures = self.scheme, forecast.whole, departures_of(self.scheme, forecast, observations)
        reports, used = departures.observations, departures.used
        space, sigma = scheme.space, np.sqrt(covariance.diagonal())
        controls, states = np.flatnonzero(sigma), window.background.reshape(window.times, *space.shape)
        steps = (self.perturbation or 1) * sigma[controls]
        changes = np.multiply.outer(np.eye(len(sigma))[controls] * steps[:, None], np.ones(space.grid.shape))
        runs = np.asarray((_differences if self.perturbation else _tangents)(window.dynamics, states[0], changes))
        if not np.isfinite(runs).all():
            raise DivergenceError("the Jacobians of sekf are not finite. Try kalman.perturbation: 0.01.")
        columns = np.tensordot(matrix_root(covariance[np.ix_(controls, controls)]) / steps[:, None], runs, (0, 0))

        error = reports.error[used, None]
        scaled = departures.operator[used](columns.reshape(len(columns), *window.background.shape)).T / error
        points, weights = space.grid.stencil(reports.y[used], reports.x[used])
        nearest = points[np.arange(len(used)), weights.argmax(axis=1)]
        hessian = np.tile(np.eye(len(controls)), (space.grid.size, 1, 1))
        right = np.zeros((len(hessian), len(controls)))
        np.add.at(hessian, nearest, scaled[:, :, None] * scaled[:, None])
        np.add.at(right, nearest, scaled * departures.innovation[used, None] / error)
        inverse = np.linalg.inv(hessian).reshape(*space.grid.shape, *hessian.shape[1:])
        analysed = states + np.einsum("ctfyx,yxcd,yxd->tfyx", columns, inverse, right.reshape(inverse.shape[:3]))

        moves, last = [clip(own, *scheme.bounds, None) for own in analysed], columns[:, -1]
        variances = np.stack([np.sum(last**2, axis=0), np.einsum("cfyx,yxcd,dfyx->fyx", last, inverse, last)])
        return Filtered(through_the_window(departures, analysed, moves[-1]), covariance, states[-1], variances)
