"""The global ETKF: one transform for the whole state."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Tensor, namespace
from hybridvar.filters.base import Filter, Prior
from hybridvar.filters.gain import AtElements, FactoredGain, global_blocks
from hybridvar.filters.transform import Transform
from hybridvar.filters.weights import weights_in_jax
from hybridvar.geometry import Space
from hybridvar.observations import Observations
from hybridvar.observations.errors import whitening_matrix


@dataclass(frozen=True)
class GlobalWeights:
    """GlobalWeights combine the members in the same way at every point."""

    matrix: Tensor  # (K, K + 1): T, with the mean's weights as one more column

    def __call__(self, perturbations: Tensor, rows: slice = slice(None)) -> Tensor:
        """Return the K analysis perturbations and, after them, the increment of the mean. `rows` play no part."""
        return namespace(self.matrix, perturbations).tensordot(self.matrix.T, perturbations, axes=1)


@dataclass(frozen=True)
class ETKF(Filter):
    """The ETKF transforms all perturbations by one matrix, without localisation."""

    transform: Transform = field(default_factory=Transform)
    wang: bool = False  # whether the transform's ρ (Wang et al. 2007) follows the innovations

    name = "etkf"
    streams = True

    def _weights(self, prior: Prior) -> GlobalWeights:
        """Solve for the transform and the weights of the mean."""
        scaled, innovation = prior.scaled
        if namespace(scaled, innovation) is not np:  # JAX is asked only for the plain transform
            return GlobalWeights(weights_in_jax(None, scaled, innovation)[0])
        transform = self.transform
        if self.wang:
            transform = replace(transform, subspace_share=prior.context.inflation.subspace_share)
        return GlobalWeights(transform.weights(scaled.T @ scaled, innovation @ scaled))

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """Return the increment of the mean, and the analysis perturbations."""
        updated = self._weights(prior)(prior.perturbations)
        return updated[-1].copy(), updated[:-1]

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        """Return the same weights for every field."""
        return [self._weights(prior)] * prior.space.shape[0]

    def gain(self, prior: Prior, members_at: AtElements) -> FactoredGain:
        """Return K = x′ (I + VᵀV)⁻¹ Vᵀ R^−½ / √(K − 1)."""
        assert prior.departures is not None
        scaled = np.asarray(prior.scaled[0], float)
        reports, members = scaled.shape
        right = np.linalg.solve(np.eye(members) + scaled.T @ scaled, scaled.T).T / np.sqrt(members - 1)
        return FactoredGain(global_blocks(members_at, reports), right, whitening_matrix(prior.departures.error))

    def tapers(self, space: Space, observations: Observations) -> Tensor | None:
        """Return one row of ones, or None unless the transform is the plain one."""
        return np.ones((1, len(observations))) if self == ETKF() else None
