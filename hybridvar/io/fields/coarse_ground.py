"""Bring the analysis from the background's ground to that of a coarser ensemble, whose members are centred on it."""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.geometry import REFERENCE_PRESSURE, Regridding, Space, Variable, vertical
from hybridvar.geometry.regridding import carried_over
from hybridvar.geometry.space import Shift
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.terrain import air_at_the_ground, read_orography
from hybridvar.observations import air
from hybridvar.observations.ascent import Ascent
from hybridvar.quantities import AIR_PRESSURE, SURFACE_PRESSURE, TABLE, TEMPERATURE, Medium, Quantity, WithHeight

_TROPOPAUSE = 22632.0  # Pa, of the standard atmosphere, above which the temperature does not fall with height
_SAME_GROUND = 0.01  # m: two grounds that differ by less are one


def _moves_like(space: Space, variable: Variable) -> Quantity | None:
    """Return the quantity by whose rule a variable changes with the height of the ground, or None if it does not.

    The temperatures of the ground follow the air's, and a pressure on levels that follow the terrain follows that at
    the ground. Nothing changes on levels of fixed pressure or height.
    """
    if variable.name == space.roles.get("ps"):
        return TABLE[SURFACE_PRESSURE]
    row = space.identity(variable.name).row
    if row is None:
        return None
    if row.medium in (Medium.SURFACE, Medium.SOIL):
        return TABLE[TEMPERATURE] if row.units == "K" else None
    follows_terrain = bool(variable.sigma) or (variable.name in space.own_levels and row.medium == Medium.AIR)
    if follows_terrain and row.name == AIR_PRESSURE:
        return TABLE[SURFACE_PRESSURE]
    if follows_terrain and row.role == "z":
        return row
    is_near_the_ground = variable.coordinate == vertical.ABOVE_GROUND or not (
        variable.pressure or variable.quantity == ""
    )
    is_moved = (follows_terrain or is_near_the_ground) and row.with_height != WithHeight.UNCHANGED
    return row if is_moved else None


def _shift(quantity: Quantity, variable: Variable, ascent: Ascent, weight: Array) -> Shift:
    """Return the shift of one field, from an ascent for each point of the stencil, which has these weights.

    The arrays are (ny, nx, stencil). A temperature and a height get an offset, and any other quantity a factor.
    """
    has_units = quantity.is_measured_in(variable.units)
    if quantity.role == "z":
        from_metres = quantity.conversion("m", variable.units)[0] if has_units else 0.0
        return Shift(offset=np.nan_to_num(from_metres * np.sum(weight * ascent.rise, axis=-1)))
    if quantity.units == "K":
        from_kelvin = quantity.conversion("K", variable.units)[0] if has_units else 1.0
        change = np.sum(weight * ascent.change(quantity, ascent.temperature), axis=-1)
        return Shift(offset=np.nan_to_num(from_kelvin * change))
    at_each_point = 1 / (1 + ascent.change(quantity, np.ones(weight.shape)))  # as a share of the value at the end
    factor = np.nan_to_num(1 / np.sum(weight * at_each_point, axis=-1), nan=1.0)
    return Shift(offset=np.log(factor)) if Space.is_logarithmic(variable.name) else Shift(factor=factor)


def _at_stencil(values: Array, regridding: Regridding) -> Array:
    """Return a field of the background at the points (ny, nx, stencil) from which each coarse point is interpolated."""
    return values.ravel()[regridding.index]


