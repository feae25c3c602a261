"""Give reports from the sea their depth under its surface, from a depth, a pressure or a height."""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.geometry.vertical import DEPTH, SURFACE_LAYER
from hybridvar.io.fields.heights import is_on_sea_pressures, sea_surface
from hybridvar.io.fields.identities import depth_of_single_level
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import Names
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.formats.columns import ALTITUDE, SOURCE
from hybridvar.io.observations.vertical_columns import ABOVE_GROUND, metres_of
from hybridvar.io.sea_pressure import SEA_PRESSURE
from hybridvar.observations import seawater
from hybridvar.quantities import quantity
from hybridvar.quantities.sea import OF_THE_SURFACE

_HIGHEST_AIR_PRESSURE = 1.2e5  # Pa
_PASCALS_IN_A_DECIBAR = 1e4


def _sea_pressure(table: pd.DataFrame, is_on_depths: Array) -> Array:
    """Return each row's sea pressure in dbar, or NaN.

    A plain pressure counts too, if its variable is on depths and its file has some that are too great for the air.
    """
    plain = column_of(table, "pressure")
    is_too_great = pd.Series(is_on_depths & (plain > _HIGHEST_AIR_PRESSURE), table.index)
    is_of_the_sea = is_too_great.groupby([table[name] for name in ("variable", SOURCE) if name in table]).transform(
        "any"
    )
    stated = metres_of(table, SEA_PRESSURE)
    return np.where(np.isnan(stated) & is_of_the_sea, plain / _PASCALS_IN_A_DECIBAR, stated)


def _from_height(table: pd.DataFrame, follows_the_surface: Array, layout: Layout, y: Array, x: Array) -> Array:
    """Return the depth of rows that give a height under the surface or the ground, and NaN for the others.

    The surface is the model's where the levels follow it, and else at sea level.
    """
    depth = -metres_of(table, ALTITUDE)
    rows = np.flatnonzero(follows_the_surface & np.isfinite(depth))
    surface = sea_surface(layout.background, layout.frame) if len(rows) else None
    if surface is not None:
        depth[rows] += np.nan_to_num(layout.space.grid.sampled(surface, y[rows], x[rows]))
    depth = np.where(np.isnan(depth), -metres_of(table, ABOVE_GROUND), depth)
    return np.where(depth >= 0, depth, np.nan)


def _depth_of_field(names: Names, name: str) -> float:
    """Return the depth of the field without levels that the reports of a name are for, if it is under the surface."""
    index = names.index(name, aloft=True)
    if not names.has_no_levels(name):
        return 0.0
    depth = depth_of_single_level(names.fields[names.targets[index].name])
    return depth if depth > SURFACE_LAYER else 0.0


def with_depths(table: pd.DataFrame, names: Names, layout: Layout, y: Array, x: Array) -> pd.DataFrame:
    """Return the table with the column 'depth' by which its rows are placed, and with no sea pressure as the air's.

    A depth is the table's own, or else that of its sea pressure, or else that of its height. A quantity of the surface,
    such as an SST, is there whatever depth stands beside it, which may be the sea floor's. For a field with one deep
    level, the result is the distance from that level. `y` and `x` are the rows' positions on the grid.
    """
    codes, spellings = pd.factorize(table["variable"])
    indices = [names.index(name, aloft=True) for name in spellings]
    levels = [names.targets[index].pressure if names.coordinate_of(index) == DEPTH else () for index in indices]
    is_on_depths = np.array([bool(labels) for labels in levels], bool)[codes]
    if not is_on_depths.any() and "depth" not in table and SEA_PRESSURE not in table:
        return table

    def has_levels_of(variable_names: list[str]) -> Array:
        """Tell which rows are compared with something on the depths of any of these variables."""
        wanted = {names.space.variable(name).pressure for name in variable_names} - {()}
        return np.array([labels in wanted for labels in levels], bool)[codes]

    latitude = np.nan_to_num(column_of(table, "latitude"), nan=seawater.MIDDLE_LATITUDE)
    pressure = _sea_pressure(table, is_on_depths)
    depth = metres_of(table, "depth")
    depth = np.where(np.isnan(depth), seawater.depth_at(pressure, latitude), depth)
    by_height = _from_height(table, has_levels_of(list(names.space.own_levels)), layout, y, x)
    depth = np.where(np.isnan(depth) & is_on_depths, by_height, depth)

    # Levels of sea pressure have the depths of one latitude, so their reports must be given those too.
    on_pressures = has_levels_of([name for name in names.space.names if is_on_sea_pressures(names.fields[name])])
    if on_pressures.any():
        known_pressure = np.where(np.isnan(pressure), seawater.pressure_at(depth, latitude), pressure)
        depth = np.where(on_pressures, seawater.depth_at(known_pressure), depth)

    is_of_surface = np.array([bool({quantity(name), names.meaning(name)} & OF_THE_SURFACE) for name in spellings], bool)
    depth[is_of_surface[codes] & ~(depth <= SURFACE_LAYER)] = 0
    field_depth = np.array([_depth_of_field(names, name) for name in spellings])[codes]
    depth = np.where(field_depth > 0, np.abs(depth - field_depth), depth)

    table = table.assign(depth=depth)
    return table.assign(pressure=table["pressure"].where(np.isnan(pressure))) if "pressure" in table else table
