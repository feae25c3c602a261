"""Read brightness temperatures and satellite winds from IODA, with the columns that BUFR gives them too."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.formats import satellites
from hybridvar.io.observations.formats.columns import (
    INSTRUMENT,
    QUALITY,
    RADIANCE_NAME,
    SATELLITE,
    SOURCE_STATUS,
    WORST_GOOD_MARK,
    flagged,
)
from hybridvar.io.observations.formats.ioda.conventional import conventional_tables
from hybridvar.io.observations.formats.ioda.variables import (
    OBSERVED,
    first_of,
    in_group,
    is_condemned,
    is_numeric,
    numbers,
    texts,
)
from hybridvar.observations.batch import CHANNEL
from hybridvar.observations.bias_predictors import SCAN_ANGLE, SCAN_POSITION
from hybridvar.quantities import BRIGHTNESS_TEMPERATURE, DIRECTION, SPEED, U, V, quantity
from hybridvar.quantities.ground import LAND_FRACTION, SEA_ICE_FRACTION
from hybridvar.units import scale_of

_ZENITH_ANGLES = "sensorZenithAngle", "satelliteZenithAngle", "sensor_zenith_angle", "sat_zenith_angle"
_QUALITIES = (  # those that owe nothing to a forecast come first
    "qiWithoutForecast",
    "qualityInformationWithoutForecast",
    "QI_without_forecast",
    "qiCommon",
    "qiWeightedMixtureWithoutForecast",
    "qiWithForecast",
    "windPercentConfidence",
    "percentConfidence",
)
# In GHz, the first and the last channel of each instrument, by its number of channels.
_FREQUENCIES = {(15, 24, 89): "amsua", (22, 24, 183): "atms", (5, 89, 190): "mhs", (5, 89, 183): "amsub"}


def _metadata(variables: Mapping[str, Any], *names: str) -> Any:
    """Return the first of these variables of MetaData that the file has, or None."""
    return first_of(variables, (f"{group}/{name}" for name in names for group in ("MetaData", "VarMetaData")))


def _by_location(variables: Mapping[str, Any], *names: str, units: str | None = None) -> Array:
    """Return the first of these numbers that the file has for its locations, or else NaN. Of several, the first."""
    count = variables["MetaData/latitude"].shape[0]
    variable = _metadata(variables, *names)
    if variable is None or not is_numeric(variable) or variable.shape[:1] != (count,):
        return np.full(count, np.nan)
    return numbers(variable, units).reshape(count, -1)[:, 0]


def _described(variables: Mapping[str, Any], *attributes: str) -> list[str]:
    """Return what these attributes of the file say, and then its name."""
    latitude = variables["MetaData/latitude"]
    if not hasattr(latitude, "group"):  # it has been spread over levels
        return []
    file = latitude.group().parent or latitude.group()
    return [*(str(file.getncattr(name)) for name in attributes if name in file.ncattrs()), Path(file.filepath()).name]


def _coded(text: str, names: Mapping[int, str]) -> str:
    """Return the name that a text stands for if it is a WMO number, and else ''."""
    return names.get(int(text), "") if text.isdecimal() else ""


def _satellites(variables: Mapping[str, Any]) -> Array:
    """Return the name of each location's satellite: by its number, or else as the file is described, or else ''."""
    given = _metadata(variables, "satelliteIdentifier", "satelliteId", "satellite_id")
    if given is not None and not is_numeric(given):
        names = pd.Series(texts(given))
        return names.map({name: satellites.satellite_in(name) or name for name in names.unique()}).to_numpy(object)
    codes = _by_location(variables, "satelliteIdentifier", "satelliteId", "satellite_id")
    descriptions = _described(variables, "platform", "satellite", "platformCommonName")
    mentioned = (_coded(text, satellites.SATELLITES) or satellites.satellite_in(text) for text in descriptions)
    return np.where(
        np.isnan(codes), next(filter(None, mentioned), ""), satellites.names_for(codes, satellites.SATELLITES)
    )


def _instrument(variables: Mapping[str, Any]) -> str:
    """Return a file's instrument: by its number, its attributes or its channels' frequencies, or else by its name."""
    codes = _by_location(variables, "instrumentIdentifier", "satelliteInstrument")
    if np.isfinite(codes).any():
        return str(satellites.names_for(codes[np.isfinite(codes)][:1], satellites.INSTRUMENTS, "instrument{}")[0])
    *stated, file_name = _described(variables, "sensor", "instrument", "sensorCommonName") or [""]
    for text in stated:
        if name := _coded(text, satellites.INSTRUMENTS) or satellites.instrument_in(text):
            return name
    if stated:
        return stated[0].lower()
    frequency = _metadata(variables, "sensorCentralFrequency")
    if frequency is not None and frequency.ndim == 1 and frequency.size:
        first, last = np.round(numbers(frequency)[[0, -1]] / 1e9)
        if (frequency.size, first, last) in _FREQUENCIES:
            return _FREQUENCIES[frequency.size, first, last]
    return satellites.instrument_in(file_name) or satellites.UNKNOWN_INSTRUMENT


