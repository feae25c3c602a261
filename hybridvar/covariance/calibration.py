"""Estimate Berre's statistics from samples of the background's error."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.berre import BerreStatistics, leading_fields
from hybridvar.covariance.wavelets import local_squares, local_variance
from hybridvar.geometry import Space
from hybridvar.geometry.harmonic_analysis import is_closed, scalar_coefficients, wind_coefficients
from hybridvar.matrices import standardised

_SAMPLES_PER_FIELD = 10  # fewer than this in a band, and its neighbours share in its correlations
_LEAST_SHRINKAGE = 1e-9  # which keeps a correlation matrix definite
_COLLINEAR = 1e-6  # the share of the largest eigenvalue, below which a regression leaves a direction out
_TINY = 1e-300  # stands for a divisor of 0


@dataclass(frozen=True)
class Moments:
    """Moments hold sums of products over samples, which add up from batch to batch."""

    spectral: Array  # (bands, n, n) over each band's modes; the n are the control fields and then P_b
    square: Array  # (fields,): of the area mean of the squares on the grid
    mean_wind: Array  # (fields, fields)
    freedom: float  # the number of independent samples
    local: Array  # (octaves, fields, ny, nx) for wavelets, and else empty

    def __add__(self, other: "Moments") -> "Moments":
        """Return the moments of both batches together."""
        return Moments(
            spectral=self.spectral + other.spectral,
            square=self.square + other.square,
            mean_wind=self.mean_wind + other.mean_wind,
            freedom=self.freedom + other.freedom,
            local=self.local + other.local,
        )


def _coefficients(space: Space, samples: Array) -> Array:
    """Return the samples' spectral coefficients (n, fields, J, M), with k ψ and k χ in the places of u and v."""
    coefficients = np.zeros((*samples.shape[:2], *space.grid.harmonics.band.shape))
    is_scalar = ~space.is_wind
    if is_scalar.any():
        coefficients[:, is_scalar] = scalar_coefficients(space.grid, samples[:, is_scalar])
    for wind, u, v in space.wind_fields:
        along_grid = space.turned(wind, samples[:, u], samples[:, v], -1)
        coefficients[:, u], coefficients[:, v] = wind_coefficients(space.grid, *along_grid)
    return coefficients


def _products_by_band(space: Space, coefficients: Array) -> Array:
    """Return the sums of products among the fields and P_b, over all samples and each band's modes: (bands, n, n)."""
    harmonics = space.grid.harmonics
    balanced_geopotential = np.asarray(harmonics.balanced(coefficients[:, leading_fields(space)]))
    by_field = np.concatenate([coefficients, balanced_geopotential], axis=1).swapaxes(0, 1)
    band = np.asarray(harmonics.band)
    products = []
    for number in range(harmonics.bands):
        in_band = by_field[:, :, band == number].reshape(len(by_field), -1)
        products.append(in_band @ in_band.T)
    return np.stack(products)


def moments(space: Space, samples: Array, freedom: float, wavelets: bool = False) -> Moments:
    """Return the moments of centred samples (n, fields, ny, nx), of which `freedom` are independent."""
    grid = space.grid
    coefficients = _coefficients(space, samples)
    is_periodic_plane = is_closed(grid) and grid.y.periodic
    mean_winds = samples.mean(axis=(2, 3)) * (space.is_wind & is_periodic_plane)
    return Moments(
        spectral=_products_by_band(space, coefficients),
        square=np.einsum("nfyx,nfyx,yx->f", samples, samples, grid.area),
        mean_wind=mean_winds.T @ mean_winds,
        freedom=freedom,
        local=local_squares(space, coefficients) if wavelets else np.zeros(0),
    )


def regression_order(space: Space) -> list[str]:
    """Return the order of the regressions: winds, geopotential, temperature, surface pressure, the rest, humidity."""
    names = []
    for wind in sorted(space.winds, key=lambda wind: -space.variable(wind.u).levels):
        names += [wind.u, wind.v]
    names += [space.roles[role] for role in ("z", "t", "ps") if role in space.roles]
    others = [name for name in space.names if name not in names]
    return names + sorted(others, key=lambda name: name == space.roles.get("q"))


def modes_by_band(space: Space) -> Array:
    """Return the number of spectral modes in each band of total wavenumber."""
    band = np.asarray(space.grid.harmonics.band)
    return np.bincount(band[band >= 0])


def _pooled_bands(band: int, samples: Array, wanted: int) -> Array:
    """Return which bands lie near enough to one band to hold the wanted number of samples; all, if there are fewer."""
    distance = np.abs(np.arange(len(samples)) - band)
    is_enough = np.cumsum(np.bincount(distance, samples)) >= wanted
    return distance <= (is_enough.argmax() if is_enough.any() else len(distance))


