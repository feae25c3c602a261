"""WMO BUFR: surface, upper-air and aircraft reports. Values are SI, and there are no errors.

An element holds until it is given again, so each message is read in order: places and times set the scene, and every
measured element makes a row there. In a compressed message each element is an array over the reports.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, optional, warn
from hybridvar.io import names
from hybridvar.io.observations.formats.columns import ALTITUDE, NO_PRESSURE, SOURCE_STATUS, flagged
from hybridvar.units import GRAVITY, standard_pressure

_TYPES = {0: "synop", 1: "ship", 2: "temp", 4: "aircraft"}  # by data category
_NCEP, _TABLES, _PREPBUFR = 7, 11, range(240, 256)  # its files start with their tables, and have these categories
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
_ONCE["heightOfBarometerAboveMeanSeaLevel"] = "barometer"
_VERTICAL = {"pressure", "flightLevel", "height", "geopotential", "geopotentialHeight"}
_LEVEL = {*_VERTICAL, "latitudeDisplacement", "longitudeDisplacement"}
_FLIGHT = {*_CLOCK, "latitude", "longitude", "aircraftRollAngleQuality"}  # that an aircraft may give for each level
_LAYOUT: tuple[str, ...] = (
    "dataCategory",
    "bufrHeaderCentre",
    "masterTablesVersionNumber",
    "localTablesVersionNumber",
    "compressedData",
)
_LAYOUT += ("numberOfSubsets", "unexpandedDescriptors", "dataPresentIndicator", "delayedDescriptorReplicationFactor")
_LAYOUT += ("shortDelayedDescriptorReplicationFactor", "extendedDelayedDescriptorReplicationFactor")
_MOST_LAYOUTS = 1000
_LEAST_CONFIDENCE = 50  # %
_SUSPECT, _BAD = 1, 2
_MARKS = {  # each kind of mark, and how much its values condemn
    "percentConfidence": lambda mark: _BAD * (mark < _LEAST_CONFIDENCE),
    "qualityInformation": lambda mark: _SUSPECT * (mark == 1),  # code table 0 33 002
    1: lambda mark: _BAD * (mark == 1),  # associated fields, by code table 0 31 021
    2: lambda mark: _BAD * (mark >= 2),
    7: lambda mark: _BAD * (mark < _LEAST_CONFIDENCE),
    8: lambda mark: _SUSPECT * (mark == 1),
}


def _layout(eccodes: Any, message: Any) -> tuple[Any, ...]:
    """What settles the keys of a message. Most messages of a file share theirs, and listing keys is slow."""
    held = (key for key in _LAYOUT if eccodes.codes_is_defined(message, key))
    return tuple((key, eccodes.codes_get_long_array(message, key).tobytes()) for key in held)


def _keys(eccodes: Any, message: Any, wanted: set[str]) -> Iterator[tuple[str, str, str]]:
    """Each with its element's name, and the name of the mark if it is one."""
    keys = eccodes.codes_bufr_keys_iterator_new(message)
    try:
        while eccodes.codes_bufr_keys_iterator_next(keys):
            key = eccodes.codes_bufr_keys_iterator_get_name(keys)
            name, _, mark = key.rpartition("#")[2].partition("->")
            marks = mark in (*_MARKS, "associatedField") and (name in _SURFACE or name in _ALOFT)
            if name == "subsetNumber" or (name in wanted and key.startswith("#") and (marks or not mark)):
                yield key, name, mark
    finally:
        eccodes.codes_bufr_keys_iterator_delete(keys)


def _elements(eccodes: Any, message: Any, wanted: set[str], known: dict[Any, Any]) -> Iterator[tuple[str, Array]]:
    """In order. A mark follows its element, as 'bad'. `known` keeps the keys of each layout."""

    @cache
    def numbers(key: str) -> Array:
        values = eccodes.codes_get_double_array(message, key)
        return np.where(values == eccodes.CODES_MISSING_DOUBLE, np.nan, values)

    eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
    eccodes.codes_set(message, "unpack", 1)
    if (layout := _layout(eccodes, message)) not in known:
        if len(known) > _MOST_LAYOUTS:
            known.clear()
        known[layout] = list(_keys(eccodes, message, wanted))
    compressed = eccodes.codes_get(message, "compressedData")
    for key, name, mark in known[layout]:
        if name == "subsetNumber":
            yield name, np.zeros(0)
        elif mark:
            kind = numbers(f"{key}->associatedFieldSignificance")[0] if mark == "associatedField" else mark
            yield from [("bad", _MARKS[kind](numbers(key)))] if kind in _MARKS else ()
        elif name in _CALL_SIGNS:
            yield name, np.array(eccodes.codes_get_string_array(message, key), object)
        else:  # one call fetches every occurrence of an element
            rank = int(key.split("#")[1])
            yield name, numbers(key) if compressed else numbers(name)[rank - 1 : rank]


