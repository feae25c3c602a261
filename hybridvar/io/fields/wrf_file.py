"""WRF starts only from a file that is laid out as its own, so a result is written in the form of its input."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

_KEY = "hybridvar_form"  # in the encoding of Times, which goes wherever the dataset does


@dataclass(frozen=True)
class Form:
    data_model: Any
    dimensions: dict[str, int | None]  # None if unlimited
    variables: dict[str, tuple[Any, tuple[str, ...], dict[str, Any]]]  # type, dimensions and attributes
    attrs: dict[str, Any]

    def fits(self, dataset: xr.Dataset) -> bool:
        """Not if it has gained a dimension, as the members have, or if the input was packed."""
        packed = any("scale_factor" in attrs for _, _, attrs in self.variables.values())
        return set(dataset.dims) <= set(self.dimensions) and not packed

    def write(self, path: Path, dataset: xr.Dataset) -> None:
        with netCDF4.Dataset(path, "w", format=self.data_model) as file:
            file.setncatts(self.attrs | dict(dataset.attrs))
            for name, size in self.dimensions.items():
                file.createDimension(name, size and dataset.sizes.get(name, size))
            held = {name: own for name, own in self.variables.items() if name in dataset.variables}
            for name, (dtype, dims, attrs) in held.items():  # all before any values, or the header moves each time
                variable = file.createVariable(name, dtype, dims, fill_value=attrs.get("_FillValue"))
                variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
            for name, (dtype, dims, attrs) in held.items():
                own = dataset.variables[name]
                values = own.set_dims([dim for dim in dims if dim in own.dims or dim == "Time"]).values
                if dtype == "S1":
                    values = np.ascontiguousarray(values.astype(f"S{self.dimensions[dims[-1]]}"))[..., None].view("S1")
                elif values.dtype.kind == "M":
                    values = netCDF4.date2num(values.astype("datetime64[us]").astype(object), attrs["units"])
                elif values.dtype.kind == "f":
                    values = np.ma.masked_invalid(np.round(values) if np.dtype(dtype).kind in "iu" else values)
                file[name][...] = values


def with_form(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    with netCDF4.Dataset(path) as file:
        dataset.variables["Times"].encoding[_KEY] = Form(
            file.data_model,
            {name: None if own.isunlimited() else len(own) for name, own in file.dimensions.items()},
            {name: (own.dtype, own.dimensions, own.__dict__) for name, own in file.variables.items()},
            file.__dict__,
        )
    return dataset


def form_of(dataset: xr.Dataset) -> Form | None:
    form = dataset.variables["Times"].encoding.get(_KEY) if "Times" in dataset.variables else None
    return form if form and form.fits(dataset) else None
