"""Read levels of height or depth: the same at all points, or placed by a formula, a field or thicknesses.

A depth counts from the surface of the water, wherever the tide has put that, as a report's depth does.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry.vertical import ABOVE_GROUND, DEPTH, HEIGHT, Coordinate
from hybridvar.io.fields.conventions import attribute, formula_terms, long_dimensions
from hybridvar.io.fields.formulas import HYBRID_HEIGHT, from_formula, has_height_formula, lengths_of
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.identities import quantity_of
from hybridvar.io.fields.layers import from_thicknesses
from hybridvar.io.sea_pressure import is_sea_pressure, to_decibars
from hybridvar.observations import seawater
from hybridvar.quantities import OROGRAPHY
from hybridvar.quantities.sea import SEA_SURFACE_HEIGHT
from hybridvar.units import measures, scale_of

# The usual names and the standard names of a field that holds the heights or depths of the levels.
_HEIGHT_FIELD_NAME = re.compile(r"z_?(mc|ifc|rho|grid|mid)|hhl|altitude|depth", re.IGNORECASE)
_FROM_A_FIXED_DATUM = re.compile(
    r"altitude|depth_below_geoid|height_above_(mean_sea_level|geopotential_datum|reference_\w+)"
)
_HEIGHT_STANDARD_NAME = re.compile(rf"depth|height|{_FROM_A_FIXED_DATUM.pattern}")


class Heights(NamedTuple):
    """A Heights holds the heights or the depths of a variable's levels, in m."""

    kind: Coordinate
    means: Array  # of each level
    at_points: Array | None = None  # (levels, ny, nx), unless the levels are flat


def _varying(kind: Coordinate, at_points: Array, means: Array, frame: Frame) -> Heights:
    """Return levels that differ from point to point, with their gaps filled by the levels' means.

    Under the sea floor a filled depth is never less than those above it, so that every column stays in order.
    """
    at_points = np.broadcast_to(at_points, (len(means), *frame.grid.shape))
    is_known = np.isfinite(at_points)
    filled = np.where(is_known, at_points, means[:, None, None])
    if kind == DEPTH:
        top_down = np.argsort(means)
        filled[top_down] = np.where(is_known[top_down], filled[top_down], np.maximum.accumulate(filled[top_down]))
    return Heights(kind, means, filled)


def _level_means(at_points: Array, count: int) -> Array:
    """Return the mean of each of `count` levels over the points where it is known."""
    every_level = np.broadcast_to(at_points, (count, *at_points.shape[1:]))
    return np.ma.masked_invalid(every_level).mean(axis=(1, 2)).filled(np.nan)


def _surface_field(dataset: xr.Dataset, quantity: str, frame: Frame) -> xr.DataArray | None:
    """Return the first field of a quantity that is a length on the frame's grid, and has no levels."""
    for name, variable in dataset.variables.items():
        if set(frame.dimensions) <= set(variable.dims) and measures(attribute(variable, "units"), "m"):
            array = dataset[name]
            if set(long_dimensions(array)) <= set(frame.dimensions) and quantity_of(array) == quantity:
                return array
    return None


def sea_surface(dataset: xr.Dataset, frame: Frame) -> Array | None:
    """Return the height (ny, nx) of the sea surface in m, with 0 in its gaps, or None if the file has none."""
    terms = [
        formula_terms(dataset[name]) for name, variable in dataset.variables.items() if has_height_formula(variable)
    ]
    by_formula = [dataset[named["eta"]] for named in terms if named.get("eta") in dataset.variables]
    on_grid = [array for array in by_formula if set(frame.dimensions) <= set(array.dims)]
    field = on_grid[0] if on_grid else _surface_field(dataset, SEA_SURFACE_HEIGHT, frame)
    return None if field is None else np.nan_to_num(lengths_of(field, None, frame)[0])


