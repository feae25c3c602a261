"""The Kalman filter on flat states, with its covariance whole or as a few modes, and the smoother."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hybridvar.arrays import Array
from hybridvar.filters.transform import Transform


@dataclass(frozen=True)
class Full:
    """What is done with the array that stands for the covariance, if that is the whole matrix."""

    model_error: Array | float  # Q
    inflation: float  # ρ

    def columns(self, covariance: Array) -> Array:
        """What the tangent linear must be applied to."""
        return np.eye(len(covariance))

    def forecast(self, covariance: Array, moved: Array) -> Array:
        return self.inflation * moved @ covariance @ moved.T + self.model_error

    def update(self, covariance: Array, operator: Array, innovation: Array) -> tuple[Array, Array]:
        """The increment and the analysis covariance, from R^−½ H (p, n) and R^−½ d.

        That is in Joseph's form, (I − KH) P (I − KH)ᵀ + K R Kᵀ, which rounding cannot make indefinite.
        """
        crossed = operator @ covariance
        gain = scipy.linalg.solve(operator @ crossed.T + np.eye(len(innovation)), crossed, assume_a="sym").T
        kept = np.eye(len(covariance)) - gain @ operator
        analysed = kept @ covariance @ kept.T + gain @ gain.T
        return gain @ innovation, (analysed + analysed.T) / 2

    def variance(self, covariance: Array) -> Array:
        return np.diag(covariance)


@dataclass(frozen=True)
class Reduced:
    """P = S Sᵀ with S (n, rank), cut back to its leading modes after Q is added (Verlaan and Heemink 1997)."""

    model_error: Array | None  # the leading modes of Q
    inflation: float
    unit: Array  # (n,): in which the variables are compared when modes are dropped

    def columns(self, covariance: Array) -> Array:
        return covariance

    def forecast(self, covariance: Array, moved: Array) -> Array:
        moved = np.sqrt(self.inflation) * moved
        if self.model_error is None:
            return moved
        both = np.hstack([moved, self.model_error])
        return both @ np.linalg.svd(both / self.unit[:, None], full_matrices=False)[2][: moved.shape[1]].T

    def update(self, covariance: Array, operator: Array, innovation: Array) -> tuple[Array, Array]:
        observed = operator @ covariance
        weights, transform = Transform().solve(observed.T @ observed, innovation @ observed)
        return covariance @ weights, covariance @ transform

    def variance(self, covariance: Array) -> Array:
        return np.sum(covariance**2, axis=1)


@dataclass(frozen=True)
class Link:
    """One forecast of the filter, as the smoother needs it."""

    crossed: Array  # P_a Mᵀ, from the earlier time
    forecast: Array
    covariance: Array  # P_f


def smooth(filtered: Sequence[Array], links: Sequence[Link]) -> list[Array]:
    """Rauch, Tung and Striebel (1965): x_s = x_a + P_a Mᵀ P_f⁻¹ (x_s⁺ − x_f⁺), from the last time backwards."""
    smoothed = [filtered[-1]]
    for state, link in zip(filtered[-2::-1], links[::-1], strict=True):
        unit = np.sqrt(np.maximum(np.diag(link.covariance), 1e-300))  # P_f may be singular, and has mixed units
        correlation, missed = link.covariance / unit / unit[:, None], (smoothed[-1] - link.forecast) / unit
        solved = scipy.linalg.lstsq(correlation, missed, 1e-13)
        smoothed.append(state + link.crossed @ (solved[0] / unit))
    return smoothed[::-1]
