"""Read the maps by which a σ or a weight varies in space, and put them on the points and levels of a state."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from hybridvar.arrays import Array, ordered_like
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.geometry import EARTH_RADIUS, Grid, Space, Variable
from hybridvar.geometry.earth import unit_vectors
from hybridvar.geometry.maps import Maps
from hybridvar.geometry.vertical import DEPTH
from hybridvar.io.fields.conventions import attribute, long_dimensions
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.grids import read_frame
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.levels import Levels, read_levels
from hybridvar.io.fields.missing import is_missing
from hybridvar.units import conversion

MaskOf = Callable[[int], Array | None]  # from a field of the state to its mask (ny, nx), if it has one

_SAME_PLACE = 0.02  # of a grid step
_SAME_LEVEL = 1e-5  # of a level's pressure or label
_ROUNDING = 1e-6  # by which a stored weight may exceed 1


@dataclass(frozen=True)
class StoredMap:
    """A StoredMap holds a map on the analysed points, still with its own levels, units and gaps."""

    values: Array  # (levels, ny, nx)
    units: str
    levels: Levels
    level_dims: Mapping[str, Hashable]  # of the analysed variables, if the map is in their dataset


def _numbers_in(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable that must exist and hold numbers."""
    if name not in dataset.variables:
        raise InputError(f"there is no such field. {suggest(name, dataset.data_vars)}")
    if dataset[name].dtype.kind not in "fiub":
        raise InputError("does not hold numbers.")
    return dataset[name]


def _in_frame(dataset: xr.Dataset, name: str, frame: Frame) -> StoredMap:
    """Read a map in the order of a frame."""
    array = dataset[name]
    has_levels = set(long_dimensions(array)) - set(frame.dimensions)
    levels = read_levels(dataset, name, frame) if has_levels else Levels()
    values = np.asarray(frame.values(array, levels.dimension), float)
    return StoredMap(values, attribute(array, "units"), levels, level_dims={})


def map_of_input(layout: Layout, name: str) -> StoredMap:
    """Read a map that is among the fields of the input."""
    array = _numbers_in(layout.background, name)
    if name in layout.space.names:
        raise InputError("is analysed, and so cannot be a map. Leave it out of input.variables and static.variables.")
    if not set(layout.frame.dimensions) <= set(array.dims):
        raise InputError(f"is on another grid: it has the dimensions {array.dims}, and not {layout.frame.dimensions}.")
    return replace(_in_frame(layout.background, name, layout.frame), level_dims=layout.vertical)


def _positions(grid: Grid) -> Array:
    """Return every point of a grid, (points, dimensions), in coordinates that do not depend on the grid."""
    if grid.earth is not None:
        latitude = np.broadcast_to(grid.earth.latitude, grid.shape)
        longitude = np.broadcast_to(grid.earth.longitude, grid.shape)
        return EARTH_RADIUS * unit_vectors(latitude.ravel(), longitude.ravel())
    y, x = np.meshgrid(grid.y.coordinates, grid.x.coordinates, indexing="ij")
    return np.stack([y.ravel(), x.ravel()], axis=1)


def _matching_points(source: Grid, target: Grid) -> Array:
    """Return the flat index in `source` of each point of `target`. They must be the same points, in any order."""
    if source.size != target.size:
        raise InputError(f"is on another grid: it has {source.size} points, and the analysed grid has {target.size}.")
    if (source.earth is None) != (target.earth is None):
        raise InputError("is on another grid: only one of it and the analysed grid has latitudes and longitudes.")
    available = _positions(source)
    wanted = _positions(target)
    tolerance = _SAME_PLACE * target.spacing[1]
    # The points of a pole coincide, so the given order is tried first.
    if np.linalg.norm(available - wanted, axis=1).max() <= tolerance:
        return np.arange(target.size)
    distance, index = KDTree(available).query(wanted)
    if count := np.sum(distance > tolerance):
        raise InputError(f"is on another grid: it lacks {count} of the analysed points. Interpolate it first.")
    return index


