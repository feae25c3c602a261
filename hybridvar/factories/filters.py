"""Build the filter, the rule for inflation and the rescaling steps from the keys under `perturbations`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.iterative import IterativeSmoother
from hybridvar.config import Config
from hybridvar.config.perturbations import HostMixingKeys, PerturbationKeys
from hybridvar.config.values import distance, pascals
from hybridvar.covariance import Covariance
from hybridvar.covariance.interpolated import Interpolated
from hybridvar.errors import InputError, concerning, warn
from hybridvar.factories.user_code import checked_arguments, chosen, returned_array
from hybridvar.filters.base import Filter, Prior, Step
from hybridvar.filters.etkf import ETKF
from hybridvar.filters.finite_size import FiniteSize
from hybridvar.filters.getkf import GETKF
from hybridvar.filters.growing import Breeding, SingularVectors
from hybridvar.filters.inflation import Adaptation, InflationRule
from hybridvar.filters.letkf import LETKF
from hybridvar.filters.local_inflation import LocalInflation, LocalRule
from hybridvar.filters.steps import Additive, HostMixing, Inflation, Relaxation, Rotation
from hybridvar.filters.stochastic import EDA, EnKF, ParticleFilter
from hybridvar.filters.transform import Transform
from hybridvar.geometry import Space, Taper

_SMOOTHER_ITERATIONS = 10
_NO_PLACES = "its files give no places to localise at"

StaticBuilder = Callable[
    [], tuple[Covariance, Array]
]  # builds the static covariance and its variances, if they are wanted


def _transform(keys: PerturbationKeys) -> Transform:
    """Return the ensemble transform. With `non_leading: wang` its factor is 1 here, and the ETKF adapts it."""
    non_leading = 1.0 if keys.non_leading in (None, "wang") else keys.non_leading
    return Transform(keys.transform, non_leading)


def _letkf(keys: PerturbationKeys, taper: Taper | None, build_static: StaticBuilder) -> Filter:
    """Build the LETKF, which cannot do without a taper."""
    if taper is None:
        raise InputError("localization: the LETKF needs a length, as in {length: 500 km}. Without one, use etkf.")
    return LETKF(taper, _transform(keys), keys.stride)


def _getkf(keys: PerturbationKeys, taper: Taper | None, build_static: StaticBuilder) -> Filter:
    """Build the gain-form filter, which cannot do without a taper."""
    if taper is None:
        raise InputError("localization: the GETKF needs a length, as in {length: 500 km}. Without one, use etkf.")
    return GETKF(taper, stride=keys.stride, modes=keys.modes)


def _target_variance(keys: PerturbationKeys, build_static: StaticBuilder) -> Array:
    """Return the variance of each field to which bred and singular vectors are scaled."""
    _, static_variance = build_static()
    return keys.amplitude**2 * static_variance


# The words of `perturbations.method`.
FILTERS: dict[str, Callable[[PerturbationKeys, Taper | None, StaticBuilder], Filter]] = {
    "etkf": lambda keys, taper, build_static: ETKF(_transform(keys), wang=keys.non_leading == "wang"),
    "enkf_n": lambda keys, taper, build_static: FiniteSize(_transform(keys), wang=keys.non_leading == "wang"),
    "letkf": _letkf,
    "getkf": _getkf,
    "enkf": lambda keys, taper, build_static: EnKF(taper),
    "eda": lambda keys, taper, build_static: EDA(),
    "pf": lambda keys, taper, build_static: ParticleFilter(),
    "breeding": lambda keys, taper, build_static: Breeding(_target_variance(keys, build_static)),
    "singular_vectors": lambda keys, taper, build_static: SingularVectors(_target_variance(keys, build_static)),
}
# The words of `perturbations.steps`. Each class takes that entry's parameters.
STEPS: dict[str, Callable[..., Step]] = {"relaxation": Relaxation, "rotate": Rotation}


@dataclass(frozen=True)
class _UsersFilter(Filter):
    """This filter takes the new perturbations from the user's function, and leaves the mean where it is."""

    name: str
    function: Callable[[Prior], Any]

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        with concerning(f"perturbations.method '{self.name}'"):
            perturbations = returned_array(prior.perturbations.shape, self.function, prior)
        return np.zeros(prior.space.shape), perturbations


@dataclass(frozen=True)
class _UsersStep(Step):
    """This step rescales the perturbations by the user's function."""

    name: str
    function: Callable[[Array, Prior], Any]

    def __call__(self, perturbations: Array, prior: Prior) -> Array:
        with concerning(f"perturbations.steps '{self.name}'"):
            return returned_array(perturbations.shape, self.function, perturbations, prior)


def _setting_for_global_etkf(keys: PerturbationKeys) -> tuple[str, str] | None:
    """Return a setting that only the global ETKF can follow and why the LETKF cannot, or None if there is none."""
    if keys.departures:
        return "departures", _NO_PLACES
    if keys.non_leading == "wang":
        return "non_leading: wang", "its factor comes from the spectrum of one transform for all reports"
    if keys.transform == "one_sided":
        return "transform: one_sided", "its eigenvectors change order and sign from one point to the next"
    return None


