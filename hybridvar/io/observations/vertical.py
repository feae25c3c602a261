"""The vertical position of reports. One that has any counts as a surface report only on evidence."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry.vertical import DEPTH, HEIGHT, PRESSURE, Coordinate
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.names import AT_A_HEIGHT, Names, lookup, names_the_screen, quantity
from hybridvar.io.observations import cells
from hybridvar.io.observations.formats.columns import ALTITUDE, HIGHEST_STATION, MAST, NO_PRESSURE
from hybridvar.io.observations.headings import STANDARD, key_of, split
from hybridvar.io.observations.notation import Notation
from hybridvar.io.observations.selection import texts_of
from hybridvar.io.observations.terrain import needed_ground
from hybridvar.units import measures, scale_of, standard_pressure

_LEVEL = r"(vertical_?|model_?)?(level|lev|lvl)|vertical(_coord(inate)?)?|vertco\w*|z"  # its unit tells its kind
_COLUMNS = {
    "pressure": r"p|pp+|prs|pres+|pressure|p_?lev(el)?|(pres+(ure)?|isobaric)_?lev(el)?|air_pressure|isobaric\w*",
    "height": r"(geopotential_|gps_|gnss_|pressure_|obs_|sensor_)?(height|hght|hgt|alt|altitude)"
    r"(_(above_\w+|agl|asl|amsl|msl))?|flight_?level|fl|gph|agl",
    "depth": r"(water_|sea_|soil_|obs_)?(depth|deph|dep)(_below_\w+)?",
}
# A height that is not from sea level, and so may not be taken for one that is.
_FROM_THE_GROUND = re.compile(r"agl|above_(the_)?(ground|surface|station)|sensor")
_BY_PRESSURE = re.compile(r"^pressure_|^flight|^fl$")
ABOVE_GROUND, PRESSURE_ALTITUDE = "height_above_ground_level", "height_in_standard_atmosphere"
_AIRBORNE = re.compile(
    r"air(craft|ep)|amdar|acars|tamdar|mode.?s|(radio|drop|rawin)?.?sonde|sounding|raob|temp|pilot|(wind.?)?profiler"
    r"|upper.?air|amv|satob|balloon|drone",
    re.IGNORECASE,
)
_TOWER = 300.0  # m: no mast is taller, and a station seldom further from the model's ground
_STATION_PRESSURE = 5e3  # Pa: how far weather takes it from the standard atmosphere's


def _kind(heading: str, given: Mapping[str, str]) -> tuple[str | None, str]:
    """Which vertical coordinate a column is, and its unit."""
    name, unit = split(heading)
    key, unit = key_of(heading), unit or lookup(given, name, "")
    if not unit and (suffixed := re.fullmatch(r"(.+)_(hpa|pa|kpa|mb|mbar|m|km|ft)", key)):
        key, unit = suffixed.groups()
    if re.fullmatch(_LEVEL, key):
        return "pressure" if measures(unit, "Pa") else "height", unit
    kind = next((kind for kind, spelt in _COLUMNS.items() if re.fullmatch(spelt, key)), None)
    if kind == "pressure":
        unit = unit or lookup(given, "pressure", "")
        return kind if not unit or measures(unit, "Pa") else None, unit
    return kind, unit or ("100 ft" if re.fullmatch(r"flight_?level|fl", key) else "")


def kind_of(heading: str) -> str | None:
    return _kind(heading, {})[0]


def _in_si(column: pd.Series, unit: str, target: str, notation: Notation) -> pd.Series:
    """A cell may have a unit of its own, as in 850 hPa. A level that is a word, such as 'surface', is no number."""
    with suppress(InputError):
        values = cells.numbers(column, notation)
        return values.mask(cells.is_fill(values.to_numpy())) * scale_of(unit, target)
    parts = cells.text(column).str.extract(r"^(FL)? ?([-+]?[\d.,]*\d) ?(.*)$").fillna("")
    units = parts[2].mask(parts[0] != "", "100 ft").replace("", unit or target)
    scales = {own: scale_of(own, target, np.nan) for own in units.unique()}
    return cells.numbers(parts[1].rename(column.name), notation) * units.map(scales).astype(float)


def _datum(heading: str, unit: str, column: pd.Series) -> pd.Series:
    """For each cell of a column of heights, the standard column that says what it counts from; or nothing."""
    key, texts = key_of(heading), pd.Series("", column.index)
    texts = texts if pd.api.types.is_numeric_dtype(column) else cells.text(column)
    if _FROM_THE_GROUND.search(f"{key} {unit.lower().replace('.', '')}"):
        return pd.Series(ABOVE_GROUND, column.index)
    is_number = re.fullmatch(_LEVEL, key) and not measures(unit, "m")  # of a model's level, for all that is known
    datum = pd.Series(PRESSURE_ALTITUDE if _BY_PRESSURE.search(key) else "" if is_number else ALTITUDE, column.index)
    datum = datum.mask(texts.str.contains(r"(?i)a\.?g\.?l"), ABOVE_GROUND)
    return datum.mask(texts.str.startswith("FL"), PRESSURE_ALTITUDE)


def with_vertical(
    rows: pd.DataFrame, is_variable: Callable[[str], bool], given: Mapping[str, str], notation: Notation
) -> pd.DataFrame:
    """The columns 'pressure' in Pa, and 'height' and 'depth' in m, under whatever heading the table has them.

    A height is also in a column that names its datum, if that is known.
    In a wide table, a heading such as PRES may be the name of a variable, and is then left to be one.
    """
    found: dict[str, pd.Series] = {"pressure": rows["pressure"]} if "pressure" in rows else {}
    for heading in (name for name in rows.columns if name not in STANDARD):
        kind, unit = _kind(heading, given)
        name = split(heading)[0]
        observed = "variable" not in rows and is_variable(name) and "geopotential" not in (quantity(name) or "")
        if kind is None or observed or (kind == "pressure" and "pressure" in rows):
            continue
        column, kinds = rows[heading], [kind]
        if re.fullmatch(_LEVEL, key_of(heading)) and not unit and not pd.api.types.is_numeric_dtype(column):
            kinds += ["pressure"] * bool(cells.text(column).str.contains(r"(?i)\d ?(?:h?pa|mb)").any())
        for own in kinds:
            with concerning(f"the column '{heading}'"):
                values = _in_si(column, unit if own == kind else "m", "Pa" if own == "pressure" else "m", notation)
            parts = {own: values}
            if own == "height":
                datum = _datum(heading, unit, column)
                parts |= {key: values.where(datum == key) for key in datum.unique() if key}
            found |= {key: found[key].fillna(part) if key in found else part for key, part in parts.items()}
    return rows.assign(**found)


def _numbers(table: pd.DataFrame, name: str) -> Array:
    if name not in table or not pd.api.types.is_numeric_dtype(table[name]):
        return np.full(len(table), np.nan)
    values = table[name].to_numpy(float)
    return np.where(cells.is_fill(values) | ~(np.abs(values) < 1e9), np.nan, values)


def _in_a_profile(table: pd.DataFrame, levels: Array) -> Array:
    """Whether a report has its variable at more than one level."""
    named = texts_of(table, "station") != ""
    keys = [table[name] for name in ("variable", "station", "type", "time") if name in table]
    keys += [table[name].mask(named) for name in ("latitude", "longitude", "x", "y") if name in table]
    return pd.Series(levels, table.index).groupby(keys, dropna=False).transform("nunique").to_numpy() > 1


def _by_height(table: pd.DataFrame, atmosphere: Atmosphere, y: Array, x: Array, rows: Array) -> Array:
    """The pressure of these rows, from whichever height they have."""
    y, x = y[rows], x[rows]
    altitude, above, standard, elevation = (
        _numbers(table, name)[rows] for name in (ALTITUDE, ABOVE_GROUND, PRESSURE_ALTITUDE, "elevation")
    )
    pressure, ground = standard_pressure(np.clip(standard, -1e3, 2e5)), atmosphere.ground(y, x)
    altitude = np.where(np.isnan(altitude), above + np.where(np.isnan(elevation), ground, elevation), altitude)
    if (own := np.isnan(pressure) & np.isfinite(altitude + y + x)).any():
        base = needed_ground(atmosphere, ground[own], "reports by height") if atmosphere.needs_ground else ground[own]
        pressure[own] = atmosphere.pressure_at(y[own], x[own], altitude[own], base)
    return pressure


def _labels(table: pd.DataFrame, atmosphere: Atmosphere, y: Array, x: Array, coordinate: Coordinate) -> Array:
    """Of every row, on levels of height or depth; NaN where it has nothing that places it on them."""
    altitude, above, depth, elevation = (
        _numbers(table, name) for name in (ALTITUDE, ABOVE_GROUND, "depth", "elevation")
    )
    if coordinate == DEPTH:
        return coordinate.label(np.where(np.isnan(depth) & (altitude <= 0), -altitude, depth))
    ground = np.where(np.isnan(elevation), atmosphere.ground(y, x), elevation)
    by_pressure = atmosphere.label_at(y, x, cells.column_of(table, "pressure"), coordinate)
    if coordinate == HEIGHT:
        height = np.where(np.isnan(altitude), above + ground, altitude)
    else:
        height = np.where(np.isnan(above), altitude - np.nan_to_num(ground), above)
    return np.where(np.isnan(height), by_pressure, coordinate.label(height))


def placed(table: pd.DataFrame, names: Names, atmosphere: Atmosphere, y: Array, x: Array) -> Array:
    """The pressures or labels, with `NO_PRESSURE` for each report that is off the ground and that nothing can place."""
    pressure, ground = cells.column_of(table, "pressure"), atmosphere.ground(y, x)
    height, depth, elevation = (_numbers(table, name) for name in ("height", "depth", "elevation"))
    codes, spelt = pd.factorize(table["variable"])
    meant = [lookup(names.own, name, name) for name in spelt]

    def by_name(test: Callable[[str], object]) -> Array:
        return np.array([bool(test(name)) for name in meant], bool)[codes]

    # A name such as t2m or sst says where it is. One such as 'temperature' does not, and any other may.
    anywhere = by_name(lambda name: quantity(name) in AT_A_HEIGHT and not names_the_screen(name))
    unsaid = anywhere | by_name(lambda name: not (quantity(name) or names_the_screen(name)))
    types, kinds = pd.factorize(texts_of(table, "type"))
    airborne = np.array([bool(_AIRBORNE.fullmatch(kind)) for kind in kinds], bool)[types]
    above, bare = np.abs(height - elevation), np.isnan(pressure)
    low = (np.abs(height) <= MAST) | (above <= MAST)
    off = airborne | (height > HIGHEST_STATION) | (above > np.where(anywhere, MAST, _TOWER))
    for levels in height, depth:
        off |= _in_a_profile(table, levels) & ~(levels <= MAST) if np.isfinite(levels).any() else False
    if "pressure" in table and (filled := bare & table["pressure"].notna().to_numpy()).any():
        off |= filled & _in_a_profile(table, np.nan_to_num(pressure))

    # A lone height may be the station's own. It is if the model's ground is there, or if nothing has levels.
    lone = bare & anywhere & ~low & ~off & np.isfinite(height) & np.isnan(elevation)
    has_levels = by_name(lambda name: names.has_levels(names.index(name, True)))
    off |= lone & np.where(np.isnan(ground), has_levels, np.abs(height - ground) > _TOWER * np.where(has_levels, 1, 5))
    lost = bare & unsaid & ((off & ~low) | (depth > MAST) | ((depth > 0) & by_name(names.is_of_the_air)))

    # A variable near the ground takes a report with a pressure only if that can be its station's.
    if (given := anywhere & (pressure > 0) & by_name(names.has_no_levels)).any():
        lost |= given & ~low & _in_a_profile(table, pressure)
        given &= by_name(names.has_only_the_screen)
        expected = standard_pressure(np.where(np.isnan(elevation), np.nan_to_num(ground), elevation))
        lost |= given & ~low & (off | (pressure < expected - _STATION_PRESSURE))
    pressure = np.where(lost, NO_PRESSURE, pressure)
    only_levels = by_name(lambda name: (index := names.index(name)) < 0 or names.has_levels(index))
    aloft = (pressure == NO_PRESSURE) | (np.isnan(pressure) & only_levels & unsaid & ~low)
    aloft &= has_levels & ~(depth > 0) & by_name(lambda name: "geopotential" not in (quantity(name) or ""))
    # A variable on heights or depths takes every report of its name that is not for one at the surface.
    for coordinate in {own.coordinate for own in names.space.variables} - {PRESSURE}:
        own = by_name(lambda name, wanted=coordinate: names.coordinate_of(names.index(name, True)) == wanted)  # type: ignore[misc]
        labels, aloft, lone = _labels(table, atmosphere, y, x, coordinate), aloft & ~own, lone & ~(own & only_levels)
        own &= ~np.isnan(pressure) | (only_levels & np.isfinite(labels))
        pressure[own] = np.where(np.isnan(labels), NO_PRESSURE, labels)[own]
    if len(rows := np.flatnonzero(aloft)):
        found = _by_height(table, atmosphere, y, x, rows)
        pressure[rows] = np.where(np.isfinite(found), found, pressure[rows])
    if count := np.sum(lone & np.isnan(pressure)):
        warn(
            f"{count} reports have a height or altitude, and are taken to be from stations at that "
            "height. If they are, call the column 'elevation'. If they are from above the ground, give their pressure."
        )
    wanted = by_name(names.knows)
    if count := np.sum((pressure == NO_PRESSURE) & wanted & np.isfinite(y + x)):
        warn(
            f"{count} reports are not used: they are from above or below the surface, and cannot be placed on analysed "
            "levels. That takes a pressure, or a height and a background with geopotential, or with temperature and "
            "surface pressure. Levels of height or depth take a column of that name. "
            "If a height is the station's own, call its column 'elevation'."
        )
    return pressure
