"""H: bilinear or barycentric, and linear in ln p, height or depth, with winds turned to east and north."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hybridvar.arrays import Array, namespace
from hybridvar.geometry import Space
from hybridvar.geometry.regridding import carried_over
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.observations.batch import Observations, Status, reject

_SAME_LEVEL = 1e-6  # in ln p: more than single precision moves a pressure


@dataclass(frozen=True)
class Operator:
    """Each observation is a weighted sum over a stencil of state elements. Both arrays are (p, stencil)."""

    index: Array  # into the flattened state
    weight: Array

    def __call__(self, state: Array) -> Array:
        """(…, fields, ny, nx) to (…, p)."""
        values = state.reshape(*state.shape[:-3], -1)[..., self.index]
        return namespace(state).einsum("...ps,ps->...p", values, self.weight)

    def __getitem__(self, rows: Array) -> "Operator":
        """Some observations, without the stencil columns that none of them uses."""
        weight = self.weight[rows]
        needed = weight.any(axis=0) | (np.arange(weight.shape[1]) == 0)
        return Operator(self.index[rows][:, needed], weight[:, needed])

    def fields(self, space: Space) -> Array:
        """The field of each stencil element."""
        return self.index // space.grid.size % space.shape[0]

    def at_one_time(self, space: Space) -> "Operator":
        """On a single state, whatever the times of the observations."""
        return Operator(self.index % space.size, self.weight)

    def on_members(self, space: Space) -> "Operator":
        """H I, which takes perturbations on the ensemble's grid."""
        if space.coarse is None:
            return self
        field, y, x = np.unravel_index(self.index, (self.index.max(initial=0) + 1, *space.grid.shape))
        fields, index, weight = space.coarse.to_fine.stencil(field, y, x)
        index = fields * space.coarse.space.grid.size + index
        shape = len(index), np.prod(index.shape[1:])
        return Operator(index.reshape(shape), (weight * self.weight[..., None]).reshape(shape))

    def matrix(self, size: int) -> csr_array:
        """(p, size), on one flat state, whatever the times of the observations."""
        rows = np.repeat(np.arange(len(self.index)), self.index.shape[1])
        return csr_array((self.weight.ravel(), (rows, self.index.ravel() % size)), (len(self.index), size))


def among_members(space: Space, observations: Observations) -> Observations:
    """With their positions on the ensemble's grid."""
    if space.coarse is None:
        return observations
    y, x, _ = carried_over(space.grid, space.coarse.space.grid, observations.y, observations.x)
    return replace(observations, y=y, x=x)


def _slots(space: Space, observations: Observations, state: Array) -> Array:
    """Against a single state, every observation counts as valid at its time."""
    return observations.slot * (state.size > space.size)


def _stencil(space: Space, observations: Observations) -> tuple[Array, Array, Array, Array]:
    """The positions, with those outside the grid put in its corner, then their points and weights."""
    y, x = (np.where(np.isnan(observations.y + observations.x), 0, each) for each in (observations.y, observations.x))
    return y, x, *space.grid.stencil(y, x)


def ground_pressure(space: Space, observations: Observations, state: Array, mask: Array | None) -> Array:
    """Under each observation, in Pa; NaN where it is not known."""
    surface = [space.surface_pressure(each) for each in state.reshape(-1, *space.shape)]
    if surface[0] is None:
        return np.full(len(observations), np.nan)
    masked = mask is not None and mask[space.fields(space.roles["ps"]).start :: space.shape[0]]
    known = np.where(masked, np.nan, np.array(surface))
    points, horizontal = _stencil(space, observations)[2:]
    around = known.reshape(len(surface), -1)[_slots(space, observations, state)[:, None], points]
    return np.sum(np.where(horizontal > 0, around * horizontal, 0), axis=1)


