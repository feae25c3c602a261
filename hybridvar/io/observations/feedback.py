"""`feedback.nc`: what became of every observation."""

import re
from collections.abc import Mapping

import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.observations.batch import status_names


def feedback(table: pd.DataFrame, status: Array, results: Mapping[str, tuple[Array, str]]) -> xr.Dataset:
    """The table's own columns, then each result with its description, then the status as text."""
    dataset = xr.Dataset(attrs={"comment": "Departures and errors used are in the units of the analysed variable."})
    for heading, column in table.items():
        name = re.sub(r"^\W|[/\x00-\x1f]", "_", str(heading))
        while name in (*results, "status", "obs", *dataset):
            name = f"input_{name}"
        values = column.to_numpy()
        dataset[name] = ("obs", values if values.dtype.kind in "fiubM" else column.astype(str).to_numpy(str))
    for name, units in ("pressure", "Pa"), ("latitude", "degrees_north"), ("longitude", "degrees_east"):
        if name in dataset:
            dataset[name].attrs["units"] = units
    for name, (values, description) in results.items():
        dataset[name] = ("obs", values, {"long_name": description})
    dataset["status"] = ("obs", status_names(status))
    return dataset
