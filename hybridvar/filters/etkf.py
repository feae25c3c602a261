"""The global ETKF: one transform for the whole state."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Tensor, namespace
from hybridvar.filters.base import Filter, Prior
from hybridvar.filters.transform import Transform
from hybridvar.filters.weights import weights_in_jax
from hybridvar.geometry import Space
from hybridvar.observations import Observations


@dataclass(frozen=True)
class GlobalWeights:
    matrix: Tensor  # (K, K + 1): T, with the mean's weights as one more column

    def __call__(self, perturbations: Tensor, rows: slice = slice(None)) -> Tensor:
        return namespace(self.matrix, perturbations).tensordot(self.matrix.T, perturbations, axes=1)


@dataclass(frozen=True)
class ETKF(Filter):
    transform: Transform = field(default_factory=Transform)
    wang: bool = False  # whether ρ follows the innovations

    name, streams = "etkf", True

    def _weights(self, prior: Prior) -> GlobalWeights:
        (scaled, innovation), share = prior.scaled, prior.context.inflation.subspace_share
        if namespace(scaled, innovation) is not np:  # JAX is asked only for the plain transform
            return GlobalWeights(weights_in_jax(None, scaled, innovation)[0])
        transform = replace(self.transform, subspace_share=share) if self.wang else self.transform
        return GlobalWeights(transform.weights(scaled.T @ scaled, innovation @ scaled))

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        both = self._weights(prior)(prior.perturbations)
        return both[-1].copy(), both[:-1]

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        return [self._weights(prior)] * prior.space.shape[0]

    def tapers(self, space: Space, observations: Observations) -> Tensor | None:
        return np.ones((1, len(observations))) if self == ETKF() else None
