"""The user's fields and observations at each date that tuning uses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.config import variant
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.geometry import Space
from hybridvar.io.datasets import time_of
from hybridvar.io.layout import Layout
from hybridvar.io.observations import sites, to_observations
from hybridvar.observations import Observations
from hybridvar.workflows.inputs import Inputs
from hybridvar.workflows.step import Forecast

_WINDOW = "3 h"  # either side of each date in a series, unless the configuration gives another


@dataclass(frozen=True)
class Date:
    layout: Layout
    forecast: Forecast
    observations: Observations
    table: pd.DataFrame

    @property
    def space(self) -> Space:
        return self.layout.space


def dates(inputs: Inputs, times: list[str] | None, skip: int = 0) -> Iterator[Date]:
    """One at a time, so that a long series needs no more memory than a single date."""
    window = inputs.config.observations.window or _WINDOW
    for time in (times or [""])[skip:]:
        own = inputs
        if time:
            own = replace(inputs, config=variant(inputs.config, {"input.time": time, "observations.window": window}))
        table = own.table()
        if len(times or ()) > 1 and "time" not in table and not own.is_dated("observations"):
            raise InputError("tuning.times: the observations need a 'time' column, or a date pattern in their path.")
        by_path = own.is_dated("ensemble") or own.is_dated("background")
        layout, forecast = own.forecast(table["variable"].unique().tolist())
        if len(times or ()) > 1 and time_of(layout.background) is None and not by_path:
            raise InputError("tuning.times: the fields need a valid time, or a date pattern in their path.")
        yield Date(layout, forecast, to_observations(table, layout, own.usage()), table)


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
