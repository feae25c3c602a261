"""This module interpolates whole states from one grid to another."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, Tensor, namespace, pytree
from hybridvar.errors import InputError
from hybridvar.geometry.earth import EARTH_RADIUS, unit_vectors
from hybridvar.geometry.grid import Grid

if TYPE_CHECKING:
    from hybridvar.geometry.space import Space

_FARTHEST_OUTSIDE = 1.5  # spacings outside a grid, up to which its nearest point may stand in
_LEAST_COVER = 1e-6  # the weight that the unmasked values of a stencil must have together
_LEAST_ANGLE = 1e-6  # radians: if no wind is turned by more, none is turned at all


def positions_on_target(source: Grid, target: Grid, y: Array, x: Array) -> tuple[Array, Array]:
    """Convert positions on the source grid to positions on the target grid, or to NaN outside it."""
    if source.earth and target.earth:
        return target.locate(*source.geographic(y, x))
    if source.earth or target.earth or not (source.units and target.units):
        raise InputError("both grids need latitudes and longitudes, or else both x and y in units of length.")
    return target.y.index(source.y.coordinate(y)), target.x.index(source.x.coordinate(x))


def _in_common_frame(grid: Grid, y: Array, x: Array) -> Array:
    """Return positions as Cartesian points in metres, in a frame that does not depend on the grid."""
    if grid.earth:
        return EARTH_RADIUS * unit_vectors(*grid.geographic(y, x))
    return np.stack([grid.y.coordinate(y), grid.x.coordinate(x)], axis=1)


def carried_over(source: Grid, target: Grid, y: Array, x: Array) -> tuple[Array, Array, Array]:
    """Convert positions on the source grid to positions on the target grid. One outside takes the nearest point.

    Return y, x, and the number of the target's spacings by which each position lies outside it.
    """
    target_y, target_x = positions_on_target(source, target, y, x)
    missed = np.zeros(len(y))
    outside = np.isnan(target_y + target_x)
    if outside.any():
        node_y, node_x = target.nodes
        tree = KDTree(_in_common_frame(target, node_y, node_x), compact_nodes=False, balanced_tree=False)
        distance, nearest = tree.query(_in_common_frame(source, y[outside], x[outside]))
        target_y[outside] = node_y[nearest]
        target_x[outside] = node_x[nearest]
        missed[outside] = distance / max(target.spacing)
    return target_y, target_x, missed


def _scale_for_mask(source_mask: Array | None, index: Array, weight: Array) -> Array:
    """Return the factor (fields or 1, points) that brings the weights of each stencil's unmasked values to a sum of 1.

    It is 0 where the whole stencil is masked.
    """
    if source_mask is None:
        return np.ones((1, len(index)))
    cover = np.stack([np.sum(~masked.ravel()[index] * weight, axis=1) for masked in source_mask])
    return np.divide(1, cover, out=np.zeros_like(cover), where=cover > _LEAST_COVER)


def _wind_pairing(space: "Space") -> tuple[Array, Array, Array]:
    """Return the arrays `wind`, `partner` and `sense` of a `Regridding`, which pair each u with its v."""
    wind, partner, sense = np.zeros((3, space.shape[0]), np.int32)
    for number, (_, u, v) in enumerate(space.wind_fields):
        wind[u] = number
        wind[v] = number
        partner[u] = v.start - u.start
        partner[v] = u.start - v.start
        sense[u] = -1
        sense[v] = 1
    return wind, partner, sense


def _wind_angles(source: "Space", target: "Space", y: Array, x: Array, index: Array) -> Array | None:
    """Return the angle (winds, ny, nx, stencil) from each wind's components in the source to those in the target.

    (y, x) are the target's points as positions on the source, and `index` is their stencil. None means no turn.
    """
    angles = []
    for source_wind, target_wind in zip(source.winds, target.winds, strict=True):
        source_to_earth = source.turning(source_wind, y, x, index)
        earth = target.grid.earth
        target_to_earth = earth.angle.reshape(-1, 1) if earth and target_wind.grid_relative else 0
        angle = (0 if source_to_earth is None else source_to_earth) - target_to_earth
        angles.append(np.broadcast_to(angle, index.shape).reshape(*target.grid.shape, -1))
    return np.stack(angles) if np.abs(angles).max(initial=0) > _LEAST_ANGLE else None


@pytree
class Regridding:
    """A Regridding interpolates states from a source grid to a target grid.

    Each value is a weighted sum of a few in the same field and, for a wind that is turned, in its other component.
    """

    index: Tensor  # (ny, nx, stencil), into a flat field of the source
    weight: Tensor
    scale: Tensor  # (fields or 1, ny, nx): makes up for the masked values among those, which count as 0
    angle: Tensor | None  # (winds, ny, nx, stencil): from the source's components to the target's
    wind: Tensor  # (fields,): which wind a field is of
    partner: Tensor  # (fields,): the offset from a field to that of the wind's other component
    sense: Tensor  # (fields,): −1 for u, 1 for v, and 0 for a scalar
    missed: Tensor  # (ny, nx): spacings of the source by which a point lies outside it
    is_present: Tensor | None = None  # (fields, the source's points), if the source has a mask

    @classmethod
    def of(
        cls, source: "Space", target: "Space", masks: tuple[Array | None, Array | None] = (None, None)
    ) -> "Regridding":
        """Build the interpolation between two spaces that have the same variables.

        `masks` marks the missing values of the source and of the target.
        """
        source_mask, target_mask = masks
        shape = target.grid.shape
        y, x, missed = carried_over(target.grid, source.grid, *target.grid.nodes)
        index, weight = source.grid.stencil(y, x)
        scale = _scale_for_mask(source_mask, index, weight).reshape(-1, *shape)
        if target_mask is not None:
            scale = scale * ~target_mask
        wind, partner, sense = _wind_pairing(target)
        return cls(
            index=index.astype(np.int32).reshape(*shape, -1),
            weight=weight.reshape(*shape, -1),
            scale=scale,
            angle=_wind_angles(source, target, y, x, index),
            wind=wind,
            partner=partner,
            sense=sense,
            missed=missed.reshape(shape),
            is_present=None if source_mask is None else ~source_mask.reshape(len(source_mask), -1),
        )

    def together(self, field: int) -> list[int]:
        """Return the fields that must be interpolated together: this one and, if it is turned, its partner."""
        if self.angle is None:
            return [field]
        return sorted({field, field + int(self.partner[field])})

    def of_fields(self, fields: list[int], share: Callable[[Any], Any]) -> "Regridding":
        """Return the regridding of some scalars, or of a wind that goes `together`. Large arrays go through `share`."""
        is_pair = len(fields) > 1 and self.sense[fields].all()
        angle = share(self.angle) if is_pair and self.angle is not None else None
        scale = share(self.scale) if len(self.scale) == 1 else self.scale[fields]
        return Regridding(
            index=share(self.index),
            weight=share(self.weight),
            scale=scale,
            angle=angle,
            wind=self.wind[fields],
            partner=np.array([1, -1] if is_pair else [0] * len(fields)),
            sense=self.sense[fields],
            missed=None,
            is_present=None if self.is_present is None else self.is_present[fields],
        )

    def require_cover(self, what: str) -> None:
        """Refuse a target, named `what`, that has unmasked points well outside the source."""
        count = int(np.sum((self.missed > _FARTHEST_OUTSIDE) & self.scale.any(axis=0)))
        if count:
            raise InputError(f"does not cover {what}: {count} of its {self.missed.size} points lie well outside.")

    def stencil(self, field: Tensor, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the fields, flat points and weights in the source, (…, stencil) each, that make values of the target.

        If any wind is turned, the stencil is twice as long, and its second half is in the other component.
        """
        library = namespace(field, self.index)
        weight = self.weight[y, x] * self.scale[field % len(self.scale), y, x][..., None]
        fields = library.broadcast_to(field[..., None], weight.shape)
        index = library.broadcast_to(self.index[y, x], weight.shape)
        if self.is_present is not None:
            weight = weight * self.is_present[fields % len(self.is_present), index]
        if self.angle is None:
            return fields, index, weight
        field_in_state = field % len(self.wind)  # a window has the fields again for each time
        angle = self.angle[self.wind[field_in_state], y, x] * self.sense[field_in_state][..., None]
        partner_fields = fields + self.partner[field_in_state][..., None]
        return (
            library.concatenate([fields, partner_fields], axis=-1),
            library.concatenate([index, index], axis=-1),
            library.concatenate([weight * library.cos(angle), weight * library.sin(angle)], axis=-1),
        )

    def __call__(self, states: Tensor) -> Tensor:
        """Interpolate states (…, fields, ny, nx) from the source's grid to the target's."""
        library = namespace(states, self.index)
        flat_fields = states.reshape(*states.shape[:-2], -1)
        fields = np.arange(flat_fields.shape[-2])
        field_in_state = fields % len(self.wind)  # a window has the fields again for each time
        if self.is_present is not None:
            flat_fields = flat_fields * self.is_present[field_in_state]
        total = 0
        for corner in range(self.index.shape[-1]):
            values = flat_fields[..., self.index[..., corner]]
            if self.angle is not None:
                angle = self.angle[self.wind[field_in_state], ..., corner] * self.sense[field_in_state][:, None, None]
                partner_fields = fields + self.partner[field_in_state]
                values = library.cos(angle) * values + library.sin(angle) * values[..., partner_fields, :, :]
            total = total + self.weight[..., corner] * values
        scale = self.scale if len(self.scale) == 1 else self.scale[field_in_state]
        return total * scale
