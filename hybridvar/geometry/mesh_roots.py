"""This module builds the square root C^½ of a correlation at any points on the sphere.

The control has a grid of its own, and each point takes a weighted sum of a few of that grid's values.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hybridvar.arrays import Array, Tensor, distinct, pytree
from hybridvar.errors import InputError
from hybridvar.geometry.axis import cubic_stencil
from hybridvar.geometry.correlation import Correlation
from hybridvar.geometry.earth import EARTH_RADIUS, degrees, unit_vectors
from hybridvar.geometry.latlon import latitude_longitude
from hybridvar.geometry.spectral import Basis, SpectralRoot, aligning_rotations
from hybridvar.geometry.triangles import centre_of, frame_about
from hybridvar.matrices import leading_root

FEW_POINTS = 2000  # points, up to which they are their own control grid
_POINTS_IN_A_CHUNK = 4000  # whose stencils stay in the cache

# These describe a control grid of latitudes and longitudes.
_STEPS_PER_LENGTH = 3  # at which cubic interpolation misses the correlation by under 1e-3
_COARSEST_STEP = 7.5  # degrees
_MOST_VALUES = 130_000_000  # rows² · columns; three times as many for a correlation that cannot be a convolution
_CUBIC = 4  # nodes of a cubic, each way
_BICUBIC = _CUBIC**2

# These describe the lattice of a convolution.
_LATTICE_SPACING = 0.75  # lengths, between the centres of Gaussians
_CENTRES_ACROSS = 7  # how many centres reach a point, along a ring and across the rings
_CAP_RINGS = 16  # round each pole, among whose centres the nearest are sought one by one
_CAP_MARGIN = 4  # rings of a cap that hold centres for that search, but no points


@pytree
class PointBasis:
    """A PointBasis does for a mesh what a `Basis` does for a grid: it synthesises fields from coefficients.

    The state is one row, so the argument `x` of its methods is the index of a point, and `y` and `rows` are ignored.
    """

    control_basis: Basis | None  # to the control's grid; None if the coefficients are that grid's values
    index: Tensor  # (points, stencil), into that grid
    weight: Tensor
    scale: Tensor  # (points,), to a variance of 1

    @property
    def held(self) -> int:
        """Return the number of values in one field: on the control's grid if that is spectral, else at the points."""
        return self.control_basis.held if self.control_basis else len(self.scale)

    def _on_control_grid(self, coefficients: Tensor) -> Tensor:
        """Return the flat fields (batch, values) on the control's grid."""
        fields = self.control_basis.on_grid(coefficients) if self.control_basis else coefficients
        return fields.reshape(len(coefficients), -1)

    def all_at(self, coefficients: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Return the value of every field at each of the points `x`, as (points, batch)."""
        values = self._on_control_grid(coefficients).T
        index = self.index[x]
        weight = self.weight[x]
        terms = (values[index[:, node]] * weight[:, node, None] for node in range(index.shape[1]))
        return self.scale[x][:, None] * sum(terms)

    def one_at(self, coefficients: Tensor, which: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Return the value of field `which[i]` at point `x[i]`, as (points,)."""
        stencil_values = self._on_control_grid(coefficients)[which[:, None], self.index[x]]
        return self.scale[x] * jnp.sum(stencil_values * self.weight[x], axis=1)

    def on_grid(self, coefficients: Tensor) -> Tensor:
        """Return the fields at all points, (batch, 1, points)."""

        def interpolate(values: Tensor) -> Tensor:
            def add_node(total: Tensor, node: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
                index, weight = node
                return total + values[index] * weight, None

            zeros = jnp.zeros(len(self.scale), jnp.result_type(values, self.weight))
            total, _ = jax.lax.scan(add_node, zeros, (self.index.T, self.weight.T))  # whose body is compiled once
            return self.scale * total

        return jax.lax.map(interpolate, self._on_control_grid(coefficients))[:, None]

    def on_rows(self, coefficients: Array, rows: slice) -> Array:
        """Return the fields at all points, (batch, 1, points), in NumPy."""
        return self.all_at(coefficients, 0, slice(None)).T[:, None]


def _chunks(count: int) -> list[slice]:
    """Split this many points into slices that are small enough to be worked on at once."""
    return [slice(start, start + _POINTS_IN_A_CHUNK) for start in range(0, count, _POINTS_IN_A_CHUNK)]


def _cubic_stencil(axis: Array, coordinate: Array, periodic: bool) -> tuple[Array, Array]:
    """Return the four indices of an even axis around each coordinate, and Lagrange's weights, (points, 4) each."""
    position = (coordinate - axis[0]) / (axis[1] - axis[0])
    return cubic_stencil(position, len(axis), periodic)


def _stencil_covariances(root: SpectralRoot) -> Array:
    """Return the covariance of a bicubic stencil's 16 values, for each row that it may start in: (rows − 3, 16, 16).

    It is the same in every column, so the first four columns stand for all.
    """
    modes_y = np.asarray(root.basis.expanded().y)
    modes_x = np.asarray(root.basis.x)[:_CUBIC]
    windows = np.lib.stride_tricks.sliding_window_view(modes_y, _CUBIC, axis=1)
    between_rows = windows.swapaxes(2, 3) @ windows  # (M, first row, 4, 4)
    covariances = np.einsum("myab,im,km->yaibk", between_rows, modes_x, modes_x, optimize=True)
    return covariances.reshape(-1, _BICUBIC, _BICUBIC)


def _interpolated_variance(weight: Array, first_row: Array, covariances: Array) -> Array:
    """Return the variance wᵀ C w of each point, from its stencil's weights w and the row that its stencil starts in."""
    variance = np.empty(len(weight))
    for row in np.unique(first_row):
        in_row = first_row == row
        row_weight = weight[in_row]
        variance[in_row] = np.sum(row_weight @ covariances[row] * row_weight, axis=1)
    return variance


def _interpolated_basis(
    root: SpectralRoot, axes: tuple[Array, Array], latitude: Array, longitude: Array, periodic: bool
) -> PointBasis:
    """Return the basis that interpolates a root bicubically to points, and restores a variance of 1 at each.

    `axes` holds the latitudes and longitudes of the root's grid, and `periodic` says whether the longitudes close.
    """
    grid_latitude, grid_longitude = axes
    covariances = _stencil_covariances(root)
    count = len(latitude)
    index = np.empty((count, _BICUBIC), np.int32)
    weight = np.empty((count, _BICUBIC), np.float32)
    variance = np.empty(count)
    for chunk in _chunks(count):
        rows, weight_y = _cubic_stencil(grid_latitude, latitude[chunk], periodic=False)
        columns, weight_x = _cubic_stencil(grid_longitude, longitude[chunk], periodic)
        index[chunk] = (rows[:, :, None] * len(grid_longitude) + columns[:, None]).reshape(-1, _BICUBIC)
        weight[chunk] = (weight_y[:, :, None] * weight_x[:, None]).reshape(-1, _BICUBIC)
        rounded_weight = weight[chunk].astype(float)
        variance[chunk] = _interpolated_variance(rounded_weight, rows[:, 0], covariances)
    return PointBasis(root.basis, index, weight, scale=variance**-0.5)


class _Lattice:
    """A _Lattice holds evenly spaced centres on rings at Gaussian latitudes.

    A sum over the centres, weighted by their areas, is an integral over the sphere, also at its poles.
    """

    def __init__(self, spacing: float) -> None:
        """Lay out centres that are about `spacing` metres apart."""
        rings = int(np.ceil(np.pi * EARTH_RADIUS / spacing))
        # Tricomi's expansion gives the Gaussian latitudes, as a first guess and a small correction.
        from_south_pole = (np.arange(rings) + 0.75) * np.pi / (rings + 0.5)
        correction = 1 / (8 * (rings + 0.5) ** 2)
        self.latitudes = np.degrees(from_south_pole + correction / np.tan(from_south_pole)) - 90
        radii = np.cos(np.radians(self.latitudes))
        self.counts = np.maximum(np.ceil(2 * rings * radii).astype(np.int64), _CENTRES_ACROSS)  # of centres in a ring
        self.areas = rings * radii * (1 - correction / np.sin(from_south_pole) ** 2) / self.counts  # of one centre
        self.starts = np.cumsum(self.counts) - self.counts  # the flat index of each ring's first centre

    def vectors(self, ring: Array, place: Array) -> Array:
        """Return the unit vectors of the centres at these places on these rings."""
        return unit_vectors(self.latitudes[ring], 360 * place / self.counts[ring])

    def near(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """Return the ring of each centre that reaches each point, and its place on the ring: (points, stencil) each."""
        rings = len(self.counts)
        steps = np.arange(_CENTRES_ACROSS) - _CENTRES_ACROSS // 2
        home_ring = ((latitude + 90) / 180 * rings).astype(int)
        near_rings = np.clip(home_ring[:, None] + steps, 0, rings - 1)
        counts = self.counts[near_rings]
        first_place = (np.rint(longitude[:, None] / 360 * counts).astype(int) + steps[0]) % counts
        place = first_place[:, :, None] + (steps - steps[0])
        wraps = place[:, :, -1] >= counts
        place[wraps] %= counts[wraps, None]
        ring = near_rings.repeat(_CENTRES_ACROSS, axis=1)
        place = place.reshape(ring.shape)
        polar = np.minimum(home_ring, rings - 1 - home_ring) < _CAP_RINGS - _CAP_MARGIN
        if polar.any():
            ring[polar], place[polar] = self._nearest_in_caps(latitude[polar], longitude[polar])
        return ring, place

    def _nearest_in_caps(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """Return the rings and places of the centres nearest to points near a pole, where rings curve too tightly."""
        rings = len(self.counts)
        cap_rings = np.r_[:_CAP_RINGS, rings - _CAP_RINGS : rings]
        ring = cap_rings.repeat(self.counts[cap_rings])
        place = np.concatenate([np.arange(count) for count in self.counts[cap_rings]])
        _, nearest = KDTree(self.vectors(ring, place)).query(unit_vectors(latitude, longitude), _CENTRES_ACROSS**2)
        return ring[nearest], place[nearest]


def _gaussian_stencil(
    lattice: _Lattice, latitude: Array, longitude: Array, length: float
) -> tuple[Array, Array, Array]:
    """Return the flat indices of the centres that reach some points, and each point's stencil among those centres.

    A stencil is an index into the returned centres and a weight exp(−r²/L²) √area, (points, stencil) each.
    """
    ring, place = lattice.near(latitude, longitude)
    centre_of_node = lattice.starts[ring] + place
    centres = distinct(centre_of_node)
    index = np.searchsorted(centres, centre_of_node)
    ring_of_centre = np.searchsorted(lattice.starts, centres, side="right") - 1
    centre_vectors = lattice.vectors(ring_of_centre, centres - lattice.starts[ring_of_centre])
    cosines = (centre_vectors.take(index, axis=0) @ unit_vectors(latitude, longitude)[:, :, None])[..., 0]
    squared_lengths = (2 - 2 * cosines) * (EARTH_RADIUS / length) ** 2
    return centres, index, np.exp(-squared_lengths, dtype=np.float32) * np.sqrt(lattice.areas, dtype=np.float32)[ring]


def _convolution_root(latitude: Array, longitude: Array, length: float) -> SpectralRoot:
    """Return the root of a Gaussian correlation as white noise on a lattice, smoothed by exp(−r²/L²).

    Only the noise near some point is in the control.
    """
    lattice = _Lattice(_LATTICE_SPACING * length)
    shape = (len(latitude), _CENTRES_ACROSS**2)
    index = np.empty(shape, np.int32)
    weight = np.empty(shape, np.float32)
    chunks = _chunks(len(latitude))
    centres_by_chunk = []
    for chunk in chunks:
        centres, index[chunk], weight[chunk] = _gaussian_stencil(lattice, latitude[chunk], longitude[chunk], length)
        centres_by_chunk.append(centres)

    # Each chunk has numbered its centres by itself. Number them again, among those of all chunks.
    used_centres = distinct(np.concatenate(centres_by_chunk))
    for chunk, centres in zip(chunks, centres_by_chunk, strict=True):
        index[chunk] = np.searchsorted(used_centres, centres)[index[chunk]]

    variance = np.einsum("ps,ps->p", weight, weight, dtype=float)
    size = len(used_centres)
    return SpectralRoot(
        basis=PointBasis(None, index, weight, scale=variance**-0.5),
        amplitude=np.ones((1, size)),
        slot=np.arange(size, dtype=np.int32)[None],
        size=size,
    )


def _dense_roots(
    vectors: Array, correlations: Sequence[Correlation], discard: float, area: Callable[[], Array]
) -> list[SpectralRoot]:
    """Return the root of each correlation from the eigenvectors of its whole matrix between the points."""
    distances = EARTH_RADIUS * cdist(vectors, vectors)
    roots = [leading_root(correlation(distances), discard, unit_diagonal=True) for correlation in correlations]
    if len(roots) > 1:
        roots = [root @ rotation for root, rotation in zip(roots, aligning_rotations(roots, area()), strict=True)]
    return SpectralRoot.sharing([(Basis(np.ones((1, 1)), root), np.ones((1, root.shape[1]))) for root in roots])


def _global_axes(longest_step: float) -> tuple[Array, Array]:
    """Return the latitudes and longitudes of a global grid whose step in degrees is at most this."""
    intervals = int(np.ceil(180 / longest_step))
    return np.linspace(-90, 90, intervals + 1), np.arange(2 * intervals) * 180 / intervals


def _regional_axes(longest_step: float, latitude: Array, longitude: Array) -> tuple[Array, Array]:
    """Return the latitudes and longitudes of a grid that covers some points, with a margin for cubic stencils."""
    step = 180 / np.ceil(180 / longest_step)

    def covering(coordinate: Array) -> Array:
        return step * np.arange(coordinate.min() // step - 1, coordinate.max() // step + 3)

    grid_latitude = covering(latitude)
    return grid_latitude[np.abs(grid_latitude) < 90 + 1e-9], covering(longitude)


def roots_at(
    vectors: Array, correlations: Sequence[Correlation], discard: float, area: Callable[[], Array]
) -> list[SpectralRoot]:
    """Return the root of each correlation at points given as unit vectors. The roots share one control vector.

    Usually a root is the exact one of a latitude-longitude grid that covers the points, interpolated to them. A length
    of less than about a 130th of the domain would make that grid's matrices too large. The root is then a convolution,
    whose cost depends only on the number of points. A few points are their own control grid, and only they, with
    several correlations, call `area` for the share of the domain that each stands for.
    """
    if len(vectors) <= FEW_POINTS:
        return _dense_roots(vectors, correlations, discard, area)

    shortest = min(correlations, key=lambda correlation: correlation.length)
    step = min(np.degrees(shortest.length / EARTH_RADIUS) / _STEPS_PER_LENGTH, _COARSEST_STEP)
    centre = centre_of(vectors)
    if centre is None:
        latitude, longitude = degrees(vectors)
        axes = _global_axes(step)
    else:
        # The region is rotated onto the equator, where a grid covers it most evenly.
        latitude, longitude = degrees(vectors @ frame_about(centre))
        axes = _regional_axes(step, latitude, longitude)

    is_gaussian = shortest.shape == "gaussian"
    most_values = _MOST_VALUES if is_gaussian else 3 * _MOST_VALUES
    if len(axes[0]) ** 2 * len(axes[1]) <= most_values:
        roots = []
        for root in latitude_longitude(*axes).correlation_roots(correlations, discard):
            basis = _interpolated_basis(root, axes, latitude, longitude, periodic=centre is None)
            roots.append(replace(root, basis=basis))
        return jax.device_put(roots)
    if not is_gaussian or len(correlations) > 1:
        raise InputError("on this mesh, so short a length must be the only one, and of the shape gaussian.")
    return [jax.device_put(_convolution_root(latitude, longitude, shortest.simple.length))]