def map_of_file(dataset: xr.Dataset, name: str, grid: Grid) -> StoredMap:
    """Read a map from a dataset of its own, which must have the points of the analysed grid."""
    _numbers_in(dataset, name)
    frame = read_frame(dataset, name, periodic=grid.x.periodic and grid.earth is None, coriolis=None)
    index = _matching_points(frame.grid, grid)
    stored = _in_frame(dataset, name, frame)
    values = stored.values.reshape(len(stored.values), -1)[:, index]
    return replace(stored, values=values.reshape(-1, *grid.shape))


def _levels_for(stored: StoredMap, variable: Variable, space: Space) -> Array:
    """Return the map's level for each level of a variable. One at the surface takes the level nearest to that."""
    levels = stored.levels
    if levels.dimension is None:
        return np.zeros(variable.levels, int)
    if stored.level_dims.get(variable.name) == levels.dimension:
        return np.arange(variable.levels)
    labels = np.array(levels.pressure)
    if not variable.pressure:
        return np.array([labels.argmin() if levels.coordinate == DEPTH else labels.argmax()])
    is_same_kind = levels.coordinate == variable.coordinate and bool(levels.sigma) == bool(variable.sigma)
    follows_terrain = variable.name in space.own_levels and levels.point_labels is not None
    if is_same_kind and follows_terrain and len(labels) == variable.levels:
        return ordered_like(labels, variable.pressure)
    matches = np.isclose(np.array(variable.pressure)[:, None], labels, rtol=_SAME_LEVEL)
    if not (is_same_kind and matches.any(axis=1).all()):
        raise InputError(f"is on other levels than '{variable.name}'. Give it that variable's levels, or none.")
    return matches.argmax(axis=1)


def _scale_to(stored: StoredMap, units: str) -> float:
    """Return the factor that takes the map to these units. It is 1 if either has none."""
    return conversion(stored.units, units)[0] if stored.units.strip() and units.strip() else 1.0


def _checked(maps: Maps, fields: Sequence[int], mask_of: MaskOf, highest: float = np.inf) -> Maps:
    """Refuse maps that are unusable where one of the state's `fields` is analysed. Fill such points elsewhere.

    They get the mean of their map, which so keeps its size. The masks are read only if there are such points.
    """
    is_gap = is_missing(maps.values)
    faults = {
        "missing or not finite at {} points that are analysed. Fill it in.": is_gap,
        "negative at {} points.": ~is_gap & (maps.values < 0),
        "above 1 at {} points, which leaves the other weight negative. A weight is 1/β; or give both weights.": (
            ~is_gap & (maps.values > highest + _ROUNDING)
        ),
    }
    for message, is_faulty in faults.items():
        for field, number in zip(fields, maps.map_of_field, strict=True):
            if not is_faulty[number].any():
                continue
            mask = mask_of(field)
            if count := np.sum(is_faulty[number] if mask is None else is_faulty[number] & ~mask):
                raise InputError("is " + message.format(count))
    is_sound = ~np.logical_or.reduce(list(faults.values()))
    total = np.sum(maps.values, axis=(1, 2), where=is_sound, keepdims=True)
    mean = total / np.maximum(is_sound.sum(axis=(1, 2), keepdims=True), 1)
    return replace(maps, values=np.minimum(np.where(is_sound, maps.values, mean), highest))


def as_sigma(stored: StoredMap, space: Space, name: str, mask_of: MaskOf) -> Maps:
    """Return a map as the σ of each level of one variable, in that variable's units."""
    variable = space.variable(name)
    if stored.levels.dimension is not None and not variable.pressure:
        raise InputError(f"has levels, and '{name}' has none.")
    maps = _checked(Maps(stored.values, _levels_for(stored, variable, space)), space.indices(name).tolist(), mask_of)
    with concerning(f"must be in units like those of '{name}'"):
        return replace(maps, values=_scale_to(stored, variable.units) * maps.values)


def as_weight(stored: StoredMap, space: Space, is_lone: bool, mask_of: MaskOf) -> Maps:
    """Return a map as the weight of every field. A lone weight, whose complement is the other, may not exceed 1."""
    with concerning("a weight must be a pure number"):
        scale = _scale_to(stored, "1")
    values = np.where(is_missing(stored.values), np.nan, scale * stored.values)
    levels = np.concatenate([_levels_for(stored, variable, space) for variable in space.variables])
    return _checked(Maps(values, levels), range(space.shape[0]), mask_of, highest=1.0 if is_lone else np.inf)
