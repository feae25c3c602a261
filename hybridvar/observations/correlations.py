"""Say how the errors of reports are correlated. They fall into groups, which are independent of each other."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hybridvar.arrays import Array, Tensor
from hybridvar.observations.kernels import Entries, ErrorKernel, inverse_roots

_FOOTPRINTS = 30  # that must hold each pair of channels, for their covariance to be estimated
_CONDITION = 100  # the largest ratio between the eigenvalues of an estimated correlation


@dataclass(frozen=True, eq=False)
class ByChannel:
    """ByChannel is the correlation between the channels of one footprint. Its one coordinate is a channel's number."""

    name: str
    channels: tuple[str, ...]
    covariance: Array | None  # None until it has been estimated; the channels then count as independent

    def __call__(self, coordinates: Array) -> Array:
        covariance = np.eye(len(self.channels)) if self.covariance is None else self.covariance
        sigma = np.sqrt(covariance.diagonal())
        channel = coordinates[..., 0].astype(int)
        return (covariance / np.outer(sigma, sigma))[channel[..., :, None], channel[..., None, :]]

    def estimate(self, footprint: Array, channel: Array, innovation: Array, residual: Array) -> Array:
        """Estimate the covariance as the symmetric part of the mean of (o − a)(o − b)ᵀ, after Desroziers (2005).

        A channel that too few footprints hold has a variance of NaN, and such a pair a covariance of 0.
        """
        footprints, row = np.unique(footprint, return_inverse=True)
        present = np.zeros((len(footprints), len(self.channels)))
        present[row, channel] = 1

        def anomalies(departure: Array) -> Array:
            """Return departures less their channel's mean as (footprints, channels), with 0 where there is none."""
            mean = np.bincount(channel, departure, len(self.channels)) / np.maximum(present.sum(axis=0), 1)
            table = np.zeros(present.shape)
            table[row, channel] = departure - mean[channel]
            return table

        pairs = present.T @ present
        mean_product = anomalies(residual).T @ anomalies(innovation) / np.maximum(pairs - 1, 1)
        product = np.where(pairs >= _FOOTPRINTS, mean_product, 0)
        known = np.ix_(product.diagonal() > 0, product.diagonal() > 0)
        covariance = np.diag(np.full(len(self.channels), np.nan))
        if product[known].size:
            covariance[known] = _reconditioned((product + product.T)[known] / 2)
        return covariance


def _reconditioned(covariance: Array) -> Array:
    """Raise the smallest eigenvalues of a covariance's correlation, and keep its variances."""
    sigma = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    raised = vectors * np.maximum(values, values.max() / _CONDITION) @ vectors.T
    scale = sigma / np.sqrt(raised.diagonal())
    return raised * np.outer(scale, scale)


@dataclass(frozen=True, eq=False)
class Correlations:
    """Correlations say, for each report, with which others its error is correlated, and how."""

    kernels: tuple[ErrorKernel, ...]
    kernel: Array  # (p,): the number of each report's kernel
    group: Array  # (p,): −1 for a report whose error is independent
    coordinates: Array  # (p, dimensions), of which each kernel reads the first few

    def __getitem__(self, rows: Array) -> "Correlations":
        """Return the correlations among the reports in these rows."""
        return Correlations(self.kernels, self.kernel[rows], self.group[rows], self.coordinates[rows])

    def matrix(self) -> Array:
        """Return the whole correlation matrix, (p, p)."""
        matrix = np.eye(len(self.group))
        for group in np.unique(self.group[self.group >= 0]):
            rows = np.flatnonzero(self.group == group)
            matrix[np.ix_(rows, rows)] = self.kernels[self.kernel[rows[0]]](self.coordinates[rows])
        return matrix

    def _entries_of_inverse_root(self) -> Iterator[Entries]:
        """Yield the entries of C^−½. Groups of one kernel and one size are taken together."""
        independent = np.flatnonzero(self.group < 0)
        yield independent, independent, np.ones(len(independent))
        grouped = np.flatnonzero(self.group >= 0)
        grouped = grouped[np.argsort(self.group[grouped], kind="stable")]
        _, starts, sizes = np.unique(self.group[grouped], return_index=True, return_counts=True)
        kernels = self.kernel[grouped[starts]]
        for number, size in np.unique(np.column_stack([kernels, sizes]), axis=0):
            groups = grouped[starts[(kernels == number) & (sizes == size), None] + np.arange(size)]
            yield from inverse_roots(self.kernels[number], self.coordinates, groups)

    @cached_property
    def inverse_root(self) -> csr_array:
        """Return C^−½. It is computed once, and serves every R of these reports, whatever its standard deviations."""
        rows, columns, values = map(np.concatenate, zip(*self._entries_of_inverse_root(), strict=True))
        return csr_array((values, (rows, columns)), shape=(len(self.group),) * 2)

    @property
    def awaits_estimate(self) -> bool:
        """Return whether some covariance between channels is yet to be estimated from a first analysis."""
        return any(isinstance(kernel, ByChannel) and kernel.covariance is None for kernel in self.kernels)

    @property
    def footprint(self) -> Array:
        """Return the group of each report that is a channel of a footprint, and −1 for the others."""
        is_by_channel = np.array([isinstance(kernel, ByChannel) for kernel in self.kernels])
        return np.where(is_by_channel[self.kernel], self.group, -1)


@dataclass(frozen=True, eq=False)
class CorrelationMatrix:
    """A CorrelationMatrix holds the correlation between every two reports, which JAX may trace."""

    values: Tensor  # (p, p)

    def __getitem__(self, rows: Array) -> "CorrelationMatrix":
        """Return the correlations among the reports in these rows."""
        return CorrelationMatrix(self.values[rows][:, rows])
