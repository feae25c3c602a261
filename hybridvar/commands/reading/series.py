"""Read the user's fields and observations at each date that tuning uses, and deal the observations into folds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.commands.reading.date import Date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.sampled import open_date
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.observations.selection import site_numbers
from hybridvar.observations import Observations


def _require_dated(inputs: Inputs, date: Date) -> None:
    """Refuse observations or fields that would be the same at every date of a series."""
    if "time" not in date.table and not inputs.is_dated("observations"):
        raise InputError("tuning.times: the observations need a 'time' column, or a date pattern in their path.")
    has_dated_path = inputs.is_dated("ensemble") or inputs.is_dated("background")
    if time_of(date.layout.background) is None and not has_dated_path:
        raise InputError("tuning.times: the fields need a valid time, or a date pattern in their path.")


def dates(inputs: Inputs, times: list[str] | None, skip: int = 0) -> Iterator[Date]:
    """Yield the date of each of the `times` after the first `skip`, or without any times the configured date.

    They are read one at a time, so that a long series needs no more memory than a single date.
    """
    for time in (times or [""])[skip:]:
        at_time = replace(inputs.varied({"input.time": time}), in_series=True) if time else inputs
        date = open_date(at_time)
        if times and len(times) > 1:
            _require_dated(at_time, date)
        yield date


def folds_of(observations: Observations, folds: int | str, table: pd.DataFrame | None = None) -> Array:
    """Return each row's fold, from 0: by the column `folds` of the table, or by dealing the stations into so many."""
    if isinstance(folds, int):
        site = site_numbers(observations)
        return np.random.default_rng(0).permutation(site.max(initial=0) + 1)[site] % folds
    columns = {} if table is None else {str(name).lower(): name for name in table}
    with concerning("tuning.folds"):
        if table is None or folds.lower() not in columns:
            advice = suggest(folds, columns) if columns else "Give a number."
            raise InputError(f"the observations have no column '{folds}'. {advice}")
        fold, labels = pd.factorize(table[columns[folds.lower()]], sort=True, use_na_sentinel=False)
        if len(labels) < 2:
            raise InputError(f"the column '{folds}' must hold at least two folds.")
    return fold
