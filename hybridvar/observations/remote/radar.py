"""Give what a weather radar measures at a gate: the wind along its beam, and the reflectivity of rain and snow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import pi

import jax.numpy as jnp

from hybridvar.arrays import Tensor
from hybridvar.geometry import REFERENCE_PRESSURE, Variable
from hybridvar.observations import air
from hybridvar.observations.derived import Derived, Site
from hybridvar.observations.holdings import Holdings
from hybridvar.observations.weather import in_si, specific_humidity_from
from hybridvar.quantities import HUMIDITIES, POTENTIAL, RADIAL_WIND, REFLECTIVITY, SI, TEMPERATURE, U, V
from hybridvar.quantities.remote import GRAUPEL, NO_ECHO, NYQUIST, RAIN, SNOW, UPWARD_WIND
from hybridvar.units import DRY_AIR, FREEZING, SEA_LEVEL_PRESSURE

_POWER = 1.75  # of the mass of water in a volume, to which Z is proportional
_FLOOR = 10 ** (NO_ECHO / 10)  # mm⁶ m⁻³
_ICE_OVER_WATER = 0.224  # the ratio of their dielectric factors
_SHORTEST_SECANT = 0.01  # dB
_LIGHT_RAIN = 20.0  # dBZ, to which the secant runs where neither the report nor the state has an echo


def _coefficient(density: float, intercept: float, is_ice: bool) -> float:
    """Return Z / (ρq)^1.75 in mm⁶ m⁻³, for spheres whose sizes are exponential. Their density and N₀ are in SI."""
    scattering = _ICE_OVER_WATER * (density / 1000) ** 2 if is_ice else 1.0
    return 720e18 * (pi * density) ** -_POWER * intercept**-0.75 * scattering


_COEFFICIENTS = {
    RAIN: _coefficient(1000, 8e6, is_ice=False),
    SNOW: _coefficient(100, 2e7, is_ice=True),
    GRAUPEL: _coefficient(400, 4e6, is_ice=True),
}


def _beside(variable: Variable, holdings: Holdings) -> dict[str, Variable]:
    """Return, by quantity, the state's variables whose levels are of the same kind as a variable's, and span them."""
    return {
        quantity: other
        for quantity, other in (*holdings.aloft, *holdings.on_heights)
        if other.coordinate == variable.coordinate
        and min(other.pressure) <= min(variable.pressure)
        and max(other.pressure) >= max(variable.pressure)
    }


def _radial_wind_operator(u: Variable, v: Variable, holdings: Holdings) -> Derived:
    """Return the operator (u sin az + v cos az) cos ε + w sin ε. Its inputs come turned to east and north."""
    w = _beside(u, holdings).get(UPWARD_WIND)

    def radial_wind(values: Sequence[Tensor], site: Site) -> Tensor:
        azimuth = jnp.radians(site.metadata["azimuth"])
        elevation = jnp.radians(site.metadata["elevation_angle"])
        horizontal = in_si(u, U, values[0]) * jnp.sin(azimuth) + in_si(v, V, values[1]) * jnp.cos(azimuth)
        upward = in_si(w, UPWARD_WIND, values[2]) if w else 0.0
        return horizontal * jnp.cos(elevation) + upward * jnp.sin(elevation)

    return Derived(
        name=RADIAL_WIND,
        units=SI[RADIAL_WIND],
        inputs=[u, v, w] if w else [u, v],
        function=radial_wind,
        quantity=RADIAL_WIND,
        metadata=("azimuth", "elevation_angle", NYQUIST),
        optional=(NYQUIST,),
        example={"azimuth": 70.0, "elevation_angle": 4.0},
    )


@dataclass(frozen=True, eq=False)
class _Echo:
    """An _Echo computes the reflectivity from a state's variables at one gate."""

    held: Mapping[str, Variable]  # by quantity: the hydrometeors, with the rain first, and then the air's

    @property
    def species(self) -> list[str]:
        """Return the hydrometeors that the state has."""
        return [quantity for quantity in self.held if quantity in _COEFFICIENTS]

    def _air(self, values: Sequence[Tensor], site: Site) -> tuple[Tensor, Tensor]:
        """Return the air's temperature and density. The standard atmosphere stands in for what nothing gives."""
        in_state = {name: in_si(self.held[name], name, value) for name, value in zip(self.held, values, strict=True)}
        scale_height = self.held[RAIN].coordinate.scale
        if scale_height is None:
            pressure = site.pressure
            standard = air.temperature_below(air.standard_temperature(0.0), SEA_LEVEL_PRESSURE, pressure)
        else:
            height = scale_height * jnp.log(site.pressure / REFERENCE_PRESSURE)
            standard = air.standard_temperature(height)
            pressure = air.pressure_above(SEA_LEVEL_PRESSURE, air.standard_temperature(0.0), height)
            pressure = pressure if site.air_pressure is None else site.air_pressure

        if TEMPERATURE in in_state:
            temperature = in_state[TEMPERATURE]
        elif POTENTIAL in in_state:
            temperature = in_state[POTENTIAL] * air.exner(pressure)
        else:
            temperature = jnp.where(jnp.isnan(site.metadata[TEMPERATURE]), standard, site.metadata[TEMPERATURE])
        humidity = specific_humidity_from(self.held, {**in_state, TEMPERATURE: temperature}, pressure)
        return temperature, pressure / (DRY_AIR * air.virtual_temperature(temperature, humidity))

    def _factors(self, values: Sequence[Tensor], site: Site) -> tuple[Tensor, Tensor, Tensor]:
        """Return Z of each species, Z of one unit of its variable, and whether the air is below freezing.

        In a state without snow, the rain below freezing is snow.
        """
        temperature, density = self._air(values, site)
        is_cold = temperature < FREEZING
        coefficients: dict[str, Tensor] = {name: _COEFFICIENTS[name] for name in self.species}
        if SNOW not in self.held:
            coefficients[RAIN] = jnp.where(is_cold, _COEFFICIENTS[SNOW], _COEFFICIENTS[RAIN])
        mass_of_unit = density * jnp.array([in_si(self.held[name], name, 1.0) for name in self.species])
        of_unit = jnp.array(list(coefficients.values())) * mass_of_unit**_POWER
        amounts = jnp.maximum(jnp.array(values[: len(self.species)]), 0)
        return of_unit * amounts**_POWER, of_unit, is_cold

    def reflectivity(self, values: Sequence[Tensor], site: Site) -> Tensor:
        """Return 10 log₁₀ Z in dBZ, or `NO_ECHO` if that is more."""
        by_species, _, _ = self._factors(values, site)
        return 10 * jnp.log10(jnp.maximum(by_species.sum(), _FLOOR))

    def secant(self, values: Sequence[Tensor], site: Site, observed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inputs that would give the observed reflectivity, and the dB that each adds on the way there.

        All hydrometeors grow or shrink by one factor. What the state lacks of an echo is first made up of rain, or
        below freezing of snow. The air stays as it is.
        """
        by_species, of_unit, is_cold = self._factors(values, site)
        lacking = jnp.maximum(_FLOOR - by_species.sum(), 0)
        seeded = jnp.where(is_cold, self.species.index(SNOW), 0) if SNOW in self.held else 0
        by_species = by_species.at[seeded].add(lacking)

        rise = jnp.maximum(observed, NO_ECHO) - self.reflectivity(values, site)
        least_rise = jnp.where(lacking > 0, _LIGHT_RAIN - NO_ECHO, _SHORTEST_SECANT)
        rise = jnp.where(jnp.abs(rise) > _SHORTEST_SECANT, rise, least_rise)
        amounts = (by_species * 10 ** (rise / 10) / of_unit) ** (1 / _POWER)
        of_air = jnp.array(values)[len(self.species) :]
        return jnp.append(amounts, of_air), jnp.append(rise * by_species / by_species.sum(), jnp.zeros_like(of_air))


def _reflectivity_operator(rain: Variable, holdings: Holdings) -> Derived:
    """Return the operator for the reflectivity. A state without a temperature takes it from a column of that name."""
    held = {RAIN: rain}
    for quantity, variable in *holdings.aloft, *holdings.on_heights:
        if quantity in _COEFFICIENTS and variable.coordinate == rain.coordinate:
            held.setdefault(quantity, variable)
    beside = _beside(rain, holdings)
    for forms in (TEMPERATURE, POTENTIAL), HUMIDITIES:
        if form := next((form for form in forms if form in beside), None):
            held[form] = beside[form]
    columns = () if held.keys() & {TEMPERATURE, POTENTIAL} else (TEMPERATURE,)
    echo = _Echo(held)
    return Derived(
        name=REFLECTIVITY,
        units=SI[REFLECTIVITY],
        inputs=list(held.values()),
        function=echo.reflectivity,
        quantity=REFLECTIVITY,
        metadata=columns,
        optional=columns,
        secant=echo.secant,
    )


def radar_operators(holdings: Holdings) -> list[Derived]:
    """Return the operator for the radial wind if a wind has levels, and that for the reflectivity if rain has."""
    operators = []
    winds = [(u, v) for u, v in holdings.winds if u.pressure]
    if winds:
        u, v = max(winds, key=lambda wind: wind[0].levels)
        operators.append(_radial_wind_operator(u, v, holdings))
    if rain := dict(holdings.on_heights + holdings.aloft).get(RAIN):
        operators.append(_reflectivity_operator(rain, holdings))
    return operators