def _regularised(covariance: Array, samples: Array) -> Array:
    """Return each band's covariance (bands, n, n), with its correlations regularised for want of samples.

    A band with few is pooled with its nearest neighbours. Then the correlations shrink towards zero by the share of
    their square that sampling noise explains (after Schäfer and Strimmer 2005), which vanishes as samples grow.
    """
    correlation, sigma = standardised(covariance)
    sigma_products = sigma[:, :, None] * sigma[:, None, :]
    has_variance = sigma_products > 0
    counts = samples[:, None, None] * has_variance
    size = covariance.shape[1]
    shrunk = []
    for band in range(len(covariance)):
        near = _pooled_bands(band, samples, _SAMPLES_PER_FIELD * size)
        pooled = np.sum(correlation[near] * counts[near], axis=0) / np.maximum(counts[near].sum(axis=0), _TINY)
        off_diagonal = (pooled - np.eye(size)) * has_variance[band]
        noise = np.sum((1 - pooled**2) ** 2 * has_variance[band]) / samples[near].sum()
        shrinkage = np.clip(noise / max(np.sum(off_diagonal**2), _TINY), _LEAST_SHRINKAGE, 1)
        shrunk.append(np.eye(size) + off_diagonal * (1 - shrinkage))
    return np.stack(shrunk) * sigma_products


def _scaled_to_variance(space: Space, covariance: Array, variance: Array) -> Array:
    """Scale the covariance (bands, n, n) so that all the modes together give each field this variance.

    The two components of a wind share a factor, and P_b has that of its vorticity.
    """
    wanted = variance.copy()
    carried = (modes_by_band(space) @ np.einsum("bii->bi", covariance))[: space.shape[0]]
    for _, u, v in space.wind_fields:
        wanted[u] = wanted[v] = wanted[u] + wanted[v]
        carried[u] = carried[v] = carried[u] + carried[v]
    factor = np.sqrt(np.maximum(wanted, 0) / np.where(carried > 0, carried, np.inf))
    factor = np.concatenate([factor, factor[leading_fields(space)]])
    return covariance * np.outer(factor, factor)


def _regress(covariance: Array, predictors: Array) -> Array:
    """Return the regression (bands, n, predictors) of every field on some of them."""
    correlation, sigma = standardised(covariance[:, predictors[:, None], predictors])
    scale = np.where(sigma > 0, sigma, np.inf)[:, None, :]
    return covariance[:, :, predictors] / scale @ np.linalg.pinv(correlation, _COLLINEAR, hermitian=True) / scale


def _regressed_in_sequence(space: Space, covariance: Array) -> tuple[Array, Array]:
    """Return the covariance of the unbalanced parts and the regression on them, both (bands, fields, fields).

    `covariance` is among the fields and then P_b. Each variable in turn keeps what is still unexplained of it, and
    explains what it can of the later ones.
    """
    field_count = space.shape[0]
    leading = leading_fields(space)
    unbalanced = np.zeros((len(covariance), field_count, field_count))
    regression = np.zeros_like(unbalanced)
    unexplained = covariance
    is_later = np.ones(field_count, bool)
    for name in regression_order(space):
        fields = space.indices(name)
        is_later[fields] = False
        unbalanced[:, fields[:, None], fields] = unexplained[:, fields[:, None], fields]
        is_leading = np.array_equal(fields, leading)  # which predicts through P_b
        predictors = field_count + np.arange(len(fields)) if is_leading else fields
        slopes = _regress(unexplained, predictors)
        regression[:, :, fields] = slopes[:, :field_count] * is_later[:, None]
        unexplained = unexplained - slopes @ unexplained[:, predictors]
    return unbalanced, regression


def estimate_statistics(space: Space, sums: Moments) -> BerreStatistics:
    """Estimate Berre's statistics from the moments of all the samples."""
    samples_by_band = modes_by_band(space) * sums.freedom
    covariance = _regularised(sums.spectral / np.maximum(samples_by_band, _TINY)[:, None, None], samples_by_band)

    # Waves too short for the harmonics hold some variance. Scale the others, so that each σ is the samples' own.
    variance = sums.square / sums.freedom
    mean_wind = sums.mean_wind / sums.freedom
    covariance = _scaled_to_variance(space, covariance, variance - np.diag(mean_wind))

    unbalanced, regression = _regressed_in_sequence(space, covariance)
    local = local_variance(space, sums.local.copy(), sums.freedom) if sums.local.size else None
    return BerreStatistics(unbalanced, regression, mean_wind, variance, local)