def _as_height_or_depth(array: xr.DataArray, metres: Array, is_field: bool = False) -> tuple[Coordinate, Array] | None:
    """Return whether levels count depth, height or height above the ground, with their values in that sense.

    `array` is their coordinate, and None is returned if it does not say. A field of heights (`is_field`) counts upwards
    unless it says otherwise. Negative heights, and negative depths, become positive depths.
    """
    standard_name = attribute(array, "standard_name")
    positive = attribute(array, "positive").lower()
    description = f"{standard_name} {array.name} {attribute(array, 'long_name')}".lower()
    if positive == "down" or (not positive and "depth" in description):
        return DEPTH, (-metres if np.nanmean(metres) < 0 else metres)
    counts_upwards = positive or is_field or re.search("height|altitude", description)
    if not counts_upwards:
        return None
    if np.nanmean(metres) < 0:
        return DEPTH, -metres
    from_the_ground = standard_name == "height" or re.search(r"above.?(the )?(ground|surface)|\bagl\b", description)
    if from_the_ground and not _HEIGHT_FIELD_NAME.fullmatch(str(array.name)):
        return ABOVE_GROUND, metres
    return HEIGHT, metres


def _formula_coordinate(dataset: xr.Dataset, dim: Hashable, frame: Frame) -> xr.DataArray | None:
    """Return the variable whose formula_terms place the levels along `dim`, if there is one. It may be a field."""
    for name, variable in dataset.variables.items():
        is_on_levels = set(variable.dims) - set(frame.dimensions) == {dim}
        if is_on_levels and has_height_formula(variable) and formula_terms(dataset[name]):
            return dataset[name]
    return None


def _from_formula(dataset: xr.Dataset, coordinate: xr.DataArray, dim: Hashable, frame: Frame) -> Heights:
    """Return the levels that a coordinate's formula gives. Their means are those under a flat sea."""
    at_points, at_rest = from_formula(dataset, coordinate, dim, frame)
    kind = DEPTH if attribute(coordinate, "standard_name").startswith("ocean") else HEIGHT
    return _varying(kind, at_points, _level_means(at_rest, dataset.sizes[dim]), frame)


def _without_formula_terms(dataset: xr.Dataset, coordinate: xr.DataArray, frame: Frame) -> Heights:
    """Return, with a warning, the levels of hybrid heights that have lost their formula_terms. Refuse any others.

    The term b is looked for under the names that CF and the Met Office give it.
    """
    standard_name = attribute(coordinate, "standard_name")
    lack = f"'{coordinate.name}' is an {standard_name}, which follows the terrain, but it has no formula_terms"
    if standard_name != HYBRID_HEIGHT or not measures(attribute(coordinate, "units"), "m"):
        raise InputError(f"{lack}. Restore them, with the variables that they name.")
    (dim,) = coordinate.dims
    b = next((name for name in ("sigma", "b") if name in dataset.variables and dataset[name].dims == (dim,)), None)
    orography = _surface_field(dataset, OROGRAPHY, frame)
    if b is None or orography is None:
        warn(f"{lack}. Its values are taken for heights above the ground, which is true only of the lowest.")
        return Heights(ABOVE_GROUND, lengths_of(coordinate, dim, frame).ravel())
    terms = f"a: {coordinate.name} b: {b} orog: {orography.name}"
    warn(f"{lack}. They are taken to be '{terms}'.")
    return _from_formula(dataset, coordinate.assign_attrs(formula_terms=terms), dim, frame)


def gives_heights(array: xr.DataArray) -> bool:
    """Return whether a field with levels holds their own height or depth, by its name and its units."""
    has_usual_name = _HEIGHT_FIELD_NAME.fullmatch(str(array.name))
    has_standard_name = _HEIGHT_STANDARD_NAME.fullmatch(attribute(array, "standard_name"))
    return bool(has_usual_name or has_standard_name) and measures(attribute(array, "units"), "m")


