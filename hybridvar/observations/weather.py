"""The built-in operators: what a station or a sonde measures, from whatever the state holds of the air."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.geometry import REFERENCE_PRESSURE, Space, Variable
from hybridvar.observations import air
from hybridvar.observations.derived import Derived, Site, wind_speed
from hybridvar.quantities import (
    DEW_POINT,
    GEOPOTENTIAL,
    HEIGHT,
    HUMIDITIES,
    MIXING_RATIO,
    PRESSURE,
    RELATIVE,
    SEA_LEVEL,
    SI,
    SPECIFIC,
    SPEED,
    TEMPERATURE,
    VIRTUAL,
    U,
    V,
)
from hybridvar.units import conversion, measures

Held = Mapping[str, Variable]  # by quantity
Values = Mapping[str, Tensor]  # by quantity, in SI units
_NAMES = {DEW_POINT: "dew_point", MIXING_RATIO: "mixing_ratio", TEMPERATURE: "temperature", U: "u", V: "v"}
_NAMES |= {SEA_LEVEL: "sea_level_pressure", PRESSURE: "station_pressure"}
_FORMS: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {  # from q, T and p
    SPECIFIC: lambda q, t, p: q,
    MIXING_RATIO: lambda q, t, p: q / (1 - q),
    RELATIVE: lambda q, t, p: air.vapour_pressure(q, p) / air.saturation(t),
    DEW_POINT: lambda q, t, p: air.dew_point(air.vapour_pressure(q, p)),
    VIRTUAL: lambda q, t, p: air.virtual_temperature(t, q),
}


def _in_si(variable: Variable, quantity: str, value: Tensor) -> Tensor:
    if Space.is_logarithmic(variable.name):
        return jnp.exp(value)
    scale, offset = conversion(variable.units or SI[quantity], SI[quantity])
    return scale * value + offset


def _operator(
    quantity: str, suffix: str, inputs: Held, function: Callable[[Values, Site], Tensor], **where: Any
) -> Derived:
    def of_inputs(values: Sequence[Tensor], site: Site) -> Tensor:
        given = zip(inputs.items(), values, strict=True)
        return function({kind: _in_si(variable, kind, value) for (kind, variable), value in given}, site)

    name = _NAMES.get(quantity, quantity) + suffix
    return Derived(name, SI[quantity], list(inputs.values()), of_inputs, quantity=quantity, **where)


def _moisture(held: Held, with_temperature: bool) -> Held | None:
    """The variables that give q, and T too if that is wanted."""
    for form in HUMIDITIES:
        needed = [form, TEMPERATURE] if with_temperature or form == RELATIVE else [form]
        if set(needed) <= set(held):
            return {kind: held[kind] for kind in needed}
    return None


def _specific(values: Values, pressure: Tensor) -> Tensor:
    """0 if the values are of dry air."""
    if SPECIFIC in values:
        return values[SPECIFIC]
    if MIXING_RATIO in values:
        return values[MIXING_RATIO] / (1 + values[MIXING_RATIO])
    if RELATIVE in values:
        return air.specific_humidity(values[RELATIVE] * air.saturation(values[TEMPERATURE]), pressure)
    return air.specific_humidity(air.saturation(values[DEW_POINT]), pressure) if DEW_POINT in values else 0.0


def _rise(site: Site) -> Tensor:
    """Of the station above the model's ground; 0 if either is not known."""
    return jnp.nan_to_num(site.elevation - site.ground)


@dataclass(frozen=True)
class _Layer:
    """Variables at the report's level, at 2 and 10 m, or on the lowest level in place of those."""

    held: Held
    at_the_ground: bool
    lowest: bool = False

    def ground_temperature(self, values: Values, site: Site) -> Tensor:
        own = values[TEMPERATURE]
        return air.temperature_below(own, site.pressure, site.surface) if self.lowest else own

    def humidity(self, form: str) -> Derived | None:
        """The lowest level's q holds down to the ground."""

        def function(values: Values, site: Site, of: Any = _FORMS[form]) -> Tensor:
            pressure = site.surface if self.at_the_ground else site.pressure
            temperature = self.ground_temperature(values, site) if TEMPERATURE in values else np.nan
            temperature -= air.LAPSE_RATE * _rise(site) if self.at_the_ground and form == VIRTUAL else 0
            return of(_specific(values, site.pressure if self.lowest else pressure), temperature, pressure)

        if not (inputs := _moisture(self.held, form in (RELATIVE, VIRTUAL))):
            return None
        derived = _operator(form, "_2m" * self.at_the_ground, inputs, function, lowest=self.lowest)
        if form != DEW_POINT:
            return derived
        vapour = _operator(form, "", inputs, partial(function, of=lambda q, t, p: air.vapour_pressure(q, p)))
        return replace(derived, straight=(vapour, lambda values: air.saturation(np.clip(values, 150, 350))))

    def temperature_and_wind(self) -> Iterator[Derived]:
        def temperature(values: Values, site: Site) -> Tensor:
            return self.ground_temperature(values, site) - air.LAPSE_RATE * _rise(site)

        for quantity, suffix, needed, function in (
            (TEMPERATURE, "_2m", [TEMPERATURE], temperature),
            (U, "_10m", [U], lambda values, _: values[U]),
            (V, "_10m", [V], lambda values, _: values[V]),
            (SPEED, "_10m", [U, V], lambda values, _: wind_speed(values[U], values[V])),
        ):
            if set(needed) <= set(self.held):
                yield _operator(quantity, suffix, {kind: self.held[kind] for kind in needed}, function, lowest=True)


