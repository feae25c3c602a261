"""Take a table out of another file: a compressed one, or a sheet of a workbook."""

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

_ZIP_SIGNATURE = b"PK\3\4"
_OPENERS: dict[bytes, Any] = {  # by signature
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_NOT_CONTENT = re.compile(r"/$|^__MACOSX/|\.DS_Store$")  # in a zip archive: folders, and what macOS adds
_DAMAGE = OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_BLOCK_SIZE = 1 << 20  # bytes
_LARGEST = 2_000_000_000  # bytes, unpacked
_TOO_LARGE = f"holds more than {_LARGEST // 10**9} GB. Unpack it yourself, or split it."


def packing(path: Path, start: bytes) -> str | None:
    """Return 'Excel' or 'compressed' for a file that starts with these bytes, or None if it is neither."""
    if not start.startswith(_ZIP_SIGNATURE):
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
def _open_content(path: Path) -> Iterator[IO[bytes]]:
    """Open what a compressed file holds, to be read as bytes. A zip archive must hold exactly one file."""
    start = read_bytes(path, 8)
    if not start.startswith(_ZIP_SIGNATURE):
        opener = next(opener for signature, opener in _OPENERS.items() if start.startswith(signature))
        with opener(path) as file:
            yield file
        return
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not _NOT_CONTENT.search(name)]
        if len(names) != 1:
            raise InputError(f"is a zip archive of {len(names)} files. Unpack it, and name the ones to read.")
        with archive.open(names[0]) as file:
            yield file


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the path of a temporary copy of what a compressed file holds, which is named without the last suffix."""
    with TemporaryDirectory() as scratch:
        copy = Path(scratch, path.stem)
        try:
            with _open_content(path) as source, copy.open("wb") as target:
                while block := source.read(_BLOCK_SIZE):
                    target.write(block)
                    if target.tell() > _LARGEST:
                        raise InputError(_TOO_LARGE)
        except _DAMAGE as error:
            raise InputError(f"cannot be unpacked ({error}). Is it cut short?") from None
        yield copy


def _cell_text(cell: Any) -> str:
    """Return a workbook's cell as text, with all its digits, and with what its format adds to its meaning."""
    value = cell.value
    number_format = cell.number_format or ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and number_format.endswith("%"):
        return f"{100 * value:.12g}%"
    if isinstance(value, int) and re.fullmatch("00+", number_format):  # a station such as 01001
        return f"{value:0{len(number_format)}d}"
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        return f"{value}0"  # which nobody can take for thousands
    return "" if value is None else str(value).replace("\n", " ")


def _sheets_as_text(path: Path) -> dict[str, str]:
    """Return each sheet of a workbook as CSV, by its title. A workbook that would unpack to too much is refused."""
    import openpyxl

    sheets = {}
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST:
                raise InputError(_TOO_LARGE)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(file, data_only=True).worksheets:
                rows = [list(map(_cell_text, row)) for row in sheet.rows]
                sheets[sheet.title] = as_text(rows, ",")
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many unrelated types
        raise InputError(f"cannot be read as an Excel workbook ({error}). Save the table as CSV.") from None
    return sheets


def sheet_as_text(path: Path, as_header: Header) -> str:
    """Return the one table of a workbook as CSV. Sheets without a header are passed over, unless none has one."""
    sheets = _sheets_as_text(path)
    titles = [title for title, text in sheets.items() if find_header(text, as_header)]
    if len(titles) > 1:
        raise InputError(f"has a table in each of the sheets {', '.join(titles)}. Save each in a file of its own.")
    return sheets[titles[0]] if titles else "\n".join(sheets.values())
