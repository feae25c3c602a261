"""Run the simplified extended Kalman filter as ECMWF does for the soil: on each column alone, with a fixed B.

H is the Jacobian of the reports through the forecast. The columns are taken to be independent, so one run with a
control variable perturbed in all of them gives its part of every column's Jacobian.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.assimilation.bounding import bound_state
from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.filter_gain import FilterGain, Predicted, influence_by
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.sequential import Filtered, through_the_window, with_final_errors
from hybridvar.covariance import Covariance
from hybridvar.covariance.closed_form import Stencils
from hybridvar.errors import DivergenceError, InputError, warn
from hybridvar.filters.gain import FactoredGain, GainBlock, in_batches
from hybridvar.geometry import Space
from hybridvar.matrices import matrix_root
from hybridvar.models.dynamics import Dynamics, trajectories
from hybridvar.observations import Observations
from hybridvar.observations.errors import ObservationError, whitening_matrix

_PROBE = 0.01  # of σ: the change in one column by which the model's coupling is tested
_COUPLED = 0.01  # of that column's response: the most by which another column may respond
_TOGETHER = 64  # points whose covariance is taken from its root at a time


@jax.jit
def _tangents(dynamics: Dynamics, state: Tensor, changes: Tensor) -> Tensor:
    """Return the first-order change in the trajectory for each change in its first state."""
    return jax.vmap(lambda change: jax.jvp(dynamics.trajectory, [state], [change])[1])(changes)


def _differences(dynamics: Dynamics, state: Array, changes: Array) -> Array:
    """Return the true change in the trajectory for each change in its first state."""
    runs = trajectories(dynamics, np.concatenate([state[None], state + changes]))
    return runs[1:] - runs[0]


def _within_columns(covariance: Covariance, space: Space, fields: Array) -> Array:
    """Return a covariance among some fields within each column, as (ny, nx, fields, fields)."""
    index = np.arange(space.grid.size)[:, None] + fields * space.grid.size  # (columns, fields)
    shape = (*space.grid.shape, len(fields), len(fields))
    forms = covariance.closed_forms
    if forms is not None and all(len(form.scales) == 1 for form in forms):  # whose correlations are 1 in a column
        stencils = Stencils.picking(space.points(index))
        features = (form.corners(stencils).features.reshape(*index.shape, -1) for form in forms)
        return np.reshape(sum(root @ root.swapaxes(1, 2) for root in features), shape)
    blocks = []
    for columns in np.array_split(index, min(math.ceil(index.size / _TOGETHER), len(index))):
        matrix = covariance.among(space.points(columns)).reshape(*columns.shape, *columns.shape)
        blocks.append(np.einsum("cfcg->cfg", matrix))
    return np.concatenate(blocks).reshape(shape)


def _require_errors_within_columns(error: ObservationError, column: Array) -> None:
    """Refuse errors that are correlated between reports of different columns. `column` is that of each report."""
    if error.decorrelation is None:
        return
    reports, others = error.decorrelation.nonzero()
    if np.any(column[reports] != column[others]):
        raise InputError(
            "observations.correlations between different places cannot be used with method sekf, which analyses each "
            "column alone."
        )


@dataclass(frozen=True, kw_only=True)
class ColumnGain(FilterGain):
    """A ColumnGain is the gain of the simplified EKF, by which a report moves its nearest column alone."""

    departures: Departures
    responses: Array  # M U, (controls, times, fields, ny, nx)
    inverse: Array  # (I + GᵀG)⁻¹ of each column, (ny, nx, controls, controls)
    jacobian: Array  # G = R^−½ H M U, (p, controls)
    column: Array  # of each report

    def _for_each_block(self, elements: Array, work: Callable[[GainBlock], None]) -> None:
        """Pass the gain's blocks in the rows of these elements to `work`."""
        controls = len(self.responses)
        inverse = self.inverse.reshape(-1, controls, controls)
        for places in in_batches(len(elements)):
            column = elements[places] % len(inverse)
            near = np.flatnonzero(np.isin(self.column, column))
            left = np.einsum("cn,ncd->nd", self.responses.reshape(controls, -1)[:, elements[places]], inverse[column])
            work(GainBlock(places, near, left, taper=1.0 * (column[:, None] == self.column[near])))

    @property
    def _gain(self) -> FactoredGain:
        """Return K, which gives the increment at every time of the window."""
        return FactoredGain(self._for_each_block, self.jacobian, whitening_matrix(self.departures.error))

    def variance(self) -> Array:
        at_the_end = self.responses[:, -1]
        return np.einsum("cfyx,yxcd,dfyx->fyx", at_the_end, self.inverse, at_the_end)

    def influence(self) -> tuple[Array, Array]:
        departures = self.departures
        used = departures.used
        return influence_by(self._gain, departures.operator[used], departures.error, departures.innovation[used])

    def shares(self, elements: Array, gradient: Array) -> Array:
        return self.departures.innovation[self.departures.used] * self._gain.adjoint(elements, gradient)

    def predicted(self) -> Predicted:
        departures = self.departures
        root = np.zeros((len(departures.status), len(self.responses)))
        root[departures.used] = departures.error.colour(self.jacobian)
        column = np.zeros(len(root), int)
        column[departures.used] = self.column
        return Predicted(departures.innovation, root, group=column)


