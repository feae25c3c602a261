"""The user's fields and observations at each date that tuning uses."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.reading import Date, read_date
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.observations.selection import sites
from hybridvar.observations import Observations


def dates(inputs: Inputs, times: list[str] | None, skip: int = 0) -> Iterator[Date]:
    """One at a time, so that a long series needs no more memory than a single date."""
    for time in (times or [""])[skip:]:
        own = replace(inputs.varied({"input.time": time}), in_series=True) if time else inputs
        date, by_path = read_date(own), own.is_dated("ensemble") or own.is_dated("background")
        if len(times or ()) > 1 and "time" not in date.table and not own.is_dated("observations"):
            raise InputError("tuning.times: the observations need a 'time' column, or a date pattern in their path.")
        if len(times or ()) > 1 and time_of(date.layout.background) is None and not by_path:
            raise InputError("tuning.times: the fields need a valid time, or a date pattern in their path.")
        yield date


def folds_of(observations: Observations, folds: int | str, table: pd.DataFrame | None = None) -> Array:
    """Each row's fold, from 0: by a column of the table, or else by dealing out the stations at random."""
    if isinstance(folds, int):
        site = sites(observations)
        return np.random.default_rng(0).permutation(site.max(initial=0) + 1)[site] % folds
    columns = {} if table is None else {str(name).lower(): name for name in table}
    with concerning("tuning.folds"):
        if table is None or folds.lower() not in columns:
            advice = suggest(folds, columns) if columns else "Give a number."
            raise InputError(f"the observations have no column '{folds}'. {advice}")
        codes, values = pd.factorize(table[columns[folds.lower()]], sort=True, use_na_sentinel=False)
        if len(values) < 2:
            raise InputError(f"the column '{folds}' must hold at least two folds.")
    return codes
