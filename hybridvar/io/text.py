"""Text files, however they were saved."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hybridvar.errors import InputError, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError("no such file.") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None


@contextmanager
def reading_as(kind: str, *others: type[Exception]) -> Iterator[None]:
    """For a library that reads a file. `others` are what else it raises if it cannot."""
    caught: tuple[type[Exception], ...] = OSError, ValueError, *others
    try:
        yield
    except InputError:
        raise
    except caught as error:
        cause = str(getattr(error, "strerror", None) or error).partition("\n")[0]
        raise InputError(f"cannot be read as {kind} ({cause}).") from None


def read_text(path: Path, legacy: str | None = None) -> str:
    """UTF-8, or what a byte-order mark declares. Anything else is `legacy` or, with a warning, Windows-1252."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(data) > 3 and data[:4].count(0) == 2:  # two ASCII letters in unmarked UTF-16
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(legacy or "cp1252", errors="replace")
        if "\0" not in text and not legacy:
            warn(
                f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8, or for a "
                "table set observations.encoding."
            )
    if "\0" in text:
        raise InputError(
            "not a text file, and in no binary format that is known here. Save it as CSV, or fields as NetCDF."
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
