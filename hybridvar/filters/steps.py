"""The rescaling steps, which turn a filter's perturbations (K, fields, ny, nx) into those of the next ensemble."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.covariance import Covariance, draw
from hybridvar.covariance.pieces import Piece, pieces_of, sum_of_pieces
from hybridvar.errors import InputError
from hybridvar.filters.base import CycleContext, Prior, Step
from hybridvar.filters.rescaling import centred, safe_inflation, spread_ratio


@dataclass(frozen=True)
class Relaxation(Step):
    """Relaxation restores a share of the forecast's perturbations, and then a share of its spread.

    The first is that of Zhang et al. (2004), and the second that of Whitaker and Hamill (2012).
    """

    perturbations: Tensor = 0.0  # x′_a becomes (1 − perturbations) x′_a + perturbations x′_f
    spread: Tensor = 0.0  # σ_a becomes (1 − spread) σ_a + spread σ_f at every point

    name = "relaxation"
    is_fieldwise = True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Return the perturbations, relaxed towards the prior's."""
        relaxed = (1 - self.perturbations) * perturbations + self.perturbations * prior.perturbations
        factor = 1 - self.spread + self.spread * spread_ratio(prior.perturbations, relaxed)
        return relaxed * factor


@dataclass(frozen=True)
class Rotation(Step):
    """A Rotation mixes the members at random, and keeps their mean and covariance."""

    name = "rotate"
    is_fieldwise = True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Return the perturbations, mixed by this cycle's rotation."""
        matrix = prior.context.rotation(len(perturbations))
        return namespace(matrix, perturbations).tensordot(matrix, perturbations, axes=1)


@dataclass(frozen=True)
class Inflation(Step):
    """Inflation multiplies by the prior's factor. In cycling each field's is held down, so that it cannot compound."""

    name = "inflation"
    is_fieldwise = True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Return the inflated perturbations, and report the mean factor over the fields."""
        if prior.observed_fields is None:
            prior.reported["inflation"] = prior.inflation
            return perturbations * prior.inflation
        factor = safe_inflation(prior.inflation, perturbations, prior.perturbations, prior.observed_fields)
        prior.reported["inflation"] = factor[0] + (factor - factor[0]).mean()  # exact, if all are alike
        return perturbations * factor[:, None, None]


def _generators(context: CycleContext, members: int) -> Iterator[np.random.Generator]:
    """Yield each member's generator for the additive draws of a cycle."""
    return (context.random("additive", member) for member in range(members))


@dataclass(frozen=True, eq=False)
class Additive(Step):
    """An Additive step adds centred random draws from a covariance."""

    covariance: Covariance
    size: Tensor = 1.0  # a factor on the draws

    name = "additive"
    streams = True

    def drawn(self, contexts: Sequence[CycleContext], members: int) -> Tensor:
        """Return what the step adds in each of these cycles, (K, cycles, fields, ny, nx)."""
        generators = chain.from_iterable(_generators(context, members) for context in contexts)
        draws = draw(self.covariance, generators)
        by_member = draws.reshape(len(contexts), members, *draws.shape[1:]).swapaxes(0, 1)
        return self.size * centred(by_member)

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Return the perturbations plus this cycle's draws."""
        return perturbations + self.drawn([prior.context], len(perturbations))[:, 0]

    def in_parts(self, prior: Prior, members: int, share: Callable[[Any], Any]) -> Callable[[Array], Step]:
        """Draw the control vectors once, and return a function from some fields to the step that adds their draws."""
        controls = np.stack([rng.standard_normal(self.covariance.size) for rng in _generators(prior.context, members)])
        pieces = pieces_of(self.covariance, self.size * centred(controls), share)
        return lambda fields: _AddPieces([pieces[field] for field in fields])


@dataclass(frozen=True, eq=False)
class _AddPieces(Step):
    """An _AddPieces step adds draws that have been made already, to a few fields and rows at a time."""

    pieces: list[list[Piece]]  # of each field

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Add the draws on the prior's rows to the perturbations, in place."""
        for field, pieces in enumerate(self.pieces):
            perturbations[:, field] += sum_of_pieces(pieces, prior.rows)
        return perturbations


@dataclass(frozen=True, eq=False)
class HostMixing(Step):
    """HostMixing blends each member's perturbation towards that of the host member which drives its boundaries."""

    lateral: Array  # (ny, nx): the share of the host's
    aloft: Array  # (fields,): likewise, of what that leaves

    name = "host"
    streams = True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Return the blend of the perturbations and the host's."""
        if prior.context.host is None:
            raise InputError("perturbations.host: there is no host ensemble. Give its files, or a model that has one.")
        kept_share = (1 - self.lateral[prior.rows]) * (1 - self.aloft[:, None, None])
        return kept_share * perturbations + (1 - kept_share) * centred(prior.context.host)

    def in_parts(self, prior: Prior, members: int, share: Callable[[Any], Any]) -> Callable[[Array], Step]:
        """Return a function from some fields to the step with their shares aloft."""
        return lambda fields: replace(self, lateral=share(self.lateral), aloft=self.aloft[fields])
