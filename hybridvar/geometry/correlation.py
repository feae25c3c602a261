"""Isotropic correlation functions, all measured by the Daley length."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hybridvar.arrays import Array

Shape = Literal["gaussian", "gaspari_cohn"]
HALF_WIDTH = float(np.sqrt(10 / 3))  # of the Gaspari-Cohn function, in Daley lengths
TAIL = 1.4  # of its reach, out to which a correlation is sampled: a cut at the reach would ring in the spectrum


@dataclass(frozen=True)
class Correlation:
    """exp(−r²/2L²), or the compact function of Gaspari and Cohn (1999) with the same curvature at r = 0."""

    length: float
    shape: Shape = "gaussian"

    def __call__(self, distance: Array) -> Array:
        if self.shape == "gaussian":
            return np.exp(-0.5 * (distance / self.length) ** 2)
        r = np.abs(distance) / (HALF_WIDTH * self.length)
        near, far = np.minimum(r, 1), np.clip(r, 1, 2)
        inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
        outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
        return np.where(r <= 1, inner, outer)

    def reach(self, negligible: float) -> float:
        """The distance beyond which the correlation is under `negligible`."""
        return self.length * (np.sqrt(-2 * np.log(negligible)) if self.shape == "gaussian" else 2 * HALF_WIDTH)
