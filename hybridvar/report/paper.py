"""Draw the layers of a sheet side by side with Matplotlib, at the width of a journal's page."""

import io
import math
import textwrap
from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array
from hybridvar.report.maps import Map, latitude_label, longitude_label
from hybridvar.report.page import style
from hybridvar.report.raster import Plan, Raster
from hybridvar.report.reports import MARK_NAMES, Mark, Reports
from hybridvar.report.scales import Scale
from hybridvar.report.sheets import Layer, Sheet

# These give the layout in inches. Matplotlib's own is slower, and cuts titles off maps of a fixed shape.
_WIDTH = 7.1  # 180 mm
_TALLEST_MAP = 5.0
_LINE_HEIGHT = 1.5
_LEFT_ROOM = 0.55
_RIGHT_ROOM = 0.25
_TICK_ROOM = 0.3
_TEXT_LINE = 0.17
_CHARACTER = 0.075
_BAR_HEIGHT = 0.11
_BAR_WIDTHS = 2.6, 4.5  # the least and the most
_BAR_LABEL_ROOM = 0.5
_LEGEND_ROOM = 0.25

_WIDE_SHAPE = 0.55  # height over width; flatter maps go one under the other
_MOST_DOTS = 5000
_MOST_CONTOURED = 60_000  # pixels; a finer picture is drawn cell by cell
_ARROWS_ALONG_SIDE = 18
_MISSING_COLOUR = "0.88"
_MARKS: dict[Mark, dict[str, Any]] = {
    Mark.UNUSED: {"marker": ".", "color": "0.5", "size": 0.4},
    Mark.USED: {"marker": "o", "edgecolors": "0.15", "linewidths": 0.25, "size": 1},
    Mark.WITHHELD: {"marker": "D", "edgecolors": "0.15", "linewidths": 0.25, "size": 0.8},
    Mark.SUSPECT: {"marker": "o", "edgecolors": "#c800c8", "linewidths": 0.7, "size": 1.3},
    Mark.REJECTED: {"marker": "x", "color": "black", "linewidths": 0.9, "size": 1.6},
}


