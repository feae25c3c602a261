"""Tables inside another file: compressed, or in a sheet of a workbook."""

import bz2
import gzip
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from hybridvar.errors import InputError
from hybridvar.io.observations.csv import Header, as_text, find_header
from hybridvar.io.text import read_bytes

_ZIP, _LARGEST = b"PK\3\4", 2_000_000_000  # bytes, unpacked
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_TOO_LARGE = f"holds more than {_LARGEST // 10**9} GB. Unpack it yourself, or split it."


def packing(path: Path, start: bytes) -> str | None:
    """'Excel' or 'compressed', for a file that starts with these bytes."""
    if not start.startswith(_ZIP):
        return "compressed" if start.startswith(tuple(_OPENERS)) else None
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except _DAMAGE:
        raise InputError("is a zip archive or a workbook that is cut short or damaged.") from None
    if "mimetype" in names:
        raise InputError("is an OpenDocument file. Save the table as CSV or .xlsx.")
    return "Excel" if "xl/workbook.xml" in names else "compressed"


@contextmanager
def _content(path: Path) -> Iterator[IO[bytes]]:
    start = read_bytes(path, 8)
    if not start.startswith(_ZIP):
        with next(opener for mark, opener in _OPENERS.items() if start.startswith(mark))(path) as file:
            yield file
        return
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
        if len(names) != 1:
            raise InputError(f"is a zip archive of {len(names)} files. Unpack it, and name the ones to read.")
        with archive.open(names[0]) as file:
            yield file


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary copy of what a compressed file holds."""
    with TemporaryDirectory() as scratch:
        try:
            with _content(path) as source, (copy := Path(scratch, path.stem)).open("wb") as target:
                while block := source.read(1 << 20):
                    if target.write(block) and target.tell() > _LARGEST:
                        raise InputError(_TOO_LARGE)
        except _DAMAGE as error:
            raise InputError(f"cannot be unpacked ({error}). Is it cut short?") from None
        yield copy


def _shown(cell: Any) -> str:
    """With all its digits, and with what its format adds to its meaning."""
    value, form = cell.value, cell.number_format or ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and form.endswith("%"):
        return f"{100 * value:.12g}%"
    if isinstance(value, int) and re.fullmatch("00+", form):  # a station such as 01001
        return f"{value:0{len(form)}d}"
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        return f"{value}0"  # which nobody can take for thousands
    return "" if value is None else str(value).replace("\n", " ")


def sheet_as_text(path: Path, as_header: Header) -> str:
    """The workbook's table as CSV. Sheets without a header are passed over."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.infolist()) > _LARGEST:
                raise InputError(_TOO_LARGE)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = {
                sheet.title: as_text([list(map(_shown, row)) for row in sheet.rows], ",")
                for sheet in openpyxl.load_workbook(file, data_only=True).worksheets
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many unrelated types
        raise InputError(f"cannot be read as an Excel workbook ({error}). Save the table as CSV.") from None
    tables = [name for name, text in sheets.items() if find_header(text, as_header)]
    if len(tables) > 1:
        raise InputError(f"has a table in each of the sheets {', '.join(tables)}. Save each in a file of its own.")
    return sheets[tables[0]] if tables else "\n".join(sheets.values())
