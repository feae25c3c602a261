"""This module brings a host's states to the grid, the levels and the ground of a limited area.

Along the levels the interpolation is cubic, since kinks in the mass field would be out of balance with the wind.
Between them it is linear in ln p, column by column.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import REFERENCE_PRESSURE, Grid, Space, Variable, rotate
from hybridvar.geometry.axis import cubic_stencil
from hybridvar.geometry.regridding import carried_over
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.models.base import Step
from hybridvar.units import DRY_AIR, GRAVITY, conversion, same_units

_FARTHEST_OUTSIDE = 1.5  # of the host's spacings, up to which its nearest point may stand in


class Cubic:
    """A Cubic interpolates scalar fields from one grid to another. A point outside takes the nearest one's value."""

    def __init__(self, source: Grid, target: Grid) -> None:
        """Find the sixteen points of the source around each point of the target."""
        source.require_regular("a host")
        y, x, missed = carried_over(target, source, *target.nodes)
        rows, weight_y = cubic_stencil(y, source.y.size, source.y.periodic)
        columns, weight_x = cubic_stencil(x, source.x.size, source.x.periodic)
        self._index = (rows[:, :, None] * source.x.size + columns[:, None, :]).reshape(len(y), -1)
        self._weight = (weight_y[:, :, None] * weight_x[:, None, :]).reshape(len(y), -1)
        self.missed = missed.reshape(target.shape)  # the source's spacings by which a point lies outside it
        self.angle = source.angle(y, x).reshape(target.shape)  # from north to the source's y axis

    def __call__(self, fields: Tensor) -> Tensor:
        """Interpolate fields (…, ny, nx)."""
        by_point = fields.reshape(-1, fields.shape[-2] * fields.shape[-1]).T
        corners = zip(self._index.T, self._weight.T, strict=True)
        interpolated: Tensor = sum(weight[:, None] * by_point[index] for index, weight in corners)
        return interpolated.T.reshape(*fields.shape[:-2], *self.missed.shape)


def _log_pressures(variable: Variable, log_ps: Tensor) -> Tensor:
    """Return ln p of a variable's levels (…, levels, ny, nx), over a surface pressure (…, 1, ny, nx)."""
    library = namespace(log_ps)
    labels = np.array(variable.pressure)[:, None, None]
    sigma = np.array(variable.sigma or [0])[:, None, None]
    return library.log(labels + sigma * (library.exp(log_ps) - REFERENCE_PRESSURE))


def _at_pressures(fields: Tensor, variable: Variable, log_ps: Tensor, wanted: Tensor, extrapolate: bool) -> Tensor:
    """Interpolate a variable's fields to the `wanted` ln p. Beyond the levels, the last value holds.

    With `extrapolate`, the slope of the lowest layer goes on downwards.
    """
    library = namespace(fields, log_ps, wanted)
    given = _log_pressures(variable, log_ps)
    downwards = [np.s_[..., level : level + 1, :, :] for level in np.argsort(variable.pressure)]
    values = fields[downwards[0]] + library.zeros_like(wanted)
    for above, below in pairwise(downwards):
        share = (wanted - given[above]) / (given[below] - given[above])
        most = np.inf if extrapolate and below is downwards[-1] else 1
        values = values + library.clip(share, 0, most) * (fields[below] - fields[above])
    return values


def _ground_of(space: Space) -> Array:
    """Return a space's orography in metres, which is 0 if it has none."""
    orography = space.features.get("orography")
    return np.zeros(space.grid.shape) if orography is None else orography.values


