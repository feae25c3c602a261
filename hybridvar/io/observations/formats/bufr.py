"""Read surface, upper-air and aircraft reports from WMO BUFR. Values are in SI units, and there are no errors.

An element holds until it is given again, so each message is read in order: places and times set the scene, and every
measured element makes a row there. In a compressed message each element is an array over the reports.

The module `eccodes` is optional, and so is passed to each function that needs it.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, optional, warn
from hybridvar.io import names
from hybridvar.io.observations.formats.columns import ALTITUDE, NO_PRESSURE, SOURCE_STATUS, flagged
from hybridvar.units import GRAVITY, standard_pressure

_TYPES = {0: "synop", 1: "ship", 2: "temp", 4: "aircraft"}  # by data category
_SURFACE_TYPES = "synop", "ship"
_NCEP_CENTRE = 7
_TABLES_CATEGORY = 11  # NCEP's files start with their tables
_PREPBUFR_CATEGORIES = range(240, 256)

# The quantity of each measured element, at the surface and aloft.
_MEASURED = {
    "airTemperature": names.TEMPERATURE,
    "dewpointTemperature": names.DEW_POINT,
    "windDirection": names.DIRECTION,
    "windSpeed": names.SPEED,
}
_SURFACE = _MEASURED | {
    "airTemperatureAt2M": names.TEMPERATURE,
    "dewpointTemperatureAt2M": names.DEW_POINT,
    "windDirectionAt10M": names.DIRECTION,
    "windSpeedAt10M": names.SPEED,
    "nonCoordinatePressure": names.PRESSURE,
    "pressureReducedToMeanSeaLevel": "air_pressure_at_mean_sea_level",
}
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
_OF_A_REPORT = {  # the elements that set the scene, each with its column; in each report the first counts
    **{name: name for name in (*_CLOCK, "latitude", "longitude", "blockNumber", "stationNumber", *_CALL_SIGNS)},
    "heightOfStation": "elevation",
    "heightOfStationGroundAboveMeanSeaLevel": "elevation",
    "heightOfBarometerAboveMeanSeaLevel": "barometer",
}
_VERTICAL = {"pressure", "flightLevel", "height", "geopotential", "geopotentialHeight"}
_OF_A_LEVEL = {*_VERTICAL, "latitudeDisplacement", "longitudeDisplacement"}
_TIME_AND_PLACE = {*_CLOCK, "latitude", "longitude"}  # that of an aircraft's level holds for the next levels too
_OF_A_FLIGHT_LEVEL = {*_OF_A_LEVEL, *_TIME_AND_PLACE, "aircraftRollAngleQuality"}

_LAYOUT_KEYS = (
    "dataCategory",
    "bufrHeaderCentre",
    "masterTablesVersionNumber",
    "localTablesVersionNumber",
    "compressedData",
    "numberOfSubsets",
    "unexpandedDescriptors",
    "dataPresentIndicator",
    "delayedDescriptorReplicationFactor",
    "shortDelayedDescriptorReplicationFactor",
    "extendedDelayedDescriptorReplicationFactor",
)
_MOST_LAYOUTS = 1000  # whose keys are kept at one time

# The verdict on a value is one of these, or else 0.
_SUSPECT = 1
_BAD = 2
_LEAST_CONFIDENCE = 50  # %
_VERDICTS = {  # for each kind of quality mark, the verdict that its values give
    "percentConfidence": lambda mark: _BAD * (mark < _LEAST_CONFIDENCE),
    "qualityInformation": lambda mark: _SUSPECT * (mark == 1),  # code table 0 33 002
    1: lambda mark: _BAD * (mark == 1),  # associated fields, by code table 0 31 021
    2: lambda mark: _BAD * (mark >= 2),
    7: lambda mark: _BAD * (mark < _LEAST_CONFIDENCE),
    8: lambda mark: _SUSPECT * (mark == 1),
}
_LARGE_FILE = 100  # values
_NEARLY_ALL = 0.9


class _Key(NamedTuple):
    """A _Key holds one of ecCodes' keys, such as '#3#airTemperature->percentConfidence', and its parts."""

    text: str
    element: str
    mark: str  # the name of the quality mark, or '' for the element's own value


