"""Apply the units that a table's header gives to its standard columns."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hybridvar.errors import InputError
from hybridvar.io.observations import cells
from hybridvar.io.observations.notation import HEMISPHERES
from hybridvar.io.sea_pressure import SEA_PRESSURE, is_sea_pressure
from hybridvar.units import conversion

_ABOVE_SEA_LEVEL = re.compile(r"\s*(a\.?m?\.?s\.?l\.?|msl)$")  # after a unit, as in 'm a.s.l.'
_UNIT_AND_HEMISPHERE = re.compile(r"(.*?)[ _]?(s|south|w|west|n|north|e|east)?")
_RESCALED = "pressure", "elevation", "latitude", "longitude", "error"  # the columns that a header's unit converts


def _elevation_in_metres(column: pd.Series, unit: str) -> pd.Series:
    """Convert elevations to m. If that fails, the column is the user's own text, and each cell gets the unit."""
    try:
        scale, _ = conversion(_ABOVE_SEA_LEVEL.sub("", unit.lower()), "m")
        return column * scale
    except (InputError, TypeError):
        return cells.text(column) + f" {unit}"


def _scale_to_degrees(unit: str) -> float:
    """Return the factor that takes a latitude or a longitude to degrees north or east. It is −1 for '°W' or '°S'."""
    parts = _UNIT_AND_HEMISPHERE.fullmatch(unit.lower().replace("degrees", "°"))
    assert parts is not None
    angular_unit, hemisphere = parts.groups()
    if unit.lower().startswith("rad"):  # the last letter of 'radians' is no hemisphere
        angular_unit = unit
    scale, _ = conversion(angular_unit or "degree", "degree")
    is_south_or_west = hemisphere in ("s", "south", "w", "west")
    return -scale if scale == 1 and is_south_or_west else scale


def apply_header_unit(table: pd.DataFrame, name: str, units: Mapping[str, str]) -> None:
    """Apply its unit to the standard column `name`, in place. `units` has the unit of each column that has one.

    Pressures become Pa, elevations m, positions degrees, and errors take the unit of the values. The units of x and y
    wait for the grid, and that of the values for the fields, in columns of their own.
    """
    unit = units[name]
    if name in _RESCALED and table[name].dtype.kind == "f":
        # A fill value would not be known again after conversion. Infinity is unchanged by it, and is no number either.
        table[name] = table[name].mask(cells.is_fill(table[name].to_numpy()), np.inf)
    if name == "pressure" and is_sea_pressure(name, unit):
        table[SEA_PRESSURE] = table[name]
        table[name] *= conversion("dbar", "Pa")[0]
    elif name == "pressure":
        table[name] *= conversion(unit, "Pa")[0]
    elif name == "elevation":
        table[name] = _elevation_in_metres(table[name], unit)
    elif name in HEMISPHERES:
        table[name] *= _scale_to_degrees(unit)
    elif name in ("x", "y"):
        table[f"{name}_units"] = unit
    elif name == "value" and "units" not in table:
        table["units"] = unit
    elif name == "error" and "value" in units:
        table[name] *= conversion(unit, units["value"])[0]
    elif name != "time":
        raise InputError("this unit would be ignored. Give units in the header of 'value', or in one column.")
