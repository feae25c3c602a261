"""Adaptive inflation that varies in space (Miyoshi 2011), for any filter."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.filters.base import Prior, Step
from hybridvar.filters.inflation import Adaptation, InflationRule, InflationState
from hybridvar.filters.tapering import layers, tapered_sums
from hybridvar.geometry import Space, Taper
from hybridvar.observations import Observations


def estimated(rho: Array, a: Array, b: Array, c: Array, uncertainty: float) -> Array:
    """Return the factor ρ on the variance after one Kalman update of it. Its own standard deviation is `uncertainty`.

    With the tapers w of the reports, a = Σ w d²/R, b = Σ w HPHᵀ/R before inflation, and c = Σ w. The reports say
    ρ = (a − c)/b, with the variance (2/c) ((ρ b + c)/b)². This form of the update also holds where b or c is 0.
    """
    weight = uncertainty**2 * c * b
    return rho + weight * (a - c - rho * b) / np.maximum(weight * b + 2 * (rho * b + c) ** 2, 1e-300)


@dataclass(frozen=True, kw_only=True)
class LocalRule(InflationRule):
    """A LocalRule gives each point a factor of its own, and each level too if the taper has a vertical length."""

    taper: Taper
    uncertainty: float  # the standard deviation of ρ, the factor on the variance
    decay: float  # the share of the way to its resting value that ρ goes in a cycle
    rests_at_one: bool  # or else at its mean where there are reports, for a filter that shrinks the spread everywhere
    limits: Adaptation = field(default_factory=Adaptation)

    def __call__(
        self, state: InflationState, space: Space, observations: Observations, scaled: Array, innovation: Array
    ) -> tuple[InflationState, Tensor, bool]:
        """Return the next state, the factors (fields, ny, nx), and whether any is held at the maximum."""
        if not len(innovation):
            return state, 1.0, False
        all_layers = layers(space, observations, self.taper)
        by_report = np.stack([innovation**2, np.sum(scaled**2, axis=1), np.ones(len(innovation))])
        squares, variance, count = tapered_sums(space.grid, observations, self.taper, all_layers, by_report)

        previous = np.full(count.shape, state.factor) if state.local is None else state.local
        rho = previous**2
        # The forecast ensemble grew from perturbations that the last cycle inflated.
        rho = estimated(rho, squares, variance / rho, count, self.uncertainty)
        rho = self._decayed(rho, observed_area=np.minimum(count, 1) * space.grid.area)
        factors = self._limited(np.sqrt(np.maximum(rho, 0)), previous)

        layer_of_field = np.zeros(space.shape[0], int)
        for number, layer in enumerate(all_layers):
            layer_of_field[layer.fields] = number
        state, _, _ = super().__call__(state, space, observations, scaled, innovation)
        by_field = np.broadcast_to(factors, space.shape) if len(factors) == 1 else factors[layer_of_field]
        return replace(state, local=factors), by_field, bool(factors.max() == self.limits.maximum)

    def _decayed(self, rho: Array, observed_area: Array) -> Array:
        """Move ρ towards its resting value, which is 1 or its mean over the area that has reports."""
        resting = 1.0 if self.rests_at_one or not observed_area.any() else np.average(rho, weights=observed_area)
        return rho + self.decay * (resting - rho)

    def _limited(self, wanted: Array, previous: Array) -> Array:
        """Hold the wanted factors within one step of the previous ones, and then within the overall limits."""
        within_step = np.clip(wanted, previous / self.limits.step, previous * self.limits.step)
        return np.clip(within_step, self.limits.minimum, self.limits.maximum)


@dataclass(frozen=True)
class LocalInflation(Step):
    """LocalInflation multiplies the perturbations by the prior's factor at each point."""

    name = "inflation: local"
    streams = True

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Return the inflated perturbations, and report the mean factor."""
        factor = np.broadcast_to(prior.inflation, prior.space.shape)
        prior.reported["inflation"] = prior.space.grid.mean(factor.mean(axis=0))
        return perturbations * factor

    def in_parts(self, prior: Prior, members: int, share: Callable[[Any], Any]) -> Callable[[Array], Step]:
        """Return a function from some fields to the step with their factors."""
        factor = np.broadcast_to(prior.inflation, prior.space.shape)
        means = np.array([prior.space.grid.mean(of_field) for of_field in factor])
        return lambda fields: _InflationOfFields([factor[number] for number in fields], means[fields])


@dataclass(frozen=True, eq=False)
class _InflationOfFields(Step):
    """An _InflationOfFields multiplies a few fields by their factors, some rows at a time."""

    factors: list[Array]  # (ny, nx) for each field
    means: Array  # of each field's factor, over the whole grid

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Return the inflated perturbations of the prior's rows, and report the mean factors."""
        prior.reported["inflation"] = self.means
        return perturbations * np.stack([factor[prior.rows] for factor in self.factors])
