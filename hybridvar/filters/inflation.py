"""What the innovations say about the size of the ensemble, remembered from cycle to cycle.

Here d̃ = R^−½ d are the scaled innovations of p reports, V = R^−½ H x′ / √(K − 1), and Γ holds the eigenvalues of VᵀV.
"""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Space
from hybridvar.observations import Observations

_LEAST_SUBSPACE_SHARE = 0.01
_NULL = 1e-12  # the share of the largest eigenvalue, up to which one counts as zero


@dataclass(frozen=True)
class InflationState:
    """An InflationState holds the adaptive factor, and running means over the cycles that had observations."""

    factor: float = 1.0  # Π
    excess: float = 0.0  # d̃ᵀd̃ − p: the background error variance that the innovations show
    trace: float = 0.0  # trace Γ: the variance that the ensemble claims
    inside: float = 0.0  # |Eᵀd̃|² − rank: the part of the excess in the ensemble's subspace E
    local: Array | None = None  # (layers, ny, nx): the factors of local inflation, which start from Π

    @property
    def subspace_share(self) -> float:
        """Return ρ of Wang et al. (2007), the share of the background error that the ensemble spans.

        With no evidence it is 1, the plain ETKF.
        """
        return float(np.clip(self.inside / self.excess, _LEAST_SUBSPACE_SHARE, 1)) if self.excess > 0 else 1.0


def _statistics_of_cycle(scaled: Array, innovation: Array) -> Array:
    """Return the `excess`, `trace` and `inside` of an `InflationState` for one cycle alone, from V and d̃."""
    eigenvalues, vectors = np.linalg.eigh(scaled.T @ scaled)
    is_spanned = eigenvalues > _NULL * eigenvalues[-1]
    projections = innovation @ scaled @ vectors[:, is_spanned]
    inside = np.sum(projections**2 / eigenvalues[is_spanned]) - is_spanned.sum()
    excess = innovation @ innovation - len(innovation)
    return np.array([excess, eigenvalues.sum(), inside])


@dataclass(frozen=True)
class Adaptation:
    """An Adaptation updates the factor as Π_i = Π_(i−1) √a, with a = (d̃ᵀd̃ − p) / trace Γ (Wang and Bishop 2003).

    One cycle's a is noisy and often negative. So its numerator and denominator are running means, Π takes only the
    share `rate` of each step in its logarithm, and it has limits.
    """

    smoothing: float = 0.5  # the weight of the past in the running means
    rate: float = 0.2
    step: float = 1.2  # the largest change of Π in one cycle
    minimum: float = 1.0
    maximum: float = 20.0

    def update(self, state: InflationState, scaled: Array, innovation: Array) -> tuple[InflationState, bool]:
        """Return the state after a cycle with V and d̃, and whether Π was held at its minimum or maximum."""
        past = np.array([state.excess, state.trace, state.inside])
        present = _statistics_of_cycle(scaled, innovation)
        excess, trace, inside = self.smoothing * past + (1 - self.smoothing) * present
        # Linear in the noisy numerator, so that the noise averages out and negative values need no floor.
        log_change = self.rate * (excess - trace) / (2 * trace) if trace > 0 else 0.0
        wanted = state.factor * np.exp(np.clip(log_change, -np.log(self.step), np.log(self.step)))
        factor = float(np.clip(wanted, self.minimum, self.maximum))
        updated = replace(state, factor=factor, excess=float(excess), trace=float(trace), inside=float(inside))
        return updated, factor != wanted


@dataclass(frozen=True)
class InflationRule:
    """An InflationRule chooses each cycle's factor on the perturbations, which is fixed or adaptive."""

    factor: float | None = 1.0  # None if it is adaptive
    adaptation: Adaptation | None = None  # which Wang's ρ needs too

    def __call__(
        self, state: InflationState, space: Space, observations: Observations, scaled: Array, innovation: Array
    ) -> tuple[InflationState, Tensor, bool]:
        """Return the next state, the factor, and whether that is held at a limit. Without observations it is 1."""
        if not len(innovation):
            return state, 1.0, False
        at_limit = False
        if self.adaptation:
            state, at_limit = self.adaptation.update(state, scaled, innovation)
        if self.factor is None:
            return state, state.factor, at_limit
        return state, self.factor, False
