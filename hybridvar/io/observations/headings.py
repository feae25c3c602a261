"""Work out what the headings of a table mean, and read the units in them or in a row under them."""

import re
from collections.abc import Iterator, Sequence

import pandas as pd

from hybridvar.io.observations import cells
from hybridvar.units import measures

# The standard columns that hold numbers, those that hold text, and all of them.
NUMBERS = ("value", "error", "latitude", "longitude", "x", "y", "pressure")
TEXTS = ("variable", "units", "station", "type")
STANDARD = (*NUMBERS, *TEXTS, "time", "elevation")
_ALIASES = {
    "lat": "latitude",
    "lon": "longitude",
    "long": "longitude",
    "unit": "units",
    "elev": "elevation",
    "station_elevation": "elevation",
    "station_height": "elevation",
}
_STAND_INS = {  # for a column that the table lacks
    "latitude": r"((station|site|obs)_?)?lat(itude)?\.?(_(deg(rees)?|dd|n|north|wgs84))?",
    "longitude": r"((station|site|obs)_?)?(long?|lng|longitude)\.?(_(deg(rees)?|dd|e|east|wgs84))?",
    "elevation": r"(station|site|stn)_?(alt(itude)?|elev(ation)?|height)",
}
_NAME_AND_UNIT = re.compile(
    r"(.*?)(?:\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]|(?<=pressure)[_ ](hpa|pa|mb|mbar|kpa)|[_ ]((?:utc|gmt) ?[-+][\d:]+))?",
    re.IGNORECASE | re.DOTALL,
)
_BEFORE_A_UNIT = re.compile(r"[_ ,/.]+(?:in[_ ](?!hg))?|(?=[°%])", re.IGNORECASE)
_UNIT_WORDS = re.compile(r"[\w°%/ .-]{1,24}")
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_LONGEST_HEADING = 200  # characters
_LONG_HEADER_SCORE = 4
_WIDE_HEADER_SCORE = 2
_TELLING_UNITS = "K", "degree", "Pa", "m", "m/s", "percent", "m2 s-2"  # a row of units has one of these kinds
_NUMBER_START = re.compile(r"[-+\u2212]?[.,]?\d")
_NUMERIC_UNIT = re.compile(r"1|1e-\d|0\.1 .+")


def split(text: object) -> tuple[str, str]:
    """Split a heading such as 't (degC)' or 'pressure_hPa' into the column's name and its unit, which may be ''."""
    tidied = " ".join(str(text).split()).translate(_WIDE_BRACKETS)
    match = _NAME_AND_UNIT.fullmatch(tidied)
    assert match is not None
    name, *units = match.groups(default="")
    return name, "".join(units)


def suffixed_units(name: str) -> Iterator[tuple[str, str]]:
    """Yield each way to read a name such as wind_speed_km_h as a shorter name and a unit, the longest name first.

    Whether the unit is one, and fits the name, is for the caller to judge.
    """
    for gap in reversed(list(_BEFORE_A_UNIT.finditer(name))):
        stem = name[: gap.start()]
        words = name[gap.end() :].strip("_.")
        if not stem or not _UNIT_WORDS.fullmatch(words) or words[0].isdigit():
            continue
        if words.lower() == "ms":  # a heading has no room for the stroke
            yield stem, "m/s"
        for unit in dict.fromkeys([words, words.replace("_", " "), words.replace("_", "/")]):
            yield stem, unit


def key_of(text: object) -> str:
    """Return the name in a heading in lower case, with underscores between its words, and without its unit."""
    name, _ = split(text)
    return re.sub(r"[ -]", "_", name.lower())


def _elevation_unit(heading: object) -> str:
    """Return the unit at the end of a heading such as elevation_ft, or '' if it is no such heading."""
    key = key_of(heading)
    if not re.search("elev|station|site|stn", key):
        return ""
    for stem, unit in suffixed_units(key):
        is_elevation = _ALIASES.get(stem, stem) == "elevation" or re.fullmatch(_STAND_INS["elevation"], stem)
        if is_elevation and measures(unit, "m"):
            return unit
    return ""


def headings(row: Sequence[object]) -> list[tuple[str, str]]:
    """Return a name and a unit for each heading in a row.

    That of a standard column gives its standard name and its unit. Any other stays as it was written, with the unit ''.
    """
    keys = [_ALIASES.get(key, key) for key in map(key_of, row)]
    for standard, pattern in _STAND_INS.items():
        if standard not in keys:
            keys = [standard if re.fullmatch(pattern, key) else key for key in keys]
    named = []
    for key, heading in zip(keys, row, strict=True):
        if key in STANDARD:
            _, unit = split(heading)
            named.append((key, unit))
        elif "elevation" not in keys and ("elevation" not in dict(named)) and (unit := _elevation_unit(heading)):
            named.append(("elevation", unit))
        else:
            named.append((str(heading).strip(), ""))
    return named


def has_positions(names: Sequence[str]) -> bool:
    """Tell whether columns with these standard names place a report: by latitude and longitude, or by x at least."""
    return {"latitude", "longitude"} <= set(names) or "x" in names


def as_header(row: Sequence[str]) -> int:
    """Score how well a row of cells would do as a table's header, with 0 for not at all.

    A long table's header is surer than a wide one's, and either is less sure if it is written as a comment.
    """
    uncommented = [cell[:_LONGEST_HEADING].lstrip("#% ") for cell in row]
    names = [name for name, _ in headings(uncommented)]
    if {"variable", "value"} <= set(names):
        score = _LONG_HEADER_SCORE
    elif len(names) > 1 and has_positions(names):
        score = _WIDE_HEADER_SCORE
    else:
        return 0
    return score - 1 if row[0].startswith("#") else score


def _cell_as_unit(name: str, cell: str) -> str:
    """Return the unit that a cell would give the column `name`: none if that is of text, or if the cell is absent."""
    if name in TEXTS:
        return ""
    unit = cell.strip(" ()[]")
    if unit in ("m", "mm"):  # which elsewhere stand for missing
        return unit
    return "" if cells.is_absent(unit) else unit


def are_units(texts: Sequence[str]) -> bool:
    """Tell whether the texts of a row are units: none is a number, and at least one is a unit of a familiar kind."""
    if any(_NUMBER_START.match(text) and not _NUMERIC_UNIT.fullmatch(text) for text in texts):
        return False
    for text in texts:
        is_worded = not re.fullmatch(r"1|1e-\d|", text)
        if is_worded and any(measures(text, unit) for unit in _TELLING_UNITS):
            return True
    return False


def with_row_of_units(table: pd.DataFrame) -> pd.DataFrame:
    """Move a table's first row into its header, if that row holds units and no number."""
    if table.empty or not all(isinstance(cell, str) for cell in table.iloc[0]):
        return table
    names = [name for name, _ in headings(list(table.columns))]
    units = [_cell_as_unit(name, cell) for name, cell in zip(names, table.iloc[0], strict=True)]
    if not are_units(units):
        return table
    header = []
    for heading, unit in zip(table.columns, units, strict=True):
        _, unit_in_heading = split(heading)
        header.append(f"{heading} ({unit})" if unit and not unit_in_heading else heading)
    return table.iloc[1:].set_axis(header, axis="columns")
