"""The rescaling steps, which turn a filter's perturbations (K, fields, ny, nx) into those of the next ensemble."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.covariance import Covariance, draw
from hybridvar.covariance.pieces import Piece, pieces_of, total
from hybridvar.errors import InputError
from hybridvar.filters.base import CycleContext, Prior, Step
from hybridvar.filters.rescaling import centred, safe_inflation, spread_ratio


@dataclass(frozen=True)
class Relaxation(Step):
    """To the forecast's perturbations (Zhang et al. 2004), and then to its spread (Whitaker and Hamill 2012)."""

    perturbations: Tensor = 0.0
    spread: Tensor = 0.0  # σ_a becomes (1 − spread) σ_a + spread σ_f at every point

    name, is_fieldwise = "relaxation", True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        relaxed = (1 - self.perturbations) * perturbations + self.perturbations * prior.perturbations
        return relaxed * (1 - self.spread + self.spread * spread_ratio(prior.perturbations, relaxed))


@dataclass(frozen=True)
class Rotation(Step):
    """A random mixing of the members that keeps their mean and covariance."""

    name, is_fieldwise = "rotate", True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        matrix = prior.context.rotation(len(perturbations))
        return namespace(matrix, perturbations).tensordot(matrix, perturbations, axes=1)


@dataclass(frozen=True)
class Inflation(Step):
    """By the prior's factor. In cycling each field's is held down, so that it cannot compound."""

    name, is_fieldwise = "inflation", True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        if prior.observed_fields is None:
            prior.reported["inflation"] = prior.inflation
            return perturbations * prior.inflation
        factor = safe_inflation(prior.inflation, perturbations, prior.perturbations, prior.observed_fields)
        prior.reported["inflation"] = factor[0] + (factor - factor[0]).mean()  # exact, if all are alike
        return perturbations * factor[:, None, None]


@dataclass(frozen=True, eq=False)
class Additive(Step):
    """Centred draws from a covariance."""

    covariance: Covariance
    size: Tensor = 1.0

    name, streams = "additive", True

    def _generators(self, context: CycleContext, members: int) -> Iterator[np.random.Generator]:
        return (context.random("additive", member) for member in range(members))

    def drawn(self, contexts: Sequence[CycleContext], members: int) -> Tensor:
        """What it adds in each of these cycles, (K, cycles, fields, ny, nx)."""
        found = draw(self.covariance, (rng for own in contexts for rng in self._generators(own, members)))
        return self.size * centred(found.reshape(len(contexts), members, *found.shape[1:]).swapaxes(0, 1))

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        return perturbations + self.drawn([prior.context], len(perturbations))[:, 0]

    def in_parts(self, prior: Prior, members: int, share: Callable[[Any], Any]) -> Callable[[Array], Step]:
        generators = self._generators(prior.context, members)
        controls = np.stack([rng.standard_normal(self.covariance.size) for rng in generators])
        pieces = pieces_of(self.covariance, self.size * centred(controls), share)
        return lambda fields: _Drawn([pieces[own] for own in fields])


@dataclass(frozen=True, eq=False)
class _Drawn(Step):
    pieces: list[list[Piece]]  # of each field

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        for number, own in enumerate(self.pieces):
            perturbations[:, number] += total(own, prior.rows)
        return perturbations


@dataclass(frozen=True, eq=False)
class HostMixing(Step):
    """Blend each member's perturbation towards that of the host member which drives its boundaries."""

    lateral: Array  # (ny, nx): the share of the host's
    aloft: Array  # (fields,): likewise, of what that leaves

    name, streams = "host", True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        if prior.context.host is None:
            raise InputError("perturbations.host: there is no host ensemble. Give its files, or a model that has one.")
        own = (1 - self.lateral[prior.rows]) * (1 - self.aloft[:, None, None])
        return own * perturbations + (1 - own) * centred(prior.context.host)

    def in_parts(self, prior: Prior, members: int, share: Callable[[Any], Any]) -> Callable[[Array], Step]:
        return lambda fields: replace(self, lateral=share(self.lateral), aloft=self.aloft[fields])
