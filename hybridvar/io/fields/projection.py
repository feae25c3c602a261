"""Find the positions of a grid's points, where a file gives them by a CF grid mapping or leaves some blank."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry import Axis, Locator
from hybridvar.geometry.earth import degrees, unit_vectors

_CONIC_MAPPINGS = ("lambert_conformal_conic", "albers_conical_equal_area")
_HIGHEST_DEGREE = 4  # of the polynomials that continue a grid through its blanks
_LONGEST_STEP = 5  # times the usual one, between two neighbours that both have a true position


def _mapping_for_pyproj(mapping: Mapping[Hashable, Any], metres: tuple[float, float]) -> dict[str, Any]:
    """Return a CF grid mapping with the parameters that pyproj would misread put right.

    CF has a false origin in the units of its coordinate, which are `metres` long along (y, x). It also lets a lone
    standard parallel miss the origin.
    """
    parameters = {str(key): value for key, value in mapping.items()}
    for key, metres_per_unit in zip(("false_northing", "false_easting"), metres, strict=True):
        if key in parameters:
            parameters[key] = float(parameters[key]) * metres_per_unit
    if 6000 < float(parameters.get("earth_radius", 0)) < 7000:  # in km, as older files from THREDDS have it
        parameters["earth_radius"] *= 1e3
    is_conic = parameters.get("grid_mapping_name") in _CONIC_MAPPINGS
    has_lone_parallel = np.size(parameters.get("standard_parallel", ())) == 1
    if is_conic and has_lone_parallel and "latitude_of_projection_origin" in parameters:
        parameters["standard_parallel"] = np.repeat(parameters["standard_parallel"], 2).tolist()
    return parameters


def _transformer(mapping: Mapping[Hashable, Any], metres: tuple[float, float]) -> tuple[Any, Any]:
    """Return pyproj's system for a grid mapping, and its transformer from longitudes and latitudes to that system.

    A mapping that CF's attributes do not describe may give its EPSG code.
    """
    import pyproj

    code = mapping.get("epsg", mapping.get("EPSG_code"))
    try:
        try:
            crs = pyproj.CRS.from_cf(_mapping_for_pyproj(mapping, metres))
        except (pyproj.exceptions.ProjError, KeyError):
            if not code:
                raise
            crs = pyproj.CRS.from_epsg(str(code).upper().removeprefix("EPSG:"))
        return crs, pyproj.Transformer.from_crs(crs.source_crs or crs.geodetic_crs, crs, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the grid mapping cannot be understood ({error}). Add latitudes and longitudes.") from None


def unprojected(mapping: Mapping[Hashable, Any], y: Array, x: Array, metres: float) -> tuple[Array, Array]:
    """Return the latitudes and longitudes of points on a grid mapping, whose coordinates' unit is `metres` long."""
    crs, transformer = _transformer(mapping, (metres, metres))
    scale = 1.0 if crs.is_geographic else metres / crs.axis_info[0].unit_conversion_factor
    longitude, latitude = transformer.transform(x * scale, y * scale, direction="INVERSE")
    return latitude, longitude


def project(
    mapping: Mapping[Hashable, Any], y: Axis, x: Axis, metres: tuple[float, float] | None
) -> tuple[tuple[Array, Array], Locator]:
    """Return the latitudes and longitudes (ny, nx) that a grid mapping gives, and a function for the way back.

    That function takes latitudes and longitudes to fractional rows and columns. `metres` holds the length of one unit
    of y and of x, or is None if their units are no lengths.
    """
    crs, transformer = _transformer(mapping, metres or (1.0, 1.0))

    # The scales take the file's units to the projection's.
    if crs.is_geographic:
        scale_y = scale_x = 1.0
    elif metres is None:
        raise InputError("the grid is on a map projection, so its coordinates need units of length, such as km.")
    else:
        scale_y, scale_x = np.array(metres) / crs.axis_info[0].unit_conversion_factor
    eastings, northings = np.meshgrid(x.coordinates * scale_x, y.coordinates * scale_y)
    longitude, latitude = transformer.transform(eastings, northings, direction="INVERSE")

    def locate(latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """Return the fractional rows and columns of positions, with NaN where the projection does not reach."""
        easting, northing = transformer.transform(longitude, latitude)
        easting = np.where(np.isfinite(easting), easting, np.nan)
        northing = np.where(np.isfinite(northing), northing, np.nan)
        rows = y.index(northing / scale_y)
        columns = replace(x, periodic=x.closes).index(easting / scale_x)
        return rows, columns

    return (latitude, longitude), locate


def _is_among_neighbours(latitude: Array, longitude: Array, is_marked: Array) -> Array:
    """Return which points have only unmarked neighbours, all within a few usual steps, as a true position has."""
    vectors = unit_vectors(latitude, longitude)
    fits = np.ones(is_marked.shape, bool)
    for before, after in (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:]):
        steps = np.linalg.norm(vectors[after] - vectors[before], axis=-1)
        is_usual = np.isfinite(steps) & ~is_marked[before] & ~is_marked[after]
        longest = _LONGEST_STEP * np.median(steps[is_usual]) if is_usual.any() else 0
        is_break = (steps > longest) | (is_marked[before] & is_marked[after])
        fits[before] &= ~is_break
        fits[after] &= ~is_break
    return fits


def blank_positions(latitude: Array, longitude: Array) -> Array:
    """Return where a grid's points have no position.

    They hold a fill value there, or else several have both numbers 0, or both −1, as NEMO leaves the land that it did
    not compute. Such a pair is a true position if the grid's lines lead to it.
    """
    is_on_earth = (np.abs(latitude) < 90.001) & (np.abs(longitude) <= 720)
    blank = ~is_on_earth
    for mark in (0, -1):
        is_marked = (latitude == mark) & (longitude == mark)
        if is_marked.sum() > 1:
            blank |= is_marked & ~_is_among_neighbours(np.where(is_on_earth, latitude, np.nan), longitude, is_marked)
    return blank


def filled_in(latitude: Array, longitude: Array) -> tuple[Array, Array]:
    """Return latitudes and longitudes (ny, nx) in which the grid's lines are continued through the points with NaN.

    A polynomial in row and column is fitted to the known unit vectors. At each blank point, it is shifted to meet the
    nearest known one.
    """
    blank = np.isnan(latitude)
    if not blank.any():
        return latitude, longitude
    known = ~blank
    rows, columns = np.indices(blank.shape)
    scaled_rows = 2 * rows / (blank.shape[0] - 1) - 1  # from −1 to 1
    scaled_columns = 2 * columns / (blank.shape[1] - 1) - 1
    row_degree = min(_HIGHEST_DEGREE, known.any(axis=1).sum() - 1)
    column_degree = min(_HIGHEST_DEGREE, known.any(axis=0).sum() - 1)
    basis = np.polynomial.chebyshev.chebvander2d(scaled_rows, scaled_columns, [row_degree, column_degree])

    vectors = unit_vectors(latitude, longitude)
    coefficients = np.linalg.lstsq(basis[known], vectors[known], rcond=None)[0]
    fit = basis @ coefficients
    nearest_known = tuple(distance_transform_edt(blank, return_distances=False, return_indices=True))
    fitted_latitude, fitted_longitude = degrees(fit + (vectors - fit)[nearest_known])
    return np.where(blank, fitted_latitude, latitude), np.where(blank, fitted_longitude, longitude)
