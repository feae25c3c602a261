"""Solve the variational analysis at the reports, in one way whether the fields are in memory or streamed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.incremental import Guess, Problem
from hybridvar.assimilation.revised_errors import with_eased_errors, with_estimated_errors
from hybridvar.assimilation.scheme import Scheme
from hybridvar.errors import warn
from hybridvar.observations.bias import BiasControl, Biases
from hybridvar.variational import Minimum

ProblemOf = Callable[[Departures, BiasControl | None], Problem]


@dataclass(frozen=True)
class Solution:
    """A Solution holds a problem, with the reports' errors as they were in the end, and its minimum."""

    problem: Problem
    guess: Guess
    minimum: Minimum

    @property
    def residual(self) -> Array:
        """Return observed minus the minimum, at the reports that were used and before any value is clipped."""
        return self.problem.residual(self.guess)

    @property
    def bias_control(self) -> Array:
        """Return the part of the control vector that moves the biases."""
        return self.guess.control[self.problem.of_bias]


def bias_control(scheme: Scheme, biases: Biases | None, departures: Departures) -> BiasControl | None:
    """Return the control of the reports' biases, if they are corrected. `biases` are what an earlier analysis left."""
    used = departures.observations[departures.used]
    if scheme.bias is None or used.bias_group is None:
        return None
    is_first = not (biases and len(biases.groups))
    if is_first and len(used) and np.all(used.bias_group[:, 0] != ""):
        warn(
            "Every report is corrected for bias, so the biases can drift with the model. Name the types or stations "
            "that are to stay uncorrected in observations.bias.anchors."
        )
    return BiasControl(scheme.bias, biases or Biases.unknown(len(scheme.bias.terms)), used)


def biases_of_new_channels(scheme: Scheme, biases: Biases | None, departures: Departures) -> Array:
    """Return a first fit to the background of each used report's bias, if its channel is new, and else 0.

    A filter fits the biases only after its analysis, which would otherwise take up a new channel's whole bias.
    """
    used = departures.used_reports
    if scheme.bias is None or used.bias_group is None or used.has_new_bias is None:
        return np.zeros(len(used))
    known = biases or Biases.unknown(len(scheme.bias.terms))
    channel = used.bias_group[:, 0]
    is_new = used.has_new_bias & (channel != "") & (known.places(channel) < 0)
    if not is_new.any():
        return np.zeros(len(used))
    control = BiasControl(scheme.bias, known, used)
    return is_new * control(control.fitted(is_new * departures.innovation[departures.used], departures.error))


def solve_at_reports(scheme: Scheme, biases: Biases | None, departures: Departures, problem_of: ProblemOf) -> Solution:
    """Minimise J, and do so again if that shows that the reports' errors need revising."""

    def solution_of(departures: Departures) -> Solution:
        problem = problem_of(departures, bias_control(scheme, biases, departures))
        return Solution(problem, *problem.solve())

    solution = solution_of(departures)
    if departures.observations.correlations and (estimated := with_estimated_errors(departures, solution.residual)):
        solution = solution_of(estimated)
    if not solution.minimum.converged and (eased := with_eased_errors(solution.problem.departures)):
        solution = solution_of(eased)
    return solution
