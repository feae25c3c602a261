"""Read an observed variable of IODA that needs no more than a place: a report of the weather or of the sea."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.io.observations.formats.columns import SOURCE_STATUS, flagged
from hybridvar.io.observations.formats.ioda.variables import OBSERVED, in_group, is_condemned
from hybridvar.quantities import SI, SURFACE_PRESSURE, Medium, named, names_the_screen
from hybridvar.quantities.sea import SEA_SURFACE_TEMPERATURE
from hybridvar.units import scale_of

_SURFACE_TYPES = [*range(180, 190), *range(192, 196), *range(280, 296)]  # NCEP's


def _standard_name(name: str, has_depths: bool) -> str | None:
    """Return the standard name under which an observed variable goes, or None if it keeps its own.

    Only the usual reports of the weather are renamed, whose units are SI unless the file gives others.
    """
    rows = named(name)
    if not rows or (has_depths and len(rows) > 1):
        return None
    row = rows[0]
    is_weather = row.medium == Medium.AIR and (row.errors is not None or row.is_direction)
    return row.name if is_weather or row.name == SEA_SURFACE_TEMPERATURE else None


def conventional_tables(variables: Mapping[str, Any], name: str, places: pd.DataFrame) -> list[pd.DataFrame]:
    """Return a long table for each channel of one observed variable, without its missing values.

    If there are several, each channel becomes a variable of its own, such as brightnessTemperature_5.
    """
    observed = variables[OBSERVED + name]
    standard_name = _standard_name(name, has_depths="depth" in places)

    values = in_group(variables, "ObsValue", name)
    errors = in_group(variables, "ObsError", name)
    types = in_group(variables, "ObsType", name)
    is_bad = is_condemned(variables, name, values.shape)
    units = getattr(observed, "units", SI[standard_name] if standard_name else "")
    errors *= scale_of(getattr(variables.get(f"ObsError/{name}"), "units", ""), units) if units else 1
    common = places.drop(columns="barometer")
    if standard_name == SURFACE_PRESSURE:
        common["elevation"] = places["barometer"].fillna(places["elevation"])

    labels = [standard_name or name]
    if values.shape[1] > 1:
        channels = variables.get(observed.dimensions[1], 1 + np.arange(values.shape[1]))[:]
        labels = [f"{name}_{channel:g}" for channel in channels]
    has_no_level = standard_name == SURFACE_PRESSURE or names_the_screen(name) or len(labels) > 1

    tables = []
    for channel, label in enumerate(labels):
        table = common.assign(variable=label, value=values[:, channel], error=errors[:, channel], units=units)
        table["type"] = pd.Series(types[:, channel]).map("{:.0f}".format).replace("nan", "")
        table[SOURCE_STATUS] = flagged(is_bad[:, channel])
        if has_no_level:
            table["pressure"] = np.nan
        elif "pressure" in table:
            table["pressure"] = table["pressure"].mask(np.isin(types[:, channel], _SURFACE_TYPES))
        tables.append(table[table["value"].notna()])
    return tables
