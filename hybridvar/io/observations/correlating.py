"""From the types, places and channels of a table's rows to the correlations between their errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.io.observations.selection import texts_of
from hybridvar.io.text import reading_as
from hybridvar.observations import Observables, Observations
from hybridvar.observations.correlations import ByChannel, ByDistance, Correlations, Kernel
from hybridvar.observations.thinning import log_pressure

_SCALE_HEIGHT = 7600.0  # m in a unit of ln p
_DIMENSIONS = 4  # of a report's coordinates, at most


@dataclass(frozen=True)
class Grouping:
    """A Grouping holds how the errors of the reports of one type are correlated."""

    kernel: Kernel
    keys: list[Array]  # reports that are equal in all of these make a group
    coordinates: Array
    sigma: Array | None = None  # in place of the reports' own errors


class Rule(Protocol):
    """A Rule is one kind of correlation, as it is configured for one type of report."""

    def grouping(self, name: str, reports: Observations, channels: Array, observables: Observables) -> Grouping:
        """Group the reports of the type `name`. `channels` are their labels."""


@dataclass(frozen=True)
class Distance:
    """Distance correlates the errors of one variable as exp(−r/length), within one slot of a window."""

    length: float

    def grouping(self, name: str, reports: Observations, channels: Array, observables: Observables) -> Grouping:
        grid = observables.space.grid
        places = grid.cartesian(reports.y, reports.x) / self.length
        periods = np.zeros(places.shape[1]) if grid.box is None else grid.box / self.length
        keys = [reports.variable, reports.slot, channels]
        level = log_pressure(observables, reports)
        if not grid.units:  # which cannot be compared with a height
            return Grouping(ByDistance(name, periods), [*keys, level], places)
        scales = np.array([abs(variable.coordinate.scale or _SCALE_HEIGHT) for variable in observables.variables])
        height = level * scales[reports.variable] / self.length
        return Grouping(ByDistance(name, np.append(periods, 0)), keys, np.column_stack([places, height]))


@dataclass(frozen=True)
class Channels:
    """Channels correlates the errors within a footprint, by the covariance in a file, or else by an estimate."""

    path: Path | None

    def grouping(self, name: str, reports: Observations, channels: Array, observables: Observables) -> Grouping:
        footprint = [reports.y, reports.x, reports.time]
        if self.path is None:
            labels, number = np.unique(channels.astype(str), return_inverse=True)
            return Grouping(ByChannel(name, tuple(labels), None), footprint, number[:, None])
        with concerning(self.path):
            known, covariance = read_channel_covariance(self.path)
            number = pd.Index(known).get_indexer(channels)
            if np.any(number < 0):
                lacking = channels[number < 0][0]
                raise InputError(f"has no channel '{lacking}'. {suggest(lacking, known)}")
        sigma = np.sqrt(covariance.diagonal())[number]
        return Grouping(ByChannel(name, known, covariance), footprint, number[:, None], sigma)


def channel_labels(values: pd.Series) -> Array:
    """Write channels as texts, so that 5, 5.0 and '05' are the same. A missing one is empty."""
    numbers = pd.to_numeric(values, errors="coerce")
    texts = values.astype(object).where(values.notna(), "").astype(str).str.strip()
    return np.where(numbers.notna(), numbers.map("{:.10g}".format), texts).astype(object)


def read_channel_covariance(path: Path) -> tuple[tuple[str, ...], Array]:
    """Read the labels of the channels and their covariance, which must be symmetric and positive definite."""
    with reading_as("NetCDF"):
        dataset = xr.load_dataset(path, engine="netcdf4")
    if "covariance" not in dataset or set(dataset["covariance"].dims) != {"channel", "other"}:
        raise InputError("needs a variable covariance(channel, other).")
    if "channel" not in dataset.coords:
        raise InputError("needs a coordinate 'channel', with the label of each.")
    labels = channel_labels(pd.Series(dataset["channel"].values.astype(str)))
    others = channel_labels(pd.Series(dataset["other"].values.astype(str))) if "other" in dataset.coords else labels
    covariance = dataset["covariance"].transpose("channel", "other").values.astype(float)
    if len(set(labels)) < len(labels) or sorted(others) != sorted(labels) or covariance.shape[1] != len(labels):
        raise InputError("needs each channel once along 'channel', and once along 'other'.")
    covariance = covariance[:, pd.Index(others).get_indexer(labels)]
    if not (np.isfinite(covariance).all() and np.allclose(covariance, covariance.T, 1e-5, 1e-6 * covariance.max())):
        raise InputError("its covariance is not finite and symmetric.")
    if np.linalg.eigvalsh(covariance).min() <= 0:
        raise InputError("its covariance is not positive definite. Raise its smallest eigenvalues.")
    return tuple(labels), (covariance + covariance.T) / 2


def channel_covariance_dataset(kernel: ByChannel) -> xr.Dataset:
    """Lay out a covariance between channels as `read_channel_covariance` takes it."""
    channels = list(kernel.channels)
    covariance = ("channel", "other"), kernel.covariance, {"long_name": f"covariance of the errors of {kernel.name}"}
    return xr.Dataset({"covariance": covariance}, {"channel": channels, "other": channels})


def with_channels(table: pd.DataFrame, reports: Observations) -> Observations:
    """Number the channels of the reports, if the table has them, so that no check takes two for one measurement."""
    if "channel" not in table:
        return reports
    return replace(reports, channel=pd.factorize(channel_labels(table["channel"]), sort=True)[0])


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
    if "channel" in table:
        labels = channel_labels(table["channel"])
        channels = np.where(labels == "", channels, labels)
    is_placed = (reports.variable >= 0) & np.isfinite(reports.y + reports.x)
    factors = {name.lower(): factor for name, factor in error_factors.items()}

    kernels: list[Kernel] = []
    kernel = np.zeros(len(reports), int)
    group = np.full(len(reports), -1)
    coordinates = np.zeros((len(reports), _DIMENSIONS))
    error = reports.error.copy()
    for name, rule in rules.items():
        rows = np.flatnonzero((types == name.lower()) & is_placed)
        if not len(rows):
            if len(table) and name.lower() not in types:
                advice = suggest(name, sorted(set(types) - {""})) if any(types) else "They have no column 'type'."
                warn(f"observations.correlations: no observation has the type '{name}'. {advice}")
            continue
        with concerning(f"observations.correlations.{name}"):
            grouping = rule.grouping(name, reports[rows], channels[rows], observables)
        kernel[rows] = len(kernels)
        kernels.append(grouping.kernel)
        group[rows] = group.max() + 1 + pd.MultiIndex.from_arrays(grouping.keys).factorize()[0]
        coordinates[rows, : grouping.coordinates.shape[1]] = grouping.coordinates
        if grouping.sigma is not None:
            error[rows] = grouping.sigma * factors.get(name.lower(), 1)
    if not kernels:
        return reports
    return replace(reports, error=error, correlations=Correlations(tuple(kernels), kernel, group, coordinates))
