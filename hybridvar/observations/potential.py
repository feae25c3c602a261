"""Relate the air's potential temperature to what a thermometer measures, and to its pressure."""

from collections.abc import Sequence

from hybridvar.arrays import Tensor
from hybridvar.geometry import Variable
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.observations import air
from hybridvar.observations.derived import Derived, Site
from hybridvar.quantities import TEMPERATURE
from hybridvar.units import DRY_AIR, conversion


def pressure_of_exner(exner: Tensor) -> Tensor:
    """Return the pressure in Pa at which Exner's function, (p / 1000 hPa)^κ, has this value."""
    return air.EXNER_PRESSURE * exner ** (1 / air.KAPPA)


def pressure_of_gas(dry_density: Tensor, theta: Tensor, mixing_ratio: Tensor) -> Tensor:
    """Return the pressure in Pa of moist air with this potential temperature, by the gas law p = ρ R T_v."""
    virtual_theta = air.virtual_temperature(theta, mixing_ratio / (1 + mixing_ratio))
    density = dry_density * (1 + mixing_ratio)
    return air.EXNER_PRESSURE * (DRY_AIR * density * virtual_theta / air.EXNER_PRESSURE) ** (1 / (1 - air.KAPPA))


def temperature_operator(theta: Variable) -> Derived:
    """Return the operator T = θ (p / 1000 hPa)^κ, in the units of θ, which must be on levels."""
    scale, offset = conversion(theta.units, "K")

    def temperature(values: Sequence[Tensor], site: Site) -> Tensor:
        pressure: Tensor = site.pressure if theta.coordinate == PRESSURE else site.air_pressure
        kelvin = (scale * values[0] + offset) * air.exner(pressure)
        return (kelvin - offset) / scale

    return Derived("temperature", theta.units, [theta], temperature, quantity=TEMPERATURE)
