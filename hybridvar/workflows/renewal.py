"""The new perturbations: the transform, then each rescaling step in its order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, one_blas_thread, random_stream
from hybridvar.config.perturbations import GROWING
from hybridvar.covariance import draw
from hybridvar.errors import InputError
from hybridvar.filters import rescaling
from hybridvar.filters.etkf import Transform, etkf, random_rotation, scaled_perturbations
from hybridvar.filters.growing import energy_weights, singular_vectors, with_energy
from hybridvar.filters.inflation import Adaptation, Memory
from hybridvar.filters.letkf import letkf
from hybridvar.filters.stochastic import enkf, importance, resample
from hybridvar.geometry import Space
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations import Observations, Operator
from hybridvar.workflows.forecast import Forecast
from hybridvar.workflows.limits import require_few_observations
from hybridvar.workflows.scheme import Scheme


@dataclass(frozen=True)
class Occasion:
    """What an analysis inherits. Its random draws depend on the seed, the cycle and the member alone."""

    memory: Memory
    seed: int = 0
    cycle: int | None = None  # None outside cycling
    host: Array | None = None  # the host ensemble on the analysis grid
    dynamics: Dynamics | None = None  # from the time of the analysis

    def random(self, purpose: str, member: int = 0) -> np.random.Generator:
        return random_stream(self.seed, purpose, self.cycle or 0, member)


@dataclass(frozen=True)
class Evidence:
    """The observations that were used, each against the members at its own time."""

    observations: Observations
    operator: Operator
    members: Array  # (p, K)
    innovation: Array
    sound: "Evidence | None" = None  # without the gross errors, where some are expected

    @cached_property
    def scaled(self) -> tuple[Array, Array]:
        """V and R^−½ d."""
        return scaled_perturbations(self.members, self.observations.error), self.innovation / self.observations.error


@dataclass(frozen=True)
class Inflation:
    memory: Memory
    factor: float = 1.0  # as applied: where fields have limits of their own, the mean over the fields
    at_limit: bool = False  # whether the adaptive factor was held at its minimum or maximum


@dataclass(frozen=True)
class Renewal:
    increment: Array  # of the filter's mean
    perturbations: Array
    inflation: Inflation
    effective_size: float | None  # of the particle filter's ensemble


def inflation_of(scheme: Scheme, memory: Memory, scaled: Array, innovation: Array) -> Inflation:
    keys = scheme.config.perturbations
    if not len(innovation):
        return Inflation(memory)
    at_limit = False
    if keys.inflation == "adaptive" or keys.non_leading == "wang":
        memory, at_limit = Adaptation(**keys.adaptive.model_dump(exclude={"initial"})).update(
            memory, scaled, innovation
        )
    return (
        Inflation(memory, memory.factor, at_limit)
        if keys.inflation == "adaptive"
        else Inflation(memory, keys.inflation)
    )


def transform_of(scheme: Scheme, memory: Memory) -> Transform:
    keys = scheme.config.perturbations
    if keys.non_leading == "wang":
        return Transform(keys.transform, subspace_share=memory.subspace_share)
    return Transform(keys.transform, 1.0 if keys.non_leading is None else keys.non_leading)


def _filtered(
    scheme: Scheme, space: Space, forecast: Array, evidence: Evidence, memory: Memory, occasion: Occasion
) -> tuple[Array, Array]:
    """The increment of the mean and the analysis perturbations."""
    keys, kind, observations = scheme.config.perturbations, scheme.filter, evidence.observations
    scaled, innovation = evidence.scaled
    transform = transform_of(scheme, memory)
    if not len(observations):
        return np.zeros(space.shape), forecast.copy()
    if kind == "pf":
        return resample(forecast, importance(scaled, innovation), occasion.random("resampling"))
    if kind == "enkf":
        require_few_observations("enkf", len(observations), "letkf")
        return enkf(space, forecast, observations, scaled, innovation, scheme.taper, occasion.random("observations"))
    if kind == "letkf" and scheme.taper:
        with one_blas_thread():
            return letkf(space, forecast, observations, scaled, innovation, scheme.taper, transform, keys.stride or 1)
    return etkf(forecast, scaled, innovation, transform)


def _growing(scheme: Scheme, forecast: Array, analysis: Array, occasion: Occasion) -> Array:
    """Each has the mean energy of a draw from the static covariance, times the square of `amplitude`."""
    weights, members = energy_weights(scheme.space, analysis), len(forecast)
    energy = scheme.config.perturbations.amplitude**2 * weights.sum(axis=(1, 2)) @ scheme.static_variance
    if scheme.generator == "singular_vectors" and occasion.dynamics is not None:
        vectors = singular_vectors(occasion.dynamics, analysis, weights, -(-members // 2), occasion.random("lanczos"))
        forecast = np.stack([vectors, -vectors], axis=1).reshape(-1, *analysis.shape)[:members]
    return with_energy(forecast, weights, energy)


def _rescaled(
    scheme: Scheme, analysed: Array, forecast: Array, operator: Operator, inflation: Inflation, occasion: Occasion
) -> tuple[Array, Inflation]:
    keys, space, members = scheme.config.perturbations, scheme.space, len(forecast)
    analysed = rescaling.relax(analysed, forecast, *keys.relaxation_shares)
    if keys.rotate:
        analysed = np.tensordot(random_rotation(members, occasion.random("rotation")), analysed, axes=1)
    if inflation.factor != 1:
        factor = np.full(space.shape[0], inflation.factor)
        if occasion.cycle is not None and len(operator.index):
            touched = np.isin(np.arange(len(factor)), operator.fields(space)[operator.weight != 0])
            factor = rescaling.safe_inflation(inflation.factor, analysed, forecast, touched)
        analysed *= factor[:, None, None]
        inflation = inflation if np.all(factor == inflation.factor) else replace(inflation, factor=float(factor.mean()))
    if keys.additive and scheme.static is not None:
        draws = draw(scheme.static, (occasion.random("additive", member) for member in range(members)))
        analysed += keys.additive * rescaling.centred(draws)
    if scheme.host_weight is not None:
        if occasion.host is None:
            raise InputError("perturbations.host: there is no host ensemble. Give its files, or a model that has one.")
        analysed = rescaling.mix_with_host(analysed, occasion.host, scheme.host_weight)
    return analysed, inflation


def renew(
    scheme: Scheme, forecast: Forecast, evidence: Evidence, occasion: Occasion, analysis: Array | None
) -> Renewal:
    """`analysis` is the variational one. Without it the filter makes its own, at every time of the window."""
    own, whole, effective_size = forecast.perturbations, forecast.whole, None
    assert own is not None and whole.perturbations is not None
    inflation = inflation_of(scheme, occasion.memory, *(evidence.sound or evidence).scaled)
    if analysis is None:
        space = scheme.space.repeated(whole.times)
        increment, analysed = _filtered(scheme, space, whole.perturbations, evidence, inflation.memory, occasion)
        analysed = analysed[:, whole.fields()]
    elif scheme.generator in GROWING:
        increment, analysed = 0 * analysis, _growing(scheme, own, analysis, occasion)
    else:
        increment, analysed = _filtered(scheme, scheme.space, own, evidence, inflation.memory, occasion)
    if scheme.config.method == "pf":
        effective_size = 1 / np.sum(importance(*evidence.scaled) ** 2)
    analysed, inflation = _rescaled(scheme, analysed, own, evidence.operator, inflation, occasion)
    return Renewal(increment, analysed, inflation, effective_size)
