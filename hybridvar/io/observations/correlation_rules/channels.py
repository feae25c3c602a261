"""Correlate errors between the channels of a footprint, and read and write the file of their covariance."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.io.observations.correlating import Grouping
from hybridvar.io.observations.metadata import channel_labels
from hybridvar.io.text import reading_as
from hybridvar.observations import Observables, Observations, Status
from hybridvar.observations.correlations import ByChannel


@dataclass(frozen=True)
class Channels:
    """Correlate the errors within a footprint, by `covariance(channel, other)` in a NetCDF file, or `estimate`."""

    source: Path | Literal["estimate"]

    def grouping(self, name: str, reports: Observations, table: pd.DataFrame, observables: Observables) -> Grouping:
        channels = table["channel"].to_numpy(object)
        footprint = [reports.y, reports.x, reports.time]
        if self.source == "estimate":
            labels, number = np.unique(channels.astype(str), return_inverse=True)
            return Grouping(ByChannel(name, tuple(labels), None), footprint, number[:, None])
        with concerning(self.source):
            known, covariance = read_channel_covariance(self.source)
            number = pd.Index(known).get_indexer(channels)
            is_lacking = number < 0
            if len(offered := channels[is_lacking & (reports.status == Status.USED)]):
                raise InputError(
                    f"has no channel '{offered[0]}'. {suggest(offered[0], known)} To leave it out, list it in "
                    "observations.exclude."
                )
        sigma = np.where(is_lacking, reports.error, np.sqrt(covariance.diagonal())[number])
        apart = np.cumsum(is_lacking) * is_lacking  # a channel that is not used stays out of its footprint
        return Grouping(ByChannel(name, known, covariance), [*footprint, apart], np.maximum(number, 0)[:, None], sigma)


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
