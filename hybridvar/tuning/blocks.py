"""From observations and covariances to the arrays of `Block`."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from hybridvar.arrays import Array, pad_rows, padded_size
from hybridvar.covariance import Covariance
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Operator
from hybridvar.tuning.innovations import Block, Innovations, Kernel
from hybridvar.variational.cost import observed_covariance


def neighbourhoods(points: Array, size: int) -> list[Array]:
    """The rows, cut across their widest direction into compact groups of at most `size`. Neighbours stay in order."""
    groups = -(-len(points) // size)
    if groups <= 1:
        return [np.arange(len(points))]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    halves = np.split(order, [len(points) * (groups // 2) // groups])
    return [half[rows] for half in halves for rows in neighbourhoods(points[half], size)]


def at_corners(space: Space, observations: Observations, operator: Operator) -> tuple[Array, Array]:
    """Where each observation's four grid points are, (p, 4, dimensions), and H split among them, (p, 4, stencil)."""
    grid = space.grid
    points = grid.stencil(observations.y, observations.x)[0]
    corner = np.argmax(operator.index[:, None, :] % np.prod(grid.shape) == points[:, :, None], axis=1)
    places = grid.cartesian(*(each.astype(float) for each in np.unravel_index(points.ravel(), grid.shape)))
    split = operator.weight[:, None, :] * (corner[:, None, :] == np.arange(4)[:, None])
    return places.reshape(len(points), 4, -1), split


def projected(space: Space, covariance: Covariance, operator: Operator) -> Array:
    """H B Hᵀ from the square root that the analysis uses, with one adjoint for each observation."""
    count = len(operator.index)
    index, weight = (pad_rows(each, padded_size(count, 64)) for each in (operator.index, operator.weight))
    return np.asarray(observed_covariance(covariance.at(space.points(index)), weight, covariance.size))[:count, :count]


def stack(innovations: Innovations, blocks: Sequence[Block]) -> tuple[Innovations, Block]:
    """Padded to one size, and without the terms and corners that are zero throughout."""
    size = padded_size(max(len(block.innovation) for block in blocks), 16)
    terms = [term for term in range(len(innovations.matrices)) if any(block.data[term].any() for block in blocks)]
    kernels = [term for term in terms if isinstance(innovations.matrices[term], Kernel)]
    used = np.arange(4) == 0
    for features in (block.data[term] for term in kernels for block in blocks):
        used |= features.any(axis=(0, 2))

    def padded(block: Block) -> Block:
        extra = (0, size - len(block.innovation))
        data = [
            pad_rows(block.data[term][:, used], size)
            if term in kernels
            else np.pad(block.data[term], [(0, 0), extra, extra])
            for term in terms
        ]
        rows = jax.tree.map(
            lambda values: pad_rows(values, size), replace(block, corners=block.corners[:, used], data=())
        )
        return replace(rows, data=tuple(data))

    kept = Innovations(
        tuple(innovations.amplitudes[term] for term in terms), tuple(innovations.matrices[term] for term in terms)
    )
    return jax.device_put((kept, jax.tree.map(lambda *each: np.stack(each), *map(padded, blocks))))
