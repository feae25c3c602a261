"""C^½ at any points. The control has a grid of its own, and each point takes a weighted sum of a few of its values."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hybridvar.arrays import Array, Tensor, leading_root, pytree
from hybridvar.errors import InputError
from hybridvar.geometry.axis import lagrange
from hybridvar.geometry.correlation import Correlation
from hybridvar.geometry.earth import EARTH_RADIUS, degrees, unit_vectors
from hybridvar.geometry.latlon import latitude_longitude
from hybridvar.geometry.spectral import Basis, SpectralRoot, turns
from hybridvar.geometry.triangles import centre_of, frame_about

_FINE = 3  # grid spacings in a length, at which cubic interpolation misses the correlation by under 1e-3
_COARSEST = 7.5  # degrees
_MOST_VALUES = 130_000_000  # rows² · columns of a spectral grid
_LATTICE, _WIDTH = 0.75, 7  # in lengths, between the centres of Gaussians; and how many each way reach a point
_POLAR = 16  # rings, within which the nearest centres are sought one by one
_FEW = 2000  # points
_CHUNK = 20_000


@pytree
class PointBasis:
    """Like `Basis`, for a state of one row."""

    own: Basis | None  # to the control's grid; None if the coefficients are its values
    index: Tensor  # (points, stencil), into that grid
    weight: Tensor
    scale: Tensor  # (points,), to a variance of 1

    @property
    def held(self) -> int:
        return self.own.held if self.own else len(self.scale)

    def _values(self, coefficients: Tensor) -> Tensor:
        return (self.own.on_grid(coefficients) if self.own else coefficients).reshape(len(coefficients), -1)

    def all_at(self, coefficients: Tensor, y: Tensor, x: Tensor) -> Tensor:
        values, index, weight = self._values(coefficients).T, self.index[x], self.weight[x]
        return self.scale[x][:, None] * sum(values[index[:, s]] * weight[:, s, None] for s in range(index.shape[1]))

    def one_at(self, coefficients: Tensor, which: Tensor, y: Tensor, x: Tensor) -> Tensor:
        return self.scale[x] * jnp.sum(self._values(coefficients)[which[:, None], self.index[x]] * self.weight[x], 1)

    def on_grid(self, coefficients: Tensor) -> Tensor:
        def one(values: Tensor) -> Tensor:
            return self.scale * sum(values[self.index[:, s]] * self.weight[:, s] for s in range(self.index.shape[1]))

        return jax.lax.map(one, self._values(coefficients))[:, None]

    def on_rows(self, coefficients: Array, rows: slice) -> Array:
        return self.all_at(coefficients, 0, slice(None)).T[:, None]


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def _cubic(position: Array, size: int, periodic: bool) -> tuple[Array, Array]:
    """The four indices around each fractional one, and Lagrange's weights."""
    first = np.floor(position).astype(int) - 1
    first = first if periodic else np.clip(first, 0, size - 4)
    return (first[:, None] + np.arange(4)) % size, lagrange(position - first, 4)


def _among_neighbours(root: SpectralRoot) -> Array:
    """The covariance of the 16 values of a stencil, for each row that it may start in: (rows − 3, 16, 16)."""
    y, x = np.asarray(root.basis.expanded().y), np.asarray(root.basis.x)[:4]
    windows = np.lib.stride_tricks.sliding_window_view(y, 4, axis=1)
    by_wave = windows.swapaxes(2, 3) @ windows
    return np.einsum("myab,im,km->yaibk", by_wave, x, x, optimize=True).reshape(-1, 16, 16)


def _interpolated(
    axes: tuple[Array, Array], places: tuple[Array, Array], root: SpectralRoot, closed: bool
) -> PointBasis:
    count, covariances = len(places[0]), _among_neighbours(root)
    index, weight, variance = np.empty((count, 16), np.int32), np.empty((count, 16), np.float32), np.empty(count)
    for own in _chunks(count):
        (rows, along_y), (columns, along_x) = (
            _cubic((place[own] - axis[0]) / (axis[1] - axis[0]), len(axis), periodic)
            for axis, place, periodic in zip(axes, places, (False, closed), strict=True)
        )
        index[own] = (rows[:, :, None] * len(axes[1]) + columns[:, None]).reshape(-1, 16)
        weight[own] = (along_y[:, :, None] * along_x[:, None]).reshape(-1, 16)
        rounded, found = weight[own].astype(float), variance[own]
        for row in np.unique(rows[:, 0]):
            some = rounded[same := rows[:, 0] == row]
            found[same] = np.sum(some @ covariances[row] * some, axis=1)
    return PointBasis(root.basis, index, weight, variance**-0.5)


