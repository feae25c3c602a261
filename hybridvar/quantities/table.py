"""This module joins the rows into the one table of quantities, and looks names up in it."""

import re
from functools import lru_cache

from hybridvar.quantities import air, ground, remote, sea
from hybridvar.quantities.row import Medium, Quantity

TABLE = {row.name: row for row in (*air.ROWS, *remote.ROWS, *sea.ROWS, *ground.ROWS)}
SI = {name: row.units for name, row in TABLE.items()}

# The end of a name that says on which levels the quantity is, as in t_isobaric or x_wind_10m.
_LEVEL_SUFFIX = re.compile(
    r"_(isobaric\w*|height_?above_?\w*|hybrid|surface|msl|ml|pl)$|(?:at|(?<=[a-z]))_?(2|10)m?$", re.IGNORECASE
)
_SCREEN_SUFFIX = re.compile(r"(?<!\d)(2|10)m?$", re.IGNORECASE)


def normalised(name: str) -> str:
    """Return a name in lower case and without punctuation."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _index(*lists: str) -> dict[str, list[Quantity]]:
    """Return the rows that have each normalised name in these of their lists of names, in the table's order."""
    rows_by_name: dict[str, list[Quantity]] = {}
    for row in TABLE.values():
        names = " ".join(getattr(row, names_list) for names_list in lists).split()
        for name in dict.fromkeys(map(normalised, names)):
            rows_by_name.setdefault(name, []).append(row)
    return rows_by_name


_BY_STANDARD_NAME = _index("name", "standard_names", "grid_names")
_BY_REPORT_NAME = _index("name", "standard_names", "grid_names", "names", "screen_names")
BY_FIELD_NAME = _index("name", "standard_names", "grid_names", "names", "screen_names", "field_names")
_BY_SCREEN_NAME = _index("screen_names")


def with_standard_name(standard_name: str) -> Quantity | None:
    """Return the row that has a CF standard name as its own, or as another for it."""
    rows = _BY_STANDARD_NAME.get(normalised(standard_name))
    return rows[0] if rows else None


@lru_cache(maxsize=4096)
def named(name: str, of_a_field: bool = False) -> tuple[Quantity, ...]:
    """Return the quantities that a name such as T2M, airTemperature or x_wind_10m may mean, the likeliest first."""
    rows_by_name = BY_FIELD_NAME if of_a_field else _BY_REPORT_NAME
    if rows := rows_by_name.get(normalised(name)):
        return tuple(rows)
    rows = rows_by_name.get(normalised(_LEVEL_SUFFIX.sub("", name)), [])
    # Those kinds of level are the air's. The number in brightnessTemperature_10 is a channel.
    return tuple(row for row in rows if row.medium in (Medium.AIR, Medium.SURFACE) and not row.is_remote)


def quantity(name: str) -> str | None:
    """Return the CF standard name of the likeliest quantity behind a report's name, if the table has one."""
    rows = named(name)
    return rows[0].name if rows else None


def names_the_screen(name: str) -> bool:
    """Return whether a name says that its quantity is at screen level: 2 or 10 m above the ground."""
    return normalised(name) in _BY_SCREEN_NAME or bool(_SCREEN_SUFFIX.search(name))


def is_same(first: str | None, second: str | None) -> bool:
    """Return whether two standard names are of one quantity. A geopotential and its height differ only in units."""
    return bool(first) and (first == second or {first, second} == {air.GEOPOTENTIAL, air.HEIGHT})


def medium_of(name: str | None) -> Medium | None:
    """Return the medium of the quantity of this standard name, if the table has it."""
    return TABLE[name].medium if name in TABLE else None


def coded(file_format: str) -> dict[str | int, str]:
    """Return the standard name of the quantity that each of a format's codes stands for."""
    return {code: row.name for row in TABLE.values() for code in row.codes.get(file_format, ())}
