"""The background's air above the places of reports, from its fields whether they are analysed or not."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry import REFERENCE_PRESSURE, Space, vertical
from hybridvar.io.fields import wrf
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.levels import Levels, read_levels
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.names import observed_as
from hybridvar.observations import air
from hybridvar.quantities import GEOPOTENTIAL, HEIGHT, PRESSURE, SEA_LEVEL, SI, SPECIFIC, TEMPERATURE
from hybridvar.units import GRAVITY, conversion, geopotential_scale

_BY_ROLE = {"t": TEMPERATURE, "q": SPECIFIC, "ps": PRESSURE, "z": HEIGHT}
_LOWLAND = 94000.0  # Pa: weather alone seldom takes the pressure at sea level below this


def _between(wanted: Array, along: Array, values: Array) -> Array:
    """Linear along each row, which ascends, and beyond its ends. A NaN in `along` may only come first."""
    first = np.sum(np.isnan(along), axis=1)
    lower = np.clip(np.maximum(first + np.sum(along <= wanted[:, None], axis=1) - 1, first), 0, along.shape[1] - 2)
    (a, b), (low, high) = (np.take_along_axis(own, lower[:, None] + [0, 1], axis=1).T for own in (along, values))
    return low + (high - low) * (wanted - a) / np.where(b > a, b - a, np.nan)


class Atmosphere:
    """Every value is in SI units, and NaN where the fields do not give it. A field is read when it is first needed."""

    def __init__(self, layout: Layout, orography: Array | None) -> None:
        self.layout, self.orography, self.grid = layout, orography, layout.space.grid
        self.has_orography = orography is not None and bool(np.isfinite(orography).any())
        self._read: dict[str, Array] = {}

    @cached_property
    def _held(self) -> dict[tuple[str, bool], tuple[str, Levels]]:
        """By quantity, and by whether it has several levels. An analysed variable goes before another."""
        fields, frame, space = self.layout.background, self.layout.frame, self.layout.space
        roles, held = {name: _BY_ROLE[role] for role, name in space.roles.items()}, {}
        for name in sorted(map(str, fields.data_vars), key=lambda name: (name in space.names, fields[name].size)):
            kind = PRESSURE if Space.is_logarithmic(name) else roles.get(name) or observed_as(fields[name], True)
            kind = HEIGHT if kind == GEOPOTENTIAL else kind
            if kind in (*_BY_ROLE.values(), SEA_LEVEL) and not name.startswith(wrf.NATIVE):
                with suppress(InputError):  # it is on another grid, on other levels, or in other units
                    levels = read_levels(fields, name, frame)
                    self._conversion(name, kind)
                    if levels.coordinate != vertical.PRESSURE:
                        continue
                    if len(levels.pressure) > 1 or (
                        not levels.pressure and (kind == PRESSURE or observed_as(fields[name], False))
                    ):
                        held[kind, bool(levels.pressure)] = name, levels
        return held

    def _conversion(self, name: str, kind: str) -> tuple[float, float]:
        units = attribute(self.layout.background[name], "units")
        if Space.is_logarithmic(name) or (kind == SPECIFIC and not units):
            return 1.0, 0.0
        return (geopotential_scale(units) / GRAVITY, 0.0) if kind == HEIGHT else conversion(units, SI[kind])

    def _field(self, kind: str, aloft: bool) -> Array:
        """From the top down."""
        name, levels = self._held[kind, aloft]
        if name not in self._read:
            values = self.layout.frame.values(self.layout.background[name], levels.dimension).astype(float)
            values, (scale, offset) = np.where(is_missing(values), np.nan, values), self._conversion(name, kind)
            values = np.exp(values) if Space.is_logarithmic(name) else scale * values + offset
            self._read[name] = values[np.argsort(levels.pressure or [0])]
        return self._read[name]

    def _at_the_surface(self, kind: str, y: Array, x: Array) -> Array:
        if (kind, False) not in self._held or not len(y):
            return np.full(len(y), np.nan)
        return self.grid.sampled(self._field(kind, False), y, x)[:, 0]

    def _column(self, kind: str, y: Array, x: Array) -> tuple[Array, Array]:
        """The values, and the pressures of their levels."""
        levels = self._held[kind, True][1]
        order = np.argsort(levels.pressure)
        pressure = np.tile(np.array(levels.pressure)[order], (len(y), 1))
        if levels.sigma:
            pressure += np.outer(self.surface_pressure(y, x) - REFERENCE_PRESSURE, np.array(levels.sigma)[order])
        return self.grid.sampled(self._field(kind, True), y, x), pressure

    def surface_pressure(self, y: Array, x: Array) -> Array:
        return self._at_the_surface(PRESSURE, y, x)

    def ground(self, y: Array, x: Array) -> Array:
        """The height of the model's ground, by its orography."""
        return np.full(len(y), np.nan) if self.orography is None else self.grid.sampled(self.orography, y, x)

    @cached_property
    def seems_flat(self) -> bool:
        """Whether the surface pressure shows no high ground."""
        return (PRESSURE, False) in self._held and not np.any(self._field(PRESSURE, False) < _LOWLAND)

    def temperature(self, y: Array, x: Array, pressure: Array) -> Array:
        if (TEMPERATURE, True) not in self._held or not len(y):
            return np.full(len(y), np.nan)
        values, levels = self._column(TEMPERATURE, y, x)
        return _between(np.log(np.clip(pressure, levels[:, 0], levels[:, -1])), np.log(levels), values)

    def ground_temperature(self, y: Array, x: Array, surface: Array) -> Array:
        """From the lowest model level; or else at 2 m, or from the lowest pressure level above the ground."""
        screen = self._at_the_surface(TEMPERATURE, y, x)
        if (TEMPERATURE, True) not in self._held or not len(y):
            return screen
        values, levels = self._column(TEMPERATURE, y, x)
        lowest = (
            np.arange(len(y)),
            np.maximum(np.sum((levels <= surface[:, None]) & np.isfinite(values), axis=1) - 1, 0),
        )
        lowered = air.temperature_below(values[lowest], levels[lowest], surface)
        return lowered if self._held[TEMPERATURE, True][1].sigma else np.where(np.isnan(screen), lowered, screen)

    def label_at(self, y: Array, x: Array, pressure: Array, coordinate: vertical.Coordinate) -> Array:
        """Of pressures on levels of height, if the fields have the air's pressure on such levels."""
        fields, labels = self.layout.background, np.full(len(y), np.nan)
        rows = np.flatnonzero((pressure > 0) & np.isfinite(y + x))
        for name, array in fields.data_vars.items() if len(rows) else ():
            if attribute(array, "standard_name") == "air_pressure" or str(name).lower() in ("p", "pres", "pressure"):
                with suppress(InputError):
                    levels = read_levels(fields, str(name), self.layout.frame)
                    if levels.coordinate == coordinate:
                        order, scale = np.argsort(levels.pressure), conversion(attribute(array, "units"), "Pa")[0]
                        values = self.layout.frame.values(array, levels.dimension).astype(float) * scale
                        own = np.reshape(levels.pressure, (-1, 1, 1)) + 0 * values if levels.own is None else levels.own
                        both = (self.grid.sampled(np.log(each[order]), y[rows], x[rows]) for each in (values, own))
                        labels[rows] = np.exp(_between(np.log(pressure[rows]), *both))
        return labels

    @property
    def needs_ground(self) -> bool:
        """To place a height."""
        return self._held.keys() & {(HEIGHT, True), (SEA_LEVEL, False), (PRESSURE, False)} == {(PRESSURE, False)}

    def pressure_at(self, y: Array, x: Array, height: Array, ground: Array) -> Array:
        """By the background's geopotential, or else hydrostatically from its virtual temperature."""
        if (HEIGHT, True) in self._held:
            heights, levels = self._column(HEIGHT, y, x)
        elif (TEMPERATURE, True) in self._held:
            virtual, levels = self._column(TEMPERATURE, y, x)
            moist = self._held.get((SPECIFIC, True))
            if moist and moist[1].pressure == self._held[TEMPERATURE, True][1].pressure:
                virtual = air.virtual_temperature(virtual, self._column(SPECIFIC, y, x)[0])
            base = self.surface_pressure(y, x)
            known = np.isfinite(base + ground)
            base, ground = np.where(known, base, self._at_the_surface(SEA_LEVEL, y, x)), np.where(known, ground, 0)
            heights = ground[:, None] + np.column_stack([air.thickness(virtual, levels, base, own) for own in levels.T])
        else:
            return np.full(len(y), np.nan)
        return np.exp(_between(np.clip(height, -1e3, 2e5), heights[:, ::-1], np.log(levels[:, ::-1])))
