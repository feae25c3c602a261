"""Work out from CF's attributes what the variables of a NetCDF file of reports are."""

import re
from collections.abc import Callable

import numpy as np
import xarray as xr

from hybridvar.io.fields.statistics import cell_methods
from hybridvar.io.observations.headings import headings
from hybridvar.io.observations.statements import LONGEST_MOMENT, MEAN, Statement
from hybridvar.io.observations.vertical_columns import coordinate_kind
from hybridvar.io.sea_pressure import SEA_PRESSURE
from hybridvar.quantities import Stated, identify, quantity
from hybridvar.units import measures, scale_of

POSITIONS = "latitude", "longitude"
VERTICAL = (
    "pressure",
    SEA_PRESSURE,
    "height_agl",
    "altitude",
    "pressure_altitude",
    "depth",
    "depth_below_geoid",
    "level",
)
_HEADINGS = {  # of the standard names of coordinates
    **{name: name for name in (*POSITIONS, "time", "altitude", "depth", SEA_PRESSURE)},
    "surface_altitude": "elevation",
    "ground_level_altitude": "elevation",
    "height": "height_agl",
    "height_above_mean_sea_level": "altitude",
    "height_above_geopotential_datum": "altitude",
    "height_above_reference_ellipsoid": "altitude",
    "barometric_altitude": "pressure_altitude",
    "depth_below_geoid": "depth_below_geoid",
    "sea_water_pressure_due_to_sea_water": SEA_PRESSURE,
}
_DEGREES = re.compile(r"degrees?_?(?:(n|north)|e|east)", re.IGNORECASE)
_TIME_OF_A_REPORT = re.compile(r"time_?obs|(obs|observation|valid)_?time", re.IGNORECASE)
_MOVES_VERTICALLY = re.compile("profile|trajectory", re.IGNORECASE)  # in the type of a file's features

_INTERVAL = re.compile(r"interval:\s*(\d+\.?\d*)\s*([a-z]+)", re.IGNORECASE)
_AVERAGES = MEAN, "median"
_LONG_MEAN = re.compile(r"\b(daily|weekly|monthly|annual|yearly|24.?h\w*)\W+(mean|average)", re.IGNORECASE)
_MADIS_CONDEMNING = "X", "Q", "B"  # of its data descriptors: rejected, questioned, and subjectively bad


def text_of(variable: xr.Variable | xr.Dataset, key: str) -> str:
    """Return an attribute as trimmed text, or '' if it is absent. Decoding may have moved it into the encoding."""
    return str(variable.attrs.get(key, variable.encoding.get(key, ""))).strip()


def _vertical_heading(name: str, variable: xr.Variable) -> str:
    """Return the heading for a vertical axis that has no telling standard name, by its units and its direction."""
    units = text_of(variable, "units")
    if measures(units, "Pa"):
        return SEA_PRESSURE if coordinate_kind(f"pressure ({units})") == SEA_PRESSURE else "pressure"
    if not measures(units, "m"):
        return "" if coordinate_kind(name) else "level"
    if text_of(variable, "positive").lower() == "down":
        return "depth"
    return "" if coordinate_kind(name) else "altitude"


def _stated_heading(name: str, dataset: xr.Dataset) -> str:
    """Return the heading of the coordinate that a variable's attributes say it is, or '' if they do not."""
    variable = dataset.variables[name]
    standard_name = text_of(variable, "standard_name")
    heading = _HEADINGS.get(standard_name, "")
    if headings([name])[0][0] == "elevation" and heading in ("altitude", "height_agl", ""):
        return "elevation"  # files call a station's own height by any of those
    if heading:
        return heading
    is_vertical_axis = text_of(variable, "axis") == "Z" or text_of(variable, "positive").lower() in ("up", "down")
    if standard_name == "air_pressure":
        is_a_level = name in dataset.coords or _MOVES_VERTICALLY.search(text_of(dataset, "featureType"))
        return "pressure" if is_vertical_axis or is_a_level or coordinate_kind(name) else ""
    if is_vertical_axis and (name in dataset.coords or not standard_name):
        return _vertical_heading(name, variable)
    if standard_name:
        return ""
    if degrees := _DEGREES.fullmatch(text_of(variable, "units")):
        return "latitude" if degrees[1] else "longitude"
    is_time = text_of(variable, "axis") == "T" or _TIME_OF_A_REPORT.fullmatch(name)
    return "time" if is_time and " since " in text_of(variable, "units") else ""


def coordinates_of(dataset: xr.Dataset) -> dict[str, str]:
    """Return which coordinate each variable is that places the reports, by its attributes or else by its name.

    The coordinates are given as the headings of a table. Of rival variables, one that has that name comes first.
    """
    names = [str(name) for name in dataset.variables]
    bounds = {text_of(variable, key) for variable in dataset.variables.values() for key in ("bounds", "climatology")}
    coordinates = {}
    for name, (by_name, _) in zip(names, headings(names), strict=True):
        heading = _stated_heading(name, dataset)
        if not heading and not text_of(dataset.variables[name], "standard_name"):
            heading = by_name if by_name in (*POSITIONS, "time", "elevation", "x", "y") else ""
        if heading and name not in bounds:
            coordinates[name] = heading
    return dict(sorted(coordinates.items(), key=lambda entry: headings([entry[0]])[0][0] != entry[1]))


