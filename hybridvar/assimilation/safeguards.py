"""Two limits on what reports may do: to places far from all of them, and to the analysis of other variables."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.incremental import Guess, Problem
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance.scaled import Scaled
from hybridvar.observations.coverage import nearness
from hybridvar.variational import Minimum

_STIFF = 20  # σb/σo of a variable's typical report, from which it is blamed for a minimisation that fails
_EASED = 5  # and the ratio to which its errors are then raised


def within_reach(scheme: Scheme, departures: Departures) -> Scheme:
    """Let the static increment of each variable fade to 0 at the scheme's `reach` from the nearest of its reports.

    A variable that no report bears on goes by all reports. Among the reports themselves the covariance is unchanged.
    """
    used = departures.used
    if scheme.reach is None or scheme.static is None or not len(used):
        return scheme
    space, reports, operator = scheme.space, departures.observations[used], departures.operator[used]
    variable_of_field = space.by_field(range(len(space.names)))
    touched = np.where(operator.weight != 0, variable_of_field[operator.fields(space)], -1)
    maps = []
    for number in range(len(space.names)):
        bears = np.any(touched == number, axis=1)
        network = reports[bears] if bears.any() else reports
        maps.append(nearness(space.grid, network.y, network.x, scheme.reach))
    return replace(scheme, static=Scaled(scheme.static, np.stack(maps), variable_of_field), fading=np.stack(maps))


def _eased(departures: Departures) -> Departures | None:
    """Raise the errors of the variables whose reports are nearly exact, unless there are none, or no others."""
    reports, used = departures.observations, departures.used
    stiffness = departures.background_error[used] / reports.error[used]
    observed = np.unique(reports.variable[used])
    stiff = [int(number) for number in observed if np.median(stiffness[reports.variable[used] == number]) > _STIFF]
    if not 0 < len(stiff) < len(observed):
        return None
    rows = used[np.isin(reports.variable[used], stiff)]
    error = reports.error.copy()
    error[rows] = np.maximum(error[rows], departures.background_error[rows] / _EASED)
    return replace(departures, observations=replace(reports, error=error), least_error=np.inf, eased=tuple(stiff))


def solved(problem_of: Callable[[Departures], Problem], departures: Departures) -> tuple[Problem, Guess, Minimum]:
    """Minimise J. If one variable's tiny errors make that fail for all, raise those errors and minimise it again."""
    problem = problem_of(departures)
    guess, minimum = problem.solve()
    eased = None if minimum.converged else _eased(departures)
    if eased is None:
        return problem, guess, minimum
    problem = problem_of(eased)
    return problem, *problem.solve()
