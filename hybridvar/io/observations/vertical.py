"""Give reports their vertical position. One that has any height counts as a surface report only on evidence.

A report's position is a pressure, or the label of a height or a depth. NaN means that it is at the surface, and
`NO_PRESSURE` that it is off the ground but cannot be placed.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.geometry.vertical import DEPTH, HEIGHT, PRESSURE, SURFACE_LAYER, Coordinate
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.names import AT_A_HEIGHT, Names, lookup
from hybridvar.io.observations import cells
from hybridvar.io.observations.cells import texts_of
from hybridvar.io.observations.depths import with_depths
from hybridvar.io.observations.formats.columns import ALTITUDE, HIGHEST_STATION, MAST, NO_PRESSURE
from hybridvar.io.observations.terrain import needed_ground
from hybridvar.io.observations.vertical_columns import (
    ABOVE_GROUND,
    PRESSURE_ALTITUDE,
    metres_of,
)
from hybridvar.quantities import Medium, medium_of, named, names_the_screen, quantity
from hybridvar.units import standard_pressure

_AIRBORNE = re.compile(
    r"air(craft|ep)|amdar|acars|tamdar|mode.?s|(radio|drop|rawin)?.?sonde|sounding|raob|temp|pilot|(wind.?)?profiler"
    r"|upper.?air|amv|satob|balloon|drone|radar.?profile|vad",
    re.IGNORECASE,
)
_TOWER = 300.0  # m: no mast is taller, and a station seldom further from the model's ground
_MOUNTAIN = 5 * _TOWER  # m: how far from that ground a station is believed to be, if its variable has no levels
_WEATHER_RANGE = 5e3  # Pa: how far weather takes a station's pressure from the standard atmosphere's
_ALTITUDE_RANGE = -1e3, 2e5  # m, within which a pressure altitude is converted


def _in_a_profile(table: pd.DataFrame, levels: Array) -> Array:
    """Tell which rows are of a report that has their variable at more than one of `levels`.

    A report is known by its station, its type and its time. Its position counts only if it names no station.
    """
    is_named = texts_of(table, "station") != ""
    report = [table[name] for name in ("variable", "station", "type", "time") if name in table]
    report += [table[name].mask(is_named) for name in ("latitude", "longitude", "x", "y") if name in table]
    level_counts = pd.Series(levels, table.index).groupby(report, dropna=False).transform("nunique")
    return level_counts.to_numpy() > 1


def _is_airborne(table: pd.DataFrame) -> Array:
    """Tell which rows have a type that is always off the ground, such as an aircraft or a sonde."""
    codes, types = pd.factorize(texts_of(table, "type"))
    return np.array([bool(_AIRBORNE.fullmatch(report_type)) for report_type in types], bool)[codes]


class _Evidence:
    """An _Evidence holds what each row of a table shows of its vertical position. Every array has one value a row."""

    def __init__(self, table: pd.DataFrame, names: Names, ground: Array) -> None:
        """Read the table's vertical columns and names. `ground` is the height of the model's ground under each row."""
        self.table = table
        self.names = names
        self.ground = ground
        self.pressure = cells.column_of(table, "pressure")
        self.height = metres_of(table, "height")
        self.depth = metres_of(table, "depth")
        self.elevation = metres_of(table, "elevation")
        self._name_codes, spellings = pd.factorize(table["variable"])
        self._distinct_names = [lookup(names.aliases, name, name) for name in spellings]

        self.has_no_pressure = np.isnan(self.pressure)
        self.from_station = np.abs(self.height - self.elevation)
        self.is_on_a_mast = (np.abs(self.height) <= MAST) | (self.from_station <= MAST)
        # A name such as t2m or sst says where it is. One such as 'temperature' does not, and an unknown one may not.
        self.fits_any_height = self.by_name(lambda name: quantity(name) in AT_A_HEIGHT and not names_the_screen(name))
        is_unknown = self.by_name(lambda name: not (quantity(name) or names_the_screen(name)))
        self.is_remote = self.by_name(lambda name: any(row.is_remote for row in named(name)))
        self.may_be_aloft = self.fits_any_height | is_unknown | self.is_remote
        self.is_of_the_sea = self.by_name(lambda name: medium_of(quantity(name)) == Medium.SEA)
        self.has_levels = self.by_name(lambda name: names.has_levels(names.index(name, aloft=True)))

    def by_name(self, test: Callable[[str], object]) -> Array:
        """Tell which rows have a variable whose name, after the user's table of names, passes a test."""
        return np.array([bool(test(name)) for name in self._distinct_names], bool)[self._name_codes]

    def is_plainly_off_the_ground(self) -> Array:
        """Tell which rows are off the ground by their type or quantity, by their height, or as levels of a profile."""
        table = self.table
        tallest_mast = np.where(self.fits_any_height, MAST, _TOWER)
        is_off = _is_airborne(table) | (self.height > HIGHEST_STATION) | (self.from_station > tallest_mast)
        is_off |= self.is_remote & self.has_levels
        for levels in self.height, self.depth:
            if np.isfinite(levels).any():
                is_off |= _in_a_profile(table, levels) & ~(levels <= MAST)
        if "pressure" in table:
            has_fill_value = self.has_no_pressure & table["pressure"].notna().to_numpy()
            if has_fill_value.any():
                is_off |= has_fill_value & _in_a_profile(table, np.nan_to_num(self.pressure))
        return is_off

    def has_lone_height(self) -> Array:
        """Tell which rows have a height and neither a pressure nor an elevation, so that it may be their station's."""
        has_only_a_height = self.has_no_pressure & np.isfinite(self.height) & np.isnan(self.elevation)
        return has_only_a_height & self.fits_any_height & ~self.is_on_a_mast

    def is_far_from_the_ground(self) -> Array:
        """Tell which heights are too far from the model's ground to be their station's own.

        A variable without levels is allowed more. Where the ground is not known, only such a variable's height passes.
        """
        allowed = np.where(self.has_levels, _TOWER, _MOUNTAIN)
        return np.where(np.isnan(self.ground), self.has_levels, np.abs(self.height - self.ground) > allowed)

    def lacks_needed_pressure(self, is_off_the_ground: Array) -> Array:
        """Tell which rows have no pressure, though they are from above or below the surface."""
        is_above = is_off_the_ground & ~self.is_on_a_mast
        is_deep = self.depth > SURFACE_LAYER
        is_below = is_deep | ((self.depth > 0) & self.by_name(self.names.is_of_the_air))
        return self.has_no_pressure & ((self.may_be_aloft & (is_above | is_below)) | (self.is_of_the_sea & is_deep))

    def is_above_its_variable(self, is_off_the_ground: Array) -> Array:
        """Tell which rows have a pressure that cannot be their station's, though their variable has no levels.

        Such a variable takes no level of a profile. One that says it is at 2 or 10 m also takes nothing that is off the
        ground, or whose pressure is too low for its station's height.
        """
        has_pressure = self.fits_any_height & (self.pressure > 0) & self.by_name(self.names.has_no_levels)
        if not has_pressure.any():
            return has_pressure
        in_a_profile = _in_a_profile(self.table, self.pressure)
        is_at_the_screen = self.by_name(self.names.has_only_the_screen)
        station_height = np.where(np.isnan(self.elevation), np.nan_to_num(self.ground), self.elevation)
        is_too_low = self.pressure < standard_pressure(station_height) - _WEATHER_RANGE
        is_aloft = in_a_profile | (is_at_the_screen & (is_off_the_ground | is_too_low))
        return has_pressure & ~self.is_on_a_mast & is_aloft

    def has_no_surface_variable(self) -> Array:
        """Tell which rows, if they were from the surface, would find no variable without levels."""

        def finds_none(name: str) -> bool:
            index = self.names.index(name, aloft=False)
            return index < 0 or self.names.has_levels(index)

        return self.by_name(finds_none)

    def is_on(self, coordinate: Coordinate) -> Array:
        """Tell which rows, if they were off the ground, would be of a variable with levels of this coordinate."""
        return self.by_name(lambda name: self.names.coordinate_of(self.names.index(name, aloft=True)) == coordinate)


