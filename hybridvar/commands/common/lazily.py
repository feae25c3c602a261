"""Opening the fields of a streamed analysis, which stay on the disk."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.times import (
    analysis_time,
    at_the_middle,
    at_time,
    require_alike,
    shifted_ensembles,
    times_of,
)
from hybridvar.errors import InputError, concerning
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.lazy import LazyFields, chunked, lazy_fields, leaving_on_disk
from hybridvar.io.fields.members import conform
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.fields.other_grids import on_other_grids
from hybridvar.io.times import show_time
from hybridvar.streaming.sampling import StoredFields


def _opened(inputs: Inputs, observed: Sequence[str]) -> LazyFields:
    ensemble, background = inputs.open(chunked)
    assert ensemble is not None
    return lazy_fields(ensemble, background, inputs.request(observed))


def _host(inputs: Inputs, now: LazyFields) -> list[Any]:
    if not (host := inputs.open_host(layout := now.layout, len(now.labels), chunked)):
        return []
    own = layout.of_members
    with concerning("perturbations.host.ensemble"):
        if lacking := [name for name in layout.space.names if name not in host.dataset or name not in own.space.names]:
            raise InputError(f"has no variable '{lacking[0]}', or the ensemble has none.")
        if on_other_grids(host.dataset, own.background):
            raise InputError("is on another grid than the ensemble, which streaming cannot take. Interpolate it first.")
        return layout.members_of(replace(host, dataset=conform(host.dataset, own.background, "the ensemble")))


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
    """Read the fields that a `similarity` names into memory. They may have gaps where nothing is analysed."""
    if not inputs.config.similar_in():
        return fields
    with_mask = replace(fields.layout, mask=_masked_in_every_field(fields)[None])
    space = inputs.with_features(with_mask).space
    return replace(fields, layout=replace(fields.layout, space=space))


def open_source(inputs: Inputs, observed: Sequence[str]) -> tuple[StoredFields, list[np.datetime64]]:
    """With the times of the window, if there is one."""
    times, opener = times_of(inputs), inputs.opener(chunked)
    times = times if len(times) > 1 else []
    central = at_time(inputs, analysis_time(inputs, times)) if times else at_the_middle(inputs)
    with leaving_on_disk():
        now, window = _opened(central, observed), []
    central.warn_of_no_time(now.layout)
    now = _with_features(central, now)
    with leaving_on_disk():
        for time in times:
            with concerning(f"at {show_time(time)}"):
                names = {"input.variables": now.layout.space.names}
                window.append(now if time == central.valid else _opened(at_time(inputs, time, **names), observed))
                require_alike(window[-1].layout, now.layout)
        valid = central.valid if central.time else time_of(now.layout.background)
        others = shifted_ensembles(inputs, valid, now.layout, opener)
        shifted = [replace(now, members=now.layout.members_of(own)) for own in others]
        slot, scale = times.index(central.valid) if times else 0, inputs.config.hybrid.ensemble_scale  # type: ignore[arg-type]
        return StoredFields(window or [now], slot, shifted, _host(inputs, now), scale), times
