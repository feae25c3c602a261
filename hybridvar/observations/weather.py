"""Make the built-in operators, which give what a station or a sonde measures from what the state holds of the air."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Space, Variable
from hybridvar.observations import air
from hybridvar.observations.derived import Derived, Site
from hybridvar.observations.holdings import Held
from hybridvar.quantities import (
    DEW_POINT,
    GEOPOTENTIAL,
    HEIGHT,
    HUMIDITIES,
    MIXING_RATIO,
    RELATIVE,
    SEA_LEVEL,
    SI,
    SPECIFIC,
    SPEED,
    SURFACE_PRESSURE,
    TEMPERATURE,
    VIRTUAL,
    U,
    V,
)
from hybridvar.units import conversion, measures

Values = Mapping[str, Tensor]  # by quantity, in SI units
_Formula = Callable[[Tensor, Tensor, Tensor], Tensor]  # of the specific humidity q, the temperature and the pressure

_SHORT_NAMES = {
    DEW_POINT: "dew_point",
    MIXING_RATIO: "mixing_ratio",
    TEMPERATURE: "temperature",
    U: "u",
    V: "v",
    SEA_LEVEL: "sea_level_pressure",
    SURFACE_PRESSURE: "station_pressure",
}
_HUMIDITY_FORMULAS: dict[str, _Formula] = {
    SPECIFIC: lambda q, t, p: q,
    MIXING_RATIO: lambda q, t, p: q / (1 - q),
    RELATIVE: lambda q, t, p: air.vapour_pressure(q, p) / air.saturation(t),
    DEW_POINT: lambda q, t, p: air.dew_point(air.vapour_pressure(q, p)),
    VIRTUAL: lambda q, t, p: air.virtual_temperature(t, q),
}


def in_si(variable: Variable, quantity: str, value: Tensor) -> Tensor:
    """Convert a value of a variable, which may hold a logarithm, to its quantity's SI unit. No units means SI."""
    if Space.is_logarithmic(variable.name):
        return jnp.exp(value)
    scale, offset = conversion(variable.units or SI[quantity], SI[quantity])
    return scale * value + offset


def _operator(
    quantity: str,
    inputs: Held,
    function: Callable[[Values, Site], Tensor],
    *,
    suffix: str = "",
    column: bool = False,
    placed: bool = False,
    lowest: bool = False,
) -> Derived:
    """Return the Derived for a quantity, from a function that takes its inputs by quantity and works in SI units.

    Its name is the quantity's short name followed by `suffix`. The flags are those of `Derived`.
    """

    def from_state_units(values: Sequence[Tensor], site: Site) -> Tensor:
        si_values = {}
        for (input_quantity, variable), value in zip(inputs.items(), values, strict=True):
            si_values[input_quantity] = in_si(variable, input_quantity, value)
        return function(si_values, site)

    return Derived(
        name=_SHORT_NAMES.get(quantity, quantity) + suffix,
        units=SI[quantity],
        inputs=list(inputs.values()),
        function=from_state_units,
        column=column,
        placed=placed,
        lowest=lowest,
        quantity=quantity,
    )


def _humidity_inputs(held: Held, *, with_temperature: bool) -> Held | None:
    """Return the variables that give the specific humidity, and the temperature too if that is wanted.

    The best form of humidity that is held is taken. The result is None if the state has too little.
    """
    for form in HUMIDITIES:
        needed = [form, TEMPERATURE] if with_temperature or form == RELATIVE else [form]
        if set(needed) <= set(held):
            return {quantity: held[quantity] for quantity in needed}
    return None


def specific_humidity_from(inputs: Held, values: Values, pressure: Tensor) -> Tensor:
    """Return the specific humidity from whichever form of it the `inputs` have, or 0 if they are of dry air."""
    if SPECIFIC in values:
        return values[SPECIFIC]
    if MIXING_RATIO in values:
        return values[MIXING_RATIO] / (1 + values[MIXING_RATIO])
    if RELATIVE in values:
        saturation = air.saturation_over(inputs[RELATIVE].ice, values[TEMPERATURE])
        return air.specific_humidity(values[RELATIVE] * saturation, pressure)
    if DEW_POINT in values:
        return air.specific_humidity(air.saturation(values[DEW_POINT]), pressure)
    return 0.0


def _vapour_at_dew_point(dew_point: Array) -> Array:
    """Return the vapour pressure of air with this dew point, which is first brought within a plausible range."""
    return air.saturation(np.clip(dew_point, *air.DEW_POINT_RANGE))


def _station_rise(site: Site) -> Tensor:
    """Return the height of the station above the model's ground, in m, or 0 if either is not known."""
    return jnp.nan_to_num(site.elevation - site.ground)


