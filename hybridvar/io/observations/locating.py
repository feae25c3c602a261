"""Turn a table of reports into the arrays that the analysis takes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import concerning
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import Names
from hybridvar.io.observations import periods, selection, terrain, timing
from hybridvar.io.observations.cells import column_of, texts_of
from hybridvar.io.observations.censoring import values_and_limits
from hybridvar.io.observations.echoes import with_air_at_gates, with_no_echo_floor
from hybridvar.io.observations.footprints import with_surfaces
from hybridvar.io.observations.formats.columns import DUPLICATE, FLAGGED, SOURCE_STATUS
from hybridvar.io.observations.forms import repeated_in_another_form
from hybridvar.io.observations.lapse_rates import lapse_rates
from hybridvar.io.observations.metadata import for_placing, with_metadata
from hybridvar.io.observations.over_ice import as_over_ice
from hybridvar.io.observations.predictors import with_bias_model
from hybridvar.io.observations.quality_indicators import of_low_quality
from hybridvar.io.observations.remote_sites import with_remote_sites
from hybridvar.io.observations.usage import Usage
from hybridvar.io.observations.values import values_of
from hybridvar.io.observations.vectors import with_vectors
from hybridvar.io.observations.vertical import vertical_positions
from hybridvar.observations import Observations, Status
from hybridvar.observations.batch import reject
from hybridvar.observations.nominal import with_nominal_levels
from hybridvar.units import conversion


def _coordinates(table: pd.DataFrame, layout: Layout) -> tuple[Array, Array]:
    """Return the table's columns y and x in the units of the grid's own coordinates, with NaN where they are absent."""
    columns = {"x": column_of(table, "x"), "y": column_of(table, "y")}
    for name, direction in zip(("x", "y"), reversed(layout.frame.directions), strict=False):
        units = texts_of(table, f"{name}_units")
        for unit in set(units.unique()) - {""}:
            with concerning(f"the observations' column '{name}'"):
                scale, _ = conversion(unit, direction.units)
            columns[name][units == unit] *= scale
    return columns["y"], columns["x"]


def _positions(table: pd.DataFrame, layout: Layout) -> tuple[Array, Array, Array]:
    """Return each row's position y and x on the grid, and which rows have no valid position.

    Latitude and longitude go before the columns x and y.
    """
    frame = layout.frame
    latitude = column_of(table, "latitude")
    longitude = column_of(table, "longitude")
    y_coordinate, x_coordinate = _coordinates(table, layout)
    is_line = len(frame.directions) == 1
    is_valid = np.isfinite(x_coordinate) & (np.isfinite(y_coordinate) | is_line) & bool(frame.directions)
    y, x = frame.locate(y_coordinate, x_coordinate)

    is_geographic = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 720)
    if is_geographic.any() and (frame.grid.earth or not is_valid.any()):
        with concerning("observations"):
            y[is_geographic], x[is_geographic] = frame.grid.locate(latitude[is_geographic], longitude[is_geographic])
        is_valid |= is_geographic
    return y, x, ~is_valid


def _time_slots(
    table: pd.DataFrame, layout: Layout, valid_time: np.datetime64 | None, usage: Usage
) -> tuple[Array, Array]:
    """Return the slot of each row among the fields' times, and which rows are outside those times or the window."""
    slot = np.zeros(len(table), int)
    is_outside = np.zeros(len(table), bool)
    if usage.times:
        slot, is_outside = timing.slots(table, valid_time, usage.times)
    if usage.window or not usage.times:
        is_outside |= timing.outside_window(table, layout.space, valid_time, usage.window, usage.in_series)
    return slot, is_outside


def _station_codes(table: pd.DataFrame) -> Array:
    """Return a code for each row's station, in the order of their names, with −1 for a row that names none."""
    stations = texts_of(table, "station")
    codes, _ = pd.factorize(stations.mask(stations == ""), sort=True)
    return codes


def _transformed(names: Names, reports: Observations) -> Observations:
    """Transform the values of the reports whose variable has a transform. Reject, in place, those that are negative."""
    transforms = names.transforms_at(reports.variable)
    is_negative = ~transforms.admits(reports.value)
    reject(reports.status, is_negative, Status.NEGATIVE_AMOUNT)
    return replace(reports, value=np.where(is_negative, np.nan, transforms.forward(reports.value)))


