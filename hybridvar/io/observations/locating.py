"""From a table to the arrays that the analysis takes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import concerning
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import Names
from hybridvar.io.observations import selection, terrain
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.formats.columns import DUPLICATE, FLAGGED, SOURCE_STATUS
from hybridvar.io.observations.forms import repeated_in_another_form
from hybridvar.io.observations.predictors import with_bias_model
from hybridvar.io.observations.selection import texts_of
from hybridvar.io.observations.usage import Usage
from hybridvar.io.observations.values import values_of
from hybridvar.io.observations.vertical import placed
from hybridvar.observations import Observations, Status
from hybridvar.observations.batch import reject
from hybridvar.units import conversion


def _positions(table: pd.DataFrame, layout: Layout) -> tuple[Array, Array, Array]:
    """y, x, and which rows have no valid position. Latitude and longitude go before x and y."""
    frame = layout.frame
    latitude, longitude, y, x = (column_of(table, name) for name in ("latitude", "longitude", "y", "x"))
    for name, values, direction in zip("xy", (x, y), reversed(frame.directions), strict=False):
        for unit in set(texts_of(table, f"{name}_units").unique()) - {""}:
            with concerning(f"the observations' column '{name}'"):
                values[table[f"{name}_units"] == unit] *= conversion(unit, direction.units)[0]
    valid = np.isfinite(x) & (np.isfinite(y) | (len(frame.directions) == 1)) & bool(frame.directions)
    y, x = frame.locate(y, x)
    geographic = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 720)
    if geographic.any() and (frame.grid.earth or not valid.any()):
        with concerning("observations"):
            y[geographic], x[geographic] = frame.grid.locate(latitude[geographic], longitude[geographic])
        valid |= geographic
    return y, x, ~valid


def to_observations(table: pd.DataFrame, atmosphere: Atmosphere, usage: Usage) -> tuple[Observations, Array]:
    """With the correction for its station's height that each value has had."""
    count, layout = len(table), atmosphere.layout
    names = Names(layout.space, layout.background, usage.derived, usage.names)
    y, x, nowhere = _positions(table, layout)
    pressure = placed(table, names, atmosphere, y, x)
    variable, value, error = values_of(table, names, usage, atmosphere, np.column_stack([y, x, pressure]))
    slot, beyond = np.zeros(count, int), np.zeros(count, bool)
    if usage.times:
        slot, beyond = selection.slots(table, layout, usage.times)
    if usage.window or not usage.times:
        beyond |= selection.outside_window(table, layout, usage.window, usage.in_series)

    stations = texts_of(table, "station")
    station, time = pd.factorize(stations.mask(stations == ""), sort=True)[0], selection.time_codes(table, layout)
    withheld, status = selection.withheld(table, usage.withhold, y, x), np.zeros(count, int)
    late = selection.lateness(table, layout, usage.times, slot)
    reports = Observations(variable, value, error, y, x, pressure, station, time, withheld, status, slot, late)
    elevation = terrain.elevation_of(table, atmosphere.orography is not None)
    reports = replace(reports, site=terrain.sites(names, atmosphere, reports, elevation))

    marked = texts_of(table, SOURCE_STATUS)
    for where, reason in (
        ((marked == DUPLICATE).to_numpy(), Status.DUPLICATE),
        (variable < 0, Status.UNKNOWN_VARIABLE),
        (nowhere, Status.INVALID_POSITION),
        (beyond, Status.OUTSIDE_WINDOW),
        ((marked == FLAGGED).to_numpy(), Status.FLAGGED),
        (selection.matching(table, usage.exclude, "exclude"), Status.EXCLUDED),
        (terrain.distance_moved(names, reports) > (usage.height_difference or np.inf), Status.FAR_FROM_GROUND),
    ):
        reject(status, where, reason)
    reject(status, repeated_in_another_form(names, reports), Status.DUPLICATE)
    reports = with_bias_model(table, names, usage.bias, reports) if usage.bias else reports
    correction = terrain.height_correction(names, atmosphere, reports)
    return replace(reports, value=value + correction), correction
