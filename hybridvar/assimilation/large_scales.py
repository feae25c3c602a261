"""A large-scale constraint takes the host's long waves as further observations (Guidard and Fischer 2008).

    J_k = ½ |V^−½ L (x − x_host)|²

L takes means over overlapping tents, whose centres lie half the shortest constrained wavelength apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis, assimilate_sampled
from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.in_memory import ForecastInMemory
from hybridvar.assimilation.incremental import Guess, Problem
from hybridvar.assimilation.scheme import Scheme
from hybridvar.errors import InputError
from hybridvar.filters.base import CycleContext
from hybridvar.geometry import Space
from hybridvar.geometry.axis import Axis
from hybridvar.observations import Observations, Operator
from hybridvar.observations.bias import BiasControl
from hybridvar.observations.errors import ObservationError
from hybridvar.variational.problem import LinearProblem


@dataclass(frozen=True)
class Constraint:
    """A Constraint holds further observations that are linear in the state, and pass no check."""

    operator: Operator  # from the states of a window
    value: Array
    error: Array  # the standard deviations, which are independent


def _tents(axis: Axis, apart: float) -> tuple[Array, Array]:
    """Return the points and the weights, both (tents, width), of tents along an axis that are about so many apart.

    Each falls to 0 at the centres of its neighbours, and its weights sum to 1. An axis with ends has a tent on each.
    """
    extent = axis.size if axis.periodic else axis.size - 1
    if axis.size == 1 or (axis.periodic and round(extent / apart) < 2):
        return np.arange(axis.size)[None], np.full((1, axis.size), 1 / axis.size)
    intervals = max(round(extent / apart), 1)
    half_width = extent / intervals
    centres = half_width * np.arange(intervals if axis.periodic else intervals + 1)[:, None]
    points = np.ceil(centres - half_width).astype(int) + np.arange(int(2 * half_width) + 1)
    weights = np.maximum(1 - np.abs(points - centres) / half_width, 0)
    if not axis.periodic:
        weights *= (points >= 0) & (points < axis.size)
    return points % axis.size, weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class LargeScales:
    """LargeScales hold L for one state, as the flat indices and weights (means, width), and the error of each mean."""

    index: Array
    weight: Array
    error: Array

    @classmethod
    def of(cls, space: Space, wavelength: float, errors: Mapping[str, float]) -> "LargeScales":
        """Build the means on every level of the variables that have `errors`. The wavelength is in metres or points."""
        grid = space.grid
        grid.require_regular("a large-scale constraint")
        if wavelength < 2 * max(spacing for _, spacing in grid.sides):
            raise InputError("its length is under two grid spacings, which is the shortest wave.")
        dy, dx = grid.spacing
        rows, row_weights = _tents(grid.y, wavelength / 2 / dy)
        columns, column_weights = _tents(grid.x, wavelength / 2 / dx)
        count = len(rows) * len(columns)
        in_a_field = (grid.x.size * rows[:, None, :, None] + columns[None, :, None, :]).reshape(count, -1)
        weight = (row_weights[:, None, :, None] * column_weights[None, :, None, :]).reshape(count, -1)
        fields = np.concatenate([space.indices(name) for name in errors])
        error_by_field = [errors[space.name_of(field)] for field in fields]
        return cls(
            index=np.concatenate([field * grid.size + in_a_field for field in fields]),
            weight=np.tile(weight, (len(fields), 1)),
            error=np.repeat(error_by_field, count),
        )

    def towards(self, host: Array, slot: int = 0) -> Constraint:
        """Return the constraint towards a host's state on the analysis grid, for this time of a window."""
        value = np.sum(self.weight * host.ravel()[self.index], axis=1)
        return Constraint(Operator.of(slot * host.size + self.index, self.weight), value, self.error)


@dataclass(frozen=True, eq=False)
class _WithFurtherRows(ObservationError):
    """_WithFurtherRows is R for some reports, and after them for further rows whose errors are independent."""

    reports: ObservationError

    @property
    def decorrelation(self) -> csr_array | None:
        if self.reports.decorrelation is None:
            return None
        further = eye_array(len(self.sigma) - len(self.reports.sigma))
        return csr_array(block_diag([self.reports.decorrelation, further]))


class _ConstrainedProblem(Problem):
    """A _ConstrainedProblem has the rows of a constraint after those of the reports."""

    constraint: Constraint

    def _departure(self, guess: Guess) -> Array:
        """Return the constraint's values less those of a guess."""
        return self.constraint.value - self.constraint.operator(guess.states)

    def value(self, guess: Guess) -> float:
        """Return J with the nonlinear model and operators, and with J_k."""
        return super().value(guess) + np.sum((self._departure(guess) / self.constraint.error) ** 2) / 2

    def linearised(self, guess: Guess) -> LinearProblem:
        """Return the linear problem about a guess, with the further rows."""
        linear = super().linearised(guess)
        reports = len(linear.d)
        count = reports + len(self.constraint.value)
        further = (piece._replace(rows=reports + piece.rows) for piece in self.constraint.operator.pieces())
        parameters = linear.parameters
        if parameters:
            parameters = replace(parameters, effect=Operator.of_pieces(count, parameters.effect.pieces()))
        return LinearProblem(
            space=linear.space,
            B=linear.B,
            H=Operator.of_pieces(count, [*linear.H.pieces(), *further]),
            R=_WithFurtherRows(np.concatenate([linear.R.sigma, self.constraint.error]), linear.R),
            d=np.concatenate([linear.d, self._departure(guess)]),
            guess=linear.guess,
            parameters=parameters,
        )


@dataclass(frozen=True)
class _ConstrainedForecast(ForecastInMemory):
    """A _ConstrainedForecast is a forecast in memory whose variational problem has a constraint."""

    constraint: Constraint

    def problem(self, scheme: Scheme, departures: Departures, bias: BiasControl | None) -> Problem:
        """Return the variational problem of these departures and of the constraint."""
        problem = _ConstrainedProblem(scheme, self.forecast.whole, departures, bias, first_tangent=departures.operator)
        problem.constraint = self.constraint
        return problem


def assimilate_towards(
    constraint: Constraint, scheme: Scheme, forecast: Forecast, observations: Observations, context: CycleContext
) -> Analysis:
    """Analyse a forecast as `assimilate` does, with a constraint in J. The filter knows only the reports."""
    scheme = scheme.adapted(forecast.perturbations, forecast.shifted)
    sampled = _ConstrainedForecast(forecast, departures_of(scheme, forecast, observations), constraint)
    return assimilate_sampled(scheme, sampled, context)