def _pressure(wanted: str, source: str, variable: Variable, layer: _Layer) -> Derived:
    """At the station or at sea level, from the pressure at the model's ground or at sea level."""
    inputs = {source: variable} | {kind: own for kind, own in layer.held.items() if kind == TEMPERATURE}

    def function(values: Values, site: Site) -> Tensor:
        ground = jnp.where(jnp.isnan(site.ground), jnp.nan_to_num(site.elevation), site.ground)
        warmth = layer.ground_temperature(values, site) if TEMPERATURE in values else air.standard_temperature(ground)
        if source == SEA_LEVEL:
            return air.pressure_above(values[source], warmth + air.LAPSE_RATE * ground, site.elevation)
        return air.pressure_above(values[source], warmth, _rise(site) if wanted == PRESSURE else -site.ground)

    return _operator(wanted, "", inputs, function, lowest=layer.lowest and TEMPERATURE in inputs)


def _height(aloft: Held, source: str, variable: Variable) -> Derived:
    """Up from the model's ground, or from sea level. Sigma and hybrid levels move with the surface pressure."""
    temperature = aloft[TEMPERATURE]
    alike = {kind: own for kind, own in aloft.items() if own.pressure == temperature.pressure}
    order, labels = np.argsort(temperature.pressure), np.array(temperature.pressure)
    slopes = np.array(temperature.sigma or 0 * labels)

    def function(values: Values, site: Site) -> Tensor:
        levels = labels + slopes * (values[source] - REFERENCE_PRESSURE)
        virtual = air.virtual_temperature(values[TEMPERATURE], _specific(values, levels))
        base = site.ground if source == PRESSURE else 0.0
        return base + air.thickness(virtual[order], levels[order], values[source], site.pressure)

    inputs = {TEMPERATURE: temperature, **(_moisture(alike, True) or {}), source: variable}
    return _operator(HEIGHT, "", inputs, function, column=True, placed=True)


def _in_units_like(derived: Derived, variables: Sequence[Variable | None]) -> Derived:
    """In the units of the first of these variables that is of its kind."""
    for units in (own.units for own in variables if own and not Space.is_logarithmic(own.name)):
        if measures(units, derived.units):
            break
    else:
        return derived
    scale, offset = conversion(derived.units, units)
    own = derived.straight
    return replace(
        derived,
        units=units,
        function=lambda values, site: scale * derived.function(values, site) + offset,
        straight=(own[0], lambda values: own[1]((values - offset) / scale)) if own else None,
    )


def weather_operators(aloft: Held, surface: Held, lowest_level: bool) -> list[Derived]:
    """For each quantity that the state lacks and that follows from its variables with levels, or those without.

    With `lowest_level`, that level stands in for what is not held at 2 or 10 m. A temperature, a pressure or a wind
    is in the units that the state has for it, and the rest are in SI.
    """
    screen, lowest = _Layer(surface, True), _Layer(aloft, True, lowest=True)
    layers = _Layer(aloft, False), screen
    found = [layer.humidity(form) for layer in layers for form in _FORMS if form not in layer.held]
    if lowest_level:
        covered = {*surface, *(own.quantity for own in found if own and not own.has_levels)}
        covered |= {SPEED} if {U, V} <= covered else set()
        more = [*lowest.temperature_and_wind(), *map(lowest.humidity, _FORMS)]
        found += [own for own in more if own and own.quantity not in covered]
    if source := next((kind for kind in (PRESSURE, SEA_LEVEL) if kind in surface), None):
        # The lowest model level is spared the night's inversion. The lowest pressure level may be far up.
        follows = TEMPERATURE in aloft and (aloft[TEMPERATURE].sigma or TEMPERATURE not in surface)
        for wanted in PRESSURE, SEA_LEVEL:
            if wanted not in surface or Space.is_logarithmic(surface[wanted].name):
                found.append(_pressure(wanted, source, surface[source], lowest if follows else screen))
        if TEMPERATURE in aloft and aloft[TEMPERATURE].levels > 1 and not {HEIGHT, GEOPOTENTIAL} & set(aloft):
            found.append(_height(aloft, source, surface[source]))
    models = [layer.get(kind) for kind in (TEMPERATURE, PRESSURE, SEA_LEVEL, U) for layer in (aloft, surface)]
    return [_in_units_like(own, models) for own in found if own]
