"""Find the model's ground, and allow for how far from it the stations are."""

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.io.fields.atmosphere import COLDEST_AIR, Atmosphere
from hybridvar.io.fields.conventions import attribute, grib_levels, long_dimensions
from hybridvar.io.fields.identities import identity_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import Names
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.formats.columns import NO_PRESSURE
from hybridvar.observations import Observations, air
from hybridvar.observations.ascent import Ascent
from hybridvar.quantities import (
    HEIGHT,
    HUMIDITIES,
    OROGRAPHY,
    SEA_LEVEL,
    SURFACE_PRESSURE,
    TABLE,
    TEMPERATURE,
    VIRTUAL,
    Quantity,
    WithHeight,
)
from hybridvar.units import GRAVITY, geopotential_scale, standard_pressure

_HIGH_STATION = 500.0  # m: a station above this is seldom near the model's ground
_LOWEST_GROUND = -500  # m, anywhere on Earth
_HIGHEST_GROUND = 8900  # m
_OROGRAPHY_FILL = 1e5  # m: a height of this size or more stands for a missing one


def _is_orography(array: xr.DataArray) -> bool:
    """Tell whether a field is the height or the geopotential of the ground, by its quantity or by its GRIB level."""
    if identity_of(array).name == OROGRAPHY:
        return True
    if attribute(array, "GRIB_shortName") == "z":  # the IFS puts it on model level 1, and HARMONIE at 0 m
        level_type = attribute(array, "GRIB_typeOfLevel")
        levels = [coordinate.values.tolist() for coordinate in grib_levels(array, level_type)]
        return level_type == "surface" or (level_type, levels) in (("hybrid", [1]), ("heightAboveGround", [0]))
    return array.name == "HGT" and "stagger" in array.attrs  # as WRF has it


def find_orography(fields: xr.Dataset) -> str | None:
    """Return the name of the first field that is the orography, or None if there is none."""
    return next((str(name) for name, array in fields.data_vars.items() if _is_orography(array)), None)


def read_orography(layout: Layout, name: str | None) -> Array | None:
    """Return the height of the model's ground in m, (ny, nx), or None if the background has none that can be used.

    `name` is the user's choice of field, and without it one is looked for. With 'none', every height is unknown: NaN.
    """
    if name == "none":
        return np.full(layout.space.grid.shape, np.nan)
    fields = layout.background
    is_users_choice = name is not None
    name = name or find_orography(fields)
    if name is None:
        return None
    with concerning("input.orography"):
        if name not in fields:
            raise InputError(f"the fields have no variable '{name}'. {suggest(name, fields.data_vars)}")
        array = fields[name]
        units = attribute(array, "units")
        if not units or set(long_dimensions(array)) != set(layout.frame.dimensions):
            if is_users_choice:
                raise InputError(f"'{name}' must be one level on the analysed grid, with units.")
            if not units:
                warn(f"The orography '{name}' has no units, so no report is corrected for the height of its station.")
            return None
        to_metres = geopotential_scale(units) / GRAVITY
    heights = to_metres * layout.frame.values(array).astype(float)
    return np.where(np.abs(heights) < _OROGRAPHY_FILL, heights, np.nan)


def elevation_of(table: pd.DataFrame, has_orography: bool) -> Array:
    """Return the height of each row's station in m, or NaN where it is unknown.

    A height at which there is no ground means unknown. So does all of a column that is not all numbers, which is worth
    a warning only if there is an orography to compare it with.
    """
    if "elevation" in table and not pd.api.types.is_numeric_dtype(table["elevation"]):
        if has_orography:
            warn("The column 'elevation' is not all numbers, so no report is corrected for the height of its station.")
        return np.full(len(table), np.nan)
    elevation = column_of(table, "elevation")
    return np.where((elevation < _LOWEST_GROUND) | (elevation > _HIGHEST_GROUND), np.nan, elevation)


def needed_ground(atmosphere: Atmosphere, ground: Array, what: str) -> Array:
    """Return the height of the model's ground under reports that cannot do without it, which warnings call `what`.

    That is `ground` itself, unless the fields have no orography and seem flat. Then it is sea level.
    """
    if not len(ground) or np.isfinite(ground).any() or atmosphere.has_orography:
        return ground
    if atmosphere.seems_flat:
        warn(
            f"The fields have no orography, so for {what} the ground is taken to be at sea level. Add one if it is not."
        )
        return np.zeros(len(ground))
    warn(f"The fields have no orography, so {what} are not used. Add one, or name it as input.orography.")
    return ground


def _counts_from_the_ground(names: Names) -> bool:
    """Tell whether the built-in operators start from the pressure at the ground, and not from that at sea level."""
    return "ps" in names.space.roles


