"""The vertical coordinate of a variable: none, pressure, sigma, hybrid, height or depth."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import REFERENCE_PRESSURE
from hybridvar.geometry.vertical import PRESSURE, Coordinate
from hybridvar.io.fields.conventions import attribute, formula_terms, long_dimensions, own_coordinates, pressure_levels
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.heights import gives_heights, heights_of
from hybridvar.units import conversion

SIGMA, HYBRID = "atmosphere_sigma_coordinate", "atmosphere_hybrid_sigma_pressure_coordinate"
_HIGH_GROUND = 7e4  # Pa


@dataclass(frozen=True)
class Levels:
    dimension: Hashable | None = None  # where there are several levels
    pressure: tuple[float, ...] = ()  # as in `Variable`
    sigma: tuple[float, ...] = ()
    ground: str | None = None  # the surface pressure, if the file names it
    coordinate: Coordinate = PRESSURE
    own: Array | None = None  # as in `Space.own_levels`


def _pascals(term: xr.DataArray) -> Array:
    with concerning(f"'{term.name}'"):
        return term.values.astype(float) * conversion(attribute(term, "units"), "Pa")[0]


def _of_grib(array: xr.DataArray, numbers: Array) -> tuple[Array, Array]:
    """From the half levels in pv or, as HIRLAM writes it, from each message's own a and b."""
    if "GRIB_levelAndPv" in array.attrs:
        own = {level: both for level, *both in np.reshape(array.attrs["GRIB_levelAndPv"], (-1, 3))}
        a, b = np.array([own[number] for number in numbers]).T
        return a, b
    pv = np.ravel(array.attrs.get("GRIB_pv", ()))
    if len(pv) % 2 or numbers.min() < 1 or numbers.max() >= len(pv) // 2:
        raise InputError(
            f"'{array.name}' is on the hybrid levels {numbers.min()} to {numbers.max()}, but its {len(pv)} vertical "
            "coefficients (pv) do not place them."
        )
    a, b = (pv.reshape(2, -1)[:, numbers] + pv.reshape(2, -1)[:, numbers - 1]) / 2
    return a, b


def _of_fv3(dataset: xr.Dataset, reference: Array) -> tuple[Array, Array] | None:
    """FV3 labels its levels by a reference pressure. A level is at Δp / Δ ln p between the half levels ak + bk ps.

    That is all but linear in ps, and is taken as the line through its values at 700 and 1000 hPa.
    """
    held = {**dataset.attrs, **{name: dataset[name] for name in ("ak", "pk", "bk") if name in dataset.variables}}
    if "bk" not in held or (ak := held.get("ak", held.get("pk"))) is None:
        return None
    ak = _pascals(ak) if isinstance(ak, xr.DataArray) and attribute(ak, "units") else ak
    half = np.ravel(ak) + np.outer([_HIGH_GROUND, REFERENCE_PRESSURE], np.ravel(held["bk"]))
    low, full = np.diff(half) / np.where(half[:, 1:] * half[:, :-1] > 0, np.diff(np.log(np.maximum(half, 1e-9))), 2)
    own = np.abs(np.log(reference[:, None] / full)).argmin(axis=1)
    b = (full - low)[own] / (REFERENCE_PRESSURE - _HIGH_GROUND)
    return full[own] - b * REFERENCE_PRESSURE, b


def _on_levels(term: Array, coordinate: xr.DataArray) -> Array:
    """CDO keeps the coefficients of all the model's levels, and numbers those that the file has from 1."""
    numbers = coordinate.values
    whole = np.all(numbers == np.round(numbers)) and numbers.min() >= 1 and numbers.max() <= term.size
    return term[numbers.astype(int) - 1] if whole and term.ndim == 1 else term


def _of_formula(dataset: xr.Dataset, coordinate: xr.DataArray, names: dict[str, str]) -> tuple[Array, Array]:
    if lacking := [name for name in names.values() if name not in dataset.variables]:
        raise InputError(f"the formula of '{coordinate.name}' needs '{lacking[0]}', which the file lacks.")
    terms = {key: dataset[name].squeeze() for key, name in names.items()}
    if attribute(coordinate, "standard_name") == SIGMA or "sigma" in terms:
        b = terms.get("sigma", coordinate).values
        return (1 - b) * (_pascals(terms["ptop"]) if "ptop" in terms else 0), b
    if "b" not in terms or not ("ap" in terms or {"a", "p0"} <= set(terms)):
        raise InputError(f"the hybrid coordinate '{coordinate.name}' needs formula_terms with ap and b.")
    a, b = _pascals(terms["ap"]) if "ap" in terms else terms["a"].values * _pascals(terms["p0"]), terms["b"].values
    return (a, b) if terms["b"].dims == coordinate.dims else (_on_levels(a, coordinate), _on_levels(b, coordinate))


