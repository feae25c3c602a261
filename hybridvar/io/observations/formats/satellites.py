"""Name satellites, their instruments and what they look at, alike in every format. The numbers are WMO's."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hybridvar.arrays import Array

SATELLITE_WIND = "satwind"  # the type of such reports
UNKNOWN_INSTRUMENT = "unknown"

SATELLITES = {  # common code table C-5
    **{3: "metopb", 4: "metopa", 5: "metopc"},
    **{206: "noaa15", 207: "noaa16", 208: "noaa17", 209: "noaa18", 223: "noaa19"},
    **{224: "snpp", 225: "noaa20", 226: "noaa21", 783: "terra", 784: "aqua"},
    **{54: "meteosat7", 55: "meteosat8", 56: "meteosat9", 57: "meteosat10", 70: "meteosat11"},
    **{257: "goes13", 258: "goes14", 259: "goes15", 270: "goes16", 271: "goes17", 272: "goes18", 273: "goes19"},
    **{173: "himawari8", 174: "himawari9"},
}
INSTRUMENTS = {  # common code table C-8
    **{570: "amsua", 574: "amsub", 203: "mhs", 621: "atms", 908: "ssmis", 478: "amsr2", 519: "gmi", 953: "mwhs2"},
    **{605: "hirs2", 606: "hirs3", 607: "hirs4", 420: "airs", 221: "iasi", 620: "cris"},
}
LAND_BY_QUALIFIER = {0: 1.0, 1: 0.0, 2: 0.5}  # code table 0 08 012: land, sea and coast
WIND_METHODS = {  # code table 0 02 023
    1: "infrared",
    2: "visible",
    3: "cloudy water vapour",
    4: "combined",
    5: "clear water vapour",
    6: "ozone",
    7: "water vapour",
}


class _Scan(NamedTuple):
    """A _Scan holds how an instrument sweeps across its track."""

    positions: int
    step: float  # degrees between two of them


_SCANS = {"amsua": _Scan(30, 10 / 3), "amsub": _Scan(90, 1.1), "mhs": _Scan(90, 10 / 9), "atms": _Scan(96, 1.11)}


def names_for(codes: Array, names: Mapping[int, str], other: str = "{}") -> Array:
    """Return the name of each code, or '' for NaN. A code that has none is put into the pattern `other`."""
    index, distinct = pd.factorize(codes)
    texts = [names.get(int(code), other.format(int(code))) for code in distinct]
    return np.array([*texts, ""], object)[index]  # NaN has the index −1


def fractions_for(codes: Array, fractions: Mapping[int, float]) -> Array:
    """Return the fraction that each code stands for, or NaN if it says nothing of that."""
    return pd.Series(codes).map(fractions).to_numpy(float)


def _words(text: str) -> list[str]:
    """Split a text such as 'AMSU-A_n19.nc' into its words, in lower case, with and without breaks at hyphens."""
    words = re.split(r"[^a-z0-9-]+", text.lower())
    return [word.replace("-", "") for word in words] + [part for word in words for part in word.split("-")]


def instrument_in(text: str) -> str:
    """Return the instrument that a text such as a file's name mentions, or ''."""
    return next((word for word in _words(text) if word in INSTRUMENTS.values()), "")


def satellite_in(text: str) -> str:
    """Return the satellite that a text mentions, by its name or as NOAA shortens that, or else ''."""
    for word in _words(text):
        name = {"npp": "snpp", "j1": "noaa20", "j2": "noaa21"}.get(word, re.sub(r"^n(?=\d\d$)", "noaa", word))
        if name in SATELLITES.values():
            return name
    return ""


def scan_angles(instruments: Array, positions: Array) -> Array:
    """Return the angle from the nadir of each scan position in degrees, or NaN for an instrument that is not known.

    It is negative in the first half of a scan.
    """
    angles = np.full(len(positions), np.nan)
    for name, scan in _SCANS.items():
        rows = (instruments == name) & (positions >= 1) & (positions <= scan.positions)
        angles[rows] = scan.step * (positions[rows] - (scan.positions + 1) / 2)
    return angles
