"""Pad and stack blocks of innovations, so that one compiled objective serves them all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from hybridvar.arrays import Array, pad_rows, padded_size
from hybridvar.covariance.kernel import Corners
from hybridvar.observations import Observations
from hybridvar.tuning.innovations import InnovationBlock, InnovationCovariance

_SMALLEST_BLOCK = 16  # rows, after padding


class Batch(NamedTuple):
    """A Batch holds stacked blocks, and the model of their covariance."""

    innovations: InnovationCovariance
    blocks: InnovationBlock


def error_correlation(observations: Observations) -> Array | None:
    """Return the correlation between the errors of these observations, (p, p), or None if they are independent.

    One that is singular is refused, as it is by the analysis.
    """
    errors = observations.covariance
    return None if errors.decorrelation is None else errors.correlation(np.arange(len(observations)))


def _padded_correlation(correlation: Array | None, size: int) -> Array:
    """Extend a correlation matrix, or None for independent errors, by independent rows up to this size."""
    padded = np.eye(size)
    if correlation is not None:
        padded[: len(correlation), : len(correlation)] = correlation
    return padded


def _padded_data(of_term: Sequence[Corners | Array], size: int) -> list[Corners | Array]:
    """Pad one term's data of all blocks with zeros: to this many rows, and to the most corners that any has."""
    corner_count = max((data.features.shape[1] for data in of_term if isinstance(data, Corners)), default=0)

    def padded_corners(values: Array) -> Array:
        rows, corners, *others = values.shape
        return np.pad(values, [(0, size - rows), (0, corner_count - corners), *[(0, 0)] * len(others)])

    def padded(data: Corners | Array) -> Corners | Array:
        if isinstance(data, Corners):
            return jax.tree.map(padded_corners, data)
        more_rows = 0, size - data.shape[1]
        return np.pad(data, [(0, 0), more_rows, more_rows])

    return [padded(data) for data in of_term]


def padded_alike(blocks: Sequence[InnovationBlock]) -> list[InnovationBlock]:
    """Pad the blocks so that all have the same shapes."""
    size = padded_size(max(len(block.innovation) for block in blocks), _SMALLEST_BLOCK)
    is_correlated = any(block.error_correlation is not None for block in blocks)
    by_term = [_padded_data(of_term, size) for of_term in zip(*(block.data for block in blocks), strict=True)]
    padded = []
    for number, block in enumerate(blocks):
        by_row = jax.tree.map(lambda values: pad_rows(values, size), replace(block, data=(), error_correlation=None))
        correlation = _padded_correlation(block.error_correlation, size) if is_correlated else None
        data = tuple(of_term[number] for of_term in by_term)
        padded.append(replace(by_row, data=data, error_correlation=correlation))
    return padded


def stacked(blocks: Sequence[InnovationBlock]) -> InnovationBlock:
    """Stack blocks of the same shapes, where JAX can use them."""
    return jax.device_put(jax.tree.map(lambda *arrays: np.stack(arrays), *blocks))


def batch_of(innovations: InnovationCovariance, blocks: Sequence[InnovationBlock]) -> Batch:
    """Pad and stack the blocks, leaving out the terms that are zero throughout."""

    def is_zero(data: Corners | Array) -> bool:
        return not np.any(data.features if isinstance(data, Corners) else data)

    all_terms = range(len(innovations.matrices))
    terms = [term for term in all_terms if not all(is_zero(block.data[term]) for block in blocks)]
    kept = InnovationCovariance(
        amplitudes=tuple(innovations.amplitudes[term] for term in terms),
        matrices=tuple(innovations.matrices[term] for term in terms),
    )
    blocks = [replace(block, data=tuple(block.data[term] for term in terms)) for block in blocks]
    return Batch(jax.device_put(kept), stacked(padded_alike(blocks)))
