"""Model radio occultations in an atmosphere that is spherically symmetric about the ray's tangent point.

The refractive radius is x = n r. A ray's impact parameter a equals x at its tangent point. Here both are counted from
the radius of sea level, so that single precision can hold their difference. Profiles run from the ground up.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry.earth import EARTH_RADIUS
from hybridvar.observations.batch import Status
from hybridvar.observations.derived import Derived, Site
from hybridvar.observations.holdings import Holdings
from hybridvar.observations.remote.column import AirColumn, air_inputs
from hybridvar.observations.remote.refraction import PER_N_UNIT, refractivity_of
from hybridvar.quantities import BENDING_ANGLE, REFRACTIVITY
from hybridvar.units import standard_pressure

RAY_COLUMNS = "impact_parameter", "radius_of_curvature", "geoid_undulation"

_TOP_MARGIN = 3000.0  # m under the top level, where a third of a ray's bending comes from the air above that
_LEAST_DECAY = 1e-6  # 1/m, of the refractivity with x
_THINNEST = 1.0  # m: a thinner layer shows no gradient
_ASYMPTOTIC = 8.0  # the argument beyond which erfc would underflow in single precision
_USUAL_REFRACTIVITY = 315.0  # at sea level
_USUAL_SCALE_HEIGHT = 7350.0  # m, of the refractivity

# The default errors, as shares of the value at heights in m, and the least of each.
_BENDING_ERRORS = {0: 0.1, 10_000: 0.01}
_LEAST_BENDING_ERROR = 6e-6  # rad
_REFRACTIVITY_ERRORS = {0: 0.02, 10_000: 0.004, 25_000: 0.004, 40_000: 0.01}
_LEAST_REFRACTIVITY_ERROR = 0.01


def _erfcx_of_root(square: Tensor) -> Tensor:
    """Return exp(y²) erfc(y) for y² ≥ 0. The derivative at 0 is taken as 0, since a ray's own limit stays there."""
    is_positive = square > 0
    root = jnp.sqrt(jnp.where(is_positive, square, 1))
    near = jnp.minimum(root, _ASYMPTOTIC)
    far = jnp.maximum(root, _ASYMPTOTIC)
    series = (1 - 1 / (2 * far**2) + 3 / (4 * far**4) - 15 / (8 * far**6)) / (far * np.sqrt(np.pi))
    return jnp.where(is_positive, jnp.where(root < _ASYMPTOTIC, jnp.exp(near**2) * erfc(near), series), 1)


def _refractive_heights(height: Tensor, refractivity: Tensor, radius: Tensor) -> Tensor:
    """Return x on each level, less the `radius` of sea level."""
    return height + PER_N_UNIT * refractivity * (radius + height)


def bending_angle(height: Tensor, refractivity: Tensor, impact_height: Tensor, radius: Tensor) -> Tensor:
    """Return the angle in rad by which a profile bends the ray whose impact parameter is `radius` + `impact_height`.

    This is Abel's integral, with the refractivity exponential in x within each layer (Healy and Thépaut 2006). Above
    the top it goes on falling as it does in the last 3 km.
    """
    x = _refractive_heights(height, refractivity, radius)
    log_n = jnp.log(refractivity)
    start = jnp.maximum(height[-1] - _TOP_MARGIN, height[0])
    fall = jnp.append(-jnp.diff(log_n), jnp.interp(start, height, log_n) - log_n[-1])
    depth = jnp.append(jnp.diff(x), x[-1] - jnp.interp(start, height, x))
    decay = jnp.maximum(fall / jnp.maximum(depth, _THINNEST), _LEAST_DECAY)

    def above(limit: Tensor) -> Tensor:
        """Return the bending that each layer's exponential would give from a value of x upwards."""
        at_limit = refractivity * jnp.exp(-decay * (limit - x))
        factor = PER_N_UNIT * jnp.sqrt(2 * np.pi * (radius + impact_height) * decay)
        return factor * at_limit * _erfcx_of_root(decay * (limit - impact_height))

    bottom = jnp.maximum(x, impact_height)
    top = jnp.maximum(jnp.append(x[1:], x[-1]), bottom)
    return above(bottom).sum() - above(top)[:-1].sum()


def _upwards(column: AirColumn) -> tuple[Tensor, Tensor]:
    """Return the height and the refractivity of each level, from the ground up."""
    return column.height[::-1], refractivity_of(column)[::-1]


def _traps_rays(height: Tensor, x: Tensor) -> Tensor:
    """Tell in which layers x stops rising, so that a level ray bends more than the Earth does."""
    return (jnp.diff(x) <= 0) & (jnp.diff(height) > _THINNEST)


