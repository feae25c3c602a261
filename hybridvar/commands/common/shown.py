"""How a result shows itself in a notebook."""

from typing import Any

import numpy as np

from hybridvar.errors import InputError, quietly


def _main_map(result: Any) -> str | None:
    """The analysis and the increment of the first variable, at the level where that is largest."""
    from hybridvar.arrays import double_precision
    from hybridvar.blocks.data import from_dataset
    from hybridvar.io.fields.wrf import is_wrf
    from hybridvar.report.canvas import Canvas
    from hybridvar.report.fields import AnalysisView, figure_of
    from hybridvar.report.maps import field_name
    from hybridvar.report.page import encoded, style

    summary, increment = result.summary, getattr(result, "increment", None)
    if increment is None or not (
        name := (summary.get("variables") or [summary.get("observation", {}).get("variable")])[0]
    ):
        return None
    if (
        is_wrf(increment) and "bottom_top" in increment.dims
    ):  # its winds are staggered, and its T is a potential temperature less 300 K
        return None
    increment = increment.isel(static_weight=-1, missing_dims="ignore", drop=True)
    try:
        with quietly(), double_precision(), style():
            space, change = (read := from_dataset(increment, [name], periodic=True)).space, read.background
            state = (
                from_dataset(result.analysis, [name], periodic=True).background if hasattr(result, "analysis") else None
            )
            level = int((largest := np.abs(change).max(axis=(1, 2))).argmax())
            figure = figure_of(
                AnalysisView(space, state, change, largest, mask=read._layout.mask), Canvas.of(space), [name], level
            )
            figure.suptitle(field_name(space, name, level))
            return encoded(figure)
    except InputError:  # the fields need something that only their configuration has, such as a mesh
        return None


class Shown:
    """For a result that has a `summary`."""

    def _repr_html_(self: Any) -> str:
        from hybridvar.report.page import cell

        return cell(self.summary, _main_map(self))
