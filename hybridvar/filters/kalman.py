"""The Kalman filter on flat states, with its covariance whole or as a few modes, and the smoother.

`Full` and `Reduced` offer the same methods. Each has its own array that stands for the covariance P.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hybridvar.arrays import Array
from hybridvar.filters.transform import Transform
from hybridvar.matrices import matrix_root

_LEAST_VARIANCE = 1e-300
_SINGULAR = 1e-13  # the share of the largest singular value, below which the smoother leaves a direction out


@dataclass(frozen=True)
class Full:
    """A Full filter holds the covariance as the whole matrix P, (n, n)."""

    model_error: Array | float  # Q
    inflation: float  # ρ, on the variance

    def columns(self, covariance: Array) -> Array:
        """Return the columns that the tangent linear M must be applied to: the identity, so that M itself results."""
        return np.eye(len(covariance))

    def forecast(self, covariance: Array, moved: Array) -> Array:
        """Return the forecast covariance ρ M P Mᵀ + Q, where `moved` is M."""
        return self.inflation * moved @ covariance @ moved.T + self.model_error

    def update(self, covariance: Array, operator: Array, innovation: Array) -> tuple[Array, Array]:
        """Return the increment and the analysis covariance, from R^−½ H (p, n) and R^−½ d.

        The covariance is in Joseph's form, (I − KH) P (I − KH)ᵀ + K R Kᵀ, which rounding cannot make indefinite.
        """
        cross_covariance = operator @ covariance
        innovation_covariance = operator @ cross_covariance.T + np.eye(len(innovation))
        gain = scipy.linalg.solve(innovation_covariance, cross_covariance, assume_a="sym").T
        reduction = np.eye(len(covariance)) - gain @ operator
        analysed = reduction @ covariance @ reduction.T + gain @ gain.T
        return gain @ innovation, (analysed + analysed.T) / 2

    def variance(self, covariance: Array) -> Array:
        """Return the variance of each value of the state."""
        return np.diag(covariance)

    def times(self, covariance: Array, vectors: Array) -> Array:
        """Return P times a vector, or times each column of a matrix."""
        return covariance @ vectors

    def root(self, covariance: Array) -> Array:
        """Return a matrix whose product with its transpose is P."""
        return np.asarray(matrix_root(covariance))


@dataclass(frozen=True)
class Reduced:
    """A Reduced filter holds the covariance as S (n, rank), with P = S Sᵀ (Verlaan and Heemink 1997)."""

    model_error: Array | None  # the leading modes of Q
    inflation: float  # ρ, on the variance
    unit: Array  # (n,): in which the variables are compared when modes are dropped

    def columns(self, covariance: Array) -> Array:
        """Return the columns that the tangent linear M must be applied to, which are those of S."""
        return covariance

    def forecast(self, covariance: Array, moved: Array) -> Array:
        """Return the forecast's S from `moved`, M S. It is cut back to its leading modes after Q is added."""
        inflated = np.sqrt(self.inflation) * moved
        if self.model_error is None:
            return inflated
        rank = inflated.shape[1]
        all_modes = np.hstack([inflated, self.model_error])
        _, _, mixtures = np.linalg.svd(all_modes / self.unit[:, None], full_matrices=False)
        return all_modes @ mixtures[:rank].T

    def update(self, covariance: Array, operator: Array, innovation: Array) -> tuple[Array, Array]:
        """Return the increment and the analysis's S, from R^−½ H (p, n) and R^−½ d, by the ETKF's transform."""
        observed = operator @ covariance
        weights, transform = Transform().solve(observed.T @ observed, innovation @ observed)
        return covariance @ weights, covariance @ transform

    def variance(self, covariance: Array) -> Array:
        """Return the variance of each value of the state."""
        return np.sum(covariance**2, axis=1)

    def times(self, covariance: Array, vectors: Array) -> Array:
        """Return P times a vector, or times each column of a matrix."""
        return covariance @ (covariance.T @ vectors)

    def root(self, covariance: Array) -> Array:
        """Return a matrix whose product with its transpose is P."""
        return covariance


@dataclass(frozen=True)
class Link:
    """A Link holds one forecast of the filter, as the smoother needs it."""

    crossed: Array  # P_a Mᵀ, from the earlier time
    forecast: Array  # x_f
    covariance: Array  # P_f

    def carried_back(self, corrections: Array) -> Array:
        """Return P_a Mᵀ P_f⁻¹ times each column of `corrections`."""
        # P_f has mixed units and may be singular, so its correlations are inverted, by least squares.
        sigma = np.sqrt(np.maximum(np.diag(self.covariance), _LEAST_VARIANCE))[:, None]
        correlation = self.covariance / sigma.T / sigma
        weights = scipy.linalg.lstsq(correlation, corrections / sigma, cond=_SINGULAR)[0]
        return self.crossed @ (weights / sigma)


def smooth(filtered: Sequence[Array], links: Sequence[Link]) -> list[Array]:
    """Return the smoothed state at every time, from the filter's analyses and the links between them.

    It is x_s = x_a + P_a Mᵀ P_f⁻¹ (x_s⁺ − x_f⁺), from the last time backwards (Rauch, Tung and Striebel 1965).
    """
    backwards = [filtered[-1]]
    for analysis, link in zip(filtered[-2::-1], links[::-1], strict=True):
        correction = backwards[-1] - link.forecast
        backwards.append(analysis + link.carried_back(correction[:, None])[:, 0])
    return backwards[::-1]


def smooth_covariances(filtered: Sequence[Array], links: Sequence[Link]) -> list[Array]:
    """Return the covariance of the smoothed state at every time: P_s = P_a + G (P_s⁺ − P_f⁺) Gᵀ, G = P_a Mᵀ P_f⁻¹."""
    backwards = [filtered[-1]]
    for covariance, link in zip(filtered[-2::-1], links[::-1], strict=True):
        correction = backwards[-1] - link.covariance
        backwards.append(covariance + link.carried_back(link.carried_back(correction).T))
    return backwards[::-1]