def _period(dataset: xr.Dataset, time: xr.Variable | None) -> float:
    """Return the most seconds that a value may stand for, by the bounds of the times or else their steps, or NaN."""
    if time is None or time.dtype.kind != "M":
        return np.nan
    if text_of(time, "climatology"):
        return np.inf
    bounds = dataset.variables.get(text_of(time, "bounds"))
    has_bounds = bounds is not None and bounds.dtype.kind == "M"
    spans = np.abs(np.diff(bounds.values if bounds is not None and has_bounds else np.unique(time.values)))
    seconds = spans[~np.isnat(spans)] / np.timedelta64(1, "s")
    return float(np.median(seconds)) if len(seconds) else np.nan


def _statistic(variable: xr.Variable, dataset: xr.Dataset, time: xr.Variable | None) -> str:
    """Return the statistic over time that a variable is, or '' for the value of a moment or a short mean."""
    methods = text_of(variable, "cell_methods")
    interval = _INTERVAL.search(methods)
    step = float(interval[1]) * scale_of(interval[2], "s", np.nan) if interval else np.nan
    period = _period(dataset, time)
    # An interval is that between the samples of a mean, so it shows a short one only if nothing else tells.
    is_short = step < LONGEST_MOMENT if np.isnan(period) else period <= LONGEST_MOMENT and not step > LONGEST_MOMENT
    for axes, method in cell_methods(methods):
        is_over_time = "time" in axes.lower() or (time is not None and any(f"{dim}:" in axes for dim in time.dims))
        if method != "point" and not (method in _AVERAGES and (is_short or not is_over_time)):
            return str(method)
    return MEAN if _LONG_MEAN.search(text_of(variable, "long_name")) else ""


def _meaning(name: str, variable: xr.Variable, has_depths: bool) -> str:
    """Return the name for what a variable's attributes say that it is, or '' if they add nothing to its own name.

    Among depths, a long name such as 'temperature' does not tell of which medium it is, and so can only overrule.
    """
    standard_name = text_of(variable, "standard_name")
    description = "" if has_depths and not quantity(name) else text_of(variable, "long_name")
    stated = Stated(name=name, standard_name=standard_name, description=description, units=text_of(variable, "units"))
    identity = identify(stated)
    if not identity.is_stated:
        return ""
    return identity.name or re.sub(r"\W+", "_", (standard_name or description).lower())


def _flag_numbers(variable: xr.Variable, key: str) -> list[str]:
    """Return the values or the masks of a variable's flags, as texts. Files also give them as one text."""
    given = variable.attrs.get(key, [])
    words = re.findall(r"[^\s,]+", given) if isinstance(given, str) else np.atleast_1d(given).astype(str).tolist()
    return [re.sub(r"(?<=\d)(\.0|b)$", "", word) for word in words]


def _legend(variable: xr.Variable) -> Callable[[str], str] | None:
    """Return the function that puts a variable's flags into words, or None if it does not say what they mean."""
    meanings = text_of(variable, "flag_meanings").split()
    values = _flag_numbers(variable, "flag_values")
    masks = _flag_numbers(variable, "flag_masks")
    if not meanings or len(masks or values) != len(meanings) or not all(map(_is_whole, masks)):
        return None

    def in_words(cell: str) -> str:
        mark = cell.removesuffix(".0")
        if not masks or not _is_whole(mark):
            return dict(zip(values, meanings, strict=False)).get(mark, mark)
        bits = [int(mark) & int(mask) for mask in masks]
        are_set = [str(bit) == value for bit, value in zip(bits, values, strict=False)] if values else bits
        return " ".join(meaning for meaning, is_set in zip(meanings, are_set, strict=False) if is_set)

    return in_words


def _is_whole(text: str) -> bool:
    """Tell whether a text is a whole number."""
    return bool(re.fullmatch(r"-?[0-9]+", text))


def _madis_quality(descriptor: str) -> str:
    """Put one of MADIS's data descriptors into words."""
    return "rejected" if descriptor in _MADIS_CONDEMNING else "passed"


def _is_a_mark(variable: xr.Variable) -> bool:
    """Tell whether an ancillary variable holds flags, and not an uncertainty or a count."""
    return "flag_meanings" in variable.attrs or "flag" in text_of(variable, "standard_name")


def _marks(name: str, dataset: xr.Dataset) -> list[str]:
    """Return the names of the variables that hold the flags of a variable."""
    ancillary = text_of(dataset.variables[name], "ancillary_variables").replace(",", " ").split()
    marks = [other for other in ancillary if other in dataset.variables and _is_a_mark(dataset.variables[other])]
    return [*marks, f"{name}DD"] if f"{name}DD" in dataset.variables else marks  # as MADIS names them


def statements_of(dataset: xr.Dataset, coordinates: dict[str, str]) -> dict[str, Statement]:
    """Return what a file states of each variable but its coordinates. A flag on one of those is on every value."""
    time = next((dataset.variables[name] for name, heading in coordinates.items() if heading == "time"), None)
    has_depths = bool({"depth", "depth_below_geoid", SEA_PRESSURE} & set(coordinates.values()))
    of_places = [mark for name in coordinates for mark in _marks(name, dataset)]
    statements = {}
    for key, variable in dataset.variables.items():
        name = str(key)
        if name.endswith("DD") and name[:-2] in dataset.variables:
            statements[name] = Statement(legend=_madis_quality)
        elif _is_a_mark(variable):
            statements[name] = Statement(legend=_legend(variable))
        elif name not in coordinates:
            statements[name] = Statement(
                meaning=_meaning(name, variable, has_depths) if variable.dtype.kind in "fiu" else "",
                statistic=_statistic(variable, dataset, time),
                marks=(*_marks(name, dataset), *of_places),
            )
    return statements
