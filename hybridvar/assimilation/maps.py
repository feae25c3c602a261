"""This module tells a scheme how its weights and its static σ vary in space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance import Covariance
from hybridvar.geometry.maps import Maps


@dataclass(frozen=True)
class Mapped:
    """Mapped holds what a scheme's covariances already contain of maps, for the parts that do not go by their roots."""

    unweighted_static: Covariance | None  # with its maps of σ, but not that of its weight
    # For each term of the static covariance: the mean variance of each field, and any factor on its σ.
    static_terms: Sequence[tuple[Array, Maps | None]]
    static_root: Maps | None  # √w of the static covariance, if that weight is a map
    ensemble_root: Maps | None

    def static_variance_at(self, index: Array, field: Array) -> Array:
        """Return the unweighted static variance at some flat indices, which are in these fields of the state."""
        total = np.zeros(index.shape)
        for variance, factor in self.static_terms:
            total += variance[field] * (1 if factor is None else factor.at(index) ** 2)
        return total
