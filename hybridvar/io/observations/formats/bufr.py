"""Read surface, upper-air and aircraft reports from WMO BUFR. Values are in SI units, and there are no errors.

An element holds until it is given again, so each message is read in order: places and times set the scene, and every
measured element makes a row there. In a compressed message each element is an array over the reports.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, PartlyReadError, optional, warn
from hybridvar.io.observations.formats import bufr_marks
from hybridvar.io.observations.formats.bufr_elements import NEW_REPORT, VERDICT, VERDICT_ON_PRECEDING, Decoder, Element
from hybridvar.io.observations.formats.columns import ALTITUDE, AT_LEAST, FLAGGED, NO_PRESSURE, PERIOD, SOURCE_STATUS
from hybridvar.io.observations.formats.weather_codes import decoded
from hybridvar.io.observations.statements import LONGEST_MOMENT, MAXIMUM, MEAN, MINIMUM, SUM, statistic_name
from hybridvar.quantities import DIRECTION, PRESSURE, SI, TABLE, coded
from hybridvar.units import GRAVITY, standard_pressure

_TYPES = {0: "synop", 1: "ship", 2: "temp", 4: "aircraft"}  # by data category
_SURFACE_TYPES = "synop", "ship"
_OTHER_CATEGORIES = {  # of table A
    3: "satellite soundings",
    5: "satellite winds",
    6: "radar data",
    7: "synoptic features",
    8: "physical or chemical constituents",
    12: "satellite data of the surface",
    13: "forecasts",
    21: "radiances",
    22: "satellite radar data",
    23: "satellite lidar data",
    24: "scatterometry",
    25: "altimetry",
    31: "oceanographic data",
    32: "lidar data",
}
_CLIMATE_KINDS = (0, 20), (1, 20), (2, 25), (2, 26)  # the categories and international subcategories of CLIMAT
_CLIMATE_SEQUENCES = {307071, 307072, 307073, 307076, 307078, 308011, 308012, 308013, 309054}
_NCEP_CENTRE = 7
_TABLES_CATEGORY = 11  # NCEP's files start with their tables
_PREPBUFR_CATEGORIES = range(240, 256)
_MOST_SHOWN = 6  # elements, in a message

# The quantity of each measured element, at the surface and aloft.
_SURFACE = {str(element): name for element, name in (coded("bufr") | coded("bufr surface")).items()}
_ALOFT = {str(element): name for element, name in (coded("bufr") | coded("bufr aloft")).items()}
_PAST_HOURS = re.compile(r"Past(\d+)Hours?$")  # in the name of an element that has a period of its own
_HOUR = 3600.0  # s
# From these values on, in m, a visibility is that much or more. METAR's 9999 is held to the nearest ten.
_CEILINGS = {"horizontalVisibility": 81900, "prevailingHorizontalVisibility": 9990}

_CLOCK = "year", "month", "day", "hour", "minute", "second"
_PLACE = "latitude", "longitude"
_WMO_NUMBER = "blockNumber", "stationNumber"
_CALL_SIGNS = (
    "shipOrMobileLandStationIdentifier",
    "aircraftRegistrationNumberOrOtherIdentification",
    "aircraftFlightNumber",
    "aircraftTailNumber",
    "marineObservingPlatformIdentifier",
    "buoyOrPlatformIdentifier",
    "icaoLocationIndicator",
)
_WIGOS = "wigosIdentifierSeries", "wigosIssuerOfIdentifier", "wigosIssueNumber", "wigosLocalIdentifierCharacter"
_NATIONAL_NUMBER = "stateIdentifier", "nationalStationNumber"
_SITE_NAMES = "stationOrSiteName", "longStationName", "shortStationName"
_IDENTIFIERS = *_WMO_NUMBER, *_CALL_SIGNS, *_WIGOS, *_NATIONAL_NUMBER, *_SITE_NAMES
_OF_A_REPORT = {  # the elements that set the scene, each with its column; in each report the first counts
    **{name: name for name in (*_CLOCK, *_PLACE, *_IDENTIFIERS, *bufr_marks.OF_A_REPORT)},
    "heightOfStation": "elevation",
    "heightOfStationGroundAboveMeanSeaLevel": "elevation",
    "heightOfBarometerAboveMeanSeaLevel": "barometer",
}
_VERTICAL = {"pressure", "flightLevel", "height", "geopotential", "geopotentialHeight"}
_OF_A_LEVEL = {*_VERTICAL, "latitudeDisplacement", "longitudeDisplacement"}
_TIME_AND_PLACE = {*_CLOCK, *_PLACE}  # that of an aircraft's level holds for the next levels too
_OF_A_FLIGHT_LEVEL = {*_OF_A_LEVEL, *_TIME_AND_PLACE, *bufr_marks.OF_A_FLIGHT_LEVEL}

# These elements say what the values after them are, until they are given again.
_QUALIFIERS = {"firstOrderStatistics", "differenceStatistics", "timeSignificance", "timePeriod"}
_STATISTICS = {2: MAXIMUM, 3: MINIMUM, 4: MEAN, 5: "median", 6: "mode", 11: MEAN, 32: MEAN}  # code table 0 08 023
# These are of code table 0 08 021.
_AVERAGED = 2
_ACCUMULATED = 3
_FROM_A_MODEL = {*range(4, 17), 27}
_OF_THE_LAST_POSITION = 26


class _Measurement(NamedTuple):
    """A _Measurement holds one measured element with what places it, each part as a mapping from column to values.

    `scene` and `level` are shared with other measurements, and may gain elements that come later in the message.
    """

    scene: dict[str, Any]
    level: dict[str, Any]
    measured: dict[str, Any]  # its 'variable', 'value', 'units' and 'type', and any 'verdict', 'period' and 'ceiling'


_Slot = tuple[str, str, bytes]  # an element, its variable, and any periods that it is taken over


@dataclass
class _Level:
    """A _Level holds what one level of a report has given so far. A surface report is one level."""

    place: dict[str, Any] = field(default_factory=dict)
    placed_by: set[str] = field(default_factory=set)
    measured: dict[_Slot, dict[str, Any]] = field(default_factory=dict)
    given: set[tuple[_Slot, str]] = field(default_factory=set)  # each with its unit
    unjudged: list[dict[str, Any]] = field(default_factory=list)

    def ends_before(self, element: str) -> bool:
        """Tell whether an element that places a level starts a new one.

        It does if something has been measured here, and it repeats an element or gives a second vertical coordinate.
        """
        is_second_vertical = element in _VERTICAL and not self.placed_by.isdisjoint(_VERTICAL)
        return bool(self.measured) and (element in self.placed_by or is_second_vertical)


def _add_verdicts(part: dict[str, Any], column: str, verdicts: Array) -> None:
    """Keep the worse of these verdicts and of those that a part of a measurement has in a column."""
    part[column] = np.maximum(verdicts, part.get(column, 0))


class _Report:
    """A _Report takes the elements of one report in turn, or of all those of a compressed message at once."""

    def __init__(self, report_type: str, is_climate: bool) -> None:
        """Start a report. One that `is_climate` holds the means of a month, unless it names another statistic."""
        self.report_type = report_type
        self.is_climate = is_climate
        self.quantities, self.of_a_level = _elements_of_type(report_type)
        self.measurements: list[_Measurement] = []
        self.scene: dict[str, Any] = {}
        self.level = _Level()
        self.qualifiers = dict.fromkeys(_QUALIFIERS, np.nan)
        self.periods = np.array([np.nan])  # s: the last that was given, which may differ from report to report
        self.replaceable: set[str] = set()  # the parts of a time that is only that of a buoy's last known position
        self.judged: tuple[dict[str, Any], str] = {}, ""  # where a verdict on the last element goes

    def _variable(self, quantity: str) -> str:
        """Return the name for a value of a quantity here, which is its own only if it was observed at one moment."""
        significance = self.qualifiers["timeSignificance"]
        first_order = self.qualifiers["firstOrderStatistics"]
        if significance in _FROM_A_MODEL:
            return f"modelled_{quantity}"
        if not np.isnan(self.qualifiers["differenceStatistics"]):
            return f"difference_of_{quantity}"
        period = abs(self.qualifiers["timePeriod"])
        if TABLE[quantity].is_over_a_period and not self.is_climate:
            own_statistic = MAXIMUM if TABLE[quantity].is_extreme else SUM
            if np.isnan(first_order) or _STATISTICS.get(int(first_order)) == own_statistic:
                return quantity
        if not np.isnan(first_order):
            statistic = _STATISTICS.get(int(first_order), "spread")
            is_short_mean = statistic == MEAN and 0 < period <= LONGEST_MOMENT and not self.is_climate
            return statistic_name("" if is_short_mean else statistic, quantity)
        if self.is_climate or (significance == _AVERAGED and period > LONGEST_MOMENT):
            return statistic_name(MEAN, quantity)
        return statistic_name(SUM if significance == _ACCUMULATED else "", quantity)

    def _period(self, element: str) -> Array:
        """Return the period of a sum or an extreme in s: that of the element itself, or else the one in force."""
        if past := _PAST_HOURS.search(element):
            return np.array([_HOUR * int(past[1])])
        return np.where(self.periods == 0, np.nan, np.abs(self.periods))

    def _measure(self, element: Element) -> None:
        """Take a measured element. The first of a level and period counts, but one in another unit fills its gaps."""
        level = self.level
        quantity = self.quantities[element.name]
        variable = self._variable(quantity)
        measured = {"variable": variable, "value": element.values, "units": SI[quantity], "type": self.report_type}
        periods = np.zeros(0)
        if TABLE[quantity].is_over_a_period:
            periods = measured[PERIOD] = self._period(element.name)
        if element.name in _CEILINGS:
            measured["ceiling"] = [_CEILINGS[element.name]]
        slot = element.name, variable, periods.tobytes()
        first = level.measured.setdefault(slot, measured)
        if first is measured:
            self.measurements.append(_Measurement(self.scene, level.place, measured))
            level.unjudged.append(measured)
        elif (slot, element.units) not in level.given:
            first["value"] = np.where(np.isnan(first["value"]), element.values, first["value"])
            measured = first
        level.given.add((slot, element.units))
        self.judged = measured, "verdict"

    def _set_scene(self, element: Element) -> None:
        """Take an element that is of the whole report."""
        column = _OF_A_REPORT[element.name]
        if column in self.scene and column not in self.replaceable:
            return
        self.scene[column] = element.values
        self.replaceable.discard(column)
        if column in _CLOCK and self.qualifiers["timeSignificance"] == _OF_THE_LAST_POSITION:
            self.replaceable.add(column)
        self.judged = self.scene, "verdict_on_place"

    def _place_level(self, element: Element) -> None:
        """Take an element that places a level, and may start the next."""
        if self.level.ends_before(element.name):
            self.level = _Level({name: values for name, values in self.level.place.items() if name in _TIME_AND_PLACE})
        self.level.place[element.name] = element.values
        self.level.placed_by.add(element.name)
        self.judged = self.level.place, "verdict_on_level"

    def take(self, element: Element) -> None:
        """Take the next element."""
        if element.name == VERDICT:
            _add_verdicts(*self.judged, element.values)
            return
        self.judged = {}, ""
        if element.name == VERDICT_ON_PRECEDING:
            while self.level.unjudged:
                _add_verdicts(self.level.unjudged.pop(), "verdict", element.values)
        elif element.name in _QUALIFIERS:
            self.qualifiers[element.name] = element.values[0]
            if element.name == "timePeriod":
                self.periods = element.values
        elif element.name in self.quantities:
            self._measure(element)
        if element.name in _OF_A_REPORT:
            self._set_scene(element)
        if element.name in self.of_a_level:
            self._place_level(element)


def _elements_of_type(report_type: str) -> tuple[dict[str, str], set[str]]:
    """Return the measured elements of a type of report, with their quantities, and the elements that place a level."""
    if report_type in _SURFACE_TYPES:
        return _SURFACE, set()
    if report_type == "aircraft":
        return _ALOFT, _OF_A_FLIGHT_LEVEL
    return _ALOFT, _OF_A_LEVEL


def _is_climate(eccodes: Any, message: Any) -> bool:
    """Tell whether a message is a CLIMAT report of a month, by its sequence or else by its subcategory."""
    if not _CLIMATE_SEQUENCES.isdisjoint(eccodes.codes_get_long_array(message, "unexpandedDescriptors")):
        return True
    keys = "dataCategory", "internationalDataSubCategory"
    kind = tuple(eccodes.codes_get(message, key, int) for key in keys if eccodes.codes_is_defined(message, key))
    return kind in _CLIMATE_KINDS


def _measurements(decoder: Decoder, message: Any, report_type: str) -> list[_Measurement]:
    """Walk through a message, and return each measured element with the scene and the level that it belongs to."""
    quantities, of_a_level = _elements_of_type(report_type)
    wanted = {*quantities, *_OF_A_REPORT, *of_a_level, *_QUALIFIERS}
    marked = {*quantities, *_PLACE, *(of_a_level & _VERTICAL)}
    is_climate = _is_climate(decoder.eccodes, message)
    reports = [_Report(report_type, is_climate)]
    for element in decoder.elements(message, wanted, marked):
        if element.name == NEW_REPORT:
            reports.append(_Report(report_type, is_climate))
        else:
            reports[-1].take(element)
    return [measurement for report in reports for measurement in report.measurements]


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


def _rows(decoder: Decoder, message: Any, report_type: str) -> Iterator[dict[str, Any]]:
    """Yield a row, as a mapping from column to cell, for each value that a message holds."""
    is_compressed = decoder.eccodes.codes_get(message, "compressedData")
    report_count = decoder.eccodes.codes_get(message, "numberOfSubsets") if is_compressed else 1
    for measurement in _measurements(decoder, message, report_type):
        values = measurement.measured["value"]
        for report in range(report_count):
            if not np.isnan(values[report % len(values)]):
                yield _row(measurement, report)


def _identifier(elements: pd.DataFrame, *names: str) -> pd.Series:
    """Return each row's identifier of these elements, joined by hyphens, or '' if any of them is missing."""
    parts = elements[list(names)].dropna()
    texts = [parts[name].astype(str).str.strip().str.removesuffix(".0") for name in names]
    joined = texts[0].str.cat(texts[1:], sep="-") if len(texts) > 1 else texts[0]
    return joined.where(texts[-1] != "", "").reindex(elements.index, fill_value="")


