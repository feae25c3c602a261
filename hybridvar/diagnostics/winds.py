"""Measure what localisation does to the wind: to its balance, and to its variance."""

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance import Localization, ensemble_covariance, increment
from hybridvar.covariance.balance import inverse_coriolis, to_geopotential
from hybridvar.errors import InputError
from hybridvar.geometry import Calculus, Space

_DRAWS = 64
_EDGE_OF_TROPICS = 25  # degrees of latitude


_gradient = jax.jit(Calculus.gradient)


def imbalance(space: Space, state: Array) -> float:
    """Return the RMS ageostrophic wind over the RMS wind, outside the tropics.

    It is NaN if there is no wind on the levels of the height, if the grid does not allow a geostrophic wind, or if the
    wind is zero.
    """
    if "z" not in space.roles:
        return np.nan
    grid = space.grid
    height_name = space.roles["z"]
    levels = space.variable(height_name).pressure
    wind = next((wind for wind in space.winds if space.variable(wind.u).pressure == levels), None)
    if wind is None:
        return np.nan
    try:
        over_f = inverse_coriolis(grid)
        geopotential = to_geopotential(space) * state[space.fields(height_name)]
        calculus = grid.calculus
    except InputError:
        return np.nan
    d_dx, d_dy = map(np.asarray, _gradient(calculus, geopotential))
    geostrophic = np.stack(space.turned(wind, -over_f * d_dy, over_f * d_dx))
    actual = np.stack([state[space.fields(name)] for name in (wind.u, wind.v)])

    weight = grid.area
    if grid.earth is not None:
        weight = weight * (np.abs(grid.earth.latitude) > _EDGE_OF_TROPICS)
    whole_square = np.sum(weight * actual**2)
    if not whole_square:
        return np.nan
    ageostrophic_square = np.sum(weight * (actual - geostrophic) ** 2)
    return float(np.sqrt(ageostrophic_square / whole_square))


def wind_variance_ratio(space: Space, perturbations: Array, localization: Localization) -> float:
    """Return the localised wind variance over the raw one, in the domain mean, or NaN if the winds have no spread.

    The localised variance is estimated from random draws, which are the same at every call.
    """
    covariance = ensemble_covariance(space, perturbations, localization)
    rng = np.random.default_rng(0)
    is_wind = space.is_wind
    draws = (increment(covariance, rng.standard_normal(covariance.size))[is_wind] for _ in range(_DRAWS))
    localised_variance = sum(np.sum(space.grid.area * draw**2) for draw in draws) / _DRAWS
    raw_variance = np.sum(space.of_members.grid.area * localization.variance(perturbations)[is_wind])
    return float(localised_variance / raw_variance) if raw_variance else np.nan
