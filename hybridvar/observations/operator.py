"""H: bilinear interpolation, linear in ln p, with grid-relative winds turned to east and north."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Axis, Space
from hybridvar.observations.batch import Observations, Status, reject
from hybridvar.units import conversion

_SAME_LEVEL = 1e-6  # in ln p: more than single precision moves a pressure


@dataclass(frozen=True)
class Operator:
    """Each observation is a weighted sum over a stencil of state elements. Both arrays are (p, stencil)."""

    index: Array  # into the flattened state
    weight: Array

    def __call__(self, state: Array) -> Array:
        """(…, fields, ny, nx) to (…, p)."""
        return np.einsum("...ps,ps->...p", state.reshape(*state.shape[:-3], -1)[..., self.index], self.weight)

    def __getitem__(self, rows: Array) -> "Operator":
        """Some observations, without the stencil columns that none of them uses."""
        weight = self.weight[rows]
        needed = weight.any(axis=0) | (np.arange(weight.shape[1]) == 0)
        return Operator(self.index[rows][:, needed], weight[:, needed])

    def fields(self, space: Space) -> Array:
        """The field of each stencil element."""
        return self.index // (space.shape[1] * space.shape[2])


def _levels(space: Space, observations: Observations, status: Array) -> tuple[Array, Array]:
    """The two fields around each observation and their weights. Rejects what lies beyond the levels."""
    fields, weight = np.zeros((len(status), 2), int), np.zeros((len(status), 2))
    reject(status, observations.pressure <= 0, Status.INVALID_PRESSURE)
    for number, variable in enumerate(space.variables):
        mine, start = observations.variable == number, space.fields(variable.name).start
        given = mine & ~np.isnan(observations.pressure)
        fields[mine], weight[mine, 0] = start, 1
        if variable.levels > 1:
            reject(status, mine & ~given, Status.INVALID_PRESSURE)
        if variable.pressure:
            order = np.argsort(variable.pressure)
            levels = np.log(variable.pressure)[order]
            height = np.log(np.where(observations.pressure > 0, observations.pressure, 1))
            reject(status, given & (height < levels[0] - _SAME_LEVEL), Status.ABOVE_TOP)
            reject(status, given & (height > levels[-1] + _SAME_LEVEL), Status.BELOW_BOTTOM)
            position = np.interp(height[mine], levels, np.arange(len(levels)))
            nearest = np.round(position)
            on_level = np.abs(height[mine] - levels[nearest.astype(int)]) < _SAME_LEVEL
            neighbours, weight[mine] = Axis(levels).stencil(np.where(on_level, nearest, position))
            fields[mine] = start + order[neighbours]
    return fields, weight


def interpolation(space: Space, observations: Observations) -> tuple[Operator, Array]:
    """H for every row, and its status as far as position decides it. Rejected rows have no weights."""
    status, grid = observations.status.copy(), space.grid
    reject(status, observations.variable < 0, Status.UNKNOWN_VARIABLE)
    outside = np.isnan(observations.y + observations.x)
    reject(status, outside, Status.OUTSIDE_DOMAIN)
    y, x = np.where(outside, 0, observations.y), np.where(outside, 0, observations.x)
    fields, vertical = _levels(space, observations, status)

    if grid.is_turned and (winds := [wind for wind in space.winds if wind.grid_relative]):
        angle, own, other, shift = grid.angle(y, x), np.ones(len(y)), np.zeros(len(y)), np.zeros(len(y), int)
        for wind in winds:
            for name, partner, sense in (wind.u, wind.v, -1), (wind.v, wind.u, 1):
                mine = observations.variable == space.index(name)
                own[mine], other[mine] = np.cos(angle[mine]), sense * np.sin(angle[mine])
                shift[mine] = space.fields(partner).start - space.fields(name).start
        fields = np.hstack([fields, fields + shift[:, None]])
        vertical = np.hstack([vertical * own[:, None], vertical * other[:, None]])

    points, horizontal = grid.stencil(y, x)
    shape = len(y), 4 * fields.shape[1]
    index = (fields[:, :, None] * grid.y.size * grid.x.size + points[:, None, :]).reshape(shape)
    weight = (vertical[:, :, None] * horizontal[:, None, :]).reshape(shape) * (status == Status.USED)[:, None]
    return Operator(index, weight)[np.arange(len(y))], status


def locate(space: Space, observations: Observations, background: Array, mask: Array | None) -> tuple[Operator, Array]:
    """`interpolation`, which also rejects what is under the background's ground or touches a masked point."""
    operator, status = interpolation(space, observations)
    if "ps" in space.roles:
        ground = space.variable(space.roles["ps"])
        aloft = np.array([bool(variable.pressure) for variable in space.variables])[observations.variable]
        rows = np.flatnonzero(aloft & (status == Status.USED))
        points, weight = space.grid.stencil(observations.y[rows], observations.x[rows])
        field = space.fields(ground.name).start
        surface = background[field] if mask is None else np.where(mask[field], np.nan, background[field])
        pressure = np.sum(surface.ravel()[points] * weight, axis=1)
        if ground.units:
            buried = observations.pressure[rows] > pressure * conversion(ground.units, "Pa")[0]
            status[rows[buried]] = Status.BELOW_GROUND
    if mask is not None:
        reject(status, np.any(mask.ravel()[operator.index] & (operator.weight != 0), axis=1), Status.MASKED)
    return operator, status
