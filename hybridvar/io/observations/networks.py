"""Recognise the tables of some observing networks by their headings, and say what the networks' manuals say of them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hybridvar.errors import warn
from hybridvar.io.observations import cells
from hybridvar.io.observations.headings import split
from hybridvar.io.observations.readings import warn_of_cells
from hybridvar.io.observations.statements import MEAN, Statement
from hybridvar.quantities import (
    DEW_POINT,
    DIRECTION,
    GUST,
    RELATIVE,
    SEA_LEVEL,
    SPEED,
    SURFACE_PRESSURE,
    TEMPERATURE,
    VISIBILITY,
)


def _columns(statistic: str = "", /, **meanings: tuple[str, str]) -> dict[str, Statement]:
    """Return a Statement for each column, from its quantity and its units."""
    return {
        name: Statement(meaning=meaning, units=units, statistic=statistic)
        for name, (meaning, units) in meanings.items()
    }


# Each network is known by some headings, which a table must all have.
_NETWORKS: dict[tuple[str, ...], dict[str, Statement]] = {
    # NOAA's National Data Buoy Center
    ("WDIR", "WSPD", "ATMP"): _columns(
        WDIR=(DIRECTION, "degree"),
        WSPD=(SPEED, "m/s"),
        GST=(GUST, "m/s"),
        PRES=(SEA_LEVEL, "hPa"),
        ATMP=(TEMPERATURE, "degC"),
        WTMP=("sea_surface_temperature", "degC"),
        DEWP=(DEW_POINT, "degC"),
        WVHT=("sea_surface_wave_significant_height", "m"),
        VIS=(VISIBILITY, "nmi"),
    ),
    # METAR and ASOS, as the Iowa Environmental Mesonet exports them
    ("station", "valid"): _columns(
        tmpf=(TEMPERATURE, "degF"),
        tmpc=(TEMPERATURE, "degC"),
        dwpf=(DEW_POINT, "degF"),
        dwpc=(DEW_POINT, "degC"),
        drct=(DIRECTION, "degree"),
        sknt=(SPEED, "knots"),
        vsby=(VISIBILITY, "mile"),
    ),
    ("station", "valid", "sknt"): _columns(relh=(RELATIVE, "%"), mslp=(SEA_LEVEL, "hPa"), gust=(GUST, "knots")),
    # NOAA's Global Surface Summary of the Day, whose units depend on how it was ordered
    ("TEMP", "FRSHTT"): _columns(MEAN, TEMP=(TEMPERATURE, ""), DEWP=(DEW_POINT, ""), SLP=(SEA_LEVEL, "")),
}


class _Part(NamedTuple):
    """A _Part holds one value of a group of NOAA's Integrated Surface Database, such as +0100 of '+0100,1'."""

    name: str  # of its column
    field: int  # its place in the group, where its quality code follows it
    meaning: str
    units: str
    divisor: int = 10


_ISD_GROUPS = {  # the form of each group, and its values
    "TMP": (r"[-+]\d{4},\w", [_Part("TMP", 0, TEMPERATURE, "degC")]),
    "DEW": (r"[-+]\d{4},\w", [_Part("DEW", 0, DEW_POINT, "degC")]),
    "SLP": (r"\d{5},\w", [_Part("SLP", 0, SEA_LEVEL, "hPa")]),
    "MA1": (r"\d{5},\w,\d{5},\w", [_Part("MA1", 2, SURFACE_PRESSURE, "hPa")]),
    "VIS": (r"\d{6},\w,\w,\w", [_Part("VIS", 0, VISIBILITY, "m", divisor=1)]),
    "WND": (
        r"\d{3},\w,\w,\d{4},\w",
        [_Part("WND_speed", 3, SPEED, "m/s"), _Part("WND_direction", 0, DIRECTION, "degree", divisor=1)],
    ),
}
_ARGO_FLAGS = {"psal_qc", "psal_adjusted_qc"}  # by which a table of Argo's profiles is known
_ISD_OTHER_GROUP = re.compile(r"[A-Z]{2}\d|CIG")
_ISD_SUSPECT_OR_WRONG = "2", "3", "6", "7"
_ISD_WIND_TYPE = 2  # the place of that code in its group
_ISD_LONG_MEAN = "T"  # a type of wind: over three hours


