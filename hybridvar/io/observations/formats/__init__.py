"""The observation formats of other systems. Each reader gives one row for each value, in the standard columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from hybridvar.errors import InputError
from hybridvar.io.fields.missing import with_gaps
from hybridvar.io.observations.formats.bufr import read_bufr
from hybridvar.io.observations.formats.dart import read_dart
from hybridvar.io.observations.formats.ioda import is_ioda, read_ioda
from hybridvar.io.observations.formats.odb import read_odb
from hybridvar.io.observations.formats.packed import packing
from hybridvar.io.observations.formats.vobs import is_vobs, read_vobs
from hybridvar.io.text import read_bytes, reading_as


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_parquet(path)
    except ImportError:
        raise InputError("reading Parquet needs the 'parquet' extra: pip install 'hybridvar[parquet]'.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read as Parquet ({str(error).splitlines()[0]}).") from None
    return table.reset_index(drop=not any(table.index.names))


def _from_netcdf(path: Path) -> pd.DataFrame:
    with reading_as("NetCDF"):
        dataset = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False) if path.stat().st_size < 2e9 else None
    if dataset is None or len(dataset.dims) != 1:
        raise InputError("is NetCDF, but neither IODA nor a table along one dimension. Fields go under 'input'.")
    units = {name: f"{name} ({own.attrs['units']})" for name, own in dataset.variables.items() if "units" in own.attrs}
    return with_gaps(dataset).to_dataframe().reset_index(drop=not dataset.indexes).rename(columns=units)


def _is_wmo(start: bytes, mark: bytes) -> bool:
    """A bulletin's heading may come first. The edition is in the eighth byte."""
    return (at := start.find(mark)) >= 0 and b"\0" < start[at + 7 : at + 8] <= b"\4"


@dataclass(frozen=True)
class Format:
    matches: Callable[[Path, bytes], bool]  # by the file's first 1024 bytes
    read: Callable[[Path, Mapping[str, str]], pd.DataFrame]  # which also takes `observations.units`
    has_users_columns: bool = False  # and not the standard ones, in their standard units


_NETCDF, _PADDING = (b"CDF", b"\x89HDF"), b"\xef\xbb\xbf\x0c\0 \r\n"
FORMATS = {
    "IODA": Format(lambda path, start: start.startswith(_NETCDF) and is_ioda(path), lambda path, _: read_ioda(path)),
    "NetCDF": Format(lambda _, start: start.startswith(_NETCDF), lambda path, _: _from_netcdf(path), True),
    "ODB-2": Format(lambda _, start: start.startswith(b"\xff\xffODA"), read_odb),
    "Parquet": Format(lambda _, start: start.startswith(b"PAR1"), lambda path, _: _read_parquet(path), True),
    "DART": Format(
        lambda _, start: start.lstrip(_PADDING).startswith(b"obs_sequence"), lambda path, _: read_dart(path)
    ),
    "vobs": Format(lambda _, start: is_vobs(start), lambda path, _: read_vobs(path)),
    "BUFR": Format(lambda _, start: _is_wmo(start, b"BUFR"), lambda path, _: read_bufr(path)),
}


def format_of(path: Path) -> str:
    """One of `FORMATS`, or else Zarr, GRIB, 'Excel', 'compressed', or CSV for any other text."""
    if path.is_dir():
        return "Zarr"
    start = read_bytes(path, 1024)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an Excel workbook of the old kind. Save the table as CSV or .xlsx.")
    found = packing(path, start) or next((name for name, own in FORMATS.items() if own.matches(path, start)), None)
    return found or ("GRIB" if _is_wmo(start, b"GRIB") else "CSV")
