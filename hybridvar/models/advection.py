"""This model carries a tracer round a ring.

    ∂c/∂t = −U ∂c/∂x − c/τ

It is linear, so the Kalman filter is exact for it.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge, Gt, Le

from hybridvar.geometry import Correlation, Space, Variable, ring
from hybridvar.models.base import Model


@dataclass(frozen=True)
class Advection:
    """An Advection holds the parameters of a damped tracer that moves round a ring at a constant speed."""

    size: Annotated[int, Ge(4), Le(10_000)] = 25
    speed: float = 0.7  # grid points in a step
    damping: Annotated[float, Ge(0)] = 0.0  # 1/τ, in a step
    steps: Annotated[int, Ge(1)] = 4  # in a cycle
    length: Annotated[float, Gt(0)] = 2.0  # of the first state's features, in grid points

    def build(self) -> Model:
        """Build the model, whose step is one matrix that moves and damps each Fourier mode exactly."""
        grid = ring(self.size)
        wavenumber = 2 * np.pi * np.fft.rfftfreq(self.size)
        change_of_modes = np.exp(-1j * wavenumber * self.speed - self.damping)
        step_matrix = np.fft.irfft(change_of_modes * np.fft.rfft(np.eye(self.size)), self.size)
        root = grid.correlation_root(Correlation(self.length), discard=1e-10)
        return Model(
            space=Space(grid, [Variable("tracer")]),
            step=lambda state: state @ step_matrix,
            initial=root.drawn,
            steps=self.steps,
            settle=0,
        )
