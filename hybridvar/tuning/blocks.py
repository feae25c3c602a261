"""Prepare the arrays of an `InnovationBlock`, and stack blocks so that one compiled objective serves them all."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from hybridvar.arrays import Array, pad_rows, padded_size
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Operator
from hybridvar.tuning.innovations import InnovationBlock, Innovations
from hybridvar.tuning.kernels import KernelMatrix

_SMALLEST_BLOCK = 16  # rows, after padding


def at_corners(
    space: Space, observations: Observations, operator: Operator, similarity_fields: Sequence[Array] = ()
) -> tuple[Array, Array]:
    """Return the coordinates of the grid points around each observation, and H's weights split among those points.

    The shapes are (p, corners, coordinates) and (p, corners, stencil). A corner's coordinates are its position, and
    then its value in each of the `similarity_fields`, which are (ny, nx).
    """
    grid = space.grid
    points, _ = grid.stencil(observations.y, observations.x)
    index, weight = operator.stencils()
    corner_of_weight = np.argmax(index[:, None, :] % grid.size == points[:, :, None], axis=1)
    similarities = [values.ravel()[points.ravel()] for values in similarity_fields]
    coordinates = np.column_stack([grid.places_of(points.ravel()), *similarities])
    is_of_corner = corner_of_weight[:, None, :] == np.arange(points.shape[1])[:, None]
    return coordinates.reshape(*points.shape, -1), weight[:, None, :] * is_of_corner


def error_correlation(observations: Observations) -> Array | None:
    """Return the correlation between the errors of these observations, (p, p), or None if they are independent.

    One that is singular is refused, as it is by the analysis.
    """
    errors = observations.covariance
    return None if errors.decorrelation is None else errors.correlation(np.arange(len(observations)))


def padded_correlation(correlation: Array | None, size: int) -> Array:
    """Extend a correlation matrix, or None for independent errors, by independent rows up to this size."""
    padded = np.eye(size)
    if correlation is not None:
        padded[: len(correlation), : len(correlation)] = correlation
    return padded


def _corners_in_use(blocks: Sequence[InnovationBlock], kernel_terms: Sequence[int]) -> Array:
    """Return whether any of these terms has a feature at each corner. The first corner always counts."""
    is_used = np.arange(blocks[0].corners.shape[1]) == 0
    for term in kernel_terms:
        for block in blocks:
            is_used |= block.data[term].any(axis=(0, 2, 3))
    return is_used


def stack(innovations: Innovations, blocks: Sequence[InnovationBlock]) -> tuple[Innovations, InnovationBlock]:
    """Pad the blocks to one size and stack them, leaving out the terms and corners that are zero throughout."""
    size = padded_size(max(len(block.innovation) for block in blocks), _SMALLEST_BLOCK)
    terms = [term for term in range(len(innovations.matrices)) if any(block.data[term].any() for block in blocks)]
    kernel_terms = [term for term in terms if isinstance(innovations.matrices[term], KernelMatrix)]
    corners = _corners_in_use(blocks, kernel_terms)
    is_correlated = any(block.error_correlation is not None for block in blocks)

    def padded(block: InnovationBlock) -> InnovationBlock:
        padding = (0, size - len(block.innovation))
        data = []
        for term in terms:
            if term in kernel_terms:
                data.append(pad_rows(block.data[term][:, corners], size))
            else:
                data.append(np.pad(block.data[term], [(0, 0), padding, padding]))
        by_row = replace(block, corners=block.corners[:, corners], data=(), error_correlation=None)
        by_row = jax.tree.map(lambda values: pad_rows(values, size), by_row)
        correlation = padded_correlation(block.error_correlation, size) if is_correlated else None
        return replace(by_row, data=tuple(data), error_correlation=correlation)

    kept = Innovations(
        amplitudes=tuple(innovations.amplitudes[term] for term in terms),
        matrices=tuple(innovations.matrices[term] for term in terms),
    )
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *map(padded, blocks))
    return jax.device_put((kept, stacked))
