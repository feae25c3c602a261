"""Read text files however they were saved, and turn a failure to read a file into a message for the user."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hybridvar.errors import InputError, warn

_BYTE_ORDER_MARKS = [  # UTF-32 comes first, because its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DOS_END_OF_FILE = "\x1a"


def read_bytes(path: Path, count: int = -1) -> bytes:
    """Return the first `count` bytes of a file, or all of them. An error leaves it to the caller to name the file."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError("no such file.") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None


@contextmanager
def reading_as(kind: str, *others: type[Exception]) -> Iterator[None]:
    """Turn the failure of a library to read a file of the format `kind` into an `InputError`.

    OSError and ValueError count as such a failure, and so do the exceptions in `others`.
    """
    failures: tuple[type[Exception], ...] = (OSError, ValueError, *others)
    try:
        yield
    except InputError:
        raise
    except failures as error:
        cause = str(getattr(error, "strerror", None) or error)
        first_line = cause.partition("\n")[0]
        raise InputError(f"cannot be read as {kind} ({first_line}).") from None


def _unicode_encoding(data: bytes) -> str:
    """Return the encoding that the first bytes of a text show, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) > 3 and data[:4].count(0) == 2:  # two ASCII letters in unmarked UTF-16
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def read_text(path: Path, legacy: str | None = None) -> str:
    """Return the text of a file, with plain line ends and no byte-order mark. A binary file is refused.

    The encoding is UTF-8, or what a byte-order mark declares. A file that is not valid in that is read in the
    encoding `legacy` or else, with a warning, in Windows-1252.
    """
    data = read_bytes(path)
    try:
        text = data.decode(_unicode_encoding(data))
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
    text = text.replace("\ufeff", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip(_DOS_END_OF_FILE)