def _isd_quality(code: str) -> str:
    """Put one of ISD's quality codes into words. Its letters all mean that a value was accepted or mended."""
    return "suspect or erroneous" if code in _ISD_SUSPECT_OR_WRONG else "passed"


def _ghcn_quality(flags: str) -> str:
    """Put GHCN's flags of a value, such as ',G,7', into words. The second names the check that it failed, if any."""
    _, quality, *_ = f"{flags},".split(",")
    return "failed" if quality.strip() else "passed"


def _argo_quality(flag: str) -> str:
    """Put one of Argo's flags into words. All but 3 and 4 leave a value usable, or say that it is missing."""
    return "bad" if flag.removesuffix(".0") in ("3", "4") else "passed"


def _isd_columns(fields: pd.DataFrame, parts: list[_Part]) -> dict[str, pd.Series]:
    """Return the values of one group of ISD, whose fields are given, each with a column of its quality codes."""
    columns: dict[str, pd.Series] = {}
    for part in parts:
        digits = fields[part.field]
        is_missing = digits.str.fullmatch(r"\+?9+").fillna(False).astype(bool)
        values = pd.to_numeric(digits.mask(is_missing)) / part.divisor
        if part.meaning in (SPEED, DIRECTION):
            values = values.mask(fields[_ISD_WIND_TYPE] == _ISD_LONG_MEAN)
        if part.meaning == DIRECTION:  # a calm has none, and needs none to be a wind of 0
            values = values.mask(columns["WND_speed"] == 0, 0.0)
        columns[part.name] = values
        columns[f"{part.name}_quality"] = fields[part.field + 1]
    return columns


def _unpack_isd(label: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Statement]]:
    """Turn any groups of ISD among a table's columns into values and quality codes, and say what those are."""
    statements = {}
    for heading, (form, parts) in _ISD_GROUPS.items():
        if list(rows.columns).count(heading) != 1:
            continue
        groups = cells.text(rows[heading])
        has_form = groups.str.fullmatch(form).to_numpy(bool)
        is_odd = ~has_form & ~groups.map(cells.is_absent).to_numpy(bool)
        if has_form.sum() <= is_odd.sum():
            continue
        warn_of_cells(label, rows[heading], is_odd, "are no groups of ISD")
        fields = groups.where(has_form).str.split(",", expand=True)
        rows = rows.drop(columns=heading).assign(**_isd_columns(fields, parts))
        for part in parts:
            statements[part.name] = Statement(meaning=part.meaning, units=part.units)
            statements[f"{part.name}_quality"] = Statement(legend=_isd_quality)
    unread = [name for name in rows.columns if _ISD_OTHER_GROUP.fullmatch(str(name)) and name not in _ISD_GROUPS]
    if statements:
        statements["QUALITY_CONTROL"] = Statement(legend=lambda _: "")  # it names the checks, and not their outcome
        if unread:
            warn(f"{label}: ISD's groups {', '.join(unread)} are not read.")
    return rows, statements


def _ghcn_statements(rows: pd.DataFrame) -> dict[str, Statement]:
    """Return the statements that tie each of GHCN's columns of flags, such as PRCP_ATTRIBUTES, to its variable."""
    statements = {}
    for number, heading in enumerate(rows.columns):
        name = str(heading).removesuffix("_ATTRIBUTES")
        if name != heading and name in rows and np.any(cells.text(rows.iloc[:, number]).str.contains(",")):
            statements[name] = Statement(marks=(heading,))
            statements[heading] = Statement(legend=_ghcn_quality)
    return statements


def as_network_writes(label: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, Mapping[str, Statement]]:
    """Return a table with any packed groups unpacked, and what its network says of its columns, if it is known."""
    rows, statements = _unpack_isd(label, rows)
    statements |= _ghcn_statements(rows)
    names = {split(heading)[0] for heading in rows.columns}
    if not _ARGO_FLAGS.isdisjoint(map(str.lower, names)):
        statements |= {name: Statement(legend=_argo_quality) for name in names if name.lower().endswith("_qc")}
    for telling, columns in _NETWORKS.items():
        if names.issuperset(telling):
            statements |= {name: statement for name, statement in columns.items() if name in names}
    return rows, statements
