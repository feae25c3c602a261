"""Open a source of reports with the reader for its format, and make a table of it."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import xarray as xr

from hybridvar.errors import InputError, PartlyReadError, concerning, warn
from hybridvar.io.observations.csv import read_cells
from hybridvar.io.observations.formats import FORMATS, FormatOptions, format_of
from hybridvar.io.observations.formats.netcdf import holds_reports
from hybridvar.io.observations.formats.packed import sheet_as_text, unpacked
from hybridvar.io.observations.formats.radar import Superobbing
from hybridvar.io.observations.headings import (
    as_header,
)
from hybridvar.io.observations.notation import Notation
from hybridvar.io.observations.tables import SourceTable
from hybridvar.io.text import read_text
from hybridvar.progress import working_on

_REFUSALS = {  # by format, for those that hold no table
    "Zarr": "is a folder, not a table.",
    "GRIB": "is GRIB, which holds fields. Give it under 'input'.",
    "compressed": "is compressed twice. Unpack it.",
}


@dataclass(frozen=True)
class ReadingOptions:
    """ReadingOptions hold what the user said about how the files are to be read."""

    units: Mapping[str, str] = field(default_factory=dict)  # of columns or variables, where the file gives none
    encoding: str | None = None
    reader: Callable[[Path], pd.DataFrame] | None = None  # the user's own, for every file
    takes_part: bool = False  # whether the whole messages of a damaged file are used
    radar: Superobbing = field(default_factory=Superobbing)


def is_table(path: Path) -> bool:
    """Tell whether a NetCDF file holds observations, and not fields."""
    with suppress(OSError, ValueError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
            return holds_reports(dataset)
    return False


def _read_file(label: str, path: Path, reading: ReadingOptions) -> SourceTable:
    """Read a file that is not compressed, with the reader for its format."""
    format_name = format_of(path)
    if format_name in _REFUSALS:
        raise InputError(_REFUSALS[format_name])
    if format_name in ("CSV", "Excel"):
        text = read_text(path, reading.encoding) if format_name == "CSV" else sheet_as_text(path, as_header)
        rows, notation = read_cells(text, as_header)
        return SourceTable.of(label, rows, notation, reading.units)
    file_format = FORMATS[format_name]
    try:
        rows = file_format.read(path, FormatOptions(reading.units, reading.radar))
    except PartlyReadError as error:
        if not reading.takes_part:
            raise
        warn(f"Only the whole messages of an optional file are used: {label}: {error}")
        rows = error.part
    users_units = reading.units if file_format.has_users_columns else {}  # or else the reader has applied them
    table = SourceTable.of(label, rows, Notation(), users_units)
    return replace(table, has_users_columns=file_format.has_users_columns)


def _from_dataframe(label: str, rows: object, reading: ReadingOptions) -> SourceTable:
    """Make a SourceTable from what the user's own code gave, or raise an InputError if that is no pandas table."""
    if not isinstance(rows, pd.DataFrame):
        raise InputError(f"a pandas table is needed, and not {type(rows).__name__}.")
    return SourceTable.of(label, rows, Notation(), reading.units)


@working_on("Reading the reports")
def open_table(source: Path | pd.DataFrame, reading: ReadingOptions) -> SourceTable:
    """Return the reports of a pandas table or of a file, which may be compressed, or be for the user's own reader."""
    label = str(source) if isinstance(source, Path) else "observations"
    with concerning(label):
        if not isinstance(source, Path):
            return _from_dataframe(label, source, reading)
        if reading.reader:
            return _from_dataframe(label, reading.reader(source), reading)
        if format_of(source) != "compressed":
            return _read_file(label, source, reading)
        with unpacked(source) as path:
            return _read_file(label, path, reading)
