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
from hybridvar.geometry import Regridding
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.lazy import LazyFields, lazy_fields, leaving_on_disk, open_chunked, plan_lazily, unread_members
from hybridvar.io.fields.members import conform
from hybridvar.io.fields.other_grids import host_request, on_other_grids, regridding_from_host
from hybridvar.io.times import show_time
from hybridvar.progress import working_on
from hybridvar.streaming.stored import StoredFields


def _open_lazily(inputs: Inputs, observed: Sequence[str]) -> LazyFields:
    """Open the ensemble and any background of one time. `observed` names the variables that choose the grid."""
    ensemble, background = inputs.open(open_chunked)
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


def _open_host(inputs: Inputs, now: LazyFields) -> tuple[list[Any], Regridding | None]:
    """Return, for each field, the members of the driving model's ensemble (`perturbations.host`), if there is one.

    With them comes the regridding to the members of `now`, if the host is on another grid.
    """
    layout = now.layout
    host = inputs.open_host(layout, len(now.labels), open_chunked)
    if not host:
        return [], None
    space = layout.space.of_members
    with concerning("perturbations.host.ensemble"):
        if lacking := [name for name in space.names if name not in host.dataset]:
            raise InputError(f"has no variable '{lacking[0]}'.")
        if not (layout.coarse or on_other_grids(host.dataset, layout.background)):
            dataset = conform(host.dataset, layout.background, "the ensemble")
            return unread_members(layout, replace(host, dataset=dataset)), None
        host_layout = plan_lazily(host, None, host_request(inputs.request([]), space))
        regridding, state_fields = regridding_from_host(host_layout, space, layout.space.mask_of_members(layout.mask))
        members = unread_members(host_layout, host)
        return [members[number] for number in np.argsort(state_fields)], regridding


def _with_maps(inputs: Inputs, window: Sequence[LazyFields], slot: int) -> LazyFields:
    """Return the fields of the analysis's `slot` with their maps, which may have gaps where all times are masked."""

    def mask_of(field: int) -> Array | None:
        masks = [time.layout.mask[field] for time in window if time.layout.mask is not None]
        return np.all(masks, axis=0) if len(masks) == len(window) else None

    return replace(window[slot], layout=with_maps(inputs.config, window[slot].layout, mask_of))


@working_on("Opening the fields")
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
    now = replace(now, layout=central.with_features(now.layout))
    with leaving_on_disk():
        window = _open_window(inputs, times, slot, now, observed) if times else [now]
        valid = central.valid if central.time else time_of(now.layout.background)
        ensembles = shifted_ensembles(inputs, valid, now.layout, inputs.opener(open_chunked))
        shifted = [replace(now, members=unread_members(now.layout, ensemble)) for ensemble in ensembles]
        host, from_host = _open_host(inputs, now)
    window[slot] = _with_maps(central, window, slot)
    scale = inputs.config.hybrid.ensemble_scale
    return StoredFields(window, slot, shifted, host, scale, from_host), times
