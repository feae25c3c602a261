"""Fields that stay on the disk, as Dask arrays with one level of one member in each chunk."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.errors import InputError, concerning
from hybridvar.io.fields import wrf
from hybridvar.io.fields.datasets import STREAMING, FieldSource, open_fields
from hybridvar.io.fields.frame import horizontal_dimensions
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, Opener
from hybridvar.io.fields.state import Request, plan_fields


@contextmanager
def leaving_on_disk() -> Iterator[None]:
    token = STREAMING.set(True)
    try:
        yield
    finally:
        STREAMING.reset(token)


def values_in(
    sources: Sequence[FieldSource],
    time: np.datetime64 | None,
    names: Sequence[str] | None,
    opener: Opener = open_fields,
) -> int:
    """How many values of these variables, or of all, the first source holds at this time, times the sources."""
    with concerning(sources[0] if isinstance(sources[0], Path) else "ensemble"):
        arrays = opener(sources[0], time, raw=True).data_vars
    return len(sources) * sum(array.size for name, array in arrays.items() if names is None or name in names)


def chunked(source: FieldSource, time: np.datetime64 | None, single: bool = False, **keys: Any) -> xr.Dataset:
    if wrf.is_wrf(dataset := open_fields(source, time, single, raw=True, **keys)):
        raise InputError("raw WRF output cannot be streamed. Set streaming: false, with fewer input.variables.")
    fields = {}
    for name, array in dataset.data_vars.items():
        if array.ndim > 1 and (plane := horizontal_dimensions(array)):
            fields[name] = array.chunk({dim: -1 if dim in plane else 1 for dim in array.dims}).variable
    return dataset.assign(fields)


@dataclass(frozen=True)
class LazyFields:
    layout: Layout
    labels: list[str]  # of the members
    members: list[Any]  # for each field (K, ny, nx), or None if the ensemble lacks it
    background: list[Any]  # for each field (ny, nx), or None where it is the ensemble mean
    names: list[str]  # of each field's variable


def lazy_fields(ensemble: Ensemble, background: xr.Dataset | None, request: Request) -> LazyFields:
    layout = plan_fields(ensemble, background, request)
    members: list[Any] = []
    states: list[Any] = []
    for variable in layout.space.variables:
        name, level = variable.name, layout.vertical.get(variable.name)
        own = (
            layout.frame.values(ensemble.dataset[name], level, ensemble.dimension) if name in ensemble.dataset else None
        )
        shape = len(ensemble.labels), *layout.space.grid.shape  # a variable may be shared by the members
        members += [None if own is None else np.broadcast_to(own[index], shape) for index in range(variable.levels)]
        own = layout.frame.values(background[name], level) if background is not None and name in background else None
        states += [None if own is None else own[index] for index in range(variable.levels)]
    names = [variable.name for variable in layout.space.variables for _ in range(variable.levels)]
    return LazyFields(layout, ensemble.labels, members, states, names)
