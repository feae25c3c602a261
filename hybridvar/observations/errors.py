"""R, the covariance of the reports' errors, as an object:  R = Σ C Σ,  with standard deviations Σ and correlations C.

Every method takes R only through `whiten`, which applies R^−½ = C^−½ Σ⁻¹. C^−½ is the symmetric root, so that a
whitened value still belongs mostly to its own report, and a filter can localise it there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from hybridvar.arrays import Array, Tensor, is_traced, symmetric_root
from hybridvar.errors import InputError
from hybridvar.observations.correlations import CorrelationMatrix, Correlations, Kernel

_EXACT = 1500  # reports in one group, up to which its root is exact
_NEIGHBOURS = 40  # on which each report of a larger group is conditioned
_SINGULAR = 1e-7  # the least eigenvalue of a correlation, or variance that is left to a report by its neighbours
_BATCH = 1000  # small matrices at a time

Entries = tuple[Array, Array, Array]  # the rows, columns and values of a part of a sparse matrix


def _by_row(sigma: Tensor, values: Tensor) -> Tensor:
    """Shape one number for each report so that it broadcasts against values (p, …)."""
    return sigma.reshape(-1, *[1] * (values.ndim - 1))


@dataclass(frozen=True, eq=False)
class ObservationError:
    """An ObservationError is R for errors that are independent. Arrays have one row for each report."""

    sigma: Tensor

    @property
    def decorrelation(self) -> csr_array | None:
        """Return C^−½, or None if C is the identity."""
        return None

    def whiten(self, values: Tensor) -> Tensor:
        """Return R^−½ `values`."""
        return values / _by_row(self.sigma, values)

    def whiten_adjoint(self, whitened: Tensor) -> Tensor:
        """Return (R^−½)ᵀ `whitened`."""
        return whitened / _by_row(self.sigma, whitened)

    def colour(self, whitened: Array) -> Array:
        """Return R^½ `whitened`, which undoes `whiten`."""
        return whitened * _by_row(self.sigma, whitened)

    def correlation(self, rows: Array) -> Array:
        """Return C among the reports in these rows."""
        return np.eye(len(rows))

    def block(self, rows: Array) -> Array:
        """Return R among the reports in these rows."""
        return self.correlation(rows) * np.outer(self.sigma[rows], self.sigma[rows])

    def weigh(self, values: Tensor) -> Tensor:
        """Return R⁻¹ `values`."""
        return self.whiten_adjoint(self.whiten(values))

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw one error for each report."""
        return self.colour(rng.standard_normal(len(self.sigma)))


@dataclass(frozen=True, eq=False)
class CorrelatedError(ObservationError):
    """A CorrelatedError is R for reports whose errors are correlated within groups."""

    correlations: Correlations

    @cached_property
    def decorrelation(self) -> csr_array:
        rows, columns, values = map(np.concatenate, zip(*_inverse_roots(self.correlations), strict=True))
        return csr_array((values, (rows, columns)), shape=(len(self.sigma),) * 2)

    def whiten(self, values: Array) -> Array:
        return self.decorrelation @ super().whiten(np.asarray(values))

    def whiten_adjoint(self, whitened: Array) -> Array:
        return super().whiten_adjoint(self.decorrelation.T @ np.asarray(whitened))

    def colour(self, whitened: Array) -> Array:
        return super().colour(spsolve(self.decorrelation.tocsc(), whitened).reshape(whitened.shape))

    def correlation(self, rows: Array) -> Array:
        return self.correlations[rows].matrix()


@dataclass(frozen=True, eq=False)
class DenseError(ObservationError):
    """A DenseError is R with a whole matrix of correlations, in NumPy or JAX. The building blocks use it."""

    matrix: Tensor

    def _root(self, power: int) -> Tensor:
        """Return C^½ or C^−½, as `power` is 1 or −1."""
        if is_traced(self.matrix):
            return symmetric_root(self.matrix, power)
        values, vectors = np.linalg.eigh(np.asarray(self.matrix, float))
        return vectors * values ** (power / 2) @ vectors.T

    @cached_property
    def decorrelation(self) -> csr_array:
        return csr_array(self._root(-1))

    def whiten(self, values: Tensor) -> Tensor:
        return self._root(-1) @ super().whiten(values)

    def whiten_adjoint(self, whitened: Tensor) -> Tensor:
        return super().whiten_adjoint(self._root(-1) @ whitened)

    def colour(self, whitened: Array) -> Array:
        return super().colour(self._root(1) @ whitened)

    def correlation(self, rows: Array) -> Array:
        return self.matrix[rows][:, rows]


