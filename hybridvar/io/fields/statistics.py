"""Recognise the fields that are a statistic, over an ensemble or over a period, and not one state at one instant."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.io.fields.conventions import MEMBER_NAMES, TIME_NAMES, attribute
from hybridvar.units import scale_of

MEAN = "mean"
_MEDIAN = "median"
_SPREAD = "spread"
_PROBABILITY = "probability"
_PERCENTILE = "percentile"
_ERROR = "error"
_INCREMENT = "increment"
_MINIMUM = "minimum"
_MAXIMUM = "maximum"
_OTHER = "statistic"

# The keys by which a GRIB message says that it is derived from an ensemble or from an analysis.
GRIB_NUMBER_KEYS = (
    "derivedForecast",
    "probabilityType",
    "percentileValue",
    "quantileValue",
    "typeOfGeneratingProcess",
    "type",
    "productIdentifier",
)
_BY_DERIVED_FORECAST = {0: MEAN, 1: MEAN, 6: MEAN, 8: _MINIMUM, 9: _MAXIMUM} | dict.fromkeys((2, 3, 4, 7), _SPREAD)
_BY_GENERATING_PROCESS = {6: _ERROR, 7: _ERROR}
_BY_MARS_TYPE = {
    **dict.fromkeys(("em", "wem", "taem", "cm"), MEAN),
    **dict.fromkeys(("es", "wes", "ses", "taes", "cs"), _SPREAD),
    **dict.fromkeys(("ep", "fp", "pd"), _PROBABILITY),
    **dict.fromkeys(("pb", "cd", "ed"), _PERCENTILE),
    **dict.fromkeys(("ea", "ef"), _ERROR),
    **dict.fromkeys(("efi", "efic", "sot", "est"), _OTHER),
    "emdn": _MEDIAN,
    "4i": _INCREMENT,
}
# NCEP's extension of GRIB 1 has a `type` for a cluster and one for the whole ensemble, and then names the product.
_NCEP_GROUPS = (4, 5)
_BY_NCEP_PRODUCT = {1: MEAN, 2: MEAN, 11: _SPREAD, 12: _SPREAD}

_BY_STEP_TYPE = {"max": _MAXIMUM, "min": _MINIMUM, "sd": _SPREAD, "cov": _OTHER, "rms": _OTHER, "diff": _OTHER}
_BY_CELL_METHOD = {
    "point": None,
    "sum": None,  # a total is a quantity of its own, as precipitation is
    "mean": MEAN,
    "average": MEAN,
    "median": _MEDIAN,
    "minimum": _MINIMUM,
    "maximum": _MAXIMUM,
    **dict.fromkeys(("standard_deviation", "variance", "range"), _SPREAD),
}
# The groups are the names of the axes, each with its colon, and then the method.
_CELL_METHOD = re.compile(r"((?:\w+:\s*)+)(\w+)")
_TIME_AXES = {name.lower() for name in TIME_NAMES}
_PERIOD_AXES = {*_TIME_AXES, "forecast_period"}


def is_a_state(statistic: str | None) -> bool:
    """Return whether a field with this statistic, or with none, holds values that its quantity could have."""
    return statistic in (None, MEAN, _MEDIAN)


def in_grib(keys: Mapping[str, Any]) -> str | None:
    """Return the statistic of an ensemble that a GRIB message holds, from its dataType and `GRIB_NUMBER_KEYS`."""
    if "probabilityType" in keys:
        return _PROBABILITY
    if "percentileValue" in keys or "quantileValue" in keys:
        return _MEDIAN if keys.get("percentileValue") == 50 else _PERCENTILE
    if keys.get("dataType") in _BY_MARS_TYPE:
        return _BY_MARS_TYPE[keys["dataType"]]
    if "derivedForecast" in keys:
        return _BY_DERIVED_FORECAST.get(keys["derivedForecast"], _OTHER)
    if "productIdentifier" in keys and keys.get("type") in _NCEP_GROUPS:
        return _BY_NCEP_PRODUCT.get(keys["productIdentifier"], _OTHER)
    return _BY_GENERATING_PROCESS.get(keys.get("typeOfGeneratingProcess", 0))


def cell_methods(text: str) -> list[tuple[str, str]]:
    """Return the axes and the method of each entry in CF's cell_methods, as in ("time: ", "mean")."""
    without_comments = re.sub(r"\(.*?\)", "", text)
    return _CELL_METHOD.findall(without_comments)


