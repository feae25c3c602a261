"""DART's observation sequences, as text.

Positions are in radians, errors are variances, times are seconds and days since 1601, and −888888 is missing.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.io import names
from hybridvar.io.observations.formats.columns import ALTITUDE, NO_PRESSURE, SOURCE_STATUS, WORST_GOOD_MARK, flagged
from hybridvar.io.text import read_bytes, read_text

_MISSING = -888888.0
_SURFACE, _PRESSURE, _HEIGHT = -1, 2, 3  # kinds of vertical coordinate
_LAST_GOOD = 3  # of DART's own quality control: assimilated or evaluated, with or without a posterior
_IN_THE_AIR = re.compile(  # platforms whose temperature and pressure are the air's, and not the sea's or the soil's
    r"RADIOSONDE|DROPSONDE|AIRCRAFT|AIREP|ACARS|T?AMDAR|FLIGHT_LEVEL|PROFILER|PILOT|SAT(EM)?|AIRS|ATOV|BOGUS|MESONET"
    r"|METAR|SYNOP|SHIP|BUOY|(LAND|MARINE)_SFC|"
)
_AT_THE_SURFACE = re.compile(r"METAR|SYNOP|SHIP|BUOY|MESONET|_SFC|SURFACE|_(?:2|10)_METER")
_OF_THE_AIR = {
    "DEWPOINT": names.DEW_POINT,
    "SPECIFIC_HUMIDITY": "specific_humidity",
    "VIRTUAL_TEMPERATURE": "virtual_temperature",
    "GEOPOTENTIAL_HGT": "geopotential_height",
    "GEOPOTENTIAL_HEIGHT": "geopotential_height",
    "U_WIND_COMPONENT": names.U,
    "V_WIND_COMPONENT": names.V,
    "U_10_METER_WIND": names.U,
    "V_10_METER_WIND": names.V,
    "SURFACE_PRESSURE": names.PRESSURE,
}
_TYPE = re.compile(rf"(?:(.*?)_)??({'|'.join(_OF_THE_AIR)}|TEMPERATURE|PRESSURE)(?:_2_METER)?")
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+(?P<types>.*?)num_copies:\s*(?P<copies>\d{1,9})\s+num_qc:\s*(?P<qc>\d{1,9})\s+"
    r"num_obs:\s*(?P<count>\d{1,12})\s+max_num_obs:\s*\d+[^\n]*\n(?P<labels>.*?)[ \t]*first:",
    re.DOTALL,
)


@dataclass(frozen=True)
class Sequence:
    table: pd.DataFrame
    priors: Array  # (observations, members); no columns in a file without them
    assimilated: Array


def _record(text: str, numbers: int) -> list[float]:
    """Its copies and marks, then longitude, latitude, level, kind of level, type, seconds, days and variance."""
    if "*" in text:  # Fortran may write equal neighbours as 3*-1
        text = re.sub(r"(?<![^\s,])(\d{1,4})\*([^\s,]{1,40})", lambda run: f"{run[2]} " * int(run[1]), text)
    words = text.replace(",", " ").split()
    after = words[numbers + 3 :]  # past the three links to other records
    if after[:2] != ["obdef", "loc3d"]:
        if after[:1] == ["obdef"] and len(after) > 1 and after[1].startswith("loc"):
            raise ValueError(f"its location is {after[1]}, and only loc3d, on the sphere, can be read")
        raise ValueError(f"expected {numbers} values, three links, and then obdef and loc3d")
    if len(after) < 11 or after[6] != "kind" or not (after[-3] + after[-2]).isdigit():
        raise ValueError("expected a location, 'kind', a type, a time and a variance")
    # What lies between the type and the time belongs to the type's own forward operator.
    return [
        float(word.replace("D", "E").replace("d", "e"))
        for word in words[:numbers] + after[2:6] + after[7:8] + after[-3:]
    ]


def _variable(kind: str) -> str:
    """A type is a platform and a quantity. One that is not known keeps its name."""
    if (found := _TYPE.fullmatch(kind)) is None:
        return kind
    platform, measured = found[1] or "", found[2]
    if measured in _OF_THE_AIR or not _IN_THE_AIR.fullmatch(platform):
        return _OF_THE_AIR.get(measured, kind)
    if measured == "TEMPERATURE":
        return names.TEMPERATURE if kind != measured else kind
    return names.PRESSURE if _AT_THE_SURFACE.search(kind) else kind


def _table(values: Array, types: dict[int, str], value: Array, bad: Any) -> pd.DataFrame:
    longitude, latitude, level, vertical, kind, seconds, days, variance = values[:, -8:].T
    dated = (seconds < 1e9) & (days < 3e6)
    kinds = pd.Series(kind).map(types).astype(object).fillna("identity").astype(str)
    variable = kinds.map({name: _variable(name) for name in kinds.unique()})
    ground = (vertical == _SURFACE) | kinds.str.contains(_AT_THE_SURFACE).to_numpy(bool)
    since = np.where(dated, days * 86400 + seconds, np.nan).astype("timedelta64[s]")
    return pd.DataFrame(
        {
            "variable": variable,
            "value": value,
            "error": np.sqrt(np.where(variance > 0, variance, np.nan)),
            "units": variable.map(names.QUANTITIES).fillna(""),
            "latitude": np.degrees(latitude),
            "longitude": np.degrees(longitude),
            "pressure": np.where(ground, np.nan, np.where((vertical == _PRESSURE) & (level > 0), level, NO_PRESSURE)),
            "elevation": np.where(ground & np.isin(vertical, [_SURFACE, _HEIGHT]), level, np.nan),
            ALTITUDE: np.where(~ground & (vertical == _HEIGHT), level, np.nan),
            "time": np.datetime64("1601-01-01", "us") + since,
            "type": kinds,
            SOURCE_STATUS: flagged(bad | ~dated),
        }
    )


def read_sequence(path: Path) -> Sequence:
    if b"\0" in read_bytes(path, 8):
        raise InputError(
            "is a binary DART sequence. Convert it to text with DART's obs_sequence_tool, with "
            "write_binary_obs_sequence = .false. in its namelist."
        )
    head, *records = re.split(r"(?m)^[ \t]*OBS[ \t,]+\d+[ \t]*$", read_text(path))
    if (header := _HEADER.match(head)) is None:
        raise InputError("the header of this DART sequence is damaged or cut short.")
    types = {int(number): name for number, name in re.findall(r"(\d{1,9})[ \t,]+(\S+)", header["types"])}
    labels, copies = [line.strip().lower() for line in header["labels"].splitlines()], int(header["copies"])
    if len(labels) != copies + int(header["qc"]):
        raise InputError(f"its header has {len(labels)} labels for {copies + int(header['qc'])} copies and marks.")
    if len(records) != int(header["count"]):
        raise InputError(
            f"holds {len(records)} observations, where its header says {header['count']}. Is it cut short?"
        )
    if (observed := next((i for i, label in enumerate(labels[:copies]) if "observation" in label), None)) is None:
        raise InputError("has no copy named 'observation', so it holds no values. Use an obs_seq.out or obs_seq.final.")
    values = np.zeros((len(records), len(labels) + 8))
    for number, record in enumerate(records):
        try:
            values[number] = _record(record, len(labels))
        except ValueError as error:
            raise InputError(f"observation {number + 1}: {error}.") from None
    values[:, :-4][~np.isfinite(values[:, :-4]) | (values[:, :-4] == _MISSING)] = np.nan

    own = [i for i in range(copies, len(labels)) if labels[i].startswith("dart")]
    incoming = [i for i in range(copies, len(labels)) if i not in own][:1]
    bad = (values[:, incoming] > WORST_GOOD_MARK).any(axis=1) | (values[:, own] > _LAST_GOOD).any(axis=1)
    members = [i for i in range(copies) if labels[i].startswith("prior ensemble member")]
    assimilated = ~bad & (values[:, own] % 2 == 0).all(axis=1)
    return Sequence(_table(values, types, values[:, observed], bad), values[:, members], assimilated)


def read_dart(path: Path) -> pd.DataFrame:
    return read_sequence(path).table