@dataclass(frozen=True)
class _Layer:
    """A _Layer holds the variables at the report's level, at 2 and 10 m, or on the lowest level in place of those."""

    held: Held
    at_the_ground: bool  # whether its operators are for reports from the surface
    lowest: bool = False  # whether its variables are taken on the lowest level

    def ground_temperature(self, values: Values, site: Site) -> Tensor:
        """Return the layer's temperature. That of the lowest level is brought down to the model's ground."""
        if self.lowest:
            return air.temperature_below(values[TEMPERATURE], site.pressure, site.surface)
        return values[TEMPERATURE]

    def humidity(self, form: str) -> Derived | None:
        """Return the operator for a form of humidity or for the virtual temperature, or None if inputs are lacking.

        The lowest level's specific humidity holds down to the ground.
        """
        inputs = _humidity_inputs(self.held, with_temperature=form in (RELATIVE, VIRTUAL))
        if not inputs:
            return None

        def evaluate(formula: _Formula, values: Values, site: Site) -> Tensor:
            pressure = site.surface if self.at_the_ground else site.pressure
            temperature = self.ground_temperature(values, site) if TEMPERATURE in values else np.nan
            if self.at_the_ground and form == VIRTUAL:
                temperature -= air.LAPSE_RATE * _station_rise(site)
            input_pressure = site.pressure if self.lowest else pressure
            return formula(specific_humidity_from(inputs, values, input_pressure), temperature, pressure)

        suffix = "_2m" if self.at_the_ground else ""
        function = partial(evaluate, _HUMIDITY_FORMULAS[form])
        derived = _operator(form, inputs, function, suffix=suffix, lowest=self.lowest)
        if form != DEW_POINT:
            return derived
        # The dew point is strongly curved in q, but the vapour pressure is nearly linear.
        vapour_pressure = _operator(form, inputs, partial(evaluate, lambda q, t, p: air.vapour_pressure(q, p)))
        return replace(derived, straight=(vapour_pressure, _vapour_at_dew_point))

    def temperature_and_wind(self) -> Iterator[Derived]:
        """Yield the operators for the temperature at 2 m and the wind at 10 m that the lowest level can give."""

        def station_temperature(values: Values, site: Site) -> Tensor:
            return self.ground_temperature(values, site) - air.LAPSE_RATE * _station_rise(site)

        for quantity, suffix, needed, function in (
            (TEMPERATURE, "_2m", [TEMPERATURE], station_temperature),
            (U, "_10m", [U], lambda values, _: values[U]),
            (V, "_10m", [V], lambda values, _: values[V]),
            (SPEED, "_10m", [U, V], lambda values, _: wind_speed(values[U], values[V])),
        ):
            if set(needed) <= set(self.held):
                inputs = {name: self.held[name] for name in needed}
                yield _operator(quantity, inputs, function, suffix=suffix, lowest=True)


def _pressure_operator(wanted: str, source: str, variable: Variable, layer: _Layer) -> Derived:
    """Return the operator for the `wanted` pressure, which is that at the station or that at sea level.

    It starts from `variable`, whose quantity `source` is the pressure at the model's ground or at sea level. The air
    between has the standard lapse rate, from the layer's temperature, or else from the standard atmosphere's.
    """
    inputs = {source: variable}
    has_temperature = TEMPERATURE in layer.held
    if has_temperature:
        inputs[TEMPERATURE] = layer.held[TEMPERATURE]

    def moved_pressure(values: Values, site: Site) -> Tensor:
        ground = jnp.where(jnp.isnan(site.ground), jnp.nan_to_num(site.elevation), site.ground)
        temperature = layer.ground_temperature(values, site) if has_temperature else air.standard_temperature(ground)
        if source == SEA_LEVEL:
            sea_level_temperature = temperature + air.LAPSE_RATE * ground
            return air.pressure_above(values[source], sea_level_temperature, site.elevation)
        rise = _station_rise(site) if wanted == SURFACE_PRESSURE else -site.ground
        return air.pressure_above(values[source], temperature, rise)

    return _operator(wanted, inputs, moved_pressure, lowest=layer.lowest and has_temperature)


def _height_operator(aloft: Held, source: str, variable: Variable) -> Derived:
    """Return the operator for the geopotential height at a report's pressure, by hydrostatic balance.

    It integrates up from the model's ground or from sea level, whichever has its pressure in `variable`, whose
    quantity is `source`. Sigma and hybrid levels move with the surface pressure.
    """
    temperature = aloft[TEMPERATURE]
    on_same_levels = {quantity: other for quantity, other in aloft.items() if other.pressure == temperature.pressure}
    humidity = _humidity_inputs(on_same_levels, with_temperature=True) or {}
    inputs = {TEMPERATURE: temperature, **humidity, source: variable}
    top_down = np.argsort(temperature.pressure)
    slopes = np.array(temperature.sigma or np.zeros(temperature.levels))  # ∂p/∂ps of each level

    def height(values: Values, site: Site) -> Tensor:
        base_pressure = values[source]
        base_height = site.ground if source == SURFACE_PRESSURE else 0.0
        levels = site.levels + slopes * (base_pressure - site.surface)
        virtual = air.virtual_temperature(values[TEMPERATURE], specific_humidity_from(inputs, values, levels))
        return base_height + air.thickness(virtual[top_down], levels[top_down], base_pressure, site.pressure)

    return _operator(HEIGHT, inputs, height, column=True, placed=True)


