"""Compute the variational increment U χ of some control vectors, one group of fields at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance.localization import Bands
from hybridvar.covariance.pieces import Piece, Share, alpha_pieces, pieces_of, sum_of_pieces
from hybridvar.geometry import Regridding

_HELD = 20_000_000  # values of α on the grid that one task may hold at a time


@dataclass(frozen=True)
class Increments:
    """Increments make U χ on one group of fields, for a batch of control vectors. They hold plain data."""

    count: int  # of the control vectors
    static: list[list[Piece]]  # for each field, what sums to its static increment
    alpha: list[list[tuple[list[int], list[Piece]]]]  # for each scale: the fields that share an α, and what sums to it
    amplitudes: Array  # (2, fields): the roots of the static weight and the ensemble's
    ensemble_roots: list[Array]  # if the ensemble's weight is a map: its root (ny, nx) for each field
    bands: Bands | None
    band_of: list[int | None]  # each scale's
    to_fine: Regridding | None  # from a coarser ensemble's grid to the state's

    def static_part(self, rows: slice, shape: tuple[int, ...]) -> Array:
        """Return the static covariance's weighted share in these rows, as (count, fields, *shape)."""
        by_field = [
            np.broadcast_to(amplitude * sum_of_pieces(pieces, rows), (self.count, *shape))
            for amplitude, pieces in zip(self.amplitudes[0], self.static, strict=True)
        ]
        return np.stack(by_field, axis=1)

    def ensemble_part(self, rows: slice, perturbations: Array) -> Array:
        """Return the ensemble's weighted share, Σ α x′, on the state's grid: (count, fields, rows, nx)."""
        increments = np.zeros((self.count, *perturbations.shape[1:]))
        bands = self.bands.split(perturbations) if self.bands else []
        for band, distinct_alphas in zip(self.band_of, self.alpha, strict=True):
            members = perturbations if band is None else bands[band]
            for numbers, pieces in distinct_alphas:
                alpha = sum_of_pieces(pieces, rows)
                by_control = alpha.reshape(self.count, len(members), *alpha.shape[1:])
                for number in numbers:
                    increments[:, number] += np.einsum("nkyx,kyx->nyx", by_control, members[:, number])
        increments *= self.amplitudes[1][:, None, None]
        if self.to_fine:
            increments = self.to_fine(increments)
        if self.ensemble_roots:
            increments *= np.stack([root[rows] for root in self.ensemble_roots])
        return increments

    def __call__(self, rows: slice, perturbations: Array) -> Array:
        """Return the increments (count, fields, rows, nx), from the perturbations that α multiplies in these rows."""
        increments = self.ensemble_part(rows, perturbations)
        return increments + self.static_part(rows, increments.shape[2:])


def of_group(values_by_field: Sequence[Any], group: list[int]) -> list[Any]:
    """Return the values of the fields in one group. If no field has one, there are none."""
    return [values_by_field[number] for number in group] if len(values_by_field) else []


def _distinct(pieces_by_field: Sequence[list[Piece]]) -> list[tuple[list[int], list[Piece]]]:
    """Return each distinct list of pieces that is not empty, after the places of the fields that have it."""
    places: dict[tuple[int, ...], list[int]] = {}
    for place, pieces in enumerate(pieces_by_field):
        if pieces:
            places.setdefault(tuple(map(id, pieces)), []).append(place)
    return [(sharing, pieces_by_field[sharing[0]]) for sharing in places.values()]


def _of_one_batch(
    scheme: Scheme, members: int, controls: dict[str, Array], groups: Sequence[list[int]], share: Share
) -> list[Increments]:
    """Return the increments of each group, from each covariance's part of a few control vectors."""
    space = scheme.space
    field_count = space.shape[0]
    localization = scheme.localization
    static: list[Any] = [[]] * field_count
    if scheme.static and "static" in controls:
        static = pieces_of(scheme.static, controls["static"], share)
    alpha = []
    if localization:
        alpha = alpha_pieces(localization, members * localization.times, controls["ensemble"], share)
    amplitudes = np.sqrt([scheme.weights.get(name, np.zeros(field_count)) for name in ("static", "ensemble")])
    ensemble_roots = []
    if scheme.ensemble_root:
        shared_maps = [share(root) for root in scheme.ensemble_root.values]
        ensemble_roots = [shared_maps[number] for number in scheme.ensemble_root.map_of_field]
    return [
        Increments(
            count=len(next(iter(controls.values()))),
            static=of_group(static, group),
            alpha=[_distinct(of_group(scale, group)) for scale in alpha],
            amplitudes=amplitudes[:, group],
            ensemble_roots=of_group(ensemble_roots, group),
            bands=share(localization.bands) if localization and localization.bands else None,
            band_of=[scale.band for scale in localization.scales] if localization else [],
            to_fine=space.coarse.to_fine.of_fields(group, share) if space.coarse else None,
        )
        for group in groups
    ]


def increments_of(
    scheme: Scheme, members: int, controls: Array, sizes: Sequence[int], groups: Sequence[list[int]], share: Share
) -> list[list[Increments]]:
    """Return for each group of fields the increments of the control vectors in these rows, in batches.

    `sizes` are the lengths of each covariance's part of a control vector. What follows those moves no field.
    """
    batch_size = max(_HELD // (members * scheme.space.grid.size), 1)
    by_batch = []
    for start in range(0, len(controls), batch_size):
        *parts, _ = np.split(np.asarray(controls[start : start + batch_size]), np.cumsum(sizes), axis=1)
        by_batch.append(_of_one_batch(scheme, members, dict(zip(scheme.weights, parts, strict=True)), groups, share))
    return [list(of_one_group) for of_one_group in zip(*by_batch, strict=True)]
