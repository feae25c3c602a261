"""Draw a result's datasets as a figure."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hybridvar.arrays import double_precision
from hybridvar.blocks.datasets import from_dataset
from hybridvar.errors import InputError, quietly, suggest
from hybridvar.geometry import Space
from hybridvar.io.fields.wrf import is_wrf
from hybridvar.report.paper import sheet_figure
from hybridvar.report.raster import Raster
from hybridvar.report.reports import Reports
from hybridvar.report.sheets import AnalysisView, field_sheet, main_level, rows_by_level
from hybridvar.units import conversion

_MOST_PIXELS = 1200  # along a side
_LEVEL = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([A-Za-z]*)\s*")


def is_raw_wrf(dataset: xr.Dataset) -> bool:
    """Return whether a dataset has WRF's staggered winds, and its T, which is a potential temperature less 300 K."""
    return is_wrf(dataset) and "bottom_top" in dataset.dims


def _view_of(
    names: Sequence[str], increment: xr.Dataset, analysis: xr.Dataset | None, reports: Reports | None
) -> AnalysisView:
    """Read these variables of an increment, and of any analysis, back into arrays."""
    if analysis is None:
        if is_raw_wrf(increment):
            raise InputError("an increment in WRF's own form cannot be drawn without its analysis. See report.html.")
        fields = from_dataset(increment, names, periodic=True)
        state = None
        change = fields.background
    else:
        # An increment is not read as a state is, since WRF's T has an offset and an ocean's zeros are its floor.
        before = {name: analysis[name].copy(data=analysis[name].values - increment[name].values) for name in names}
        fields = from_dataset(analysis, names, periodic=True)
        state = fields.background
        change = state - from_dataset(analysis.assign(before), names, periodic=True).background
    largest = np.abs(np.nan_to_num(change)).max(axis=(1, 2))
    return AnalysisView(
        space=fields.space, analysis=state, increment=change, largest=largest, reports=reports, mask=fields._layout.mask
    )


def _nearest_level(space: Space, name: str, level: float | str) -> int:
    """Return which of a variable's levels is nearest to one such as "500 hPa", or to a number of hPa or of m."""
    variable = space.variable(name)
    if not variable.pressure:
        raise InputError(f"'{name}' has no levels, so leave out the level.")
    coordinate = variable.coordinate
    parts = _LEVEL.fullmatch(str(level))
    if parts is None:
        raise InputError(f"level: '{level}' is not a level such as '{coordinate.written(variable.pressure)[0]}'.")
    wanted = float(parts[1]) * conversion(parts[2] or coordinate.units, coordinate.units)[0]
    return int(np.abs(coordinate.shown(np.array(variable.pressure)) - wanted).argmin())


def figure_of(
    names: Sequence[str],
    increment: xr.Dataset,
    analysis: xr.Dataset | None,
    reports: Reports | None,
    *,
    level: float | str | None,
    show: Sequence[str] | None,
    whole: bool,
) -> Figure:
    """Return the figure of one variable or wind at one level, with the reports to which that level is the nearest."""
    with quietly(), double_precision():
        view = _view_of(names, increment, analysis, reports)
        space = view.space
        if len(names) > 1 and (space.grid.is_line or tuple(names) not in [(wind.u, wind.v) for wind in space.winds]):
            raise InputError(f"{', '.join(names)} are not the u and the v of a wind. Plot one variable at a time.")
        chosen = main_level(view, names) if level is None else _nearest_level(space, names[0], level)
        rows = rows_by_level(view, names, range(space.variable(names[0]).levels))[chosen]
        raster = Raster.of(view.plan(rows[:0] if whole else rows), _MOST_PIXELS)
        sheet = field_sheet(view, raster, names, chosen, rows)
    layers = {layer.title: layer for layer in sheet.layers}
    for title in show or ():
        if title not in layers:
            raise InputError(f"show: there is no '{title}' to draw. {suggest(title, layers)}")
    return sheet_figure(raster, sheet, [layers[title] for title in show or layers], reports)
