"""Walk through a BUFR message of surface, upper-air or aircraft reports, and say where and what each value is.

An element holds until it is given again, so each message is read in order: places and times set the scene, and every
measured element belongs to that scene. Each element is an array over all the reports that are read together.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.io.observations.formats.bufr import marks
from hybridvar.io.observations.formats.bufr.layouts import NEW_REPORT, VERDICT, VERDICT_ON_PRECEDING, Element, Wanted
from hybridvar.io.observations.formats.bufr.message import CLOCK, Message
from hybridvar.io.observations.formats.columns import PERIOD
from hybridvar.io.observations.statements import LONGEST_MOMENT, MAXIMUM, MEAN, MINIMUM, SUM, statistic_name
from hybridvar.quantities import SI, TABLE, coded

SURFACE_TYPES = "synop", "ship"
_CLIMATE_KINDS = (0, 20), (1, 20), (2, 25), (2, 26)  # the categories and international subcategories of CLIMAT
_CLIMATE_SEQUENCES = {307071, 307072, 307073, 307076, 307078, 308011, 308012, 308013, 309054}

# The quantity of each measured element, at the surface and aloft.
SURFACE = {str(element): name for element, name in (coded("bufr") | coded("bufr surface")).items()}
ALOFT = {str(element): name for element, name in (coded("bufr") | coded("bufr aloft")).items()}
_PAST_HOURS = re.compile(r"Past(\d+)Hours?$")  # in the name of an element that has a period of its own
_HOUR = 3600.0  # s
# From these values on, in m, a visibility is that much or more. METAR's 9999 is held to the nearest ten.
_CEILINGS = {"horizontalVisibility": 81900, "prevailingHorizontalVisibility": 9990}

_PLACE = "latitude", "longitude"
WMO_NUMBER = "blockNumber", "stationNumber"
CALL_SIGNS = (
    "shipOrMobileLandStationIdentifier",
    "aircraftRegistrationNumberOrOtherIdentification",
    "aircraftFlightNumber",
    "aircraftTailNumber",
    "marineObservingPlatformIdentifier",
    "buoyOrPlatformIdentifier",
    "icaoLocationIndicator",
)
WIGOS = "wigosIdentifierSeries", "wigosIssuerOfIdentifier", "wigosIssueNumber", "wigosLocalIdentifierCharacter"
NATIONAL_NUMBER = "stateIdentifier", "nationalStationNumber"
SITE_NAMES = "stationOrSiteName", "longStationName", "shortStationName"
_IDENTIFIERS = *WMO_NUMBER, *CALL_SIGNS, *WIGOS, *NATIONAL_NUMBER, *SITE_NAMES
OF_A_REPORT = {  # the elements that set the scene, each with its column; in each report the first counts
    **{name: name for name in (*CLOCK, *_PLACE, *_IDENTIFIERS, *marks.OF_A_REPORT)},
    "heightOfStation": "elevation",
    "heightOfStationGroundAboveMeanSeaLevel": "elevation",
    "heightOfBarometerAboveMeanSeaLevel": "barometer",
}
_VERTICAL = {"pressure", "flightLevel", "height", "geopotential", "geopotentialHeight"}
_OF_A_LEVEL = {*_VERTICAL, "latitudeDisplacement", "longitudeDisplacement"}
_TIME_AND_PLACE = {*CLOCK, *_PLACE}  # that of an aircraft's level holds for the next levels too
OF_A_FLIGHT_LEVEL = {*_OF_A_LEVEL, *_TIME_AND_PLACE, *marks.OF_A_FLIGHT_LEVEL}

# These elements say what the values after them are, until they are given again.
_QUALIFIERS = {"firstOrderStatistics", "differenceStatistics", "timeSignificance", "timePeriod"}
_STATISTICS = {2: MAXIMUM, 3: MINIMUM, 4: MEAN, 5: "median", 6: "mode", 11: MEAN, 32: MEAN}  # code table 0 08 023
# These are of code table 0 08 021.
_AVERAGED = 2
_ACCUMULATED = 3
_FROM_A_MODEL = {*range(4, 17), 27}
_OF_THE_LAST_POSITION = 26


class Measurement(NamedTuple):
    """A Measurement holds one measured element with what places it, each part as a mapping from column to values.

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
    """A _Report takes the elements of one report in turn, or of many like it at once."""

    def __init__(self, report_type: str, is_climate: bool) -> None:
        """Start a report. One that `is_climate` holds the means of a month, unless it names another statistic."""
        self.report_type = report_type
        self.is_climate = is_climate
        self.quantities, self.of_a_level = elements_of_type(report_type)
        self.measurements: list[Measurement] = []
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
            self.measurements.append(Measurement(self.scene, level.place, measured))
            level.unjudged.append(measured)
        elif (slot, element.units) not in level.given:
            first["value"] = np.where(np.isnan(first["value"]), element.values, first["value"])
            measured = first
        level.given.add((slot, element.units))
        self.judged = measured, "verdict"

    def _set_scene(self, element: Element) -> None:
        """Take an element that is of the whole report."""
        column = OF_A_REPORT[element.name]
        if column in self.scene and column not in self.replaceable:
            return
        self.scene[column] = element.values
        self.replaceable.discard(column)
        if column in CLOCK and self.qualifiers["timeSignificance"] == _OF_THE_LAST_POSITION:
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
        if element.name in OF_A_REPORT:
            self._set_scene(element)
        if element.name in self.of_a_level:
            self._place_level(element)


def elements_of_type(report_type: str) -> tuple[dict[str, str], set[str]]:
    """Return the measured elements of a type of report, with their quantities, and the elements that place a level."""
    if report_type in SURFACE_TYPES:
        return SURFACE, set()
    if report_type == "aircraft":
        return ALOFT, OF_A_FLIGHT_LEVEL
    return ALOFT, _OF_A_LEVEL


@cache
def wanted_of(report_type: str) -> Wanted:
    """Return the elements that are read of a type of report."""
    quantities, of_a_level = elements_of_type(report_type)
    return Wanted(
        elements=frozenset({*quantities, *OF_A_REPORT, *of_a_level, *_QUALIFIERS}),
        measured=frozenset(quantities),
        marked=frozenset({*quantities, *_PLACE, *(of_a_level & _VERTICAL)}),
        qualifiers=frozenset(_QUALIFIERS),
    )


def is_climate(message: Message) -> bool:
    """Tell whether a message is a CLIMAT report of a month, by its sequence or else by its subcategory."""
    if not _CLIMATE_SEQUENCES.isdisjoint(message.decoder.template.sequences):
        return True
    eccodes = message.decoder.eccodes
    key = "internationalDataSubCategory"
    if not eccodes.codes_is_defined(message.handle, key):
        return False
    return (message.category, eccodes.codes_get_long(message.handle, key)) in _CLIMATE_KINDS


def measurements_of(elements: Iterable[Element], report_type: str, is_climate: bool) -> list[Measurement]:
    """Walk through a message's elements, and return each measured one with the scene and the level that it is of."""
    reports = [_Report(report_type, is_climate)]
    for element in elements:
        if element.name == NEW_REPORT:
            reports.append(_Report(report_type, is_climate))
        else:
            reports[-1].take(element)
    return [measurement for report in reports for measurement in report.measurements]
