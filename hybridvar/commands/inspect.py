"""What is understood of files, and a configuration to start from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from hybridvar.commands.common.inputs import PathLike
from hybridvar.commands.common.output import command
from hybridvar.commands.inspecting.fields import of_fields
from hybridvar.commands.inspecting.reports import of_reports
from hybridvar.commands.inspecting.together import together
from hybridvar.config.syntax import Dumper
from hybridvar.config.values import as_list
from hybridvar.errors import InputError, concerning
from hybridvar.io.observations.formats import format_of
from hybridvar.io.observations.tables import Reading, is_table, open_table
from hybridvar.io.paths import expand

_GUESSES = "# To start from. Every sigma, length and error here is a first guess, which 'hybridvar tune' can fit.\n"
_AUTO = "# To fit them to these reports in every analysis, write 'static: auto'{}.\n"
_GRIDDED = "NetCDF", "GRIB", "Zarr"


@dataclass(frozen=True)
class Inspection:
    table: pd.DataFrame  # a row for each variable; with both fields and observations, for each kind of report
    configuration: str  # YAML
    summary: dict[str, Any]


def _kind(path: Path) -> str:
    with concerning(path):
        kind = format_of(path)
        return f"{kind} table" if kind == "NetCDF" and is_table(path) else kind


def _sorted_out(given: list[Path], kinds: dict[Path, str], gridded: bool) -> tuple[list[Path], list[str]]:
    """The files of fields or of observations, and their names. A pattern stays one, unless it matches both."""
    paths: list[Path] = []
    names: list[str] = []
    for entry in given:
        own = [path for path in expand([entry]) if (kinds[path] in _GRIDDED) == gridded]
        paths += own
        names += [str(entry)] if own == expand([entry]) else map(str, own)
    return list(dict.fromkeys(paths)), names


def inspect(files: PathLike | Sequence[PathLike], *, time: str | None = None) -> Inspection:
    """Describe fields, in one file or in one for each member; or observations; or how the two go together."""
    with command() as record:
        given = [Path(each).absolute() for each in as_list(files)]
        if not (kinds := {path: _kind(path) for path in expand(given)}):
            raise InputError("give files of fields, of observations, or of both.")
        gridded, (paths, names) = (_sorted_out(given, kinds, own) for own in (True, False))
        tables = [open_table(path, Reading()) for path in paths]
        reports = of_reports(tables, names) if tables else None
        fields = of_fields(*gridded, time, reports.time if reports else None) if gridded[0] else None
        found = together(fields, reports, tables) if fields and reports else fields or reports
        assert found is not None
        advice = _AUTO.format(" and 'localization: auto'" * ("localization" in found.config)) * bool(fields and reports)
        style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None, "width": 110}
        text = _GUESSES + advice + yaml.dump(found.config, Dumper=Dumper, **style)
        content: dict[str, Any] = {"facts": {"format": ", ".join(dict.fromkeys(kinds.values())), **found.facts}}
        content |= {"variables": (fields or found).rows} | ({"reports": found.rows} if fields and reports else {})
        return Inspection(pd.DataFrame(found.rows), text, record.summary("inspection", "", 0.0, content))
