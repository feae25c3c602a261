"""Take numbers, texts and marks of quality out of an IODA file.

A file's `variables` are its NetCDF variables by Group/name. Each has a value for each location, and perhaps for each
channel or level there. A level is read as a location of its own.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.cells import is_fill
from hybridvar.io.observations.formats.columns import WORST_GOOD_MARK
from hybridvar.io.times import times_of_counts
from hybridvar.quantities import DIRECTION, SPEED, U, V, quantity
from hybridvar.units import conversion

OBSERVED = "ObsValue/"
# Of each of these lists, the first that a file has is taken.
PRESSURES = "MetaData/pressure", "MetaData/air_pressure", "ObsValue/pressure", "ObsValue/air_pressure"
HEIGHTS = (
    "MetaData/height",
    "MetaData/altitude",
    "MetaData/geopotentialHeight",
    "MetaData/geopotential_height",
    "ObsValue/geopotentialHeight",
    "ObsValue/height",
)
DEPTHS = "MetaData/depth", "MetaData/depthBelowWaterSurface", "ObsValue/depth", "ObsValue/depthBelowWaterSurface"

_HUGE = 1e30  # any value larger than this is taken for a fill value
_CHANNEL = re.compile("chan", re.IGNORECASE)  # in the name of a dimension
_WINDS = {U, V, SPEED, DIRECTION}


def variables_of(file: netCDF4.Dataset) -> dict[str, Any]:
    """Return a file's variables by Group/name. The oldest files have no groups, and write that as name@Group."""
    variables = {"/".join(reversed(name.split("@"))): variable for name, variable in file.variables.items()}
    for group in file.groups:
        for name, variable in file[group].variables.items():
            variables[f"{group}/{name}"] = variable
    return variables


