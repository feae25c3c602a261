"""Read JEDI's IODA files, with names such as air_temperature or airTemperature. ObsError is a standard deviation.

A kind of report that has columns of its own has a module here, whose function is listed in `READERS`.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import pandas as pd

from hybridvar.errors import InputError, warn
from hybridvar.io.observations.formats.ioda.conventional import conventional_tables
from hybridvar.io.observations.formats.ioda.gnss import gnss_tables
from hybridvar.io.observations.formats.ioda.places import places_of
from hybridvar.io.observations.formats.ioda.satellites import radiance_tables, satellite_wind_tables
from hybridvar.io.observations.formats.ioda.variables import (
    DEPTHS,
    OBSERVED,
    PRESSURES,
    is_numeric,
    variables_of,
    views,
)
from hybridvar.io.text import reading_as

# A reader takes a file's variables, the name of an observed one, and the table of the locations. It returns long
# tables of that variable, or None if it is not of its kind.
Reader = Callable[[Mapping[str, Any], str, pd.DataFrame], list[pd.DataFrame] | None]
READERS: list[Reader] = [  # the first that knows a variable reads it
    gnss_tables,
    radiance_tables,
    satellite_wind_tables,
]


def is_ioda(path: Path) -> bool:
    """Tell whether a NetCDF file can be opened, and has anything in the group ObsValue."""
    try:
        with netCDF4.Dataset(path) as file:
            return any(key.startswith(OBSERVED) for key in variables_of(file))
    except OSError:
        return False


def _tables_of_variable(variables: Mapping[str, Any], name: str, places: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the long tables of one observed variable, from the reader for its kind."""
    for reader in READERS:
        if (tables := reader(variables, name, places)) is not None:
            return tables
    return conventional_tables(variables, name, places)


def _is_measurement(key: str, variable: Any) -> bool:
    """Tell whether a variable holds observed numbers, and not the pressure or the depth that places them."""
    return key.startswith(OBSERVED) and is_numeric(variable) and key not in (*PRESSURES, *DEPTHS)


def read_ioda(path: Path) -> pd.DataFrame:
    """Read an IODA file as a long table: every numeric variable of ObsValue, but for those that place the others."""
    tables: list[pd.DataFrame] = []
    with reading_as("IODA", RuntimeError, OverflowError), netCDF4.Dataset(path) as file:
        variables = variables_of(file)
        if not {"MetaData/latitude", "MetaData/longitude"} <= set(variables):
            raise InputError("has no MetaData/latitude and longitude.")
        unread = [key for key, variable in variables.items() if _is_measurement(key, variable) and variable.size]
        for view in views(variables):
            keys = [key for key in unread if key in view and len(view[key].shape) <= 2]
            unread = [key for key in unread if key not in keys]
            if keys:
                places = places_of(view)
                for key in keys:
                    tables += _tables_of_variable(view, key.removeprefix(OBSERVED), places)
    if unread:
        warn(f"{path}: {', '.join(unread)} are not read, since they have more dimensions than a channel or a level.")
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["variable", "value"])