def _pressure_from_height(table: pd.DataFrame, atmosphere: Atmosphere, y: Array, x: Array, rows: Array) -> Array:
    """Return the pressure of these rows from whichever height they have, or NaN if it cannot be found.

    A pressure altitude is converted by the standard atmosphere, and any other height by the background.
    """
    y = y[rows]
    x = x[rows]
    pressure_altitude = metres_of(table, PRESSURE_ALTITUDE)[rows]
    pressure = standard_pressure(np.clip(pressure_altitude, *_ALTITUDE_RANGE))

    ground = atmosphere.ground(y, x)
    elevation = metres_of(table, "elevation")[rows]
    station_height = np.where(np.isnan(elevation), ground, elevation)
    altitude = metres_of(table, ALTITUDE)[rows]
    altitude = np.where(np.isnan(altitude), metres_of(table, ABOVE_GROUND)[rows] + station_height, altitude)

    by_altitude = np.isnan(pressure) & np.isfinite(altitude + y + x)
    if by_altitude.any():
        base = ground[by_altitude]
        if atmosphere.needs_ground:
            base = needed_ground(atmosphere, base, "reports by height")
        pressure[by_altitude] = atmosphere.pressure_at(y[by_altitude], x[by_altitude], altitude[by_altitude], base)
    return pressure


