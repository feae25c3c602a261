"""Limit how far the static increment reaches beyond the reports."""

from dataclasses import replace

import numpy as np

from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance.scaled import Scaled
from hybridvar.observations.coverage import nearness


def within_reach(scheme: Scheme, departures: Departures) -> Scheme:
    """Let the static increment of each variable fade to 0 at the scheme's `reach` from the nearest of its reports.

    A variable that no report bears on goes by all reports. Among the reports themselves the covariance is unchanged.
    """
    used = departures.used
    if scheme.reach is None or scheme.static is None or not len(used):
        return scheme
    space = scheme.space
    reports = departures.observations[used]
    operator = departures.operator[used]
    variable_of_field = space.by_field(range(len(space.names)))
    maps = []
    for number in range(len(space.names)):
        is_of_variable = variable_of_field == number
        bears_on_it = operator.magnitudes(space.by_element(is_of_variable)) != 0
        network = reports[bears_on_it] if bears_on_it.any() else reports
        maps.append(nearness(space.grid, network.y, network.x, scheme.reach))
    fading = np.stack(maps)
    return replace(scheme, static=Scaled(scheme.static, fading, variable_of_field), fading=fading)