class _LevelsAsLocations:
    """A _LevelsAsLocations holds a variable's values as if each level of each location were a location."""

    def __init__(self, variable: Any, levels: str, shape: tuple[int, int]) -> None:
        """Spread a variable that lies along the locations, along the dimension `levels`, or along both."""
        values = variable[:]
        if values.dtype.kind == "S" and values.ndim > 1 and variable.dimensions[-1] != levels:
            values = netCDF4.chartostring(values)
        if variable.dimensions[0] == levels:
            values = values.T if values.ndim > 1 else values[None, :]
        values = values.reshape(len(values), -1)
        self.values = values.repeat(shape[0] // len(values), 0).repeat(shape[1] // values.shape[1], 1).ravel()
        self.dtype = variable.dtype
        self.shape = self.values.shape
        if hasattr(variable, "units"):
            self.units = variable.units

    def __getitem__(self, index: slice) -> Any:
        """Return a part of the values, as a NetCDF variable does."""
        return self.values[index]

    def first_level(self, level_count: int) -> "_LevelsAsLocations":
        """Keep only the value on each location's first level, as that of a sonde's launch."""
        self.values = self.values[::level_count]
        self.shape = self.values.shape
        return self


def _level_dimension(variables: Mapping[str, Any]) -> tuple[str, int] | None:
    """Return the name and size of the dimension of levels, if a vertical coordinate has one beside the locations."""
    locations = variables["MetaData/latitude"].dimensions[:1]
    shapes = {variable.dimensions for key, variable in variables.items() if key.startswith(OBSERVED)}
    for key in (*PRESSURES, *HEIGHTS, *DEPTHS):
        if key in variables:
            for dimension, size in zip(variables[key].dimensions, variables[key].shape, strict=True):
                is_beside = (*locations, dimension) in shapes or (dimension, *locations) in shapes
                if is_beside and not _CHANNEL.search(dimension):
                    return dimension, size
    return None


def views(variables: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return a file's variables as one or two files without a dimension of levels.

    The first has what is observed on the levels, with each level as a location. The second has what is not.
    """
    levels = _level_dimension(variables)
    if levels is None:
        return [variables]
    dimension, level_count = levels
    latitude = variables["MetaData/latitude"]
    shape = latitude.shape[0], level_count
    on_levels = {}
    off_levels = {}
    for key, variable in variables.items():
        has_levels = dimension in variable.dimensions
        is_of_locations = variable.dimensions[:1] == latitude.dimensions[:1]
        is_flat = variable.ndim <= 1 + has_levels or not is_numeric(variable)
        is_observed_elsewhere = key.startswith(OBSERVED) and not has_levels
        if (has_levels or is_of_locations) and is_flat and not is_observed_elsewhere and variable.size:
            on_levels[key] = _LevelsAsLocations(variable, dimension, shape)
        if not has_levels:
            off_levels[key] = variable
        elif key.startswith("MetaData/") and key not in (*PRESSURES, *HEIGHTS, *DEPTHS) and key in on_levels:
            off_levels[key] = _LevelsAsLocations(variable, dimension, shape).first_level(level_count)
    return [on_levels, off_levels]


def first_of(variables: Mapping[str, Any], keys: Iterable[str]) -> Any:
    """Return the variable for the first of these keys that the file has, or None if it has none."""
    return next((variables[key] for key in keys if key in variables), None)


def is_numeric(variable: Any) -> bool:
    """Tell whether a NetCDF variable holds numbers. The type of one that holds strings has no `kind`."""
    return getattr(variable.dtype, "kind", "U") in "fiu"


def numbers(variable: Any, units: str | None = None) -> Array:
    """Return a variable as floats, with NaN for fill values. They are converted to `units`, if it states its own."""
    values = np.ma.filled(variable[:].astype(float), np.nan)
    values[(np.abs(values) > _HUGE) | is_fill(values)] = np.nan
    if not (units and getattr(variable, "units", "")):
        return values
    scale, _ = conversion(variable.units, units)
    return values * scale


def texts(variable: Any) -> Array:
    """Return a variable as trimmed texts, whether it holds strings, rows of characters or numbers."""
    values = variable[:]
    if values.dtype.kind == "S" and values.ndim == 2:
        values = netCDF4.chartostring(values)
    return np.char.strip(np.ma.filled(np.ma.asarray(values).astype(str), ""))


def times(variable: Any) -> Any:
    """Return a variable of times: as times if it counts from an origin, and else as its texts."""
    if not is_numeric(variable):
        return texts(variable)
    counts = np.ma.filled(variable[:].astype(float), np.nan)
    unit = getattr(variable, "units", "seconds since 1970-01-01")
    return times_of_counts(counts, unit, lambda origin: pd.to_datetime(origin, utc=True).tz_localize(None))


def in_group(variables: Mapping[str, Any], group: str, name: str) -> Array:
    """Return what a group has for an observed variable as (locations, channels), all NaN if the group lacks it."""
    key = f"{group}/{name}"
    values = numbers(variables[key]) if key in variables else np.full(variables[OBSERVED + name].shape, np.nan)
    return values.reshape(variables["MetaData/latitude"].shape[0], -1)


def is_condemned(variables: Mapping[str, Any], name: str, shape: tuple[int, int]) -> Array:
    """Tell which values (locations, channels) of the observed variable `name` are condemned by a quality mark.

    The mark may be on the variable, on the pressure that places it, or on another part of the same wind.
    """
    is_wind = quantity(name) in _WINDS
    is_bad = np.zeros(shape, bool)
    for key, marks in variables.items():
        group, _, marked = key.partition("/")
        if group in ("PreQC", "QualityMarker"):
            worst_good = WORST_GOOD_MARK
            stands_in = is_wind and quantity(marked) in _WINDS and f"{group}/{name}" not in variables
            applies = marked == name or stands_in or f"MetaData/{marked}" in (*PRESSURES, *DEPTHS)
        elif re.fullmatch(r"EffectiveQC\d*", group):
            worst_good = 0
            # EffectiveQC also marks what JEDI only carried along, which says nothing of other variables.
            applies = marked == name
        else:
            continue
        if applies:
            is_bad |= (numbers(marks) > worst_good).reshape(shape[0], -1)
    return is_bad
