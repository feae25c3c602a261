"""Leave out the rain, cloud and other weather that a format's reader gives, where none of it is analysed."""

from dataclasses import replace

from hybridvar.io.names import Names
from hybridvar.io.observations.formats.columns import PERIOD
from hybridvar.io.observations.tables import SourceTable
from hybridvar.quantities import TABLE

_ON_DEMAND = tuple(row.name for row in TABLE.values() if row.is_read_on_demand)


def without_unanalysed(table: SourceTable, names: Names) -> SourceTable:
    """Return a reader's table without the quantities that are read on demand and that no variable fits.

    A user's own table stays whole, and so does one that has nothing else, so that its reports get a status.
    """
    if table.has_users_columns:
        return table
    rows = table.rows
    unwanted = [name for name in rows["variable"].unique() if str(name).endswith(_ON_DEMAND) and not names.knows(name)]
    kept = rows[~rows["variable"].isin(unwanted)].reset_index(drop=True)
    if not unwanted or kept.empty:
        return table
    if PERIOD in kept and kept[PERIOD].isna().all():
        kept = kept.drop(columns=PERIOD)
    return replace(table, rows=kept)