@dataclass(frozen=True)
class SimplifiedKalmanFilter:
    """The SimplifiedKalmanFilter analyses every column of the grid by itself."""

    scheme: Scheme
    perturbation: float | None  # of each run, in σ; None for JAX's derivative

    @cached_property
    def _controls(self) -> Array:
        """Return the fields that have a variance."""
        return np.flatnonzero(self.scheme.static_variance)

    @cached_property
    def _covariances(self) -> Array:
        """Return B among the control fields of each column, (ny, nx, controls, controls), which never changes."""
        assert self.scheme.static is not None
        return _within_columns(self.scheme.static, self.scheme.space, self._controls)

    def first_covariance(self, dynamics: Dynamics, state: Array) -> Array:
        """Return the columns' mean B, (fields, fields). Warn if the model couples the columns."""
        covariance = np.zeros((len(state), len(state)))
        covariance[np.ix_(self._controls, self._controls)] = self._covariances.mean(axis=(0, 1))
        middle = (..., *(size // 2 for size in state.shape[1:]))
        change = np.zeros((1, *state.shape))
        change[middle] = _PROBE * np.sqrt(covariance.diagonal())
        response = np.abs(_differences(dynamics, state, change)).max(axis=(0, 1))
        in_the_middle = response[middle].copy()
        response[middle] = 0
        if np.any(response.max(axis=(1, 2)) > _COUPLED * in_the_middle):
            warn("method sekf takes the columns to be independent, but this model couples them. Consider 4dvar.")
        return covariance

    def _responses(self, dynamics: Dynamics | None, state: Array, covariance: Array) -> Array:
        """Return the change in the trajectory for each column of B's root, (controls, times, fields, ny, nx)."""
        sigma = np.sqrt(covariance.diagonal())
        controls = self._controls
        steps = (self.perturbation or 1) * sigma[controls]
        changes = np.multiply.outer(np.eye(len(sigma))[controls] * steps[:, None], np.ones(state.shape[1:]))
        assert dynamics is not None
        runs = np.asarray((_differences if self.perturbation else _tangents)(dynamics, state, changes))
        if not np.isfinite(runs).all():
            raise DivergenceError("the Jacobians of sekf are not finite. Try kalman.perturbation: 0.01.")
        return np.einsum("yxcd,ctfyx->dtfyx", matrix_root(self._covariances) / steps[:, None], runs)

    def _gain(self, departures: Departures, responses: Array) -> ColumnGain:
        """Invert I + GᵀG of every column, with G = R^−½ H M U. A report counts in its nearest column."""
        grid = self.scheme.space.grid
        used = departures.used
        controls = len(responses)
        stacked = responses.reshape(controls, -1, *grid.shape)
        jacobian = departures.error.whiten(departures.operator[used](stacked).T)
        corners, weights = grid.stencil(departures.observations.y[used], departures.observations.x[used])
        nearest = corners[np.arange(len(used)), weights.argmax(axis=1)]
        _require_errors_within_columns(departures.error, nearest)

        hessian = np.tile(np.eye(controls), (grid.size, 1, 1))
        np.add.at(hessian, nearest, jacobian[:, :, None] * jacobian[:, None])
        inverse = np.linalg.inv(hessian).reshape(*grid.shape, controls, controls)
        return ColumnGain(
            departures=departures, responses=responses, inverse=inverse, jacobian=jacobian, column=nearest
        )

    def assimilate(self, forecast: Forecast, observations: Observations, covariance: Array) -> Filtered:
        """Analyse one window. The increment is at its start, and the Jacobians carry it to the end."""
        departures = departures_of(self.scheme, forecast, observations)
        return with_final_errors(partial(self._filtered, forecast, covariance), departures)

    def _filtered(self, forecast: Forecast, covariance: Array, departures: Departures) -> Filtered:
        """Solve every column's problem for these departures."""
        window = forecast.whole
        states = window.background.reshape(window.times, *self.scheme.space.shape)
        responses = self._responses(window.dynamics, states[0], covariance)
        gain = self._gain(departures, responses)
        innovation = departures.error.whiten(departures.innovation[departures.used])
        projection = np.zeros(gain.inverse.shape[:-1])  # Gᵀ R^−½ d of every column
        np.add.at(projection.reshape(-1, len(responses)), gain.column, gain.jacobian * innovation[:, None])
        analysed = states + np.einsum("ctfyx,yxcd,yxd->tfyx", responses, gain.inverse, projection)
        moves = [bound_state(self.scheme, *pair) for pair in zip(analysed, states, strict=True)]

        variances = np.stack([np.sum(responses[:, -1] ** 2, axis=0), gain.variance()])
        analysis = through_the_window(self.scheme, forecast, departures, analysed, moves[-1])
        return Filtered(replace(analysis, gain=gain), covariance, states[-1], variances)
