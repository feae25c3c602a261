"""Hold the parts of an analysis that stay the same from one ensemble to the next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import QualityControl
from hybridvar.covariance import Covariance, HybridCovariance, Localization, ensemble_covariance
from hybridvar.covariance.empirical import Summed, sums_in
from hybridvar.covariance.scaled import scaled
from hybridvar.filters.base import Filter, Step
from hybridvar.filters.inflation import InflationRule
from hybridvar.filters.precise import SMALL_ERROR_IN_SINGLE
from hybridvar.geometry import Space, Taper
from hybridvar.geometry.maps import Maps
from hybridvar.limits import require_small_control
from hybridvar.observations import Observables
from hybridvar.observations.bias import BiasModel
from hybridvar.variational import Minimum, minimise
from hybridvar.variational.dual import dual_conjugate_gradients
from hybridvar.variational.linear import conjugate_gradients
from hybridvar.variational.mixed import Minimiser, in_mixed_precision, is_worth_mixing
from hybridvar.variational.problem import LinearProblem

_NEARLY_EXACT = 1e-3  # an error, as a share of the background's σ

# From the background and the members to the factor on the static σ and the static weight, each shaped as a state.
Blend = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Variational:
    """A Variational method says how J is set up, and is the solver of its linear problems."""

    carry: Callable[["Scheme", Any], Any]  # from a window to the map from the control vector to δx at its times
    minimiser: Minimiser
    tolerance: float
    max_iterations: int
    outer_loops: int | None = None
    single_precision: bool = False
    huber: float | None = None
    needs_double: bool = False  # whether single precision cannot even serve for the first iterations
    is_used_once: bool = False  # so that compiling J is not repaid by later analyses

    @property
    def in_double(self) -> "Variational":
        """Return the method with all its iterations in double precision."""
        return replace(self, single_precision=False, needs_double=True)

    def for_errors(self, least_error: float) -> "Variational":
        """Return a method that can cope with the smallest error, which is a share of the background's σ.

        Single precision would round the other reports away, and L-BFGS stalls on several nearly exact ones.
        """
        method = self
        if least_error < SMALL_ERROR_IN_SINGLE:
            method = method.in_double
        if least_error < _NEARLY_EXACT and self.minimiser is minimise and self.huber is None:
            method = replace(method, minimiser=conjugate_gradients)
        return method

    def solve(self, problem: LinearProblem) -> Minimum:
        """Minimise a problem's cost function, from its guess."""
        may_be_in_numpy = self.is_used_once and self.minimiser is minimise and not self.single_precision
        if may_be_in_numpy and (in_numpy := problem.cost_in_numpy()):
            return minimise(in_numpy, self.tolerance, self.max_iterations, problem.start)
        cost = problem.cost_in(self.single_precision)
        arguments = cost, self.tolerance, self.max_iterations, problem.start
        if self.minimiser is dual_conjugate_gradients:
            return dual_conjugate_gradients(*arguments, problem.preconditioner)
        if not (self.single_precision or self.needs_double) and is_worth_mixing(cost):
            return in_mixed_precision(self.minimiser, *arguments)
        return self.minimiser(*arguments)


@dataclass(frozen=True)
class SchemeMaps:
    """SchemeMaps are the maps that a scheme's covariances already contain, for the parts that do not use the roots."""

    unweighted_static: Covariance | None  # with its maps of σ, but not that of its weight
    static_root: Maps | None  # √w of the static covariance, if that weight is a map
    ensemble_root: Maps | None


