"""Write a result in the form of its WRF input, because WRF starts only from a file that is laid out as its own."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

_HEADER_KEY = "hybridvar_header"  # in the encoding of Times, which goes wherever the dataset does


@dataclass(frozen=True)
class FileHeader:
    """A FileHeader holds a NetCDF file's format, dimensions, variables and global attributes."""

    data_model: Any
    dimensions: dict[str, int | None]  # None if unlimited
    variables: dict[str, tuple[Any, tuple[str, ...], dict[str, Any]]]  # type, dimensions and attributes
    attrs: dict[str, Any]

    def fits(self, dataset: xr.Dataset) -> bool:
        """Return whether a dataset can be written under this header.

        It cannot if it has gained a dimension, as the members have, or if the input was packed.
        """
        is_packed = any("scale_factor" in attrs for _, _, attrs in self.variables.values())
        return set(dataset.dims) <= set(self.dimensions) and not is_packed

    def write(self, path: Path, dataset: xr.Dataset) -> None:
        """Write those of the header's variables that the dataset has, with its order, types and attributes."""
        names = [name for name in self.variables if name in dataset.variables]
        with netCDF4.Dataset(path, "w", format=self.data_model) as file:
            file.setncatts(self.attrs | dict(dataset.attrs))
            for dim, size in self.dimensions.items():
                file.createDimension(dim, dataset.sizes.get(dim, size) if size else size)
            for name in names:  # all are defined before any has values, or the header moves each time
                dtype, dims, attrs = self.variables[name]
                variable = file.createVariable(name, dtype, dims, fill_value=attrs.get("_FillValue"))
                variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
            for name in names:
                file[name][...] = self._as_stored(name, dataset.variables[name])

    def _as_stored(self, name: str, variable: xr.Variable) -> Any:
        """Return a variable's values as the file holds them: texts as characters, times as numbers, and NaN masked."""
        dtype, dims, attrs = self.variables[name]
        values = variable.set_dims([dim for dim in dims if dim in variable.dims or dim == "Time"]).values
        if dtype == "S1":
            text_length = self.dimensions[dims[-1]]
            texts = np.ascontiguousarray(values.astype(f"S{text_length}"))
            return texts[..., None].view("S1")
        if values.dtype.kind == "M":
            return netCDF4.date2num(values.astype("datetime64[us]").astype(object), attrs["units"])
        if values.dtype.kind == "f":
            is_stored_whole = np.dtype(dtype).kind in "iu"
            return np.ma.masked_invalid(np.round(values) if is_stored_whole else values)
        return values


def with_header(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """Record the header of the WRF file at `path` in its dataset, which is changed in place and returned."""
    with netCDF4.Dataset(path) as file:
        dimensions = {name: None if dim.isunlimited() else len(dim) for name, dim in file.dimensions.items()}
        variables = {
            name: (variable.dtype, variable.dimensions, variable.__dict__) for name, variable in file.variables.items()
        }
        header = FileHeader(file.data_model, dimensions, variables, attrs=file.__dict__)
    dataset.variables["Times"].encoding[_HEADER_KEY] = header
    return dataset


def header_of(dataset: xr.Dataset) -> FileHeader | None:
    """Return the header of the WRF file that a dataset came from, or None if there is none that it still fits."""
    if "Times" not in dataset.variables:
        return None
    header = dataset.variables["Times"].encoding.get(_HEADER_KEY)
    return header if header and header.fits(dataset) else None
