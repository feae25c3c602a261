"""The maps of one analysis: a figure for each variable or wind, at a few levels to choose from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hybridvar.arrays import Array, spread_out
from hybridvar.geometry import Space
from hybridvar.observations import Observations
from hybridvar.report.canvas import Canvas
from hybridvar.report.maps import Map, about_zero, field_name
from hybridvar.report.page import Section
from hybridvar.report.tables import with_units

_FIGURES, _LEVELS = 12, 4  # on a page, as far as each variable gets one; and of one variable


class Fields(Protocol):
    """A state, which may still be on the disk."""

    def __getitem__(self, field: int, /) -> Array: ...


@dataclass(frozen=True)
class AnalysisView:
    space: Space
    analysis: Fields | None
    increment: Fields
    largest: Array  # the size of the increment in each field
    observations: Observations | None = None
    feedback: xr.Dataset | None = None
    mask: Array | None = None
    spread: Fields | None = None
    ensemble_scale: float = 1.0
    parts: Mapping[str, Array] | None = None
    error: Array | None = None  # the standard deviation of the analysis's

    def used(self, name: str) -> Array:
        if self.observations is None or self.feedback is None:
            return np.zeros(0, bool)
        return (self.observations.variable == self.space.index(name)) & (self.feedback["status"].values == "used")


def _departures(view: AnalysisView, canvas: Canvas, name: str, level: int) -> tuple[Array, Array, Array]:
    """Of the reports that are nearest to this level."""
    assert view.observations is not None and view.feedback is not None
    space, rows, reports = view.space, view.used(name), canvas.reports(view.observations)
    if space.variable(name).levels > 1:
        offsets = np.log(space.pressure[space.fields(name)]) - np.log(np.where(rows, reports.pressure, 1))[:, None]
        rows &= np.abs(offsets).argmin(axis=1) == level
    return reports.y[rows], reports.x[rows], view.feedback["fg_depar"].values[rows]


def figure_of(view: AnalysisView, canvas: Canvas, names: Sequence[str], level: int) -> Figure:
    """`names` are one variable, or the components of a wind, which is drawn as its speed with arrows."""
    space, chart, is_wind = view.space, Map(canvas.space.grid), len(names) > 1
    fields = [space.fields(name).start + level for name in names]
    label = with_units("speed" if is_wind else names[0], space.variable(names[0]).units)

    def drawn(state: Fields) -> list[Array]:
        return [canvas.fields(np.where(view.mask is not None and view.mask[own], np.nan, state[own])) for own in fields]

    parts = view.parts if view.parts and len(view.parts) > 1 else {}
    changes = {"increment": drawn(view.increment)}
    changes |= {f"{name} part of the increment": drawn(own) for name, own in parts.items()}
    scaled = f", times {view.ensemble_scale:g}" * (view.ensemble_scale != 1)
    sizes = {f"forecast spread{scaled}": view.spread, "stated error": view.error}
    shaded = ({} if view.analysis is None else {"analysis": drawn(view.analysis)}) | {"increment": changes["increment"]}
    shaded |= {title: drawn(own) for title, own in sizes.items() if own is not None} | changes
    dots = {} if view.feedback is None else {name: _departures(view, canvas, name, level) for name in names}
    dots = {name: found for name, found in dots.items() if len(found[0])}
    figure, axes = chart.panels(count := len(shaded) + len(dots), 2 if count == 4 else 3)
    norm = about_zero(*(own[0] for own in changes.values()))
    for panel, (title, own) in zip(axes[:2] + axes[2 + len(dots) :], shaded.items(), strict=True):
        values, diverging = np.hypot(*own) if is_wind else own[0], norm if title in changes and not is_wind else None
        units = label.replace("speed", "size of the vector", 1) if is_wind and title != "analysis" else label
        chart.draw(panel, values, title, units, diverging, is_wind or title in sizes)
        if is_wind and title not in sizes:
            chart.arrows(panel, canvas.space, next(wind for wind in space.winds if wind.u == names[0]), *own)
    for panel, (name, found) in zip(axes[2:], dots.items(), strict=False):
        units = with_units(name, space.variable(name).units)
        chart.dots(panel, *found, f"observed − background ({len(found[0])} used)", units)
    chart.pack(figure, axes)
    return figure


def groups_of(space: Space, names: Sequence[str]) -> list[tuple[str, ...]]:
    """Each variable, with the two components of a wind together."""
    pairs = {name: (wind.u, wind.v) for wind in space.winds for name in (wind.u, wind.v) if not space.grid.is_line}
    return list(dict.fromkeys(pairs.get(name, (name,)) for name in names))


def map_sections(view: AnalysisView, canvas: Canvas, names: Sequence[str]) -> Iterator[Section]:
    space, groups = view.space, groups_of(view.space, names)
    for group in groups:
        fields = space.fields(group[0])
        largest = np.nan_to_num([view.largest[space.fields(name)] for name in group]).max(axis=0)
        order, main = np.argsort(-space.pressure[fields]), int(largest.argmax())
        count = min(max(_FIGURES // len(groups), 1), _LEVELS, len(order))
        chosen = spread_out(len(order), count)
        place = int(np.flatnonzero(order == main)[0])
        chosen[np.abs(chosen - place).argmin()] = place
        title = f"Wind ({', '.join(group)})" if len(group) > 1 else group[0]
        labels = [field_name(space, "", fields.start + own).removeprefix(" at ") for own in order[chosen]]
        figures = {label: figure_of(view, canvas, group, int(order[chosen[n]])) for n, label in enumerate(labels)}
        caption = "The increment is the analysis minus the background."
        caption += " Its parts have the same scale." * bool(view.parts and len(view.parts) > 1 and len(group) == 1)
        caption += " Arrows are scaled within each panel." * (len(group) > 1)
        caption += " The page opens at the level with the largest increment." * (count > 1)
        title = field_name(space, title, fields.start + main) if count == 1 else title
        yield Section.with_choice(title, figures, labels[list(chosen).index(place)], caption)
