"""Turn winds that were reported as a speed and a direction into components.

The tables here are indexed by row number, so that one label finds a row both in the table and in its columns' arrays.
"""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.cells import column_of, texts_of
from hybridvar.io.observations.formats.columns import DUPLICATE, FLAGGED, NO_DIRECTION, SOURCE_STATUS
from hybridvar.quantities import DIRECTION, SPEED, U, V, names_the_screen
from hybridvar.units import conversion, scale_of

# Rows that agree in all of these columns are parts of one report.
_REPORT_COLUMNS = "station", "type", "time", "latitude", "longitude", "x", "y", "pressure", "height", "depth"
_ROUNDING = 1.0  # m/s, or a fifth of the speed: how far a report's components may be from its speed
_CALM = 0.1  # m/s: the highest speed whose components may both be given as 0
_FULL_CIRCLE = 360.001  # degrees, with room for rounding


def _wind_rows(table: pd.DataFrame, quantities: pd.Series) -> pd.DataFrame:
    """List the rows of a table that hold a speed, a direction or a component, given the quantity of every row.

    The columns are the number of the row's 'report', its 'repeat' among that report's rows of the same quantity, its
    'row' in the table, and its 'quantity'.
    """
    is_wind = quantities.isin([SPEED, DIRECTION, U, V])
    quantities = quantities[is_wind]
    report_columns = [name for name in _REPORT_COLUMNS if name in table]
    report = table.loc[is_wind, report_columns].groupby(report_columns, dropna=False).ngroup()
    repeat = report.groupby([report, quantities]).cumcount()
    return pd.DataFrame({"report": report, "repeat": repeat, "row": quantities.index, "quantity": quantities})


def _contradicted(table: pd.DataFrame, winds: pd.DataFrame, value: Array) -> Array:
    """Return the rows of u and v that do not make up the speed of their own report, as when 0 stands for unknown.

    `winds` is the list from `_wind_rows`, and `value` has the value of every row of the table.
    """
    by_report = winds.set_index(["report", "repeat"])
    parts = [by_report.loc[by_report["quantity"] == quantity, "row"] for quantity in (SPEED, U, V)]
    rows = pd.concat(parts, axis=1, join="inner").to_numpy(int)  # (reports, 3): those of the speed, of u and of v

    units = texts_of(table, "units")
    to_si = units.map({unit: scale_of(unit, "m/s") for unit in units.unique()})
    speed, u, v = (value * to_si.to_numpy(float))[rows].T
    has_units = (units != "").to_numpy()[rows]
    are_comparable = has_units.all(axis=1) | ~has_units.any(axis=1)

    disagree = np.abs(np.hypot(u, v) - speed) > np.maximum(_ROUNDING, speed / 5)
    falsely_calm = (u == 0) & (v == 0) & (speed > _CALM)
    is_wrong = ((disagree & are_comparable) | falsely_calm) & (speed > 0)
    if is_wrong.any():
        warn(f"The wind components of {is_wrong.sum()} reports contradict the speed beside them, and are not used.")
    return rows[is_wrong, 1:].ravel()


def _is_analysed(names: Names, name: str, aloft: bool) -> bool:
    """Tell whether the state has this variable itself, at that kind of level."""
    index = names.index(name, aloft)
    needs_levels = aloft and not names_the_screen(lookup(names.aliases, name, name))
    return names.is_in_state(index) and names.has_levels(index) == needs_levels


def _pairs_to_convert(table: pd.DataFrame, winds: pd.DataFrame, names: Names) -> pd.DataFrame:
    """Pair each speed in `winds` with the direction of its report, unless that speed is analysed itself.

    Each pair has its 'report', and its rows in the table as 'row_of_speed' and 'row_of_direction'.
    """
    speeds = winds[winds["quantity"] == SPEED]
    is_variable = texts_of(table, SOURCE_STATUS)[winds.index] == NO_DIRECTION
    directions = winds[(winds["quantity"] == DIRECTION) & ~is_variable]
    pairs = speeds.merge(directions, on=["report", "repeat"], suffixes=("_of_speed", "_of_direction"))
    speed_rows = pairs["row_of_speed"]
    is_aloft = column_of(table, "pressure")[speed_rows] >= 0
    kinds = list(zip(table["variable"][speed_rows], is_aloft, strict=True))
    is_analysed = {(name, aloft): _is_analysed(names, name, aloft) for name, aloft in set(kinds)}
    return pairs.loc[[not is_analysed[kind] for kind in kinds]]