class PaperFigure(Figure):
    """A PaperFigure is saved with fonts that journals accept, and a notebook shows it without pyplot."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        """Save the figure as Matplotlib does, by default at 300 dots an inch."""
        with style():
            super().savefig(*arguments, **{"dpi": 300, **keywords})

    def _repr_png_(self) -> bytes:
        """Return the figure as a notebook shows it."""
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=130)
        return png.getvalue()


def _colouring(scale: Scale) -> dict[str, Any]:
    """Return the colour map and the norm of a scale, as keywords for Matplotlib."""
    colours = ListedColormap(scale.colours)
    return {"cmap": colours, "norm": BoundaryNorm(scale.edges, colours.N, extend="both")}


def _visible(coordinates: Array, span: tuple[float, float]) -> slice:
    """Return the part of ascending coordinates that covers a span."""
    return slice(max(np.searchsorted(coordinates, span[0]) - 1, 0), np.searchsorted(coordinates, span[1]) + 1)


def _draw_field(panel: Any, raster: Raster, layer: Layer) -> None:
    """Draw the frame's part of a layer's picture as filled contours, with any arrows."""
    assert layer.picture is not None
    columns = _visible(raster.across, raster.plan.frame[0])
    rows = _visible(raster.up, raster.plan.frame[1])
    across = raster.across[columns]
    up = raster.up[rows]
    picture = layer.picture[rows, columns]
    is_contoured = picture.size < _MOST_CONTOURED and min(picture.shape) > 1
    if not is_contoured or np.isnan(picture).any():  # contours stop half a cell short of a missing value
        panel.pcolormesh(across, up, picture, shading="nearest", rasterized=True, **_colouring(layer.scale))
    if is_contoured:
        panel.contourf(across, up, picture, layer.scale.edges, colors=layer.scale.colours, extend="both")
    if layer.arrows is not None:
        stride = max(max(picture.shape) // _ARROWS_ALONG_SIDE, 1)
        u, v = (component[rows, columns][::stride, ::stride] for component in layer.arrows)
        if fastest := np.nan_to_num(np.hypot(u, v)).max():
            length = {"scale": fastest * _ARROWS_ALONG_SIDE / 1.3, "scale_units": "width", "minlength": 0}
            panel.quiver(across[::stride], up[::stride], u, v, color="0.15", width=0.003, pivot="middle", **length)


def _draw_reports(panel: Any, plan: Plan, reports: Reports, sheet: Sheet, layer: Layer) -> None:
    """Mark a sheet's reports, in the colours of a layer's dots. On a line, those values give their heights.

    There a rejected report is drawn at the edge of what the others span, so that it does not flatten them.
    """
    assert layer.dots is not None
    places = reports.sample(sheet.rows, _MOST_DOTS)
    rows = sheet.rows[places]
    values = layer.dots[places]
    across, up = plan.position(reports.y[rows], reports.x[rows])
    if plan.grid.is_line:
        kept = np.r_[values[reports.marks[rows] != Mark.REJECTED], panel.get_ylim()]
        up = np.clip(values, np.nanmin(kept), np.nanmax(kept))
    bands = np.searchsorted(layer.scale.edges, values, "right")
    colours = np.where(np.isfinite(values), np.array(layer.scale.colours)[bands], "#808080")
    area = float(np.clip(5000 / len(rows), 2.5, 18))
    for mark, look in _MARKS.items():
        marked = np.flatnonzero(reports.marks[rows] == mark)
        if len(marked):
            marked = marked[np.argsort(np.isfinite(values[marked]), kind="stable")]  # the coloured on top
            keywords = {"color": colours[marked], **look}
            panel.scatter(across[marked], up[marked], area * keywords.pop("size"), zorder=3, **keywords)


def _has_axis_labels(plan: Plan) -> bool:
    """Return whether a map's axes are named, as they are unless it shows longitudes and latitudes."""
    return not (plan.is_geographic or plan.grid.is_turned)


def _draw_frame(panel: Any, plan: Plan) -> None:
    """Give a map its limits, its coasts, and its longitudes and latitudes or else its grid's coordinates."""
    across, up = plan.frame
    panel.set(xlim=across, ylim=up, aspect=plan.aspect, facecolor=_MISSING_COLOUR)
    panel.plot(*plan.coast, color="0.1", linewidth=0.45, zorder=2)
    for axis in panel.xaxis, panel.yaxis:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 3, 5, 6, 10]))
    if _has_axis_labels(plan):
        x_label, y_label = Map(plan.grid).labels
        panel.set(xlabel=x_label, ylabel=y_label)
    elif plan.is_geographic:
        panel.xaxis.set_major_formatter(lambda east, _: longitude_label(east))
        panel.yaxis.set_major_formatter(lambda north, _: latitude_label(north))
    else:
        panel.set(xticks=[], yticks=[])
        Map(plan.grid).draw_graticule(panel)


def _draw_colour_bar(axes: Any, layer: Layer, width: float) -> None:
    """Draw a layer's scale in axes that are so many inches wide, and name as many of its edges as there is room for."""
    edges = layer.scale.edges
    labels = layer.scale.labels
    step = math.ceil(_CHARACTER * (2 + max(map(len, labels))) * len(layer.scale.colours) / width)
    ranks = np.arange(len(edges))
    if np.array_equal(edges, -edges[::-1]):  # a scale about zero is named alike to both sides
        ranks = np.abs(ranks - ranks.mean()).astype(int) + 1
    named = np.flatnonzero(ranks % step == 0)
    bar = axes.figure.colorbar(ScalarMappable(**_colouring(layer.scale)), cax=axes, orientation="horizontal")
    bar.set_ticks(edges[named], labels=[labels[edge] for edge in named])
    bar.set_label(layer.label)
    bar.minorticks_off()


