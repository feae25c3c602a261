"""Winds that were reported as a speed and a direction."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.names import DIRECTION, SPEED, Names, U, V, lookup, names_the_screen
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.formats.columns import DUPLICATE, FLAGGED, SOURCE_STATUS
from hybridvar.io.observations.selection import texts_of
from hybridvar.io.observations.tables import Table, joined
from hybridvar.units import conversion, scale_of

_REPORT = "station", "type", "time", "latitude", "longitude", "x", "y", "pressure", "height", "depth"
_ROUNDING = 1.0  # m/s, or a fifth of the speed: how far a report's components may be from its speed


def _contradicted(table: pd.DataFrame, places: pd.DataFrame, value: Array) -> Array:
    """The rows of u and v that do not make up the speed of their own report, as when 0 stands for unknown."""
    speed, u, v = (places[places["kind"] == kind].set_index(["report", "repeat"])["row"] for kind in (SPEED, U, V))
    rows = pd.concat([speed, u, v], axis=1, join="inner").to_numpy(int)
    units = texts_of(table, "units")
    scale = units.map({unit: scale_of(unit, "m/s") for unit in units.unique()})
    size, east, north = (value * scale.to_numpy(float))[rows].T
    stated = (units != "").to_numpy()[rows]
    wrong = np.abs(np.hypot(east, north) - size) > np.maximum(_ROUNDING, size / 5)
    wrong = (wrong & (stated.all(axis=1) | ~stated.any(axis=1))) | ((east == 0) & (north == 0) & (size > 0.1))
    if (wrong := wrong & (size > 0)).any():
        warn(f"The wind components of {wrong.sum()} reports contradict the speed beside them, and are not used.")
    return rows[wrong, 1:].ravel()


def as_components(table: pd.DataFrame, names: Names) -> pd.DataFrame:
    """In each pair the speed's row becomes u and the direction's v, both with the speed's error.

    Where the report has its components already, the pair is marked as a duplicate. A speed stays a speed if it is
    alone, or if it is analysed itself.
    """
    kind = table["variable"].map({name: names.meaning(name) for name in table["variable"].unique()})
    if not (kind == SPEED).any():
        return table
    table, value = table.copy(), column_of(table, "value")
    rows = table[[key for key in _REPORT if key in table]].assign(kind=kind)[kind.isin([SPEED, DIRECTION, U, V])]
    report = rows.groupby([key for key in _REPORT if key in table], dropna=False).ngroup()
    repeat = report.groupby([report, rows["kind"]]).cumcount()
    places = pd.DataFrame({"report": report, "repeat": repeat, "row": rows.index, "kind": rows["kind"]})
    if len(wrong := _contradicted(table, places, value)):
        table[SOURCE_STATUS] = texts_of(table, SOURCE_STATUS).mask(table.index.isin(wrong), FLAGGED)
        value[wrong] = np.nan
    pairs = places[rows["kind"] == SPEED].merge(places[rows["kind"] == DIRECTION], on=["report", "repeat"])
    named = list(zip(table["variable"][pairs["row_x"]], column_of(table, "pressure")[pairs["row_x"]] >= 0, strict=True))
    stays = {own: _is_analysed(names, *own) for own in set(named)}
    if (pairs := pairs.loc[[not stays[own] for own in named]]).empty:
        return table
    for wanted in SPEED, DIRECTION:
        spelt = table["variable"][rows.index[rows["kind"] == wanted]].str.lower()
        if (spelt.groupby(report).nunique() > 1).any():
            raise InputError(f"a report has its {wanted} as {' and as '.join(spelt.unique())}. Rename all but one.")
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
    for own, spellings, values in (speeds, ("10u", U), np.sin(angle)), (directions, ("10v", V), np.cos(angle)):
        table.loc[own, "variable"], table.loc[own, "value"] = np.where(low, *spellings), -speed * values
    return table


def _is_analysed(names: Names, name: str, aloft: bool) -> bool:
    """Whether the state has this variable itself, at that kind of level."""
    index, aloft = names.index(name, aloft), aloft and not names_the_screen(lookup(names.own, name, name))
    return 0 <= index < len(names.space.names) and names.has_levels(index) == aloft


def against_fields(tables: Sequence[Table], names: Names) -> pd.DataFrame:
    """In a wide table, a column is a variable if it is analysed, or if its name is a known quantity's."""

    table = joined(tables, lambda name: bool(names.meaning(name)) or names.knows(name))
    analysed = range(len(names.space.names))
    if U not in map(names.quantity_at, analysed):
        return table
    return as_components(table, names)
