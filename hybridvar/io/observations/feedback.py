"""Build `feedback.nc`, which says what became of every observation."""

import re
from collections.abc import Mapping

import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.observations.batch import status_names

_NOT_IN_NETCDF_NAMES = re.compile(r"^\W|[/\x00-\x1f]")
_UNITS = {"pressure": "Pa", "latitude": "degrees_north", "longitude": "degrees_east"}


def feedback(table: pd.DataFrame, status: Array, results: Mapping[str, tuple[Array, str]]) -> xr.Dataset:
    """Return a dataset along 'obs' with the table's own columns, then the results, then each status as text.

    `results` maps a name to its values and its description. A column whose name is taken gets the prefix 'input_'.
    """
    dataset = xr.Dataset(attrs={"comment": "Departures and errors used are in the units of the analysed variable."})
    for heading, column in table.items():
        name = _NOT_IN_NETCDF_NAMES.sub("_", str(heading))
        while name in (*results, "status", "obs", *dataset):
            name = f"input_{name}"
        values = column.to_numpy()
        is_storable = values.dtype.kind in "fiubM"  # as numbers, booleans or times
        dataset[name] = ("obs", values if is_storable else column.astype(str).to_numpy(str))
    for name, units in _UNITS.items():
        if name in dataset:
            dataset[name].attrs["units"] = units
    for name, (values, description) in results.items():
        dataset[name] = ("obs", values, {"long_name": description})
    dataset["status"] = ("obs", status_names(status))
    return dataset


def in_errors(feedback: xr.Dataset, departure: str) -> Array:
    """Return the size of 'fg_depar' or 'an_depar' in units of each report's error, as the analysis weighed it."""
    is_transformed = "error_transformed" in feedback
    departures = feedback[f"{departure}_transformed" if is_transformed else departure]
    error = feedback["error_transformed" if is_transformed else "error_used"]
    return (abs(departures) / error.where(error > 0)).values
