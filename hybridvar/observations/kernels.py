"""Compute the inverse root C^−½ of the correlation between the errors of a group of reports, as a sparse matrix."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array
from hybridvar.errors import InputError

_EXACT = 1500  # reports in one group, up to which its root is exact
_NEIGHBOURS = 40  # on which each report of a larger group is conditioned
_SINGULAR = 1e-7  # the least eigenvalue of a correlation, or variance that is left to a report by its neighbours
_BATCH = 1000  # small matrices at a time

Entries = tuple[Array, Array, Array]  # the rows, columns and values of a part of a sparse matrix


class ErrorKernel(Protocol):
    """An ErrorKernel gives the correlation between the errors of one group."""

    @property
    def name(self) -> str:
        """Return the type of report that it is for."""

    def __call__(self, coordinates: Array) -> Array:
        """Return the correlations (…, n, n) among reports with these coordinates (…, n, dimensions)."""


def inverse_roots(kernel: ErrorKernel, coordinates: Array, groups: Array) -> Iterator[Entries]:
    """Yield the entries of C^−½ for some groups of one size, whose rows of `coordinates` are (groups, size)."""
    if groups.shape[1] <= _EXACT:
        yield _exact_roots(kernel, coordinates, groups)
        return
    for rows in groups:
        yield from _roots_from_neighbours(kernel, coordinates, rows)


def _require_distinct(kernel: ErrorKernel, variances: Array) -> None:
    """Refuse a correlation that is singular."""
    if not np.all(variances > _SINGULAR):
        raise InputError(
            f"observations.correlations.{kernel.name}: two reports have the same place, or the same channel of one "
            "footprint, so their errors would have to be equal. Thin them, or narrow observations.window."
        )


def _exact_roots(kernel: ErrorKernel, coordinates: Array, groups: Array) -> Entries:
    """Return the symmetric inverse roots of some groups, whose rows are (groups, size)."""
    values, vectors = np.linalg.eigh(kernel(coordinates[groups]))
    _require_distinct(kernel, values)
    roots = vectors / np.sqrt(values)[:, None, :] @ vectors.swapaxes(1, 2)
    rows, columns = np.broadcast_arrays(groups[:, :, None], groups[:, None, :])
    return rows.ravel(), columns.ravel(), roots.ravel()


def _roots_from_neighbours(kernel: ErrorKernel, coordinates: Array, rows: Array) -> Iterator[Entries]:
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