def _terrain_following(dataset: xr.Dataset, array: xr.DataArray, coordinate: xr.DataArray) -> Levels | None:
    """p = a + b ps, from CF formula terms, or the coefficients of GRIB, FV3 or CAM."""
    kind, names = attribute(coordinate, "standard_name"), formula_terms(coordinate)
    if not names and "hybm" in dataset.variables and dataset["hybm"].dims == coordinate.dims:
        names = {"b": "hybm"} | ({"a": "hyam", "p0": "P0"} if "P0" in dataset.variables else {"ap": "hyam"})
    ground = names.pop("ps", None)
    is_reference = coordinate.name == "pfull" or attribute(coordinate, "long_name").startswith("ref full")
    if kind == HYBRID and not names and attribute(array, "GRIB_typeOfLevel"):
        a, b = _of_grib(array, coordinate.values.astype(int))
    elif kind in (SIGMA, HYBRID) or ((ground or "b" in names) and not kind.startswith("ocean") and "orog" not in names):
        a, b = _of_formula(dataset, coordinate, names)
    elif is_reference and (reference := pressure_levels(coordinate)):
        if (found := _of_fv3(dataset, np.array(reference))) is None:
            raise InputError(f"'{coordinate.name}' is only a reference pressure, and the file lacks ak and bk.")
        a, b = found
    else:
        return None
    pressure = a + b * REFERENCE_PRESSURE
    if pressure.shape != coordinate.shape or not np.all(pressure > 0) or len(set(pressure)) < len(pressure):
        raise InputError(
            f"the formula of '{coordinate.name}' must give one positive, distinct pressure for each level."
        )
    ground = ground if ground in dataset.data_vars else None
    return Levels(coordinate.dims[0], tuple(pressure.tolist()), tuple(b.tolist()), ground)


def read_levels(dataset: xr.Dataset, name: str, frame: Frame) -> Levels:
    array = dataset[name]
    if not set(frame.dimensions) <= set(array.dims) or array.dtype.kind not in "fiu":
        raise InputError(f"'{name}' is not a field on the grid {frame.dimensions} of the other variables.")
    others = [dim for dim in long_dimensions(array) if dim not in frame.dimensions]
    if not others:
        # A scalar coordinate belongs to every variable, unless the file lists it for some and not for this one.
        listed = {key for each in dataset.data_vars.values() for key in own_coordinates(each)}
        foreign = listed - set(own_coordinates(array))
        own = [coord for key, coord in array.coords.items() if coord.size == 1 and key not in foreign]
        single = map(pressure_levels, own)
        return Levels(pressure=next(filter(None, single), ()))
    along = [own for own in array.coords.values() if own.dims == tuple(others) and len(others) == 1]
    for coordinate in along:
        if levels := _terrain_following(dataset, array, coordinate):
            return levels
    for coordinate in along:
        if pressure := pressure_levels(coordinate):
            return Levels(others[0], pressure)
    if len(others) == 1 and (found := heights_of(dataset, array, others[0], frame)):
        kind, usual, heights = found
        if gives_heights(array) and heights is not None:
            raise InputError(f"'{name}' gives the {kind.name} of the levels, and so cannot be analysed.")
        if not np.isfinite(usual).all() or len(set(usual)) < len(usual):
            raise InputError(f"the levels of '{name}' must each have a {kind.name} of their own.")
        labels = None if heights is None else kind.label(heights)
        return Levels(others[0], tuple(kind.label(usual).tolist()), coordinate=kind, own=labels)
    raise InputError(
        f"'{name}' varies along {', '.join(map(repr, others))}, which is not a coordinate with units of pressure, nor "
        "a height or depth that says which way it counts, nor a CF sigma or hybrid coordinate. Only those, and single "
        "levels, can be analysed; input.select chooses one."
    )


def beside_pressure_levels(levels: Mapping[str, Levels]) -> list[str]:
    """The variables on heights or depths, if others are on pressure levels. They are analysed only on request."""
    others = [name for name, own in levels.items() if own.coordinate != PRESSURE]
    return others if any(own.dimension and own.coordinate == PRESSURE for own in levels.values()) else []
