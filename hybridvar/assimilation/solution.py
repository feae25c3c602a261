"""The variational analysis at the reports, which is the same whether the fields are in memory or streamed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.incremental import Guess, Problem
from hybridvar.assimilation.scheme import Scheme
from hybridvar.errors import warn
from hybridvar.observations.bias import BiasControl, Biases
from hybridvar.observations.correlations import ByChannel
from hybridvar.variational import Minimum

_STIFF = 20  # σb/σo of a variable's typical report, from which it is blamed for a minimisation that fails
_EASED = 5  # and the ratio to which its errors are then raised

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


def with_estimated_errors(departures: Departures, residual: Array) -> Departures | None:
    """Estimate the covariances between channels that are not given, or return None if all are.

    `residual` is observed minus a first analysis, at the reports that it used.
    """
    reports = departures.observations
    used = departures.used
    correlations = reports.correlations
    if correlations is None:
        return None
    kernels = list(correlations.kernels)
    error = reports.error.copy()
    channel = correlations.coordinates[:, 0].astype(int)
    for number, kernel in enumerate(correlations.kernels):
        if not isinstance(kernel, ByChannel) or kernel.covariance is not None:
            continue
        is_of_type = (correlations.kernel == number) & (correlations.group >= 0)
        rows = used[is_of_type[used]]
        covariance = kernel.estimate(
            footprint=correlations.group[rows],
            channel=channel[rows],
            innovation=departures.innovation[rows],
            residual=residual[is_of_type[used]],
        )
        is_known = np.isfinite(covariance.diagonal())
        estimated = is_of_type.copy()
        estimated[is_of_type] = is_known[channel[is_of_type]]
        error[estimated] = np.sqrt(covariance.diagonal())[channel[estimated]] * departures.sharpening[estimated]
        for unknown in np.flatnonzero(~is_known):
            covariance[unknown, unknown] = np.median(reports.error[is_of_type & (channel == unknown)] ** 2)
        too_rare = np.setdiff1d(channel[rows], np.flatnonzero(is_known))
        if len(too_rare):
            warn(
                f"observations.correlations.{kernel.name}: too few footprints were used to estimate the errors of "
                f"{', '.join(np.array(kernel.channels)[too_rare])}. Those channels stay independent."
            )
        kernels[number] = replace(kernel, covariance=covariance)
    if tuple(kernels) == correlations.kernels:
        return None
    correlations = replace(correlations, kernels=tuple(kernels))
    return replace(departures, observations=replace(reports, error=error, correlations=correlations))


def _with_eased_errors(solution: Solution) -> Departures | None:
    """Raise the errors of the variables whose nearly exact reports have made the minimisation fail for the others.

    Return None if it converged, if no variable has such reports, or if all have.
    """
    if solution.minimum.converged:
        return None
    departures = solution.problem.departures
    reports = departures.observations
    used = departures.used
    stiffness = departures.background_error[used] / reports.error[used]
    observed = np.unique(reports.variable[used])
    stiff = [int(number) for number in observed if np.median(stiffness[reports.variable[used] == number]) > _STIFF]
    if not 0 < len(stiff) < len(observed):
        return None
    rows = used[np.isin(reports.variable[used], stiff)]
    error = reports.error.copy()
    error[rows] = np.maximum(error[rows], departures.background_error[rows] / _EASED)
    return replace(departures, observations=replace(reports, error=error), least_error=np.inf, eased=tuple(stiff))


def solve_at_reports(scheme: Scheme, biases: Biases | None, departures: Departures, problem_of: ProblemOf) -> Solution:
    """Minimise J, and do so again if that shows that the reports' errors need revising."""

    def solution_of(departures: Departures) -> Solution:
        problem = problem_of(departures, bias_control(scheme, biases, departures))
        return Solution(problem, *problem.solve())

    solution = solution_of(departures)
    if departures.observations.correlations and (estimated := with_estimated_errors(departures, solution.residual)):
        solution = solution_of(estimated)
    if eased := _with_eased_errors(solution):
        solution = solution_of(eased)
    return solution
