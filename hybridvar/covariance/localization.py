"""Say how an ensemble is localised: with one length, or one for each band of wavelengths and group of variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any, Literal, NamedTuple

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.covariance.kernel import has_kernel
from hybridvar.covariance.vertical import vertical_root
from hybridvar.errors import InputError
from hybridvar.geometry import Correlation, Points, Similarity, Space, SpectralRoot, Taper
from hybridvar.geometry.traced import horizontal_roots
from hybridvar.geometry.waves import Waves

_VERTICAL_DISCARD = 100  # times the share of the variance that a horizontal truncation may drop


@dataclass(frozen=True)
class LocalizedScale:
    """A LocalizedScale is the part of the members that one correlation localises."""

    correlation: Correlation | None
    root: SpectralRoot
    fields: Array  # whether each field is in it
    band: int | None = None  # None for all wavelengths


class _PlannedScale(NamedTuple):
    """A _PlannedScale is a `LocalizedScale` before its root is made, which is done for all of them together."""

    correlation: Correlation
    fields: Array
    band: int | None = None


@dataclass(frozen=True)
class Bands:
    """Bands part fields by their wavelengths."""

    waves: Waves
    boundaries: Sequence[float]  # wavelengths, ascending

    def split(self, perturbations: Tensor) -> list[Tensor]:
        """Return the perturbations in each band, from short waves to long.

        They sum to the perturbations, and a masked point stays out of all of them.
        """
        has_spread = namespace(perturbations).any(perturbations != 0, axis=0)
        ever_smoother = [perturbations]
        for wavelength in self.boundaries:
            ever_smoother.append(self.waves.longer_than(wavelength, perturbations) * has_spread)
        between_boundaries = [rougher - smoother for rougher, smoother in pairwise(ever_smoother)]
        return [*between_boundaries, ever_smoother[-1]]


def _scales_of_bands(taper: Taper, bands: Sequence[tuple[float, Correlation]], fields: Array) -> list[_PlannedScale]:
    """Plan a scale of these fields for each band. With one band or none, a single scale has all wavelengths."""
    if len(bands) > 1:
        return [_PlannedScale(correlation, fields, band) for band, (_, correlation) in enumerate(bands)]
    return [_PlannedScale(bands[0][1] if bands else taper.horizontal, fields)]


def _scales_of_variables(space: Space, variables: Mapping[str, Correlation]) -> list[_PlannedScale]:
    """Plan a scale for each correlation that some variables have. Those of equal length so stay correlated."""
    groups: dict[object, tuple[Correlation, list[str]]] = {}
    for name, correlation in variables.items():
        _, names = groups.setdefault(correlation.key, (correlation, []))
        names.append(name)
    variable_of_field = space.by_field(space.names)
    return [_PlannedScale(correlation, np.isin(variable_of_field, names)) for correlation, names in groups.values()]


def _require_whole_winds(space: Space, scales: Sequence[_PlannedScale], transform: str) -> None:
    """Refuse scales that part the two components of a wind, which a wind transform needs together."""
    for wind, scale in product(space.winds, scales):
        if scale.fields[space.fields(wind.u)][0] != scale.fields[space.fields(wind.v)][0]:
            raise InputError(f"winds: {transform} needs one length for '{wind.u}' and '{wind.v}'.")


@dataclass(frozen=True)
class Localization:
    """A Localization holds the parts of an ensemble covariance that stay the same from one ensemble to the next."""

    scales: Sequence[LocalizedScale]
    vertical: Array  # (fields, modes): one column of ones if a single α serves all levels
    bands: Bands | None = None
    winds: Literal["components", "potentials", "vorticity_divergence"] = "components"
    normalization: Literal["K-1", "K"] = "K-1"
    alike: tuple[Similarity, ...] = ()
    times: int = 1  # that the members come from, each centred on its own mean
    zero_mean: bool = False  # whether every field of α has a mean of zero

    @classmethod
    def of(
        cls,
        space: Space,
        taper: Taper | None,
        discard: float,
        zero_mean: bool = False,
        bands: Sequence[tuple[float, Correlation]] = (),
        variables: Mapping[str, Correlation] | None = None,
        **choices: Any,
    ) -> "Localization":
        """Build the localisation with a taper, on the ensemble's grid. Without one, α is one number for each member.

        `bands`, each with the wavelength below which it lies, take the place of the taper's horizontal correlation.
        `variables` have one of their own for all wavelengths. `discard` is the share of the variance that a truncation
        may drop, and `choices` are further fields of the class.
        """
        space = space.of_members
        grid = space.grid
        modes = cls.modes_of(space, taper, discard)
        if taper is None:
            all_fields = np.ones(space.shape[0], bool)
            return cls([LocalizedScale(None, SpectralRoot.constant(grid.shape), all_fields)], modes, **choices)

        variables = variables or {}
        named = [space.variable(name).name for name in variables]  # which refuses an unknown name
        is_unnamed = ~np.isin(space.by_field(space.names), named)
        planned = _scales_of_bands(taper, bands, is_unnamed) + _scales_of_variables(space, variables)
        planned = [scale for scale in planned if scale.fields.any()]
        if choices.get("winds", "components") != "components":
            _require_whole_winds(space, planned, choices["winds"])

        boundaries = [below for below, _ in bands[:-1]]
        splitter = Bands(grid.waves(boundaries[0] / 2), boundaries) if boundaries and is_unnamed.any() else None
        roots = horizontal_roots(grid, [scale.correlation for scale in planned], discard, zero_mean)
        scales = [
            LocalizedScale(scale.correlation, root, scale.fields, scale.band)
            for scale, root in zip(planned, roots, strict=True)
        ]
        return cls(scales, modes, splitter, alike=taper.alike, zero_mean=zero_mean, **choices)

    @staticmethod
    def modes_of(space: Space, taper: Taper | None, discard: float) -> Array:
        """Return the root (fields, modes) of the vertical taper, or one column of ones if there is none."""
        if not (taper and taper.vertical):
            return np.ones((space.shape[0], 1))
        levels, level_of_field = np.unique(space.vertical.positions, return_inverse=True)
        return vertical_root(levels, taper.vertical, _VERTICAL_DISCARD * discard)[level_of_field]

    def divisor(self, members: int) -> int:
        """Return what the sum of the members' squares is divided by: K, or K less one for each mean taken out."""
        return members if self.normalization == "K" else members - self.times

    def per_member(self, members: int) -> Array:
        """Return the vertical modes (fields, modes), times the standard deviation of α for so many members."""
        return self.vertical / np.sqrt(self.divisor(members))

    def parts(self, perturbations: Tensor) -> list[Tensor]:
        """Return for each scale the perturbations in its band of wavelengths."""
        by_band = self.bands.split(perturbations) if self.bands else []
        return [perturbations if scale.band is None else by_band[scale.band] for scale in self.scales]

    @property
    def correlations(self) -> list[Correlation]:
        """Return the horizontal correlation of each scale. Without localisation its length is infinite."""
        return [scale.correlation or Correlation(np.inf) for scale in self.scales]

    def transforms_winds(self, space: Space) -> bool:
        """Return whether any wind is localised in its two scalars, and not point by point."""
        return self.winds != "components" and bool(space.winds)

    def has_closed_form(self, space: Space) -> bool:
        """Return whether the localised covariance is a known correlation times products of the members."""
        follows_heights = any(similarity.is_vertical for similarity in self.alike)
        if self.transforms_winds(space) or self.zero_mean or follows_heights:
            return False
        return has_kernel(space.of_members.grid, self.correlations)

    @cached_property
    def _overlaps(self) -> dict[tuple[int, int], Array]:
        """Return the correlation (ny, nx) between the α of each two scales that share a field, if it is not 1."""
        return {
            (first_place, second_place): first.root.overlap(second.root)
            for (first_place, first), (second_place, second) in product(enumerate(self.scales), repeat=2)
            if first.root is not second.root and np.any(first.fields & second.fields)
        }

    def variance_at(self, points: Points, by_scale: Sequence[Array]) -> Array:
        """Return the localised variance at some points, from each scale's perturbations there, (K, …).

        Winds count as components. Bands of different lengths lose a little, since their α are not fully correlated.
        """
        squares = np.zeros(by_scale[0].shape[1:])
        for (first_place, first), (second_place, second) in product(enumerate(self.scales), repeat=2):
            overlap = self._overlaps.get((first_place, second_place))
            correlation = 1 if overlap is None else overlap[points.y, points.x]
            in_both = (first.fields & second.fields)[points.field]
            products = np.einsum("k...,k...->...", by_scale[first_place], by_scale[second_place])
            squares += in_both * correlation * products
        alpha_variance = np.sum(self.per_member(len(by_scale[0])) ** 2, axis=1)
        return squares * alpha_variance[points.field]

    def variance(self, perturbations: Array) -> Array:
        """Return `variance_at` every point, (fields, ny, nx)."""
        everywhere = Points(*np.indices(perturbations.shape[1:], sparse=True))
        return self.variance_at(everywhere, self.parts(perturbations))

    def repeated(self, times: int) -> "Localization":
        """Return the localisation of a trajectory of so many states, all of which have the same α."""
        scales = [replace(scale, fields=np.tile(scale.fields, times)) for scale in self.scales]
        return replace(self, scales=scales, vertical=np.tile(self.vertical, (times, 1)))