def _stations(elements: pd.DataFrame) -> pd.Series:
    """Return each row's station: its WMO number of five digits, or else the first other identifier that it has."""
    has_number = elements["stationNumber"].notna() & elements["blockNumber"].notna()
    wmo_number = (1000 * elements["blockNumber"] + elements["stationNumber"]).map("{:05.0f}".format)
    stations = wmo_number.where(has_number, "").astype(str)
    for names in (*zip(_CALL_SIGNS), _WIGOS, _NATIONAL_NUMBER):
        stations = stations.where(stations != "", _identifier(elements, *names))
    is_aircraft = elements["type"] == "aircraft"  # the site in its report is that of the receiver
    for name in _SITE_NAMES:
        stations = stations.where(is_aircraft | (stations != ""), _identifier(elements, name))
    return stations


def _pressures(elements: pd.DataFrame) -> pd.Series:
    """Return each row's pressure in Pa, or NaN. An aircraft that gives none has that of its pressure altitude."""
    is_aircraft = elements["type"] == "aircraft"
    altitude = elements["flightLevel"].fillna(elements["height"]).where(is_aircraft).astype(float)
    return elements["pressure"].astype(float).fillna(pd.Series(standard_pressure(altitude.to_numpy())))


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Turn the rows of a file's elements into a long table with the standard columns."""
    verdicts = "verdict", "verdict_on_level", "verdict_on_place"
    columns = {"variable", "value", "units", "type", "ceiling", PERIOD, *verdicts}
    columns |= {*_OF_A_REPORT.values(), *_OF_A_FLIGHT_LEVEL}
    elements = pd.DataFrame(rows).reindex(columns=sorted(columns))
    variable = elements["variable"]
    has_no_direction = (variable == DIRECTION) & (elements["value"] == 0)  # calm, or variable; north is 360

    pressure = _pressures(elements)
    height = elements["geopotentialHeight"].fillna(elements["geopotential"] / GRAVITY).fillna(elements["height"])
    barometer = elements["barometer"].where(variable == PRESSURE)
    clock = elements[list(_CLOCK)].astype(float).fillna({"minute": 0, "second": 0})
    value = decoded(variable.to_numpy(), elements["value"].mask(has_no_direction).to_numpy())
    is_lower_limit = elements["value"] >= elements["ceiling"]
    table = pd.DataFrame(
        {
            "variable": variable,
            "value": value,
            "units": elements["units"],
            "latitude": elements["latitude"] + elements["latitudeDisplacement"].fillna(0),
            "longitude": elements["longitude"] + elements["longitudeDisplacement"].fillna(0),
            "pressure": pressure.fillna(NO_PRESSURE).mask(elements["type"].isin(_SURFACE_TYPES)),
            "elevation": barometer.fillna(elements["elevation"]),
            ALTITUDE: height.astype(float).where(pressure.isna()),
            "time": pd.to_datetime(clock, errors="coerce"),
            "station": _stations(elements),
            "type": elements["type"],
            SOURCE_STATUS: np.select([bufr_marks.is_condemned(elements), is_lower_limit], [FLAGGED, AT_LEAST], ""),
        }
    )
    return table.assign(**{PERIOD: elements[PERIOD]}) if elements[PERIOD].notna().any() else table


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


