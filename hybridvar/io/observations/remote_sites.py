"""Give the reports of remote sensing the ground that their column of air stands on."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.observations.headings import key_of
from hybridvar.io.observations.terrain import needed_ground
from hybridvar.io.observations.vertical_columns import ABOVE_GROUND, PRESSURE_ALTITUDE, metres_of
from hybridvar.observations import Observations, Status
from hybridvar.observations.batch import distinct_rows
from hybridvar.observations.derived import Derived
from hybridvar.quantities import TABLE
from hybridvar.quantities.air import HUMIDITY_FORMS
from hybridvar.quantities.remote import BRIGHTNESS_TEMPERATURE


def _base(atmosphere: Atmosphere, operator: Derived, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the pressure and the height of the ground at each place, or NaN where the fields do not give them.

    Either follows from the other by the background's geopotential, or by its pressure at sea level.
    """
    what = f"reports of '{operator.name}'"
    surface = atmosphere.surface_pressure(y, x)
    ground = atmosphere.ground(y, x)
    if np.isfinite(surface).any():
        if not atmosphere.has_orography and operator.quantity != BRIGHTNESS_TEMPERATURE:  # which needs no heights
            ground = atmosphere.height_at(y, x, surface)
        return surface, needed_ground(atmosphere, ground, what) if operator.needs_ground else ground

    if not atmosphere.has_orography:
        ground = np.zeros(len(y))
    surface = atmosphere.pressure_at(y, x, ground, ground)
    if np.isfinite(surface).any():
        if not atmosphere.has_orography:
            warn(f"The fields have no orography and no surface pressure, so for {what} the air goes down to sea level.")
        return surface, ground
    if operator.needs_ground:
        warn(
            "The fields have no surface pressure, sea-level pressure or geopotential, so the heights of their levels "
            f"are not known, and {what} are not used."
        )
        return surface, np.full(len(y), np.nan)
    warn(f"The fields have no surface pressure, so for {what} that of the standard atmosphere stands in.")
    return surface, atmosphere.ground(y, x)


def refuse_other_heights(table: pd.DataFrame, is_refractivity: Array) -> None:
    """Refuse refractivities whose height is no geometric one above sea level."""
    if not is_refractivity.any():
        return
    height = metres_of(table, "height")[is_refractivity]
    geopotential = [heading for heading in table.columns if re.match("geopotential|gph", key_of(heading))]
    for heading in *geopotential, ABOVE_GROUND, PRESSURE_ALTITUDE:
        if np.any((metres_of(table, heading)[is_refractivity] == height) & (height > 0)):
            raise InputError(f"a refractivity needs its geometric height above sea level, and not '{heading}'.")


def with_remote_sites(atmosphere: Atmosphere, operators: Sequence[Derived], reports: Observations) -> Observations:
    """Return the reports with a base under each column of air whose pressure and height agree."""
    assert reports.site is not None
    space = atmosphere.layout.space
    site = reports.site.copy()
    is_on_grid = np.isfinite(reports.y + reports.x)
    for number, operator in enumerate(operators, len(space.names)):
        row = TABLE.get(operator.quantity or "")
        if not (operator.column and row and row.is_remote):
            continue
        rows = np.flatnonzero((reports.variable == number) & is_on_grid)
        if not (reports.status[rows] == Status.USED).any():
            continue
        is_dry = not any(space.identity(variable.name).name in HUMIDITY_FORMS for variable in operator.inputs)
        if is_dry and Status.NO_HUMIDITY not in operator.reasons:
            warn(f"No humidity is analysed on levels, so for reports of '{operator.name}' the air is taken to be dry.")
        if operator.deepest.coordinate == PRESSURE:
            firsts, place = distinct_rows(reports.y[rows], reports.x[rows])
            surface, ground = _base(atmosphere, operator, reports.y[rows[firsts]], reports.x[rows[firsts]])
            site[rows, 0] = np.where(np.isnan(surface[place]), site[rows, 0], surface[place])
            site[rows, 1] = ground[place]
    return replace(reports, site=site)
