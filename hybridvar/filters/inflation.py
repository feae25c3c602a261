"""What the innovations say about the size of the ensemble, remembered from cycle to cycle."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Space
from hybridvar.observations import Observations


@dataclass(frozen=True)
class InflationState:
    """Running means over the cycles that had observations, with d̃ = R^−½ d."""

    factor: float = 1.0  # Π
    excess: float = 0.0  # d̃ᵀd̃ − p: the background error variance that the innovations show
    trace: float = 0.0  # trace Γ: the variance that the ensemble claims
    inside: float = 0.0  # |Eᵀd̃|² − rank: the part of the excess in the ensemble's subspace
    local: Array | None = None  # (layers, ny, nx): the factors of local inflation, which start from Π

    @property
    def subspace_share(self) -> float:
        """ρ of Wang et al. (2007). With no evidence it is 1, the plain ETKF."""
        return float(np.clip(self.inside / self.excess, 0.01, 1)) if self.excess > 0 else 1.0


@dataclass(frozen=True)
class Adaptation:
    """Π_i = Π_(i−1) √a with a = (d̃ᵀd̃ − p) / trace Γ (Wang and Bishop 2003), smoothed and limited.

    One cycle's a is noisy and often negative. So its numerator and denominator are running means, and Π takes
    only the share `rate` of each step in its logarithm.
    """

    smoothing: float = 0.5  # the weight of the past in the running means
    rate: float = 0.2
    step: float = 1.2  # the largest change of Π in one cycle
    minimum: float = 1.0
    maximum: float = 20.0

    def update(self, state: InflationState, scaled: Array, innovation: Array) -> tuple[InflationState, bool]:
        """The state after a cycle with V and d̃, and whether Π was held at one of its overall limits."""
        gamma, vectors = np.linalg.eigh(scaled.T @ scaled)
        spanned = gamma > 1e-12 * gamma[-1]
        inside = np.sum((innovation @ scaled @ vectors[:, spanned]) ** 2 / gamma[spanned]) - spanned.sum()
        now = np.array([innovation @ innovation - len(innovation), gamma.sum(), inside])
        past = np.array([state.excess, state.trace, state.inside])
        excess, trace, inside = self.smoothing * past + (1 - self.smoothing) * now
        # Linear in the noisy numerator, so that the noise averages out and negative values need no floor.
        change = self.rate * (excess - trace) / (2 * trace) if trace > 0 else 0.0
        wanted = state.factor * np.exp(np.clip(change, -np.log(self.step), np.log(self.step)))
        factor = float(np.clip(wanted, self.minimum, self.maximum))
        return replace(
            state, factor=factor, excess=float(excess), trace=float(trace), inside=float(inside)
        ), factor != wanted


@dataclass(frozen=True)
class InflationRule:
    factor: float | None = 1.0  # None if it is adaptive
    adaptation: Adaptation | None = None  # which Wang's ρ needs too

    def __call__(
        self, state: InflationState, space: Space, observations: Observations, scaled: Array, innovation: Array
    ) -> tuple[InflationState, Tensor, bool]:
        """The next state, the factor, and whether that is held at a limit. Without observations there is none."""
        if not len(innovation):
            return state, 1.0, False
        state, at_limit = self.adaptation.update(state, scaled, innovation) if self.adaptation else (state, False)
        return (state, state.factor, at_limit) if self.factor is None else (state, self.factor, False)
