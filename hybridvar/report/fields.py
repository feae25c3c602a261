"""Draw the maps of one analysis: a figure for each variable or wind, at a few levels to choose from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hybridvar.arrays import Array, spread_out
from hybridvar.geometry import Space
from hybridvar.observations import Observations
from hybridvar.report.canvas import Canvas
from hybridvar.report.maps import Map, about_zero, field_name
from hybridvar.report.page import Section
from hybridvar.report.tables import with_units

_MOST_FIGURES = 12  # on a page, though each variable gets at least one
_MOST_LEVELS = 4  # of one variable


class Fields(Protocol):
    """Fields are a state that is read one field at a time, so that it may still be on the disk."""

    def __getitem__(self, field: int, /) -> Array:
        """Return one field (ny, nx)."""


@dataclass(frozen=True)
class AnalysisView:
    """An AnalysisView holds all that the maps of an analysis show. What is None is not drawn."""

    space: Space
    analysis: Fields | None
    increment: Fields
    largest: Array  # the size of the increment in each field
    observations: Observations | None = None
    feedback: xr.Dataset | None = None
    mask: Array | None = None  # true where a value is missing
    spread: Fields | None = None  # of the forecast, after it was multiplied by `ensemble_scale`
    ensemble_scale: float = 1.0
    parts: Mapping[str, Array] | None = None  # the increment from each part of the covariance
    error: Array | None = None  # the standard deviation of the analysis error

    def used(self, name: str) -> Array:
        """Return a mask of the reports of this variable that the analysis used. It is empty if there is no feedback."""
        if self.observations is None or self.feedback is None:
            return np.zeros(0, bool)
        return (self.observations.variable == self.space.index(name)) & (self.feedback["status"].values == "used")


class _Innovations(NamedTuple):
    """These are the innovations of some reports, with their positions on the canvas."""

    y: Array
    x: Array
    values: Array


@dataclass(frozen=True)
class _Picture:
    """A _Picture is what one shaded map shows: one field, or the two components of a wind."""

    title: str
    components: list[Array]
    is_increment: bool = False  # or a part of it
    is_deviation: bool = False  # a spread or an error, which has no sign or direction


def _innovations_near(view: AnalysisView, canvas: Canvas, name: str, level: int) -> _Innovations:
    """Return the innovations of the used reports of a variable to which this level is the nearest in log pressure."""
    assert view.observations is not None and view.feedback is not None
    space = view.space
    selected = view.used(name)
    reports = canvas.reports(view.observations)
    if space.variable(name).levels > 1:
        level_positions = np.log(space.pressure[space.fields(name)])
        report_positions = np.log(np.where(selected, reports.pressure, 1))
        nearest_level = np.abs(level_positions - report_positions[:, None]).argmin(axis=1)
        selected &= nearest_level == level
    return _Innovations(reports.y[selected], reports.x[selected], view.feedback["fg_depar"].values[selected])


def _pictures(view: AnalysisView, canvas: Canvas, fields: Sequence[int]) -> list[_Picture]:
    """Return the pictures of these fields that the view has: analysis, increment, spread, error, and then the parts."""

    def on_canvas(state: Fields) -> list[Array]:
        components = []
        for field in fields:
            is_missing = False if view.mask is None else view.mask[field]
            components.append(canvas.fields(np.where(is_missing, np.nan, state[field])))
        return components

    pictures = []
    if view.analysis is not None:
        pictures.append(_Picture("analysis", on_canvas(view.analysis)))
    pictures.append(_Picture("increment", on_canvas(view.increment), is_increment=True))
    if view.spread is not None:
        title = "forecast spread"
        if view.ensemble_scale != 1:
            title += f", times {view.ensemble_scale:g}"
        pictures.append(_Picture(title, on_canvas(view.spread), is_deviation=True))
    if view.error is not None:
        pictures.append(_Picture("stated error", on_canvas(view.error), is_deviation=True))
    if view.parts and len(view.parts) > 1:
        for name, part in view.parts.items():
            pictures.append(_Picture(f"{name} part of the increment", on_canvas(part), is_increment=True))
    return pictures


def _draw_wind(chart: Map, panel: Any, canvas: Canvas, u_name: str, picture: _Picture) -> None:
    """Shade the size of a picture's vectors, and add arrows unless it is a spread or an error."""
    space = canvas.space
    u, v = picture.components
    quantity = "speed" if picture.title == "analysis" else "size of the vector"
    label = with_units(quantity, space.variable(u_name).units)
    chart.draw(panel, np.hypot(u, v), picture.title, label, is_size=True)
    if not picture.is_deviation:
        wind = next(wind for wind in space.winds if wind.u == u_name)
        chart.arrows(panel, space, wind, *canvas.components(wind, u, v))