def _rows(eccodes: Any, message: Any, kind: str, known: dict[Any, Any]) -> Iterator[dict[str, Any]]:
    surface = kind in ("synop", "ship")
    measured, compressed = _SURFACE if surface else _ALOFT, eccodes.codes_get(message, "compressedData")
    reports = eccodes.codes_get(message, "numberOfSubsets") if compressed else 1
    of_level = set() if surface else _LEVEL | _FLIGHT if kind == "aircraft" else _LEVEL
    scene: dict[str, Any] = {}
    level: dict[str, Any] = {}
    row: dict[str, Any] = {}
    rows = []
    seen: set[str] = set()  # a level has each element once, and a surface report is one level
    for name, values in _elements(eccodes, message, {*measured, *_ONCE, *of_level}, known):
        if name == "subsetNumber":
            scene, level, seen = {}, {}, set()
        elif name == "bad":
            row["bad"] = np.maximum(values, row.get("bad", 0))
        elif name in measured:
            row = {"variable": measured[name], "value": values, "type": kind}
            rows += [] if name in seen else [(scene, level, row)]
            seen.add(name)
        if name in _ONCE:
            scene.setdefault(_ONCE[name], values)
        if name in of_level:
            if seen & set(measured) and (name in seen or (name in _VERTICAL and _VERTICAL & seen)):
                level, seen = {key: own for key, own in level.items() if key in _FLIGHT & set(_ONCE)}, set()
            level[name] = values
            seen.add(name)
    for scene, level, row in rows:
        for report in range(reports):
            if not np.isnan(row["value"][report % len(row["value"])]):
                given = (
                    (key, own if isinstance(own, str) else own[report % len(own)])
                    for part in (scene, level, row)
                    for key, own in part.items()
                )
                yield {key: own for key, own in given if own == own}


def _least_mark(marks: pd.Series) -> int:
    """A suspicion that falls on nearly all of a large file is of its kind of report, and singles out none."""
    if len(marks) < 100 or (marks == _SUSPECT).mean() < 0.9:
        return _SUSPECT
    warn("Nearly all values of a BUFR file are marked as suspect. They are used all the same, so check their errors.")
    return _BAD


def _table(found: list[dict[str, Any]]) -> pd.DataFrame:
    columns = {"variable", "value", "type", "bad", *_ONCE.values(), *_LEVEL, *_FLIGHT}
    held = pd.DataFrame(found).reindex(columns=sorted(columns))
    number = (1000 * held["blockNumber"] + held["stationNumber"]).map("{:05.0f}".format)
    station = number.where(held["stationNumber"].notna() & held["blockNumber"].notna(), "").astype(str)
    for key in _CALL_SIGNS:
        station = station.where(station != "", held[key].astype(object).fillna("").astype(str).str.strip())
    altitude = held["flightLevel"].fillna(held["height"]).where(held["type"] == "aircraft").astype(float)
    pressure = held["pressure"].astype(float).fillna(pd.Series(standard_pressure(altitude.to_numpy())))
    clock = held[list(_CLOCK)].astype(float).fillna({"minute": 0, "second": 0})
    direction = held["variable"] == names.DIRECTION
    rolling = (direction | (held["variable"] == names.SPEED)) & (held["aircraftRollAngleQuality"] == 1)
    height = held["geopotentialHeight"].fillna(held["geopotential"] / GRAVITY).fillna(held["height"]).astype(float)
    barometer = held["barometer"].where(held["variable"] == names.PRESSURE)
    return pd.DataFrame(
        {
            "variable": held["variable"],
            "value": held["value"].mask(direction & (held["value"] == 0)),  # calm, or variable; north is 360
            "units": held["variable"].map(names.QUANTITIES),
            "latitude": held["latitude"] + held["latitudeDisplacement"].fillna(0),
            "longitude": held["longitude"] + held["longitudeDisplacement"].fillna(0),
            "pressure": pressure.fillna(NO_PRESSURE).mask(held["type"].isin(["synop", "ship"])),
            "elevation": barometer.fillna(held["elevation"]),
            ALTITUDE: height.where(pressure.isna()),
            "time": pd.to_datetime(clock, errors="coerce"),
            "station": station,
            "type": held["type"],
            SOURCE_STATUS: flagged((held["bad"] >= _least_mark(held["bad"])) | rolling),
        }
    )


def read_bufr(path: Path) -> pd.DataFrame:
    eccodes = optional("eccodes", "bufr", "reading BUFR")
    found: list[dict[str, Any]] = []
    known: dict[Any, Any] = {}
    categories: Counter[int] = Counter()
    with path.open("rb") as file:
        try:
            while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
                try:
                    category, centre = (
                        eccodes.codes_get(message, key, int) for key in ("dataCategory", "bufrHeaderCentre")
                    )
                    if category == _TABLES or (category in _PREPBUFR and centre == _NCEP):
                        raise InputError(
                            "is in NCEP's own BUFR, such as PrepBUFR, which carries its own tables and cannot be "
                            "decoded here. Convert it to IODA, or to a DART sequence."
                        )
                    found += _rows(eccodes, message, _TYPES[category], known) if category in _TYPES else []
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