@dataclass(frozen=True)
class Scheme:
    """A Scheme holds the covariances, the checks, the minimiser and the filter of an analysis."""

    space: Space
    observables: Observables
    checks: QualityControl
    bounds: tuple[Array, Array]  # by field
    weights: Mapping[str, Array]  # by field, of each covariance in J; none for a filter
    static: Covariance | None
    static_variance: Array  # by field
    model_error: Covariance | None  # over one slot
    localization: Localization | None  # of α
    taper: Taper | None  # of the filters
    variational: Variational | None  # None if the filter makes the analysis
    filter: Filter | None
    makes_members: bool
    inflation: InflationRule
    steps: tuple[Step, ...]  # of rescaling, in their order
    bias: BiasModel | None = None
    saturation: tuple[str, ...] = ()  # the humidities that are held to it
    reach: float | None = None  # the distance from the nearest report at which the static increment has faded
    fading: Array | None = None  # (variables, ny, nx): the factor by which it has, once the reports are known
    # If the localisation follows the ensemble: from its sums and its independent members, to the new parts.
    adapt: Callable[[Summed, int], Mapping[str, Any]] | None = None
    mapped: SchemeMaps | None = None  # if a weight or a static σ varies in space
    blend: Blend | None = None  # if those follow the forecast

    @property
    def unweighted_static(self) -> Covariance | None:
        """Return the static covariance without any map of its weight, as first states are drawn from it."""
        return self.mapped.unweighted_static if self.mapped else self.static

    @property
    def ensemble_root(self) -> Maps | None:
        """Return √w of the ensemble covariance, if that weight is a map. `weights` then holds 1."""
        return self.mapped.ensemble_root if self.mapped else None

    def static_variance_at(self, index: Array) -> Array:
        """Return the static variance, without any weight, at flat indices into a state or a window.

        It is the mean over each field, unless there are maps.
        """
        static = self.mapped and self.mapped.unweighted_static
        if static and static.has_closed_variance:
            return static.variance(self.space.points(index % self.space.size)).reshape(index.shape)
        return self.static_variance[self.space.field_of(index)]

    def static_variance_on_grid(self) -> Array:
        """Return the variance (fields, ny, nx) of `static` before any fading, with every map that it holds."""
        if not self.mapped:
            return np.broadcast_to(self.static_variance[:, None, None], self.space.shape)
        variance = self.static_variance_at(np.arange(self.space.size)).reshape(self.space.shape)
        root = self.mapped.static_root
        return variance if root is None else variance * root.on_grid() ** 2

    @property
    def unit(self) -> Array:
        """Return the static σ of each value of the flat state, or 1 without one, by which variables can be compared."""
        sigma = np.sqrt(np.where(self.static_variance > 0, self.static_variance, 1))
        return np.repeat(sigma, self.space.grid.size)

    @property
    def analysis_taper(self) -> Taper | None:
        """Return what localises the members in the analysis. Several lengths of α count as their geometric mean."""
        if not self.weights:
            return self.taper if self.filter and self.filter.is_localised else None
        if not (self.taper and self.localization):
            return None
        correlations = [scale.correlation for scale in self.localization.scales if scale.correlation]
        if len(correlations) == 1:
            return replace(self.taper, horizontal=correlations[0])
        length = float(np.exp(np.mean(np.log([correlation.simple.length for correlation in correlations]))))
        return replace(self.taper, horizontal=replace(correlations[0].simple, length=length))

    def weighted(self, ensemble: Covariance | None) -> HybridCovariance:
        """Return B: the static covariance and this ensemble covariance, each with its weight."""
        parts = {"static": self.static, "ensemble": ensemble}
        weighted = {name: (part, self.weights[name]) for name, part in parts.items() if part and name in self.weights}
        covariance = HybridCovariance.of(weighted)
        require_small_control(covariance.size)
        return covariance

    def blended(self, background: Array, perturbations: Array | None) -> "Scheme":
        """Return the scheme with the maps of σ and of the weights that its `blend` makes for this forecast."""
        if self.blend is None or self.static is None or perturbations is None:
            return self
        factor, weight = self.blend(background, background + perturbations)
        fields = np.arange(len(background))
        static = scaled(self.static, Maps(factor, fields))
        static_root = Maps(weight, fields).root()
        mapped = SchemeMaps(static, static_root, ensemble_root=Maps(1 - weight, fields).root())
        weights = {name: np.ones(len(fields)) for name in self.weights}
        return replace(self, blend=None, static=scaled(static, static_root), mapped=mapped, weights=weights)

    def adapted(self, perturbations: Array | None, shifted: Array | None = None) -> "Scheme":
        """Return the scheme for this ensemble, and for the members of the times before and after it, if those join."""
        if perturbations is None:
            return self
        times = 1 + (0 if shifted is None else len(shifted) // len(perturbations))

        def summed(*arguments: Any) -> Array:
            return sums_in(pooled(perturbations, shifted))(*arguments)

        return self.for_members(summed, len(perturbations), times)

    def for_members(self, summed: Summed, members: int, times: int) -> "Scheme":
        """Return the scheme for so many members at so many times. `summed` gives an empirical localisation its sums."""
        scheme = self
        if self.adapt:
            independent_members = times * (members - 1) + 1
            scheme = replace(self, adapt=None, **self.adapt(summed, independent_members))
        if scheme.localization and scheme.localization.times != times:
            scheme = replace(scheme, localization=replace(scheme.localization, times=times))
        return scheme

    def covariance(self, perturbations: Array | None, shifted: Array | None = None) -> HybridCovariance:
        """Return B for this ensemble."""
        localization = self.adapted(perturbations, shifted).localization
        if "ensemble" not in self.weights or localization is None or perturbations is None:
            return self.weighted(None)
        ensemble = ensemble_covariance(self.space, pooled(perturbations, shifted), localization)
        return self.weighted(scaled(ensemble, self.ensemble_root))


def pooled(perturbations: Array, shifted: Array | None) -> Array:
    """Return the perturbations, and after them any of the times before and after."""
    return perturbations if shifted is None else np.concatenate([perturbations, shifted])
