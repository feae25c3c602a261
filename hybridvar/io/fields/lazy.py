"""Fields that stay on the disk, as Dask arrays with one level of one member in each chunk."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning
from hybridvar.io.fields import wrf
from hybridvar.io.fields.datasets import STREAMING, FieldSource, open_fields
from hybridvar.io.fields.frame import horizontal_dimensions
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, Opener
from hybridvar.io.fields.other_grids import on_other_grids, read_coarse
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


def _planned(ensemble: Ensemble | None, background: xr.Dataset | None, request: Request) -> tuple[Layout, Array, Array]:
    """Like `read_fields`, but with no values."""
    layout = plan_fields(ensemble, background, request)
    return layout, *[np.zeros((layout.space.shape[0], 0, 0))] * 2  # type: ignore[return-value]


def lazy_fields(ensemble: Ensemble, background: xr.Dataset | None, request: Request) -> LazyFields:
    if background is not None and on_other_grids(ensemble.dataset, background):
        layout = read_coarse(ensemble, background, request, _planned)[0]
    else:
        layout = plan_fields(ensemble, background, request)
    return LazyFields(layout, ensemble.labels, layout.members_of(ensemble), layout.by_level(background))


@dataclass(frozen=True)
class OnDisk:
    """Gives each field as it is asked for."""

    fields: Sequence[Any]

    def __getitem__(self, field: int) -> Array:
        return np.asarray(self.fields[field], float)
