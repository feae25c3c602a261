"""Compute an increment one field and a few rows at a time, from small arrays and with NumPy alone.

Streaming cannot hold a whole increment. So each of its fields is a list of pieces, which a worker sums on its rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from itertools import chain, cycle
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.base import Covariance, HybridCovariance, increment
from hybridvar.covariance.described import DescribedCovariance
from hybridvar.covariance.interpolated import Interpolated
from hybridvar.covariance.localization import Localization, LocalizedScale
from hybridvar.covariance.modulated import Modulated
from hybridvar.covariance.scaled import Scaled
from hybridvar.covariance.static import StaticCovariance
from hybridvar.geometry import Regridding
from hybridvar.geometry.similarity import SimilarityModes

Piece = Callable[[slice], Array]  # from some rows to a batch of fields there, (batch, rows, nx)
Share = Callable[[Any], Any]  # marks an object that many pieces hold, so that a cluster is sent it once
_ByField = list[list[Piece]]  # for each field, the pieces that sum to it


def sum_of_pieces(pieces: Sequence[Piece], rows: slice) -> Array:
    """Return the sum of the pieces on some rows, (batch, rows, nx), or a zero that broadcasts if there are none."""
    if not pieces:
        return np.zeros((1, 1, 1))
    return sum((piece(rows) for piece in pieces[1:]), start=pieces[0](rows))


@dataclass(frozen=True)
class _SpectralPiece:
    """A _SpectralPiece is held as spectral coefficients, with any factor on the grid."""

    basis: Any
    coefficients: Array  # (batch, J, M)
    scale: Array | None = None  # (ny or 1, nx or 1)

    def __call__(self, rows: slice) -> Array:
        fields = self.basis.on_rows(self.coefficients, rows)
        if self.scale is None:
            return fields
        return fields * self.scale[rows if len(self.scale) > 1 else 0]


@dataclass(frozen=True)
class _GriddedPiece:
    """A _GriddedPiece is held on the whole grid."""

    values: Array  # (batch, ny, nx)

    def __call__(self, rows: slice) -> Array:
        return self.values[:, rows].copy()


@dataclass(frozen=True)
class _ModulatedPiece:
    """A _ModulatedPiece is a sum of pieces, weighted by one mode of a similarity."""

    pieces: list[Piece]
    modes: SimilarityModes  # with the places of this field alone
    mode: int

    def __call__(self, rows: slice) -> Array:
        return sum_of_pieces(self.pieces, rows) * self.modes.of(self.modes.place[0, rows], self.mode)


@dataclass(frozen=True)
class _ScaledPiece:
    """A _ScaledPiece is a sum of pieces, times a map."""

    pieces: list[Piece]
    factor: Array  # (ny, nx)

    def __call__(self, rows: slice) -> Array:
        return sum_of_pieces(self.pieces, rows) * self.factor[rows]


@dataclass(frozen=True)
class _RegriddedPiece:
    """A _RegriddedPiece is summed on the whole of another grid, and interpolated from there."""

    pieces: _ByField  # of the field and, for a wind that is turned, of both its components
    regridding: Regridding  # of those fields alone
    field: int  # which of them is wanted
    shape: tuple[int, ...]  # (batch, ny, nx) on the other grid

    def __call__(self, rows: slice) -> Array:
        fields = [np.broadcast_to(sum_of_pieces(pieces, slice(None)), self.shape) for pieces in self.pieces]
        return self.regridding(np.stack(fields, axis=1))[:, self.field, rows]


@singledispatch
def pieces_of(covariance: Covariance, controls: Array, share: Share) -> list[list[Piece]]:
    """Return for each field the pieces that sum to U χ, for a batch of control vectors χ in the rows of `controls`.

    A covariance with no smaller form holds its whole states.
    """
    by_field = np.stack([increment(covariance, control) for control in controls], axis=1)
    return [[_GriddedPiece(values)] for values in by_field]


@pieces_of.register
def _pieces_of_static(covariance: StaticCovariance, controls: Array, share: Share) -> _ByField:
    """Return a spectral piece for each route that reaches a field."""
    by_field: _ByField = [[] for _ in range(covariance.shape[0])]
    routed_by_control = [covariance.routed(control) for control in controls]
    for routed in zip(*routed_by_control, strict=True):  # one route, with its coefficients for each control vector
        route_in_jax, _ = routed[0]
        route = jax.device_get(replace(route_in_jax, basis=None))
        basis = share(route_in_jax.basis)
        by_control = [np.tensordot(route.mixing, np.asarray(coefficients), axes=1) for _, coefficients in routed]
        mixed = np.stack(by_control, axis=1)  # (the route's fields, batch, J, M)
        for row, field in enumerate(route.fields):
            scale = route.scale[row % len(route.scale)]
            if scale.size == 1:
                by_field[field].append(_SpectralPiece(basis, scale.item() * mixed[row]))
            else:
                by_field[field].append(_SpectralPiece(basis, mixed[row], scale))
    return by_field


@pieces_of.register
def _pieces_of_described(covariance: DescribedCovariance, controls: Array, share: Share) -> _ByField:
    """Return the pieces of the root."""
    return pieces_of(covariance.covariance, controls, share)


@pieces_of.register
def _pieces_of_sum(covariance: HybridCovariance, controls: Array, share: Share) -> _ByField:
    """Return the pieces of all the terms together. Each term's weight must be the same for all fields."""
    controls_by_term = np.split(controls, np.cumsum(covariance.sizes)[:-1], axis=1)
    by_term = [
        pieces_of(part, np.asarray(root).item() * term_controls, share)
        for part, root, term_controls in zip(covariance.parts, covariance.roots, controls_by_term, strict=True)
    ]
    return [list(chain.from_iterable(of_field)) for of_field in zip(*by_term, strict=True)]


