"""This is the Kuramoto-Sivashinsky equation on a periodic line, ∂u/∂t = −u ∂u/∂x − ∂²u/∂x² − ∂⁴u/∂x⁴.

The linear terms are stiff, so each wave takes them exactly, in the exponential Runge-Kutta scheme of Cox and Matthews.
"""

from dataclasses import dataclass
from math import factorial
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from annotated_types import Ge, Gt, Le

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Space, Variable, ring
from hybridvar.models.base import Model, Step

_HOURS_PER_UNIT = 6  # of the model's time: a convention, by which the usual cycle of 1 stands for 6 h
_SETTLING_TIME = 200  # of those units, in which a random state reaches the attractor
_SERIES_TERMS = 20  # which give φ to rounding where |z| < 1


def _phi(order: int, z: Array) -> Array:
    """Return φ(z) = Σ zʲ/(j + order)!. The series serves near 0, where the closed form cancels."""
    is_small = np.abs(z) < 1
    small = np.where(is_small, z, 0)
    large = np.where(is_small, 1, z)
    series = sum(small**power / float(factorial(power + order)) for power in range(_SERIES_TERMS))
    first_terms = sum(large**power / factorial(power) for power in range(order))
    return np.where(is_small, series, (np.exp(large) - first_terms) / large**order)


@dataclass(frozen=True)
class KuramotoSivashinsky:
    """A KuramotoSivashinsky holds the equation's domain and steps. The defaults are Bocquet and Farchi's (2019)."""

    size: Annotated[int, Ge(8), Le(10_000_000)] = 128
    length: Annotated[float, Gt(0)] = 32 * np.pi
    time_step: Annotated[float, Gt(0)] = 0.5
    steps: Annotated[int, Ge(1)] = 2  # in a cycle

    def _step(self) -> Step:
        """Return one time step of states whose last axis is the line."""
        time_step = self.time_step
        wavenumber = 2 * np.pi * np.fft.rfftfreq(self.size, self.length / self.size)
        exponent = time_step * (wavenumber**2 - wavenumber**4)
        growth = np.exp(exponent)
        half_growth = np.exp(exponent / 2)
        half_weight = time_step / 2 * _phi(1, exponent / 2)
        phi1, phi2, phi3 = (time_step * _phi(order, exponent) for order in (1, 2, 3))

        def advection(waves: Tensor) -> Tensor:
            return -0.5j * wavenumber * jnp.fft.rfft(jnp.fft.irfft(waves, self.size) ** 2)

        def step(state: Tensor) -> Tensor:
            waves = jnp.fft.rfft(state)
            k1 = advection(waves)
            midway = half_growth * waves + half_weight * k1
            k2 = advection(midway)
            k3 = advection(half_growth * waves + half_weight * k2)
            k4 = advection(half_growth * midway + half_weight * (2 * k3 - k1))
            forced = (phi1 - 3 * phi2 + 4 * phi3) * k1 + (2 * phi2 - 4 * phi3) * (k2 + k3) + (4 * phi3 - phi2) * k4
            return jnp.fft.irfft(growth * waves + forced, self.size)

        return step

    def initial(self, rng: np.random.Generator) -> Array:
        """Draw white noise with a mean of 0. The equation keeps the mean, so every run then has the same climate."""
        noise = 0.1 * rng.standard_normal((1, 1, self.size))
        return noise - noise.mean()

    def build(self) -> Model:
        """Build the model. Its distances are in grid points."""
        cycle_time = self.time_step * self.steps
        return Model(
            space=Space(ring(self.size), [Variable("state")]),
            step=self._step(),
            initial=self.initial,
            steps=self.steps,
            hours=_HOURS_PER_UNIT * cycle_time,
            settle=round(_SETTLING_TIME / cycle_time),
        )
