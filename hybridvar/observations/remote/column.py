"""Turn the variables of a state into the column of air that a remote sensor looks through."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.geometry import REFERENCE_PRESSURE, Variable, vertical
from hybridvar.observations import air
from hybridvar.observations.derived import Derived, Site
from hybridvar.observations.holdings import Holdings
from hybridvar.observations.remote.gravity import geometric_height, geopotential_height
from hybridvar.observations.weather import in_si, specific_humidity_from
from hybridvar.quantities import (
    AIR_PRESSURE,
    GEOPOTENTIAL,
    HEIGHT,
    POTENTIAL,
    SURFACE_PRESSURE,
    TEMPERATURE,
    VAPOUR_PRESSURE,
)
from hybridvar.quantities.air import HUMIDITY_FORMS
from hybridvar.units import DRY_AIR, GRAVITY, geopotential_scale

_DRYING = 3  # above the humidity's top level, q falls with this power of the pressure


class AirColumn(NamedTuple):
    """An AirColumn holds the air above one place, in SI units, from the top down.

    Each profile has the temperature's levels, and then the air at the ground. A level under the ground is a copy of
    that last one. So the last layers may have no thickness, and nothing may be divided by that without a guard.
    """

    pressure: Tensor  # Pa
    temperature: Tensor  # K
    humidity: Tensor  # specific, in kg/kg. It is not clipped, so a member's may be a little under 0.
    height: Tensor  # m above sea level, geometric

    @property
    def surface_pressure(self) -> Tensor:
        """Return the pressure at the ground."""
        return self.pressure[-1]

    @property
    def surface_height(self) -> Tensor:
        """Return the height of the ground."""
        return self.height[-1]

    @property
    def vapour_pressure(self) -> Tensor:
        """Return the partial pressure of water vapour on each level."""
        return air.vapour_pressure(self.humidity, self.pressure)


def _top_down(variable: Variable) -> Tensor:
    """Return the order that puts a variable's levels from the top down. A slice has a cheaper derivative."""
    steps = np.diff(variable.pressure)
    if np.all(steps > 0) or np.all(steps < 0):
        return slice(None, None, 1 if np.all(steps > 0) else -1)
    return np.argsort(variable.pressure)


def _is_isobaric(variable: Variable) -> bool:
    """Tell whether a variable's levels are of pressure, and do not follow the surface pressure."""
    return variable.coordinate == vertical.PRESSURE and not variable.sigma


def _lowest_of(is_above_ground: Tensor) -> Tensor:
    """Return the index of the lowest level above the ground, or of the top one if none is."""
    return jnp.maximum(is_above_ground.sum() - 1, 0)


def _held_under_ground(profile: Tensor, is_above_ground: Tensor) -> Tensor:
    """Give the levels under the ground the value of the lowest above it, so that what a file has there never counts."""
    return jnp.where(is_above_ground, profile, profile[_lowest_of(is_above_ground)])


def _down_to_ground(profile: Tensor, at_ground: Tensor, is_above_ground: Tensor) -> Tensor:
    """Add the value at the ground to a profile, and put it in place of the levels that are under the ground."""
    return jnp.append(jnp.where(is_above_ground, profile, at_ground), at_ground)


def _hydrostatic_heights(pressure: Tensor, virtual: Tensor, ground: Tensor, latitude: Tensor) -> Tensor:
    """Return the geometric heights of levels whose last is at `ground`. T_v is linear in ln p between them."""
    mean_virtual = (virtual[1:] + virtual[:-1]) / 2
    thickness = DRY_AIR / GRAVITY * mean_virtual * jnp.log(pressure[1:] / pressure[:-1])
    above_ground = jnp.append(jnp.cumsum(thickness[::-1])[::-1], 0.0)
    return geometric_height(geopotential_height(ground, latitude) + above_ground, latitude)


