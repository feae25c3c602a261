"""The vertical coordinate of a variable: none, pressure, sigma or hybrid."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import REFERENCE_PRESSURE
from hybridvar.io.conventions import attribute, pressure_levels
from hybridvar.io.frame import Frame
from hybridvar.units import conversion

SIGMA, HYBRID = "atmosphere_sigma_coordinate", "atmosphere_hybrid_sigma_pressure_coordinate"


@dataclass(frozen=True)
class Levels:
    dimension: Hashable | None = None  # where there are several levels
    pressure: tuple[float, ...] = ()  # as in `Variable`
    sigma: tuple[float, ...] = ()
    ground: str | None = None  # the surface pressure, if the file names it


def _pascals(term: xr.DataArray) -> Array:
    with concerning(f"'{term.name}'"):
        return term.values.astype(float) * conversion(attribute(term, "units"), "Pa")[0]


def _terrain_following(dataset: xr.Dataset, array: xr.DataArray, coordinate: xr.DataArray) -> Levels | None:
    """p = a + b ps, from CF formula terms or GRIB's coefficients."""
    kind, ground = attribute(coordinate, "standard_name"), None
    if kind == HYBRID and "GRIB_pv" in array.attrs:
        half = np.reshape(array.attrs["GRIB_pv"], (2, -1))
        a, b = (half[:, coordinate.values.astype(int)] + half[:, coordinate.values.astype(int) - 1]) / 2
    elif kind in (SIGMA, HYBRID):
        names = dict(re.findall(r"(\w+):\s*(\S+)", attribute(coordinate, "formula_terms")))
        ground = names.pop("ps", None)
        if lacking := [name for name in names.values() if name not in dataset.variables]:
            raise InputError(f"the formula of '{coordinate.name}' needs '{lacking[0]}', which the file lacks.")
        terms = {key: dataset[name].squeeze() for key, name in names.items()}
        if kind == SIGMA:
            b = terms.get("sigma", coordinate).values
            a = (1 - b) * (_pascals(terms["ptop"]) if "ptop" in terms else 0)
        elif "b" in terms and ("ap" in terms or {"a", "p0"} <= set(terms)):
            a, b = (
                _pascals(terms["ap"]) if "ap" in terms else terms["a"].values * _pascals(terms["p0"]),
                terms["b"].values,
            )
        else:
            raise InputError(f"the hybrid coordinate '{coordinate.name}' needs formula_terms with ap and b.")
    else:
        return None
    pressure = a + b * REFERENCE_PRESSURE
    if pressure.shape != coordinate.shape or not np.all(pressure > 0) or len(set(pressure)) < len(pressure):
        raise InputError(
            f"the formula of '{coordinate.name}' must give one positive, distinct pressure for each level."
        )
    return Levels(
        coordinate.dims[0], tuple(pressure.tolist()), tuple(b.tolist()), ground if ground in dataset else None
    )


def read_levels(dataset: xr.Dataset, name: str, frame: Frame) -> Levels:
    array = dataset[name]
    if not set(frame.dimensions) <= set(array.dims) or array.dtype.kind not in "fiu":
        raise InputError(f"'{name}' is not a field on the grid {frame.dimensions} of the other variables.")
    others = [dim for dim, size in array.sizes.items() if size > 1 and dim not in frame.dimensions]
    if not others:
        # A scalar coordinate belongs to every variable, unless the file lists it for some and not for this one.
        listed = {key: str(each.encoding.get("coordinates", "")).split() for key, each in dataset.data_vars.items()}
        foreign = {key for keys in listed.values() for key in keys} - {*listed[name], *array.dims}
        own = [coord for key, coord in array.coords.items() if coord.size == 1 and key not in foreign]
        single = map(pressure_levels, own)
        return Levels(pressure=next(filter(None, single), ()))
    for coordinate in array.coords.values():
        if coordinate.dims == tuple(others) and len(others) == 1:
            if levels := _terrain_following(dataset, array, coordinate):
                return levels
            if pressure := pressure_levels(coordinate):
                return Levels(others[0], pressure)
    raise InputError(
        f"'{name}' varies along {', '.join(map(repr, others))}, which is not a coordinate with units of pressure, nor "
        "a CF sigma or hybrid coordinate. Only those, and single levels, can be analysed."
    )