def _from_field(dataset: xr.Dataset, dim: Hashable, frame: Frame) -> Heights | None:
    """Return the levels along `dim`, if a field holds their heights or depths.

    A field on these levels is preferred. One on the half levels around them is averaged to them. In the sea, only a
    field that is called a depth counts from the surface. Any other counts from the datum of the sea surface's height.
    """
    grid_dims = set(frame.dimensions)
    with_levels = [dataset[name] for name, variable in dataset.variables.items() if grid_dims < set(variable.dims)]
    candidates = [array for array in with_levels if gives_heights(array)]
    for array in sorted(candidates, key=lambda candidate: dim not in candidate.dims):
        level_dims = [other for other in long_dimensions(array) if other not in grid_dims]
        if len(level_dims) != 1:
            continue
        is_on_half_levels = level_dims != [dim]
        if is_on_half_levels and array.sizes[level_dims[0]] != dataset.sizes[dim] + 1:
            continue
        metres = lengths_of(array, level_dims[0], frame)
        if is_on_half_levels:
            metres = (metres[1:] + metres[:-1]) / 2
        levels = _as_height_or_depth(array, metres, is_field=True)
        assert levels is not None
        kind, at_points = levels
        is_from_the_surface = (attribute(array, "standard_name") or str(array.name).lower()) == "depth"
        surface = sea_surface(dataset, frame) if kind == DEPTH and not is_from_the_surface else None
        if surface is not None:
            at_points = at_points + surface
        return _varying(kind, at_points, _level_means(at_points, len(at_points)), frame)
    return None


def _is_sea_pressure(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate is the pressure of sea water."""
    return is_sea_pressure(attribute(coordinate, "standard_name"), attribute(coordinate, "units"))


def is_on_sea_pressures(array: xr.DataArray) -> bool:
    """Return whether a variable's levels are pressures of sea water, whose depths are those of the middle latitude."""
    return any(coord.ndim == 1 and coord.size > 1 and _is_sea_pressure(coord) for coord in array.coords.values())


def from_coordinate(coordinate: xr.DataArray) -> Heights | None:
    """Return the flat levels that a coordinate's own values give, or None if it is no height, depth or sea pressure."""
    units = attribute(coordinate, "units")
    values = np.atleast_1d(coordinate.values).astype(float)
    if _is_sea_pressure(coordinate):
        with concerning(f"the coordinate '{coordinate.name}'"):
            return Heights(DEPTH, seawater.depth_at(np.abs(values) * to_decibars(units)))
    is_a_soil_label = str(coordinate.name).startswith("depthBelowLand")  # cfgrib says m, but they may be cm, or tops
    if is_a_soil_label or not measures(units, "m"):
        return None
    levels = _as_height_or_depth(coordinate, values * scale_of(units, "m"))
    return None if levels is None else Heights(*levels)


def _without_a_field(dataset: xr.Dataset, coords: list[xr.DataArray], dim: Hashable, frame: Frame) -> Heights | None:
    """Return the levels that the thicknesses of an ocean's layers give, or else the first coordinate that can.

    Depths that count from the geoid are made to count from the sea surface, if the file has that.
    """
    parametric = [coord for coord in coords if has_height_formula(coord)]
    plain = [coord for coord in coords if not has_height_formula(coord)]
    coordinate, flat = next(((coord, levels) for coord in plain if (levels := from_coordinate(coord))), (None, None))
    could_be_layers = flat is None or (flat.kind == DEPTH and not any(map(_is_sea_pressure, plain)))
    if could_be_layers and (layers := from_thicknesses(dataset, dim, frame, flat.means if flat else None)):
        means, centres = layers
        return Heights(DEPTH, means) if centres is None else _varying(DEPTH, centres, means, frame)
    if parametric:
        return _without_formula_terms(dataset, parametric[0], frame)
    if flat is None or coordinate is None or flat.kind != DEPTH:
        return flat
    is_from_a_datum = _FROM_A_FIXED_DATUM.fullmatch(attribute(coordinate, "standard_name"))
    surface = sea_surface(dataset, frame) if is_from_a_datum else None
    return flat if surface is None else _varying(DEPTH, flat.means[:, None, None] + surface, flat.means, frame)


def heights_of(dataset: xr.Dataset, array: xr.DataArray, dim: Hashable, frame: Frame) -> Heights | None:
    """Return the heights or depths of a variable's levels along `dim`, or None if the file gives none.

    A formula counts first, then a field of heights, then the thicknesses of layers, and last a coordinate's values.
    """
    formula = _formula_coordinate(dataset, dim, frame)
    if formula is not None:
        return _from_formula(dataset, formula, dim, frame)
    coords = [coord for coord in array.coords.values() if coord.dims == (dim,) and coord.dtype.kind in "fiu"]
    return _from_field(dataset, dim, frame) or _without_a_field(dataset, coords, dim, frame)