@pieces_of.register
def _pieces_of_scaled(covariance: Scaled, controls: Array, share: Share) -> _ByField:
    """Multiply the pieces of each field by its map."""
    maps = [share(factor) for factor in np.asarray(covariance.maps)]
    by_field = zip(pieces_of(covariance.covariance, controls, share), covariance.map_of_field, strict=True)
    return [[_ScaledPiece(pieces, maps[number])] if pieces else [] for pieces, number in by_field]


def _modulated_pieces(
    unmodulated: Callable[[Array], _ByField], modes: SimilarityModes, controls: Array, share: Share
) -> _ByField:
    """Return a piece for each mode of a similarity. `unmodulated` makes the pieces of one mode's control vectors."""
    by_mode = [unmodulated(mode_controls) for mode_controls in np.split(controls, modes.count, axis=-1)]
    table = share(modes.table)
    places = np.asarray(modes.place)  # of each field, or one for all
    modes_by_field = [SimilarityModes(table, share(place[None])) for place in places]
    return [
        [_ModulatedPiece(pieces, field_modes, mode) for mode, pieces in enumerate(of_field) if pieces]
        for of_field, field_modes in zip(zip(*by_mode, strict=True), cycle(modes_by_field))
    ]


@pieces_of.register
def _pieces_of_modulated(covariance: Modulated, controls: Array, share: Share) -> _ByField:
    """Return the inner covariance's pieces, weighted by each mode of the similarity."""

    def unmodulated(mode_controls: Array) -> _ByField:
        return pieces_of(covariance.covariance, mode_controls, share)

    return _modulated_pieces(unmodulated, covariance.modes, controls, share)


@pieces_of.register
def _pieces_of_interpolated(covariance: Interpolated, controls: Array, share: Share) -> _ByField:
    """Return for each field one piece, which interpolates those of the inner covariance."""
    inner_pieces = pieces_of(covariance.covariance, controls, share)
    inner_state = jax.eval_shape(covariance.covariance.on_grid, controls[0])
    shape = (len(controls), *inner_state.shape[1:])
    by_field: _ByField = []
    for field in range(len(inner_pieces)):
        needed = covariance.regridding.together(field)
        regridding = covariance.regridding.of_fields(needed, share)
        pieces = [inner_pieces[index] for index in needed]
        by_field.append([_RegriddedPiece(pieces, regridding, needed.index(field), shape)])
    return by_field


def _alpha_of_scale(scale: LocalizedScale, vertical: Array, controls: Array, share: Share) -> _ByField:
    """Return for each field of a scale one piece: its α for all members. Fields with equal modes share theirs."""
    coefficients = np.asarray(scale.root.coefficients(controls.reshape(-1, scale.root.size)))
    spectrum = coefficients.shape[1:]
    by_mode = coefficients.reshape(len(controls), vertical.shape[1], -1, *spectrum).swapaxes(0, 1)
    by_mode = by_mode.reshape(len(by_mode), -1, *spectrum)  # (modes, batch · K, J, M)
    basis = share(scale.root.basis)
    piece_of_modes = {
        modes.tobytes(): _SpectralPiece(basis, share(np.tensordot(modes, by_mode, axes=1)))
        for modes in np.unique(vertical[scale.fields], axis=0)
    }
    return [[piece_of_modes[modes.tobytes()]] if scale.fields[field] else [] for field, modes in enumerate(vertical)]


def alpha_pieces(localization: Localization, members: int, controls: Array, share: Share) -> list[list[list[Piece]]]:
    """Return for each scale and field the pieces that sum to the fields of α which multiply its perturbations.

    Their batch has the K fields of each control vector in the rows of `controls`.
    """
    vertical = localization.per_member(members)
    by_scale = []
    for scale in localization.scales:
        make_pieces: Callable[[Array], _ByField] = partial(_alpha_of_scale, scale, vertical, share=share)
        for similarity in localization.alike:
            make_pieces = partial(_modulated_pieces, make_pieces, similarity.modes, share=share)
        by_scale.append(make_pieces(controls))
    return by_scale
