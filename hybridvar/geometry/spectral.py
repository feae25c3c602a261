"""This module applies truncated spectral transforms, as two small matrix products.

On every grid an isotropic correlation is diagonal in the wavenumber along x, so a field is

    f[y, x] = Σ_m X[x, m] Σ_j Y[y, j] c[j, m]

with Fourier modes X. On a plane Y holds Fourier modes too. On a latitude-longitude grid it differs with m.
"""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, padded_size, pytree

_POINTS_IN_A_BATCH = 4096
_GATHER_COST = 16  # of one gathered multiply-add, in multiply-adds inside a matrix product
_MODE_PADDING = 8  # a padded root has a multiple of this many modes each way


def fourier_modes(phase: Array, highest: int, samples: int) -> tuple[Array, Array]:
    """Return the real modes 1, √2 cos mθ, √2 sin mθ up to m = `highest`, as (points, modes), and the m of each.

    `phase` is θ at each point. The modes have unit mean square over `samples` even points of the circle, on which the
    sine at Nyquist vanishes.
    """
    mode = np.arange(min(2 * highest + 1, samples))
    wavenumber = (mode + 1) // 2
    angle = phase[:, None] * wavenumber
    is_cosine = (mode % 2 == 1) | (mode == 0)
    waves = np.where(is_cosine, np.cos(angle), np.sin(angle))
    has_no_sine = (mode == 0) | (2 * wavenumber == samples)
    return waves * np.where(has_no_sine, 1, np.sqrt(2)), wavenumber


def fold(values: Array, offsets: Array, samples: int, axis: int) -> Array:
    """Sum values at consecutive integer offsets over their periodic images, onto 0 … samples − 1 along `axis`."""
    values = np.moveaxis(values, axis, -1)
    zeros_before = offsets[0] % samples
    zeros_after = -(zeros_before + len(offsets)) % samples
    other_axes = [(0, 0)] * (values.ndim - 1)
    whole_periods = np.pad(values, [*other_axes, (zeros_before, zeros_after)])
    folded = whole_periods.reshape(*values.shape[:-1], -1, samples).sum(axis=-2)
    return np.moveaxis(folded, -1, axis)


def aligning_rotations(roots: Sequence[Array], weight: Array) -> list[Array]:
    """Return the rotations that make the roots (points, modes) of several correlations act as symmetric roots would.

    Each root U is rotated onto the one with the most modes, as closely as possible under the points' weights. That
    leaves its UUᵀ as it is.
    """
    widest = max(roots, key=lambda root: root.shape[1])
    rotations = []
    for root in roots:
        if root is widest or not root.size:
            rotations.append(np.eye(root.shape[1]))
        else:
            left, _, right = np.linalg.svd(root.T @ (weight[:, None] * widest), full_matrices=False)
            rotations.append(left @ right)
    return rotations


def _map_over_points(function: Callable[..., Tensor], *indices: Tensor) -> Tensor:
    """Apply a function to the indices of each point in turn, in batches that the adjoint gathers again.

    Large temporaries would cost more in page faults than in sums.
    """
    return jax.lax.map(jax.checkpoint(lambda point: function(*point)), indices, batch_size=_POINTS_IN_A_BATCH)


