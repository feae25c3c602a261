"""Model the delay that the air gives to a navigation satellite's signal from the zenith."""

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.observations import air
from hybridvar.observations.batch import Status
from hybridvar.observations.derived import Derived, Site
from hybridvar.observations.holdings import Holdings
from hybridvar.observations.remote.column import AirColumn, air_inputs
from hybridvar.observations.remote.refraction import PER_N_UNIT, refractivity_of
from hybridvar.quantities import ZENITH_DELAY
from hybridvar.units import standard_pressure

_DEEPEST = 1000.0  # m under the model's ground, down to which its air is continued
_LOWEST_TOP = 4e4  # Pa: levels that end lower leave out much of the vapour
_MIDDLE_OF_THE_VAPOUR = 1500.0  # m above the antenna
_ERROR = 0.015  # m


def _continued_down(column: AirColumn) -> AirColumn:
    """Add a level under the ground, by the standard lapse rate and with the ground's specific humidity."""
    virtual = air.virtual_temperature(column.temperature[-1], column.humidity[-1])
    under_ground = AirColumn(
        pressure=air.pressure_above(column.surface_pressure, virtual, -_DEEPEST),
        temperature=column.temperature[-1] + air.LAPSE_RATE * _DEEPEST,
        humidity=column.humidity[-1],
        height=column.surface_height - _DEEPEST,
    )
    return AirColumn(*map(jnp.append, column, under_ground))


def _exponential_mean(log_first: Tensor, log_second: Tensor) -> Tensor:
    """Return the mean of a function that is exponential between two values, from their logarithms."""
    half = (log_first - log_second) / 2
    is_small = jnp.abs(half) < 1e-3
    safe = jnp.where(is_small, 1, half)
    return jnp.exp((log_first + log_second) / 2) * jnp.where(is_small, 1 + half**2 / 6, jnp.sinh(safe) / safe)


def zenith_delay(column: AirColumn, elevation: Tensor, latitude: Tensor) -> Tensor:
    """Return the delay in m at an antenna: the integral of 1e-6 N, which is exponential within each layer.

    The air above the top level adds its hydrostatic delay (Saastamoinen 1972).
    """
    column = _continued_down(column)
    log_n = jnp.log(refractivity_of(column))
    at_antenna = jnp.interp(elevation, column.height[::-1], log_n[::-1])
    log_n = jnp.where(column.height > elevation, log_n, at_antenna)
    thickness = -jnp.diff(jnp.maximum(column.height, elevation))
    within_levels = PER_N_UNIT * thickness @ _exponential_mean(log_n[:-1], log_n[1:])
    relative_gravity = 1 - 0.00266 * jnp.cos(2 * jnp.radians(latitude)) - 2.8e-7 * column.height[0]
    return within_levels + 2.2768e-5 * column.pressure[0] / relative_gravity


def _status(column: AirColumn, site: Site) -> Tensor:
    """Reject an antenna that is far under the model's ground, and one whose vapour is partly above the top level."""
    elevation = site.metadata["elevation"]
    is_too_deep = elevation < column.surface_height - _DEEPEST
    is_too_high = (elevation > column.height[0]) | (column.pressure[0] > _LOWEST_TOP)
    return jnp.select([is_too_deep, is_too_high], [Status.BELOW_GROUND, Status.ABOVE_TOP], Status.USED)


def delay_operators(holdings: Holdings) -> list[Derived]:
    """Return the operator for the zenith total delay, if the state has a column of air."""
    inputs = air_inputs(holdings, needs_heights=True)
    if inputs is None:
        return []
    operator = inputs.operator(
        ZENITH_DELAY,
        "m",
        lambda column, site: zenith_delay(column, site.metadata["elevation"], site.latitude),
        screen=_status,
        quantity=ZENITH_DELAY,
        metadata=["elevation"],
        example={"elevation": 80.0},
        nominal_pressure=lambda columns: standard_pressure(columns["elevation"] + _MIDDLE_OF_THE_VAPOUR),
        default_error=lambda _, value: np.full(len(value), _ERROR),
    )
    return [operator]
