"""Open fields that stay on the disk, as Dask arrays with one level of one member in each chunk."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import concerning
from hybridvar.geometry.vertical import DEPTH
from hybridvar.io.fields import wrf
from hybridvar.io.fields.contents import Request, contents_of
from hybridvar.io.fields.datasets import STREAMING, FieldSource, open_fields
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, Opener
from hybridvar.io.fields.missing import is_missing, sea_floor
from hybridvar.io.fields.other_grids import on_other_grids, read_coarse
from hybridvar.io.fields.positions import horizontal_dimensions
from hybridvar.io.fields.state import plan_fields
from hybridvar.io.fields.whole_tasks import as_argument, in_one_task_each

_HELD = 20_000_000  # values that are read at a time to find the mask
_WHOLE_AXIS = -1  # as the size of a chunk


@contextmanager
def leaving_on_disk(leaves: bool = True) -> Iterator[None]:
    """Leave Dask arrays uncomputed inside, wherever fields would otherwise be read. False has them read again."""
    token = STREAMING.set(leaves)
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


def _grid_dimensions(dataset: xr.Dataset, array: xr.DataArray) -> Sequence[Hashable]:
    """Return the horizontal dimensions of one of a dataset's variables, or none if it is no field."""
    if wrf.is_wrf(dataset):  # whose staggered fields may have no positions
        return [dim for dim in array.dims if str(dim).startswith(("south_north", "west_east"))]
    return horizontal_dimensions(array) if array.ndim > 1 else ()


def open_chunked(source: FieldSource, time: np.datetime64 | None, single: bool = False, **options: Any) -> xr.Dataset:
    """Open fields as `open_fields` does with these options, with one level of one member in each Dask chunk."""
    dataset = open_fields(source, time, single, raw=True, **options)
    fields = {}
    for name, array in dataset.data_vars.items():
        grid_dims = _grid_dimensions(dataset, array)
        if grid_dims:
            chunk_sizes = {dim: _WHOLE_AXIS if dim in grid_dims else 1 for dim in array.dims}
            fields[name] = array.chunk(chunk_sizes).variable
    dataset = dataset.assign(fields)
    return wrf.as_state(dataset) if wrf.is_wrf(dataset) else dataset


@dataclass(frozen=True)
class LazyFields:
    """A LazyFields holds the layout of an analysis, and an array that is still unread for each field of its state."""

    layout: Layout
    labels: list[str]  # of the members
    members: list[Any]  # for each field (K, ny, nx), or None if the ensemble lacks it
    background: list[Any]  # for each field (ny, nx), or None where it is the ensemble mean

    def stored(self, field: int) -> list[Any]:
        """Return the members and the background of one field, as the arguments of a task that does not change them."""
        return [as_argument(self.members[field]), as_argument(self.background[field])]


def _in_turn(fields: Sequence[Any], points: int) -> Iterator[Array]:
    """Yield fields of so many points, which are read a few at a time, since each of Dask's graphs costs time."""
    import dask

    step = max(_HELD // points, 1)
    for first in range(0, len(fields), step):
        yield from dask.compute(*fields[first : first + step])


def _with_mask(layout: Layout, ensemble: Ensemble | None, background: xr.Dataset | None) -> Layout:
    """Return the layout with the mask and the sea floor that `read_fields` would find.

    It reads the background or else the first member, a few fields at a time, and other members only for their zeros.
    """
    space = layout.space
    backgrounds = layout.by_level(background)
    members = layout.members_of(ensemble) if ensemble else []
    is_on_depths = space.by_field(variable.coordinate == DEPTH for variable in space.variables)
    mask = np.zeros(space.shape, bool)  # its memory is not touched where nothing is missing
    is_not_zero = np.zeros(space.shape, bool)
    state = [members[number][0] if stored is None else stored for number, stored in enumerate(backgrounds)]
    for number, field in enumerate(_in_turn(state, space.grid.size)):
        values = np.asarray(field, float)
        missing = is_missing(values)
        if missing.any():
            mask[number] = missing
        if is_on_depths[number]:
            if backgrounds[number] is None and not values.all():
                values = np.asarray(members[number], float).mean(axis=0)
            is_not_zero[number] = values != 0
    floor = sea_floor(space, is_not_zero, mask) if is_on_depths.any() else None
    if floor is not None:
        mask |= floor
    return replace(layout, mask=mask if mask.any() else None, zeros=floor)


def plan_lazily(ensemble: Ensemble | None, background: xr.Dataset | None, request: Request) -> Layout:
    """Return the layout that `read_fields` would, and hold none of the fields."""
    with leaving_on_disk():
        contents = contents_of(ensemble, background, request)
        with leaving_on_disk(False):  # the heights of the levels are needed whole
            layout = plan_fields(contents, request)
        return _with_mask(layout, ensemble, background)


def _without_values(
    ensemble: Ensemble | None, background: xr.Dataset | None, request: Request
) -> tuple[Layout, Array, Array]:
    """Stand in for `read_fields`, with empty arrays for the state and the perturbations."""
    layout = plan_lazily(ensemble, background, request)
    no_values = np.zeros((layout.space.shape[0], 0, 0))
    return layout, no_values, no_values


def unread_members(layout: Layout, ensemble: Ensemble) -> list[Any]:
    """Return what `Layout.members_of` does, with one Dask task for all the members of each field."""
    return in_one_task_each(layout.members_of(ensemble))


def lazy_fields(ensemble: Ensemble, background: xr.Dataset | None, request: Request) -> LazyFields:
    """Choose what is to be analysed, and return its fields unread. The ensemble may be on a coarser grid."""
    if background is not None and on_other_grids(ensemble.dataset, background):
        layout, _, _ = read_coarse(ensemble, background, request, read=_without_values)
    else:
        layout = plan_lazily(ensemble, background, request)
    return LazyFields(layout, ensemble.labels, unread_members(layout, ensemble), layout.by_level(background))


@dataclass(frozen=True)
class OnDisk:
    """An OnDisk stands in for a state, and reads each field only when it is asked for."""

    fields: Sequence[Any]

    def __getitem__(self, field: int) -> Array:
        """Read one field in double precision."""
        return np.asarray(self.fields[field], float)