@pytree
class Basis:
    """A Basis synthesises fields from coefficients (batch, J, M), by J modes along y and M along x.

    The modes along y may be held on coarser rows than the grid's. Those are called the basis's rows.
    """

    y: Tensor  # (rows, J), or (M, rows, J)
    x: Tensor  # (nx, M)
    # Where the basis has coarser rows: the first of those that each row of the grid takes, and their weights.
    between: tuple[Tensor, Tensor] | None = None  # (ny,) and (ny, stencil)

    @property
    def held(self) -> int:
        """Return the number of values in one field on the basis's rows."""
        return self.y.shape[-2] * len(self.x)

    def onto_rows(self, values: Tensor, rows: slice = slice(None)) -> Tensor:
        """Interpolate values from the basis's rows, along their last axis but one, to these rows of the grid."""
        if self.between is None:
            return values[..., rows, :]
        first_row = self.between[0][rows]
        weight = self.between[1][rows]
        return sum(values[..., first_row + step, :] * weight[:, step, None] for step in range(weight.shape[1]))

    def expanded(self, rows: slice = slice(None)) -> "Basis":
        """Return the same basis with its modes along y on the grid's rows, or on some of them."""
        basis = self if self.between is None else jax.device_get(self)
        return Basis(basis.onto_rows(basis.y, rows), self.x)

    def _row_spectra(self, coefficients: Tensor) -> Tensor:
        """Sum over the modes along y, which leaves the Fourier coefficients of each row, (batch, rows, M)."""
        if self.y.ndim == 2:
            return self.y @ coefficients
        return (self.y @ coefficients.T.copy()).T  # in this order XLA does not transpose y, and is five times as fast

    def on_grid(self, coefficients: Tensor) -> Tensor:
        """Return the fields (batch, ny, nx) that have these coefficients."""
        return self.onto_rows(self._row_spectra(coefficients) @ self.x.T)

    def on_rows(self, coefficients: Array, rows: slice) -> Array:
        """Return some rows of the fields that have these coefficients, in NumPy."""
        basis = self if rows == slice(None) else self.expanded(rows)
        row_spectra = basis.onto_rows(basis._row_spectra(coefficients))
        return np.tensordot(row_spectra, self.x, (2, 1))

    def grid_is_cheaper(self, values_per_field: float) -> bool:
        """Return whether synthesising a whole field costs less than summing the modes at this many of its points."""
        return _GATHER_COST * values_per_field > self.held

    def _interpolate_between_rows(self, values: Tensor, offset: Tensor, y: Tensor) -> Tensor:
        """Interpolate flat values (basis's rows · nx, batch) to points in the grid's rows `y`, as (points, batch).

        `offset` is each point's place in its row, plus the start of its field if `values` has several end to end.
        """
        assert self.between is not None
        first_rows, row_weights = self.between
        nx = len(self.x)
        first_index = first_rows[y] * nx + offset
        weights = row_weights[y]

        def add_row(total: Tensor, row: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
            shift, weight = row
            gathered = values.at[first_index + shift].get(mode="promise_in_bounds")
            return total + gathered * weight[:, None], None

        zeros = jnp.zeros((len(y), values.shape[1]), values.dtype)
        shifts = nx * jnp.arange(weights.shape[1])
        interpolated, _ = jax.lax.scan(add_row, zeros, (shifts, weights.T))
        return interpolated

    def one_at(self, coefficients: Tensor, which: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Return the value of field `which[i]` at grid point (y[i], x[i]), as (points,)."""
        row_spectra = self._row_spectra(coefficients)
        if not self.grid_is_cheaper(len(y) / len(coefficients)):
            on_grid_rows = self.onto_rows(row_spectra)

            def sum_modes(which: Tensor, row: Tensor, column: Tensor) -> Tensor:
                return jnp.sum(on_grid_rows[which, row] * self.x[column])

            return _map_over_points(sum_modes, which, y, x)
        fields = row_spectra @ self.x.T
        if self.between is None:
            return fields[which, y, x]
        return self._interpolate_between_rows(fields.reshape(-1, 1), which * self.held + x, y)[:, 0]

    def all_at(self, coefficients: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Return the value of every field at each grid point (y[i], x[i]), as (points, batch)."""
        row_spectra = self._row_spectra(coefficients)
        if not self.grid_is_cheaper(len(y)):
            by_row = self.onto_rows(row_spectra).transpose(1, 0, 2)

            def sum_modes(row: Tensor, column: Tensor) -> Tensor:
                return jnp.sum(by_row[row] * self.x[column], axis=-1)

            return _map_over_points(sum_modes, y, x)
        flat_fields = (row_spectra @ self.x.T).reshape(len(coefficients), -1)
        if self.between is None:
            return flat_fields[:, y * len(self.x) + x].T
        return self._interpolate_between_rows(flat_fields.T, x, y)

    def variance(self, amplitude: Tensor) -> Array:
        """Return the variance (ny, nx) of a field whose independent coefficients have standard deviations (J, M)."""
        squared = Basis(np.square(self.expanded().y), np.square(self.x))
        return np.asarray(squared.on_grid(np.square(amplitude)[None])[0])


def _some_modes_along_y(basis: Basis, modes_y: slice, modes_x: slice) -> Array:
    """Return some of a basis's modes along y, on the grid's rows. `modes_x` counts only if they differ with m."""
    modes = np.asarray(basis.expanded().y)
    return modes[:, modes_y] if modes.ndim == 2 else modes[modes_x, :, modes_y]


@pytree
class SpectralRoot:
    """A SpectralRoot is the square root C^½ of a horizontal correlation.

    It takes a control vector of independent unit variables, one for each retained mode, to a field with correlation C.
    """

    basis: Any  # a `Basis`, or on a mesh a `PointBasis`
    amplitude: Tensor  # (J, M), zero for a discarded mode
    slot: Tensor  # (J, M), where each mode sits in the control vector
    size: int = field(metadata=STATIC)  # of the control vector

    @classmethod
    def sharing(cls, parts: Sequence[tuple[Basis, Array]]) -> list["SpectralRoot"]:
        """Build a root from each pair of a basis and its amplitudes, such that all take the same control vector.

        Mode (j, m) has the same place in that vector for all of them, and has a place if any of them retains it.
        """
        largest_shape = np.max([amplitude.shape for _, amplitude in parts], axis=0)
        retained = np.zeros(largest_shape, bool)
        for _, amplitude in parts:
            retained[np.nonzero(amplitude > 0)] = True
        slot = np.maximum(np.cumsum(retained) - 1, 0).reshape(retained.shape).astype(np.int32)
        size = int(retained.sum())
        roots = []
        for basis, amplitude in parts:
            count_y, count_x = amplitude.shape
            roots.append(cls(basis, amplitude, slot[:count_y, :count_x], size))
        return jax.device_put(roots)

    @classmethod
    def constant(cls, shape: tuple[int, int]) -> "SpectralRoot":
        """Return the root of a correlation that is 1 between all points of a grid of this shape."""
        ny, nx = shape
        basis = Basis(np.ones((ny, 1)), np.ones((nx, 1)))
        return cls.sharing([(basis, np.ones((1, 1)))])[0]

    def padded(self) -> "SpectralRoot":
        """Return the same correlation in arrays of a few sizes, so that a root which keeps changing compiles rarely."""
        if not isinstance(self.basis, Basis):
            return self
        count_y, count_x = self.amplitude.shape
        unpadded = (0, 0)
        more_y = (0, padded_size(count_y, _MODE_PADDING) - count_y)
        more_x = (0, padded_size(count_x, _MODE_PADDING) - count_x)
        padding_of_y = [unpadded, more_y] if self.basis.y.ndim == 2 else [more_x, unpadded, more_y]
        basis = Basis(np.pad(self.basis.y, padding_of_y), np.pad(self.basis.x, [unpadded, more_x]), self.basis.between)
        root = SpectralRoot(
            basis=basis,
            amplitude=np.pad(self.amplitude, [more_y, more_x]),
            slot=np.pad(self.slot, [more_y, more_x]),
            size=padded_size(self.size),
        )
        return jax.device_put(root)

    def overlap(self, other: "SpectralRoot") -> Array:
        """Return the covariance at each point, (ny, nx), of the fields that two roots make from one control vector."""
        count_y, count_x = np.minimum(self.amplitude.shape, other.amplitude.shape)
        shared_y = slice(count_y)
        shared_x = slice(count_x)
        products = Basis(
            _some_modes_along_y(self.basis, shared_y, shared_x) * _some_modes_along_y(other.basis, shared_y, shared_x),
            np.asarray(self.basis.x)[:, shared_x] * np.asarray(other.basis.x)[:, shared_x],
        )
        covariance_of_modes = self.amplitude[shared_y, shared_x] * other.amplitude[shared_y, shared_x]
        return np.asarray(products.on_grid(covariance_of_modes[None])[0])

    def coefficients(self, control: Tensor) -> Tensor:
        """Return the spectral coefficients (batch, J, M) that control vectors (batch, size) stand for."""
        return control[:, self.slot] * self.amplitude

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the fields (batch, ny, nx) that control vectors (batch, size) stand for."""
        return self.basis.on_grid(self.coefficients(control))

    def drawn(self, rng: np.random.Generator, count: int = 1) -> Array:
        """Draw random fields (count, ny, nx) with this correlation."""
        return np.asarray(self.on_grid(rng.standard_normal((count, self.size))))
