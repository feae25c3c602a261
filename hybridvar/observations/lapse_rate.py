"""Fit the local lapse rate to the departures of thermometers that stand above or below the model's ground.

After the standard correction, the departure of station i is d = b(x_i) + γ(x_i) h_i + ε_i. Here h is its height above
the model's ground, b the background's error, and γ the anomaly in the temperature's gradient. So

    cov(d_i, d_j) = σb² C(r_ij / Lb) + (σu² + σγ² C(r_ij / Lγ)) h_i h_j + (σo² + σh² h_i²) δ_ij,

with C(s) = exp(−s). By σh, a station far from the model's ground may differ from it in ways that its neighbours do not
share. The lengths and the ratios of the σ are those of greatest likelihood, and γ is its mean given the departures.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hybridvar.arrays import Array
from hybridvar.units import LAPSE_RATE

FEWEST_STATIONS = 10
_LIMITS = -0.06, 0.012  # K/m: from a sharp inversion to a little more than the dry adiabat
_LARGEST_DEPARTURE = 20.0  # K, beyond what any of those lapse rates explains
_BLOCK_SIZE = 128  # stations
_MOST_BLOCKS = 8  # on which the likelihood is taken
_NEIGHBOURS = 60  # the fewest stations that have a say at a place
_OUTLIER = 4.0  # standard deviations of a leave-one-out departure
_MOST_SCREENINGS = 3
_FEW_OUTLIERS = 0.005  # a share of the stations that is too small to have misled the fit
_KILOMETRE = 1000.0  # m


@dataclass(frozen=True)
class Stations:
    """Stations hold thermometers at distinct places."""

    points: Array  # (n, dimensions), Cartesian
    height: Array  # m above the model's ground
    departure: Array  # K, after the standard correction

    def __getitem__(self, rows: Array) -> "Stations":
        """Return the stations in these rows."""
        return Stations(self.points[rows], self.height[rows], self.departure[rows])


@dataclass(frozen=True)
class _Covariance:
    """A _Covariance is that of the departures, divided by σo²."""

    background: float  # σb / σo
    background_length: float
    gradient: float  # σγ / σo, per km
    gradient_length: float
    uniform: float  # σu / σo, per km: of the part of γ that is the same everywhere
    unshared: float  # σh / σo, per km

    def of_gradient(self, distance: Array, height: Array) -> Array:
        """Return the covariance of γ at some places with the departures of stations at these distances and heights."""
        local = self.gradient**2 * np.exp(-distance / self.gradient_length)
        return (self.uniform**2 + local) / _KILOMETRE**2 * height

    def among(self, distance: Array, height: Array) -> Array:
        """Return the covariance among the departures of stations with these distances and heights."""
        of_background = self.background**2 * np.exp(-distance / self.background_length)
        of_stations = np.diag(1 + (self.unshared * height / _KILOMETRE) ** 2)
        return of_background + height[:, None] * self.of_gradient(distance, height) + of_stations


def _blocks(points: Array, rows: Array) -> Iterator[Array]:
    """Yield the rows in compact blocks, by halving them along their longest extent."""
    if len(rows) <= _BLOCK_SIZE:
        yield rows
        return
    along = points[rows, np.ptp(points[rows], axis=0).argmax()]
    for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
        yield from _blocks(points, half)


def _likeliest(stations: Stations) -> tuple[_Covariance, float]:
    """Return the likeliest covariance and σo², from the blocks of stations whose heights differ most."""
    blocks = [stations[rows] for rows in _blocks(stations.points, np.arange(len(stations.height)))]
    blocks = sorted(blocks, key=lambda block: -np.abs(block.height).mean())[:_MOST_BLOCKS]
    distances = [cdist(block.points, block.points) for block in blocks]
    count = sum(len(block.height) for block in blocks)

    def variance_and_cost(logarithms: Array) -> tuple[float, float]:
        covariance = _Covariance(*np.exp(logarithms))
        squares = 0.0
        log_determinant = 0.0
        for block, distance in zip(blocks, distances, strict=True):
            factor = cho_factor(covariance.among(distance, block.height), check_finite=False)
            squares += block.departure @ cho_solve(factor, block.departure, check_finite=False)
            log_determinant += 2 * np.log(np.diag(factor[0])).sum()
        variance = max(squares / count, np.finfo(float).eps)
        return variance, np.log(variance) + log_determinant / count

    extent = np.mean([distance.mean() for distance in distances]) or 1.0
    lengths = extent / 10, 30 * extent
    ratios = 0.01, 300  # per km
    fit = minimize(
        lambda logarithms: variance_and_cost(logarithms)[1],
        x0=np.log([1.0, extent, 3.0, 3 * extent, 3.0, 5.0]),
        method="L-BFGS-B",
        bounds=np.log([(0.1, 30), lengths, ratios, (extent, lengths[1]), ratios, ratios]),
        options={"ftol": 1e-5, "maxiter": 30},
    )
    variance, _ = variance_and_cost(fit.x)
    return _Covariance(*np.exp(fit.x)), variance


def _surroundings(stations: Stations, points: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the rows of each block of points, with the rows of the stations that are near to any of them."""
    _, nearest = KDTree(stations.points).query(points, min(_NEIGHBOURS, len(stations.height)))
    for rows in _blocks(points, np.arange(len(points))):
        yield rows, np.unique(nearest[rows])


def _outliers(stations: Stations, covariance: _Covariance, variance: float) -> Array:
    """Tell which stations their neighbours contradict, as a wrong elevation or a gross error makes them do.

    The worst go first, so that they do not take their neighbours with them.
    """
    is_outlier = np.zeros(len(stations.height), bool)
    for rows, near in _surroundings(stations, stations.points):
        around = stations[near]
        precision = np.linalg.inv(covariance.among(cdist(around.points, around.points), around.height))
        is_kept = np.ones(len(near), bool)
        while is_kept.any():
            left_out = np.abs(precision @ around.departure)[is_kept] / np.sqrt(variance * np.diag(precision)[is_kept])
            if left_out.max() < _OUTLIER:
                break
            worst = np.flatnonzero(is_kept)[left_out.argmax()]
            precision -= np.outer(precision[worst], precision[worst]) / precision[worst, worst]
            is_kept[worst] = False
        is_outlier[rows] = np.isin(rows, near[~is_kept])
    return is_outlier


def fitted_lapse_rate(stations: Stations, points: Array) -> Array | None:
    """Return the lapse rate at some points in K/m, or None if there are too few stations to fit one."""
    explained = (LAPSE_RATE - _LIMITS[0]) * np.abs(stations.height)
    stations = stations[np.abs(stations.departure) < _LARGEST_DEPARTURE + explained]
    for _ in range(_MOST_SCREENINGS):
        if len(stations.height) < FEWEST_STATIONS:
            return None
        covariance, variance = _likeliest(stations)
        is_outlier = _outliers(stations, covariance, variance)
        stations = stations[~is_outlier]
        if is_outlier.mean() < _FEW_OUTLIERS:
            break

    gradient = np.zeros(len(points))
    for rows, near in _surroundings(stations, points):
        around = stations[near]
        factor = cho_factor(covariance.among(cdist(around.points, around.points), around.height))
        weights = cho_solve(factor, around.departure)
        gradient[rows] = covariance.of_gradient(cdist(points[rows], around.points), around.height) @ weights
    return np.clip(LAPSE_RATE - gradient, *_LIMITS)
