"""How an ensemble is localised: with one length, or with one for each band of wavelengths and group of variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, Literal

import numpy as np

from hybridvar.arrays import Array, Tensor, is_traced, namespace
from hybridvar.covariance.vertical import vertical_root
from hybridvar.errors import InputError
from hybridvar.geometry import Correlation, Similarity, Space, SpectralRoot, Taper
from hybridvar.geometry.traced import horizontal_roots
from hybridvar.geometry.waves import Waves


@dataclass(frozen=True)
class Scale:
    """The part of the members that one correlation localises."""

    correlation: Correlation | None
    root: SpectralRoot
    fields: Array  # whether each field is in it
    band: int | None = None  # None for all wavelengths


@dataclass(frozen=True)
class Bands:
    waves: Waves
    boundaries: Sequence[float]  # wavelengths, ascending

    def split(self, perturbations: Tensor) -> list[Tensor]:
        """From short waves to long. They sum to the perturbations, and a masked point stays out of all of them."""
        has_spread = namespace(perturbations).any(perturbations != 0, axis=0)
        longer = [perturbations, *(self.waves.longer_than(own, perturbations) * has_spread for own in self.boundaries)]
        return [*(own - rest for own, rest in pairwise(longer)), longer[-1]]


@dataclass(frozen=True)
class Localization:
    """What stays the same from one ensemble to the next."""

    scales: Sequence[Scale]
    vertical: Array  # (fields, modes): one column of ones if a single α serves all levels
    bands: Bands | None = None
    winds: Literal["components", "potentials", "vorticity_divergence"] = "components"
    normalization: Literal["K-1", "K"] = "K-1"
    alike: tuple[Similarity, ...] = ()
    times: int = 1  # that the members come from, each centred on its own mean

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
        """Without a taper, α is one number for each member.

        `bands`, each with the wavelength below which it lies, take the place of the taper's horizontal correlation.
        `variables` have one of their own for all wavelengths.
        """
        grid, modes = (space := space.of_members).grid, cls.modes_of(space, taper, discard)
        if taper is None:
            return cls([Scale(None, SpectralRoot.constant(grid.shape), modes[:, 0] > 0)], modes, **choices)
        named = space.by_field(space.names)
        rest = ~np.isin(named, [space.variable(name).name for name in variables or ()])
        parts: list[tuple[Correlation, Array, int | None]] = [(own, rest, band) for band, (_, own) in enumerate(bands)]
        parts = parts if len(parts) > 1 else [(bands[0][1] if bands else taper.horizontal, rest, None)]
        groups: dict[object, tuple[Correlation, list[str]]] = {}  # variables of equal length stay correlated
        for name, own in (variables or {}).items():
            groups.setdefault(id(own.length) if is_traced(own.length) else own, (own, []))[1].append(name)
        parts += [(own, np.isin(named, names), None) for own, names in groups.values()]
        parts = [own for own in parts if own[1].any()]
        for wind in space.winds if choices.get("winds", "components") != "components" else ():
            if any(fields[space.fields(wind.u)][0] != fields[space.fields(wind.v)][0] for _, fields, _ in parts):
                raise InputError(f"winds: {choices['winds']} needs one length for '{wind.u}' and '{wind.v}'.")
        boundaries = [below for below, _ in bands[:-1]]
        split = Bands(grid.waves(boundaries[0] / 2), boundaries) if boundaries and rest.any() else None
        roots = horizontal_roots(grid, [own for own, *_ in parts], discard, zero_mean)
        scales = [Scale(own, root, *where) for root, (own, *where) in zip(roots, parts, strict=True)]  # type: ignore[arg-type]
        return cls(scales, modes, split, alike=taper.alike, **choices)

    @staticmethod
    def modes_of(space: Space, taper: Taper | None, discard: float) -> Array:
        if not (taper and taper.vertical):
            return np.ones((space.shape[0], 1))
        levels, level_of = np.unique(space.vertical.positions, return_inverse=True)
        return vertical_root(levels, taper.vertical, 100 * discard)[level_of]

    def divisor(self, members: int) -> int:
        """Of the sum of the members' squares."""
        return members if self.normalization == "K" else members - self.times

    def per_member(self, members: int) -> Array:
        """The vertical modes, with the standard deviation of α."""
        return self.vertical / np.sqrt(self.divisor(members))

    def parts(self, perturbations: Tensor) -> list[Tensor]:
        """The perturbations of each scale's band."""
        bands = self.bands.split(perturbations) if self.bands else []
        return [perturbations if own.band is None else bands[own.band] for own in self.scales]

    def variance(self, perturbations: Array) -> Array:
        """Of the localised ensemble, with its winds as components. Bands of different lengths lose a little."""
        parts, count = self.parts(perturbations), len(perturbations)
        total = np.zeros(perturbations.shape[1:])
        for (one, first), (other, second) in product(zip(self.scales, parts, strict=True), repeat=2):
            if (fields := one.fields & other.fields).any():
                together = 1 if one.root is other.root else one.root.overlap(other.root)
                total += fields[:, None, None] * together * np.einsum("kfyx,kfyx->fyx", first, second)
        return total * np.sum(self.per_member(count) ** 2, axis=1)[:, None, None]

    def repeated(self, times: int) -> "Localization":
        """For a trajectory, all of whose states have the same α."""
        scales = [replace(own, fields=np.tile(own.fields, times)) for own in self.scales]
        return replace(self, scales=scales, vertical=np.tile(self.vertical, (times, 1)))