class _Measurement(NamedTuple):
    """A _Measurement holds one measured element with what places it, each part as a mapping from column to values.

    `scene` and `level` are shared with other measurements, and may gain elements that come later in the message.
    """

    scene: dict[str, Any]
    level: dict[str, Any]
    measured: dict[str, Any]  # its 'variable', 'value' and 'type', and any 'verdict'


_Layout = tuple[tuple[str, bytes], ...]
_KeysByLayout = dict[_Layout, list[_Key]]


def _layout(eccodes: Any, message: Any) -> _Layout:
    """Return the values that settle which keys a message has. Most messages of a file share them."""
    defined = [key for key in _LAYOUT_KEYS if eccodes.codes_is_defined(message, key)]
    return tuple((key, eccodes.codes_get_long_array(message, key).tobytes()) for key in defined)


def _list_keys(eccodes: Any, message: Any, wanted: set[str]) -> Iterator[_Key]:
    """Yield a message's keys in order: of the wanted elements, of measured ones' marks, and of each report's start."""
    iterator = eccodes.codes_bufr_keys_iterator_new(message)
    try:
        while eccodes.codes_bufr_keys_iterator_next(iterator):
            text = eccodes.codes_bufr_keys_iterator_get_name(iterator)
            _, _, unranked = text.rpartition("#")
            element, _, mark = unranked.partition("->")
            is_wanted = element in wanted and text.startswith("#")
            if is_wanted and mark:
                is_quality_mark = mark in _VERDICTS or mark == "associatedField"
                is_wanted = is_quality_mark and (element in _SURFACE or element in _ALOFT)
            if is_wanted or element == "subsetNumber":
                yield _Key(text, element, mark)
    finally:
        eccodes.codes_bufr_keys_iterator_delete(iterator)


def _keys(eccodes: Any, message: Any, wanted: set[str], keys_by_layout: _KeysByLayout) -> list[_Key]:
    """Return the wanted keys of an unpacked message. Listing them is slow, so `keys_by_layout` keeps the lists."""
    layout = _layout(eccodes, message)
    if layout not in keys_by_layout:
        if len(keys_by_layout) > _MOST_LAYOUTS:
            keys_by_layout.clear()
        keys_by_layout[layout] = list(_list_keys(eccodes, message, wanted))
    return keys_by_layout[layout]


def _elements(
    eccodes: Any, message: Any, wanted: set[str], keys_by_layout: _KeysByLayout
) -> Iterator[tuple[str, Array]]:
    """Yield the name and the values of each wanted element of a message, in order, with NaN for a missing number.

    A quality mark follows its element, as 'verdict'. Each report of a message that is not compressed starts with
    'subsetNumber'.
    """

    @cache
    def numbers(key: str) -> Array:
        values = eccodes.codes_get_double_array(message, key)
        return np.where(values == eccodes.CODES_MISSING_DOUBLE, np.nan, values)

    eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
    eccodes.codes_set(message, "unpack", 1)
    is_compressed = eccodes.codes_get(message, "compressedData")
    for key, element, mark in _keys(eccodes, message, wanted, keys_by_layout):
        if element == "subsetNumber":
            yield element, np.zeros(0)
        elif mark:
            kind = numbers(f"{key}->associatedFieldSignificance")[0] if mark == "associatedField" else mark
            if kind in _VERDICTS:
                yield "verdict", _VERDICTS[kind](numbers(key))
        elif element in _CALL_SIGNS:
            yield element, np.array(eccodes.codes_get_string_array(message, key), object)
        elif is_compressed:
            yield element, numbers(key)
        else:  # one call fetches every occurrence of an element
            rank = int(key.split("#")[1])
            yield element, numbers(element)[rank - 1 : rank]


def _elements_of_type(report_type: str) -> tuple[dict[str, str], set[str]]:
    """Return the measured elements of a type of report, with their quantities, and the elements that place a level."""
    if report_type in _SURFACE_TYPES:
        return _SURFACE, set()
    if report_type == "aircraft":
        return _ALOFT, _OF_A_FLIGHT_LEVEL
    return _ALOFT, _OF_A_LEVEL


