"""Read the vertical coordinate of a variable: none, pressure, sigma, hybrid, height, depth, or a field of pressures.

A sigma or hybrid level lies at the pressure p = a + b ps, where a is in Pa and ps is the surface pressure.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import REFERENCE_PRESSURE
from hybridvar.geometry.vertical import PRESSURE, Coordinate
from hybridvar.io.fields.air_pressure import air_pressure
from hybridvar.io.fields.conventions import (
    attribute,
    declared_coordinates,
    formula_terms,
    long_dimensions,
    pressure_levels,
)
from hybridvar.io.fields.formulas import has_height_formula, require_known_terms
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.heights import gives_heights, heights_of
from hybridvar.units import conversion, measures

SIGMA = "atmosphere_sigma_coordinate"
HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_LOG_PRESSURE = "atmosphere_ln_pressure_coordinate"
_HIGH_GROUND = 7e4  # Pa: a surface pressure on high ground


@dataclass(frozen=True)
class Levels:
    """A Levels holds the vertical positions of one variable. The default is a variable at the surface."""

    dimension: Hashable | None = None  # the file's, where there are several levels
    pressure: tuple[float, ...] = ()  # as in `Variable`: in Pa, or the labels of heights or depths
    sigma: tuple[float, ...] = ()  # ∂p/∂ps of each level, if they follow the surface pressure
    ground: str | None = None  # the variable that is the surface pressure, if the file names it
    coordinate: Coordinate = PRESSURE
    point_labels: Array | None = None  # (levels, ny, nx), if the levels differ from point to point


def _in_pascals(term: xr.DataArray) -> Array:
    """Return the values of a pressure in Pa."""
    with concerning(f"'{term.name}'"):
        return term.values.astype(float) * conversion(attribute(term, "units"), "Pa")[0]


def _grib_coefficients(array: xr.DataArray, numbers: Array) -> tuple[Array, Array]:
    """Return a and b for GRIB's hybrid levels of these numbers, which count from 1.

    They are the means of the half levels in the array pv or, as HIRLAM writes it, each message's own a and b.
    """
    if "GRIB_levelAndPv" in array.attrs:
        by_number = {number: a_and_b for number, *a_and_b in np.reshape(array.attrs["GRIB_levelAndPv"], (-1, 3))}
        a, b = np.array([by_number[number] for number in numbers]).T
        return a, b
    pv = np.ravel(array.attrs.get("GRIB_pv", ()))
    if len(pv) % 2 or numbers.min() < 1 or numbers.max() >= len(pv) // 2:
        raise InputError(
            f"'{array.name}' is on the hybrid levels {numbers.min()} to {numbers.max()}, but its {len(pv)} vertical "
            "coefficients (pv) do not place them."
        )
    half_levels = pv.reshape(2, -1)  # all of a, and then all of b
    a, b = (half_levels[:, numbers] + half_levels[:, numbers - 1]) / 2
    return a, b


def _fv3_coefficients(dataset: xr.Dataset, reference: Array) -> tuple[Array, Array] | None:
    """Return a and b for the FV3 levels that these reference pressures label, or None if the file lacks ak or bk.

    A level is at Δp / Δ ln p between the half levels ak + bk ps. That is all but linear in ps, and is taken as the line
    through its values at 700 and 1000 hPa.
    """
    variables = {name: dataset[name] for name in ("ak", "pk", "bk") if name in dataset.variables}
    coefficients = {**dataset.attrs, **variables}
    ak = coefficients.get("ak", coefficients.get("pk"))
    if ak is None or "bk" not in coefficients:
        return None
    if isinstance(ak, xr.DataArray) and attribute(ak, "units"):
        ak = _in_pascals(ak)

    half_levels = np.ravel(ak) + np.outer([_HIGH_GROUND, REFERENCE_PRESSURE], np.ravel(coefficients["bk"]))
    log_thickness = np.diff(np.log(np.maximum(half_levels, 1e-9)))
    has_two_edges = half_levels[:, 1:] * half_levels[:, :-1] > 0  # a layer that ends at p = 0 has its level at Δp / 2
    over_high_ground, over_reference = np.diff(half_levels) / np.where(has_two_edges, log_thickness, 2)

    nearest = np.abs(np.log(reference[:, None] / over_reference)).argmin(axis=1)  # the file may have only some levels
    b = (over_reference - over_high_ground)[nearest] / (REFERENCE_PRESSURE - _HIGH_GROUND)
    a = over_reference[nearest] - b * REFERENCE_PRESSURE
    return a, b


def _at_numbered_levels(coefficients: Array, coordinate: xr.DataArray) -> Array:
    """Return the coefficients of the levels that a coordinate numbers from 1, or all if it holds no such numbers.

    CDO writes files so: it keeps the coefficients of all the model's levels, even if the file has only some.
    """
    numbers = coordinate.values
    are_numbers = np.all(numbers == np.round(numbers)) and numbers.min() >= 1 and numbers.max() <= coefficients.size
    return coefficients[numbers.astype(int) - 1] if are_numbers and coefficients.ndim == 1 else coefficients


def _formula_coefficients(dataset: xr.Dataset, coordinate: xr.DataArray, names: dict[str, str]) -> tuple[Array, Array]:
    """Return a and b for a CF coordinate of pressure. `names` holds the variable of each term of its formula.

    A term that is omitted is 0.
    """
    if lacking := [name for name in names.values() if name not in dataset.variables]:
        raise InputError(f"the formula of '{coordinate.name}' needs '{lacking[0]}', which the file lacks.")
    terms = {term: dataset[name].squeeze() for term, name in names.items()}

    standard_name = attribute(coordinate, "standard_name")
    if standard_name == _LOG_PRESSURE and "p0" in terms:  # p = p0 exp(−lev)
        return _in_pascals(terms["p0"]) * np.exp(-terms.get("lev", coordinate).values), np.zeros(coordinate.shape)
    if standard_name == SIGMA or "sigma" in terms:  # p = ptop + sigma (ps − ptop)
        sigma = terms.get("sigma", coordinate).values
        top = _in_pascals(terms["ptop"]) if "ptop" in terms else 0
        return (1 - sigma) * top, sigma

    if "a" in terms and "p0" not in terms and measures(attribute(terms["a"], "units"), "Pa"):
        terms["ap"] = terms.pop("a")
    along_levels = [terms[term] for term in ("b", "ap", "a") if term in terms]
    if not along_levels or ("a" in terms and not {"ap", "p0"} & set(terms)):
        raise InputError(f"the coordinate '{coordinate.name}' needs formula_terms with ap and b, or with a, p0 and b.")
    if len(along_levels) == 1:
        require_known_terms(coordinate, names, ["ap", "b", "a", "p0"])
    a = np.zeros(along_levels[0].shape)
    b = terms["b"].values if "b" in terms else a
    if "ap" in terms:
        a = _in_pascals(terms["ap"])
    elif "a" in terms:
        a = terms["a"].values * _in_pascals(terms["p0"])
    if along_levels[0].dims == coordinate.dims:
        return a, b
    return _at_numbered_levels(a, coordinate), _at_numbered_levels(b, coordinate)


def _term_names(dataset: xr.Dataset, coordinate: xr.DataArray) -> dict[str, str]:
    """Return the variable for each term of a coordinate's formula: from formula_terms, or else by CAM's names."""
    names = formula_terms(coordinate)
    if names or "hybm" not in dataset.variables or dataset["hybm"].dims != coordinate.dims:
        return names
    if "P0" in dataset.variables:
        return {"b": "hybm", "a": "hyam", "p0": "P0"}
    return {"b": "hybm", "ap": "hyam"}


def _terrain_following(dataset: xr.Dataset, array: xr.DataArray, coordinate: xr.DataArray) -> Levels | None:
    """Return a variable's levels p = a + b ps, or None if this coordinate of it has no formula for them.

    a and b come from CF's formula terms, or from the coefficients of GRIB, FV3 or CAM.
    """
    standard_name = attribute(coordinate, "standard_name")
    names = _term_names(dataset, coordinate)
    ground = names.pop("ps", None)
    is_of_heights = has_height_formula(coordinate) or standard_name.startswith("ocean") or "orog" in names
    is_fixed = standard_name in (HYBRID, _LOG_PRESSURE) and bool(names) and not names.keys() & {"b", "sigma"}
    has_pressure_terms = (ground or "b" in names or is_fixed) and not is_of_heights
    is_of_fv3 = coordinate.name == "pfull" or attribute(coordinate, "long_name").startswith("ref full")

    if standard_name == HYBRID and not names and attribute(array, "GRIB_typeOfLevel"):
        a, b = _grib_coefficients(array, coordinate.values.astype(int))
    elif standard_name in (SIGMA, HYBRID) or has_pressure_terms:
        a, b = _formula_coefficients(dataset, coordinate, names)
    elif is_of_fv3 and pressure_levels(coordinate):
        coefficients = _fv3_coefficients(dataset, np.array(pressure_levels(coordinate)))
        if coefficients is None:
            raise InputError(f"'{coordinate.name}' is only a reference pressure, and the file lacks ak and bk.")
        a, b = coefficients
    else:
        return None

    pressure = a + b * REFERENCE_PRESSURE
    if pressure.shape != coordinate.shape or not np.all(pressure > 0) or len(set(pressure)) < len(pressure):
        raise InputError(
            f"the formula of '{coordinate.name}' must give one positive, distinct pressure for each level."
        )
    return Levels(
        dimension=coordinate.dims[0],
        pressure=tuple(pressure.tolist()),
        sigma=() if is_fixed else tuple(b.tolist()),
        ground=ground if ground in dataset.data_vars else None,
    )


def _single_level(dataset: xr.Dataset, array: xr.DataArray) -> Levels:
    """Return the level of a variable that has one: the pressure of a scalar coordinate, or else the surface.

    A scalar coordinate belongs to every variable, unless the file lists it for some and not for this one.
    """
    for name, coord in array.coords.items():
        if coord.size > 1 or not measures(attribute(coord, "units"), "Pa"):
            continue
        is_listed = any(name in declared_coordinates(other) for other in dataset.data_vars.values())
        if (name in declared_coordinates(array) or not is_listed) and (pressure := pressure_levels(coord)):
            return Levels(pressure=pressure)
    return Levels()


def _on_pressures(dataset: xr.Dataset, array: xr.DataArray, dim: Hashable) -> Levels | None:
    """Return a variable's levels along `dim` if they are sigma or hybrid, or else fixed pressures, and else None."""
    coords = [coord for coord in array.coords.values() if coord.dims == (dim,)]
    for coord in coords:
        if levels := _terrain_following(dataset, array, coord):
            return levels
    for coord in coords:
        if pressure := pressure_levels(coord):
            return Levels(dimension=dim, pressure=pressure)
    return None