def _filter_name(asked: str | None, keys: PerturbationKeys, taper: Taper | None) -> str:
    """Return the filter that is asked for. The default is the LETKF where it can be used, and else the ETKF."""
    obstacle = _setting_for_global_etkf(keys)
    if obstacle is None:
        return asked or ("letkf" if taper else "etkf")
    global_setting, reason = obstacle
    if asked == "ienks":
        raise InputError(f"perturbations.{global_setting} cannot be used with ienks, which inverts its transform.")
    if asked not in (None, "etkf", "enkf_n"):
        is_local = asked in ("letkf", "getkf")
        other = f"the {asked.upper()}, since {reason}" if is_local else f"{asked}, which makes no ensemble transform"
        raise InputError(f"perturbations.{global_setting} needs the global ETKF, and cannot be used with {other}.")
    if taper and asked is None and not keys.departures:
        warn(f"perturbations.{global_setting} needs the global ETKF, which is used in place of the LETKF.")
    return asked or "etkf"


def filter_of(config: Config, taper: Taper | None, build_static: StaticBuilder) -> Filter | None:
    """Build the filter that makes the new perturbations and, if the method is a filter, the analysis too."""
    keys = config.perturbations
    asked = config.method if config.traits.covariance == "ensemble" else keys.method
    if asked == "none":
        return None
    if keys.method not in (None, "none", asked):
        warn(f"perturbations.method is ignored: with method {config.method} the perturbations are the filter's own.")
    name = _filter_name(asked, keys, taper)
    if config.method == "ienks":
        return IterativeSmoother(config.solver.outer_loops or _SMOOTHER_ITERATIONS, config.solver.tolerance)
    if name in FILTERS:
        return FILTERS[name](keys, taper, build_static)
    with concerning("perturbations.method"):
        function = chosen(name, FILTERS, keys.folder)
        arguments = checked_arguments(function, keys.parameters, passed=1)
        return _UsersFilter(name, partial(function, **arguments))


def inflation_of(keys: PerturbationKeys, taper: Taper | None, filter: Filter | None) -> InflationRule:
    """Build the rule that gives each cycle's inflation: a fixed factor, an adaptive one, or one for each point."""
    adaptive = keys.adaptive
    limits = Adaptation(
        smoothing=adaptive.smoothing,
        rate=adaptive.rate,
        step=adaptive.step,
        minimum=adaptive.minimum,
        maximum=adaptive.maximum,
    )
    follows_innovations = keys.inflation == "adaptive" or keys.non_leading == "wang"
    adaptation = limits if follows_innovations else None
    if keys.inflation != "local" or filter is None:
        fixed_factor = None if isinstance(keys.inflation, str) else keys.inflation
        return InflationRule(fixed_factor, adaptation)
    if taper is None:
        raise InputError("perturbations.inflation: local needs a localization, as in {length: 500 km}.")
    if keys.departures:
        raise InputError(
            f"perturbations.inflation: local cannot be used with perturbations.departures, since {_NO_PLACES}."
        )
    return LocalRule(
        adaptation=adaptation,
        taper=taper,
        uncertainty=adaptive.uncertainty,
        decay=adaptive.decay,
        rests_at_one=filter.is_localised,
        limits=limits,
    )


def _host_mixing(host: HostMixingKeys, space: Space) -> HostMixing:
    """Build the step that blends in the host's perturbations.

    The host's share is 1 on the lateral boundary and above a pressure, and fades as cos² inwards and downwards.
    """
    lateral = np.zeros(space.grid.shape)
    if host.width is not None:
        with concerning("perturbations.host.width"):
            lateral = space.grid.boundary_weight(distance(host.width, space.grid))
    aloft = np.zeros(space.shape[0])
    if host.above is not None:
        share_of_depth = np.clip(np.log(space.pressure / pascals(host.above)) / host.depth, 0, 1)
        aloft = 1 - np.sin(np.pi / 2 * share_of_depth) ** 2
    if not (lateral.any() or aloft.any()):
        warn("perturbations.host has no effect: the grid has no lateral boundary, and no level is high enough.")
    return HostMixing(lateral, aloft)


def _additive(size: float, space: Space, build_static: StaticBuilder) -> Additive:
    """Build the step that adds draws from the static covariance, on the ensemble's grid."""
    covariance, _ = build_static()
    if space.coarse:
        covariance = Interpolated(covariance, space.coarse.from_fine, space.grid.x.size)
    return Additive(covariance, size)


def _listed_step(name: str, parameters: Any, keys: PerturbationKeys) -> Step:
    """Build one entry of `perturbations.steps`, which is a built-in word or the user's function."""
    with concerning(f"perturbations.steps.{name}"):
        function = chosen(name, STEPS, keys.folder)
        if name in STEPS:
            return function(**checked_arguments(function, parameters))
        arguments = checked_arguments(function, parameters, passed=2)  # the perturbations and the prior
        return _UsersStep(name, partial(function, **arguments))


def steps_of(keys: PerturbationKeys, space: Space, build_static: StaticBuilder) -> Iterator[Step]:
    """Yield the rescaling steps in their order: those with keys of their own, and then the ones under `steps`."""
    if keys.relaxation:
        yield Relaxation(keys.relaxation.perturbations, keys.relaxation.spread)
    if keys.rotate:
        yield Rotation()
    if keys.inflation != 1:
        yield LocalInflation() if keys.inflation == "local" else Inflation()
    if keys.additive:
        yield _additive(keys.additive, space, build_static)
    if keys.host:
        yield _host_mixing(keys.host, space.of_members)
    for name, parameters in keys.steps.items():
        yield _listed_step(name, parameters, keys)
