"""Write results as GRIB, by putting new values into the input's own messages."""

from collections.abc import Collection, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, ordered_like
from hybridvar.errors import InputError
from hybridvar.io.fields.conventions import grib_levels
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.grib import Stack, stacks_in
from hybridvar.io.fields.grib_messages import GribMessage, grid_of, library, scanning_order
from hybridvar.io.fields.statistics import are_members

_LEAST_BITS = 16
_MISSING = 9.999e20


def _at_level(array: xr.DataArray, message: GribMessage) -> xr.DataArray | None:
    """Return a variable at the level of a message, or None if `input.select` has left that level out."""
    level_coords = grib_levels(array, message.level_type)
    if not level_coords:
        return array
    levels = level_coords[0]
    matches = np.flatnonzero(np.isclose(levels.values, message.level, atol=0))
    if not matches.size:
        return None
    return array.isel({levels.dims[0]: matches[0]}) if levels.ndim else array


def _in_message_order(field: xr.DataArray, positions: tuple[Array, Array] | None) -> Array:
    """Return a field's values in the order of a message's rows of latitude and columns of longitude, if it has such.

    All members were put in one order when they were read, and this one's file may have had another.
    """
    values = field.values
    if positions and positions[0].ndim == 1 and field.ndim == 2:
        for axis, in_message in enumerate(positions):
            in_field = field[field.dims[axis]].values
            values = values.take(ordered_like(in_field, in_message), axis)
    return values


def _set_values(handle: Any, field: Array) -> None:
    """Put a field into a message, with a bitmap for any NaN. One that holds these values already is left alone."""
    eccodes = library()
    eccodes.codes_set(handle, "missingValue", _MISSING)
    values = np.empty(field.size)
    values[scanning_order(handle)] = np.where(np.isnan(field), _MISSING, field.astype(float))
    if np.array_equal(values.astype(np.float32), eccodes.codes_get_values(handle).astype(np.float32)):
        return
    # A constant field has no bits at all, and a coarse packing would swallow small increments.
    bits = max(eccodes.codes_get(handle, "bitsPerValue"), _LEAST_BITS)
    eccodes.codes_set(handle, "decimalScaleFactor", 0)
    eccodes.codes_set(handle, "bitsPerValue", bits)
    if (values == _MISSING).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    eccodes.codes_set_values(handle, values)


def _move_in_time(handle: Any, start: np.datetime64) -> None:
    """Give a message another reference time. Its step stays, so its valid time and any period move along."""
    eccodes = library()
    date, _, clock = np.datetime_as_string(start, "m").partition("T")
    eccodes.codes_set(handle, "dataDate", int(date.replace("-", "")))
    eccodes.codes_set(handle, "dataTime", int(clock.replace(":", "")))
    if eccodes.codes_is_defined(handle, "yearOfEndOfOverallTimeInterval"):  # which is written when the step is
        eccodes.codes_set(handle, "stepRange", eccodes.codes_get(handle, "stepRange"))


def _encoded(
    message: GribMessage, field: xr.DataArray, positions: tuple[Array, Array] | None, delay: np.timedelta64 | None
) -> bytes:
    """Return the bytes of a message, whose grid has these positions, with a field in the place of its values."""
    with message.place.opened() as handle:
        try:
            _set_values(handle, _in_message_order(field, positions))
            if delay:
                _move_in_time(handle, message.start + delay)
        except library().CodesInternalError as error:
            raise InputError(f"grib_output: '{field.name}' cannot be encoded ({error}).") from None
        return library().codes_get_message(handle)


def _messages_with_variables(
    stacks: list[Stack], dataset: xr.Dataset, member_dim: Any, first_member: int
) -> list[tuple[GribMessage, xr.DataArray]]:
    """Pair each GRIB message that is to be written with the array that holds its new values, in the file's order.

    A stack holds one variable's messages, by member and level. Its members are the dataset's from
    `first_member` on. Without a `member_dim`, only their first is written.
    """
    pairs = []
    for stack in stacks:
        if stack.name not in dataset:
            continue
        members = stack.messages if member_dim else stack.messages[:1]
        for number, messages in enumerate(members, start=first_member):
            array = dataset[stack.name]
            if member_dim in array.dims:
                array = array.isel({member_dim: number})
            pairs += [(message, array) for message in messages]
    return sorted(pairs, key=lambda pair: pair[0].place.spans[-1])


def _stacks_of_members(
    sources: Sequence[Path], time: np.datetime64 | None, selected: Collection[str]
) -> list[tuple[Path, list[Stack]]]:
    """Return each source with its variables, but none that was left out of the ensemble as its mean or its spread."""
    stacks_by_source = [(source, stacks_in(source, time, selected)) for source in sources]
    statistics = [{stack.name: stack.first.statistic for stack in stacks} for _, stacks in stacks_by_source]
    return list(compress(stacks_by_source, are_members(statistics)))


def write_grib(
    target: Path,
    sources: Sequence[Path],
    dataset: xr.Dataset,
    member: Any = None,
    selected: Collection[str] = (),
    times: tuple[np.datetime64, np.datetime64] | None = None,
) -> None:
    """Write a dataset to a GRIB file, in the messages of the files that it was read from.

    One state goes into the messages of the sources' first member. With a `member` dimension, each member goes into its
    own. `selected` holds the keys of `input.select`, with which the sources were opened. If the dataset is valid
    later than the messages, `times` holds their valid time and its own, and the messages' dates move by the difference.
    """
    source_time = times[0] if times else time_of(dataset)
    delay = times[1] - times[0] if times else None
    earlier_members = 0
    positions_by_grid = {}
    stacks_by_source = _stacks_of_members(sources, source_time, selected)
    with target.open("wb") as file:
        for source, stacks in stacks_by_source if member else stacks_by_source[:1]:
            if lacking := set(dataset.data_vars) - {stack.name for stack in stacks}:
                raise InputError(f"grib_output: '{lacking.pop()}' has no message in {source} to be written into.")
            for message, array in _messages_with_variables(stacks, dataset, member, earlier_members):
                field = _at_level(array, message)
                if field is None:
                    continue
                if message.grid not in positions_by_grid:
                    _, positions_by_grid[message.grid] = grid_of(message.place)
                file.write(_encoded(message, field, positions_by_grid[message.grid], delay))
            earlier_members += max(len(stack.members) for stack in stacks)
