"""Read radio occultations and zenith total delays from IODA, in its newer and its older names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.formats.columns import SOURCE_STATUS, flagged
from hybridvar.io.observations.formats.ioda.variables import OBSERVED, first_of, in_group, is_condemned, numbers
from hybridvar.io.observations.formats.occultations import occultation_table, pair_name
from hybridvar.quantities import BENDING_ANGLE, REFRACTIVITY, SI, TABLE, ZENITH_DELAY, quantity

# For each column of each quantity, the names in MetaData of which the first that a file has is taken.
_LENGTHS = {
    BENDING_ANGLE: {
        "impact_parameter": "impactParameterRO impactParameter impact_parameter",
        "radius_of_curvature": "earthRadiusCurvature earth_radius_of_curvature",
        "geoid_undulation": "geoidUndulation geoid_height_above_reference_ellipsoid",
    },
    REFRACTIVITY: {"height": "height altitude"},
    ZENITH_DELAY: {"elevation": "stationElevation station_elevation station_altitude station_height height altitude"},
}
_SATELLITES = (
    "satelliteIdentifier occulting_sat_id",
    "satelliteConstellationRO gnss_sat_class",
    "satelliteTransmitterId reference_sat_id",
)
_FLAGS = "qualityFlags qfro"


def _metadata(variables: Mapping[str, Any], names: str, units: str | None = None) -> Array:
    """Return the first of these variables of MetaData that a file has, or NaN for each location."""
    variable = first_of(variables, (f"MetaData/{name}" for name in names.split()))
    return np.full(variables["MetaData/latitude"].shape[0], np.nan) if variable is None else numbers(variable, units)


def _in_si(variables: Mapping[str, Any], group: str, name: str, measured: str) -> Array:
    """Return what a group has for a variable in the units of its quantity. An error without units has the value's."""
    observed_units = getattr(variables[OBSERVED + name], "units", "")
    units = getattr(variables.get(f"{group}/{name}"), "units", "") or observed_units or SI[measured]
    scale, _ = TABLE[measured].conversion(units, SI[measured])
    return scale * in_group(variables, group, name)[:, 0]


def gnss_tables(variables: Mapping[str, Any], name: str, places: pd.DataFrame) -> list[pd.DataFrame] | None:
    """Return the long table of a bending angle, a refractivity or a zenith delay, or None for any other variable."""
    measured = quantity(name)
    if measured not in _LENGTHS or variables[OBSERVED + name].shape not in ((len(places),), (len(places), 1)):
        return None
    error = _in_si(variables, "ObsError", name, measured)
    is_bad = is_condemned(variables, name, (len(places), 1))[:, 0]
    columns = {column: places[column] for column in ("latitude", "longitude", "time", "station") if column in places}
    columns |= {column: _metadata(variables, names, "m") for column, names in _LENGTHS[measured].items()}
    columns["value"] = _in_si(variables, "ObsValue", name, measured)
    columns["error"] = np.where(error > 0, error, np.nan)  # converters write 0 where they leave it to the analysis
    if measured == ZENITH_DELAY:
        table = pd.DataFrame({"variable": measured, "units": SI[measured], "type": "gnss", **columns})
        table[SOURCE_STATUS] = flagged(is_bad)
        return [table[table["value"].notna()]]

    satellites = [_metadata(variables, names) for names in _SATELLITES]
    columns["satellite"] = satellites[0]
    if "station" not in columns:
        columns["station"] = list(map(pair_name, *satellites))
    return [occultation_table(measured, _metadata(variables, _FLAGS), is_bad, **columns)]
