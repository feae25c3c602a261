"""This module takes fourth-order centred differences on a latitude-longitude grid, with all variables at one point.

A difference needs `HALO` points on each side. So it takes fields (…, ny, nx), and gives values for the interior alone.
"""

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import EARTH_RADIUS, Grid

HALO = 2
_FIRST_DERIVATIVE = (1 / 12, -8 / 12, 0, 8 / 12, -1 / 12)
_FOURTH_DIFFERENCE = (1 / 16, -4 / 16, 6 / 16, -4 / 16, 1 / 16)  # which multiplies a wave by sin⁴(kΔ/2)


def interior(fields: Tensor) -> Tensor:
    """Return the fields without their halo."""
    return fields[..., HALO:-HALO, HALO:-HALO]


def padded(fields: Tensor) -> Tensor:
    """Return interior fields with a halo of zeros."""
    return jnp.pad(fields, [(0, 0)] * (fields.ndim - 2) + [(HALO, HALO)] * 2)


def _along_x(stencil: tuple[float, ...], fields: Tensor) -> Tensor:
    """Apply a stencil along the rows."""
    size = fields.shape[-1] - 2 * HALO
    return sum(weight * fields[..., HALO:-HALO, start : start + size] for start, weight in enumerate(stencil) if weight)


def _along_y(stencil: tuple[float, ...], fields: Tensor) -> Tensor:
    """Apply a stencil along the columns."""
    size = fields.shape[-2] - 2 * HALO
    return sum(weight * fields[..., start : start + size, HALO:-HALO] for start, weight in enumerate(stencil) if weight)


def roughness(fields: Tensor) -> Tensor:
    """Return the fourth differences along both axes, scaled so that a wave of two points along one is kept whole."""
    return _along_x(_FOURTH_DIFFERENCE, fields) + _along_y(_FOURTH_DIFFERENCE, fields)


def derivative_matrix(size: int, spacing: float) -> Array:
    """Return the derivative along an axis of `size` interior points, for a field that is 0 in the halo."""
    diagonals = [weight * np.eye(size, k=start - HALO) for start, weight in enumerate(_FIRST_DERIVATIVE)]
    return np.sum(diagonals, axis=0) / spacing


class Differences:
    """Differences give derivatives per metre on a grid's sphere."""

    def __init__(self, grid: Grid) -> None:
        """Keep the spacings and the metric terms of the grid's rows."""
        self.dy, self.dx = grid.spacing
        self.shape = (grid.y.size - 2 * HALO, grid.x.size - 2 * HALO)  # of the interior
        self.cosine = grid.row_scale[HALO:-HALO, None]
        self.curvature = np.tan(np.radians(grid.y.coordinates))[HALO:-HALO, None] / EARTH_RADIUS  # of the rows, in m⁻¹
        self._cosine_with_halo = grid.row_scale[:, None]

    def d_dx(self, fields: Tensor) -> Tensor:
        """Return the derivative along the rows."""
        return _along_x(_FIRST_DERIVATIVE, fields) * (1 / (self.dx * self.cosine))

    def d_dy(self, fields: Tensor) -> Tensor:
        """Return the derivative along the columns."""
        return _along_y(_FIRST_DERIVATIVE, fields) * (1 / self.dy)

    def divergence(self, u: Tensor, v: Tensor) -> Tensor:
        """Return the divergence of a wind."""
        return self.d_dx(u) + self.d_dy(self._cosine_with_halo * v) * (1 / self.cosine)
