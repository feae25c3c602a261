"""Read radio occultations from BUFR: WMO's template 3 10 026, and ECMWF's 3 10 226.

A report has its rays, each at one or more frequencies, and then its levels of refractivity. In WMO's template each
value is followed by its error, and each ray or level by a confidence. ECMWF's attaches those to the values.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry.earth import EARTH_RADIUS
from hybridvar.io.observations.formats.bufr.message import Message, Template
from hybridvar.io.observations.formats.columns import MEASUREMENT_ERROR
from hybridvar.io.observations.formats.occultations import occultation_table, pair_name
from hybridvar.quantities import BENDING_ANGLE, REFRACTIVITY

_LEAST_CONFIDENCE = 50  # %, as for other reports
_ATTACHMENTS = "firstOrderStatisticalValue", "percentConfidence"
_REFRACTIVITY = "atmosphericRefractivity"


@dataclass(frozen=True)
class _Profile:
    """A _Profile holds one report of a message, whose repeated elements are numbered from 0."""

    message: Message
    report: int
    _numbers: Callable[[str], Array]  # `Message.numbers`, cached for all its reports

    def every(self, name: str, count: int, start: int = 0, step: int = 1) -> Array:
        """Return so many occurrences of an element. They are NaN where the report has none."""
        given = self._numbers(name)[self.report, start::step][:count]
        return np.append(given, np.full(count - len(given), np.nan))

    def first(self, name: str) -> float:
        """Return the first occurrence of an element."""
        return self.every(name, 1)[0]

    def measured(self, name: str, count: int) -> tuple[Array, Array, Array]:
        """Return so many values of an element, their errors, and any confidences that are attached to them."""
        if not self.message.has("dataPresentIndicator"):  # the bitmap by which they would be attached
            return self.every(name, count, step=2), self.every(name, count, start=1, step=2), np.full(count, np.nan)
        errors, confidences = (self._attached(name, key, count) for key in _ATTACHMENTS)
        return self.every(name, count), errors, confidences

    def _attached(self, name: str, attribute: str, count: int) -> Array:
        """Return an attribute of each occurrence of an element, or NaN if they do not all have it."""
        decoder = self.message.decoder
        key = f"{name}->{attribute}"
        if not count or not decoder.eccodes.codes_is_defined(self.message.handle, key):
            return np.full(count, np.nan)
        if self.message.report_count > 1:
            raise InputError("has several occultations in one message of ECMWF's template, which cannot be read.")
        values = decoder.numbers(self.message.handle, key)
        return values if len(values) == count else np.full(count, np.nan)

    def tables(self) -> Iterator[pd.DataFrame]:
        """Yield the report's bending angles, free of the ionosphere's, and then its refractivities."""
        ray_count, level_count = np.nan_to_num(self.every("extendedDelayedDescriptorReplicationFactor", 2)).astype(int)
        frequency_counts = self.every("delayedDescriptorReplicationFactor", ray_count).astype(int)
        is_corrected = self.every("meanFrequency", frequency_counts.sum()) == 0
        ray = np.repeat(np.arange(ray_count), frequency_counts)[is_corrected]
        impact_parameter = self.every("impactParameter", len(is_corrected))[is_corrected]
        radius = self.first("earthLocalRadiusOfCurvature")
        undulation = self.first("geoidUndulation")
        places = np.column_stack([self.every(name, 1 + ray_count) for name in ("latitude", "longitude")])
        places = np.where(np.isnan(places).any(axis=1, keepdims=True), places[0], places)  # the first is the profile's
        confidences = self.every("percentConfidence", 1 + ray_count + level_count)
        is_doubted = (confidences < _LEAST_CONFIDENCE) | (confidences[0] < _LEAST_CONFIDENCE)
        satellites = "satelliteIdentifier", "satelliteClassification", "platformTransmitterIdNumber"
        common: dict[str, Any] = {
            "flags": self.first("radioOccultationDataQualityFlags"),
            "time": self.message.times()[self.report],
            "station": pair_name(*map(self.first, satellites)),
            "satellite": self.first("satelliteIdentifier"),
        }

        def table(variable: str, measured: Array, is_bad: Array, place: Array, **columns: Any) -> pd.DataFrame:
            value, error, confidence = measured
            columns |= {"value": value, MEASUREMENT_ERROR: error, "latitude": place[:, 0], "longitude": place[:, 1]}
            return occultation_table(variable, is_bad=is_bad | (confidence < _LEAST_CONFIDENCE), **columns, **common)

        bending = np.array(self.measured("bendingAngle", len(is_corrected)))[:, is_corrected]
        geometry = {"impact_parameter": impact_parameter, "radius_of_curvature": radius, "geoid_undulation": undulation}
        yield table(BENDING_ANGLE, bending, is_doubted[1 + ray], places[1 + ray], **geometry)
        if not self.message.has(_REFRACTIVITY):
            return
        refractivity = np.array(self.measured(_REFRACTIVITY, level_count))
        height = self.every("height", level_count)
        impact_height = height + 1e-6 * refractivity[0] * EARTH_RADIUS
        place = _nearest_place(impact_height + radius + undulation, impact_parameter, places[1 + ray], places[0])
        yield table(REFRACTIVITY, refractivity, is_doubted[1 + ray_count :], place, height=height)


def _nearest_place(wanted: Array, impact_parameter: Array, places: Array, otherwise: Array) -> Array:
    """Return the tangent point of the ray that is nearest to each wanted impact parameter, or else `otherwise`."""
    distance = np.nan_to_num(np.abs(wanted[:, None] - impact_parameter), nan=np.inf)
    with_fallback = np.column_stack([np.full(len(wanted), np.finfo(float).max), distance])
    return np.vstack([otherwise, places])[with_fallback.argmin(axis=1)]


def _read(message: Message) -> pd.DataFrame:
    """Return the long table of a message."""
    numbers = cache(message.numbers)
    tables: list[pd.DataFrame] = []
    for report in range(message.report_count):
        tables += _Profile(message, report, numbers).tables()
    return pd.concat(tables, ignore_index=True)


OCCULTATIONS = Template(
    holds="the bending angles and refractivities of radio occultations",
    categories=[3],
    matches=lambda message: message.has("bendingAngle"),
    read=_read,
)