def _by_cell_methods(array: xr.DataArray, axes: Collection[str]) -> str | None:
    """Return the statistic that CF's cell_methods give along any of these axes.

    Of several, one that is no state counts: the monthly mean of daily maxima is a maximum.
    """
    statistics = []
    for names, method in cell_methods(attribute(array, "cell_methods").lower()):
        if not set(re.findall(r"\w+", names)).isdisjoint(axes):
            statistics.append(_BY_CELL_METHOD.get(method, _OTHER))
    return min(filter(None, statistics), key=is_a_state, default=None)


def over_members(array: xr.DataArray) -> str | None:
    """Return the statistic of an ensemble that a variable holds, such as 'spread', or None for a forecast itself."""
    standard_name = attribute(array, "standard_name")
    if standard_name.endswith(" standard_error"):
        return _ERROR
    if standard_name.startswith("probability_of_"):
        return _PROBABILITY
    grib_keys = {key.removeprefix("GRIB_"): value for key, value in array.attrs.items() if str(key).startswith("GRIB_")}
    return in_grib(grib_keys) or _by_cell_methods(array, MEMBER_NAMES)


def over_time(array: xr.DataArray) -> str | None:
    """Return the statistic over a period that a variable holds, such as 'maximum', or None for an instant or a sum."""
    step_type = attribute(array, "GRIB_stepType")
    if step_type.startswith("avg"):
        return MEAN
    return _BY_STEP_TYPE.get(step_type) or _by_cell_methods(array, _TIME_AXES)


def _span(bounds: xr.DataArray, coordinate: xr.DataArray) -> float:
    """Return the seconds between the two bounds of a time or of a forecast range, or NaN if they are not those."""
    if bounds.shape[-1:] != (2,) or not bounds.size:
        return np.nan
    start, end = bounds.values.reshape(-1, 2)[0]
    if bounds.dtype.kind in "fiu":
        units = (attribute(bounds, "units") or attribute(coordinate, "units")).partition(" since ")[0]
        return abs(float(end) - float(start)) * scale_of(units, "s", np.nan)
    return abs(pd.Timedelta(end - start).total_seconds())


def period_of(fields: xr.Dataset, name: str) -> float:
    """Return the seconds over which a field is a sum, a mean or an extreme, or NaN if its file does not say.

    GRIB says so by its range of steps, and CF by cell_methods together with the bounds of the time.
    """
    array = fields[name]
    if minutes := attribute(array, "GRIB_periodInMinutes"):
        return 60 * float(minutes)
    for axes, method in cell_methods(attribute(array, "cell_methods")):
        for axis in re.findall(r"\w+", axes) if method.lower() != "point" else ():
            for coordinate in fields.coords.values():
                standard_name = attribute(coordinate, "standard_name")
                is_time = coordinate.dtype.kind in "MmO" or {axis.lower(), standard_name} & _PERIOD_AXES
                bounds = attribute(coordinate, "bounds")
                if axis in (coordinate.name, standard_name) and is_time and bounds in fields.variables:
                    return _span(fields[bounds], coordinate) or np.nan
    return np.nan


def why_no_state(array: xr.DataArray) -> str | None:
    """Return in words what a variable is if it describes a state's uncertainty, as 'a spread' does, and else None."""
    statistic = over_members(array)
    if is_a_state(statistic):
        return None
    if statistic in (_ERROR, _INCREMENT):
        return f"the {statistic} of a field"
    return f"an ensemble's {statistic}"


def _remoteness(statistic: str | None) -> int:
    """Return 0 for a forecast itself, 1 for a mean or a median of forecasts, and 2 for any other statistic."""
    return (statistic is not None) + (not is_a_state(statistic))


def are_members(sources: Sequence[Mapping[str, str | None]]) -> list[bool]:
    """Tell which sources hold members of an ensemble, given the statistic of each of their fields by its name.

    A source does not if it has a statistic where another has the forecast itself, or if it has nothing but statistics
    while another has forecasts. Means count as members where there are no forecasts, as in an ensemble of ensembles.
    """
    nearest_by_name: dict[str, int] = {}
    for statistics in sources:
        for name, statistic in statistics.items():
            nearest_by_name[name] = min(_remoteness(statistic), nearest_by_name.get(name, 2))
    nearest = min(nearest_by_name.values(), default=0)

    def is_member(statistics: Mapping[str, str | None]) -> bool:
        remoteness = {name: _remoteness(statistic) for name, statistic in statistics.items()}
        is_outdone = any(remoteness[name] > nearest_by_name[name] for name in remoteness)
        return not is_outdone and min(remoteness.values(), default=nearest) == nearest

    members = [is_member(statistics) for statistics in sources]
    return members if any(members) else [True] * len(sources)
