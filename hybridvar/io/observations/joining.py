"""Join the tables of several sources into one long table."""

from collections.abc import Callable, Sequence

import pandas as pd

from hybridvar.errors import suggest, warn
from hybridvar.io.names import Names
from hybridvar.io.observations import cells
from hybridvar.io.observations.formats.columns import SOURCE
from hybridvar.io.observations.headings import (
    TEXTS,
)
from hybridvar.io.observations.notation import Notation
from hybridvar.io.observations.periods import with_given_period_units
from hybridvar.io.observations.radiances import with_instruments_as_types
from hybridvar.io.observations.tables import SourceTable
from hybridvar.io.observations.unanalysed import without_unanalysed
from hybridvar.io.observations.vertical_columns import coordinate_kind
from hybridvar.io.observations.winds import as_components
from hybridvar.quantities import U, quantity


def _warn_of_unused_units(tables: Sequence[SourceTable]) -> None:
    """Warn of each key of `observations.units` that names no column and no variable of any table."""
    known: set[str] = set()
    keys: list[str] = []
    for table in tables:
        known.update(name.lower() for name in (*table.names, *table.rows.columns))
        known.update(kind for kind in map(coordinate_kind, table.rows.columns) if kind)
        if len(table.rows):
            keys += table.units
    for key in dict.fromkeys(keys):
        if key.lower() not in known:
            warn(f"observations.units: no column or variable is called '{key}'. {suggest(key, sorted(known))}")


def joined(
    tables: Sequence[SourceTable],
    is_variable: Callable[[str], bool] = lambda name: bool(quantity(name)),
    names: Names | None = None,
) -> pd.DataFrame:
    """Join tables into one long table, with all rows in order, pressures in Pa and times in UTC.

    `is_variable` tells which columns of a wide table hold observed variables: by default those of known quantities.
    `names` has the fields, if they are known. The column `SOURCE` has the number of each row's table.
    """
    _warn_of_unused_units(tables)
    if not tables:
        tables = [SourceTable.of("", pd.DataFrame(columns=["variable", "value"]), Notation(), {})]
    parts = [table.long(is_variable, names).assign(**{SOURCE: number}) for number, table in enumerate(tables)]
    rows = pd.concat(parts, ignore_index=True)
    for name in rows.columns:
        rows[name] = cells.text(rows[name]) if name in TEXTS else cells.typed(rows[name])
    return rows


def against_fields(tables: Sequence[SourceTable], names: Names) -> pd.DataFrame:
    """Join tables into one with a row for each value, and with winds as components if the state has such a wind.

    `Names.heads_reports` says which columns of a wide table are variables.
    """
    wanted = [without_unanalysed(with_given_period_units(table), names) for table in tables]
    table = with_instruments_as_types(joined(wanted, names.heads_reports, names))
    has_wind = any(names.quantity_at(index) == U for index in range(len(names.space.names)))
    return as_components(table, names) if has_wind else table