def _channels(variables: Mapping[str, Any], observed: Any, count: int) -> Array:
    """Return the numbers of the channels: those of the dimension, or of MetaData, or else their order from 1."""
    dimension = variables.get(observed.dimensions[1]) if len(observed.shape) > 1 else None
    for variable in dimension, _metadata(variables, "sensorChannelNumber", "sensor_channel"):
        if variable is not None and variable.shape == (count,) and np.all(numbers(variable) > 0):
            return numbers(variable).astype(int)
    return 1 + np.arange(count)


def _without_empty(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Return those of the columns that hold any number or text."""
    return {name: values for name, values in columns.items() if (pd.notna(values) & (values != "")).any()}


def radiance_tables(variables: Mapping[str, Any], name: str, places: pd.DataFrame) -> list[pd.DataFrame] | None:
    """Return the long table of a variable of brightness temperatures, or None if it is of something else.

    The oldest files have a variable for each channel, whose number ends its name. A variable without channels counts
    only if the file gives the angle that it was seen at.
    """
    match = RADIANCE_NAME.fullmatch(name)
    observed = variables[OBSERVED + name]
    zenith_angle = np.abs(_by_location(variables, *_ZENITH_ANGLES, units="degree"))
    if not match or not (match[1] or len(observed.shape) > 1 or np.isfinite(zenith_angle).any()):
        return None
    values = in_group(variables, "ObsValue", name)
    channels = np.array([int(match[1])]) if match[1] else _channels(variables, observed, values.shape[1])
    instruments = np.full(len(places), _instrument(variables), object)
    position = _by_location(variables, "sensorScanPosition", "scan_position", "fieldOfViewNumber")
    angle = _by_location(variables, "sensorViewAngle", "sensor_view_angle", units="degree")
    land = _by_location(variables, "landAreaFraction", LAND_FRACTION, units="1")
    by_qualifier = satellites.fractions_for(_by_location(variables, "landOrSeaQualifier"), satellites.LAND_BY_QUALIFIER)
    further = {
        SATELLITE: _satellites(variables),
        "zenith_angle": zenith_angle,
        SCAN_POSITION: position,
        SCAN_ANGLE: np.where(np.isnan(angle), satellites.scan_angles(instruments, position), angle),
        LAND_FRACTION: np.where(np.isnan(land), by_qualifier, land),
        SEA_ICE_FRACTION: _by_location(variables, "iceAreaFraction", "seaIceFraction", "ice_area_fraction", units="1"),
        "skin_temperature": _by_location(variables, "skinTemperature", "surfaceSkinTemperature"),
    }
    footprints = places.filter(["latitude", "longitude", "time", "station"])
    footprints = footprints.assign(**{INSTRUMENT: instruments}, **_without_empty(further))

    units = getattr(observed, "units", "") or "K"
    error_scale = scale_of(getattr(variables.get(f"ObsError/{name}"), "units", ""), units)
    # GSI writes its mark with a minus sign for a channel that it only monitors.
    is_bad = is_condemned(variables, name, values.shape) | (in_group(variables, "PreQC", name) < -WORST_GOOD_MARK)
    is_given = np.isfinite(values)
    footprint, channel = np.nonzero(is_given)
    types = satellites.names_for(in_group(variables, "ObsType", name)[is_given], {})
    of_values = {
        "variable": BRIGHTNESS_TEMPERATURE,
        "value": values[is_given],
        "error": error_scale * in_group(variables, "ObsError", name)[is_given],
        "units": units,
        "type": np.where(types == "", instruments[footprint], types),
        CHANNEL: channels[channel],
        SOURCE_STATUS: flagged(is_bad[is_given]),
    }
    return [footprints.iloc[footprint].assign(**of_values)]


def satellite_wind_tables(variables: Mapping[str, Any], name: str, places: pd.DataFrame) -> list[pd.DataFrame] | None:
    """Return the long table of a part of satellite winds, or None if the variable is no wind, or not a satellite's."""
    method = _metadata(variables, "windComputationMethod", "wind_computation_method")
    if quantity(name) not in (U, V, SPEED, DIRECTION) or (method is None and _metadata(variables, *_QUALITIES) is None):
        return None
    methods = _by_location(variables, "windComputationMethod", "wind_computation_method")
    quality = np.full(len(places), np.nan)
    for quality_name in _QUALITIES:
        quality = np.where(np.isnan(quality), _by_location(variables, quality_name), quality)
    further = {
        SATELLITE: _satellites(variables),
        "zenith_angle": np.abs(_by_location(variables, *_ZENITH_ANGLES, units="degree")),
        "wind_method": satellites.names_for(methods, satellites.WIND_METHODS, "other"),
        QUALITY: quality,
    }
    tables = conventional_tables(variables, name, places.assign(**_without_empty(further)))
    return [table.assign(type=table["type"].replace("", satellites.SATELLITE_WIND)) for table in tables]
