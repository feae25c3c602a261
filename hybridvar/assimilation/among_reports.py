"""S = HBHᵀ + R among neighbouring reports, under the covariance of the analysis itself."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from hybridvar.arrays import Array, matrix_root, one_blas_thread, random_stream
from hybridvar.assimilation.maps import at_reports
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import Covariance, HybridCovariance, Localization
from hybridvar.filters.tapering import at_observations
from hybridvar.filters.transform import scaled_perturbations
from hybridvar.geometry import Correlation, Grid
from hybridvar.observations import Observations, Operator
from hybridvar.observations.neighbours import in_units_of, neighbourhoods, tree_of
from hybridvar.observations.operator import among_members
from hybridvar.observations.thinning import by_variable, log_pressure
from hybridvar.variational.cost import projected

_TOGETHER = 1024  # reports that are taken in one block; also the number of random draws for more
_CORE, _BUDDIES = 64, 12  # a block of a larger set, and the nearest neighbours of each report that join it
_DEPTH = 0.3  # in ln p: counts as one length in the search for neighbours
_BATCH = 16


@dataclass(frozen=True)
class Term:
    """c(r) f·f′ between two reports, with features f such as members or vertical modes."""

    correlation: Correlation | None
    features: Array  # (p, features)
    interpolated: bool = False  # whether c is that between grid points, which H then smooths
    alike: Sequence[tuple[Correlation, Array]] = ()  # further factors, each with its coordinate at the reports

    def among(self, grid: Grid, reports: Observations, rows: Array) -> Array:
        features = self.features[rows].astype(float)
        product, y, x = features @ features.T, reports.y[rows], reports.x[rows]
        if self.correlation is None or not product.any():
            return product
        for correlation, values in self.alike:
            product *= correlation(values[rows, None] - values[rows])
        if not self.interpolated:
            places = grid.cartesian(y, x)
            return product * self.correlation(grid.distances(places, places))
        points, weights = grid.stencil(y, x)
        nodes, column = np.unique(points, return_inverse=True)
        places = grid.places_of(nodes)
        spread = Operator(column.reshape(points.shape), weights).matrix(len(nodes))
        return product * (spread @ (spread @ self.correlation(grid.distances(places, places))).T)


@jax.jit
def _observed(covariance: Covariance, operator: tuple[Array, Array], controls: Array) -> Array:
    return jax.lax.map(lambda control: Operator(*operator)(covariance.on_grid(control)), controls)


def _any_covariance(scheme: Scheme, covariance: Covariance, operator: Operator) -> Term:
    """From its square root: exactly for a few reports, and else by random draws."""
    operator = operator.at_one_time(scheme.space)
    if len(operator.index) <= _TOGETHER:
        return Term(None, matrix_root(projected(scheme.space, covariance, operator)))
    rng, given = random_stream(0, "buddies"), jax.device_put((covariance, (operator.index, operator.weight)))
    features = np.empty((len(operator.index), _TOGETHER), np.float32)
    for first in range(0, _TOGETHER, _BATCH):
        features[:, first : first + _BATCH] = _observed(*given, rng.standard_normal((_BATCH, covariance.size))).T
    features /= np.sqrt(_TOGETHER)
    return Term(None, features)


def _terms(scheme: Scheme, reports: Observations, operator: Operator, members: Array | None) -> Iterator[Term]:
    """A filter's covariance is that of its members, under its taper."""
    space, count = scheme.space, len(operator.index)
    by_field = Operator(operator.fields(space), operator.weight).matrix(space.shape[0])
    if "static" in scheme.weights and scheme.static is not None:
        weight = scheme.weights["static"]
        for correlation, modes in scheme.static_kernels or ():
            coarse = correlation.length < 6 * max(space.grid.spacing)
            yield Term(correlation, by_field @ (np.sqrt(weight)[:, None] * modes), coarse)
        if scheme.static_kernels is None:
            yield _any_covariance(scheme, HybridCovariance.of({"": (scheme.static, weight)}), operator)
    if members is not None and ("ensemble" in scheme.weights or not scheme.weights):
        taper = scheme.analysis_taper
        modes = np.sqrt(scheme.weights.get("ensemble", np.ones(space.shape[0])))[:, None]
        modes = modes * Localization.modes_of(space, taper, 1e-5)
        scale = np.sqrt(scheme.static_variance + (scheme.static_variance == 0))
        share = abs(by_field) * scale
        modes = share @ modes / np.maximum(share.sum(axis=1), 1e-300)[:, None]
        centred = scaled_perturbations(members, np.ones(count))
        if scheme.ensemble_root:
            centred = centred * at_reports(scheme.ensemble_root, operator)[:, None]
        features, placed = (modes[:, :, None] * centred[:, None, :]).reshape(count, -1), among_members(space, reports)
        similarities = taper.alike if taper else ()
        alike = [(own.correlation, at_observations(space.of_members, own, placed)) for own in similarities]
        yield Term(taper.horizontal if taper else None, features, alike=alike)


def _blocks(scheme: Scheme, reports: Observations, terms: Sequence[Term], nearest: int) -> Iterator[tuple[Array, int]]:
    """The rows of each, and how many of those, from the first, it decides on."""
    if len(reports) <= _TOGETHER:
        yield np.arange(len(reports)), len(reports)
        return
    grid, level = scheme.space.grid, log_pressure(scheme.observables, reports)
    length = min((own.correlation.length for own in terms if own.correlation), default=5 * max(grid.spacing))
    points, box = in_units_of(grid, reports.y, reports.x, length, level / _DEPTH)
    order = np.lexsort([reports.error, reports.value, level, reports.x, reports.y])
    for rows in by_variable(reports, order):
        buddies = tree_of(points[rows], box).query(points[rows], list(range(1, 2 + min(nearest, len(rows) - 1))))[1]
        for core in neighbourhoods(points[rows], _CORE):
            yield rows[np.concatenate([core, np.setdiff1d(buddies[core], core)])], len(core)


def local_covariances(
    scheme: Scheme, reports: Observations, operator: Operator, members: Array | None, nearest: int = _BUDDIES
) -> Iterator[tuple[Array, int, Array]]:
    """R^−½ S R^−½ in blocks, each with its rows and how many of those, from the first, are its own.

    The others are their neighbours. Reports of different slots of a window count as independent.
    """
    terms = list(_terms(scheme, reports, operator, members))
    with one_blas_thread():
        for rows, own in _blocks(scheme, reports, terms, nearest):
            error, slot = reports.error[rows], reports.slot[rows]
            background = sum(term.among(scheme.space.grid, reports, rows) for term in terms) * (slot[:, None] == slot)
            yield rows, own, background / np.outer(error, error) + np.eye(len(rows))
