"""Compute S = HBHᵀ + R among neighbouring reports, under the covariance of the analysis itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor, one_blas_thread, random_stream
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import Covariance, HybridCovariance, Localization, Sampler, Stencils
from hybridvar.covariance.closed_form import ClosedForm, matrix_of
from hybridvar.covariance.from_root import observed_root
from hybridvar.covariance.kernel import Corners, Kernel
from hybridvar.filters.tapering import at_observations
from hybridvar.filters.transform import scaled_perturbations
from hybridvar.geometry import Correlation, Space
from hybridvar.matrices import matrix_root
from hybridvar.observations import Observations, Operator
from hybridvar.observations.neighbours import in_units_of, neighbourhoods, tree_of
from hybridvar.observations.operator import among_members
from hybridvar.observations.thinning import by_variable, log_pressure

_TOGETHER = 1024  # reports that are taken in one block
_DRAWS = 1024  # from a covariance without a closed form, by which HBHᵀ is estimated among more reports than that
_CORE = 64  # reports in a block of a larger set
_BUDDIES = 12  # nearest neighbours of each of those, which join the block
_DEPTH = 0.3  # in ln p: counts as one length in the search for neighbours
_SMOOTHED = 6  # grid spacings: H noticeably smooths a correlation that is shorter
_BATCH = 16  # draws at a time
_VERTICAL_DISCARD = 1e-5


@dataclass(frozen=True)
class Observed:
    """Observed holds some reports, with what their HBHᵀ needs of the forecast."""

    reports: Observations
    operator: Operator
    members: Array | None  # the perturbations at the reports, (p, K)
    ensemble: Callable[[], Covariance | None]  # builds the members' covariance on H's window, if J has one there


@dataclass(frozen=True)
class Term:
    """A Term of HBHᵀ is a kernel, with the corners of all the reports."""

    kernel: Kernel
    corners: Corners

    def among(self, rows: Array) -> Array:
        """Return this term among the reports in these rows."""
        return matrix_of(self.kernel, self.corners[rows])


@dataclass(frozen=True)
class Neighbourhood:
    """A Neighbourhood holds S among a core of reports and their neighbours, in units of the reports' errors."""

    core: Array  # the rows that it decides on
    rows: Array  # those, and after them their neighbours
    covariance: Array


def stencils_of(space: Space, operator: Operator) -> Stencils:
    """Return H as a covariance takes it. Its points are at their own times of a window."""
    return Stencils.of(operator.matrix(operator.elements().max(initial=0) + 1), space.grid)


def _places_of(space: Space, reports: Observations) -> Array:
    """Return the Cartesian places of the reports."""
    return space.grid.cartesian(reports.y, reports.x)


@jax.jit
def _applied_to_rows(linear_map: Sampler, controls: Tensor) -> Tensor:
    """Return H U χ for each row χ."""
    return jax.lax.map(linear_map, controls)


def _drawn_features(covariance: Covariance, stencils: Stencils) -> Array:
    """Return random draws of H U χ, (p, draws), whose products sum to an estimate of HBHᵀ."""
    rng = random_stream(0, "buddies")
    linear_map = jax.device_put(observed_root(covariance.at, stencils))
    features = np.empty((stencils.count, _DRAWS), np.float32)
    for first in range(0, _DRAWS, _BATCH):
        draws = np.asarray(_applied_to_rows(linear_map, rng.standard_normal((_BATCH, covariance.size))))
        features[:, first : first + _BATCH] = draws.T[: stencils.count]
    features /= np.sqrt(_DRAWS)
    return features


def _term_from_root(space: Space, covariance: Covariance, stencils: Stencils, places: Array) -> Term:
    """Return the term of a covariance without a closed form: exactly for a few reports, and else from random draws."""
    is_few = stencils.count <= _TOGETHER
    features = matrix_root(covariance.among(stencils)) if is_few else _drawn_features(covariance, stencils)
    return Term(Kernel.of(space.grid, [Correlation(np.inf)]), Corners.at(places, features))


def _term_of_form(form: ClosedForm, stencils: Stencils, places: Array | None) -> Term:
    """Return the term of a closed form: exactly, or with its correlations taken between the reports' `places`."""
    kernel = form.kernel if places is None else replace(form.kernel, sums_images=False)
    return Term(kernel, form.corners(stencils, places))


def _is_smooth(form: ClosedForm) -> bool:
    """Return whether a term's correlations are much the same between the reports as between their grid points."""
    shortest = min(scale.correlation.length for scale in form.scales)
    return shortest >= _SMOOTHED * max(form.grid.spacing) and not (form.alike or form.has_images)


def static_terms(scheme: Scheme, observed: Observed) -> list[Term]:
    """Return the terms of the weighted static covariance. They are exact for up to 1,024 reports."""
    if "static" not in scheme.weights or scheme.static is None:
        return []
    space = scheme.space
    covariance = HybridCovariance.of({"static": (scheme.static, scheme.weights["static"])})
    stencils = stencils_of(space, observed.operator.at_one_time(space))
    places = _places_of(space, observed.reports)
    forms = covariance.closed_forms
    if forms is None:
        return [_term_from_root(space, covariance, stencils, places)]
    is_many = stencils.count > _TOGETHER
    return [_term_of_form(form, stencils, places if is_many and _is_smooth(form) else None) for form in forms]