def _require_one_name(table: pd.DataFrame, winds: pd.DataFrame) -> None:
    """Raise an InputError if a report in `winds` has its speed, or its direction, under more than one name."""
    for quantity in SPEED, DIRECTION:
        rows = winds.index[winds["quantity"] == quantity]
        spellings = table["variable"][rows].str.lower()
        if (spellings.groupby(winds["report"]).nunique() > 1).any():
            raise InputError(
                f"a report has its {quantity} as {' and as '.join(spellings.unique())}. Rename all but one."
            )


def _mark_pairs(table: pd.DataFrame, speed_rows: Array, direction_rows: Array, is_duplicate: Array) -> None:
    """Give both rows of each pair one status, in place: a duplicate, or else flagged if either row was."""
    status = table.get(SOURCE_STATUS, pd.Series("", table.index)).to_numpy(object, copy=True)
    is_flagged = (status[speed_rows] == FLAGGED) | (status[direction_rows] == FLAGGED)
    pair_status = np.where(is_duplicate, DUPLICATE, np.where(is_flagged, FLAGGED, ""))
    status[speed_rows] = pair_status
    status[direction_rows] = pair_status
    table[SOURCE_STATUS] = status


def _directions_in_degrees(table: pd.DataFrame, value: Array, rows: Array) -> Array:
    """Return the wind directions of these rows in degrees, with NaN for those that are not from 0 to 360."""
    degrees = value[rows]
    if "units" in table:
        units = table["units"].to_numpy()[rows]
        for unit in set(units) - {""}:
            with concerning("the wind's direction"):
                scale, _ = conversion(unit, "degree")
            degrees[units == unit] *= scale
    return np.where((degrees >= 0) & (degrees <= _FULL_CIRCLE), degrees, np.nan)


def _convert_pairs(table: pd.DataFrame, value: Array, speed_rows: Array, direction_rows: Array) -> None:
    """Make each speed's row u and each direction's row v, in place, both with the error and the units of the speed."""
    speed = np.where(value[speed_rows] >= 0, value[speed_rows], np.nan)
    degrees = _directions_in_degrees(table, value, direction_rows)
    angle = np.radians(np.where(speed == 0, 0, degrees))  # a calm needs no direction
    for column in "error", "units":
        if column in table:
            table.loc[direction_rows, column] = table[column].to_numpy()[speed_rows]
    # A name such as ws10 keeps its height.
    is_at_10m = table["variable"][speed_rows].map(names_the_screen).to_numpy(bool)
    table.loc[speed_rows, "variable"] = np.where(is_at_10m, "10u", U)
    table.loc[speed_rows, "value"] = -speed * np.sin(angle)
    table.loc[direction_rows, "variable"] = np.where(is_at_10m, "10v", V)
    table.loc[direction_rows, "value"] = -speed * np.cos(angle)


def as_components(table: pd.DataFrame, names: Names) -> pd.DataFrame:
    """Return the table with each pair of a speed and a direction as u and v, both with the speed's error.

    The speed's row becomes u and the direction's v. Where the report has its components already, the pair is marked as
    a duplicate, unless they contradict the speed and so are flagged. A speed stays a speed if it is alone, or if it is
    analysed itself.
    """
    quantities = table["variable"].map({name: names.meaning(name) for name in table["variable"].unique()})
    if not (quantities == SPEED).any():
        return table
    table = table.copy()
    value = column_of(table, "value")
    winds = _wind_rows(table, quantities)
    contradicted = _contradicted(table, winds, value)
    if len(contradicted):
        table[SOURCE_STATUS] = texts_of(table, SOURCE_STATUS).mask(table.index.isin(contradicted), FLAGGED)
        value[contradicted] = np.nan

    pairs = _pairs_to_convert(table, winds, names)
    if pairs.empty:
        return table
    _require_one_name(table, winds)
    is_usable_u = (winds["quantity"] == U) & np.isfinite(value[winds.index])
    has_components = pairs["report"].isin(winds["report"][is_usable_u]).to_numpy()
    speed_rows = pairs["row_of_speed"].to_numpy()
    direction_rows = pairs["row_of_direction"].to_numpy()
    if has_components.any() or SOURCE_STATUS in table:
        _mark_pairs(table, speed_rows, direction_rows, is_duplicate=has_components)
    _convert_pairs(table, value, speed_rows[~has_components], direction_rows[~has_components])
    return table
