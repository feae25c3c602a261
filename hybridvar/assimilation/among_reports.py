"""S = HBHᵀ + R among neighbouring reports, under the covariance of the analysis itself."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from hybridvar.arrays import Array, matrix_root, one_blas_thread, random_stream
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
_CORE = 64  # reports in a block of a larger set
_BUDDIES = 12  # nearest neighbours of each of those, which join the block
_DEPTH = 0.3  # in ln p: counts as one length in the search for neighbours
_SMOOTHED = 6  # grid spacings: H noticeably smooths a correlation that is shorter
_BATCH = 16  # draws at a time


@dataclass(frozen=True)
class Term:
    """A Term of HBHᵀ is c(r) f·f′ between two reports, with features f such as members or vertical modes."""

    correlation: Correlation | None
    features: Array  # (p, features)
    interpolated: bool = False  # whether c is that between grid points, which H then smooths
    alike: Sequence[tuple[Correlation, Array]] = ()  # further factors, each with its coordinate at the reports

    def among(self, grid: Grid, reports: Observations, rows: Array) -> Array:
        """Return this term among the reports in these rows."""
        features = self.features[rows].astype(float)
        product = features @ features.T
        if self.correlation is None or not product.any():
            return product
        for correlation, coordinate in self.alike:
            product *= correlation(coordinate[rows, None] - coordinate[rows])
        y = reports.y[rows]
        x = reports.x[rows]
        if not self.interpolated:
            places = grid.cartesian(y, x)
            return product * self.correlation(grid.distances(places, places))
        corners, weights = grid.stencil(y, x)
        nodes, column = np.unique(corners, return_inverse=True)
        places = grid.places_of(nodes)
        between_nodes = self.correlation(grid.distances(places, places))
        interpolation = Operator.of(column.reshape(corners.shape), weights).matrix(len(nodes))
        return product * (interpolation @ (interpolation @ between_nodes).T)


@dataclass(frozen=True)
class Neighbourhood:
    """A Neighbourhood holds S among a core of reports and their neighbours, over the reports' standard deviations."""

    core: Array  # the rows that it decides on
    rows: Array  # those, and after them their neighbours
    covariance: Array


@jax.jit
def _observed(covariance: Covariance, operator: Operator, controls: Array) -> Array:
    """Return H U χ for each row χ."""
    return jax.lax.map(lambda control: operator(covariance.on_grid(control)), controls)


def _term_from_root(scheme: Scheme, covariance: Covariance, operator: Operator) -> Term:
    """Return the term of any covariance: exactly for a few reports, and else from random draws."""
    operator = operator.at_one_time(scheme.space)
    if len(operator) <= _TOGETHER:
        return Term(None, matrix_root(projected(scheme.space, covariance, operator)))
    rng = random_stream(0, "buddies")
    covariance, operator = jax.device_put((covariance, operator))
    features = np.empty((len(operator), _TOGETHER), np.float32)
    for first in range(0, _TOGETHER, _BATCH):
        controls = rng.standard_normal((_BATCH, covariance.size))
        features[:, first : first + _BATCH] = _observed(covariance, operator, controls).T
    features /= np.sqrt(_TOGETHER)
    return Term(None, features)


def _static_terms(scheme: Scheme, operator: Operator) -> Iterator[Term]:
    """Yield the terms of the weighted static covariance: in closed form if it has one, and else from its root."""
    if "static" not in scheme.weights or scheme.static is None:
        return
    weight = scheme.weights["static"]
    if scheme.static_kernels is None:
        yield _term_from_root(scheme, HybridCovariance.of({"": (scheme.static, weight)}), operator)
        return
    on_fields = operator.on_fields(scheme.space)
    for correlation, modes in scheme.static_kernels:
        is_short = correlation.length < _SMOOTHED * max(scheme.space.grid.spacing)
        yield Term(correlation, on_fields @ (np.sqrt(weight)[:, None] * modes), interpolated=is_short)


def _ensemble_term(scheme: Scheme, reports: Observations, operator: Operator, members: Array) -> Term:
    """Return the term of the localised members. A filter's covariance is that of its members, under its taper."""
    space = scheme.space
    taper = scheme.analysis_taper
    weight = scheme.weights.get("ensemble", np.ones(space.shape[0]))
    modes_of_fields = np.sqrt(weight)[:, None] * Localization.modes_of(space, taper, 1e-5)
    # A report of several fields takes the mean of their modes, weighted by how much each can move it.
    sigma = np.sqrt(np.where(scheme.static_variance == 0, 1, scheme.static_variance))
    share = abs(operator.on_fields(space)) * sigma
    modes = share @ modes_of_fields / np.maximum(share.sum(axis=1), 1e-300)[:, None]
    perturbations = scaled_perturbations(members, np.ones(len(reports)))
    if scheme.ensemble_root:
        perturbations = perturbations * operator.mean(scheme.ensemble_root.at)[:, None]
    features = (modes[:, :, None] * perturbations[:, None, :]).reshape(len(reports), -1)
    if taper is None:
        return Term(None, features)
    placed = among_members(space, reports)
    alike = [(factor.correlation, at_observations(space.of_members, factor, placed)) for factor in taper.alike]
    return Term(taper.horizontal, features, alike=alike)


def background_terms(scheme: Scheme, reports: Observations, operator: Operator, members: Array | None) -> list[Term]:
    """Return the terms that sum to HBHᵀ. `members` are the perturbations at the reports, (p, K)."""
    terms = list(_static_terms(scheme, operator))
    if members is not None and ("ensemble" in scheme.weights or not scheme.weights):
        terms.append(_ensemble_term(scheme, reports, operator, members))
    return terms


def _cores_and_buddies(
    scheme: Scheme, reports: Observations, terms: Sequence[Term], nearest: int
) -> Iterator[tuple[Array, Array]]:
    """Split the reports into compact cores of one variable. Yield the rows of each, and those of its neighbours."""
    if len(reports) <= _TOGETHER:
        yield np.arange(len(reports)), np.zeros(0, int)
        return
    grid = scheme.space.grid
    level = log_pressure(scheme.observables, reports)
    lengths = [term.correlation.length for term in terms if term.correlation]
    length = min(lengths, default=5 * max(grid.spacing))
    points, box = in_units_of(grid, reports.y, reports.x, length, level / _DEPTH)
    order = np.lexsort([reports.error, reports.value, level, reports.x, reports.y])
    for rows in by_variable(reports, order):
        ranks = list(range(1, 2 + min(nearest, len(rows) - 1)))
        buddies = tree_of(points[rows], box).query(points[rows], ranks)[1]
        for core in neighbourhoods(points[rows], _CORE):
            yield rows[core], rows[np.setdiff1d(buddies[core], core)]


def local_covariances(
    scheme: Scheme, reports: Observations, operator: Operator, members: Array | None, nearest: int = _BUDDIES
) -> Iterator[Neighbourhood]:
    """Yield S in blocks, whose cores together hold every report. Different slots of a window count as independent."""
    terms = background_terms(scheme, reports, operator, members)
    error = reports.covariance
    with one_blas_thread():
        for core, buddies in _cores_and_buddies(scheme, reports, terms, nearest):
            rows = np.concatenate([core, buddies])
            slot = reports.slot[rows]
            sigma = reports.error[rows]
            background = sum(term.among(scheme.space.grid, reports, rows) for term in terms) * (slot[:, None] == slot)
            yield Neighbourhood(core, rows, background / np.outer(sigma, sigma) + error.correlation(rows))
