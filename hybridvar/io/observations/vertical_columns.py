"""Find the columns of a table that give a pressure, a height or a depth, and read them in SI units."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning
from hybridvar.io.names import lookup
from hybridvar.io.observations import cells
from hybridvar.io.observations.formats.columns import ALTITUDE
from hybridvar.io.observations.headings import STANDARD, key_of, split
from hybridvar.io.observations.notation import Notation
from hybridvar.io.sea_pressure import SEA_PRESSURE, is_sea_pressure, to_decibars
from hybridvar.quantities import quantity
from hybridvar.units import measures, scale_of

# These two columns hold a height that is not from sea level, and so may not be taken for one that is.
ABOVE_GROUND = "height_above_ground_level"
PRESSURE_ALTITUDE = "height_in_standard_atmosphere"
_FROM_THE_GROUND = re.compile(r"agl|above_(the_)?(ground|surface|station)|sensor")
_BY_PRESSURE = re.compile(r"^pressure_|^flight|^fl$")

# A heading such as 'level' does not tell which kind of coordinate it is. Its unit does.
_ANY_LEVEL = re.compile(r"(vertical_?|model_?)?(level|lev|lvl)|vertical(_coord(inate)?)?|vertco\w*|z")
_HEADINGS = {
    "pressure": r"p|pp+|prs|pres+|pressure|p_?lev(el)?|(pres+(ure)?|isobaric)_?lev(el)?|air_pressure|isobaric\w*",
    "height": r"(geopotential_|gps_|gnss_|pressure_|obs_|sensor_)?(height|hght|hgt|alt|altitude)"
    r"(_(above_\w+|agl|asl|amsl|msl))?|flight_?level|fl|gph|agl",
    "depth": r"(water_|sea_|soil_|obs_)?(depth|deph|dep)(_below_\w+)?",
}
_FLOAT_PRESSURE = re.compile(r"(ctd_?|water_)(prs|pres+(ure)?)|pres(sure)?_adjusted|prdm|depth")  # if it is in dbar
_UNIT_AS_SUFFIX = re.compile(r"(.+)_(hpa|pa|kpa|mb|mbar|dbar|decibar|db|m|cm|km|ft)")
_FROM_SEA_LEVEL = re.compile(r"below_(the_)?(geoid|msl|(mean_)?sea_level)")  # of a depth that is not from the surface
_FLIGHT_LEVEL_UNIT = "100 ft"
_HUGE = 1e9  # m: any height or depth of this size or more is taken for a fill value


def metres_of(table: pd.DataFrame, name: str) -> Array:
    """Return a column of heights or depths, with NaN for fill values, and all NaN if it is absent or not numeric."""
    if name not in table or not pd.api.types.is_numeric_dtype(table[name]):
        return np.full(len(table), np.nan)
    values = table[name].to_numpy(float)
    return np.where(cells.is_fill(values) | ~(np.abs(values) < _HUGE), np.nan, values)


def _kind_and_unit(heading: str, given_units: Mapping[str, str]) -> tuple[str | None, str]:
    """Return whether a column is a 'pressure', a 'height', a 'depth', a `SEA_PRESSURE` or None, and its unit or ''.

    The unit is that in the heading's brackets, or else the user's from `given_units`, or else a suffix such as _hpa.
    """
    name, unit = split(heading)
    key = key_of(heading)
    unit = unit or lookup(given_units, name, "")
    suffixed = _UNIT_AS_SUFFIX.fullmatch(key)
    if suffixed and not unit:
        key, unit = suffixed.groups()
    is_a_pressure = re.fullmatch(_HEADINGS["pressure"], key)
    if is_a_pressure:
        unit = unit or lookup(given_units, "pressure", "")
    may_be_a_pressure = is_a_pressure or _ANY_LEVEL.fullmatch(key) or _FLOAT_PRESSURE.fullmatch(key)
    if is_sea_pressure(key, unit if may_be_a_pressure else ""):
        return SEA_PRESSURE, unit
    if _ANY_LEVEL.fullmatch(key):
        kind_by_unit = "pressure" if measures(unit, "Pa") else "height"
        return kind_by_unit, unit

    kind = next((kind for kind, pattern in _HEADINGS.items() if re.fullmatch(pattern, key)), None)
    if kind == "pressure" and unit and not measures(unit, "Pa"):
        return None, unit
    if not unit and re.fullmatch(r"flight_?level|fl", key):
        unit = _FLIGHT_LEVEL_UNIT
    return kind, unit


def coordinate_kind(heading: str) -> str | None:
    """Return 'pressure', 'height', 'depth' or `SEA_PRESSURE` if a heading names such a coordinate, and else None."""
    kind, _ = _kind_and_unit(heading, {})
    return kind


def _in_si(column: pd.Series, unit: str, target: str, notation: Notation) -> pd.Series:
    """Convert a column of levels from `unit` to `target`, which is Pa or m.

    A cell may have a unit of its own, as in 850 hPa or FL350, and gives NaN if that is of another kind. So does a
    level that is a word, such as 'surface'.
    """
    with suppress(InputError):
        values = cells.numbers(column, notation)
        return values.mask(cells.is_fill(values.to_numpy())) * scale_of(unit, target)
    parts = cells.text(column).str.extract(r"^(?P<flight>FL)? ?(?P<number>[-+]?[\d.,]*\d) ?(?P<unit>.*)$").fillna("")
    cell_units = parts["unit"].mask(parts["flight"] != "", _FLIGHT_LEVEL_UNIT).replace("", unit or target)
    scales = {cell_unit: scale_of(cell_unit, target, np.nan) for cell_unit in cell_units.unique()}
    numbers = cells.numbers(parts["number"].rename(column.name), notation)
    return numbers * cell_units.map(scales).astype(float)


def _datums(heading: str, unit: str, column: pd.Series) -> pd.Series:
    """Return, for each cell of a column of heights, the name of the standard column that says what it counts from.

    That is `ALTITUDE`, `ABOVE_GROUND` or `PRESSURE_ALTITUDE`, or '' if the cell may not be a height at all.
    """
    key = key_of(heading)
    if _FROM_THE_GROUND.search(f"{key} {unit.lower().replace('.', '')}"):
        return pd.Series(ABOVE_GROUND, column.index)
    if _BY_PRESSURE.search(key):
        by_heading = PRESSURE_ALTITUDE
    elif _ANY_LEVEL.fullmatch(key) and not measures(unit, "m"):
        by_heading = ""  # it is the number of a model's level, for all that is known
    else:
        by_heading = ALTITUDE
    datums = pd.Series(by_heading, column.index)
    if pd.api.types.is_numeric_dtype(column):
        return datums
    texts = cells.text(column)
    datums = datums.mask(texts.str.contains(r"(?i)a\.?g\.?l"), ABOVE_GROUND)
    return datums.mask(texts.str.startswith("FL"), PRESSURE_ALTITUDE)


def _has_pressure_cells(heading: str, unit: str, column: pd.Series) -> bool:
    """Tell whether a column such as 'level', which has no unit of its own, has any cell such as '850 hPa'."""
    if unit or not _ANY_LEVEL.fullmatch(key_of(heading)) or pd.api.types.is_numeric_dtype(column):
        return False
    return bool(cells.text(column).str.contains(r"(?i)\d ?(?:h?pa|mb)").any())


def _standard_columns(
    heading: str, column: pd.Series, kind: str, unit: str, notation: Notation
) -> Iterator[tuple[str, pd.Series]]:
    """Yield the name and the values, in SI units, of each standard column that one vertical column fills.

    A sea pressure alone is in dbar.
    """
    if kind == SEA_PRESSURE:
        with concerning(f"the column '{heading}'"):
            values = cells.numbers(column, notation)
            values = values.mask(cells.is_fill(values.to_numpy())) * to_decibars(unit)
        yield kind, values
        return
    with concerning(f"the column '{heading}'"):
        values = _in_si(column, unit, "Pa" if kind == "pressure" else "m", notation)
    if kind == "depth" and _FROM_SEA_LEVEL.search(key_of(heading)):
        yield ALTITUDE, -values
        return
    yield kind, values
    if kind == "height":
        datums = _datums(heading, unit, column)
        for datum in datums.unique():
            if datum:
                yield datum, values.where(datums == datum)
    if _has_pressure_cells(heading, unit, column):
        with concerning(f"the column '{heading}'"):
            pressures = _in_si(column, "m", "Pa", notation)  # a bare number among them is a height
        yield "pressure", pressures


def with_vertical(
    rows: pd.DataFrame, is_variable: Callable[[str], bool], given: Mapping[str, str], notation: Notation
) -> pd.DataFrame:
    """Add the columns 'pressure' in Pa, and 'height' and 'depth' in m, from whatever headings the table has for them.

    A height is also in a column that names its datum, if that is known. `given` has the user's units for columns.
    The pressure of sea water has a column of its own, in dbar.
    In a wide table, a heading such as PRES may be the name of a variable, and is then left to be one.
    Where several columns give one coordinate, a later one only fills the gaps of an earlier.
    """
    is_wide = "variable" not in rows
    coordinates: dict[str, pd.Series] = {"pressure": rows["pressure"]} if "pressure" in rows else {}
    for heading in rows.columns:
        if heading in STANDARD:
            continue
        kind, unit = _kind_and_unit(heading, given)
        name, _ = split(heading)
        is_observed = is_wide and is_variable(name) and "geopotential" not in (quantity(name) or "")
        if kind is None or is_observed or (kind == "pressure" and "pressure" in rows):
            continue
        for standard, values in _standard_columns(heading, rows[heading], kind, unit, notation):
            coordinates[standard] = coordinates[standard].fillna(values) if standard in coordinates else values
    return rows.assign(**coordinates)
