"""An increment one field at a time, and a few rows at a time, from small arrays and with NumPy alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.base import Covariance, HybridCovariance, increment
from hybridvar.covariance.localization import Localization, Scale
from hybridvar.covariance.modulated import Interpolated, Modulated
from hybridvar.covariance.scaled import Scaled
from hybridvar.covariance.static import StaticCovariance
from hybridvar.geometry import Regridding
from hybridvar.geometry.similarity import Modes

Piece = Callable[[slice], Array]  # from some rows to a batch of fields there, (batch, rows, nx)
Share = Callable[[Any], Any]  # marks an object that many pieces hold, so that a cluster is sent it once


def total(pieces: Sequence[Piece], rows: slice) -> Array:
    """0 if there are none."""
    return sum((own(rows) for own in pieces[1:]), pieces[0](rows)) if pieces else np.zeros((1, 1, 1))


@dataclass(frozen=True)
class _Spectral:
    basis: Any
    coefficients: Array  # (batch, J, M)
    scale: Array | None = None  # (ny or 1, nx or 1)

    def __call__(self, rows: slice) -> Array:
        fields = self.basis.on_rows(self.coefficients, rows)
        return fields if self.scale is None else fields * self.scale[rows if len(self.scale) > 1 else 0]


@dataclass(frozen=True)
class _Whole:
    values: Array

    def __call__(self, rows: slice) -> Array:
        return self.values[:, rows].copy()


@dataclass(frozen=True)
class _Weighted:
    """By one mode of a similarity."""

    pieces: list[Piece]
    modes: Modes
    mode: int

    def __call__(self, rows: slice) -> Array:
        return total(self.pieces, rows) * self.modes.of(self.modes.place[0, rows], self.mode)


@dataclass(frozen=True)
class _Regridded:
    pieces: list[list[Piece]]  # of the field and, for a wind that is turned, of both its components
    regridding: Regridding
    field: int
    shape: tuple[int, ...]  # (batch, ny, nx), before it

    def __call__(self, rows: slice) -> Array:
        fields = np.stack([np.broadcast_to(total(own, slice(None)), self.shape) for own in self.pieces], axis=1)
        return self.regridding(fields)[:, self.field, rows]


@singledispatch
def pieces_of(covariance: Covariance, controls: Array, share: Share) -> list[list[Piece]]:
    """For each field, what sums to U χ for each row χ. A covariance with no smaller form holds its whole states."""
    states = np.stack([increment(covariance, own) for own in controls], axis=1)
    return [[_Whole(own)] for own in states]


@pieces_of.register
def _of_static(covariance: StaticCovariance, controls: Array, share: Share) -> list[list[Piece]]:
    found: list[list[Piece]] = [[] for _ in range(covariance.shape[0])]
    for batch in zip(*map(covariance.routed, controls), strict=True):
        route, basis = jax.device_get(replace(batch[0][0], basis=None)), share(batch[0][0].basis)
        mixed = np.stack([np.tensordot(route.mixing, np.asarray(own), axes=1) for _, own in batch], axis=1)
        for row, field in enumerate(route.fields):
            scale = route.scale[row % len(route.scale)]
            scaled = (scale.item() * mixed[row], None) if scale.size == 1 else (mixed[row], scale)
            found[field].append(_Spectral(basis, *scaled))
    return found


@pieces_of.register
def _of_sum(covariance: HybridCovariance, controls: Array, share: Share) -> list[list[Piece]]:
    """Of terms whose weight is the same for all fields."""
    split = np.split(controls, np.cumsum(covariance.sizes)[:-1], axis=1)
    parts = zip(covariance.parts, covariance.roots, split, strict=True)
    each = [pieces_of(part, np.asarray(root).item() * own, share) for part, root, own in parts]
    return [[piece for own in pieces for piece in own] for pieces in zip(*each, strict=True)]


@dataclass(frozen=True)
class _Mapped:
    """A _Mapped piece is the sum of some pieces, times a map."""

    pieces: list[Piece]
    factor: Array  # (ny, nx)

    def __call__(self, rows: slice) -> Array:
        return total(self.pieces, rows) * self.factor[rows]


@pieces_of.register
def _of_scaled(covariance: Scaled, controls: Array, share: Share) -> list[list[Piece]]:
    """Multiply the pieces of each field by its map."""
    maps = [share(factor) for factor in np.asarray(covariance.maps)]
    by_field = zip(pieces_of(covariance.covariance, controls, share), covariance.map_of_field, strict=True)
    return [[_Mapped(pieces, maps[number])] if pieces else [] for pieces, number in by_field]


def _modulated(
    inner: Callable[[Array], list[list[Piece]]], modes: Modes, controls: Array, share: Share
) -> list[list[Piece]]:
    each = [inner(own) for own in np.split(controls, modes.count, axis=-1)]
    return [
        [_Weighted(own, share(modes), mode) for mode, own in enumerate(pieces) if own]
        for pieces in zip(*each, strict=True)
    ]


@pieces_of.register
def _of_similarity(covariance: Modulated, controls: Array, share: Share) -> list[list[Piece]]:
    return _modulated(lambda own: pieces_of(covariance.covariance, own, share), covariance.modes, controls, share)


@pieces_of.register
def _of_another_grid(covariance: Interpolated, controls: Array, share: Share) -> list[list[Piece]]:
    inner, found = pieces_of(covariance.covariance, controls, share), []
    shape = len(controls), *jax.eval_shape(covariance.covariance.on_grid, controls[0]).shape[1:]
    for field in range(len(inner)):
        fields = covariance.regridding.together(field)
        regridding = covariance.regridding.of_fields(fields, share)
        found.append([_Regridded([inner[own] for own in fields], regridding, fields.index(field), shape)])
    return found  # type: ignore[return-value]


def alpha_pieces(localization: Localization, members: int, control: Array, share: Share) -> list[list[list[Piece]]]:
    """For each scale and field, what sums to the fields of α that multiply its perturbations."""
    vertical, found = localization.per_member(members), []
    for scale in localization.scales:

        def plain(own: Array, scale: Scale = scale) -> list[list[Piece]]:
            coefficients = np.asarray(scale.root.coefficients(own.reshape(-1, scale.root.size)))
            basis = share(scale.root.basis)
            coefficients, mixed = coefficients.reshape(-1, members, *coefficients.shape[1:]), {}
            for modes in np.unique(vertical[scale.fields], axis=0):
                mixed[modes.tobytes()] = _Spectral(basis, share(np.tensordot(modes, coefficients, axes=1)))
            return [[mixed[modes.tobytes()]] if scale.fields[field] else [] for field, modes in enumerate(vertical)]

        build: Callable[[Array], list[list[Piece]]] = plain
        for own in localization.alike:
            build = partial(_modulated, build, own.modes, share=share)
        found.append(build(control))
    return found
