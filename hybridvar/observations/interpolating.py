"""Interpolate a state to the observations, which is the linear part of H.

It is bilinear or barycentric, and linear in ln p, height or depth. Winds are turned to east and north.
"""

from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Space, Variable
from hybridvar.geometry.vertical import DEPTH, PRESSURE, SURFACE_LAYER
from hybridvar.observations.batch import Observations, Status, reject
from hybridvar.observations.operator import Operator
from hybridvar.quantities import Medium, medium_of

_SAME_LEVEL = 1e-6  # in ln p: more than single precision moves a pressure
_DEEPEST_TOP_OF_SOIL = 0.1  # m
_DEEPEST_TOP_LEVEL = 50.0  # m, of any ocean model whose levels are flat


class _Horizontal(NamedTuple):
    """A _Horizontal holds the horizontal interpolation to each of p observations."""

    y: Array
    x: Array
    points: Array  # (p, corners), into a flattened field
    weight: Array  # (p, corners)


def _horizontal(space: Space, observations: Observations) -> _Horizontal:
    """Return the grid points around each observation and their weights. One outside the grid is put in its corner."""
    is_outside = np.isnan(observations.y + observations.x)
    y = np.where(is_outside, 0, observations.y)
    x = np.where(is_outside, 0, observations.x)
    points, weight = space.grid.stencil(y, x)
    return _Horizontal(y, x, points, weight)


def _slots(space: Space, observations: Observations, state: Array) -> Array:
    """Return which time of a stacked state each observation is compared with.

    Against a single state, every observation counts as valid at its time, and so has the slot 0.
    """
    is_stacked = state.size > space.size
    return observations.slot if is_stacked else np.zeros_like(observations.slot)


def ground_pressure(space: Space, observations: Observations, state: Array, mask: Array | None) -> Array:
    """Return the state's surface pressure under each observation, in Pa, or NaN where it is not known."""
    by_time = [space.surface_pressure(snapshot) for snapshot in state.reshape(-1, *space.shape)]
    if by_time[0] is None:
        return np.full(len(observations), np.nan)
    surface = np.array(by_time)
    if mask is not None:
        surface_field = space.fields(space.roles["ps"]).start
        surface = np.where(mask[surface_field :: space.shape[0]], np.nan, surface)
    horizontal = _horizontal(space, observations)
    slots = _slots(space, observations, state)
    corners = surface.reshape(len(by_time), -1)[slots[:, None], horizontal.points]
    return np.sum(np.where(horizontal.weight > 0, corners * horizontal.weight, 0), axis=1)


def _level_pressures(
    space: Space, variable: Variable, fields: Array, horizontal: _Horizontal, ground: Array, rows: Array
) -> Array:
    """Return the pressure or label (rows, fields) of some fields of a variable, at the observations `rows`.

    Levels that differ from point to point are interpolated. Others follow from the surface pressure `ground`.
    """
    if variable.name not in space.own_levels or space.vertical.point_positions is None:
        return space.vertical.pressure(fields, ground[rows])
    log_labels = space.vertical.point_positions.reshape(space.shape[0], -1)
    corners = log_labels[fields[:, None, None], horizontal.points[rows]]
    return np.exp(np.sum(corners * horizontal.weight[rows], axis=-1)).T


def levels_above(space: Space, variable: Variable, observations: Observations, ground: Array) -> Array:
    """Return the pressure or label (p, levels) of a variable's levels, over the surface pressures `ground`."""
    fields = space.indices(variable.name)[: len(variable.pressure)]  # none, if it has no levels
    if variable.name not in space.own_levels:
        return space.vertical.pressure(fields, ground)
    return _level_pressures(space, variable, fields, _horizontal(space, observations), ground, np.arange(len(ground)))


def air_pressure_at(space: Space, variable: Variable, observations: Observations) -> Array:
    """Return the background's pressure in Pa at observations of a variable on heights, with ln p linear in height."""
    top_down = np.argsort(variable.pressure)
    labels = levels_above(space, variable, observations, ground=np.full(len(observations), np.nan))[:, top_down]
    with np.errstate(invalid="ignore", divide="ignore"):  # a report without a valid position is rejected elsewhere
        pair, weight = _bracket(np.log(observations.pressure[:, None] / labels))
    log_pressures = np.log(space.air_pressures[variable.name][top_down])
    columns = space.grid.sampled(log_pressures, observations.y, observations.x)
    return np.exp(np.sum(np.take_along_axis(columns, pair, axis=1) * weight, axis=1))


def _bracket(offset: Array) -> tuple[Array, Array]:
    """Return the levels above and below each observation, and their weights in a linear interpolation, each (p, 2).

    `offset` is (p, levels), from the top down: how far the observation lies under each level.
    """
    above = np.maximum(np.sum(offset >= 0, axis=1) - 1, 0)
    below = np.minimum(above + 1, offset.shape[1] - 1)
    pair = np.stack([above, below], axis=1)
    from_above, from_below = np.take_along_axis(offset, pair, axis=1).T
    spacing = np.where(from_above > from_below, from_above - from_below, np.inf)
    share_below = from_above / spacing
    return pair, np.stack([1 - share_below, share_below], axis=1)


