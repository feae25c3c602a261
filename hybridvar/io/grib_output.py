"""Results as GRIB: the input's own messages, with new values."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.errors import InputError
from hybridvar.io.datasets import time_of

_KEYS = "paramId", "typeOfLevel", "stepType"  # that tell variables apart
_LEAST_BITS = 16
_MISSING = 9.999e20


def _messages(eccodes: Any, path: Path, time: np.datetime64 | None) -> Iterator[Any]:
    wanted = None if time is None else "".join(filter(str.isdigit, np.datetime_as_string(time, "m")))
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            try:
                date, clock = (eccodes.codes_get(message, key, int) for key in ("validityDate", "validityTime"))
                if wanted in (None, f"{date:08d}{clock:04d}"):
                    yield message
            finally:
                eccodes.codes_release(message)


def _field(eccodes: Any, message: Any, dataset: xr.Dataset) -> xr.DataArray | None:
    """The message's variable at its level."""
    wanted, level = [str(eccodes.codes_get(message, key)) for key in _KEYS], eccodes.codes_get(message, "level", float)
    for array in dataset.data_vars.values():
        if [str(array.attrs.get(f"GRIB_{key}")) for key in _KEYS] == wanted:
            listed = [*array.dims, *str(array.encoding.get("coordinates", "")).split()]
            levels = next(
                (array[name] for name in listed if str(name).startswith(wanted[1]) and name in array.coords), None
            )
            if levels is None:
                return array
            if (found := np.flatnonzero(np.isclose(levels.values, level))).size:
                return array.isel({levels.dims[0]: found[0]}) if levels.ndim else array
    return None


def _fill(eccodes: Any, message: Any, values: np.ndarray) -> None:
    for key in "jPointsAreConsecutive", "alternativeRowScanning":
        if eccodes.codes_is_defined(message, key) and eccodes.codes_get(message, key):
            raise InputError(f"grib_output: the input has {key} set, which cannot be written back.")
    eccodes.codes_set(message, "missingValue", _MISSING)
    values = np.where(np.isnan(values), _MISSING, values.astype(float)).ravel()
    if np.array_equal(values.astype(np.float32), eccodes.codes_get_values(message).astype(np.float32)):
        return
    # A constant field has no bits at all, and a coarse packing would swallow small increments.
    bits = max(eccodes.codes_get(message, "bitsPerValue"), _LEAST_BITS)
    eccodes.codes_set(message, "decimalScaleFactor", 0)
    eccodes.codes_set(message, "bitsPerValue", bits)
    if (values == _MISSING).any():
        eccodes.codes_set(message, "bitmapPresent", 1)
    eccodes.codes_set_values(message, values)


def write_grib(target: Path, sources: Sequence[Path], dataset: xr.Dataset, member: Any = None) -> None:
    """One state in the messages of the sources' first member or, with a `member` dimension, each in its own."""
    import eccodes

    written: set[tuple[Any, ...]] = set()
    with target.open("wb") as file:
        for index, source in enumerate(sources if member else sources[:1]):
            for message in _messages(eccodes, source, time_of(dataset)):
                if (field := _field(eccodes, message, dataset)) is None:
                    continue
                own = 0
                if member in field.dims:
                    numbered = len(sources) != dataset.sizes[member]
                    own = (
                        dataset[member].values.tolist().index(eccodes.codes_get(message, "number"))
                        if numbered
                        else index
                    )
                    field = field.isel({member: own})
                if (key := (field.name, eccodes.codes_get(message, "level", float), own)) in written:
                    continue
                written.add(key)
                try:
                    _fill(eccodes, message, field.values)
                except eccodes.CodesInternalError as error:
                    raise InputError(f"grib_output: '{field.name}' cannot be encoded ({error}).") from None
                file.write(eccodes.codes_get_message(message))
    expected = sum(array.size for array in dataset.data_vars.values() if "GRIB_numberOfPoints" in array.attrs)
    points = {name: array.attrs.get("GRIB_numberOfPoints", 0) for name, array in dataset.data_vars.items()}
    if sum(points[name] for name, *_ in written) != expected:
        raise InputError(
            "grib_output: some fields have no message of their own in the input, so it cannot be written back."
        )