def _ascent_of_level(layout: Layout, variable: Variable, level: int, ground: Ascent, is_height: bool) -> Ascent:
    """Return the ascent from one level of the background to the same level of the ensemble, given that of the ground.

    A hybrid level moves with its share of the surface pressure, and a level of height as far as the files say.
    """
    assert layout.space.coarse is not None
    is_in_the_air = variable.pressure and variable.coordinate != vertical.DEPTH
    if not is_in_the_air:
        return ground
    label = variable.pressure[level]
    temperature = air.temperature_below(ground.temperature, REFERENCE_PRESSURE, max(label, _TROPOPAUSE))
    rise = ground.rise
    coarse_labels = layout.of_members.space.own_levels.get(variable.name)
    if variable.sigma:
        rise = rise * variable.sigma[level] * REFERENCE_PRESSURE / label * temperature / ground.temperature
    elif coarse_labels is not None and variable.coordinate == vertical.HEIGHT:
        coarse_levels = layout.of_members.space.variable(variable.name).pressure
        same_level = np.argsort(coarse_levels)[np.argsort(np.argsort(variable.pressure))[level]]
        fine_labels = _at_stencil(layout.space.own_levels[variable.name][level], layout.space.coarse.from_fine)
        rise = vertical.HEIGHT.value(coarse_labels[same_level])[..., None] - vertical.HEIGHT.value(fine_labels)
    elif variable.coordinate == vertical.PRESSURE:  # levels that a field of pressures places, and which flatten upwards
        rise = rise * min(label / REFERENCE_PRESSURE, 1)
    is_changed = is_height or label > _TROPOPAUSE
    return Ascent(rise * is_changed, temperature)


def _ascent_of_ground(layout: Layout, fine_ground: Array, coarse_ground: Array) -> Ascent:
    """Return the ascent (ny, nx, stencil) from each point of the background's ground to the ensemble's."""
    coarse = layout.space.coarse
    assert coarse is not None
    coarse_grid = coarse.space.grid
    y, x, _ = carried_over(coarse_grid, layout.space.grid, *coarse_grid.nodes)
    atmosphere = Atmosphere(layout, fine_ground)
    at_sea_level = air_at_the_ground(atmosphere, y, x) + air.LAPSE_RATE * atmosphere.ground(y, x)
    start = _at_stencil(fine_ground, coarse.from_fine)
    temperature = at_sea_level.reshape(*coarse_grid.shape, 1) - air.LAPSE_RATE * start
    return Ascent(coarse_ground[..., None] - start, temperature)


def with_ground_shifts(layout: Layout, orography: str | None) -> Layout:
    """Return the layout with the shifts that bring a state to the ground of its coarser ensemble, if it has one.

    `orography` is the user's name for that field. If only one of the two grids has one, a warning says so.
    """
    space = layout.space
    if space.coarse is None or orography == "none":
        return layout
    members = layout.of_members
    shared = [variable for variable in space.variables if variable.name in members.space.names]
    moved = [(variable, quantity) for variable in shared if (quantity := _moves_like(space, variable))]
    if not moved:
        return layout
    fine_ground = read_orography(layout, orography)
    coarse_ground = read_orography(members, orography if orography in members.background else None)
    if fine_ground is None or coarse_ground is None:
        if fine_ground is not None or coarse_ground is not None:
            lacking = "input.background" if fine_ground is None else "input.ensemble"
            names = ", ".join(variable.name for variable, _ in moved)
            warn(f"{lacking} has no orography, so the new members' {names} are those at the background's ground.")
        return layout

    weight = np.asarray(space.coarse.from_fine.weight)
    ground = _ascent_of_ground(layout, np.asarray(fine_ground), np.asarray(coarse_ground))
    if not np.any(np.abs(ground.rise) * (weight > 0) > _SAME_GROUND):
        return layout
    shifts = {}
    for variable, quantity in moved:
        is_height = quantity.role == "z" or quantity.name == SURFACE_PRESSURE
        for level, field in enumerate(space.indices(variable.name).tolist()):
            ascent = _ascent_of_level(layout, variable, level, ground, is_height)
            if np.any(ascent.rise):
                shifts[field] = replace(_shift(quantity, variable, ascent, weight), transform=variable.transform)
    return replace(layout, space=replace(space, coarse=replace(space.coarse, shifts=shifts)))