class _Lattice:
    """Evenly spaced centres on Gaussian latitudes, whose sum is an integral over the sphere, also at its poles."""

    def __init__(self, spacing: float) -> None:
        rings = int(np.ceil(np.pi * EARTH_RADIUS / spacing))
        angle, small = (np.arange(rings) + 0.75) * np.pi / (rings + 0.5), 1 / (8 * (rings + 0.5) ** 2)
        self.latitudes = np.degrees(angle + small / np.tan(angle)) - 90  # by Tricomi's expansion
        circles = np.cos(np.radians(self.latitudes))
        self.counts = np.maximum(np.ceil(2 * rings * circles).astype(np.int64), _WIDTH)
        self.areas = rings * circles * (1 - small / np.sin(angle) ** 2) / self.counts
        self.starts = np.cumsum(self.counts) - self.counts

    def vectors(self, ring: Array, place: Array) -> Array:
        return unit_vectors(self.latitudes[ring], 360 * place / self.counts[ring])

    def near(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """The ring of each centre that reaches each point, and its place on that ring: (points, stencil) each."""
        rings, steps = len(self.counts), np.arange(_WIDTH) - _WIDTH // 2
        own = ((latitude + 90) / 180 * rings).astype(int)
        ring = np.clip(own[:, None] + steps.repeat(_WIDTH), 0, rings - 1)
        place = (
            np.rint(longitude[:, None] / 360 * self.counts[ring]).astype(int) + np.tile(steps, _WIDTH)
        ) % self.counts[ring]
        if (polar := np.minimum(own, rings - 1 - own) < _POLAR - 4).any():
            caps = np.r_[:_POLAR, rings - _POLAR : rings]
            listed = caps.repeat(self.counts[caps]), np.concatenate([np.arange(count) for count in self.counts[caps]])
            found = KDTree(self.vectors(*listed)).query(unit_vectors(latitude[polar], longitude[polar]), _WIDTH**2)[1]
            ring[polar], place[polar] = listed[0][found], listed[1][found]
        return ring, place


def _convolved(latitude: Array, longitude: Array, length: float) -> SpectralRoot:
    """White noise on a lattice, smoothed by exp(−r²/L²). Only the noise near some point is in the control."""
    lattice, shape = _Lattice(_LATTICE * length), (len(latitude), _WIDTH**2)
    index, weight, parts = np.empty(shape, np.int32), np.empty(shape, np.float32), []
    for own in _chunks(len(latitude)):
        ring, place = lattice.near(latitude[own], longitude[own])
        centres, first, local = np.unique(lattice.starts[ring] + place, return_index=True, return_inverse=True)
        index[own] = local.reshape(ring.shape)
        offset = lattice.vectors(ring.ravel()[first], place.ravel()[first])[index[own]]
        offset -= unit_vectors(latitude[own], longitude[own])[:, None]
        square = np.einsum("psc,psc->ps", offset, offset) * (EARTH_RADIUS / length) ** 2
        weight[own] = np.exp(-square) * np.sqrt(lattice.areas[ring])
        parts.append(centres)
    used = np.unique(np.concatenate(parts))
    for own, centres in zip(_chunks(len(latitude)), parts, strict=True):
        index[own] = np.searchsorted(used, centres)[index[own]]
    basis = PointBasis(None, index, weight, np.einsum("ps,ps->p", weight, weight, dtype=float) ** -0.5)
    return SpectralRoot(basis, np.ones((1, len(used))), np.arange(len(used), dtype=np.int32)[None], len(used))


def roots_at(
    vectors: Array, correlations: Sequence[Correlation], discard: float, area: Callable[[], Array]
) -> list[SpectralRoot]:
    """The exact root of a latitude-longitude grid that covers the points, interpolated to them.

    A length of less than about a 130th of the domain would make that grid's matrices too large. The root is then a
    convolution, whose cost depends only on the number of points. A few points are their own control grid.
    """
    if len(vectors) <= _FEW:
        distances = EARTH_RADIUS * cdist(vectors, vectors)
        dense = [leading_root(own(distances), discard, unit_diagonal=True) for own in correlations]
        dense = list(map(np.matmul, dense, turns(dense, area()))) if len(dense) > 1 else dense
        return SpectralRoot.sharing([(Basis(np.ones((1, 1)), own), np.ones((1, own.shape[1]))) for own in dense])
    correlation = min(correlations, key=lambda own: own.length)
    step, centre = min(np.degrees(correlation.length / EARTH_RADIUS) / _FINE, _COARSEST), centre_of(vectors)
    places = degrees(vectors if centre is None else vectors @ frame_about(centre))
    if centre is None:
        count = int(np.ceil(180 / step))
        axes = np.linspace(-90, 90, count + 1), np.arange(2 * count) * 180 / count
    else:
        step = 180 / np.ceil(180 / step)
        south_north, west_east = (step * np.arange(own.min() // step - 1, own.max() // step + 3) for own in places)
        axes = south_north[np.abs(south_north) < 90 + 1e-9], west_east
    is_gaussian = correlation.shape == "gaussian"
    if len(axes[0]) ** 2 * len(axes[1]) <= _MOST_VALUES * (1 if is_gaussian else 3):
        roots = latitude_longitude(*axes).correlation_roots(correlations, discard)
        return jax.device_put([replace(own, basis=_interpolated(axes, places, own, centre is None)) for own in roots])
    if not is_gaussian or len(correlations) > 1:
        raise InputError("on this mesh, so short a length must be the only one, and of the shape gaussian.")
    return [jax.device_put(_convolved(*places, correlation.simple.length))]