def _completed(
    table: pd.DataFrame, names: Names, atmosphere: Atmosphere, usage: Usage, reports: Observations
) -> Observations:
    """Return the reports with their vectors, and with all that their operators and the model of their biases take."""
    reports = with_remote_sites(atmosphere, usage.operators, reports)
    reports = with_vectors(table, names, reports)
    reports = with_no_echo_floor(names, reports)
    table = with_air_at_gates(table, names, usage.operators, atmosphere, reports)
    reports = with_metadata(table, names, usage.operators, reports)
    reports = with_surfaces(atmosphere, usage.operators, reports)
    reports = with_nominal_levels(names.space, usage.operators, reports)
    if usage.bias:
        variable_names = np.array([*(target.name for target in names.targets), ""], object)[reports.variable]
        is_partial = usage.in_series or usage.has_optional
        reports = with_bias_model(table, variable_names, usage.bias, reports, atmosphere.temperatures, is_partial)
    return reports


def to_observations(table: pd.DataFrame, atmosphere: Atmosphere, usage: Usage) -> tuple[Observations, Array]:
    """Return an observation for each row of a table, and what its value has gained for its station's height.

    The observations are placed on the grid and are in the state's units, transformed if their variable is. Each has its
    status, as far as that is known before the state is.
    """
    layout = atmosphere.layout
    names = Names(layout.space, layout.background, usage.derived, usage.names)
    y, x, has_no_position = _positions(table, layout)
    pressure = vertical_positions(for_placing(table, names, usage.operators), names, atmosphere, y, x)
    period = periods.periods_of(table, names)
    variable, value, error = values_of(table, names, usage, atmosphere, np.column_stack([y, x, pressure]), period)
    value, is_lower_limit = values_and_limits(table, names, usage.upper_limits, variable, value)
    valid_time = time_of(layout.background)
    if valid_time is None:
        valid_time = usage.analysis_time
    slot, is_outside_window = _time_slots(table, layout, valid_time, usage)
    reports = Observations(
        variable=variable,
        value=value,
        error=error,
        y=y,
        x=x,
        pressure=pressure,
        station=_station_codes(table),
        time=timing.time_codes(table, valid_time),
        withheld=selection.withheld(table, usage.withhold, y, x),
        status=np.zeros(len(table), int),
        slot=slot,
        type=texts_of(table, "type").to_numpy(str),
        reported=value.copy(),
        late=timing.lateness(table, valid_time, usage.times, slot),
    )
    elevation = terrain.elevation_of(table, has_orography=atmosphere.orography is not None)
    reports = replace(reports, site=terrain.sites(names, atmosphere, reports, elevation))

    # A report keeps the first of these reasons that applies to it.
    source_status = texts_of(table, SOURCE_STATUS)
    reject(reports.status, (source_status == DUPLICATE).to_numpy(), Status.DUPLICATE)
    reject(reports.status, variable < 0, Status.UNKNOWN_VARIABLE)
    reject(reports.status, periods.of_other_period(table, names, variable, period), Status.OTHER_PERIOD)
    reject(reports.status, has_no_position, Status.INVALID_POSITION)
    reject(reports.status, is_outside_window, Status.OUTSIDE_WINDOW)
    reject(reports.status, (source_status == FLAGGED).to_numpy(), Status.FLAGGED)
    reject(reports.status, of_low_quality(table, usage.lowest_quality), Status.FLAGGED)
    reject(reports.status, selection.rows_matching(table, usage.exclude, "exclude"), Status.EXCLUDED)
    if usage.height_differences:
        is_moved_too_far = terrain.distance_moved(names, reports) > np.array(usage.height_differences)[variable]
        reject(reports.status, is_moved_too_far, Status.FAR_FROM_GROUND)
    reject(reports.status, repeated_in_another_form(names, reports), Status.DUPLICATE)

    reports = _completed(table, names, atmosphere, usage, reports)
    reports = as_over_ice(table, names, atmosphere, reports)
    correction = terrain.height_correction(names, atmosphere, reports, lapse_rates(names, atmosphere, usage, reports))
    reports = _transformed(names, replace(reports, value=reports.value + correction))
    if is_lower_limit.any():
        reports = replace(reports, lower_limit=np.where(is_lower_limit, reports.value, np.nan))
    return reports, correction