def _starts_a_level(element: str, seen: set[str]) -> bool:
    """Tell whether an element that places a level starts a new one, given the elements `seen` on the present level.

    It does if something has been measured there, and it repeats an element or gives a second vertical coordinate.
    """
    if seen.isdisjoint(_ALOFT):
        return False
    return element in seen or (element in _VERTICAL and not seen.isdisjoint(_VERTICAL))


def _measurements(eccodes: Any, message: Any, report_type: str, keys_by_layout: _KeysByLayout) -> list[_Measurement]:
    """Walk through a message, and return each measured element with the scene and the level that it belongs to."""
    quantities, of_a_level = _elements_of_type(report_type)
    wanted = {*quantities, *_OF_A_REPORT, *of_a_level}
    measurements = []
    scene: dict[str, Any] = {}
    level: dict[str, Any] = {}
    latest: dict[str, Any] = {}  # the measured element that a verdict is on
    seen: set[str] = set()  # a level has each element once, and a surface report is one level
    for element, values in _elements(eccodes, message, wanted, keys_by_layout):
        if element == "subsetNumber":
            scene = {}
            level = {}
            seen = set()
        elif element == "verdict":
            latest["verdict"] = np.maximum(values, latest.get("verdict", 0))
        elif element in quantities:
            latest = {"variable": quantities[element], "value": values, "type": report_type}
            if element not in seen:
                measurements.append(_Measurement(scene, level, latest))
            seen.add(element)
        if element in _OF_A_REPORT:
            scene.setdefault(_OF_A_REPORT[element], values)
        if element in of_a_level:
            if _starts_a_level(element, seen):
                level = {name: earlier for name, earlier in level.items() if name in _TIME_AND_PLACE}
                seen = set()
            level[element] = values
            seen.add(element)
    return measurements


def _row(measurement: _Measurement, report: int) -> dict[str, Any]:
    """Return the cells of a measurement for one report of its message, without the missing ones.

    An element with one value has it for all the reports. What the level gives goes before what the scene does.
    """
    row = {}
    for part in measurement:
        for column, values in part.items():
            cell = values if isinstance(values, str) else values[report % len(values)]
            if cell == cell:  # it is not NaN
                row[column] = cell
    return row


def _rows(eccodes: Any, message: Any, report_type: str, keys_by_layout: _KeysByLayout) -> Iterator[dict[str, Any]]:
    """Yield a row, as a mapping from column to cell, for each value that a message holds."""
    is_compressed = eccodes.codes_get(message, "compressedData")
    report_count = eccodes.codes_get(message, "numberOfSubsets") if is_compressed else 1
    for measurement in _measurements(eccodes, message, report_type, keys_by_layout):
        values = measurement.measured["value"]
        for report in range(report_count):
            if not np.isnan(values[report % len(values)]):
                yield _row(measurement, report)


def _is_condemned(verdicts: pd.Series) -> pd.Series:
    """Tell which values of a file are bad or suspect by their verdicts.

    A suspicion that falls on nearly all of a large file is of its kind of report, and singles out none.
    """
    if len(verdicts) < _LARGE_FILE or (verdicts == _SUSPECT).mean() < _NEARLY_ALL:
        return verdicts >= _SUSPECT
    warn("Nearly all values of a BUFR file are marked as suspect. They are used all the same, so check their errors.")
    return verdicts >= _BAD


def _stations(elements: pd.DataFrame) -> pd.Series:
    """Return each row's station: its WMO number of five digits, or else its first call sign, or else ''."""
    has_number = elements["stationNumber"].notna() & elements["blockNumber"].notna()
    wmo_number = (1000 * elements["blockNumber"] + elements["stationNumber"]).map("{:05.0f}".format)
    stations = wmo_number.where(has_number, "").astype(str)
    for name in _CALL_SIGNS:
        call_signs = elements[name].astype(object).fillna("").astype(str).str.strip()
        stations = stations.where(stations != "", call_signs)
    return stations


