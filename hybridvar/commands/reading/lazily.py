"""Open the fields of a streamed analysis, which stay on the disk."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.times import (
    analysis_time,
    at_the_middle,
    at_time,
    require_alike,
    shifted_ensembles,
    times_of,
)
from hybridvar.errors import InputError, concerning
from hybridvar.factories.maps import with_maps
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.lazy import LazyFields, chunked, lazy_fields, leaving_on_disk
from hybridvar.io.fields.members import conform
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.fields.other_grids import on_other_grids
from hybridvar.io.times import show_time
from hybridvar.streaming.sampling import StoredFields


def _open_lazily(inputs: Inputs, observed: Sequence[str]) -> LazyFields:
    """Open the ensemble and any background of one time. `observed` names the variables that choose the grid."""
    ensemble, background = inputs.open(chunked)
    assert ensemble is not None
    return lazy_fields(ensemble, background, inputs.request(observed))


def _open_window(
    inputs: Inputs, times: Sequence[np.datetime64], slot: int, now: LazyFields, observed: Sequence[str]
) -> list[LazyFields]:
    """Open the fields at every time of a window. They must be like `now`, which are those of the analysis's `slot`."""
    same_variables = {"input.variables": now.layout.space.names}
    window = []
    for time in times:
        with concerning(f"at {show_time(time)}"):
            fields = now if time == times[slot] else _open_lazily(at_time(inputs, time, **same_variables), observed)
            require_alike(fields.layout, now.layout)
        window.append(fields)
    return window


def _open_host(inputs: Inputs, now: LazyFields) -> list[Any]:
    """Return, for each field, the members of the driving model's ensemble (`perturbations.host`), if there is one.

    `now` holds the fields at the time of the analysis, on whose grid the host must be.
    """
    layout = now.layout
    host = inputs.open_host(layout, len(now.labels), chunked)
    if not host:
        return []
    ensemble_layout = layout.of_members
    with concerning("perturbations.host.ensemble"):
        for name in layout.space.names:
            if name not in host.dataset:
                raise InputError(f"has no variable '{name}'.")
            if name not in ensemble_layout.space.names:
                raise InputError(f"cannot be streamed, since input.ensemble has no variable '{name}'.")
        if on_other_grids(host.dataset, ensemble_layout.background):
            raise InputError("is on another grid than the ensemble, which streaming cannot take. Interpolate it first.")
        dataset = conform(host.dataset, ensemble_layout.background, "the ensemble")
        return layout.members_of(replace(host, dataset=dataset))


def _masked_in_every_field(fields: LazyFields) -> Array:
    """Return the points (ny, nx) at which no field has a value. Without a mask, only the first field is read."""
    masked = np.ones(fields.layout.space.grid.shape, bool)
    for background, members in zip(fields.background, fields.members, strict=True):
        values = members[0] if background is None else background
        masked &= is_missing(np.asarray(values, float))
        if not masked.any():
            break
    return masked


def _with_features(inputs: Inputs, fields: LazyFields) -> LazyFields:
    """Read the fields that a `similarity` or `auto` needs. They may have gaps where nothing is analysed."""
    if not (inputs.config.similar_in() or inputs.config.has_auto):
        return fields
    with_mask = replace(fields.layout, mask=_masked_in_every_field(fields)[None])
    space = inputs.with_features(with_mask).space
    return replace(fields, layout=replace(fields.layout, space=space))


def _with_maps(inputs: Inputs, window: Sequence[LazyFields], slot: int) -> LazyFields:
    """Return the fields of the analysis's `slot` with their maps, which may have gaps where all times are masked."""

    def mask_of(field: int) -> Array:
        stored = [
            time.members[field][0] if time.background[field] is None else time.background[field] for time in window
        ]
        return np.all([is_missing(np.asarray(values, float)) for values in stored], axis=0)

    return replace(window[slot], layout=with_maps(inputs.config, window[slot].layout, mask_of))


def open_source(inputs: Inputs, observed: Sequence[str]) -> tuple[StoredFields, list[np.datetime64]]:
    """Open all the fields that a streamed analysis needs. Return them with the times of the window, if there is one.

    `observed` names the variables whose grid is the one to analyse on.
    """
    times = times_of(inputs)
    if len(times) > 1:
        time = analysis_time(inputs, times)
        central = at_time(inputs, time)
        slot = times.index(time)
    else:
        times = []
        central = at_the_middle(inputs)
        slot = 0
    with leaving_on_disk():
        now = _open_lazily(central, observed)
    central.warn_of_no_time(now.layout)
    now = _with_features(central, now)
    with leaving_on_disk():
        window = _open_window(inputs, times, slot, now, observed) if times else [now]
        valid = central.valid if central.time else time_of(now.layout.background)
        ensembles = shifted_ensembles(inputs, valid, now.layout, inputs.opener(chunked))
        shifted = [replace(now, members=now.layout.members_of(ensemble)) for ensemble in ensembles]
        host = _open_host(inputs, now)
    window[slot] = _with_maps(central, window, slot)
    return StoredFields(window, slot, shifted, host, scale=inputs.config.hybrid.ensemble_scale), times
