"""From the types, places and channels of a table's rows to the correlations between their errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import concerning, suggest, warn
from hybridvar.io.observations.cells import texts_of
from hybridvar.io.observations.metadata import labels_of
from hybridvar.observations import Observables, Observations
from hybridvar.observations.batch import CHANNEL
from hybridvar.observations.correlations import Correlations
from hybridvar.observations.kernels import ErrorKernel


@dataclass(frozen=True)
class Grouping:
    """A Grouping holds how the errors of the reports of one type are correlated."""

    kernel: ErrorKernel
    keys: list[Array]  # reports that are equal in all of these make a group
    coordinates: Array  # (p, dimensions). The kernel may be given further dimensions, which are 0.
    sigma: Array | None = None  # in place of the reports' own errors


class Rule(Protocol):
    """A Rule is one kind of correlation, as it is configured for one type of report."""

    def grouping(self, name: str, reports: Observations, table: pd.DataFrame, observables: Observables) -> Grouping:
        """Group the reports of the type `name`. `table` holds their rows, each with a text as its `channel`."""


def with_correlations(
    table: pd.DataFrame,
    reports: Observations,
    observables: Observables,
    rules: Mapping[str, Rule],
    error_factors: Mapping[str, float],
) -> Observations:
    """Give the reports the correlations of their errors, by the rule for each type.

    A row without a `channel` has its variable's name for one.
    """
    types = texts_of(table, "type").str.lower().to_numpy(object)
    channels = np.array([*observables.names, ""], object)[reports.variable]
    labels = labels_of(table, CHANNEL)
    channels = np.where(labels == "", channels, labels)
    is_placed = (reports.variable >= 0) & np.isfinite(reports.y + reports.x)
    factors = {name.lower(): factor for name, factor in error_factors.items()}

    kernels: list[ErrorKernel] = []
    kernel = np.zeros(len(reports), int)
    group = np.full(len(reports), -1)
    coordinates = np.zeros((len(reports), 0))
    error = reports.error.copy()
    for name, rule in rules.items():
        rows = np.flatnonzero((types == name.lower()) & is_placed)
        if not len(rows):
            if len(table) and name.lower() not in types:
                advice = suggest(name, sorted(set(types) - {""})) if any(types) else "They have no column 'type'."
                warn(f"observations.correlations: no observation has the type '{name}'. {advice}")
            continue
        with concerning(f"observations.correlations.{name}"):
            grouping = rule.grouping(name, reports[rows], table.iloc[rows].assign(channel=channels[rows]), observables)
        kernel[rows] = len(kernels)
        kernels.append(grouping.kernel)
        group[rows] = group.max() + 1 + pd.MultiIndex.from_arrays(grouping.keys).factorize()[0]
        dimensions = grouping.coordinates.shape[1]
        coordinates = np.pad(coordinates, [(0, 0), (0, max(dimensions - coordinates.shape[1], 0))])
        coordinates[rows, :dimensions] = grouping.coordinates
        if grouping.sigma is not None:
            error[rows] = grouping.sigma * factors.get(name.lower(), 1)
    if not kernels:
        return reports
    return replace(reports, error=error, correlations=Correlations(tuple(kernels), kernel, group, coordinates))
