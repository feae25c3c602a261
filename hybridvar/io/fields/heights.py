"""Read levels of height or depth: the same at all points, or following the terrain by a formula or a field."""

import re
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry.vertical import ABOVE_GROUND, DEPTH, HEIGHT, Coordinate
from hybridvar.io.fields.conventions import attribute, formula_terms, long_dimensions
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.missing import is_missing
from hybridvar.units import measures, scale_of

# The terms of a CF formula, under CF's names in lower case. Lengths are in m, and all broadcast to (levels, ny, nx).
# In the ocean, `eta` is the height of the sea surface, `depth` that of the sea, and `s` or `sigma` runs from −1 to 0.
Terms = Mapping[str, Array]


def _hybrid_height(terms: Terms) -> Array:
    """Return z = a + b orog."""
    return terms["a"] + terms["b"] * terms["orog"]


def _sleve(terms: Terms) -> Array:
    """Return z = a ztop + b1 zsurf1 + b2 zsurf2, in which the terrain's large and small scales fade at two rates."""
    return terms["a"] * terms["ztop"] + terms["b1"] * terms["zsurf1"] + terms["b2"] * terms["zsurf2"]


def _ocean_sigma(terms: Terms) -> Array:
    """Return z = eta + sigma (depth + eta)."""
    return terms["eta"] + terms["sigma"] * (terms["depth"] + terms["eta"])


def _song_and_haidvogel(terms: Terms) -> Array:
    """Return Song and Haidvogel's stretching C(s). `a` crowds the levels at the surface, and `b` at the bottom."""
    a = terms["a"]
    s = terms["s"]
    b = terms["b"]
    return (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / np.tanh(a / 2) - 1) / 2


def _stretched_at_rest(terms: Terms, stretching: Array) -> Array:
    """Return depth_c s + (depth − depth_c) C, the height of a stretched level under a flat sea."""
    return terms["depth_c"] * terms["s"] + (terms["depth"] - terms["depth_c"]) * stretching


def _ocean_s(terms: Terms) -> Array:
    """Return z = eta (1 + s) + depth_c s + (depth − depth_c) C, with Song and Haidvogel's C."""
    return terms["eta"] * (1 + terms["s"]) + _stretched_at_rest(terms, _song_and_haidvogel(terms))


def _ocean_s_first_form(terms: Terms) -> Array:
    """Return z = S (1 + eta / depth) + eta, where S = depth_c s + (depth − depth_c) C."""
    return _stretched_at_rest(terms, terms["c"]) * (1 + terms["eta"] / terms["depth"]) + terms["eta"]


def _ocean_s_second_form(terms: Terms) -> Array:
    """Return z = eta + (eta + depth) (depth_c s + depth C) / (depth_c + depth)."""
    water_column = terms["eta"] + terms["depth"]
    stretched = terms["depth_c"] * terms["s"] + terms["depth"] * terms["c"]
    return terms["eta"] + water_column * stretched / (terms["depth_c"] + terms["depth"])


# CF's formulas for the height z above sea level, by standard name.
_FORMULAS: dict[str, Callable[[Terms], Array]] = {
    "atmosphere_hybrid_height_coordinate": _hybrid_height,
    "atmosphere_sleve_coordinate": _sleve,
    "ocean_sigma_coordinate": _ocean_sigma,
    "ocean_s_coordinate": _ocean_s,
    "ocean_s_coordinate_g1": _ocean_s_first_form,
    "ocean_s_coordinate_g2": _ocean_s_second_form,
}
# The usual names and the standard names of a field that holds the heights or depths of the levels.
_HEIGHT_FIELD_NAME = re.compile(r"z_?(mc|ifc|rho|grid|mid)|hhl|altitude|depth", re.IGNORECASE)
_HEIGHT_STANDARD_NAME = re.compile(
    r"altitude|depth(_below_geoid)?|height(_above_(mean_sea_level|geopotential_datum|reference_\w+))?"
)


def _in_metres(array: xr.DataArray, values: Array) -> Array:
    """Convert values from the units of `array` to m."""
    return values.astype(float) * scale_of(attribute(array, "units"), "m")


def _as_height_or_depth(array: xr.DataArray, metres: Array, is_field: bool = False) -> tuple[Coordinate, Array] | None:
    """Return whether levels count depth, height or height above the ground, with their values in that sense.

    `array` is their coordinate, and None is returned if it does not say. A field of heights (`is_field`) counts upwards
    unless it says otherwise. Negative heights, and negative depths, become positive depths.
    """
    standard_name = attribute(array, "standard_name")
    positive = attribute(array, "positive").lower()
    description = f"{standard_name} {array.name} {attribute(array, 'long_name')}".lower()
    if positive == "down" or (not positive and "depth" in description):
        return DEPTH, (-metres if np.nanmax(metres) <= 0 else metres)
    counts_upwards = positive or is_field or re.search("height|altitude", description)
    if not counts_upwards:
        return None
    if np.nanmean(metres) < 0:
        return DEPTH, -metres
    from_the_ground = standard_name == "height" or re.search(r"above.?(the )?(ground|surface)|\bagl\b", description)
    if from_the_ground and not _HEIGHT_FIELD_NAME.fullmatch(str(array.name)):
        return ABOVE_GROUND, metres
    return HEIGHT, metres