def _on_heights(dataset: xr.Dataset, array: xr.DataArray, dim: Hashable, frame: Frame) -> Levels | None:
    """Return a variable's levels along `dim` if they are heights or depths, and else None."""
    heights = heights_of(dataset, array, dim, frame)
    if heights is None:
        return None
    kind, level_means, at_points = heights
    if gives_heights(array) and at_points is not None:
        raise InputError(f"'{array.name}' gives the {kind.name} of the levels, and so cannot be analysed.")
    if not np.isfinite(level_means).all() or len(set(level_means)) < len(level_means):
        raise InputError(f"the levels of '{array.name}' must each have a {kind.name} of their own.")
    return Levels(
        dimension=dim,
        pressure=tuple(kind.label(level_means).tolist()),
        coordinate=kind,
        point_labels=None if at_points is None else kind.label(at_points),
    )


def _on_pressure_field(dataset: xr.Dataset, dim: Hashable, frame: Frame) -> Levels | None:
    """Return the levels along `dim` if the fields give their pressure at each point, and else None.

    A model that gives heights for any of its levels is analysed on those alone.
    """
    at_points = air_pressure(dataset, dim, frame)
    if at_points is None:
        return None
    if any(gives_heights(array) for array in dataset.values() if set(frame.dimensions) < set(long_dimensions(array))):
        return None
    level_means = np.ma.masked_invalid(at_points).mean(axis=(1, 2)).filled(np.nan)
    if not np.isfinite(level_means).all() or len(set(level_means)) < len(level_means):
        raise InputError(f"the air's pressure along '{dim}' must be positive, and differ from level to level.")
    at_points = np.where(np.isnan(at_points), level_means[:, None, None], at_points)
    return Levels(dimension=dim, pressure=tuple(level_means.tolist()), point_labels=at_points)


