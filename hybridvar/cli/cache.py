"""Repair of the folder in which JAX keeps compiled code.

JAX writes an entry in place and never replaces one. So an entry that a kill or a full disk has cut short would give a
warning and a fresh compilation in every later command.
"""

import json
from contextlib import suppress
from importlib import import_module
from pathlib import Path

_CHECKED = ".checked.json"  # the size and the time of change of each entry that is known to be whole
_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"  # JAX's names, so that no other file in the folder is touched
_FORMAT_VERSION = 1
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def _is_whole(entry: Path) -> bool:
    """Return whether an entry can be unpacked. JAX packs it with Zstandard if that is installed, and else with zlib."""
    packed = entry.read_bytes()
    libraries = ["compression.zstd", "zstandard"] if packed.startswith(_ZSTANDARD_MARK) else ["zlib"]
    for library in libraries:
        with suppress(Exception):  # each library has an error of its own, and may not be installed
            import_module(library).decompress(packed)
            return True
    return False


def _checked_entries(folder: Path) -> dict[str, list[int]]:
    """Return the size and the time of change that each entry had when it was last found whole."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((folder / _CHECKED).read_text("utf-8"))
        if stored["format_version"] == _FORMAT_VERSION:
            return dict(stored["entries"])
    return {}


def remove_damaged_entries(folder: Path) -> None:
    """Delete the entries that cannot be unpacked, so that JAX writes them again. Only new or changed ones are read."""
    checked = _checked_entries(folder)
    whole = {}
    for entry in folder.glob(_ENTRIES):
        with suppress(OSError):  # another command may be repairing the folder too
            status = entry.stat()
            stamp = [status.st_size, status.st_ctime_ns]
            if checked.get(entry.name) == stamp or _is_whole(entry):
                whole[entry.name] = stamp
            else:
                entry.unlink()
    if whole != checked:
        with suppress(OSError):
            (folder / _CHECKED).write_text(json.dumps({"format_version": _FORMAT_VERSION, "entries": whole}), "utf-8")
