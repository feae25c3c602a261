"""Truncated spectral transforms, applied as two small matrix products.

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

_BATCH = 4096  # points
_GATHER_COST = 16  # of one gathered multiply-add, in multiply-adds inside a matrix product


def fourier_modes(phase: Array, highest: int, samples: int) -> tuple[Array, Array]:
    """Real modes 1, √2 cos mθ, √2 sin mθ up to m = `highest`, as (points, modes), and the m of each.

    They have unit mean square over `samples` even points of the circle, on which the sine at Nyquist vanishes.
    """
    count = min(2 * highest + 1, samples)
    mode = np.arange(count)
    wavenumber = (mode + 1) // 2
    angle = phase[:, None] * wavenumber
    waves = np.where((mode % 2 == 1) | (mode == 0), np.cos(angle), np.sin(angle))
    return waves * np.where((mode == 0) | (2 * wavenumber == samples), 1, np.sqrt(2)), wavenumber


def fold(values: Array, offsets: Array, samples: int, axis: int) -> Array:
    """Sum values at consecutive integer offsets over their periodic images, onto 0 … samples − 1."""
    values = np.moveaxis(values, axis, -1)
    before = offsets[0] % samples
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, -(before + len(offsets)) % samples)])
    return np.moveaxis(padded.reshape(*values.shape[:-1], -1, samples).sum(axis=-2), -1, axis)


def turns(roots: Sequence[Array], weight: Array) -> list[Array]:
    """For roots (points, modes) of several correlations: the rotations that make them act as symmetric roots would.

    Each goes onto the widest, as closely as possible under the points' weights. That leaves its UUᵀ as it is.
    """
    lead, found = max(roots, key=lambda own: own.shape[1]), []
    for root in roots:
        if root is lead or not root.size:
            found.append(np.eye(root.shape[1]))
        else:
            left, _, right = np.linalg.svd(root.T @ (weight[:, None] * lead), full_matrices=False)
            found.append(left @ right)
    return found


def _for_each_point(function: Callable[..., Tensor], *indices: Tensor) -> Tensor:
    """In batches that the adjoint gathers again. Large temporaries would cost more in page faults than in sums."""
    return jax.lax.map(jax.checkpoint(lambda point: function(*point)), indices, batch_size=_BATCH)


@pytree
class Basis:
    """Synthesis from coefficients (batch, J, M)."""

    y: Tensor  # (ny, J), or (M, ny, J)
    x: Tensor  # (nx, M)
    # Where `y` is on coarser rows of its own: the first of those that each row of the grid takes, and their weights.
    between: tuple[Tensor, Tensor] | None = None  # (ny,) and (ny, stencil)

    @property
    def held(self) -> int:
        """The number of values in one field."""
        return self.y.shape[-2] * len(self.x)

    def onto_rows(self, values: Tensor, rows: slice = slice(None)) -> Tensor:
        """From its own rows, along the last axis but one, to these of the grid."""
        if self.between is None:
            return values[..., rows, :]
        first, weight = (own[rows] for own in self.between)
        return sum(values[..., first + step, :] * weight[:, step, None] for step in range(weight.shape[1]))

    def expanded(self, rows: slice = slice(None)) -> "Basis":
        """With `y` on the grid's rows, or on some of them."""
        own = self if self.between is None else jax.device_get(self)
        return Basis(own.onto_rows(own.y, rows), self.x)

    def _rows(self, coefficients: Tensor) -> Tensor:
        if self.y.ndim == 2:
            return self.y @ coefficients
        return (self.y @ coefficients.T.copy()).T  # in this order XLA does not transpose y, and is five times as fast

    def on_grid(self, coefficients: Tensor) -> Tensor:
        """The fields, (batch, ny, nx)."""
        return self.onto_rows(self._rows(coefficients) @ self.x.T)

    def on_rows(self, coefficients: Array, rows: slice) -> Array:
        """`on_grid` for some rows, in NumPy."""
        own = self if rows == slice(None) else self.expanded(rows)
        return np.tensordot(own.onto_rows(own._rows(coefficients)), self.x, (2, 1))

    def _grid_is_cheaper(self, values_per_field: float) -> bool:
        return _GATHER_COST * values_per_field > self.held

    def _between_rows(self, values: Tensor, offset: Tensor, y: Tensor) -> Tensor:
        """From values (own rows · nx, batch), and each point's place in its row."""
        assert self.between is not None
        first, weight = self.between[0][y] * len(self.x) + offset, self.between[1][y]

        def add(total: Tensor, step: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
            return total + values.at[first + step[0]].get(mode="promise_in_bounds") * step[1][:, None], None

        start = jnp.zeros((len(y), values.shape[1]), values.dtype)
        return jax.lax.scan(add, start, (len(self.x) * jnp.arange(weight.shape[1]), weight.T))[0]

    def one_at(self, coefficients: Tensor, which: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Field `which[i]` at grid point (y[i], x[i]), as (points,)."""
        rows = self._rows(coefficients)
        if not self._grid_is_cheaper(len(y) / len(coefficients)):
            rows = self.onto_rows(rows)
            return _for_each_point(lambda which, y, x: jnp.sum(rows[which, y] * self.x[x]), which, y, x)
        if self.between is None:
            return (rows @ self.x.T)[which, y, x]
        return self._between_rows((rows @ self.x.T).reshape(-1, 1), which * self.held + x, y)[:, 0]

    def all_at(self, coefficients: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Every field at each grid point (y[i], x[i]), as (points, batch)."""
        rows = self._rows(coefficients)
        if not self._grid_is_cheaper(len(y)):
            by_row = self.onto_rows(rows).transpose(1, 0, 2)
            return _for_each_point(lambda y, x: jnp.sum(by_row[y] * self.x[x], axis=-1), y, x)
        fields = (rows @ self.x.T).reshape(len(coefficients), -1)
        return fields[:, y * len(self.x) + x].T if self.between is None else self._between_rows(fields.T, x, y)

    def variance(self, amplitude: Tensor) -> Array:
        """The variance (ny, nx) of fields whose coefficients are independent, of standard deviation (J, M)."""
        squared = Basis(np.square(self.expanded().y), np.square(self.x))
        return np.asarray(squared.on_grid(np.square(amplitude)[None])[0])


@pytree
class SpectralRoot:
    """C^½: from independent unit variables, one for each retained mode, to a field with correlation C."""

    basis: Any  # a `Basis`, or on a mesh a `PointBasis`
    amplitude: Tensor  # (J, M), zero for a discarded mode
    slot: Tensor  # (J, M), where each mode sits in the control vector
    size: int = field(metadata=STATIC)

    @classmethod
    def sharing(cls, parts: Sequence[tuple[Basis, Array]]) -> list["SpectralRoot"]:
        """From the basis and amplitude of each. Mode (j, m) of all of them has the same place in the control vector."""
        kept = np.zeros(np.max([amplitude.shape for *_, amplitude in parts], axis=0), bool)
        for *_, amplitude in parts:
            kept[np.nonzero(amplitude > 0)] = True
        slot, size = np.maximum(np.cumsum(kept) - 1, 0).reshape(kept.shape).astype(np.int32), int(kept.sum())
        return jax.device_put([cls(basis, own, slot[*map(slice, own.shape)], size) for basis, own in parts])

    @classmethod
    def constant(cls, shape: tuple[int, int]) -> "SpectralRoot":
        """A correlation of 1 everywhere."""
        return cls.sharing([(Basis(np.ones((shape[0], 1)), np.ones((shape[1], 1))), np.ones((1, 1)))])[0]

    def padded(self) -> "SpectralRoot":
        """The same correlation in arrays of a few sizes, so that a root which keeps changing compiles rarely."""
        if not isinstance(self.basis, Basis):
            return self
        j, m = ((0, padded_size(count, 8) - count) for count in self.amplitude.shape)
        y = np.pad(self.basis.y, [m, (0, 0), j][-self.basis.y.ndim :])
        arrays = (
            Basis(y, np.pad(self.basis.x, [(0, 0), m]), self.basis.between),
            np.pad(self.amplitude, [j, m]),
            np.pad(self.slot, [j, m]),
        )
        return jax.device_put(SpectralRoot(*arrays, padded_size(self.size)))

    def overlap(self, other: "SpectralRoot") -> Array:
        """The covariance at each point, (ny, nx), of the fields that two roots make from one control vector."""
        j, m = map(slice, np.minimum(self.amplitude.shape, other.amplitude.shape))
        rows = [np.asarray(own.basis.expanded().y)[(m, ..., j)[own.basis.y.ndim == 2 :]] for own in (self, other)]
        both = Basis(rows[0] * rows[1], np.asarray(self.basis.x)[:, m] * np.asarray(other.basis.x)[:, m])
        return np.asarray(both.on_grid((self.amplitude[j, m] * other.amplitude[j, m])[None])[0])

    def coefficients(self, control: Tensor) -> Tensor:
        """(batch, size) to (batch, J, M)."""
        return control[:, self.slot] * self.amplitude

    def on_grid(self, control: Tensor) -> Tensor:
        """(batch, size) to (batch, ny, nx)."""
        return self.basis.on_grid(self.coefficients(control))

    def drawn(self, rng: np.random.Generator, count: int = 1) -> Array:
        """Random fields with this correlation."""
        return np.asarray(self.on_grid(rng.standard_normal((count, self.size))))
