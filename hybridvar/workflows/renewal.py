"""The new perturbations: the transform, then each rescaling step in its order."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array, one_blas_thread, random_stream
from hybridvar.covariance import draw
from hybridvar.errors import InputError
from hybridvar.filters import rescaling
from hybridvar.filters.etkf import Transform, etkf, random_rotation, scaled_perturbations
from hybridvar.filters.inflation import Adaptation, Memory
from hybridvar.filters.letkf import letkf
from hybridvar.observations import Observations, Operator
from hybridvar.workflows.scheme import Scheme


@dataclass(frozen=True)
class Occasion:
    """What an analysis inherits. Its random draws depend on the seed, the cycle and the member alone."""

    memory: Memory
    seed: int = 0
    cycle: int | None = None  # None outside cycling
    host: Array | None = None  # the host ensemble on the analysis grid

    def random(self, purpose: str, member: int = 0) -> np.random.Generator:
        return random_stream(self.seed, purpose, self.cycle or 0, member)


@dataclass(frozen=True)
class Inflation:
    memory: Memory
    factor: float = 1.0  # as applied, before any field's own limit
    at_limit: bool = False  # whether the adaptive factor was held at its minimum or maximum


@dataclass(frozen=True)
class Renewal:
    increment: Array  # of the filter's mean
    perturbations: Array
    inflation: Inflation


def _inflation(scheme: Scheme, memory: Memory, scaled: Array, innovation: Array) -> Inflation:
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


def renew(
    scheme: Scheme,
    forecast: Array,
    observations: Observations,
    operator: Operator,
    observed: Array,
    innovation: Array,
    occasion: Occasion,
) -> Renewal:
    """From the forecast perturbations (K, fields, ny, nx), and their values (p, K) at the observations used."""
    keys, space, members = scheme.config.perturbations, scheme.space, len(forecast)
    scaled, innovation = scaled_perturbations(observed, observations.error), innovation / observations.error
    inflation = _inflation(scheme, occasion.memory, scaled, innovation)

    if keys.non_leading == "wang":
        transform = Transform(keys.transform, subspace_share=inflation.memory.subspace_share)
    else:
        transform = Transform(keys.transform, 1.0 if keys.non_leading is None else keys.non_leading)
    if not len(observations):
        increment, analysed = np.zeros(space.shape), forecast.copy()
    elif scheme.taper and (scheme.generator or scheme.config.method) == "letkf":
        with one_blas_thread():
            increment, analysed = letkf(space, forecast, observations, scaled, innovation, scheme.taper, transform)
    else:
        increment, analysed = etkf(forecast, scaled, innovation, transform)

    if keys.relaxation and keys.relaxation.perturbations:
        analysed = rescaling.relax_to_perturbations(analysed, forecast, keys.relaxation.perturbations)
    if keys.relaxation and keys.relaxation.spread:
        analysed = rescaling.relax_to_spread(analysed, forecast, keys.relaxation.spread)
    if keys.rotate:
        analysed = np.tensordot(random_rotation(members, occasion.random("rotation")), analysed, axes=1)
    if inflation.factor != 1:
        factor = np.full(space.shape[0], inflation.factor)
        if occasion.cycle is not None:
            touched = np.isin(np.arange(len(factor)), operator.fields(space)[operator.weight != 0])
            factor = rescaling.safe_inflation(inflation.factor, analysed, forecast, touched)
        analysed *= factor[:, None, None]
    if keys.additive and scheme.static is not None:
        draws = draw(scheme.static, (occasion.random("additive", member) for member in range(members)))
        analysed += keys.additive * rescaling.centred(draws)
    if scheme.host_weight is not None:
        if occasion.host is None:
            raise InputError("perturbations.host: there is no host ensemble. Give its files, or a model that has one.")
        analysed = rescaling.mix_with_host(analysed, occasion.host, scheme.host_weight)
    return Renewal(increment, analysed, inflation)
