"""The observation formats of other systems. Each reader gives one row for each value, in the standard columns."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from hybridvar.errors import InputError
from hybridvar.io.formats.bufr import read_bufr
from hybridvar.io.formats.dart import read_dart
from hybridvar.io.formats.ioda import is_ioda, read_ioda
from hybridvar.io.formats.packed import packing
from hybridvar.io.text import read_bytes


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_parquet(path)
    except ImportError:
        raise InputError("reading Parquet needs the 'parquet' extra: pip install 'hybridvar[parquet]'.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read as Parquet ({str(error).splitlines()[0]}).") from None
    return table.reset_index(drop=not any(table.index.names))


READERS: dict[str, Callable[[Path], pd.DataFrame]] = {
    "IODA": read_ioda,
    "DART": read_dart,
    "BUFR": read_bufr,
    "Parquet": _read_parquet,
}


def format_of(path: Path) -> str:
    """By its first bytes: a format of reports or of fields, 'Excel', 'compressed', or CSV for any other text."""
    if path.is_dir():
        return "Zarr"
    start = read_bytes(path, 1024)
    if packed := packing(path, start):
        return packed
    if start.startswith((b"CDF", b"\x89HDF")):
        return "IODA" if is_ioda(path) else "NetCDF"
    if start.startswith(b"\xff\xffODA"):
        return "ODB-2"
    if start.startswith(b"PAR1"):
        return "Parquet"
    if start.lstrip(b"\xef\xbb\xbf\x0c\0 \r\n").startswith(b"obs_sequence"):
        return "DART"
    for name in "BUFR", "GRIB":  # a bulletin's heading may come first; the edition is in the eighth byte
        if (at := start.find(name.encode())) >= 0 and b"\0" < start[at + 7 : at + 8] <= b"\4":
            return name
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an Excel workbook of the old kind. Save the table as CSV or .xlsx.")
    return "CSV"
