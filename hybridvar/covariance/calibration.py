"""Estimating Berre's statistics from samples of background error."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array, standardised
from hybridvar.covariance.berre import BerreStatistics, leading_fields
from hybridvar.covariance.wavelets import local_squares, local_variance
from hybridvar.geometry import Space
from hybridvar.geometry.transform import is_closed, scalar_coefficients, wind_coefficients

_SAMPLES_PER_FIELD = 10  # fewer than this in a band, and its neighbours share in its correlations


@dataclass(frozen=True)
class Moments:
    """Sums of products over samples, which add up from batch to batch."""

    spectral: Array  # (bands, n, n) over each band's modes; the n are the control fields and then P_b
    square: Array  # (fields,): of the area mean of the squares on the grid
    mean_wind: Array  # (fields, fields)
    freedom: float  # the number of independent samples
    local: Array  # (octaves, fields, ny, nx) for wavelets, and else empty

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


def moments(space: Space, samples: Array, freedom: float, wavelets: bool = False) -> Moments:
    """Of centred samples (n, fields, ny, nx), of which `freedom` are independent."""
    grid, harmonics, scalars = space.grid, space.grid.harmonics, ~space.is_wind
    coefficients = np.zeros((*samples.shape[:2], *harmonics.band.shape))
    if scalars.any():
        coefficients[:, scalars] = scalar_coefficients(grid, samples[:, scalars])
    for wind, u, v in space.wind_fields:
        along_grid = space.turned(wind, samples[:, u], samples[:, v], -1)
        coefficients[:, u], coefficients[:, v] = wind_coefficients(grid, *along_grid)
    balanced = np.asarray(harmonics.balanced(coefficients[:, leading_fields(space)]))
    joint, band = np.concatenate([coefficients, balanced], axis=1).swapaxes(0, 1), np.asarray(harmonics.band)
    columns = (joint[:, :, band == each].reshape(len(joint), -1) for each in range(harmonics.bands))
    means = samples.mean(axis=(2, 3)) * space.is_wind * (is_closed(grid) and grid.y.periodic)
    square = np.einsum("nfyx,nfyx,yx->f", samples, samples, grid.area)
    local = local_squares(space, coefficients) if wavelets else np.zeros(0)
    return Moments(np.stack([each @ each.T for each in columns]), square, means.T @ means, freedom, local)


def sequence(space: Space) -> list[str]:
    """The order of the regressions: winds, geopotential, temperature, surface pressure, the rest, and humidity."""
    winds = sorted(space.winds, key=lambda wind: -space.variable(wind.u).levels)
    first = [name for wind in winds for name in (wind.u, wind.v)]
    first += [space.roles[role] for role in ("z", "t", "ps") if role in space.roles]
    return first + sorted(
        (name for name in space.names if name not in first), key=lambda name: name == space.roles.get("q")
    )


def modes_by_band(space: Space) -> Array:
    band = np.asarray(space.grid.harmonics.band)
    return np.bincount(band[band >= 0])


def _correlations(covariance: Array, samples: Array) -> Array:
    """Each band's correlation matrix, regularised in two ways for want of samples.

    A band with few is pooled with its nearest neighbours. Then the correlations shrink towards zero by the share of
    their square that sampling noise explains (after Schäfer and Strimmer 2005), which vanishes as samples grow.
    """
    own, sigma = standardised(covariance)
    pairs = sigma[:, :, None] * sigma[:, None, :]
    counts = samples[:, None, None] * (pairs > 0)
    size, found = covariance.shape[1], []
    for band in range(len(covariance)):
        distance = np.abs(np.arange(len(covariance)) - band)
        enough = np.cumsum(np.bincount(distance, samples)) >= _SAMPLES_PER_FIELD * size
        near = distance <= (enough.argmax() if enough.any() else len(distance))
        pooled = np.sum(own[near] * counts[near], axis=0) / np.maximum(counts[near].sum(axis=0), 1e-300)
        off = (pooled - np.eye(size)) * (pairs[band] > 0)
        noise = np.sum((1 - pooled**2) ** 2 * (pairs[band] > 0)) / samples[near].sum()
        found.append(np.eye(size) + off * (1 - np.clip(noise / max(np.sum(off**2), 1e-300), 1e-9, 1)))
    return np.stack(found) * pairs


def _regress(covariance: Array, predictors: Array) -> Array:
    """The regression (bands, n, predictors) of every field on some of them."""
    correlation, sigma = standardised(covariance[:, predictors[:, None], predictors])
    scale = np.where(sigma > 0, sigma, np.inf)[:, None, :]
    return covariance[:, :, predictors] / scale @ np.linalg.pinv(correlation, 1e-6, hermitian=True) / scale


def estimate(space: Space, sums: Moments) -> BerreStatistics:
    fields, leading, modes = space.shape[0], leading_fields(space), modes_by_band(space)
    samples = modes * sums.freedom
    rest = _correlations(sums.spectral / np.maximum(samples, 1e-300)[:, None, None], samples)

    # Waves too short for the harmonics hold some variance. Scale the others, so that each σ is the samples' own.
    variance = sums.square / sums.freedom
    wanted, carried = variance - np.diag(sums.mean_wind) / sums.freedom, (modes @ np.einsum("bii->bi", rest))[:fields]
    for _, u, v in space.wind_fields:
        for each in wanted, carried:
            each[u] = each[v] = each[u] + each[v]
    factor = np.sqrt(np.maximum(wanted, 0) / np.where(carried > 0, carried, np.inf))
    factor = np.concatenate([factor, factor[leading]])
    rest = rest * np.outer(factor, factor)

    covariance, regression = np.zeros((2, len(modes), fields, fields))
    later = np.ones(fields, bool)
    for name in sequence(space):
        own = space.indices(name)
        covariance[:, own[:, None], own] = rest[:, own[:, None], own]
        predictors = fields + np.arange(len(own)) if np.array_equal(own, leading) else own
        later[own] = False
        slopes = _regress(rest, predictors)
        regression[:, :, own] = slopes[:, :fields] * later[:, None]
        rest = rest - slopes @ rest[:, predictors]
    local = local_variance(space, sums.local.copy(), sums.freedom) if sums.local.size else None
    return BerreStatistics(covariance, regression, sums.mean_wind / sums.freedom, variance, local)
