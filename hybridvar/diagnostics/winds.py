"""Measure what localisation does to the wind: to its balance, and to its variance."""

import jax
import numpy as np

from hybridvar.arrays import Array, Fields
from hybridvar.covariance import Localization, ensemble_covariance, increment
from hybridvar.covariance.balance import inverse_coriolis, to_geopotential
from hybridvar.errors import InputError
from hybridvar.geometry import Calculus, Space

_DRAWS = 64
_HELD = 4_000_000  # values of a variable that are read at a time
_EDGE_OF_TROPICS = 25  # degrees of latitude


_gradient = jax.jit(Calculus.gradient)


def imbalance(space: Space, state: Fields) -> float:
    """Return the RMS ageostrophic wind over the RMS wind, outside the tropics.

    It is NaN if there is no wind on the levels of the height, if the grid does not allow a geostrophic wind, or if the
    wind is zero. The state is read a few levels at a time.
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
        geopotential_scale = to_geopotential(space)
        calculus = grid.calculus
    except InputError:
        return np.nan
    weight = grid.area
    if grid.earth is not None:
        weight = weight * (np.abs(grid.earth.latitude) > _EDGE_OF_TROPICS)

    whole_square = ageostrophic_square = 0.0
    fields = np.stack([space.indices(name) for name in (height_name, wind.u, wind.v)])
    levels_at_a_time = max(_HELD // grid.size, 1)
    for start in range(0, fields.shape[1], levels_at_a_time):
        height, u, v = (
            np.stack([state[field] for field in of_variable])
            for of_variable in fields[:, start : start + levels_at_a_time]
        )
        d_dx, d_dy = map(np.asarray, _gradient(calculus, geopotential_scale * height))
        geostrophic = np.stack(space.turned(wind, -over_f * d_dy, over_f * d_dx))
        actual = np.stack([u, v])
        whole_square += np.sum(weight * actual**2)
        ageostrophic_square += np.sum(weight * (actual - geostrophic) ** 2)
    return float(np.sqrt(ageostrophic_square / whole_square)) if whole_square else np.nan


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