def _along(dataset: xr.Dataset, array: xr.DataArray, dim: Hashable, frame: Frame) -> Levels | None:
    """Return a variable's levels along `dim`, or None. A field of pressures serves if nothing else places them."""
    try:
        levels = _on_pressures(dataset, array, dim)
    except InputError:  # a formula lacks a term
        if levels := _on_pressure_field(dataset, dim, frame):
            return levels
        raise
    return levels or _on_heights(dataset, array, dim, frame) or _on_pressure_field(dataset, dim, frame)


def read_levels(dataset: xr.Dataset, name: str, frame: Frame) -> Levels:
    """Return the levels of a variable. One that is off the frame's grid, or on levels of no known kind, is refused."""
    array = dataset[name]
    if not set(frame.dimensions) <= set(array.dims) or array.dtype.kind not in "fiu":
        raise InputError(f"'{name}' is not a field on the grid {frame.dimensions} of the other variables.")
    level_dims = [dim for dim in long_dimensions(array) if dim not in frame.dimensions]
    if not level_dims:
        return _single_level(dataset, array)
    if len(level_dims) == 1:
        levels = _along(dataset, array, level_dims[0], frame)
        if levels is not None:
            return levels
    raise InputError(
        f"'{name}' varies along {', '.join(map(repr, level_dims))}, which is not a coordinate with units of pressure, "
        "nor a height or depth that says which way it counts, nor a CF sigma or hybrid coordinate, and no field "
        "gives the height or the pressure along it. Only those, and single levels, can be analysed; input.select "
        "chooses one."
    )


def beside_pressure_levels(levels: Mapping[str, Levels]) -> list[str]:
    """Return the variables on heights or depths, if others are on pressures. They are analysed only on request."""
    some_are_on_pressures = any(column.dimension and column.coordinate == PRESSURE for column in levels.values())
    if not some_are_on_pressures:
        return []
    return [name for name, column in levels.items() if column.coordinate != PRESSURE]