@dataclass(frozen=True, eq=False)
class _FromHost:
    """A _FromHost takes states (…, fields, ny, nx) of the space `host` to those of `space`, in NumPy or JAX."""

    host: Space
    space: Space
    cubic: Cubic
    rise: Array  # (ny, nx): the metres by which the area's ground is above the host's

    def _along_levels(self, states: Tensor, variable: Variable) -> Tensor:
        """Return one variable on the area's grid and in its units, but on the host's levels. A ps becomes ln ps."""
        fields = states[..., self.host.fields(variable.name), :, :]
        host_units = self.host.variable(variable.name).units
        if host_units and variable.units and not same_units(host_units, variable.units):
            scale, offset = conversion(host_units, variable.units)
            fields = scale * fields + offset
        is_pressure = variable.name == self.space.roles.get("ps")
        return self.cubic(namespace(fields).log(fields) if is_pressure else fields)

    def _turn_winds(self, fields: dict[str, Tensor]) -> None:
        """Turn the winds among the `fields` from the host's axes to the area's."""
        earth = self.space.grid.earth
        along_host_grid = {wind.u for wind in self.host.winds if wind.grid_relative}
        for wind in self.space.winds:
            angle = self.cubic.angle * (wind.u in along_host_grid) - (earth.angle if earth else 0) * wind.grid_relative
            fields[wind.u], fields[wind.v] = rotate(fields[wind.u], fields[wind.v], np.cos(angle), np.sin(angle))

    def _on_own_ground(self, temperature: Tensor, host_log_ps: Tensor) -> Tensor:
        """Return ln ps on the area's ground, by the host's temperature midway between the two grounds."""
        variable = self.host.variable(self.space.roles["t"])
        log_ps = host_log_ps
        for _ in range(2):
            midway = _at_pressures(temperature, variable, host_log_ps, (host_log_ps + log_ps) / 2, extrapolate=True)
            log_ps = host_log_ps - GRAVITY * self.rise / (DRY_AIR * midway)
        return log_ps

    def __call__(self, states: Tensor) -> Tensor:
        """Interpolate the host's states."""
        library = namespace(states)
        roles = self.space.roles
        fields = {variable.name: self._along_levels(states, variable) for variable in self.space.variables}
        self._turn_winds(fields)
        host_log_ps = log_ps = np.full((1, 1, 1), np.log(REFERENCE_PRESSURE))
        if "ps" in roles:
            host_log_ps = log_ps = fields[roles["ps"]]
            if self.rise.any() and "t" in roles:
                log_ps = self._on_own_ground(fields[roles["t"]], host_log_ps)
            fields[roles["ps"]] = library.exp(log_ps)
        for variable in self.space.variables:
            values = fields[variable.name]
            given = self.host.variable(variable.name)
            has_same_levels = (given.pressure, given.sigma) == (variable.pressure, variable.sigma)
            if not has_same_levels or (variable.sigma and self.rise.any()):
                wanted = _log_pressures(variable, log_ps)
                values = _at_pressures(values, given, host_log_ps, wanted, extrapolate=variable.name == roles.get("t"))
            if np.isfinite([variable.minimum, variable.maximum]).any():
                values = library.clip(values, variable.minimum, variable.maximum)
            fields[variable.name] = values
        return library.concatenate(list(fields.values()), axis=-3)


def _require_levels(given: Variable, wanted: Variable) -> None:
    """Refuse a host's variable that cannot be interpolated to the levels of the area's."""
    is_same = given.coordinate == wanted.coordinate and given.pressure == wanted.pressure
    are_pressures = all(variable.coordinate == PRESSURE and variable.pressure for variable in (given, wanted))
    if not (is_same or are_pressures):
        raise InputError(f"its '{wanted.name}' must be on the area's levels, or both on pressure or sigma levels.")


def from_host(host_space: Space, space: Space, covering: bool = True) -> Step:
    """Return the function from a host's states (…, fields, ny, nx) to the area's. It is not linear.

    The host needs the area's variables, by their names, and must cover the area unless `covering` is false. Each
    ground is its space's feature `orography`, or else sea level.
    """
    with concerning("the host"):
        for variable in space.variables:
            _require_levels(host_space.variable(variable.name), variable)
        cubic = Cubic(host_space.grid, space.grid)
        if covering and (outside := int(np.sum(cubic.missed > _FARTHEST_OUTSIDE))):
            raise InputError(f"does not cover the area: {outside} of its {space.grid.size} points lie well outside.")
    return _FromHost(host_space, space, cubic, rise=_ground_of(space) - cubic(_ground_of(host_space)))