def _levels(
    space: Space, observations: Observations, stencil: tuple[Array, Array], ground: Array, status: Array
) -> tuple[Array, Array]:
    """The two fields around each observation and their weights. Rejects what lies beyond the levels."""
    fields, weight = np.zeros((len(status), 2), int), np.zeros((len(status), 2))
    reject(status, observations.pressure <= 0, Status.INVALID_PRESSURE)
    for number, variable in enumerate(space.variables):
        mine, start = observations.variable == number, space.fields(variable.name).start
        fields[mine], weight[mine, 0] = start, 1
        if variable.levels > 1:
            reject(status, mine & np.isnan(observations.pressure), Status.INVALID_PRESSURE)
        if not variable.pressure:
            continue
        rows, order = np.flatnonzero(mine & (observations.pressure > 0)), np.argsort(variable.pressure)
        reject(status, mine & np.isnan(ground) & space.vertical.follows_terrain[start], Status.MASKED)
        levels = space.vertical.pressure(start + order, ground[rows])
        if variable.name in space.own_levels and space.vertical.own is not None:
            around = space.vertical.own.reshape(space.shape[0], -1)[start + order[:, None, None], stencil[0][rows]]
            levels = np.exp(np.sum(around * stencil[1][rows], axis=-1)).T
        offset = np.log(observations.pressure[rows, None] / levels)  # positive under a level
        offset[np.abs(offset) < _SAME_LEVEL] = 0
        for beyond, reason in (
            (offset[:, 0] < 0, Status.ABOVE_TOP),
            ((observations.pressure[rows] > ground[rows]) & (variable.coordinate == PRESSURE), Status.BELOW_GROUND),
            (offset[:, -1] > 0, Status.BELOW_BOTTOM),
        ):
            status[rows[beyond & (status[rows] == Status.USED)]] = reason
        above = np.maximum(np.sum(offset >= 0, axis=1) - 1, 0)
        pair = np.stack([above, np.minimum(above + 1, len(order) - 1)], axis=1)
        upper, lower = np.take_along_axis(offset, pair, axis=1).T
        share = upper / np.where(upper > lower, upper - lower, np.inf)
        fields[rows], weight[rows] = start + order[pair], np.stack([1 - share, share], axis=1)
    return fields, weight


def interpolation(
    space: Space, observations: Observations, state: Array, mask: Array | None = None, level: Array | None = None
) -> tuple[Operator, Array]:
    """H for every row, and its status as far as position decides it.

    The state's surface pressure places the ground, and sigma and hybrid levels, which H then holds fixed. A state
    that is stacked over several times gives an H on that stack, and may have a mask for each.
    `level` names each row's field, in place of a pressure.
    """
    status, grid = observations.status.copy(), space.grid
    reject(status, observations.variable < 0, Status.UNKNOWN_VARIABLE)
    reject(status, np.isnan(observations.y + observations.x), Status.OUTSIDE_DOMAIN)
    y, x, points, horizontal = _stencil(space, observations)
    if level is None:
        ground = ground_pressure(space, observations, state, mask)
        fields, vertical = _levels(space, observations, (points, horizontal), ground, status)
    else:
        fields, vertical = level[:, None], np.ones((len(y), 1))

    weight = vertical[:, :, None] * horizontal[:, None, :]
    angle, shift = np.zeros(points.shape), np.zeros(len(y), int)
    for wind in space.winds:
        if (turning := space.turning(wind, y, x, points)) is not None:
            for name, partner, sense in (wind.u, wind.v, -1), (wind.v, wind.u, 1):
                mine = observations.variable == space.index(name)
                angle[mine], shift[mine] = sense * turning[mine], space.fields(partner).start - space.fields(name).start
    if shift.any():
        fields = np.hstack([fields, fields + shift[:, None]])
        weight = np.hstack([weight * np.cos(angle)[:, None], weight * np.sin(angle)[:, None]])

    shape = len(y), points.shape[1] * fields.shape[1]
    index = (fields[:, :, None] * grid.size + points[:, None, :]).reshape(shape)
    index += (_slots(space, observations, state) * space.size)[:, None]
    weight = weight.reshape(shape) * (status == Status.USED)[:, None]
    if mask is not None:
        reject(status, np.any(mask.ravel()[index % mask.size] & (weight != 0), axis=1), Status.MASKED)
    return Operator(index, weight)[np.arange(len(y))], status