def _add_legend(figure: Figure, marks: Array) -> None:
    """Say under the figure what each kind of mark is, and how many reports have it."""
    handles = []
    for mark, look in _MARKS.items():
        if count := np.count_nonzero(marks == mark):
            colours = {
                "markerfacecolor": look.get("color", "white"),
                "color": look.get("edgecolors", look.get("color")),
            }
            label = f"{MARK_NAMES[mark]} ({count:,})"
            handles.append(Line2D([], [], linestyle="", marker=look["marker"], markersize=4, label=label, **colours))
    figure.legend(
        handles=handles, loc="lower center", borderaxespad=0.1, ncols=len(handles), handletextpad=0.1, columnspacing=1
    )


def _title(sheet: Sheet, number: int, layer: Layer, has_dots: bool, width: float) -> list[str]:
    """Return the lines of a panel's title, which fit into so many inches."""
    lines = textwrap.wrap(f"({ascii_lowercase[number]}) {sheet.title}: {layer.title}", int(width / _CHARACTER))
    return [*lines, f"dots: {layer.dots_title}"] if has_dots else lines


@style()
def sheet_figure(raster: Raster, sheet: Sheet, layers: Sequence[Layer], reports: Reports | None) -> Figure:
    """Return a figure with a lettered panel for each of these layers of a sheet, and with the reports on them."""
    plan = raster.plan
    is_line = plan.grid.is_line
    has_dots = [len(sheet.rows) > 0 and layer.dots is not None for layer in layers]
    columns = 1 if len(layers) == 1 or is_line or plan.shape < _WIDE_SHAPE else 2
    label_room = 1.3 * _TEXT_LINE * _has_axis_labels(plan)
    has_ticks = plan.is_geographic or _has_axis_labels(plan)
    room = _WIDTH / columns - (_LEFT_ROOM if has_ticks else _RIGHT_ROOM) - label_room - _RIGHT_ROOM
    width = room if is_line else min(room, _TALLEST_MAP / plan.shape)
    height = _LINE_HEIGHT if is_line else width * plan.shape
    bar_width = min(float(np.clip(width, *_BAR_WIDTHS)), room)
    titles = [_title(sheet, number, layer, has_dots[number], room) for number, layer in enumerate(layers)]
    below = (_TICK_ROOM if has_ticks else _TEXT_LINE) + label_room + (0 if is_line else _BAR_HEIGHT + _BAR_LABEL_ROOM)
    row_height = below + height + _TEXT_LINE * (max(map(len, titles)) + 0.7)
    size = np.array([_WIDTH, math.ceil(len(layers) / columns) * row_height + _LEGEND_ROOM * any(has_dots)])
    figure = PaperFigure(figsize=tuple(size))

    def add_axes(middle: float, bottom: float, width: float, height: float) -> Any:
        return figure.add_axes(tuple(np.array([middle - width / 2, bottom, width, height]) / np.tile(size, 2)))

    for number, layer in enumerate(layers):
        row, column = divmod(number, columns)
        middle = (column + 1) * _WIDTH / columns - _RIGHT_ROOM - room / 2
        bottom = size[1] - (row + 1) * row_height
        panel = add_axes(middle, bottom + below, width, height)
        panel.set_title("\n".join(titles[number]), fontsize="medium")
        if is_line:
            assert layer.picture is not None
            panel.plot(raster.across, layer.picture[0])
            panel.set(xlabel=Map(plan.grid).labels[0], ylabel=layer.label)
        else:
            _draw_field(panel, raster, layer)
            _draw_frame(panel, plan)
            _draw_colour_bar(add_axes(middle, bottom + _BAR_LABEL_ROOM, bar_width, _BAR_HEIGHT), layer, bar_width)
        if reports is not None and has_dots[number]:
            _draw_reports(panel, plan, reports, sheet, layer)
    if reports is not None and any(has_dots):
        _add_legend(figure, reports.marks[sheet.rows])
    return figure
