"""This module defines the isotropic correlation functions, which are all measured by the Daley length."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace

Shape = Literal["gaussian", "gaspari_cohn"]
HALF_WIDTH = float(np.sqrt(10 / 3))  # of the Gaspari-Cohn function, in Daley lengths
TAIL = 1.4  # of its reach, out to which a correlation is sampled: a cut at the reach would ring in the spectrum


def correlation_of(square: Tensor, shape: Shape, library: Any = np) -> Tensor:
    """Return the correlation at squared distances (r/L)², computed by `library`, which is NumPy or `jax.numpy`."""
    if shape == "gaussian":
        return library.exp(-square / 2)
    # The function of Gaspari and Cohn has one piece within a half-width, and another from there to two.
    half_widths = library.sqrt(square + 1e-300) / HALF_WIDTH  # the tiny term keeps the derivative finite at r = 0
    near = library.minimum(half_widths, 1)
    far = library.clip(half_widths, 1, 2)
    inner_piece = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer_piece = ((2 - far) ** 2) ** 2 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return library.where(half_widths <= 1, inner_piece, outer_piece)


@dataclass(frozen=True)
class Correlation:
    """A Correlation is a function of distance r with a Daley length L.

    It is exp(−r²/2L²), or the compact function of Gaspari and Cohn (1999) with the same curvature at r = 0.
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
    def is_gaussian(self) -> bool:
        """Return whether this is one Gaussian, and so a product of one along each axis."""
        return self.shape == "gaussian" and self.simple is self

    @property
    def simple(self) -> "Correlation":
        """Return a correlation of like width that its length and shape describe in full, as they do this one."""
        return self

    def reach(self, negligible: float) -> float:
        """Return the distance beyond which the correlation is under `negligible`."""
        in_lengths = np.sqrt(-2 * np.log(negligible)) if self.shape == "gaussian" else 2 * HALF_WIDTH
        return self.length * in_lengths