def _in_units_like(derived: Derived, variables: Sequence[Variable]) -> Derived:
    """Convert an operator to the units of the first of these variables that has units of its kind, if any has."""
    candidates = (variable.units for variable in variables if not Space.is_logarithmic(variable.name))
    units = next((candidate for candidate in candidates if measures(candidate, derived.units)), None)
    if units is None:
        return derived
    scale, offset = conversion(derived.units, units)

    def converted(values: Sequence[Tensor], site: Site) -> Tensor:
        return scale * derived.function(values, site) + offset

    if derived.straight is None:
        return replace(derived, units=units, function=converted)
    straight, straighten = derived.straight

    def straighten_converted(values: Array) -> Array:
        return straighten((values - offset) / scale)

    return replace(derived, units=units, function=converted, straight=(straight, straighten_converted))


def _humidity_operators(layer: _Layer, forms: Sequence[str]) -> list[Derived]:
    """Return the operators for those of these forms of humidity that follow from the layer's variables."""
    operators = [layer.humidity(form) for form in forms]
    return [operator for operator in operators if operator is not None]


def _lowest_level_operators(aloft: Held, surface: Held, operators: Sequence[Derived]) -> list[Derived]:
    """Return operators on the lowest level, for what neither `surface` nor `operators` give at 2 or 10 m."""
    covered = {*surface, *(operator.quantity for operator in operators if not operator.has_levels)}
    if {U, V} <= covered:
        covered.add(SPEED)
    lowest = _Layer(aloft, at_the_ground=True, lowest=True)
    candidates = [*lowest.temperature_and_wind(), *_humidity_operators(lowest, list(_HUMIDITY_FORMULAS))]
    return [operator for operator in candidates if operator.quantity not in covered]


def _hydrostatic_operators(aloft: Held, surface: Held) -> list[Derived]:
    """Return the operators for the station pressure, the sea-level pressure and the height that the state lacks.

    All of them need one of those two pressures in the state.
    """
    source = SURFACE_PRESSURE if SURFACE_PRESSURE in surface else SEA_LEVEL
    if source not in surface:
        return []
    temperature = aloft.get(TEMPERATURE)
    # The lowest model level is spared the night's inversion. The lowest pressure level may be far up.
    if temperature is not None and (temperature.sigma or TEMPERATURE not in surface):
        layer = _Layer(aloft, at_the_ground=True, lowest=True)
    else:
        layer = _Layer(surface, at_the_ground=True)

    operators = []
    for wanted in SURFACE_PRESSURE, SEA_LEVEL:
        if wanted not in surface or Space.is_logarithmic(surface[wanted].name):
            operators.append(_pressure_operator(wanted, source, surface[source], layer))
    holds_height = HEIGHT in aloft or GEOPOTENTIAL in aloft
    if temperature is not None and temperature.levels > 1 and not holds_height:
        operators.append(_height_operator(aloft, source, surface[source]))
    return operators


def weather_operators(aloft: Held, surface: Held, lowest_level: bool) -> list[Derived]:
    """Return an operator for each quantity that the state lacks, and that follows from the variables that it has.

    `aloft` has the variables with levels, and `surface` those without. With `lowest_level`, that level stands in for
    what is not held at 2 or 10 m. A temperature, a pressure or a wind is in the units that the state has for it, and
    the rest are in SI.
    """
    operators: list[Derived] = []
    for layer in _Layer(aloft, at_the_ground=False), _Layer(surface, at_the_ground=True):
        lacking = [form for form in _HUMIDITY_FORMULAS if form not in layer.held]
        operators += _humidity_operators(layer, lacking)
    if lowest_level:
        operators += _lowest_level_operators(aloft, surface, operators)
    operators += _hydrostatic_operators(aloft, surface)

    setting_units: list[Variable] = []
    for quantity in TEMPERATURE, SURFACE_PRESSURE, SEA_LEVEL, U:
        setting_units += [held[quantity] for held in (aloft, surface) if quantity in held]
    return [_in_units_like(operator, setting_units) for operator in operators]


def wind_speed(u: Tensor, v: Tensor) -> Tensor:
    """Return the speed of the wind with the components u and v, in their units."""
    return jnp.sqrt(u**2 + v**2 + 1e-24)  # so that a calm has a derivative, of 0