def _read_terms(dataset: xr.Dataset, coordinate: xr.DataArray, frame: Frame) -> dict[str, Array]:
    """Read the terms of a coordinate's formula. Gaps are NaN, except that a missing sea surface `eta` is 0."""
    level_dim = coordinate.dims[0]
    terms = {"eta": np.zeros(1)}
    for term, name in formula_terms(coordinate).items():
        if name in dataset.variables:
            array = dataset[name]
            is_on_grid = set(frame.dimensions) <= set(array.dims)
            values = frame.values(array, level_dim) if is_on_grid else array.values.reshape(-1, 1, 1)
            values = _in_metres(array, values)
            terms[term] = np.where(is_missing(values), 0 if term == "eta" else np.nan, values)
        elif term != "eta":
            raise InputError(f"the formula of '{coordinate.name}' needs '{name}', which the file lacks.")
    return terms


def _from_formula(dataset: xr.Dataset, coordinate: xr.DataArray, frame: Frame) -> tuple[Coordinate, Array, Array]:
    """Return whether a CF formula gives heights or depths, their values in m, and their values under a flat sea."""
    standard_name = attribute(coordinate, "standard_name")
    formula = _FORMULAS[standard_name]
    terms = _read_terms(dataset, coordinate, frame)
    try:
        with np.errstate(all="ignore"):
            heights = formula(terms)
            heights_at_rest = formula(terms | {"eta": np.zeros(1)})
    except KeyError as error:
        raise InputError(f"the formula_terms of '{coordinate.name}' lack the term {error}.") from None
    if standard_name.startswith("ocean"):
        return DEPTH, -heights, -heights_at_rest
    return HEIGHT, heights, heights_at_rest


def gives_heights(array: xr.DataArray) -> bool:
    """Return whether a field with levels holds their own height or depth, by its name and its units."""
    has_usual_name = _HEIGHT_FIELD_NAME.fullmatch(str(array.name))
    has_standard_name = _HEIGHT_STANDARD_NAME.fullmatch(attribute(array, "standard_name"))
    return bool(has_usual_name or has_standard_name) and measures(attribute(array, "units"), "m")


def _from_field(dataset: xr.Dataset, dim: Hashable, frame: Frame) -> tuple[Coordinate, Array] | None:
    """Return the kind and the values (levels, ny, nx) in m of the levels along `dim`, if a field holds them.

    A field on these levels is preferred. One on the half levels around them is averaged to them.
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
        metres = _in_metres(array, frame.values(array, level_dims[0]))
        metres = np.where(is_missing(metres), np.nan, metres)
        if is_on_half_levels:
            metres = (metres[1:] + metres[:-1]) / 2
        return _as_height_or_depth(array, metres, is_field=True)
    return None


def _from_coordinates(coords: list[xr.DataArray]) -> tuple[Coordinate, Array, None] | None:
    """Return, as `heights_of` does, the levels of the first of a variable's coordinates that is a height or a depth."""
    for coord in coords:
        is_a_soil_label = str(coord.name).startswith("depthBelowLand")  # cfgrib says m, but they may be cm, or tops
        if is_a_soil_label or not measures(attribute(coord, "units"), "m"):
            continue
        if levels := _as_height_or_depth(coord, _in_metres(coord, coord.values)):
            kind, metres = levels
            return kind, metres, None
    return None


def heights_of(
    dataset: xr.Dataset, array: xr.DataArray, dim: Hashable, frame: Frame
) -> tuple[Coordinate, Array, Array | None] | None:
    """Return the heights or depths of a variable's levels along `dim`, or None if the file gives none.

    The result holds their kind, the mean of each level in m, and each point's own value (levels, ny, nx). The last is
    None for levels that are flat, and holds the level's mean where a point has no value.
    """
    coords = [coord for coord in array.coords.values() if coord.dims == (dim,) and coord.dtype.kind in "fiu"]
    formulas = [coord for coord in coords if attribute(coord, "standard_name") in _FORMULAS and formula_terms(coord)]
    if formulas:
        kind, at_points, at_rest = _from_formula(dataset, formulas[0], frame)
    elif from_field := _from_field(dataset, dim, frame):
        kind, at_points = from_field
        at_rest = at_points
    else:
        return _from_coordinates(coords)
    shape = (array.sizes[dim], *frame.grid.shape)
    level_means = np.ma.masked_invalid(np.broadcast_to(at_rest, shape)).mean(axis=(1, 2)).filled(np.nan)
    at_points = np.broadcast_to(at_points, shape)
    return kind, level_means, np.where(np.isfinite(at_points), at_points, level_means[:, None, None])
