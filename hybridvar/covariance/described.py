"""Keep with a covariance the formula that its root was made from, which gives HBHᵀ and the variance cheaply."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import jax

from hybridvar.arrays import Array, Tensor, is_traced
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.covariance.closed_form import ClosedForm
from hybridvar.geometry import Points


class Formula(Protocol):
    """A Formula gives what it can of a covariance in closed form."""

    @property
    def closed_forms(self) -> list[ClosedForm] | None:
        """Return the terms that sum to the covariance, or None if it has no such terms."""

    @property
    def has_variance(self) -> bool:
        """Return whether `variance` holds."""

    def variance(self, points: Points) -> Array:
        """Return the variance at some points."""


@partial(jax.tree_util.register_dataclass, data_fields=["covariance"], meta_fields=[], drop_fields=["formula"])
@dataclass(frozen=True, eq=False)
class DescribedCovariance(Covariance):
    """A DescribedCovariance is another covariance together with its formula.

    The formula is no part of the pytree, so it never causes a compilation. What JAX has transformed goes by its root.
    """

    covariance: Covariance
    formula: Formula | None = None

    @property
    def size(self) -> int:
        """Return the length of the control vector."""
        return self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the increment U χ."""
        return self.covariance.on_grid(control)

    def at(self, points: Points) -> Sampler:
        """Return the sampler of these points."""
        return self.covariance.at(points)

    @property
    def closed_forms(self) -> list[ClosedForm] | None:
        """Return the formula's terms."""
        return self.formula.closed_forms if self.formula else None

    @property
    def has_closed_variance(self) -> bool:
        """Return whether the formula gives the variance."""
        return self.formula is not None and self.formula.has_variance

    def variance(self, points: Points) -> Array:
        """Return the variance at some points, by the formula if it can."""
        if self.formula and self.formula.has_variance:
            return self.formula.variance(points)
        return super().variance(points)


def described(covariance: Covariance, formula: Formula) -> Covariance:
    """Return the covariance with its formula. That is in NumPy, so it is left out if JAX traces the covariance."""
    return DescribedCovariance(covariance, None if is_traced(*jax.tree.leaves(covariance)) else formula)
