"""Sample the background's air above the places of reports, from its fields whether they are analysed or not."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry import REFERENCE_PRESSURE, Space, vertical
from hybridvar.io.fields import wrf
from hybridvar.io.fields.air_pressure import air_pressure
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.identities import identity_of, observed_as
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.levels import Levels, read_levels
from hybridvar.io.fields.missing import is_missing
from hybridvar.observations import air
from hybridvar.quantities import (
    AIR_PRESSURE,
    GEOPOTENTIAL,
    HEIGHT,
    SEA_LEVEL,
    SI,
    SPECIFIC,
    SURFACE_PRESSURE,
    TEMPERATURE,
)
from hybridvar.units import GRAVITY, conversion, geopotential_scale

_QUANTITY_BY_ROLE = {"t": TEMPERATURE, "q": SPECIFIC, "ps": SURFACE_PRESSURE, "z": HEIGHT}
_USED_QUANTITIES = (*_QUANTITY_BY_ROLE.values(), SEA_LEVEL)
COLDEST_AIR = 100  # K: a background temperature is believed only above this
_LOWLAND = 94000.0  # Pa: weather alone seldom takes the pressure at sea level below this
_HEIGHT_LIMITS = (-1e3, 2e5)  # m: a report's height is brought within these before its pressure is found


def _interpolate_rows(wanted: Array, along: Array, values: Array) -> Array:
    """Interpolate each row of `values` (places, levels) linearly to its `wanted` position, or extrapolate it.

    `along` (places, levels) holds the positions of the values, and ascends in each row. NaN may only come first.
    """
    first_known = np.sum(np.isnan(along), axis=1)
    last_not_above = first_known + np.sum(along <= wanted[:, None], axis=1) - 1
    lower = np.clip(np.maximum(last_not_above, first_known), 0, along.shape[1] - 2)
    bracket = lower[:, None] + [0, 1]
    start, end = np.take_along_axis(along, bracket, axis=1).T
    at_start, at_end = np.take_along_axis(values, bracket, axis=1).T
    return at_start + (at_end - at_start) * (wanted - start) / np.where(end > start, end - start, np.nan)


class Atmosphere:
    """An Atmosphere gives the background's pressure, temperature and heights at the places of reports.

    Places are the grid's positions `y` and `x`. Every value is in SI units, and NaN where the fields do not give it.
    A field is read when it is first needed.
    """

    def __init__(self, layout: Layout, orography: Array | None) -> None:
        self.layout = layout
        self.orography = orography
        self.grid = layout.space.grid
        self.has_orography = orography is not None and bool(np.isfinite(orography).any())
        self._values_by_name: dict[str, Array] = {}

    @cached_property
    def _sources(self) -> dict[tuple[str, bool], tuple[str, Levels]]:
        """Return the name and levels of the variable to use, by its quantity and by whether it has several levels.

        An analysed variable goes before another, and then a larger before a smaller. A geopotential counts as a height.
        """
        background = self.layout.background
        space = self.layout.space
        by_role = {name: _QUANTITY_BY_ROLE[role] for role, name in space.roles.items()}
        sources = {}
        best_last = sorted(
            map(str, background.data_vars), key=lambda name: (name in space.names, background[name].size)
        )
        for name in best_last:
            if Space.is_logarithmic(name):
                quantity = SURFACE_PRESSURE
            else:
                quantity = by_role.get(name) or observed_as(background[name], has_levels=True)
            if quantity == GEOPOTENTIAL:
                quantity = HEIGHT
            if quantity not in _USED_QUANTITIES or name.startswith(wrf.NATIVE):
                continue
            levels = self._usable_levels(name, quantity)
            if levels is not None:
                sources[quantity, bool(levels.pressure)] = (name, levels)
        return sources

    def _usable_levels(self, name: str, quantity: str) -> Levels | None:
        """Return a variable's levels if it can supply the quantity, and else None.

        It must be on several levels of pressure, sigma or hybrid, or else be at the surface, where stations measure.
        """
        background = self.layout.background
        try:
            levels = read_levels(background, name, self.layout.frame)
            self._conversion_to_si(name, quantity)
        except InputError:  # it is on another grid, on other levels, or in other units
            return None
        if levels.coordinate != vertical.PRESSURE:
            return None
        if levels.pressure:
            return levels if len(levels.pressure) > 1 else None
        is_at_the_surface = quantity == SURFACE_PRESSURE or observed_as(background[name], has_levels=False)
        return levels if is_at_the_surface else None

    def _has_column(self, quantity: str) -> bool:
        """Return whether the background has this quantity on several levels."""
        return (quantity, True) in self._sources

    def _has_surface(self, quantity: str) -> bool:
        """Return whether the background has this quantity at the surface."""
        return (quantity, False) in self._sources

    def _levels_of(self, quantity: str) -> Levels:
        """Return the levels on which the background has this quantity."""
        _, levels = self._sources[quantity, True]
        return levels

    def _conversion_to_si(self, name: str, quantity: str) -> tuple[float, float]:
        """Return the scale and offset that take a variable to the SI unit of its quantity, and a geopotential to m."""
        units = attribute(self.layout.background[name], "units")
        if Space.is_logarithmic(name) or (quantity == SPECIFIC and not units):
            return 1.0, 0.0
        if quantity == HEIGHT:
            return geopotential_scale(units) / GRAVITY, 0.0
        return conversion(units, SI[quantity])

    def _field(self, quantity: str, aloft: bool) -> Array:
        """Return a quantity (levels, ny, nx) in SI units: from the top down if `aloft`, and else at the surface."""
        name, levels = self._sources[quantity, aloft]
        if name not in self._values_by_name:
            values = np.array(self.layout.frame.values(self.layout.background[name], levels.dimension), float)
            values = np.where(is_missing(values), np.nan, values)
            scale, offset = self._conversion_to_si(name, quantity)
            values = np.exp(values) if Space.is_logarithmic(name) else scale * values + offset
            top_down = np.argsort(levels.pressure or [0])
            self._values_by_name[name] = values[top_down]
        return self._values_by_name[name]

    def _at_the_surface(self, quantity: str, y: Array, x: Array) -> Array:
        """Return a quantity's surface value at each place."""
        if not self._has_surface(quantity) or not len(y):
            return np.full(len(y), np.nan)
        return self.grid.sampled(self._field(quantity, aloft=False), y, x)[:, 0]

    def _column(self, quantity: str, y: Array, x: Array) -> tuple[Array, Array]:
        """Return a quantity's values above each place and the pressures of their levels, (places, levels), top down."""
        levels = self._levels_of(quantity)
        top_down = np.argsort(levels.pressure)
        pressures = np.tile(np.array(levels.pressure)[top_down], (len(y), 1))
        if levels.point_labels is not None:
            pressures = np.exp(self.grid.sampled(np.log(levels.point_labels[top_down]), y, x))
        if levels.sigma:
            pressures += np.outer(self.surface_pressure(y, x) - REFERENCE_PRESSURE, np.array(levels.sigma)[top_down])
        return self.grid.sampled(self._field(quantity, aloft=True), y, x), pressures

    def surface_pressure(self, y: Array, x: Array) -> Array:
        """Return the pressure at the model's ground at each place."""
        return self._at_the_surface(SURFACE_PRESSURE, y, x)

    def ground(self, y: Array, x: Array) -> Array:
        """Return the height of the model's ground at each place, by its orography."""
        return np.full(len(y), np.nan) if self.orography is None else self.grid.sampled(self.orography, y, x)

    @cached_property
    def seems_flat(self) -> bool:
        """Return whether there is a surface pressure, and it shows no high ground."""
        return self._has_surface(SURFACE_PRESSURE) and not np.any(self._field(SURFACE_PRESSURE, aloft=False) < _LOWLAND)

    def temperature(self, y: Array, x: Array, pressure: Array) -> Array:
        """Return the temperature at each place and pressure: linear in ln p, and constant beyond the last levels."""
        if not self._has_column(TEMPERATURE) or not len(y):
            return np.full(len(y), np.nan)
        temperatures, level_pressures = self._column(TEMPERATURE, y, x)
        within_column = np.clip(pressure, level_pressures[:, 0], level_pressures[:, -1])
        return _interpolate_rows(np.log(within_column), np.log(level_pressures), temperatures)

    def temperatures(self, y: Array, x: Array, pressures: Array) -> Array:
        """Return the temperature at each of some pressures above each place, (places, pressures).

        It is as in `temperature`, but a level that is masked under the ground takes the value of the one above it.
        """
        if not self._has_column(TEMPERATURE) or not len(y):
            return np.full((len(y), len(pressures)), np.nan)
        temperatures, level_pressures = self._column(TEMPERATURE, y, x)
        last_known = np.maximum.accumulate(np.isfinite(temperatures) * np.arange(temperatures.shape[1]), axis=1)
        temperatures = np.take_along_axis(temperatures, last_known, axis=1)
        log_levels = np.log(level_pressures)
        within_column = np.clip(np.log(pressures)[:, None], log_levels[:, 0], log_levels[:, -1])
        return np.column_stack([_interpolate_rows(wanted, log_levels, temperatures) for wanted in within_column])

    def ground_temperature(self, y: Array, x: Array, surface: Array) -> Array:
        """Return the air's temperature at the model's ground, where the pressure is `surface`.

        On sigma or hybrid levels, it is carried down from the lowest. Otherwise it is the temperature at 2 m or,
        failing that, it is carried down from the lowest pressure level above the ground.
        """
        at_screen = self._at_the_surface(TEMPERATURE, y, x)
        if not self._has_column(TEMPERATURE) or not len(y):
            return at_screen
        temperatures, level_pressures = self._column(TEMPERATURE, y, x)
        is_above_ground = (level_pressures <= surface[:, None]) & np.isfinite(temperatures)
        lowest = np.maximum(np.sum(is_above_ground, axis=1) - 1, 0)
        places = np.arange(len(y))
        carried_down = air.temperature_below(temperatures[places, lowest], level_pressures[places, lowest], surface)
        if self._levels_of(TEMPERATURE).sigma:
            return carried_down
        return np.where(np.isnan(at_screen), carried_down, at_screen)

    def label_at(self, y: Array, x: Array, pressure: Array, coordinate: vertical.Coordinate) -> Array:
        """Return the label, in a coordinate of height, of the pressure at each place.

        The result is NaN unless the fields give the air's pressure on levels of that coordinate.
        """
        background = self.layout.background
        labels = np.full(len(y), np.nan)
        rows = np.flatnonzero((pressure > 0) & np.isfinite(y + x))
        if not len(rows):
            return labels
        of_pressure = [str(name) for name, array in background.items() if identity_of(array).name == AIR_PRESSURE]
        analysed = [variable.name for variable in self.layout.space.variables if variable.coordinate == coordinate]
        for name in *analysed, *of_pressure:
            with suppress(InputError):
                levels = read_levels(background, name, self.layout.frame)
                if levels.coordinate != coordinate or levels.dimension is None:
                    continue
                pressures = air_pressure(background, levels.dimension, self.layout.frame)
                if pressures is not None:
                    labels[rows] = self._labels_by_pressure_field(pressures, levels, y[rows], x[rows], pressure[rows])
                    break
        return labels

    def _labels_by_pressure_field(self, pressures: Array, levels: Levels, y: Array, x: Array, pressure: Array) -> Array:
        """Return the label at which a field of pressures on `levels` has each place's pressure, linear in the logs."""
        top_down = np.argsort(levels.pressure)
        labels = levels.point_labels
        if labels is None:
            labels = np.reshape(levels.pressure, (-1, 1, 1)) + 0 * pressures  # with the pressures' shape and gaps
        log_pressures = self.grid.sampled(np.log(pressures[top_down]), y, x)
        log_labels = self.grid.sampled(np.log(labels[top_down]), y, x)
        return np.exp(_interpolate_rows(np.log(pressure), log_pressures, log_labels))

    @property
    def needs_ground(self) -> bool:
        """Return whether a height can be placed only with the orography: the surface pressure is the only anchor."""
        return self._has_surface(SURFACE_PRESSURE) and not self._has_column(HEIGHT) and not self._has_surface(SEA_LEVEL)

    def _hydrostatic_heights(self, y: Array, x: Array, ground: Array) -> tuple[Array, Array]:
        """Return the heights and the pressures (places, levels) of the temperature's levels, from the top down.

        The virtual temperature is integrated from the surface pressure at the height `ground` or, where either is
        unknown, from the pressure at sea level. The air is taken as dry unless the humidity is on the same levels.
        """
        virtual, level_pressures = self._column(TEMPERATURE, y, x)
        if self._has_column(SPECIFIC) and self._levels_of(SPECIFIC).pressure == self._levels_of(TEMPERATURE).pressure:
            humidity, _ = self._column(SPECIFIC, y, x)
            virtual = air.virtual_temperature(virtual, humidity)
        surface_pressure = self.surface_pressure(y, x)
        knows_surface = np.isfinite(surface_pressure + ground)
        base_pressure = np.where(knows_surface, surface_pressure, self._at_the_surface(SEA_LEVEL, y, x))
        base_height = np.where(knows_surface, ground, 0)
        thicknesses = [air.thickness(virtual, level_pressures, base_pressure, top) for top in level_pressures.T]
        return base_height[:, None] + np.column_stack(thicknesses), level_pressures

    def _heights(self, y: Array, x: Array, ground: Array) -> tuple[Array, Array]:
        """Return the heights and the pressures of the levels, from the geopotential or else hydrostatically."""
        if self._has_column(HEIGHT):
            return self._column(HEIGHT, y, x)
        if self._has_column(TEMPERATURE):
            return self._hydrostatic_heights(y, x, ground)
        unknown = np.full((len(y), 2), np.nan)
        return unknown, unknown

    def height_at(self, y: Array, x: Array, pressure: Array) -> Array:
        """Return the height of a pressure at each place, from the geopotential or from the pressure at sea level."""
        level_heights, level_pressures = self._heights(y, x, ground=np.full(len(y), np.nan))
        is_known = np.isfinite(level_heights[:, ::-1])
        log_levels = np.where(is_known, -np.log(level_pressures[:, ::-1]), np.nan)
        return _interpolate_rows(-np.log(pressure), log_levels, level_heights[:, ::-1])

    def pressure_at(self, y: Array, x: Array, height: Array, ground: Array) -> Array:
        """Return the pressure at each place and height above sea level, with ln p linear in height between levels.

        The levels' heights come from the background's geopotential, or else hydrostatically from its virtual
        temperature, for which `ground` is the height of the model's ground.
        """
        level_heights, level_pressures = self._heights(y, x, ground)
        height = np.clip(height, *_HEIGHT_LIMITS)
        return np.exp(_interpolate_rows(height, level_heights[:, ::-1], np.log(level_pressures[:, ::-1])))
