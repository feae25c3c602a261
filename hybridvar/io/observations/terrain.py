"""The model's ground, and how far from it the stations are."""

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.conventions import attribute, grib_levels, long_dimensions
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import Names
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.formats.columns import NO_PRESSURE
from hybridvar.observations import Observations, air
from hybridvar.quantities import HEIGHT, PRESSURE, SEA_LEVEL, TEMPERATURE
from hybridvar.units import GRAVITY, conversion, geopotential_scale, standard_pressure

_HIGH = 500.0  # m: a station above this is seldom near the model's ground
_STANDARD_NAMES = {"surface_altitude", "surface_geopotential"}
_NAMES = {"orog", "orography", "oro", "hsurf", "terrain", "topo", "topography", "hgt_m", "geopotential_height_surface"}


def _is_orography(array: xr.DataArray) -> bool:
    if attribute(array, "standard_name") in _STANDARD_NAMES or str(array.name).lower() in _NAMES:
        return True
    if attribute(array, "GRIB_shortName") == "z":  # the IFS puts it on model level 1, and HARMONIE at 0 m
        kind = attribute(array, "GRIB_typeOfLevel")
        levels = [own.values.tolist() for own in grib_levels(array, kind)]
        return kind == "surface" or (kind, levels) in (("hybrid", [1]), ("heightAboveGround", [0]))
    return array.name == "HGT" and "stagger" in array.attrs


def find_orography(fields: xr.Dataset) -> str | None:
    return next((str(name) for name, array in fields.data_vars.items() if _is_orography(array)), None)


def read_orography(layout: Layout, name: str | None) -> Array | None:
    """In m, (ny, nx). `name` is the user's choice; with 'none', no height of the ground is known."""
    fields, dims, asked = layout.background, layout.frame.dimensions, name is not None
    if name == "none":
        return np.full(layout.space.grid.shape, np.nan)
    if (name := name or find_orography(fields)) is None:
        return None
    with concerning("input.orography"):
        if name not in fields:
            raise InputError(f"the fields have no variable '{name}'. {suggest(name, fields.data_vars)}")
        array, units = fields[name], attribute(fields[name], "units")
        if not units or set(long_dimensions(array)) != set(dims):
            if asked:
                raise InputError(f"'{name}' must be one level on the analysed grid, with units.")
            if not units:
                warn(f"The orography '{name}' has no units, so no report is corrected for the height of its station.")
            return None
        scale = geopotential_scale(units) / GRAVITY
    values = scale * layout.frame.values(array).astype(float)
    return np.where(np.abs(values) < 1e5, values, np.nan)


def elevation_of(table: pd.DataFrame, has_orography: bool) -> Array:
    if "elevation" in table and not pd.api.types.is_numeric_dtype(table["elevation"]):
        if has_orography:
            warn("The column 'elevation' is not all numbers, so no report is corrected for the height of its station.")
        return np.full(len(table), np.nan)
    station = column_of(table, "elevation")
    return np.where((station < -500) | (station > 8900), np.nan, station)  # no ground is there, so it means unknown


def needed_ground(atmosphere: Atmosphere, ground: Array, what: str) -> Array:
    """The height of the model's ground for reports that cannot do without it, which are `what`."""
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
    """Whether the built-in operators start from the pressure at the ground, and not from that at sea level."""
    return "ps" in names.space.roles


def sites(names: Names, atmosphere: Atmosphere, reports: Observations, elevation: Array) -> Array:
    """`Observations.site`. Without a surface pressure in the fields, that of the standard atmosphere stands in."""
    kinds, built_in = names.quantities(reports.variable), names.are_built_in(reports.variable)
    ground, surface = atmosphere.ground(reports.y, reports.x), np.full(len(reports), np.nan)
    if _counts_from_the_ground(names):
        rows = built_in & np.isin(kinds, [SEA_LEVEL, HEIGHT]) & np.isfinite(reports.y + reports.x)
        ground[rows] = needed_ground(atmosphere, ground[rows], "sea-level pressures and geopotential heights")
    elif count := np.sum(built_in & (kinds == PRESSURE) & np.isnan(elevation)):
        warn(f"{count} station pressures have no elevation, so they cannot be compared with the pressure at sea level.")
    rows = built_in | (kinds == PRESSURE)
    surface[rows] = atmosphere.surface_pressure(reports.y[rows], reports.x[rows])
    standard = standard_pressure(np.where(np.isnan(ground), np.nan_to_num(elevation), ground))
    return np.column_stack([np.where(np.isnan(surface), standard, surface), ground, elevation])


def distance_moved(names: Names, reports: Observations) -> Array:
    """Between the height of each reported pressure and that of the analysed one, in m; else 0 or NaN."""
    assert reports.site is not None
    _, ground, elevation = reports.site.T
    kinds, built_in = names.quantities(reports.variable), names.are_built_in(reports.variable)
    start = np.where(built_in & (not _counts_from_the_ground(names)), 0, ground)
    moved = np.where(kinds == PRESSURE, elevation - start, np.where(built_in & (kinds == SEA_LEVEL), start, 0))
    return np.abs(moved) * np.isfinite(reports.y + reports.x)


def height_correction(names: Names, atmosphere: Atmosphere, reports: Observations) -> Array:
    """What to add to each temperature and pressure of a variable without levels; 0 where a height is not known."""
    assert reports.site is not None
    correction, (surface, ground, station) = np.zeros(len(reports)), reports.site.T
    for index, variable in enumerate(names.space.variables):
        rows = (reports.variable == index) & np.isfinite(reports.y + reports.x) & (reports.pressure != NO_PRESSURE)
        if variable.pressure or (kind := names.quantity_at(index)) not in (TEMPERATURE, PRESSURE):
            continue
        if atmosphere.orography is None and (high := np.sum(station[rows] > _HIGH)):
            warn(
                f"The fields have no orography, so {high} reports of '{variable.name}' from stations above {_HIGH:g} m "
                "are not moved to the model's ground, and may be biased. Add one, or set input.orography: none."
            )
        if not (rows := rows & np.isfinite(station - ground)).any():
            continue
        rise = (station - ground)[rows]
        if kind == TEMPERATURE:
            correction[rows] = air.LAPSE_RATE * rise * conversion("K", variable.units or "K")[0]
        else:
            warmth = atmosphere.ground_temperature(reports.y[rows], reports.x[rows], surface[rows])
            warmth = np.where(warmth > 100, warmth, air.standard_temperature(ground[rows]))
            correction[rows] = np.nan_to_num(reports.value[rows] * (1 / air.pressure_above(1.0, warmth, rise) - 1))
    return correction
