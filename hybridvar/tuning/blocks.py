"""From observations and covariances to the arrays of `Block`."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from hybridvar.arrays import Array, pad_rows, padded_size
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Operator
from hybridvar.tuning.innovations import Block, Innovations
from hybridvar.tuning.kernels import Kernel


def at_corners(
    space: Space, observations: Observations, operator: Operator, more: Sequence[Array] = ()
) -> tuple[Array, Array]:
    """Each observation's grid points, (p, corners, dimensions), and H split among them, (p, corners, stencil).

    `more` are fields (ny, nx), whose values follow the dimensions.
    """
    grid = space.grid
    points = grid.stencil(observations.y, observations.x)[0]
    corner = np.argmax(operator.index[:, None, :] % grid.size == points[:, :, None], axis=1)
    places = np.column_stack([grid.places_of(points.ravel()), *(own.ravel()[points.ravel()] for own in more)])
    split = operator.weight[:, None, :] * (corner[:, None, :] == np.arange(points.shape[1])[:, None])
    return places.reshape(*points.shape, -1), split


def stack(innovations: Innovations, blocks: Sequence[Block]) -> tuple[Innovations, Block]:
    """Padded to one size, and without the terms and corners that are zero throughout."""
    size = padded_size(max(len(block.innovation) for block in blocks), 16)
    terms = [term for term in range(len(innovations.matrices)) if any(block.data[term].any() for block in blocks)]
    kernels = [term for term in terms if isinstance(innovations.matrices[term], Kernel)]
    used = np.arange(blocks[0].corners.shape[1]) == 0
    for features in (block.data[term] for term in kernels for block in blocks):
        used |= features.any(axis=(0, 2, 3))

    def padded(block: Block) -> Block:
        extra = (0, size - len(block.innovation))
        data = [
            pad_rows(block.data[term][:, used], size)
            if term in kernels
            else np.pad(block.data[term], [(0, 0), extra, extra])
            for term in terms
        ]
        rows = replace(block, corners=block.corners[:, used], data=())
        return replace(jax.tree.map(lambda values: pad_rows(values, size), rows), data=tuple(data))

    amplitudes = tuple(innovations.amplitudes[term] for term in terms)
    kept = Innovations(amplitudes, tuple(innovations.matrices[term] for term in terms))
    return jax.device_put((kept, jax.tree.map(lambda *each: np.stack(each), *map(padded, blocks))))
