"""Compute the variances on the whole grid that the analysis error is made of. The rest needs only the reports."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.gain import Gain
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import Covariance
from hybridvar.geometry import Grid, Points


def variance_of_field(covariance: Covariance, field: int, grid: Grid) -> Array:
    """Return the variance (ny, nx) of one field, from a covariance's closed form."""
    y, x = np.indices(grid.shape).reshape(2, -1)
    return np.reshape(covariance.variance(Points(np.full(len(y), field), y, x)), grid.shape)


@dataclass(frozen=True)
class OnGrid:
    """OnGrid evaluates the B of an analysis on the whole grid, at the time of the analysis, from members in memory."""

    gain: Gain

    @property
    def scheme(self) -> Scheme:
        """Return the scheme on the whole grid, with the static covariance as far as it reaches."""
        return self.gain.problem.scheme

    @property
    def members(self) -> int:
        """Return the number of members, without any shifted ones."""
        perturbations = self.gain.problem.window.perturbations
        return 0 if perturbations is None else len(perturbations)

    @property
    def work_of_an_increment(self) -> float:
        """Return about how many products one increment on the grid takes."""
        localization = self.scheme.localization
        of_members = self.members * localization.times * len(localization.scales) if localization else 0
        return self.gain.problem.window.times * self.scheme.space.size * (4 + of_members)

    def out_of_reach(self) -> Array:
        """Return the static variance that no report can reduce, and that the faded root therefore lacks."""
        scheme = self.scheme
        if scheme.fading is None:
            return np.zeros(scheme.space.shape)
        fading = scheme.fading[scheme.space.by_field(range(len(scheme.fading)))]
        weight = scheme.weights.get("static", np.zeros(len(fading)))
        return weight[:, None, None] * scheme.static_variance_on_grid() * (1 - fading**2)

    @property
    def has_closed_variance(self) -> bool:
        """Return whether `add_variance` can do without the columns of the root."""
        covariance = self.gain.linear.B
        return isinstance(covariance, Covariance) and covariance.has_closed_variance

    def add_variance(self, total: Array) -> None:
        """Add the diagonal of B to a state, from its closed form."""
        covariance = self.gain.linear.B
        assert isinstance(covariance, Covariance)
        first_field = self.gain.problem.window.fields().start
        for field in range(len(total)):
            total[field] += variance_of_field(covariance, first_field + field, self.scheme.space.grid)

    def add_squares(self, total: Array, controls: Array, factor: float = 1.0) -> None:
        """Add factor · Σ (U χ)² to a state, over the control vectors χ in these rows."""
        increments = self.gain.increments(controls)
        total += factor * np.einsum("n...,n...->...", increments, increments)