def _tapered_members(scheme: Scheme, observed: Observed) -> Term:
    """Return the covariance of the members at the reports, under the taper between those, as a filter has it."""
    assert observed.members is not None
    space = scheme.space
    reports = observed.reports
    taper = scheme.analysis_taper
    weight = scheme.weights.get("ensemble", np.ones(space.shape[0]))
    modes_of_fields = np.sqrt(weight)[:, None] * Localization.modes_of(space, taper, _VERTICAL_DISCARD)
    # A report of several fields takes the mean of their modes, weighted by how much each can move it.
    sigma = np.sqrt(np.where(scheme.static_variance == 0, 1, scheme.static_variance))
    share = abs(observed.operator.on_fields(space)) * sigma
    modes = share @ modes_of_fields / np.maximum(share.sum(axis=1), 1e-300)[:, None]
    perturbations = scaled_perturbations(observed.members, np.ones(len(reports)))
    if scheme.ensemble_root:
        perturbations = perturbations * observed.operator.mean(scheme.ensemble_root.at)[:, None]
    features = (modes[:, :, None] * perturbations[:, None, :]).reshape(len(reports), -1)

    alike = taper.alike if taper else ()
    horizontal = taper.horizontal if taper else Correlation(np.inf)
    placed = among_members(space, reports)
    coordinates = [at_observations(space.of_members, similarity, placed) for similarity in alike]
    kernel = Kernel.of(space.grid, [horizontal], [similarity.correlation for similarity in alike])
    return Term(kernel, Corners.at(_places_of(space, reports), features, coordinates))


def _is_worth_asking(scheme: Scheme, reports: int) -> bool:
    """Return whether to take the ensemble's term from its covariance, and not from the members at the reports.

    Without a closed form that costs an adjoint for each report. It is paid for a few reports, if one taper on those
    members cannot stand for the covariance.
    """
    localization = scheme.localization
    if localization is None or scheme.adapt:
        return False
    has_one_taper = len(localization.scales) == 1 and localization.times == 1
    return localization.has_closed_form(scheme.space) or (reports <= _TOGETHER and not has_one_taper)


def ensemble_terms(scheme: Scheme, observed: Observed, at_reports: bool = False) -> list[Term]:
    """Return the terms of the weighted and localised members.

    For more than 1,024 reports, or with `at_reports`, the localisation is taken between the reports' own places.
    """
    if observed.members is None or (scheme.weights and "ensemble" not in scheme.weights):
        return []
    count = len(observed.reports)
    ensemble = observed.ensemble() if _is_worth_asking(scheme, count) else None
    if ensemble is None:
        return [_tapered_members(scheme, observed)]
    space = scheme.space
    covariance = HybridCovariance.of({"ensemble": (ensemble, scheme.weights["ensemble"])})
    stencils = stencils_of(space, observed.operator)
    places = _places_of(space, observed.reports)
    forms = covariance.closed_forms
    if forms is None:
        return [_term_from_root(space, covariance, stencils, places)]
    return [_term_of_form(form, stencils, places if at_reports or count > _TOGETHER else None) for form in forms]


def _cores_and_buddies(
    scheme: Scheme, reports: Observations, terms: Sequence[Term], nearest: int, core_size: int
) -> Iterator[tuple[Array, Array]]:
    """Split the reports into compact cores of one variable. Yield the rows of each, and those of its neighbours."""
    if len(reports) <= _TOGETHER:
        yield np.arange(len(reports)), np.zeros(0, int)
        return
    grid = scheme.space.grid
    level = log_pressure(scheme.observables, reports)
    inverse_length = max((term.kernel.inverse_lengths[0] for term in terms), default=0)
    length = 1 / inverse_length if inverse_length else 5 * max(grid.spacing)
    points, box = in_units_of(grid, reports.y, reports.x, length, level / _DEPTH)
    order = np.lexsort([reports.error, reports.value, level, reports.x, reports.y])
    for rows in by_variable(reports, order):
        ranks = list(range(1, 2 + min(nearest, len(rows) - 1)))  # the first is the report itself
        _, buddies = tree_of(points[rows], box).query(points[rows], ranks)
        for core in neighbourhoods(points[rows], core_size):
            yield rows[core], rows[np.setdiff1d(buddies[core], core)]


def local_covariances(
    scheme: Scheme, observed: Observed, nearest: int = _BUDDIES, core_size: int = _CORE
) -> Iterator[Neighbourhood]:
    """Yield S in blocks, whose cores together hold every report. Different slots of a window count as independent."""
    reports = observed.reports
    terms = static_terms(scheme, observed) + ensemble_terms(scheme, observed)
    error = reports.covariance
    with one_blas_thread():
        for core, buddies in _cores_and_buddies(scheme, reports, terms, nearest, core_size):
            rows = np.concatenate([core, buddies])
            slot = reports.slot[rows]
            sigma = reports.error[rows]
            background = sum(term.among(rows) for term in terms) * (slot[:, None] == slot)
            yield Neighbourhood(core, rows, background / np.outer(sigma, sigma) + error.correlation(rows))
