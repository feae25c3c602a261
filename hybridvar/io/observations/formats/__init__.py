"""Recognise and read the observation formats of other systems.

Each reader gives one row for each value, in the standard columns, unless its format's columns are the user's own.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from hybridvar.errors import InputError
from hybridvar.io.observations.formats.argo import is_argo, read_argo
from hybridvar.io.observations.formats.bufr import read_bufr
from hybridvar.io.observations.formats.dart import read_dart
from hybridvar.io.observations.formats.ioda import is_ioda, read_ioda
from hybridvar.io.observations.formats.netcdf import read_netcdf
from hybridvar.io.observations.formats.occultations import is_occultations, read_occultations
from hybridvar.io.observations.formats.odb import read_odb
from hybridvar.io.observations.formats.packed import packing
from hybridvar.io.observations.formats.radar import Superobbing, is_cfradial, is_odim, read_cfradial, read_odim
from hybridvar.io.observations.formats.vobs import is_vobs, read_vobs
from hybridvar.io.text import read_bytes

_START_SIZE = 1024  # bytes, by which a format is known
_NETCDF_SIGNATURES = b"CDF", b"\x89HDF"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_BEFORE_DART = b"\xef\xbb\xbf\x0c\0 \r\n"  # a byte-order mark, the length of a binary record, or white space


def _read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file as it is. An index that has a name becomes a column."""
    try:
        table = pd.read_parquet(path)
    except ImportError:
        raise InputError("reading Parquet needs the 'parquet' extra: pip install 'hybridvar[parquet]'.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read as Parquet ({str(error).splitlines()[0]}).") from None
    return table.reset_index(drop=not any(table.index.names))


def _has_wmo_message(start: bytes, signature: bytes) -> bool:
    """Tell whether the first bytes of a file hold the start of a message, whose signature is b'BUFR' or b'GRIB'.

    A bulletin's heading may come first. The edition, from 1 to 4, is in the message's eighth byte.
    """
    offset = start.find(signature)
    if offset < 0:
        return False
    edition = start[offset + 7 : offset + 8]
    return b"\0" < edition <= b"\4"


@dataclass(frozen=True)
class FormatOptions:
    """FormatOptions hold what the user said that a format's reader may need."""

    units: Mapping[str, str] = field(default_factory=dict)  # `observations.units`
    radar: Superobbing = field(default_factory=Superobbing)


@dataclass(frozen=True)
class Format:
    """A Format holds the test that knows a kind of file, and the function that reads it."""

    matches: Callable[[Path, bytes], bool]  # by the file's first 1024 bytes
    read: Callable[[Path, FormatOptions], pd.DataFrame]
    has_users_columns: bool = False  # and not the standard ones, in their standard units


FORMATS = {  # the first that matches is taken
    "IODA": Format(
        matches=lambda path, start: start.startswith(_NETCDF_SIGNATURES) and is_ioda(path),
        read=lambda path, _: read_ioda(path),
    ),
    "Argo": Format(
        matches=lambda path, start: start.startswith(_NETCDF_SIGNATURES) and is_argo(path),
        read=lambda path, _: read_argo(path),
    ),
    "ODIM": Format(
        matches=lambda path, start: start.startswith(_NETCDF_SIGNATURES) and is_odim(path),
        read=lambda path, options: read_odim(path, options.radar),
    ),
    "CfRadial": Format(
        matches=lambda path, start: start.startswith(_NETCDF_SIGNATURES) and is_cfradial(path),
        read=lambda path, options: read_cfradial(path, options.radar),
    ),
    "occultations": Format(
        matches=lambda path, start: start.startswith(_NETCDF_SIGNATURES) and is_occultations(path),
        read=lambda path, _: read_occultations(path),
    ),
    "NetCDF": Format(
        matches=lambda _, start: start.startswith(_NETCDF_SIGNATURES),
        read=lambda path, _: read_netcdf(path),
        has_users_columns=True,
    ),
    "ODB-2": Format(
        matches=lambda _, start: start.startswith(b"\xff\xffODA"),
        read=lambda path, options: read_odb(path, options.units),
    ),
    "Parquet": Format(
        matches=lambda _, start: start.startswith(b"PAR1"),
        read=lambda path, _: _read_parquet(path),
        has_users_columns=True,
    ),
    "DART": Format(
        matches=lambda _, start: start.lstrip(_BEFORE_DART).startswith(b"obs_sequence"),
        read=lambda path, _: read_dart(path),
    ),
    "vobs": Format(
        matches=lambda _, start: is_vobs(start),
        read=lambda path, _: read_vobs(path),
    ),
    "BUFR": Format(
        matches=lambda _, start: _has_wmo_message(start, b"BUFR"),
        read=lambda path, _: read_bufr(path),
    ),
}


def format_of(path: Path) -> str:
    """Return a file's format: a key of `FORMATS`, or 'Zarr', 'GRIB', 'Excel' or 'compressed', or else 'CSV'."""
    if path.is_dir():
        return "Zarr"
    start = read_bytes(path, _START_SIZE)
    if start.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError("is an Excel workbook of the old kind. Save the table as CSV or .xlsx.")
    if container := packing(path, start):
        return container
    for name, file_format in FORMATS.items():
        if file_format.matches(path, start):
            return name
    return "GRIB" if _has_wmo_message(start, b"GRIB") else "CSV"