@dataclass(frozen=True, eq=False)
class AirInputs:
    """AirInputs say which variables of a state make up its column of air, and build that column from their values."""

    held: Mapping[str, Variable]  # by quantity. The temperature or the potential temperature is the first.
    needs_heights: bool  # whether heights must be right above sea level, and not only above the ground

    @property
    def variables(self) -> list[Variable]:
        """Return the inputs of an operator on this column."""
        return list(self.held.values())

    @property
    def levels(self) -> Variable:
        """Return the variable whose levels the column has."""
        return self.variables[0]

    @property
    def is_dry(self) -> bool:
        """Return whether the state has no humidity that the column can take."""
        return not self.held.keys() & set(HUMIDITY_FORMS)

    @property
    def _is_on_heights(self) -> bool:
        """Return whether the levels are of height."""
        return self.levels.coordinate != vertical.PRESSURE

    @property
    def needs_ground(self) -> bool:
        """Return whether the column is unknown without the height of the model's ground."""
        if self._is_on_heights:
            return self.needs_heights and self.levels.coordinate == vertical.ABOVE_GROUND
        return self.needs_heights and HEIGHT not in self.held

    def operator(
        self,
        name: str,
        units: str,
        function: Callable[..., Tensor],
        *,
        screen: Callable[..., Tensor] | None = None,
        further_inputs: Sequence[Variable] = (),
        **description: Any,
    ) -> Derived:
        """Return the operator that applies a function to the column. `description` holds other fields of `Derived`.

        The function and the `screen` take the AirColumn, the Site, and then the values of any `further_inputs`, in the
        state's units and order of levels.
        """
        count = len(self.held)

        def on_values(of_column: Callable[..., Tensor]) -> Any:
            return lambda values, site: of_column(self.column(values[:count], site), site, *values[count:])

        inputs = [*self.variables, *further_inputs]
        return Derived(
            name,
            units,
            inputs,
            on_values(function),
            column=True,
            screen=screen and on_values(screen),
            needs_ground=self.needs_ground,
            **description,
        )

    def column(self, values: Sequence[Tensor], site: Site) -> AirColumn:
        """Return the column of air at one Site, from the values of `variables` there, in the state's units."""
        profiles = {}
        for (quantity, variable), value in zip(self.held.items(), values, strict=True):
            if quantity == HEIGHT:
                value = value * geopotential_scale(variable.units) / GRAVITY
            else:
                value = in_si(variable, quantity, value)
            profiles[quantity] = value[_top_down(variable)] if variable.pressure else value
        return self._on_heights(profiles, site) if self._is_on_heights else self._on_pressures(profiles, site)

    def _pressures_of(self, variable: Variable, site: Site, surface: Tensor) -> Tensor:
        """Return the pressures of a variable's levels, from the top down, over this surface pressure."""
        deepest = max(self.variables, key=lambda other: len(other.pressure))
        slopes = np.array(variable.sigma or np.zeros(variable.levels))
        if variable.pressure == deepest.pressure and len(site.levels) == variable.levels:
            pressure = site.levels + slopes * (surface - site.surface)
        else:
            pressure = jnp.asarray(variable.pressure) + slopes * (surface - REFERENCE_PRESSURE)
        return pressure[_top_down(variable)]

    def _temperature(self, profiles: Mapping[str, Tensor], pressure: Tensor, is_above_ground: Tensor) -> Tensor:
        """Return the temperature on the levels, whether the state holds that or the potential temperature."""
        if TEMPERATURE in profiles:
            return _held_under_ground(profiles[TEMPERATURE], is_above_ground)
        return _held_under_ground(profiles[POTENTIAL] * air.exner(pressure), is_above_ground)

    def _humidity(
        self, profiles: Mapping[str, Tensor], pressure: Tensor, temperature: Tensor, is_above_ground: Tensor
    ) -> Tensor:
        """Return the specific humidity on the temperature's levels. One on other pressures is linear in ln p."""
        form = next((form for form in HUMIDITY_FORMS if form in profiles), None)
        if form is None:
            return jnp.zeros_like(temperature)
        variable = self.held[form]
        humidity = profiles[form]
        drying: Tensor = 1.0
        if variable.pressure != self.levels.pressure:
            humidity_levels = np.sort(variable.pressure)
            humidity = jnp.interp(jnp.log(pressure), np.log(humidity_levels), humidity)
            top = humidity_levels[0]
            drying = jnp.minimum(pressure / top, 1) ** _DRYING
            temperature_at_top = jnp.interp(np.log(top), jnp.log(pressure), temperature)
            temperature = jnp.where(pressure < top, temperature_at_top, temperature)
            pressure = jnp.maximum(pressure, top)
        humidity = _held_under_ground(humidity, is_above_ground)
        pressure = _held_under_ground(pressure, is_above_ground)
        if form == VAPOUR_PRESSURE:
            return drying * air.specific_humidity(humidity, pressure)
        return drying * specific_humidity_from(self.held, {form: humidity, TEMPERATURE: temperature}, pressure)

    def _on_pressures(self, profiles: Mapping[str, Tensor], site: Site) -> AirColumn:
        """Return the column of a state on pressure, sigma or hybrid levels.

        A level that is under the background's ground stays unused, so that the column is continuous in the surface
        pressure.
        """
        surface = profiles.get(SURFACE_PRESSURE, site.surface)
        pressure = self._pressures_of(self.levels, site, surface)
        ground = site.ground if self.needs_heights else jnp.nan_to_num(site.ground)
        is_above_ground = self._pressures_of(self.levels, site, site.surface) <= site.surface
        if HEIGHT in profiles:
            height = geometric_height(profiles[HEIGHT], site.latitude)
            is_above_ground |= jnp.isnan(ground)
            surface = jnp.where(jnp.isnan(ground), pressure[-1], surface)
            ground = jnp.where(jnp.isnan(ground), height[-1], ground)

        temperature = self._temperature(profiles, pressure, is_above_ground)
        humidity = self._humidity(profiles, pressure, temperature, is_above_ground)
        lowest = _lowest_of(is_above_ground)
        at_ground = air.temperature_below(temperature[lowest], pressure[lowest], surface)
        is_above_ground &= pressure <= surface
        temperature = _down_to_ground(temperature, at_ground, is_above_ground)
        humidity = _down_to_ground(humidity, humidity[lowest], is_above_ground)
        pressure = _down_to_ground(pressure, surface, is_above_ground)
        if HEIGHT in profiles:
            height = _down_to_ground(jnp.maximum(height, ground), ground, is_above_ground)
            return AirColumn(pressure, temperature, humidity, height)
        virtual = air.virtual_temperature(temperature, humidity)
        height = _hydrostatic_heights(pressure, virtual, ground, site.latitude)
        return AirColumn(pressure, temperature, humidity, height)

    def _on_heights(self, profiles: Mapping[str, Tensor], site: Site) -> AirColumn:
        """Return the column of a state on heights, whose pressure is the background's unless it is analysed.

        Where the ground is not known, the column ends at its lowest level. Any levels at the top that have no pressure
        continue the highest that has one, at its temperature.
        """
        top_down = _top_down(self.levels)
        assert self.levels.coordinate.scale is not None
        height = self.levels.coordinate.scale * jnp.log(site.levels[top_down] / REFERENCE_PRESSURE)
        ground = site.ground
        if self.levels.coordinate == vertical.ABOVE_GROUND:
            ground = ground if self.needs_heights else jnp.nan_to_num(ground)
            height = height + ground
        ground = jnp.where(jnp.isnan(ground), height[-1], ground)
        is_above_ground = height >= ground

        in_background: Tensor = site.air_pressure
        pressure = profiles[AIR_PRESSURE] if AIR_PRESSURE in profiles else in_background[top_down]
        highest = jnp.argmax(pressure > 0)
        in_the_air = jnp.maximum(np.arange(len(height)), highest)
        pressure = _held_under_ground(pressure[in_the_air], is_above_ground)
        profiles = {quantity: profile[in_the_air] for quantity, profile in profiles.items()}
        temperature = self._temperature(profiles, pressure, is_above_ground)
        humidity = self._humidity(profiles, pressure, temperature, is_above_ground)
        pressure = pressure * jnp.exp((height[in_the_air] - height) * GRAVITY / (DRY_AIR * temperature))

        lowest = _lowest_of(is_above_ground)
        descent = height[lowest] - ground
        virtual = air.virtual_temperature(temperature[lowest], humidity[lowest])
        surface_pressure = air.pressure_above(pressure[lowest], virtual, -descent)
        return AirColumn(
            pressure=_down_to_ground(pressure, surface_pressure, is_above_ground),
            temperature=_down_to_ground(temperature, temperature[lowest] + air.LAPSE_RATE * descent, is_above_ground),
            humidity=_down_to_ground(humidity, humidity[lowest], is_above_ground),
            height=_down_to_ground(height, ground, is_above_ground),
        )


