"""WMO BUFR: surface, upper-air and aircraft reports. Values are SI, and there are no errors.

An element holds until it is given again, so each message is read in order: places and times set the scene, and every
measured element makes a row there. In a compressed message each element is an array over the reports.
"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io import names
from hybridvar.io.formats.columns import NO_PRESSURE

_TYPES = {0: "synop", 1: "ship", 2: "temp", 4: "aircraft"}  # by data category
_MEASURED = {"airTemperature": names.TEMPERATURE, "dewpointTemperature": names.DEW_POINT}
_MEASURED |= {"windDirection": names.DIRECTION, "windSpeed": names.SPEED}
_SURFACE = _MEASURED | {f"{key}At{'10' if 'wind' in key else '2'}M": name for key, name in _MEASURED.items()}
_SURFACE |= {"nonCoordinatePressure": names.PRESSURE, "pressureReducedToMeanSeaLevel": "air_pressure_at_mean_sea_level"}
_ALOFT = _MEASURED | {
    "nonCoordinateGeopotential": "geopotential",
    "nonCoordinateGeopotentialHeight": "geopotential_height",
}
_CLOCK = "year", "month", "day", "hour", "minute", "second"
_CALL_SIGNS = (
    "shipOrMobileLandStationIdentifier",
    "aircraftRegistrationNumberOrOtherIdentification",
    "aircraftFlightNumber",
)
_ONCE = {  # for each report, the first of these counts
    **{key: key for key in (*_CLOCK, "latitude", "longitude", "blockNumber", "stationNumber", *_CALL_SIGNS)},
    **dict.fromkeys(["heightOfStation", "heightOfStationGroundAboveMeanSeaLevel"], "elevation"),
}
_LEVEL = {"pressure", "flightLevel", "height", "latitudeDisplacement", "longitudeDisplacement"}


def standard_pressure(altitude: Array) -> Array:
    """In Pa, at a pressure altitude in m, which is defined by the ICAO atmosphere."""
    below = 101325 * (1 - 0.0065 * np.minimum(altitude, 11000) / 288.15) ** 5.25588
    return below * np.exp(-np.maximum(altitude - 11000, 0) / 6341.62)


def _elements(eccodes: Any, message: Any, wanted: set[str]) -> Iterator[tuple[str, Array]]:
    eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
    eccodes.codes_set(message, "unpack", 1)
    keys = eccodes.codes_bufr_keys_iterator_new(message)
    try:
        while eccodes.codes_bufr_keys_iterator_next(keys):
            key = eccodes.codes_bufr_keys_iterator_get_name(keys)
            if (name := key.rpartition("#")[2]) == "subsetNumber":
                yield name, np.zeros(0)
            elif name in _CALL_SIGNS:
                yield name, np.array(eccodes.codes_get_string_array(message, key), object)
            elif name in wanted and key.startswith("#"):
                values = eccodes.codes_get_double_array(message, key)
                yield name, np.where(values == eccodes.CODES_MISSING_DOUBLE, np.nan, values)
    finally:
        eccodes.codes_bufr_keys_iterator_delete(keys)


def _rows(eccodes: Any, message: Any, kind: str) -> Iterator[dict[str, Any]]:
    surface = kind in ("synop", "ship")
    measured, compressed = _SURFACE if surface else _ALOFT, eccodes.codes_get(message, "compressedData")
    reports = eccodes.codes_get(message, "numberOfSubsets") if compressed else 1
    scene: dict[str, Any] = {}
    rows: list[tuple[dict[str, Any], dict[str, Any]]] = []
    level: dict[str, Any] = {}
    for name, values in _elements(eccodes, message, {*measured, *_ONCE, *(() if surface else _LEVEL)}):
        if name == "subsetNumber":
            scene, level = {}, {}
        elif name in _ONCE:
            scene.setdefault(_ONCE[name], values)
        elif name in _LEVEL:
            level = {**level, name: values}
        elif kind == "temp" or name not in scene:  # a surface or aircraft report has each quantity once
            scene[name] = None
            rows.append((scene, {**level, "variable": measured[name], "value": values, "type": kind}))
    for scene, row in rows:
        both = {**{key: values for key, values in scene.items() if values is not None}, **row}
        for report in range(reports):
            if not np.isnan(row["value"][report % len(row["value"])]):
                yield {key: own if isinstance(own, str) else own[report % len(own)] for key, own in both.items()}


def _table(found: list[dict[str, Any]]) -> pd.DataFrame:
    held = pd.DataFrame(found).reindex(columns=["variable", "value", "type", *dict.fromkeys(_ONCE.values()), *_LEVEL])
    number = (1000 * held["blockNumber"] + held["stationNumber"]).map("{:05.0f}".format)
    station = number.where(held["stationNumber"].notna() & held["blockNumber"].notna(), "").astype(str)
    for key in _CALL_SIGNS:
        station = station.where(station != "", held[key].astype(object).fillna("").astype(str).str.strip())
    altitude = held["flightLevel"].fillna(held["height"]).where(held["type"] == "aircraft").astype(float)
    pressure = held["pressure"].astype(float).fillna(pd.Series(standard_pressure(altitude.to_numpy())))
    clock = held[list(_CLOCK)].astype(float).fillna({"minute": 0, "second": 0})
    direction = held["variable"] == names.DIRECTION
    return pd.DataFrame(
        {
            "variable": held["variable"],
            "value": held["value"].mask(direction & (held["value"] == 0)),  # calm, or variable; north is 360
            "units": held["variable"].map({name: units for name, (units, _) in names.QUANTITIES.items()}),
            "latitude": held["latitude"] + held["latitudeDisplacement"].fillna(0),
            "longitude": held["longitude"] + held["longitudeDisplacement"].fillna(0),
            "pressure": pressure.fillna(NO_PRESSURE).mask(held["type"].isin(["synop", "ship"])),
            "elevation": held["elevation"],
            "time": pd.to_datetime(clock, errors="coerce"),
            "station": station,
            "type": held["type"],
        }
    )


def read_bufr(path: Path) -> pd.DataFrame:
    try:
        import eccodes
    except (ImportError, RuntimeError):
        raise InputError("reading BUFR needs the 'bufr' extra: pip install 'hybridvar[bufr]'.") from None
    found: list[dict[str, Any]] = []
    categories: Counter[int] = Counter()
    with path.open("rb") as file:
        try:
            while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
                try:
                    category = eccodes.codes_get(message, "dataCategory")
                    found += _rows(eccodes, message, _TYPES[category]) if category in _TYPES else []
                    categories[category] += 1
                finally:
                    eccodes.codes_release(message)
        except eccodes.CodesInternalError as error:
            raise InputError(
                f"message {categories.total() + 1} cannot be decoded ({error}). It may be cut short, or need local "
                "tables, as NCEP's PrepBUFR does. Convert that to IODA."
            ) from None
    if others := sorted(set(categories) - set(_TYPES)):
        text = f"of the data categories {others}. Only surface, upper-air and aircraft reports are read"
        if not found:
            raise InputError(f"its messages are {text}.")
        warn(f"{path}: {sum(categories[each] for each in others)} messages are {text}.")
    return _table(found) if found else pd.DataFrame(columns=["variable", "value"])