def sites(names: Names, atmosphere: Atmosphere, reports: Observations, elevation: Array) -> Array:
    """Return `Observations.site`, (p, 3): the surface pressure, the model's ground and the elevation at each report.

    Without a surface pressure in the fields, that of the standard atmosphere stands in.
    """
    quantities = names.quantities(reports.variable)
    is_built_in = names.are_built_in(reports.variable)
    ground = atmosphere.ground(reports.y, reports.x)
    if _counts_from_the_ground(names):
        is_on_grid = np.isfinite(reports.y + reports.x)
        needs_ground = is_built_in & np.isin(quantities, [SEA_LEVEL, HEIGHT]) & is_on_grid
        what = "sea-level pressures and geopotential heights"
        ground[needs_ground] = needed_ground(atmosphere, ground[needs_ground], what)
    elif count := np.sum(is_built_in & (quantities == SURFACE_PRESSURE) & np.isnan(elevation)):
        warn(f"{count} station pressures have no elevation, so they cannot be compared with the pressure at sea level.")

    needs_surface = is_built_in | (quantities == SURFACE_PRESSURE)
    surface = np.full(len(reports), np.nan)
    surface[needs_surface] = atmosphere.surface_pressure(reports.y[needs_surface], reports.x[needs_surface])
    best_known_height = np.where(np.isnan(ground), np.nan_to_num(elevation), ground)
    surface = np.where(np.isnan(surface), standard_pressure(best_known_height), surface)
    return np.column_stack([surface, ground, elevation])


def distance_moved(names: Names, reports: Observations) -> Array:
    """Return how far each reported pressure is from the height of the analysed one, in m.

    It is 0 for other quantities and off the grid, and NaN where a height is not known.
    """
    assert reports.site is not None
    _, ground, elevation = reports.site.T
    quantities = names.quantities(reports.variable)
    is_built_in = names.are_built_in(reports.variable)
    analysed_height = ground if _counts_from_the_ground(names) else np.where(is_built_in, 0, ground)
    to_sea_level = np.where(is_built_in & (quantities == SEA_LEVEL), analysed_height, 0)
    moved = np.where(quantities == SURFACE_PRESSURE, elevation - analysed_height, to_sea_level)
    return np.abs(moved) * np.isfinite(reports.y + reports.x)


def air_at_the_ground(atmosphere: Atmosphere, y: Array, x: Array) -> Array:
    """Return the air's temperature at the model's ground at each place: the background's, or else the standard one."""
    ground = atmosphere.ground(y, x)
    surface = atmosphere.surface_pressure(y, x)
    temperature = atmosphere.ground_temperature(y, x, np.where(np.isnan(surface), standard_pressure(ground), surface))
    return np.where(temperature > COLDEST_AIR, temperature, air.standard_temperature(ground))


def _moved_quantity(names: Names, index: int) -> Quantity | None:
    """Return a target's quantity if its reports are moved to the model's ground, and else None.

    The built-in operators for temperatures and pressures go to the station's height themselves. Those for humidities
    stay at the model's ground.
    """
    row = TABLE.get(names.quantity_at(index) or "")
    if row is None or row.with_height == WithHeight.UNCHANGED or names.has_levels(index):
        return None
    return row if names.is_in_state(index) or (names.is_built_in(index) and row.name in HUMIDITIES) else None


def _goes_to_the_station(names: Names, index: int) -> bool:
    """Tell whether a target is a built-in operator that takes a temperature to the station's height, in K."""
    is_a_temperature = names.quantity_at(index) in (TEMPERATURE, VIRTUAL)
    return is_a_temperature and names.is_built_in(index) and not names.has_levels(index)


def _change_to_the_ground(
    atmosphere: Atmosphere, quantity: Quantity, units: str, reports: Observations, lapse_rate: Array
) -> Array:
    """Return what reports of one quantity, in these units, gain from their stations to the model's ground."""
    assert reports.site is not None
    _, ground, elevation = reports.site.T
    rise = ground - elevation
    needs_the_air = quantity.with_height != WithHeight.LAPSE_RATE
    at_the_ground = air_at_the_ground(atmosphere, reports.y, reports.x) if needs_the_air else np.nan
    ascent = Ascent(rise, temperature=at_the_ground + lapse_rate * rise, lapse_rate=lapse_rate)
    scale, offset = quantity.conversion(units, quantity.units) if quantity.is_measured_in(units) else (1.0, 0.0)
    return np.nan_to_num(ascent.change(quantity, scale * reports.value + offset) / scale)


def height_correction(names: Names, atmosphere: Atmosphere, reports: Observations, lapse_rate: Array) -> Array:
    """Return what to add to each report to move it from its station's height to the model's ground.

    The table of quantities says how each changes with height. Reports of variables with levels get 0, as do those
    where a height is not known. `lapse_rate` has that at each report, in K/m. A built-in operator for a temperature
    allows for the standard one itself, so its reports gain only the rest.
    """
    assert reports.site is not None
    _, ground, elevation = reports.site.T
    is_placed = np.isfinite(reports.y + reports.x) & (reports.pressure != NO_PRESSURE)
    correction = np.zeros(len(reports))
    for index, target in enumerate(names.targets):
        quantity = _moved_quantity(names, index)
        of_target = (reports.variable == index) & is_placed
        if quantity is None:
            if _goes_to_the_station(names, index):
                correction[of_target] = np.nan_to_num((lapse_rate - air.LAPSE_RATE) * (elevation - ground))[of_target]
            continue
        high = np.sum(elevation[of_target] > _HIGH_STATION)
        if atmosphere.orography is None and high:
            warn(
                f"The fields have no orography, so {high} reports of '{target.name}' from stations above "
                f"{_HIGH_STATION:g} m are not moved to the model's ground, and may be biased. "
                "Add one, or set input.orography: none."
            )
        rows = of_target & np.isfinite(elevation - ground)
        if rows.any():
            correction[rows] = _change_to_the_ground(
                atmosphere, quantity, target.units, reports[rows], lapse_rate[rows]
            )
    return correction
