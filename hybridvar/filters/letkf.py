"""The local ETKF (Hunt et al. 2007): the same problem at every grid point, with R⁻¹ tapered by distance."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from hybridvar.arrays import Array
from hybridvar.filters.etkf import Transform
from hybridvar.geometry import Correlation, Space
from hybridvar.observations import Observations

_NEGLIGIBLE = 1e-8  # where a Gaussian taper is cut
_CHUNK = 4_000_000  # values held at a time


@dataclass(frozen=True)
class Taper:
    horizontal: Correlation
    vertical: Correlation | None = None  # in ln p


def layers(space: Space, observations: Observations, vertical: Correlation | None) -> list[tuple[Array | slice, Array]]:
    """Groups of fields that share their weights, each with its vertical taper on the observations."""
    if vertical is None:
        return [(slice(None), np.ones(len(observations)))]
    levels, observed = space.log_pressure(space.pressure), space.log_pressure(observations.pressure)
    return [(np.flatnonzero(levels == level), vertical(observed - level)) for level in np.unique(levels)]


def _local_sums(taper: csr_array, scaled: Array, innovation: Array) -> tuple[Array, Array]:
    """The lower triangle of VᵀV, and Vᵀd, at every point, as a sparse product with each observation's share of them."""
    taper, members = csr_array(taper), scaled.shape[1]
    row, column = np.tril_indices(members)
    sums = np.zeros((taper.shape[0], len(row) + members))
    nearby, size = np.flatnonzero(np.bincount(taper.indices)), max(_CHUNK // len(row), 1)
    for block in (nearby[start : start + size] for start in range(0, len(nearby), size)):
        own = scaled[block]
        shares = np.hstack([own[:, row] * own[:, column], own * innovation[block, None]])
        sums += (taper if len(block) == len(scaled) else taper[:, block]) @ shares
    gram = np.zeros((len(sums), members, members))
    gram[:, row, column] = sums[:, : len(row)]
    return gram, sums[:, len(row) :]


def letkf(
    space: Space,
    perturbations: Array,
    observations: Observations,
    scaled: Array,
    innovation: Array,
    taper: Taper,
    transform: Transform,
) -> tuple[Array, Array]:
    """The increment of the mean and the analysis perturbations, from x′ (K, fields, ny, nx), V and R^−½ d."""
    grid, members = space.grid, len(perturbations)
    forecast = perturbations.reshape(members, space.shape[0], -1)
    increment, analysed = np.zeros(forecast.shape[1:]), np.empty_like(forecast)
    nodes = grid.cartesian(*grid.nodes)
    tree = KDTree(grid.cartesian(observations.y, observations.x), boxsize=grid.box)
    reach = taper.horizontal.reach(_NEGLIGIBLE)

    groups = layers(space, observations, taper.vertical)

    crowd = tree.query_ball_point(nodes[:: len(nodes) // 16 + 1], reach, return_length=True).max()
    size = max(_CHUNK // max(members * max(members, space.shape[0]), crowd), 1)
    for start in range(0, len(nodes), size):
        chunk = slice(start, start + size)
        pairs = KDTree(nodes[chunk], boxsize=grid.box).sparse_distance_matrix(tree, reach, output_type="ndarray")
        near = csr_array((taper.horizontal(pairs["v"]), (pairs["i"], pairs["j"])), (len(nodes[chunk]), len(scaled)))
        for fields, vertical in groups:
            weights, matrix = transform.solve(
                *_local_sums(near * vertical if taper.vertical else near, scaled, innovation)
            )
            local = forecast[:, fields, chunk].T
            increment[fields, chunk] = (local @ weights[:, :, None])[..., 0].T
            analysed[:, fields, chunk] = (local @ matrix).T
    return increment.reshape(space.shape), analysed.reshape(perturbations.shape)
