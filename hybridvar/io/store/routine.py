"""`routine.json` holds all that a routine has learnt, so that it can carry on without any other file."""

import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hybridvar.errors import concerning
from hybridvar.io.store import checksums, results

ROUTINE = "routine.json"


@dataclass(frozen=True, kw_only=True)
class RoutineFit:
    """A RoutineFit holds the settings that take the place of `auto`."""

    settings: dict[str, Any]  # by dotted key
    variables: list[str]  # that the settings cover
    fitted: list[str]  # those of them whose numbers rest on reports, and are no defaults
    skewed: list[str]  # those whose transform `auto` may choose
    times: list[str]  # of the reports, ending with the cycle in which the fit was made
    cycle: int  # the number of that cycle among those that were analysed, from 1


@dataclass(frozen=True, kw_only=True)
class StationRecord:
    """A StationRecord says how one variable of one station has fared in the checks lately."""

    failures: list[bool]  # in each of the last cycles in which it was judged, the latest last
    excluded_since: str | None = None


@dataclass(frozen=True, kw_only=True)
class Memory:
    """A Memory holds what one cycle of a routine hands to the next. Times are texts, as 2024-03-05T06:00."""

    configuration: str  # as it was dumped
    cycles: int = 0  # that have been analysed
    last: str | None = None  # the time of the last of them
    forecast_files: int = 0  # how many it had
    recent: list[str] = field(default_factory=list)  # the last times that had no doubt, which a fit may use
    skipped: list[dict[str, str]] = field(default_factory=list)  # the last gaps: 'from', 'to' and 'reason'
    fit: RoutineFit | None = None
    is_fit_wanted: bool = False  # whether a variable that has only defaults had enough reports in the last cycle
    biases: str | None = None  # the text of a bias.json
    transforms: dict[str, Any] = field(default_factory=dict)  # the settings by variable under which those were learnt
    stations: dict[tuple[str, str], StationRecord] = field(default_factory=dict)  # by station and variable


def _checksum(content: dict[str, Any]) -> int:
    """Return the CRC-32 of the stored content."""
    return zlib.crc32(json.dumps(content).encode())


def _stored_fit(fit: RoutineFit) -> dict[str, Any]:
    """Return a fit under its stored keys."""
    return {
        "settings": fit.settings,
        "variables": fit.variables,
        "fitted": fit.fitted,
        "skewed": fit.skewed,
        "times": fit.times,
        "cycle": fit.cycle,
    }


def _fit_from(stored: dict[str, Any]) -> RoutineFit:
    """Return the fit that was stored."""
    return RoutineFit(
        settings=stored["settings"],
        variables=stored["variables"],
        fitted=stored["fitted"],
        skewed=stored["skewed"],
        times=stored["times"],
        cycle=stored["cycle"],
    )


def write_memory(folder: Path, memory: Memory) -> None:
    """Replace the folder's `routine.json`, whole or not at all."""
    stations = [
        {"station": station, "variable": variable, "failures": record.failures, "excluded_since": record.excluded_since}
        for (station, variable), record in sorted(memory.stations.items())
    ]
    content = {
        "configuration": memory.configuration,
        "cycles": memory.cycles,
        "last": memory.last,
        "forecast_files": memory.forecast_files,
        "recent": memory.recent,
        "skipped": memory.skipped,
        "fit": _stored_fit(memory.fit) if memory.fit else None,
        "fit_wanted": memory.is_fit_wanted,
        "biases": memory.biases,
        "transforms": memory.transforms,
        "stations": stations,
    }
    stored = {"hybridvar_format_version": results.FORMAT_VERSION, "crc32": _checksum(content), "content": content}
    results.write_file(folder / ROUTINE, json.dumps(stored) + "\n")


def read_memory(folder: Path) -> Memory:
    """Read the folder's `routine.json`. Refuse one that is damaged, or has a format that is not known."""
    path = folder / ROUTINE
    try:
        stored = json.loads(path.read_text("utf-8"))
        version = stored["hybridvar_format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise checksums.damaged(path) from None
    with concerning(path):
        results.require_known_format(version)
    content = stored.get("content")
    if stored.get("crc32") != _checksum(content):
        raise checksums.damaged(path)
    stations = {
        (row["station"], row["variable"]): StationRecord(failures=row["failures"], excluded_since=row["excluded_since"])
        for row in content["stations"]
    }
    return Memory(
        configuration=content["configuration"],
        cycles=content["cycles"],
        last=content["last"],
        forecast_files=content["forecast_files"],
        recent=content["recent"],
        skipped=content["skipped"],
        fit=_fit_from(content["fit"]) if content["fit"] else None,
        is_fit_wanted=content["fit_wanted"],
        biases=content["biases"],
        transforms=content["transforms"],
        stations=stations,
    )
