"""What the headings of a table mean, and the units in them or in a row under them."""

import re
from collections.abc import Sequence

import pandas as pd

from hybridvar.io.observations import cells
from hybridvar.units import measures

NUMBERS = ("value", "error", "latitude", "longitude", "x", "y", "pressure")
TEXTS = ("variable", "units", "station", "type")
STANDARD = (*NUMBERS, *TEXTS, "time", "elevation")
_ALIASES = {"lat": "latitude", "lon": "longitude", "long": "longitude", "unit": "units"}
_ALIASES |= dict.fromkeys(["elev", "station_elevation", "station_height"], "elevation")
_STAND_INS = {  # for a column that the table lacks
    "latitude": r"((station|site|obs)_?)?lat(itude)?\.?(_(deg(rees)?|dd|n|north|wgs84))?",
    "longitude": r"((station|site|obs)_?)?(long?|lng|longitude)\.?(_(deg(rees)?|dd|e|east|wgs84))?",
    "elevation": r"(station|site|stn)_?(alt(itude)?|elev(ation)?|height)|elev(ation)?_m",
}
_HEADER = re.compile(
    r"(.*?)(?:\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]|(?<=pressure)[_ ](hpa|pa|mb|mbar|kpa))?", re.IGNORECASE | re.DOTALL
)
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_KINDS = "K", "degree", "Pa", "m", "m/s", "percent", "m2 s-2"


def split(text: object) -> tuple[str, str]:
    """A column's name, and the unit in its header."""
    match = _HEADER.fullmatch(" ".join(str(text).split()).translate(_WIDE_BRACKETS))
    assert match is not None
    return match[1], match[2] or match[3] or ""


def key_of(text: object) -> str:
    """A column's name in lower case, with underscores between its words."""
    return re.sub(r"[ -]", "_", split(text)[0].lower())


def headings(row: Sequence[object]) -> list[tuple[str, str]]:
    """Each in its standard form and with its unit, if it has such a form."""
    names = [_ALIASES.get(key, key) for key in map(key_of, row)]
    for name, pattern in _STAND_INS.items():
        if name not in names:
            names = [name if re.fullmatch(pattern, own) else own for own in names]
    return [
        (name, split(text)[1]) if name in STANDARD else (str(text).strip(), "")
        for name, text in zip(names, row, strict=True)
    ]


def has_positions(names: Sequence[str]) -> bool:
    return {"latitude", "longitude"} <= set(names) or "x" in names


def as_header(row: Sequence[str]) -> int:
    """How well a line would do as the header: a long table's is surer than a wide one's, and that than a comment."""
    names = [name for name, _ in headings([cell[:200].lstrip("#% ") for cell in row])]
    remark = row[0].startswith("#")
    if {"variable", "value"} <= set(names):
        return 4 - remark
    return (len(names) > 1 and has_positions(names)) * (2 - remark)


def with_row_of_units(table: pd.DataFrame) -> pd.DataFrame:
    """If the first row holds units and no number, it becomes a part of the header."""
    if table.empty or not all(isinstance(cell, str) for cell in table.iloc[0]):
        return table
    names = [name for name, _ in headings(list(table.columns))]
    units = ["" if name in TEXTS else cell.strip(" ()[]") for name, cell in zip(names, table.iloc[0], strict=True)]
    units = [unit if unit == "m" or not cells.is_absent(unit) else "" for unit in units]
    if any(re.match(r"[-+\u2212]?[.,]?\d", unit) and not re.fullmatch(r"1|1e-\d|0\.1 .+", unit) for unit in units):
        return table
    worded = [unit for unit in units if not re.fullmatch(r"1|1e-\d|", unit)]
    if not any(measures(unit, kind) for unit in worded for kind in _KINDS):
        return table
    header = [
        f"{text} ({unit})" if unit and not split(text)[1] else text for text, unit in zip(table, units, strict=True)
    ]
    return table.iloc[1:].set_axis(header, axis="columns")
