"""Say what is understood of files, and give a configuration to start from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from hybridvar.commands.inspecting.fields import of_fields
from hybridvar.commands.inspecting.reports import of_reports
from hybridvar.commands.inspecting.together import together
from hybridvar.commands.reading.inputs import PathLike
from hybridvar.commands.results.output import command
from hybridvar.config.syntax import Dumper
from hybridvar.config.values import as_list
from hybridvar.errors import InputError, concerning
from hybridvar.io.observations.formats import format_of
from hybridvar.io.observations.opening import ReadingOptions, is_table, open_table
from hybridvar.io.paths import expand

_GUESSES = "# To start from. Every sigma, length and error here is a first guess, which 'hybridvar tune' can fit.\n"
_AUTO = "# To fit them to these reports in every analysis, write 'static: auto'{}.\n"
_GRIDDED = "NetCDF", "GRIB", "Zarr"


@dataclass(frozen=True)
class Inspection:
    """An Inspection holds what `inspect` understood of the files, and a configuration to start from."""

    table: pd.DataFrame  # a row for each variable; with both fields and observations, for each kind of report
    configuration: str  # YAML
    summary: dict[str, Any]


def _format_name(path: Path) -> str:
    """Return a file's format. A NetCDF file of observations is a "NetCDF table"."""
    with concerning(path):
        name = format_of(path)
        return f"{name} table" if name == "NetCDF" and is_table(path) else name


def _files_of_kind(given: list[Path], formats: dict[Path, str], gridded: bool) -> tuple[list[Path], list[str]]:
    """Return the files of fields, or else those of observations, and their names for a configuration.

    A pattern keeps its name, unless it matches files of both kinds.
    """
    paths: list[Path] = []
    names: list[str] = []
    for pattern in given:
        matches = expand([pattern])
        wanted = [path for path in matches if (formats[path] in _GRIDDED) == gridded]
        paths += wanted
        names += [str(pattern)] if wanted == matches else map(str, wanted)
    return list(dict.fromkeys(paths)), names


def _configuration_text(config: dict[str, Any], can_be_fitted: bool) -> str:
    """Return a configuration as YAML under a comment. If it has both fields and reports, that also suggests `auto`."""
    comment = _GUESSES
    if can_be_fitted:
        comment += _AUTO.format(" and 'localization: auto'" if "localization" in config else "")
    return comment + yaml.dump(
        config, Dumper=Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110
    )


def inspect(files: PathLike | Sequence[PathLike], *, time: str | None = None) -> Inspection:
    """Describe fields, in one file or in one for each member; or observations; or how the two go together."""
    with command() as record:
        given = [Path(file).absolute() for file in as_list(files)]
        formats = {path: _format_name(path) for path in expand(given)}
        if not formats:
            raise InputError("give files of fields, of observations, or of both.")
        field_paths, field_names = _files_of_kind(given, formats, gridded=True)
        report_paths, report_names = _files_of_kind(given, formats, gridded=False)
        tables = [open_table(path, ReadingOptions()) for path in report_paths]
        reports = of_reports(tables, report_names) if tables else None
        fields = None
        if field_paths:
            observed = [name for table in tables for name in table.names]
            fields = of_fields(field_paths, field_names, time, reports.time if reports else None, observed)

        if fields and reports:
            description = together(fields, reports, tables)
            listed = {"variables": fields.rows, "reports": description.rows}
        else:
            only_kind = fields or reports
            assert only_kind is not None
            description = only_kind
            listed = {"variables": description.rows}
        facts = {"format": ", ".join(dict.fromkeys(formats.values())), **description.facts}
        text = _configuration_text(description.config, can_be_fitted=bool(fields and reports))
        summary = record.summary("inspection", "", 0.0, {"facts": facts, **listed})
        return Inspection(pd.DataFrame(description.rows), text, summary)