def _labels(table: pd.DataFrame, atmosphere: Atmosphere, y: Array, x: Array, coordinate: Coordinate) -> Array:
    """Return every row's label on levels of height or depth, or NaN where it has nothing that places it on them."""
    if coordinate == DEPTH:
        return coordinate.label(metres_of(table, "depth"))

    altitude = metres_of(table, ALTITUDE)
    above_ground = metres_of(table, ABOVE_GROUND)
    elevation = metres_of(table, "elevation")
    ground = np.where(np.isnan(elevation), atmosphere.ground(y, x), elevation)
    if coordinate == HEIGHT:  # above sea level
        height = np.where(np.isnan(altitude), above_ground + ground, altitude)
    else:
        height = np.where(np.isnan(above_ground), altitude - np.nan_to_num(ground), above_ground)
    by_pressure = atmosphere.label_at(y, x, cells.column_of(table, "pressure"), coordinate)
    return np.where(np.isnan(height), by_pressure, coordinate.label(height))


def _warn_of_doubts(taken_for_stations: int, too_deep: int, unplaced: int) -> None:
    """Warn of the numbers of reports whose lone height was taken for their station's, and that could not be placed.

    Those that are `too_deep` are from the sea, and their variable has a single level.
    """
    if too_deep:
        warn(f"{too_deep} reports from the sea are not used: they are over 10 m from their field's only level.")
    if taken_for_stations:
        warn(
            f"{taken_for_stations} reports have a height or altitude, and are taken to be from stations at that "
            "height. If they are, call the column 'elevation'. If they are from above the ground, give their pressure."
        )
    if unplaced:
        warn(
            f"{unplaced} reports are not used: they are from above or below the surface, and cannot be placed on "
            "analysed levels. That takes a pressure, or a height and a background with geopotential, or with "
            "temperature and surface pressure. Levels of height or depth take a column of that name, and those of "
            "the sea also a pressure that says it is in dbar. "
            "If a height is the station's own, call its column 'elevation'."
        )


def vertical_positions(table: pd.DataFrame, names: Names, atmosphere: Atmosphere, y: Array, x: Array) -> Array:
    """Return the pressure of each row in Pa, or its label if its variable is on heights or depths.

    A report from the surface that gives no pressure gets NaN. One that is off the ground, and that nothing can place,
    gets `NO_PRESSURE`. `y` and `x` are the rows' positions on the grid.
    """
    table = with_depths(table, names, atmosphere.layout, y, x)
    evidence = _Evidence(table, names, ground=atmosphere.ground(y, x))

    # A lone height is taken for the station's own if the model's ground is there, or if nothing has levels.
    is_off_the_ground = evidence.is_plainly_off_the_ground()
    has_lone_height = evidence.has_lone_height() & ~is_off_the_ground
    is_off_the_ground |= has_lone_height & evidence.is_far_from_the_ground()
    is_unplaced = evidence.lacks_needed_pressure(is_off_the_ground) | evidence.is_above_its_variable(is_off_the_ground)
    pressure = np.where(is_unplaced, NO_PRESSURE, evidence.pressure)

    # A height may place a report that is off the ground, or whose name has no variable at the surface.
    only_on_levels = evidence.has_no_surface_variable()
    must_be_aloft = np.isnan(pressure) & only_on_levels & evidence.may_be_aloft & ~evidence.is_on_a_mast
    observes_height = evidence.by_name(lambda name: "geopotential" in (quantity(name) or ""))
    by_height = (pressure == NO_PRESSURE) | must_be_aloft
    by_height &= evidence.has_levels & ~(evidence.depth > 0) & ~observes_height

    # A variable on heights or depths takes every report of its name that is not for one at the surface.
    for coordinate in {variable.coordinate for variable in names.space.variables} - {PRESSURE}:
        on_coordinate = evidence.is_on(coordinate)
        labels = _labels(table, atmosphere, y, x, coordinate)
        by_height &= ~on_coordinate
        has_lone_height &= ~(on_coordinate & only_on_levels)
        is_labelled = on_coordinate & (~np.isnan(pressure) | (only_on_levels & np.isfinite(labels)))
        pressure[is_labelled] = np.where(np.isnan(labels), NO_PRESSURE, labels)[is_labelled]

    rows = np.flatnonzero(by_height)
    if len(rows):
        from_height = _pressure_from_height(table, atmosphere, y, x, rows)
        pressure[rows] = np.where(np.isfinite(from_height), from_height, pressure[rows])

    is_otherwise_usable = evidence.by_name(names.knows) & np.isfinite(y + x)
    is_lost = (pressure == NO_PRESSURE) & is_otherwise_usable
    is_too_deep = evidence.is_of_the_sea & (evidence.depth > SURFACE_LAYER)
    _warn_of_doubts(
        taken_for_stations=int(np.sum(has_lone_height & np.isnan(pressure))),
        too_deep=int(np.sum(is_lost & is_too_deep)),
        unplaced=int(np.sum(is_lost & ~is_too_deep)),
    )
    return pressure
