"""Keep every form of humidity from rising above saturation, or above the forecast where that was already higher.

Saturation is that of the analysed temperature and pressure. Air that the forecast had supersaturated gets no more
vapour than it had, and no higher a relative humidity.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import REFERENCE_PRESSURE, Space, Variable, vertical
from hybridvar.observations import air
from hybridvar.quantities import (
    AIR_PRESSURE,
    DEW_POINT,
    HUMIDITIES,
    MIXING_RATIO,
    POTENTIAL,
    RELATIVE,
    SURFACE_PRESSURE,
    TABLE,
    TEMPERATURE,
    names_the_screen,
)
from hybridvar.quantities.air import SETTING_SATURATION

# From the number of a field to its values (…, ny, nx). The state's fields come first, and then its surroundings'.
Reader = Callable[[int], Array]

_ROUNDING = 1e-10  # the share of a ceiling by which a value may pass it, so that an untouched one is never moved
_LARGEST_FRACTION = 2.0  # a relative humidity above this is in per cent, whatever its units say


@dataclass(frozen=True)
class CapInput:
    """A CapInput gives a quantity in SI units, as scale · field + offset. Without a field it is the offset alone."""

    field: int | None
    scale: float = 1.0
    offset: float = 0.0
    is_logarithm: bool = False  # whether the field must first be exponentiated

    def __call__(self, read: Reader) -> Array:
        """Return the quantity, from the fields that `read` gives."""
        if self.field is None:
            return np.asarray(self.offset)
        values = np.asarray(read(self.field), float)
        return self.scale * (np.exp(values) if self.is_logarithm else values) + self.offset


@dataclass(frozen=True)
class Cap:
    """A Cap limits one level of one humidity. It is plain data, so that it can be sent to another process."""

    form: str  # the humidity's standard name
    humidity: CapInput
    temperature: CapInput | None = None
    pressure: CapInput | None = None
    is_potential: bool = False  # whether the temperature is a potential one

    @property
    def field(self) -> int:
        """Return the field that the cap limits."""
        return self.fields[0]

    @property
    def fields(self) -> list[int]:
        """Return the fields that the cap reads, the humidity's first."""
        inputs = self.humidity, self.temperature, self.pressure
        return [source.field for source in inputs if source is not None and source.field is not None]

    def among(self, fields: list[int]) -> "Cap":
        """Return the cap for a state that has only these fields, in this order."""
        inputs = {"humidity": self.humidity, "temperature": self.temperature, "pressure": self.pressure}
        renumbered: dict[str, Any] = {
            name: replace(source, field=fields.index(source.field))
            for name, source in inputs.items()
            if source is not None and source.field is not None
        }
        return replace(self, **renumbered)

    def has_temperature_among(self, field_count: int) -> bool:
        """Return whether any temperature that the cap needs is in the state, which has so many fields."""
        return self.temperature is None or (self.temperature.field or 0) < field_count

    def _temperature(self, read: Reader) -> Array:
        """Return the air's temperature, with NaN where the field holds none that air could have."""
        assert self.temperature is not None
        temperature = self.temperature(read)
        if self.is_potential:
            assert self.pressure is not None
            temperature = temperature / air.potential_temperature(1.0, self.pressure(read))
        coldest, warmest = TABLE[TEMPERATURE].plausible
        return np.where((temperature >= coldest) & (temperature <= warmest), temperature, np.nan)

    def _at(self, relative_humidity: Array | float, read: Reader) -> Array:
        """Return this form of humidity for air of some relative humidity. It is NaN where the air sets no limit."""
        if self.form == RELATIVE:
            return np.asarray(relative_humidity)
        temperature = self._temperature(read)
        vapour = relative_humidity * air.saturation(temperature)
        if self.form == DEW_POINT:
            return np.where(relative_humidity == 1, temperature, air.dew_point(vapour))
        assert self.pressure is not None
        pressure = self.pressure(read)
        specific = np.where(vapour < pressure, air.specific_humidity(vapour, pressure), np.nan)
        return specific / (1 - specific) if self.form == MIXING_RATIO else specific

    def _relative_humidity(self, read: Reader) -> Array:
        """Return the relative humidity of the air that `read` gives."""
        humidity = self.humidity(read)
        if self.form == RELATIVE:
            return humidity
        if self.form == DEW_POINT:
            vapour = air.saturation(humidity)
        else:
            assert self.pressure is not None
            specific = humidity / (1 + humidity) if self.form == MIXING_RATIO else humidity
            vapour = air.vapour_pressure(specific, self.pressure(read))
        return vapour / air.saturation(self._temperature(read))

    def limited(self, analysed: Reader, forecast: Reader) -> Array:
        """Return the analysed humidity within its ceiling, in its own units. The forecast is read only if needed."""
        stored = analysed(self.field)
        humidity = self.humidity(analysed)
        with np.errstate(all="ignore"):
            saturated = self._at(1.0, analysed)
            if not np.any(humidity > saturated * (1 + _ROUNDING)):
                return stored
            forecast_humidity = self.humidity(forecast)
            as_supersaturated = self._at(self._relative_humidity(forecast), analysed)
            ceiling = np.maximum(saturated, np.fmin(forecast_humidity, as_supersaturated))
        if self.form == RELATIVE and self.humidity.scale == 1:
            ceiling = np.where(forecast_humidity > _LARGEST_FRACTION, np.fmax(forecast_humidity, 100), ceiling)
        is_above = humidity > ceiling * (1 + _ROUNDING)
        return np.where(is_above, (ceiling - self.humidity.offset) / self.humidity.scale, stored)


