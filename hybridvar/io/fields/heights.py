"""Levels of height or depth: the same at all points, or following the terrain by a formula or a field."""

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

Terms = Mapping[str, Array]


def _song_and_haidvogel(t: Terms) -> Array:
    a, s = t["a"], t["s"]
    return (1 - t["b"]) * np.sinh(a * s) / np.sinh(a) + t["b"] * (np.tanh(a * (s + 0.5)) / np.tanh(a / 2) - 1) / 2


def _first_form(t: Terms, curve: Array) -> Array:
    return t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * curve


# CF's formulas for the height above sea level, by standard name.
_FORMULAS: dict[str, Callable[[Terms], Array]] = {
    "atmosphere_hybrid_height_coordinate": lambda t: t["a"] + t["b"] * t["orog"],
    "atmosphere_sleve_coordinate": lambda t: t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"],
    "ocean_sigma_coordinate": lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]),
    "ocean_s_coordinate": lambda t: t["eta"] * (1 + t["s"]) + _first_form(t, _song_and_haidvogel(t)),
    "ocean_s_coordinate_g1": lambda t: _first_form(t, t["c"]) * (1 + t["eta"] / t["depth"]) + t["eta"],
    "ocean_s_coordinate_g2": lambda t: (
        t["eta"] + (t["eta"] + t["depth"]) * (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    ),
}
_FIELD = re.compile(r"z_?(mc|ifc|rho|grid|mid)|hhl|altitude|depth", re.IGNORECASE)
_MEANINGS = re.compile(
    r"altitude|depth(_below_geoid)?|height(_above_(mean_sea_level|geopotential_datum|reference_\w+))?"
)


def _metres(array: xr.DataArray, values: Array) -> Array:
    return values.astype(float) * scale_of(attribute(array, "units"), "m")


def _counted(array: xr.DataArray, values: Array, is_field: bool = False) -> tuple[Coordinate, Array] | None:
    """From what a coordinate in metres counts, and which way; None if it does not say."""
    standard, positive = attribute(array, "standard_name"), attribute(array, "positive").lower()
    words = f"{standard} {array.name} {attribute(array, 'long_name')}".lower()
    if positive == "down" or (not positive and "depth" in words):
        return DEPTH, -values if np.nanmax(values) <= 0 else values
    if not (positive or is_field or re.search("height|altitude", words)):
        return None
    if np.nanmean(values) < 0:
        return DEPTH, -values
    from_the_ground = standard == "height" or re.search(r"above.?(the )?(ground|surface)|\bagl\b", words)
    return ABOVE_GROUND if from_the_ground and not _FIELD.fullmatch(str(array.name)) else HEIGHT, values


def _by_formula(dataset: xr.Dataset, coordinate: xr.DataArray, frame: Frame) -> tuple[Coordinate, Array, Array]:
    dim, kind, terms = coordinate.dims[0], attribute(coordinate, "standard_name"), {"eta": np.zeros(1)}
    for key, name in formula_terms(coordinate).items():
        if name in dataset.variables:
            own = dataset[name]
            on_grid = set(frame.dimensions) <= set(own.dims)
            values = _metres(own, frame.values(own, dim) if on_grid else own.values.reshape(-1, 1, 1))
            terms[key] = np.where(is_missing(values), 0 if key == "eta" else np.nan, values)
        elif key != "eta":
            raise InputError(f"the formula of '{coordinate.name}' needs '{name}', which the file lacks.")
    try:
        with np.errstate(all="ignore"):
            heights, at_rest = (_FORMULAS[kind](terms | own) for own in ({}, {"eta": np.zeros(1)}))
    except KeyError as error:
        raise InputError(f"the formula_terms of '{coordinate.name}' lack the term {error}.") from None
    return (DEPTH, -heights, -at_rest) if kind.startswith("ocean") else (HEIGHT, heights, at_rest)


def gives_heights(array: xr.DataArray) -> bool:
    """Whether a field with levels is their own height or depth."""
    named = _FIELD.fullmatch(str(array.name)) or _MEANINGS.fullmatch(attribute(array, "standard_name"))
    return bool(named) and measures(attribute(array, "units"), "m")


def _by_field(dataset: xr.Dataset, dim: Hashable, frame: Frame) -> tuple[Coordinate, Array] | None:
    """On these levels, or else on the half levels around them."""
    fields = [dataset[name] for name, own in dataset.variables.items() if set(frame.dimensions) < set(own.dims)]
    for array in sorted(filter(gives_heights, fields), key=lambda own: dim not in own.dims):
        others = [own for own in long_dimensions(array) if own not in frame.dimensions]
        if len(others) == 1 and (others == [dim] or array.sizes[others[0]] == dataset.sizes[dim] + 1):
            values = _metres(array, frame.values(array, others[0]))
            values = np.where(is_missing(values), np.nan, values)
            return _counted(array, values if others == [dim] else (values[1:] + values[:-1]) / 2, is_field=True)
    return None


def heights_of(
    dataset: xr.Dataset, array: xr.DataArray, dim: Hashable, frame: Frame
) -> tuple[Coordinate, Array, Array | None] | None:
    """The coordinate, the mean of each level in m, and each point's own (levels, ny, nx) if they differ."""
    along = [own for own in array.coords.values() if own.dims == (dim,) and own.dtype.kind in "fiu"]
    formulas = [own for own in along if attribute(own, "standard_name") in _FORMULAS and formula_terms(own)]
    if formulas:
        coordinate, own, usual = _by_formula(dataset, formulas[0], frame)
    elif found := _by_field(dataset, dim, frame):
        (coordinate, own), usual = found, found[1]
    else:
        is_soil = attribute(array, "GRIB_typeOfLevel").startswith("depthBelowLand")  # whose levels' units vary
        fixed = (_counted(own, _metres(own, own.values)) for own in along if measures(attribute(own, "units"), "m"))
        return None if is_soil or not (found := next(filter(None, fixed), None)) else (*found, None)
    shape = array.sizes[dim], *frame.grid.shape
    usual = np.ma.masked_invalid(np.broadcast_to(usual, shape)).mean(axis=(1, 2)).filled(np.nan)
    return coordinate, usual, np.where(np.isfinite(own := np.broadcast_to(own, shape)), own, usual[:, None, None])