@dataclass
class _Contents:
    """A _Contents holds what has been read of a file, and what has been passed over."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    message_count: int = 0
    unread_messages: Counter[str] = field(default_factory=Counter)  # by what they hold
    unread_elements: dict[str, None] = field(default_factory=dict)  # of the messages that were read, in order
    fault: str = ""  # of the first message that could not be decoded

    def add(self, decoder: Decoder, message: Any) -> None:
        """Read the next message."""
        category = _category(decoder.eccodes, message)
        if category not in _TYPES:
            self.unread_messages[f"{_OTHER_CATEGORIES.get(category, 'other data')} (data category {category})"] += 1
            return
        is_new_template = decoder.unpack(message)
        rows = list(_rows(decoder, message, _TYPES[category]))
        self.rows += rows
        if is_new_template or not rows:
            quantities, _ = _elements_of_type(_TYPES[category])
            others = decoder.measurements(message, but=quantities)
            if rows:
                self.unread_elements |= dict.fromkeys(others)
            elif others:
                self.unread_messages[_listed(others)] += 1


def _listed(names: list[str]) -> str:
    """Join the first few of some names, and say how many more there are."""
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(names[:_MOST_SHOWN]) + more


def _read_messages(eccodes: Any, path: Path) -> _Contents:
    """Read all the messages of a file that are whole."""
    contents = _Contents()
    decoder = Decoder(eccodes, convertible={*_SURFACE, *_ALOFT, "timePeriod"})
    with path.open("rb") as file:
        for number in range(1, path.stat().st_size):  # the end of the file comes sooner, unless its disk is failing
            try:
                message = eccodes.codes_bufr_new_from_file(file)
                if message is None:
                    break
                try:
                    contents.add(decoder, message)
                finally:
                    eccodes.codes_release(message)
            except eccodes.CodesInternalError as error:
                contents.fault = contents.fault or (
                    f"message {number} cannot be decoded ({error}). It may be cut short, or need local tables, as "
                    "NCEP's PrepBUFR does. Convert that to IODA."
                )
            contents.message_count = number
    return contents


def read_bufr(path: Path) -> pd.DataFrame:
    """Read a BUFR file as a long table. What is not read is named in a warning, or refused if there is nothing else."""
    contents = _read_messages(optional("eccodes", "bufr", "reading BUFR"), path)
    if contents.fault:
        raise PartlyReadError(contents.fault, _table(contents.rows)) if contents.rows else InputError(contents.fault)
    if contents.unread_messages:
        held = "; ".join(f"{count} with {what}" for what, count in contents.unread_messages.most_common(_MOST_SHOWN))
        reason = (
            f"{contents.unread_messages.total()} of its {contents.message_count} messages are not read: {held}. Only "
            "the temperature, dew point, wind, pressure and height of surface, upper-air and aircraft reports are, "
            "and the rain, snow depth, visibility, cloud and gusts at the surface."
        )
        if not contents.rows:
            raise InputError(reason)
        warn(f"{path}: {reason}")
    if contents.unread_elements:
        warn(f"Of the reports in BUFR, these elements are not read: {_listed(list(contents.unread_elements))}.")
    return _table(contents.rows) if contents.rows else pd.DataFrame(columns=["variable", "value"])
