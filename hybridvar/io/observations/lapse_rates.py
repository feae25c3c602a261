"""Find the lapse rate by which each report is moved to the model's ground: the user's, or one that is fitted."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.names import Names
from hybridvar.io.observations.formats.columns import NO_PRESSURE
from hybridvar.io.observations.terrain import air_at_the_ground
from hybridvar.io.observations.usage import Usage
from hybridvar.observations import Observations, Status
from hybridvar.observations.batch import distinct_rows
from hybridvar.observations.lapse_rate import FEWEST_STATIONS, Stations, fitted_lapse_rate
from hybridvar.quantities import TABLE, TEMPERATURE
from hybridvar.units import LAPSE_RATE


def _screen_temperatures(names: Names, reports: Observations) -> Array:
    """Return the value in K of each report of the air's temperature at a station, and NaN for the other reports."""
    row = TABLE[TEMPERATURE]
    kelvins = np.full(len(reports), np.nan)
    for index, target in enumerate(names.targets):
        if names.quantity_at(index) == TEMPERATURE and not names.has_levels(index) and row.is_measured_in(target.units):
            scale, offset = row.conversion(target.units, row.units)
            rows = (reports.variable == index) & (reports.pressure != NO_PRESSURE)
            kelvins[rows] = scale * reports.value[rows] + offset
    return kelvins


def _thermometers(names: Names, atmosphere: Atmosphere, usage: Usage, reports: Observations, height: Array) -> Stations:
    """Return the stations that have a say in the fit, each with its report that is nearest in time.

    `height` is that of each report above the model's ground. A place with a withheld temperature has no say.
    """
    assert reports.late is not None
    temperature = _screen_temperatures(names, reports)
    is_known = np.isfinite(temperature + height)
    _, place = distinct_rows(reports.y, reports.x, height)
    has_say = is_known & (reports.status == Status.USED) & ~np.isin(place, place[is_known & reports.withheld])
    if usage.times:
        has_say &= np.array(usage.times)[reports.slot] == time_of(atmosphere.layout.background)
    rows = np.flatnonzero(has_say)
    rows = rows[np.lexsort([temperature[rows], np.abs(reports.late[rows])])]
    _, first = np.unique(place[rows], return_index=True)
    rows = rows[first]

    y = reports.y[rows]
    x = reports.x[rows]
    departure = temperature[rows] + LAPSE_RATE * height[rows] - air_at_the_ground(atmosphere, y, x)
    return Stations(atmosphere.grid.cartesian(y, x), height[rows], departure)


def lapse_rates(names: Names, atmosphere: Atmosphere, usage: Usage, reports: Observations) -> Array:
    """Return the lapse rate at each report, in K/m. Where none can be fitted, it is the standard one."""
    assert reports.site is not None
    if usage.lapse_rate is not None:
        return np.full(len(reports), usage.lapse_rate)
    _, ground, elevation = reports.site.T
    height = elevation - ground
    rows = np.flatnonzero(np.isfinite(height))
    points = atmosphere.grid.cartesian(reports.y[rows], reports.x[rows])
    fitted = fitted_lapse_rate(_thermometers(names, atmosphere, usage, reports, height), points)
    rates = np.full(len(reports), LAPSE_RATE)
    if fitted is None:
        warn(
            f"observations.lapse_rate: auto needs an orography, and temperatures from {FEWEST_STATIONS} stations with "
            f"an elevation. Without them it is {1000 * LAPSE_RATE:g} K/km."
        )
    else:
        rates[rows] = fitted
    return rates
