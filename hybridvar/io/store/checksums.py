"""Make and compare the checksums by which a run knows that the files it resumes from are unchanged.

A checksum is one line of text that holds its format's version and the CRC-32 of a file's bytes. It is compared before
any library opens the file, since HDF5 reads most damage as values.

- A NetCDF file that only hybridvar reads is *sealed*: the line follows its last byte, where NetCDF ignores it. So the
  file and its checksum are replaced together.
- Any other file has the line in a hidden file beside it.

A file that was stored without a checksum is taken as it is.
"""

import os
import zlib
from pathlib import Path

from hybridvar.errors import InputError

SEALED = "hybridvar_sealed"  # the attribute of a sealed file, which tells that a checksum was there if it is lost
ANY = ".*.checksum"  # the pattern of the hidden files
_START = b"\nhybridvar checksum 1 crc32 "
_LENGTH = len(_START) + 9  # with eight digits and a newline
_CHUNK = 1 << 22  # bytes that are read at a time


def damaged(path: Path) -> InputError:
    """Return the error for a file that does not match its checksum."""
    return InputError(f"{path}: is damaged, or was changed after it was written.")


def _checksum(path: Path, size: int) -> bytes:
    """Return the line for the first `size` bytes of a file."""
    crc = 0
    with path.open("rb") as file:
        for start in range(0, size, _CHUNK):
            crc = zlib.crc32(file.read(min(_CHUNK, size - start)), crc)
    return _START + b"%08x\n" % crc


def _seal_of(path: Path) -> bytes | None:
    """Return the checksum at the end of a file, or None if it has none."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _LENGTH, 0))
        ending = file.read()
    return ending if ending.startswith(_START) else None


def seal(path: Path) -> None:
    """Append its checksum to a NetCDF file."""
    checksum = _checksum(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(checksum)


def unseal(path: Path) -> None:
    """Take any checksum off the end of a file, so that the file can be changed."""
    if _seal_of(path):
        os.truncate(path, path.stat().st_size - _LENGTH)


def check_seal(path: Path) -> bool:
    """Refuse a file that does not match the checksum at its end. Return whether it has one."""
    stored = _seal_of(path)
    if stored and stored != _checksum(path, path.stat().st_size - _LENGTH):
        raise damaged(path)
    return stored is not None


def checksum_path(path: Path) -> Path:
    """Return the hidden file that holds the checksum of a file that is not sealed."""
    return path.with_name(f".{path.name}.checksum")


def checksum_of(path: Path) -> str:
    """Return the text for the hidden file beside this one."""
    return _checksum(path, path.stat().st_size).decode().strip()


def is_unchanged(path: Path) -> bool:
    """Return whether a file is there, and matches any checksum beside it."""
    beside = checksum_path(path)
    try:
        return beside.read_bytes() == checksum_of(path).encode() if beside.exists() else path.exists()
    except OSError:
        return False


def require_unchanged(path: Path) -> None:
    """Refuse a file that is missing, or does not match the checksum beside it."""
    if not path.exists():
        raise InputError(f"{path}: is missing.")
    if not is_unchanged(path):
        raise damaged(path)
