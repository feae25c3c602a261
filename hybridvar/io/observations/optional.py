"""Read the files of reports that an analysis can do without. One that is missing or damaged costs only itself."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from hybridvar.errors import InputError, quietly, users_code, warn
from hybridvar.io.observations.opening import ReadingOptions, open_table
from hybridvar.io.observations.tables import SourceTable
from hybridvar.io.paths import expand

_LEFT_OUT = "An optional file is left out: "


def open_optional(paths: Iterable[Path], reading: ReadingOptions) -> list[SourceTable]:
    """Return the table of each file that can be read, and warn of the others."""
    tables = []
    for path in paths:
        try:
            with users_code():  # a library may answer damage with an error of any kind
                table = open_table(path, replace(reading, takes_part=True))
            tables.append(replace(table, is_optional=True))
        except InputError as error:
            reason = str(error).removeprefix(f"{path}: ")
            warn(f"{_LEFT_OUT}{path}: {reason}")
    return tables


def find_optional(patterns: Iterable[Path], taken: Collection[Path] = ()) -> list[Path]:
    """Return the files that the patterns match, each once and without those `taken`. Warn of a pattern with none."""
    paths: list[Path] = []
    for pattern in patterns:
        try:
            paths += expand([pattern])
        except InputError as error:
            warn(f"{_LEFT_OUT}{error}")
    return [path for path in dict.fromkeys(paths) if path not in taken]


def without_unusable(
    tables: Sequence[SourceTable], use: Callable[[Sequence[SourceTable]], object]
) -> Sequence[SourceTable]:
    """Return the tables without the optional ones on which `use` fails, and warn of each of those.

    Some damage, such as a garbled unit, shows only once the reports are compared with the fields.
    """

    def fault_of(chosen: Sequence[SourceTable]) -> str | None:
        try:
            with quietly(), users_code():
                use(chosen)
        except InputError as error:
            return str(error)
        return None

    usable = [table for table in tables if not table.is_optional]
    if len(usable) == len(tables) or not fault_of(tables):
        return tables
    for table in [table for table in tables if table.is_optional]:
        if fault := fault_of([*usable, table]):
            warn(f"{_LEFT_OUT}{table.label}: {fault.removeprefix(f'{table.label}: ')}")
        else:
            usable.append(table)
    return usable
