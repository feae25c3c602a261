"""Open fields that stay on the disk, as Dask arrays with one level of one member in each chunk."""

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
from hybridvar.io.fields.contents import Request, contents_of
from hybridvar.io.fields.datasets import STREAMING, FieldSource, open_fields
from hybridvar.io.fields.frame import horizontal_dimensions
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, Opener
from hybridvar.io.fields.other_grids import on_other_grids, read_coarse
from hybridvar.io.fields.state import plan_fields

_WHOLE_AXIS = -1  # as the size of a chunk


@contextmanager
def leaving_on_disk() -> Iterator[None]:
    """Leave Dask arrays uncomputed inside, wherever fields would otherwise be read."""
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
    """Estimate how many values of these variables, or of all, the sources hold at one time.

    Only the first source is opened, and the others are taken to be as large.
    """
    first = sources[0]
    with concerning(first if isinstance(first, Path) else "ensemble"):
        arrays = opener(first, time, raw=True).data_vars
    values_in_first = sum(array.size for name, array in arrays.items() if names is None or name in names)
    return len(sources) * values_in_first


def chunked(source: FieldSource, time: np.datetime64 | None, single: bool = False, **options: Any) -> xr.Dataset:
    """Open fields as `open_fields` does with these options, with one level of one member in each Dask chunk."""
    dataset = open_fields(source, time, single, raw=True, **options)
    if wrf.is_wrf(dataset):
        raise InputError("raw WRF output cannot be streamed. Set streaming: false, with fewer input.variables.")
    fields = {}
    for name, array in dataset.data_vars.items():
        grid_dims = horizontal_dimensions(array) if array.ndim > 1 else ()
        if grid_dims:
            chunk_sizes = {dim: _WHOLE_AXIS if dim in grid_dims else 1 for dim in array.dims}
            fields[name] = array.chunk(chunk_sizes).variable
    return dataset.assign(fields)


@dataclass(frozen=True)
class LazyFields:
    """A LazyFields holds the layout of an analysis, and an array that is still unread for each field of its state."""

    layout: Layout
    labels: list[str]  # of the members
    members: list[Any]  # for each field (K, ny, nx), or None if the ensemble lacks it
    background: list[Any]  # for each field (ny, nx), or None where it is the ensemble mean


def _plan_without_reading(
    ensemble: Ensemble | None, background: xr.Dataset | None, request: Request
) -> tuple[Layout, Array, Array]:
    """Return the layout as `read_fields` does, but with empty arrays for the state and the perturbations."""
    layout = plan_fields(contents_of(ensemble, background, request), request)
    no_values = np.zeros((layout.space.shape[0], 0, 0))
    return layout, no_values, no_values


def lazy_fields(ensemble: Ensemble, background: xr.Dataset | None, request: Request) -> LazyFields:
    """Choose what is to be analysed, and return its fields unread. The ensemble may be on a coarser grid."""
    if background is not None and on_other_grids(ensemble.dataset, background):
        layout, _, _ = read_coarse(ensemble, background, request, read=_plan_without_reading)
    else:
        layout = plan_fields(contents_of(ensemble, background, request), request)
    return LazyFields(
        layout, labels=ensemble.labels, members=layout.members_of(ensemble), background=layout.by_level(background)
    )


@dataclass(frozen=True)
class OnDisk:
    """An OnDisk stands in for a state, and reads each field only when it is asked for."""

    fields: Sequence[Any]

    def __getitem__(self, field: int) -> Array:
        """Read one field in double precision."""
        return np.asarray(self.fields[field], float)
