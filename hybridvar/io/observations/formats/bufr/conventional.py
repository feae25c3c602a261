"""Read surface, upper-air and aircraft reports from WMO BUFR. Values are in SI units, and there are no errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hybridvar.io.observations.formats.bufr import marks
from hybridvar.io.observations.formats.bufr.message import CLOCK, Message, Template
from hybridvar.io.observations.formats.bufr.rows import Fetched, rows_of
from hybridvar.io.observations.formats.bufr.scenes import (
    ALOFT,
    CALL_SIGNS,
    NATIONAL_NUMBER,
    OF_A_FLIGHT_LEVEL,
    OF_A_REPORT,
    SITE_NAMES,
    SURFACE,
    SURFACE_TYPES,
    WIGOS,
    elements_of_type,
    is_climate,
    wanted_of,
)
from hybridvar.io.observations.formats.columns import ALTITUDE, AT_LEAST, FLAGGED, NO_PRESSURE, PERIOD, SOURCE_STATUS
from hybridvar.io.observations.formats.weather_codes import decoded
from hybridvar.quantities import DIRECTION, SURFACE_PRESSURE
from hybridvar.units import GRAVITY, standard_pressure

_TYPES = {0: "synop", 1: "ship", 2: "temp", 4: "aircraft"}  # by data category
CONVERTIBLE = {*SURFACE, *ALOFT, "timePeriod"}  # the elements that some templates have in other units than SI


def _identifier(elements: pd.DataFrame, *names: str) -> pd.Series:
    """Return each row's identifier of these elements, joined by hyphens, or '' if any of them is missing."""
    parts = elements[list(names)].dropna()
    texts = [parts[name].astype(str).str.strip().str.removesuffix(".0") for name in names]
    joined = texts[0].str.cat(texts[1:], sep="-") if len(texts) > 1 else texts[0]
    return joined.where(texts[-1] != "", "").reindex(elements.index, fill_value="")


def _stations(elements: pd.DataFrame) -> pd.Series:
    """Return each row's station: its WMO number of five digits, or else the first other identifier that it has."""
    wmo_number = 1000 * elements["blockNumber"] + elements["stationNumber"]
    written = {number: f"{number:05.0f}" for number in wmo_number.dropna().unique()}
    stations = wmo_number.map(written).astype(object).where(wmo_number.notna(), "").astype(str)
    for names in (*zip(CALL_SIGNS), WIGOS, NATIONAL_NUMBER):
        stations = stations.where(stations != "", _identifier(elements, *names))
    is_aircraft = elements["type"] == "aircraft"  # the site in its report is that of the receiver
    for name in SITE_NAMES:
        stations = stations.where(is_aircraft | (stations != ""), _identifier(elements, name))
    return stations


def _pressures(elements: pd.DataFrame) -> pd.Series:
    """Return each row's pressure in Pa, or NaN. An aircraft that gives none has that of its pressure altitude."""
    is_aircraft = elements["type"] == "aircraft"
    altitude = elements["flightLevel"].fillna(elements["height"]).where(is_aircraft).astype(float)
    return elements["pressure"].astype(float).fillna(pd.Series(standard_pressure(altitude.to_numpy())))


def _table(messages: Sequence[Fetched]) -> pd.DataFrame:
    """Turn a file's messages into a long table with the standard columns."""
    verdicts = "verdict", "verdict_on_level", "verdict_on_place"
    columns = {"variable", "value", "units", "type", "ceiling", PERIOD, *verdicts}
    columns |= {*OF_A_REPORT.values(), *OF_A_FLIGHT_LEVEL}
    elements = rows_of(messages, columns)
    variable = elements["variable"]
    has_no_direction = (variable == DIRECTION) & (elements["value"] == 0)  # calm, or variable; north is 360

    pressure = _pressures(elements)
    height = elements["geopotentialHeight"].fillna(elements["geopotential"] / GRAVITY).fillna(elements["height"])
    barometer = elements["barometer"].where(variable == SURFACE_PRESSURE)
    clock = elements[list(CLOCK)].astype(float).fillna({"minute": 0, "second": 0})
    value = decoded(variable.to_numpy(), elements["value"].mask(has_no_direction).to_numpy())
    is_lower_limit = elements["value"] >= elements["ceiling"]
    table = pd.DataFrame(
        {
            "variable": variable,
            "value": value,
            "units": elements["units"],
            "latitude": elements["latitude"] + elements["latitudeDisplacement"].fillna(0),
            "longitude": elements["longitude"] + elements["longitudeDisplacement"].fillna(0),
            "pressure": pressure.fillna(NO_PRESSURE).mask(elements["type"].isin(SURFACE_TYPES)),
            "elevation": barometer.fillna(elements["elevation"]),
            ALTITUDE: height.astype(float).where(pressure.isna()),
            "time": pd.to_datetime(clock, errors="coerce"),
            "station": _stations(elements),
            "type": elements["type"],
            SOURCE_STATUS: np.select([marks.is_condemned(elements), is_lower_limit], [FLAGGED, AT_LEAST], ""),
        }
    )
    return table.assign(**{PERIOD: elements[PERIOD]}) if elements[PERIOD].notna().any() else table


def _read(message: Message) -> Fetched:
    """Fetch the elements of a message that its type of report calls for."""
    report_type = _TYPES[message.category]
    values = message.layouts.values(message.decoder, message.handle, wanted_of(report_type))
    return Fetched(values, report_type, is_climate(message))


CONVENTIONAL = Template(
    holds="the temperature, dew point, wind, pressure and height of surface, upper-air and aircraft reports, with the "
    "rain, snow depth, visibility, cloud and gusts at the surface",
    categories=_TYPES,
    read=_read,
    table=_table,
    measured=lambda message: elements_of_type(_TYPES[message.category])[0],
)
