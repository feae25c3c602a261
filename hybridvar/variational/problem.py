"""The linear problem that an outer loop makes: find the δx that best fits both the background and the innovations.

J(χ) = ½ χᵀχ + ½ |R^−½ (H U χ − d)|²        with B = U Uᵀ and δx = U χ
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np
from scipy.sparse import csr_array

from hybridvar.arrays import Array
from hybridvar.covariance.explicit import ExplicitRoot
from hybridvar.geometry import Space
from hybridvar.observations import Operator
from hybridvar.observations.errors import ObservationError, whitening_matrix
from hybridvar.variational.cost import (
    Control,
    CostFunction,
    MatrixCost,
    about,
    cost_function,
    decorrelated,
    observed_covariance,
    with_parameters,
)
from hybridvar.variational.dual import Preconditioner
from hybridvar.variational.inverse import adjoint

Result_co = TypeVar("Result_co", covariant=True)
_NARROW = 32  # weights of H for each report, up to which it is worth holding as a sparse matrix


class Solver(Protocol[Result_co]):
    """A Solver finds the minimum of a linear problem."""

    def solve(self, problem: "LinearProblem") -> Result_co:
        """Return the minimum, in the form that this solver gives it."""


@dataclass(frozen=True)
class Parameters:
    """Parameters are further control values that add to the reports directly, as their biases do."""

    effect: Operator  # from the parameters to the reports
    size: int


@dataclass(frozen=True)
class LinearProblem:
    """A LinearProblem holds B, H, R and d. The solvers, the analysis error and the impact all start from it."""

    space: Space  # of the states that H takes
    B: Control  # as its square root
    H: Operator
    R: ObservationError
    d: Array  # observed minus the guess
    guess: Array | None = None  # the control vector at which H and d were taken, if that is not the background
    parameters: Parameters | None = None
    huber: float | None = None  # the threshold of Huber's norm, if that replaces the square
    preconditioner: Preconditioner | None = None  # for the solver among the observations

    def cost_in(self, single_precision: bool) -> CostFunction:
        """Return J as a function that JAX can compile and differentiate."""
        cost = cost_function(self.space, self.B, self.H, self.d, self.R.sigma, self.huber, single_precision)
        if self.parameters:
            index, weight = self.parameters.effect.stencils()
            cost = with_parameters(cost, index, weight / self.R.sigma[:, None], self.parameters.size)
        if self.R.decorrelation is not None:
            cost = decorrelated(cost, self.R.decorrelation)
        return cost if self.guess is None else about(cost, self.guess)

    def cost_in_numpy(self) -> MatrixCost | None:
        """Return J in a form that needs no compiling, if it is quadratic and has a plain B and a narrow H."""
        root = ExplicitRoot.of(self.B)
        if not root or self.huber or self.parameters or not 0 < self.H.size <= _NARROW * len(self.d):
            return None
        on_state = whitening_matrix(self.R) @ self.H.matrix(self.space.size)
        elements, columns = np.unique(on_state.indices, return_inverse=True)
        on_elements = csr_array((on_state.data, columns, on_state.indptr), shape=(len(self.d), len(elements)))
        matrix = root.observed(on_elements, self.space.points(elements))
        if matrix is None:
            return None
        innovation = self.R.whiten(self.d)
        return MatrixCost(matrix, innovation if self.guess is None else innovation + matrix @ self.guess, self.B.sizes)

    @cached_property
    def cost(self) -> CostFunction:
        """Return J in double precision."""
        return self.cost_in(single_precision=False)

    @property
    def size(self) -> int:
        """Return the length of the control vector."""
        return sum(self.B.sizes) + (self.parameters.size if self.parameters else 0)

    @property
    def start(self) -> Array:
        """Return the control vector from which the iterations start: the guess, or else the background's."""
        return np.zeros(self.size) if self.guess is None else self.guess

    def solve(self, solver: Solver[Result_co]) -> Result_co:
        """Minimise J."""
        return solver.solve(self)

    def with_errors(self, factor: Array) -> "LinearProblem":
        """Return the quadratic problem in which each report's error is multiplied by a factor."""
        return replace(self, R=replace(self.R, sigma=self.R.sigma * factor), huber=None, preconditioner=None)

    def adjoint_at(self, operator: Operator, gradient: Array) -> Array:
        """Return Uᵀ Hᵀ `gradient` for another H, such as that of some withheld reports."""
        cost = cost_function(self.space, self.B, operator, gradient, np.ones(len(gradient)))
        return np.asarray(adjoint(cost, cost.innovation))

    def innovation_covariance(self) -> Array:
        """Return R^−½ (H B Hᵀ + R) R^−ᵀ/², exactly, with one adjoint for each report."""
        count = len(self.d)
        return observed_covariance(self.cost)[:count, :count] + np.eye(count)
