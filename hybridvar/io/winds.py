"""Winds that were reported as a speed and a direction."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hybridvar.errors import InputError, concerning
from hybridvar.io.formats.columns import DUPLICATE, FLAGGED, SOURCE_STATUS
from hybridvar.io.names import DIRECTION, SPEED, U, V, names_the_screen
from hybridvar.io.observations import column_of
from hybridvar.units import conversion

_REPORT = "station", "type", "time", "latitude", "longitude", "x", "y", "pressure"


def as_components(table: pd.DataFrame, quantity_of: Callable[[str], str | None]) -> pd.DataFrame:
    """In each pair the speed's row becomes u and the direction's v, both with the speed's error.

    Where the report has its components already, the pair is marked as a duplicate. A speed alone stays a speed.
    """
    kind = table["variable"].map({name: quantity_of(name) or "" for name in table["variable"].unique()})
    if not (kind == DIRECTION).any():
        return table
    table, value = table.copy(), column_of(table, "value")
    rows = table[[key for key in _REPORT if key in table]].assign(kind=kind)[kind.isin([SPEED, DIRECTION, U])]
    report = rows.groupby([key for key in _REPORT if key in table], dropna=False).ngroup()
    places = pd.DataFrame(
        {"report": report, "repeat": report.groupby([report, rows["kind"]]).cumcount(), "row": rows.index}
    )
    pairs = places[rows["kind"] == SPEED].merge(places[rows["kind"] == DIRECTION], on=["report", "repeat"])
    for wanted in SPEED, DIRECTION:
        named = table["variable"][rows.index[rows["kind"] == wanted]].str.lower()
        if (named.groupby(report).nunique() > 1).any():
            raise InputError(f"a report has its {wanted} as {' and as '.join(named.unique())}. Rename all but one.")
    given = pairs["report"].isin(report[(rows["kind"] == U) & np.isfinite(value[rows.index])]).to_numpy()
    speeds, directions = pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()

    if given.any() or SOURCE_STATUS in table:
        status = table.get(SOURCE_STATUS, pd.Series("", table.index)).to_numpy(object, copy=True)
        either = np.where((status[speeds] == FLAGGED) | (status[directions] == FLAGGED), FLAGGED, "")
        status[speeds] = status[directions] = np.where(given, DUPLICATE, either)
        table[SOURCE_STATUS] = status
    speeds, directions = speeds[~given], directions[~given]
    speed, degrees = np.where(value[speeds] >= 0, value[speeds], np.nan), value[directions]
    if "units" in table:
        units = table["units"].to_numpy()[directions]
        for unit in set(units) - {""}:
            with concerning("the wind's direction"):
                degrees[units == unit] *= conversion(unit, "degree")[0]
    angle = np.radians(np.where(speed == 0, 0, np.where((degrees >= 0) & (degrees <= 360.001), degrees, np.nan)))
    for column in {"error", "units"} & set(table):
        table.loc[directions, column] = table[column].to_numpy()[speeds]
    low = table["variable"][speeds].map(names_the_screen).to_numpy(bool)  # a name such as ws10 keeps its height
    for own, names, values in (speeds, ("10u", U), np.sin(angle)), (directions, ("10v", V), np.cos(angle)):
        table.loc[own, "variable"], table.loc[own, "value"] = np.where(low, *names), -speed * values
    return table
