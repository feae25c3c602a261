"""What localisation does to the wind."""

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance import Localization, ensemble_covariance, increment
from hybridvar.covariance.balance import inverse_coriolis, to_geopotential
from hybridvar.errors import InputError
from hybridvar.geometry import Calculus, Space

_DRAWS = 64
_EXTRATROPICS = 25  # degrees of latitude


_gradient = jax.jit(Calculus.gradient)


def imbalance(space: Space, state: Array) -> float:
    """The RMS ageostrophic wind over the RMS wind, outside the tropics. NaN where it cannot be formed."""
    grid, levels = space.grid, space.variable(space.roles["z"]).pressure if "z" in space.roles else None
    wind = next((wind for wind in space.winds if space.variable(wind.u).pressure == levels), None)
    if wind is None:
        return np.nan
    try:
        over_f, geopotential = inverse_coriolis(grid), to_geopotential(space) * state[space.fields(space.roles["z"])]
        calculus = grid.calculus
    except InputError:
        return np.nan
    d_dx, d_dy = map(np.asarray, _gradient(calculus, geopotential))
    geostrophic = space.turned(wind, -over_f * d_dy, over_f * d_dx)
    weight = grid.area * (True if grid.earth is None else np.abs(grid.earth.latitude) > _EXTRATROPICS)
    actual = np.stack([state[space.fields(name)] for name in (wind.u, wind.v)])
    total = np.sum(weight * actual**2)
    return float(np.sqrt(np.sum(weight * (actual - np.stack(geostrophic)) ** 2) / total)) if total else np.nan


def wind_variance_ratio(space: Space, perturbations: Array, localization: Localization) -> float:
    """The localised wind variance over the raw one, in the domain mean, estimated from random draws."""
    covariance, rng = ensemble_covariance(space, perturbations, localization), np.random.default_rng(0)
    is_wind = space.is_wind
    draws = (increment(covariance, rng.standard_normal(covariance.size))[is_wind] for _ in range(_DRAWS))
    localised = sum(np.sum(space.grid.area * each**2) for each in draws) / _DRAWS
    raw = np.sum(space.of_members.grid.area * localization.variance(perturbations)[is_wind])
    return float(localised / raw) if raw else np.nan