def error_of(sigma: Tensor, correlations: Correlations | CorrelationMatrix | None) -> ObservationError:
    """Return R from the standard deviations of some reports, and any correlations among them."""
    if isinstance(correlations, CorrelationMatrix):
        return DenseError(sigma, correlations.values)
    if correlations is None or not np.any(correlations.group >= 0):
        return ObservationError(sigma)
    return CorrelatedError(sigma, correlations)


def _inverse_roots(correlations: Correlations) -> Iterator[Entries]:
    """Yield the entries of C^−½. Groups of one kernel and one size are taken together."""
    independent = np.flatnonzero(correlations.group < 0)
    yield independent, independent, np.ones(len(independent))
    grouped = np.flatnonzero(correlations.group >= 0)
    grouped = grouped[np.argsort(correlations.group[grouped], kind="stable")]
    _, starts, sizes = np.unique(correlations.group[grouped], return_index=True, return_counts=True)
    kernels = correlations.kernel[grouped[starts]]
    for number, size in np.unique(np.column_stack([kernels, sizes]), axis=0):
        kernel = correlations.kernels[number]
        groups = grouped[starts[(kernels == number) & (sizes == size), None] + np.arange(size)]
        if size <= _EXACT:
            yield _exact_roots(kernel, correlations.coordinates, groups)
        else:
            for rows in groups:
                yield from _roots_from_neighbours(kernel, correlations.coordinates, rows)


def _require_distinct(kernel: Kernel, variances: Array) -> None:
    """Refuse a correlation that is singular."""
    if not np.all(variances > _SINGULAR):
        raise InputError(
            f"observations.correlations.{kernel.name}: two reports have the same place, or the same channel of one "
            "footprint, so their errors would have to be equal. Thin them, or narrow observations.window."
        )


def _exact_roots(kernel: Kernel, coordinates: Array, groups: Array) -> Entries:
    """Return the symmetric inverse roots of some groups, whose rows are (groups, size)."""
    values, vectors = np.linalg.eigh(kernel(coordinates[groups]))
    _require_distinct(kernel, values)
    roots = vectors / np.sqrt(values)[:, None, :] @ vectors.swapaxes(1, 2)
    rows, columns = np.broadcast_arrays(groups[:, :, None], groups[:, None, :])
    return rows.ravel(), columns.ravel(), roots.ravel()


def _roots_from_neighbours(kernel: Kernel, coordinates: Array, rows: Array) -> Iterator[Entries]:
    """Yield a sparse inverse root of a large group, after Vecchia (1988).

    In a scrambled order, each report's error is regressed on those of its nearest predecessors. What is left of it,
    over its standard deviation, is its whitened value.
    """
    rows = rows[np.lexsort(coordinates[rows].T)]  # so that the order of the file plays no part
    rows = rows[np.random.default_rng(0).permutation(len(rows))]
    places = coordinates[rows]
    start = 0
    while start < len(rows):
        stop = min(start + max(start // 2, _NEIGHBOURS), len(rows))  # so that most of the tree precedes each report
        tree = KDTree(places[:stop])
        for first in range(start, stop, _BATCH):
            ranks = np.arange(first, min(first + _BATCH, stop))
            near = tree.query(places[ranks], min(2 * _NEIGHBOURS, stop))[1]
            predecessors_first = np.argsort(near >= ranks[:, None], axis=1, kind="stable")[:, :_NEIGHBOURS]
            stencil = np.column_stack([np.take_along_axis(near, predecessors_first, axis=1), ranks])
            counts = stencil < ranks[:, None]
            counts[:, -1] = True
            identity = np.eye(stencil.shape[1])
            matrices = np.where(counts[:, :, None] & counts[:, None, :], kernel(places[stencil]), identity)
            last_columns = np.linalg.inv(matrices + _SINGULAR / 100 * identity)[:, :, -1]
            _require_distinct(kernel, 1 / last_columns[:, -1])
            weights = last_columns / np.sqrt(last_columns[:, -1:])
            yield rows[ranks].repeat(counts.sum(axis=1)), rows[stencil[counts]], weights[counts]
        start = stop