def _draw_scalar(chart: Map, panel: Any, label: str, picture: _Picture, increment_norm: Normalize) -> None:
    """Shade a picture of one field. The increment and its parts share the colour scale `increment_norm`."""
    norm = increment_norm if picture.is_increment else None
    chart.draw(panel, picture.components[0], picture.title, label, norm, is_size=picture.is_deviation)


def figure_of(view: AnalysisView, canvas: Canvas, names: Sequence[str], level: int) -> Figure:
    """Return a figure with the maps of one variable at one level, and with the innovations near that level.

    `names` holds one variable, or the two components of a wind, which is drawn as its speed with arrows.
    """
    space = view.space
    labels = {name: with_units(name, space.variable(name).units) for name in names}
    pictures = _pictures(view, canvas, [space.fields(name).start + level for name in names])
    innovations = {}
    if view.feedback is not None:
        for name in names:
            nearby = _innovations_near(view, canvas, name, level)
            if len(nearby.values):
                innovations[name] = nearby

    chart = Map(canvas.space.grid)
    count = len(pictures) + len(innovations)
    figure, axes = chart.panels(count, columns=2 if count == 4 else 3)
    # The innovations come after the first two pictures, which are the analysis and the increment.
    innovation_panels = axes[2 : 2 + len(innovations)]
    picture_panels = axes[:2] + axes[2 + len(innovations) :]

    increment_norm = about_zero(*(picture.components[0] for picture in pictures if picture.is_increment))
    for panel, picture in zip(picture_panels, pictures, strict=True):
        if len(names) > 1:
            _draw_wind(chart, panel, canvas, names[0], picture)
        else:
            _draw_scalar(chart, panel, labels[names[0]], picture, increment_norm)
    for panel, (name, nearby) in zip(innovation_panels, innovations.items(), strict=False):
        title = f"observed − background ({len(nearby.values)} used)"
        chart.dots(panel, nearby.y, nearby.x, nearby.values, title, labels[name])
    chart.pack(figure, axes)
    return figure


def groups_of(space: Space, names: Sequence[str]) -> list[tuple[str, ...]]:
    """Group the variables by figure: each stands alone, but a wind's two components go together, except on a line."""
    wind_of: dict[str, tuple[str, ...]] = {}
    if not space.grid.is_line:
        for wind in space.winds:
            wind_of[wind.u] = wind_of[wind.v] = (wind.u, wind.v)
    groups = [wind_of.get(name, (name,)) for name in names]
    return list(dict.fromkeys(groups))


def _levels_to_map(pressure: Array, main_level: int, most: int, is_empty: Array) -> list[int]:
    """Choose at most `most` evenly spaced levels, by falling pressure. `main_level` replaces the one nearest to it.

    Other levels are left out if they are empty, as an ocean's deepest often is.
    """
    by_pressure = np.argsort(-pressure)
    by_pressure = by_pressure[~is_empty[by_pressure] | (by_pressure == main_level)]
    chosen_ranks = spread_out(len(by_pressure), most)
    main_rank = int(np.flatnonzero(by_pressure == main_level)[0])
    chosen_ranks[np.abs(chosen_ranks - main_rank).argmin()] = main_rank
    return by_pressure[chosen_ranks].tolist()


def _map_section(view: AnalysisView, canvas: Canvas, names: Sequence[str], most_levels: int) -> Section:
    """Return the section of one variable or wind, which opens at the level with the largest increment."""
    space = view.space
    fields = space.fields(names[0])
    is_wind = len(names) > 1
    largest_by_level = np.nan_to_num([view.largest[space.fields(name)] for name in names]).max(axis=0)
    main_level = int(largest_by_level.argmax())
    is_empty = np.zeros(len(largest_by_level), bool)
    if view.mask is not None:
        is_empty[:] = view.mask[fields].all(axis=(1, 2))
    levels = _levels_to_map(space.pressure[fields], main_level, most_levels, is_empty)
    labels = {level: field_name(space, "", fields.start + level).removeprefix(" at ") for level in levels}
    figures = {labels[level]: figure_of(view, canvas, names, level) for level in levels}

    title = f"Wind ({', '.join(names)})" if is_wind else names[0]
    caption = "The increment is the analysis minus the background."
    if is_wind:
        caption += " Arrows are scaled within each panel."
    elif view.parts and len(view.parts) > 1:
        caption += " Its parts have the same scale."
    if len(levels) > 1:
        caption += " The page opens at the level with the largest increment."
    else:
        title = field_name(space, title, fields.start + main_level)
    return Section.with_choice(title, figures, labels[main_level], caption)


def map_sections(view: AnalysisView, canvas: Canvas, names: Sequence[str]) -> Iterator[Section]:
    """Yield a section of maps for each of these variables or winds. The more there are, the fewer levels each gets."""
    groups = groups_of(view.space, names)
    for group in groups:
        figures_per_group = max(_MOST_FIGURES // len(groups), 1)
        yield _map_section(view, canvas, group, most_levels=min(figures_per_group, _MOST_LEVELS))
