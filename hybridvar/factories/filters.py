"""From the keys under `perturbations` to a filter and a list of rescaling steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.perturbations import Host, Perturbations
from hybridvar.config.values import distance, pascals
from hybridvar.covariance import Covariance
from hybridvar.covariance.modulated import Interpolated
from hybridvar.errors import InputError, concerning, warn
from hybridvar.factories.user_code import checked_arguments, chosen, returned_array
from hybridvar.filters.base import Filter, Prior, Step
from hybridvar.filters.etkf import ETKF
from hybridvar.filters.growing import Breeding, SingularVectors
from hybridvar.filters.inflation import Adaptation, InflationRule
from hybridvar.filters.letkf import LETKF
from hybridvar.filters.local_inflation import LocalInflation, LocalRule
from hybridvar.filters.steps import Additive, HostMixing, Inflation, Relaxation, Rotation
from hybridvar.filters.stochastic import EDA, EnKF, ParticleFilter
from hybridvar.filters.transform import Transform
from hybridvar.geometry import Space, Taper

Static = Callable[[], tuple[Covariance, Array]]  # builds the static covariance and its variances, if they are wanted


def _transform(keys: Perturbations) -> Transform:
    return Transform(keys.transform, 1.0 if keys.non_leading in (None, "wang") else keys.non_leading)


def _letkf(keys: Perturbations, taper: Taper | None, static: Static) -> Filter:
    if taper is None:
        raise InputError("localization: the LETKF needs a length, as in {length: 500 km}. Without one, use etkf.")
    return LETKF(taper, _transform(keys), keys.stride)


FILTERS: dict[str, Callable[[Perturbations, Taper | None, Static], Filter]] = {
    "etkf": lambda keys, taper, static: ETKF(_transform(keys), keys.non_leading == "wang"),
    "letkf": _letkf,
    "enkf": lambda keys, taper, static: EnKF(taper),
    "eda": lambda keys, taper, static: EDA(),
    "pf": lambda keys, taper, static: ParticleFilter(),
    "breeding": lambda keys, taper, static: Breeding(keys.amplitude**2 * static()[1]),
    "singular_vectors": lambda keys, taper, static: SingularVectors(keys.amplitude**2 * static()[1]),
}
# The words of `perturbations.steps`. Each class takes that entry's parameters.
STEPS: dict[str, Callable[..., Step]] = {"relaxation": Relaxation, "rotate": Rotation}


@dataclass(frozen=True)
class _OwnFilter(Filter):
    name: str
    function: Callable[[Prior], Any]

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        with concerning(f"perturbations.method '{self.name}'"):
            return np.zeros(prior.space.shape), returned_array(prior.perturbations.shape, self.function, prior)


@dataclass(frozen=True)
class _OwnStep(Step):
    name: str
    function: Callable[[Array, Prior], Any]

    def __call__(self, perturbations: Array, prior: Prior) -> Array:
        with concerning(f"perturbations.steps '{self.name}'"):
            return returned_array(perturbations.shape, self.function, perturbations, prior)


def filter_of(config: Config, taper: Taper | None, static: Static) -> Filter | None:
    """That makes the new perturbations or, for a method that is a filter, the analysis too."""
    keys = config.perturbations
    asked = config.method if config.traits.covariance == "ensemble" else keys.method
    if asked == "none":
        return None
    if keys.method not in (None, "none", asked):
        warn(f"perturbations.method is ignored: with method {config.method} the perturbations are the filter's own.")
    only_global = "transform: one_sided" if keys.transform == "one_sided" else None
    only_global = "non_leading: wang" if keys.non_leading == "wang" else only_global
    only_global = "departures" if keys.departures else only_global
    if only_global and asked not in (None, "etkf"):
        label = "the LETKF" if asked == "letkf" else asked
        raise InputError(f"perturbations.{only_global} needs the global ETKF, and cannot be used with {label}.")
    if only_global and taper and asked is None and not keys.departures:
        warn(f"perturbations.{only_global} needs the global ETKF, which is used in place of the LETKF.")
    name = asked or ("letkf" if taper and not only_global else "etkf")
    if name in FILTERS:
        return FILTERS[name](keys, taper, static)
    with concerning("perturbations.method"):
        function = chosen(name, FILTERS, keys.folder)
        return _OwnFilter(name, partial(function, **checked_arguments(function, keys.parameters, 1)))


def inflation_of(keys: Perturbations, taper: Taper | None, filter: Filter | None) -> InflationRule:
    own, adaptive = keys.adaptive, keys.inflation == "adaptive"
    limits = Adaptation(own.smoothing, own.rate, own.step, own.minimum, own.maximum)
    adaptation = limits if adaptive or keys.non_leading == "wang" else None
    if keys.inflation != "local" or filter is None:
        return InflationRule(None if isinstance(keys.inflation, str) else keys.inflation, adaptation)
    if taper is None:
        raise InputError("perturbations.inflation: local needs a localization, as in {length: 500 km}.")
    return LocalRule(
        adaptation=adaptation,
        taper=taper,
        uncertainty=own.uncertainty,
        decay=own.decay,
        rests_at_one=filter.is_localised,
        limits=limits,
    )


def _host_mixing(keys: Host, space: Space) -> HostMixing:
    """The host's share is 1 on the lateral boundary and above a pressure, and fades as cos² inwards and downwards."""
    lateral, aloft = np.zeros(space.grid.shape), np.zeros(space.shape[0])
    if keys.width is not None:
        with concerning("perturbations.host.width"):
            lateral = space.grid.boundary_weight(distance(keys.width, space.grid))
    if keys.above is not None:
        aloft = 1 - np.sin(np.pi / 2 * np.clip(np.log(space.pressure / pascals(keys.above)) / keys.depth, 0, 1)) ** 2
    if not (lateral.any() or aloft.any()):
        warn("perturbations.host has no effect: the grid has no lateral boundary, and no level is high enough.")
    return HostMixing(lateral, aloft)


def steps_of(keys: Perturbations, space: Space, static: Static) -> Iterator[Step]:
    """Those with keys of their own, and then the ones under `steps`."""
    if keys.relaxation:
        yield Relaxation(keys.relaxation.perturbations, keys.relaxation.spread)
    if keys.rotate:
        yield Rotation()
    if keys.inflation != 1:
        yield LocalInflation() if keys.inflation == "local" else Inflation()
    if keys.additive:
        covariance, coarse = static()[0], space.coarse
        covariance = Interpolated(covariance, coarse.from_fine, space.grid.x.size) if coarse else covariance
        yield Additive(covariance, keys.additive)
    if keys.host:
        yield _host_mixing(keys.host, space.of_members)
    for name, parameters in keys.steps.items():
        with concerning(f"perturbations.steps.{name}"):
            own = chosen(name, STEPS, keys.folder)
            own = partial(own, **checked_arguments(own, parameters, 0 if name in STEPS else 2))
            yield own() if name in STEPS else _OwnStep(name, own)
