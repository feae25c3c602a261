"""Decide which reports are withheld or excluded."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest, warn
from hybridvar.io.observations.cells import texts_of
from hybridvar.io.observations.formats.columns import SOURCE
from hybridvar.io.observations.radiances import rows_called
from hybridvar.observations import Observations
from hybridvar.observations.batch import bare_station

_PLACE_DECIMALS = 3  # positions on the grid that agree to these decimals are one place


def _scrambled(key: str) -> int:
    """Return a number of 32 bits that seems random, but depends on the key alone."""
    return np.random.SeedSequence(zlib.crc32(key.encode())).generate_state(1)[0]


def in_fraction(keys: Iterable[str], fraction: float) -> Array:
    """Tell which keys belong to a fixed fraction of all possible ones, whatever else is in the table."""
    return np.fromiter(map(_scrambled, keys), float) < fraction * 2**32


def site_numbers(observations: Observations) -> Array:
    """Return the number of each report's site: its station, or its place if it has no name.

    The sites are numbered in order of y, so that near numbers are near in y.
    """
    y = np.nan_to_num(np.round(observations.y, _PLACE_DECIMALS), nan=-1)
    x = np.nan_to_num(np.round(observations.x, _PLACE_DECIMALS), nan=-1)
    is_unnamed = observations.station < 0
    identities = np.column_stack([observations.station, y * is_unnamed, x * is_unnamed])

    by_y = np.lexsort([x, y])
    _, first_report, site = np.unique(identities[by_y], axis=0, return_index=True, return_inverse=True)
    rank_of_site = np.argsort(np.argsort(first_report))
    numbers_by_y = rank_of_site[site.ravel()]
    return numbers_by_y[np.argsort(by_y)]


def _without_leading_zeros(column: pd.Series) -> pd.Series:
    """Return a column as texts in which a number has no leading zeros, so that the station 01001 matches 1001."""
    codes, distinct = pd.factorize(column.astype(str))
    return pd.Series(distinct.map(bare_station).take(codes))


def _is_among(column: pd.Series, wanted: Any) -> Array:
    """Tell which cells of a column have the wanted value, or one of a list of them."""
    values = pd.Series(np.atleast_1d(np.array(wanted, object)))
    if pd.api.types.is_numeric_dtype(column):
        return column.isin(pd.to_numeric(values, errors="coerce").dropna()).to_numpy()
    return _without_leading_zeros(column).isin(_without_leading_zeros(values)).to_numpy()


def rows_matching(table: pd.DataFrame, rule: Mapping[str, Any] | None, key: str) -> Array:
    """Tell which rows have one of the listed values in each of the columns that a rule lists. No rule matches none.

    Messages name the rule as `observations.<key>`.
    """
    if not rule or table.empty:
        return np.zeros(len(table), bool)
    headings = {str(heading).lower(): heading for heading in table.columns}
    matches = np.ones(len(table), bool)
    for name, wanted in rule.items():
        if str(name).lower() not in headings:
            visible = [heading for heading in table.columns if heading != SOURCE]
            raise InputError(f"observations.{key}: there is no column '{name}'. {suggest(name, visible)}")
        is_listed = _is_among(table[headings[str(name).lower()]], wanted)
        if str(name).lower() == "variable":
            for variable in np.atleast_1d(wanted):
                is_listed = is_listed | rows_called(table, str(variable))
        matches &= is_listed
    if not matches.any():
        warn(f"observations.{key} matches no observation.")
    return matches


def withheld(table: pd.DataFrame, rule: Any, y: Array, x: Array) -> Array:
    """Tell which rows are withheld by a rule, which is a fraction of the stations or a mapping from columns to values.

    For a report without a station, its position (y, x) on the grid stands in.
    """
    if not rule or table.empty:
        return np.zeros(len(table), bool)
    if isinstance(rule, Mapping):
        return rows_matching(table, rule, "withhold")
    y_text = pd.Series(np.round(y, _PLACE_DECIMALS), table.index).astype(str)
    x_text = pd.Series(np.round(x, _PLACE_DECIMALS), table.index).astype(str)
    places = (y_text + " " + x_text).fillna("")
    stations = texts_of(table, "station")
    codes, site_names = pd.factorize(stations.where(stations != "", places))
    is_withheld = in_fraction(site_names, rule)[codes]
    if not is_withheld.any():
        warn("observations.withhold matches no observation.")
    return is_withheld
