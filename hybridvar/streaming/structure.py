"""Compute the diagnostics of the perturbations, for an ensemble that stays on the disk.

They need the products of all fields with each other, band by band. So each field is transformed in turn, its spectral
coefficients go to a temporary file, and that is then read back a few modes at a time.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.berre import leading_fields
from hybridvar.covariance.calibration import Moments
from hybridvar.covariance.empirical import Pairs
from hybridvar.geometry import Space
from hybridvar.geometry.harmonic_analysis import is_closed, scalar_coefficients, wind_coefficients
from hybridvar.streaming.stored import StoredFields

_HELD = 20_000_000  # coefficients that are read back at a time


def _products_by_band(coefficients: Array, band_of_mode: Array, bands: int) -> Array:
    """Return each band's sums of products (bands, n, n) of coefficients (n, modes, K), whose bands ascend."""
    count, _, members = coefficients.shape
    modes_at_a_time = max(_HELD // (count * members), 1)
    products = np.zeros((bands, count, count))
    for band in range(bands):
        first, last = np.searchsorted(band_of_mode, [band, band + 1])
        for start in range(first, last, modes_at_a_time):
            block = np.asarray(coefficients[:, start : min(start + modes_at_a_time, last)]).reshape(count, -1)
            products[band] += block @ block.T
    return products


@dataclass(frozen=True)
class PerturbationsOnDisk:
    """PerturbationsOnDisk are the `Perturbations` at the time of a streamed analysis, read one field at a time."""

    source: StoredFields
    scratch: Path  # a folder with room for the ensemble in double precision

    def __len__(self) -> int:
        return len(self.source.now.labels)

    def of_field(self, field: int) -> Array:
        """Read one field of every member, (K, ny, nx)."""
        return self.source.perturbations(field)

    def pair_sums(self, pairs: Pairs, fields: Array) -> Array:
        """Return the sums over pairs of points that an empirical localisation needs, without any shifted members."""
        return replace(self.source, shifted=[]).pair_sums(pairs, fields)

    def _transformed(self, space: Space) -> Iterator[tuple[int, Array, Array]]:
        """Yield each field's number, its perturbations, and its coefficients (K, J, M), with k ψ and k χ for a wind."""
        for field in np.flatnonzero(~space.is_wind).tolist():
            values = self.of_field(field)
            yield field, values, scalar_coefficients(space.grid, values[:, None])[:, 0]
        for wind in space.winds:
            for u_field, v_field in zip(space.indices(wind.u), space.indices(wind.v), strict=True):
                u = self.of_field(u_field)
                v = self.of_field(v_field)
                rotational, divergent = wind_coefficients(space.grid, *space.turned(wind, u[:, None], v[:, None], -1))
                yield u_field, u, rotational[:, 0]
                yield v_field, v, divergent[:, 0]

    def moments(self, space: Space) -> Moments:
        """Return the sums of products that `covariance.calibration.moments` gives in memory."""
        grid = space.grid
        harmonics = grid.harmonics
        field_count = space.shape[0]
        band = np.asarray(harmonics.band).ravel()
        modes = np.argsort(band, kind="stable")[np.sum(band < 0) :]  # those that are in a band
        place_of_balanced = {field: field_count + place for place, field in enumerate(leading_fields(space))}
        square = np.zeros(field_count)
        means = np.zeros((len(self), field_count))

        def by_mode(coefficients: Array) -> Array:
            return np.asarray(coefficients).reshape(len(self), -1).T[modes]

        with tempfile.TemporaryFile(dir=self.scratch) as file:
            stored = np.memmap(file, float, "w+", shape=(field_count + len(place_of_balanced), len(modes), len(self)))
            for field, values, coefficients in self._transformed(space):
                square[field] = np.einsum("kyx,kyx,yx->", values, values, grid.area)
                means[:, field] = values.mean(axis=(1, 2))
                stored[field] = by_mode(coefficients)
                if field in place_of_balanced:
                    stored[place_of_balanced[field]] = by_mode(harmonics.balanced(coefficients))
            spectral = _products_by_band(stored, band[modes], harmonics.bands)
        is_periodic_plane = is_closed(grid) and grid.y.periodic
        mean_winds = means * (space.is_wind & is_periodic_plane)
        return Moments(spectral, square, mean_winds.T @ mean_winds, freedom=len(self) - 1, local=np.zeros(0))
