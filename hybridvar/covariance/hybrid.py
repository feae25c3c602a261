"""The weighted sum of covariances:  δx = Σ_i W_i^½ U_i χ_i."""

from collections.abc import Mapping
from dataclasses import field

import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler, increment, split
from hybridvar.geometry import Points


@pytree
class HybridCovariance:
    parts: tuple[Covariance, ...]
    amplitudes: tuple[Tensor, ...]  # √weight of each field
    names: tuple[str, ...] = field(metadata=STATIC)

    @classmethod
    def of(cls, weighted: Mapping[str, tuple[Covariance, Array]]) -> "HybridCovariance":
        """From named covariances, each with its weight for every field."""
        parts, weights = zip(*weighted.values(), strict=True)
        return cls(parts, tuple(np.sqrt(weight) for weight in weights), tuple(weighted))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(part.size for part in self.parts)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def on_grid(self, control: Tensor) -> Tensor:
        pieces = zip(self.parts, self.amplitudes, split(control, self.sizes), strict=True)
        return sum(amplitude[:, None, None] * part.on_grid(own) for part, amplitude, own in pieces)

    def increments(self, control: Array) -> dict[str, Array]:
        """Each part's share of the increment."""
        controls = np.split(control, np.cumsum(self.sizes)[:-1])
        return {
            name: amplitude[:, None, None] * increment(part, own)
            for name, part, amplitude, own in zip(self.names, self.parts, self.amplitudes, controls, strict=True)
        }

    def at(self, points: Points) -> Sampler:
        samplers = tuple(part.at(points) for part in self.parts)
        return _Sum(samplers, tuple(amplitude[points.field] for amplitude in self.amplitudes), self.sizes)


@pytree
class _Sum:
    samplers: tuple[Sampler, ...]
    amplitudes: tuple[Tensor, ...]
    sizes: tuple[int, ...] = field(metadata=STATIC)

    def __call__(self, control: Tensor) -> Tensor:
        pieces = zip(self.samplers, self.amplitudes, split(control, self.sizes), strict=True)
        return sum(amplitude * sampler(own) for sampler, amplitude, own in pieces)