def _inputs_among(held: Mapping[str, Variable], holdings: Holdings, needs_heights: bool) -> AirInputs | None:
    """Return the inputs of a column among the variables on one kind of level, or None if they are too few."""
    form = TEMPERATURE if TEMPERATURE in held else POTENTIAL
    temperature = held.get(form)
    if temperature is None or temperature.levels < 2:
        return None
    alongside = {
        quantity: variable
        for quantity, variable in held.items()
        if variable.pressure == temperature.pressure and variable.coordinate == temperature.coordinate
    }
    humidities = [(humidity, alongside[humidity]) for humidity in HUMIDITY_FORMS if humidity in alongside]
    if _is_isobaric(temperature):
        elsewhere = [(humidity, held[humidity]) for humidity in HUMIDITY_FORMS if humidity in held]
        humidities += [(humidity, other) for humidity, other in elsewhere if _is_isobaric(other) and other.levels > 1]
    inputs = {form: temperature} | dict(humidities[:1])

    if temperature.coordinate != vertical.PRESSURE:
        if AIR_PRESSURE in alongside:
            inputs[AIR_PRESSURE] = alongside[AIR_PRESSURE]
        elif temperature not in holdings.with_air_pressure:
            return None
        return AirInputs(inputs, needs_heights)
    if surface_pressure := dict(holdings.surface).get(SURFACE_PRESSURE):
        inputs[SURFACE_PRESSURE] = surface_pressure
    height = alongside.get(HEIGHT) or alongside.get(GEOPOTENTIAL)
    if needs_heights and height and height.units:
        inputs[HEIGHT] = height
    return AirInputs(inputs, needs_heights)


def air_inputs(holdings: Holdings, *, needs_heights: bool) -> AirInputs | None:
    """Return the inputs of a state's column of air, or None if it has no temperature on levels of known pressure.

    They are the temperature or the potential temperature, the best form of humidity, and the surface pressure. An
    operator that `needs_heights` above sea level also takes any analysed geopotential. For one that does not, heights
    are always hydrostatic, and an unknown ground counts as sea level.
    """
    on_pressures = _inputs_among(dict(holdings.aloft), holdings, needs_heights)
    return on_pressures or _inputs_among(dict(holdings.on_heights), holdings, needs_heights)