def _pressures(elements: pd.DataFrame) -> pd.Series:
    """Return each row's pressure in Pa, or NaN. An aircraft that gives none has that of its pressure altitude."""
    is_aircraft = elements["type"] == "aircraft"
    altitude = elements["flightLevel"].fillna(elements["height"]).where(is_aircraft).astype(float)
    return elements["pressure"].astype(float).fillna(pd.Series(standard_pressure(altitude.to_numpy())))


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Turn the rows of a file's elements into a long table with the standard columns."""
    columns = {"variable", "value", "type", "verdict", *_OF_A_REPORT.values(), *_OF_A_FLIGHT_LEVEL}
    elements = pd.DataFrame(rows).reindex(columns=sorted(columns))
    variable = elements["variable"]
    is_direction = variable == names.DIRECTION
    has_no_direction = is_direction & (elements["value"] == 0)  # calm, or variable; north is 360
    is_wind = is_direction | (variable == names.SPEED)
    is_wind_while_rolling = is_wind & (elements["aircraftRollAngleQuality"] == 1)

    pressure = _pressures(elements)
    height = elements["geopotentialHeight"].fillna(elements["geopotential"] / GRAVITY).fillna(elements["height"])
    barometer = elements["barometer"].where(variable == names.PRESSURE)
    clock = elements[list(_CLOCK)].astype(float).fillna({"minute": 0, "second": 0})
    return pd.DataFrame(
        {
            "variable": variable,
            "value": elements["value"].mask(has_no_direction),
            "units": variable.map(names.QUANTITIES),
            "latitude": elements["latitude"] + elements["latitudeDisplacement"].fillna(0),
            "longitude": elements["longitude"] + elements["longitudeDisplacement"].fillna(0),
            "pressure": pressure.fillna(NO_PRESSURE).mask(elements["type"].isin(_SURFACE_TYPES)),
            "elevation": barometer.fillna(elements["elevation"]),
            ALTITUDE: height.astype(float).where(pressure.isna()),
            "time": pd.to_datetime(clock, errors="coerce"),
            "station": _stations(elements),
            "type": elements["type"],
            SOURCE_STATUS: flagged(_is_condemned(elements["verdict"]) | is_wind_while_rolling),
        }
    )


def _category(eccodes: Any, message: Any) -> int:
    """Return a message's data category, or raise an InputError if it is in NCEP's own BUFR."""
    category: int = eccodes.codes_get(message, "dataCategory", int)
    centre = eccodes.codes_get(message, "bufrHeaderCentre", int)
    if category == _TABLES_CATEGORY or (category in _PREPBUFR_CATEGORIES and centre == _NCEP_CENTRE):
        raise InputError(
            "is in NCEP's own BUFR, such as PrepBUFR, which carries its own tables and cannot be "
            "decoded here. Convert it to IODA, or to a DART sequence."
        )
    return category


def _read_messages(eccodes: Any, path: Path) -> tuple[list[dict[str, Any]], Counter[int]]:
    """Return the rows of a file's messages of the known types, and how many messages it has of each data category."""
    rows: list[dict[str, Any]] = []
    message_counts: Counter[int] = Counter()
    keys_by_layout: _KeysByLayout = {}
    with path.open("rb") as file:
        try:
            while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
                try:
                    category = _category(eccodes, message)
                    if category in _TYPES:
                        rows.extend(_rows(eccodes, message, _TYPES[category], keys_by_layout))
                    message_counts[category] += 1
                finally:
                    eccodes.codes_release(message)
        except eccodes.CodesInternalError as error:
            raise InputError(
                f"message {message_counts.total() + 1} cannot be decoded ({error}). It may be cut short, or need local "
                "tables, as NCEP's PrepBUFR does. Convert that to IODA."
            ) from None
    return rows, message_counts


def read_bufr(path: Path) -> pd.DataFrame:
    """Read a BUFR file as a long table. Messages of other kinds are passed over, or refused if there is no other."""
    eccodes = optional("eccodes", "bufr", "reading BUFR")
    rows, message_counts = _read_messages(eccodes, path)
    unread = sorted(set(message_counts) - set(_TYPES))
    if unread:
        reason = f"of the data categories {unread}. Only surface, upper-air and aircraft reports are read"
        if not rows:
            raise InputError(f"its messages are {reason}.")
        warn(f"{path}: {sum(message_counts[category] for category in unread)} messages are {reason}.")
    return _table(rows) if rows else pd.DataFrame(columns=["variable", "value"])