@dataclass(frozen=True)
class _VariableLevel:
    """A _VariableLevel is one level of a variable, which is in the state or in its surroundings."""

    field: int
    variable: Variable
    number: int  # among the variable's levels
    quantity: str

    def is_beside(self, other: "_VariableLevel") -> bool:
        """Return whether two levels are the same air: one level of one kind, or both where stations measure."""
        mine = self.variable
        theirs = other.variable
        if not (mine.pressure and theirs.pressure):
            return not (mine.pressure or theirs.pressure) and mine.quantity != "" and theirs.quantity != ""
        is_same_kind = mine.coordinate == theirs.coordinate and bool(mine.sigma) == bool(theirs.sigma)
        label = mine.pressure[self.number]
        return is_same_kind and abs(label - theirs.pressure[other.number]) <= 1e-6 * label

    def as_input(self) -> CapInput | None:
        """Return the input that gives this level in SI units, or None if its units are not known."""
        if Space.is_logarithmic(self.variable.name):
            return CapInput(self.field, is_logarithm=True)
        row = TABLE[self.quantity]
        units = self.variable.units
        return CapInput(self.field, *row.conversion(units, row.units)) if row.is_measured_in(units) else None


def _levels(space: Space) -> Iterator[_VariableLevel]:
    """Yield every level of the state, and then of its surroundings."""
    in_role_ps = space.roles.get("ps")
    quantities = [SURFACE_PRESSURE if name == in_role_ps else space.identity(name).name for name in space.names]
    variables = list(space.variables)
    if space.surroundings:
        variables += space.surroundings.variables
        quantities += [variable.quantity or "" for variable in space.surroundings.variables]
    field = 0
    for variable, quantity in zip(variables, quantities, strict=True):
        for number in range(variable.levels):
            yield _VariableLevel(field, variable, number, quantity)
            field += 1


def _best_input(levels: Sequence[_VariableLevel]) -> CapInput | None:
    """Return the input from the first of these levels that has units. One that says it is at 2 m goes before all."""
    best_first = sorted(levels, key=lambda level: not names_the_screen(level.variable.name))
    return next(filter(None, (level.as_input() for level in best_first)), None)


def _pressure_at(humidity: _VariableLevel, space: Space, levels: Sequence[_VariableLevel]) -> CapInput | None:
    """Return the input that gives the air's pressure on a level, or None if the fields do not give it."""
    variable = humidity.variable
    at_surface = [level for level in levels if level.quantity == SURFACE_PRESSURE and not level.variable.pressure]
    surface = _best_input(at_surface)
    if not variable.pressure:
        return surface
    has_fixed_labels = variable.coordinate == vertical.PRESSURE and variable.name not in space.own_levels
    if not has_fixed_labels:
        return _best_input([level for level in levels if level.quantity == AIR_PRESSURE and level.is_beside(humidity)])
    label = variable.pressure[humidity.number]
    slope = variable.sigma[humidity.number] if variable.sigma else 0.0
    if not slope:
        return CapInput(None, offset=label)
    return surface and replace(surface, scale=slope * surface.scale, offset=label - slope * REFERENCE_PRESSURE)


def _cap(humidity: _VariableLevel, space: Space, levels: Sequence[_VariableLevel]) -> Cap | None:
    """Return the cap of one level of a humidity, or None if it lacks a temperature or a pressure that it needs."""
    in_si = humidity.as_input()
    if in_si is None:
        return None
    cap = Cap(humidity.quantity, in_si)
    if cap.form == RELATIVE:
        return cap
    pressure = _pressure_at(humidity, space, levels)
    for quantity in TEMPERATURE, POTENTIAL:
        beside = [level for level in levels if level.quantity == quantity and level.is_beside(humidity)]
        temperature = _best_input(beside)
        needs_pressure = cap.form != DEW_POINT or quantity == POTENTIAL
        if temperature and (pressure or not needs_pressure):
            needed = pressure if needs_pressure else None
            return replace(cap, temperature=temperature, pressure=needed, is_potential=quantity == POTENTIAL)
    return None


def humidities_in(space: Space) -> list[str]:
    """Return the variables of a state that are a form of the air's humidity."""
    return [name for name in space.names if space.identity(name).name in HUMIDITIES]


def caps_of(space: Space, names: Collection[str]) -> list[Cap]:
    """Return a cap for each level of these humidities whose saturation the state and its surroundings give."""
    if not names:
        return []
    levels = list(_levels(space))
    of_the_air = [level for level in levels if level.quantity in SETTING_SATURATION]
    caps = [_cap(level, space, of_the_air) for level in levels if level.variable.name in names]
    return [cap for cap in caps if cap is not None]


def desaturate(
    caps: Sequence[Cap], states: Array, forecast: Reader, lower: Array, mask: Array | None
) -> tuple[Array, Array]:
    """Apply the caps to states (…, fields, ny, nx) in place, except where a field that they read is masked.

    `forecast` gives what each of the states was before the analysis, and any surroundings. No value is taken below its
    field's `lower` bound. Return for each field the number of values that were moved, and the largest move.
    """
    field_count = states.shape[-3]

    def analysed(field: int) -> Array:
        return np.asarray(states[..., field, :, :], float) if field < field_count else forecast(field)

    moved = np.zeros(field_count, int)
    largest_move = np.zeros(field_count)
    for cap in caps:
        values = analysed(cap.field)
        limited = cap.limited(analysed, forecast)
        if np.array_equal(limited, values):
            continue
        limited = np.maximum(limited, lower[cap.field])
        if mask is not None:
            fields_in_state = [field for field in cap.fields if field < field_count]
            limited = np.where(mask[fields_in_state].any(axis=0), values, limited)
        moved[cap.field] = np.count_nonzero(limited != values)
        largest_move[cap.field] = np.abs(limited - values).max()
        states[..., cap.field, :, :] = limited
    return moved, largest_move
