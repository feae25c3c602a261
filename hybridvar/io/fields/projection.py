"""The positions of a grid's points, where a file gives them by a CF grid mapping, or leaves some blank."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry import Axis, Locator
from hybridvar.geometry.earth import degrees, unit_vectors


def _for_proj(mapping: Mapping[Hashable, Any], metres: tuple[float, float]) -> dict[str, Any]:
    """CF has a false origin in the units of its coordinate, and lets a lone standard parallel miss the origin."""
    own = {str(key): value for key, value in mapping.items()}
    for key, scale in zip(("false_northing", "false_easting"), metres, strict=True):
        if key in own:
            own[key] = float(own[key]) * scale
    if 6000 < float(own.get("earth_radius", 0)) < 7000:  # in km, as older files from THREDDS have it
        own["earth_radius"] *= 1e3
    conic = own.get("grid_mapping_name") in ("lambert_conformal_conic", "albers_conical_equal_area")
    if conic and np.size(own.get("standard_parallel", ())) == 1 and "latitude_of_projection_origin" in own:
        own["standard_parallel"] = np.repeat(own["standard_parallel"], 2).tolist()
    return own


def project(
    mapping: Mapping[Hashable, Any], y: Axis, x: Axis, metres: tuple[float, float] | None
) -> tuple[tuple[Array, Array], Locator]:
    """The latitudes and longitudes that a grid mapping gives, and the way back. `metres` are the axes' units."""
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(_for_proj(mapping, metres or (1.0, 1.0)))
        transformer = pyproj.Transformer.from_crs(crs.source_crs or crs.geodetic_crs, crs, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"the grid mapping cannot be understood ({error}). Add 2-D latitudes and longitudes."
        ) from None
    if not crs.is_geographic and metres is None:
        raise InputError("the grid is on a map projection, so its coordinates need units of length, such as km.")
    scale_y, scale_x = (1.0, 1.0) if crs.is_geographic else np.array(metres) / crs.axis_info[0].unit_conversion_factor
    columns, rows = np.meshgrid(x.coordinates * scale_x, y.coordinates * scale_y)
    longitude, latitude = transformer.transform(columns, rows, direction="INVERSE")

    def locate(latitude: Array, longitude: Array) -> tuple[Array, Array]:
        east, north = (np.where(np.isfinite(v), v, np.nan) for v in transformer.transform(longitude, latitude))
        return y.index(north / scale_y), replace(x, periodic=x.closes).index(east / scale_x)

    return (latitude, longitude), locate


def blank_positions(latitude: Array, longitude: Array) -> Array:
    """Where both are 0 or −1, as NEMO leaves the land that it did not compute, or hold a fill value."""
    blank = ~((np.abs(latitude) < 90.001) & (np.abs(longitude) <= 720))
    for mark in 0, -1:
        if (both := (latitude == mark) & (longitude == mark)).sum() > 1:
            blank |= both
    return blank


def filled_in(latitude: Array, longitude: Array, blank: Array) -> tuple[Array, Array]:
    """The grid's lines continued through the blanks: a smooth fit, shifted to meet the nearest known point."""
    j, i = (2 * index / (size - 1) - 1 for index, size in zip(np.indices(blank.shape), blank.shape, strict=True))
    orders = [min(4, (~blank).any(axis=axis).sum() - 1) for axis in (1, 0)]
    basis, vectors = np.polynomial.chebyshev.chebvander2d(j, i, orders), unit_vectors(latitude, longitude)
    smooth = basis @ np.linalg.lstsq(basis[~blank], vectors[~blank], rcond=None)[0]
    nearest = tuple(distance_transform_edt(blank, return_distances=False, return_indices=True))
    north, east = degrees(smooth + (vectors - smooth)[nearest])
    return np.where(blank, north, latitude), np.where(blank, east, longitude)
