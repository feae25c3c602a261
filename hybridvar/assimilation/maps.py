"""This module tells a scheme how its weights and its static σ vary in space."""

from dataclasses import dataclass

from hybridvar.covariance import Covariance
from hybridvar.geometry.maps import Maps


@dataclass(frozen=True)
class Mapped:
    """Mapped holds what a scheme's covariances already contain of maps, for the parts that do not go by their roots."""

    unweighted_static: Covariance | None  # with its maps of σ, but not that of its weight
    static_root: Maps | None  # √w of the static covariance, if that weight is a map
    ensemble_root: Maps | None
