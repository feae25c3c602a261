"""Show a result in a notebook."""

from typing import Any

import numpy as np
import xarray as xr

from hybridvar.errors import InputError, quietly

_SMALL = 50_000_000  # bytes


def _draw_map(name: str, increment: xr.Dataset, analysis: xr.Dataset | None) -> str:
    """Return an encoded image of a variable's increment and any analysis, at the level of its largest increment."""
    from hybridvar.arrays import double_precision
    from hybridvar.blocks.data import from_dataset
    from hybridvar.report.canvas import Canvas
    from hybridvar.report.fields import AnalysisView, figure_of
    from hybridvar.report.maps import field_name
    from hybridvar.report.page import encoded, style

    with quietly(), double_precision(), style():
        arrays = from_dataset(increment, [name], periodic=True)
        space = arrays.space
        change = arrays.background
        state = None if analysis is None else from_dataset(analysis, [name], periodic=True).background
        largest = np.abs(change).max(axis=(1, 2))
        level = int(largest.argmax())
        view = AnalysisView(space, state, change, largest, mask=arrays._layout.mask)
        figure = figure_of(view, Canvas.of(space), [name], level)
        figure.suptitle(field_name(space, name, level))
        return encoded(figure)


def _main_map(result: Any) -> str | None:
    """Return an encoded map of a result's first variable, or None if it has no increment that can be drawn."""
    from hybridvar.io.fields.wrf import is_wrf

    increment = getattr(result, "increment", None)
    if increment is None:
        return None
    variables = result.summary.get("variables")
    name = variables[0] if variables else result.summary.get("observation", {}).get("variable")
    if not name:
        return None
    # Raw WRF output has staggered winds, and its T is a potential temperature less 300 K.
    if is_wrf(increment) and "bottom_top" in increment.dims:
        return None
    increment = increment.isel(static_weight=-1, missing_dims="ignore", drop=True)
    try:
        return _draw_map(name, increment, getattr(result, "analysis", None))
    except InputError:  # the fields need something that only their configuration has, such as a mesh
        return None


class Shown:
    """A result that has a `summary` inherits from Shown, so that a notebook displays it."""

    def __post_init__(self) -> None:
        """Read what the result's datasets still have in the input's files, which are about to be closed.

        Of a large dataset only the coordinates are read. The rest opens its file again when it is asked for.
        """
        for dataset in vars(self).values():
            if isinstance(dataset, xr.Dataset):
                for name in dataset.variables if dataset.nbytes < _SMALL else dataset.coords:
                    dataset.variables[name].load()

    def _repr_html_(self: Any) -> str:
        """Return the summary as HTML, with a map if there is one."""
        from hybridvar.report.page import cell

        return cell(self.summary, _main_map(self))
