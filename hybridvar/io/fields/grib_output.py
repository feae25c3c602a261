"""Results as GRIB: the input's own messages, with new values."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import ordered_like
from hybridvar.errors import InputError
from hybridvar.io.fields.conventions import grib_levels
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.grib import stacks_in
from hybridvar.io.fields.grib_messages import Message, library, positions_of, scanning

_LEAST_BITS = 16
_MISSING = 9.999e20


def _at_level(array: xr.DataArray, message: Message) -> xr.DataArray | None:
    """None if input.select has left that level out."""
    if (levels := next(iter(grib_levels(array, message.kind[0])), None)) is None:
        return array
    if not (found := np.flatnonzero(np.isclose(levels.values, message.level))).size:
        return None
    return array.isel({levels.dims[0]: found[0]}) if levels.ndim else array


def _as_scanned(field: xr.DataArray, positions: Any) -> np.ndarray:
    """The members were put in one order, and this one's file may have had another."""
    values = field.values
    for axis, own in enumerate(positions if positions and positions[0].ndim == 1 and field.ndim == 2 else ()):
        values = values.take(ordered_like(field[field.dims[axis]].values, own), axis)
    return values


def _fill(handle: Any, field: np.ndarray) -> None:
    eccodes, values = library(), np.empty(field.size)
    eccodes.codes_set(handle, "missingValue", _MISSING)
    values[scanning(handle)] = np.where(np.isnan(field), _MISSING, field.astype(float))
    if np.array_equal(values.astype(np.float32), eccodes.codes_get_values(handle).astype(np.float32)):
        return
    # A constant field has no bits at all, and a coarse packing would swallow small increments.
    bits = max(eccodes.codes_get(handle, "bitsPerValue"), _LEAST_BITS)
    eccodes.codes_set(handle, "decimalScaleFactor", 0)
    eccodes.codes_set(handle, "bitsPerValue", bits)
    if (values == _MISSING).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    eccodes.codes_set_values(handle, values)


def write_grib(
    target: Path, sources: Sequence[Path], dataset: xr.Dataset, member: Any = None, selected: Collection[str] = ()
) -> None:
    """One state in the messages of the sources' first member or, with a `member` dimension, each in its own."""
    before, grids = 0, {}  # the members of earlier files, and the positions of each grid
    with target.open("wb") as file:
        for source in sources if member else sources[:1]:
            stacks = stacks_in(source, time_of(dataset), selected)
            if lacking := set(dataset.data_vars) - {stack.name for stack in stacks}:
                raise InputError(f"grib_output: '{lacking.pop()}' has no message in {source} to be written into.")
            fields = [
                (message, dataset[stack.name].isel({member: before + number}, missing_dims="ignore"))
                for stack in stacks
                for number, levels in enumerate(stack.messages if member else stack.messages[:1])
                for message in levels
                if stack.name in dataset
            ]
            for message, array in sorted(fields, key=lambda pair: pair[0].place.spans[-1]):
                if (field := _at_level(array, message)) is None:
                    continue
                if message.grid not in grids:
                    grids[message.grid] = positions_of(message.place)[1]
                with message.place.opened() as handle:
                    try:
                        _fill(handle, _as_scanned(field, grids[message.grid]))
                    except library().CodesInternalError as error:
                        raise InputError(f"grib_output: '{field.name}' cannot be encoded ({error}).") from None
                    file.write(library().codes_get_message(handle))
            before += max(len(stack.members) for stack in stacks)