def _reaches_the_surface(space: Space, variable: Variable) -> bool:
    """Tell whether a variable's top level is the middle of a layer that starts at the surface of the sea or the soil.

    Such a level is nearer to the surface than to the next. The first of a file's few deep levels is not such a one.
    """
    if variable.coordinate != DEPTH:
        return False
    top, *deeper = np.sort(DEPTH.value(np.array(variable.pressure)))
    if medium_of(variable.quantity) == Medium.SOIL:
        return bool(top <= _DEEPEST_TOP_OF_SOIL)
    could_be_a_layer = bool(deeper) and top < deeper[0] - top
    is_shallow = top <= _DEEPEST_TOP_LEVEL or variable.name in space.own_levels
    return bool(top <= SURFACE_LAYER or (could_be_a_layer and is_shallow))


def _vertical(
    space: Space, observations: Observations, horizontal: _Horizontal, ground: Array, status: Array
) -> tuple[Array, Array]:
    """Return the two fields above and below each observation and their weights, each (p, 2).

    `ground` is the surface pressure under each. What lies beyond the levels is rejected in `status`, in place.
    """
    pressure = observations.pressure
    fields = np.zeros((len(status), 2), int)
    weight = np.zeros((len(status), 2))
    reject(status, pressure <= 0, Status.INVALID_PRESSURE)
    for number, variable in enumerate(space.variables):
        of_variable = observations.variable == number
        first_field = space.fields(variable.name).start
        fields[of_variable] = first_field
        weight[of_variable, 0] = 1
        if variable.levels > 1:
            reject(status, of_variable & np.isnan(pressure), Status.INVALID_PRESSURE)
        if not variable.pressure:
            continue
        if space.vertical.follows_terrain[first_field]:
            reject(status, of_variable & np.isnan(ground), Status.MASKED)

        rows = np.flatnonzero(of_variable & (pressure > 0))
        top_down = first_field + np.argsort(variable.pressure)
        levels = _level_pressures(space, variable, top_down, horizontal, ground, rows)
        offset = np.log(pressure[rows, None] / levels)  # positive under a level
        if _reaches_the_surface(space, variable):
            is_in_top_layer = (offset[:, 0] < 0) & (DEPTH.value(pressure[rows]) >= 0)
            offset[is_in_top_layer] -= offset[is_in_top_layer, :1]
        offset[np.abs(offset) < _SAME_LEVEL] = 0

        row_status = status[rows]
        reject(row_status, offset[:, 0] < 0, Status.ABOVE_TOP)
        if variable.coordinate == PRESSURE:
            reject(row_status, pressure[rows] > ground[rows], Status.BELOW_GROUND)
        reject(row_status, offset[:, -1] > 0, Status.BELOW_BOTTOM)
        status[rows] = row_status

        pair, pair_weight = _bracket(offset)
        fields[rows] = top_down[pair]
        weight[rows] = pair_weight
    return fields, weight


def _with_turned_winds(
    space: Space, observations: Observations, horizontal: _Horizontal, fields: Array, weight: Array
) -> tuple[Array, Array]:
    """Widen a stencil with each wind's other component, so that it gives the wind towards east or north.

    `fields` is (p, levels) and `weight` is (p, levels, corners). If any wind must be turned, both come back with twice
    the levels: the observed component weighted by the cosine of the angle, then its partner weighted by the sine.
    """
    angle = np.zeros(horizontal.points.shape)
    to_partner = np.zeros(len(observations), int)  # from a field to the same level of the other component
    for wind in space.winds:
        turning = space.turning(wind, horizontal.y, horizontal.x, horizontal.points)
        if turning is None:
            continue
        for name, partner, sense in (wind.u, wind.v, -1), (wind.v, wind.u, 1):
            of_component = observations.variable == space.index(name)
            angle[of_component] = sense * turning[of_component]
            to_partner[of_component] = space.fields(partner).start - space.fields(name).start
    if not to_partner.any():
        return fields, weight
    both_fields = np.hstack([fields, fields + to_partner[:, None]])
    both_weights = np.hstack([weight * np.cos(angle)[:, None], weight * np.sin(angle)[:, None]])
    return both_fields, both_weights


def interpolation(
    space: Space, observations: Observations, state: Array, mask: Array | None = None, level: Array | None = None
) -> tuple[Operator, Array]:
    """Return the interpolation H to every observation, and the status of each as far as its position decides it.

    The state's surface pressure places the ground, and sigma and hybrid levels, which H then holds fixed. A state
    that is stacked over several times gives an H on that stack, and may have a mask for each.
    `level` names each row's field, in place of a pressure.
    """
    count = len(observations)
    status = observations.status.copy()
    reject(status, observations.variable < 0, Status.UNKNOWN_VARIABLE)
    reject(status, np.isnan(observations.y + observations.x), Status.OUTSIDE_DOMAIN)

    horizontal = _horizontal(space, observations)
    if level is None:
        ground = ground_pressure(space, observations, state, mask)
        fields, vertical_weight = _vertical(space, observations, horizontal, ground, status)
    else:
        fields = level[:, None]
        vertical_weight = np.ones((count, 1))
    weight = vertical_weight[:, :, None] * horizontal.weight[:, None, :]
    fields, weight = _with_turned_winds(space, observations, horizontal, fields, weight)

    shape = count, horizontal.points.shape[1] * fields.shape[1]
    index = (fields[:, :, None] * space.grid.size + horizontal.points[:, None, :]).reshape(shape)
    index += (_slots(space, observations, state) * space.size)[:, None]
    weight = weight.reshape(shape) * (status == Status.USED)[:, None]
    if mask is not None:
        is_masked = mask.ravel()[index % mask.size]
        reject(status, np.any(is_masked & (weight != 0), axis=1), Status.MASKED)
    every_row = np.arange(count)  # selecting them drops the stencil columns that none uses
    return Operator.of(index, weight)[every_row], status