def _ray(columns: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return a ray's impact height, and the radius of sea level from which that counts."""
    impact_parameter, radius_of_curvature, geoid_undulation = (columns[name] for name in RAY_COLUMNS)
    return impact_parameter - radius_of_curvature - geoid_undulation, radius_of_curvature + geoid_undulation


def _bending(column: AirColumn, site: Site) -> Tensor:
    """Return the bending angle of a report's ray."""
    return bending_angle(*_upwards(column), *_ray(site.metadata))


def _status_of_ray(column: AirColumn, site: Site) -> Tensor:
    """Reject a ray that would meet the ground, that is near the top, or that is under a level where x stops rising."""
    height, refractivity = _upwards(column)
    impact_height, radius = _ray(site.metadata)
    x = _refractive_heights(height, refractivity, radius)
    reasons = {
        Status.BELOW_GROUND: impact_height < x.min(),
        Status.ABOVE_TOP: impact_height > x[-1] - _TOP_MARGIN,
        Status.SUPER_REFRACTION: jnp.any(_traps_rays(height, x) & (impact_height <= x[:-1])),
    }
    return jnp.select(list(reasons.values()), list(reasons), Status.USED)


def _refractivity(column: AirColumn, site: Site) -> Tensor:
    """Return the refractivity at a report's height. Its logarithm is linear between the levels."""
    height, refractivity = _upwards(column)
    return jnp.exp(jnp.interp(site.metadata["height"], height, jnp.log(refractivity)))


def _status_of_refractivity(column: AirColumn, site: Site) -> Tensor:
    """Reject a refractivity outside the column, or under the top of a layer that traps rays, where it is too low."""
    height, refractivity = _upwards(column)
    reported = site.metadata["height"]
    traps_rays = _traps_rays(height, _refractive_heights(height, refractivity, EARTH_RADIUS))
    reasons = {
        Status.BELOW_GROUND: reported < height[0],
        Status.ABOVE_TOP: reported > height[-1],
        Status.SUPER_REFRACTION: jnp.any(traps_rays & (reported < height[1:])),
    }
    return jnp.select(list(reasons.values()), list(reasons), Status.USED)


def _pressure_at(height: Tensor) -> Array:
    """Return the standard atmosphere's pressure at a height, which is first brought within the air."""
    return standard_pressure(np.clip(height, 0, 1e5))


def _pressure_at_tangent(columns: Mapping[str, Array]) -> Array:
    """Return the pressure at each ray's tangent point, in a usual atmosphere."""
    impact_height, _ = _ray(columns)
    heights = np.linspace(0, 1e5, 201)
    usual = _USUAL_REFRACTIVITY * np.exp(-heights / _USUAL_SCALE_HEIGHT)
    return _pressure_at(np.interp(impact_height, _refractive_heights(heights, usual, EARTH_RADIUS), heights))


def _error(shares: Mapping[int, float], least: float, height: Array, value: Array) -> Array:
    """Return a share of each value, which is linear in height between the listed ones, or else the least error."""
    return np.fmax(np.interp(height, list(shares), list(shares.values())) * np.abs(value), least)


def occultation_operators(holdings: Holdings) -> list[Derived]:
    """Return the operators for the refractivity and the bending angle, if the state has a column of air."""
    inputs = air_inputs(holdings, needs_heights=True)
    if inputs is None:
        return []
    refractivity = inputs.operator(
        REFRACTIVITY,
        "1",
        _refractivity,
        screen=_status_of_refractivity,
        quantity=REFRACTIVITY,
        metadata=["height"],
        example={"height": 5000.0},
        nominal_pressure=lambda columns: _pressure_at(columns["height"]),
        default_error=lambda columns, value: _error(
            _REFRACTIVITY_ERRORS, _LEAST_REFRACTIVITY_ERROR, columns["height"], value
        ),
    )
    bending = inputs.operator(
        BENDING_ANGLE,
        "rad",
        _bending,
        screen=_status_of_ray,
        quantity=BENDING_ANGLE,
        metadata=RAY_COLUMNS,
        example=dict(zip(RAY_COLUMNS, (EARTH_RADIUS + 6500, EARTH_RADIUS, 30.0), strict=True)),
        nominal_pressure=_pressure_at_tangent,
        default_error=lambda columns, value: _error(_BENDING_ERRORS, _LEAST_BENDING_ERROR, _ray(columns)[0], value),
    )
    return [refractivity, bending]
