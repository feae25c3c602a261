"""Adaptive inflation that varies in space (Miyoshi 2011), for any filter."""

from dataclasses import dataclass, field, replace

import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.filters.base import Prior, Step
from hybridvar.filters.inflation import Adaptation, InflationRule, InflationState
from hybridvar.filters.tapering import layers, tapered_sums
from hybridvar.geometry import Space, Taper
from hybridvar.observations import Observations


def estimated(rho: Array, a: Array, b: Array, c: Array, uncertainty: float) -> Array:
    """The factor on the variance after one Kalman update of it, where its own standard deviation is `uncertainty`.

    With the tapers w of the reports, a = Σ w d²/R, b = Σ w HPHᵀ/R before inflation, and c = Σ w. The reports say
    ρ = (a − c)/b, with the variance (2/c) ((ρ b + c)/b)². This form of the update also holds where b or c is 0.
    """
    weight = uncertainty**2 * c * b
    return rho + weight * (a - c - rho * b) / np.maximum(weight * b + 2 * (rho * b + c) ** 2, 1e-300)


@dataclass(frozen=True, kw_only=True)
class LocalRule(InflationRule):
    """Each point has a factor of its own, and so has each level if the taper has a vertical length."""

    taper: Taper
    uncertainty: float
    decay: float  # the share of the way to its resting value that ρ goes in a cycle
    rests_at_one: bool  # or else at its mean where there are reports, for a filter that shrinks the spread everywhere
    limits: Adaptation = field(default_factory=Adaptation)

    def __call__(
        self, state: InflationState, space: Space, observations: Observations, scaled: Array, innovation: Array
    ) -> tuple[InflationState, Tensor, bool]:
        if not len(innovation):
            return state, 1.0, False
        groups = layers(space, observations, self.taper)
        terms = np.stack([innovation**2, np.sum(scaled**2, axis=1), np.ones(len(innovation))])
        a, b, c = tapered_sums(space.grid, observations, self.taper, groups, terms)
        before = np.full(c.shape, state.factor) if state.local is None else state.local
        rho, seen = before**2, np.minimum(c, 1) * space.grid.area
        # The forecast ensemble grew from perturbations that the last cycle inflated.
        rho = estimated(rho, a, b / rho, c, self.uncertainty)
        rest = 1.0 if self.rests_at_one or not seen.any() else np.average(rho, weights=seen)
        wanted, limits = np.sqrt(np.maximum(rho + self.decay * (rest - rho), 0)), self.limits
        local = np.clip(np.clip(wanted, before / limits.step, before * limits.step), limits.minimum, limits.maximum)
        layer = np.zeros(space.shape[0], int)
        for number, own in enumerate(groups):
            layer[own.fields] = number
        state = super().__call__(state, space, observations, scaled, innovation)[0]
        return replace(state, local=local), local[layer], bool(local.max() == limits.maximum)


@dataclass(frozen=True)
class LocalInflation(Step):
    """By the prior's factor at each point."""

    name = "inflation: local"

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        factor = np.broadcast_to(prior.inflation, prior.space.shape)
        prior.reported["inflation"] = prior.space.grid.mean(factor.mean(axis=0))
        return perturbations * factor
