"""This module defines the isotropic correlation functions. All but the exponential have the Daley length L."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import lambertw

from hybridvar.arrays import Array, Tensor, is_traced, namespace

Shape = Literal["gaussian", "gaspari_cohn", "exponential", "soar"]
HALF_WIDTH = float(np.sqrt(10 / 3))  # of the Gaspari-Cohn function, in Daley lengths
TAIL = 1.4  # of its reach, out to which a correlation is sampled: a cut at the reach would ring in the spectrum


def _gaussian(square: Tensor, library: Any) -> Tensor:
    """Return exp(−r²/2L²) at squared distances (r/L)²."""
    return library.exp(-square / 2)


def _gaspari_cohn(square: Tensor, library: Any) -> Tensor:
    """Return the compact function of Gaspari and Cohn at squared distances (r/L)²."""
    # It has one piece within a half-width, and another from there to two.
    half_widths = library.sqrt(square + 1e-300) / HALF_WIDTH  # the tiny term keeps the derivative finite at r = 0
    near = library.minimum(half_widths, 1)
    far = library.clip(half_widths, 1, 2)
    inner_piece = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer_piece = ((2 - far) ** 2) ** 2 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return library.where(half_widths <= 1, inner_piece, outer_piece)


def _exponential(square: Tensor, library: Any) -> Tensor:
    """Return exp(−r/L) at squared distances (r/L)²."""
    return library.exp(-library.sqrt(square + 1e-300))


def _soar(square: Tensor, library: Any) -> Tensor:
    """Return the second-order autoregressive function (1 + r/L) exp(−r/L) at squared distances (r/L)²."""
    lengths = library.sqrt(square + 1e-300)
    return (1 + lengths) * library.exp(-lengths)


class _Function(NamedTuple):
    """A _Function is all that the roots, the tapers and the closed forms of HBHᵀ need to know of a shape."""

    of_square: Callable[[Tensor, Any], Tensor]  # from (r/L)², by NumPy or `jax.numpy`; differentiable at 0
    reach: Callable[[float], float]  # the r/L beyond which it is under a given value


_FUNCTIONS: dict[Shape, _Function] = {
    "gaussian": _Function(_gaussian, reach=lambda negligible: np.sqrt(-2 * np.log(negligible))),
    "gaspari_cohn": _Function(_gaspari_cohn, reach=lambda negligible: 2 * HALF_WIDTH),
    "exponential": _Function(_exponential, reach=lambda negligible: -np.log(negligible)),
    "soar": _Function(_soar, reach=lambda negligible: -1 - lambertw(-negligible / np.exp(1), -1).real),
}


def correlation_of(square: Tensor, shape: Shape, library: Any = np) -> Tensor:
    """Return the correlation at squared distances (r/L)², computed by `library`, which is NumPy or `jax.numpy`."""
    return _FUNCTIONS[shape].of_square(square, library)


@dataclass(frozen=True)
class Correlation:
    """A Correlation is a function of distance r with a length L.

    The `gaussian` is exp(−r²/2L²). Two other shapes have its curvature at r = 0: `gaspari_cohn`, the compact function
    of Gaspari and Cohn (1999), and `soar`, which is (1 + r/L) exp(−r/L). The `exponential` is exp(−r/L).
    """

    length: float
    shape: Shape = "gaussian"

    def __call__(self, distance: Array) -> Array:
        """Return the correlation at each distance."""
        return self.of_square((distance / self.length) ** 2, namespace(self.length))

    def of_square(self, square: Tensor, library: Any = np) -> Tensor:
        """Return the correlation at squared distances (r/L)², computed by NumPy or `jax.numpy`."""
        return correlation_of(square, self.shape, library)

    @property
    def key(self) -> Hashable:
        """Return a key by which equal correlations can share a root. A traced length has only its identity."""
        return id(self.length) if is_traced(self.length) else self

    @property
    def is_gaussian(self) -> bool:
        """Return whether this is one Gaussian, and so a product of one along each axis."""
        return self.shape == "gaussian" and self.simple is self

    @property
    def simple(self) -> "Correlation":
        """Return a correlation of like width that its length and shape describe in full, as they do this one."""
        return self

    def reach(self, negligible: float) -> float:
        """Return the distance beyond which the correlation is under `negligible`."""
        return self.length * _FUNCTIONS[self.shape].reach(negligible)


@dataclass(frozen=True)
class GaussianSum(Correlation):
    """A GaussianSum is a weighted sum of Gaussian correlations. Its `length` is the shortest of theirs."""

    weights: tuple[float, ...] = ()
    ratios: tuple[float, ...] = ()  # of each Gaussian's length to the shortest

    def of_square(self, square: Tensor, library: Any = np) -> Tensor:
        """Return the correlation at squared distances, which are in units of the shortest length."""
        gaussians = zip(self.weights, self.ratios, strict=True)
        return sum(weight * library.exp(square * (-0.5 / ratio**2)) for weight, ratio in gaussians)

    def reach(self, negligible: float) -> float:
        """Return the distance beyond which the correlation is negligible, sought within 8 of the longest length."""
        distance = self.length * np.linspace(0, 8 * max(self.ratios), 400)
        return float(distance[np.abs(self(distance)) > negligible].max())

    @property
    def simple(self) -> Correlation:
        """Return the shortest of the Gaussians."""
        return Correlation(self.length)
