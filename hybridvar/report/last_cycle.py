"""Draw the maps of the last cycle of a run."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.io.times import show_time
from hybridvar.observations import Observables, Observations
from hybridvar.observations.observer import departures_from
from hybridvar.quantities import HEIGHT
from hybridvar.report.analysis import report_sections
from hybridvar.report.atlas import main_map
from hybridvar.report.canvas import Canvas
from hybridvar.report.maps import Map, colour_bar, field_name
from hybridvar.report.page import PAGE_WIDTH, MainMap, Section, legend_above, panel_for_each, style
from hybridvar.report.reports import Reports
from hybridvar.report.sheets import AnalysisView, states_of
from hybridvar.report.text import with_units
from hybridvar.units import SEA_LEVEL_PRESSURE

_HEIGHT_LEVEL = 5e4  # Pa
_CONTOUR_INTERVAL = 80  # m


@dataclass(frozen=True)
class _Spread:
    """A _Spread gives the standard deviation of members, one field at a time."""

    members: Array

    def __getitem__(self, field: int) -> Array:
        """Return the standard deviation of one field."""
        return self.members[:, field].std(axis=0, ddof=1)


@dataclass(frozen=True, kw_only=True)
class LastCycle:
    """A LastCycle holds the states at the end of a run, and draws them as a main map and as sections."""

    space: Space
    truth: Array | None
    background: Array
    analysis: Array
    members: Array | None
    stated: Array | None  # the error that the analysis gave itself
    earlier: float  # the hours before the end of the cycle at which that error is valid

    def _view(self, reports: Reports | None) -> AnalysisView:
        """Return what the main map shows."""
        increment = self.analysis - self.background
        return AnalysisView(
            space=self.space,
            analysis=self.analysis,
            increment=increment,
            largest=np.abs(increment).max(axis=(1, 2)),
            reports=reports,
            truth=self.truth,
            true_error=None if self.truth is None else self.analysis - self.truth,
            spread=None if self.members is None else _Spread(self.members),
            error=self.stated,
            error_title=f"stated error, {self.earlier:g} h earlier" if self.earlier else "stated error",
        )

    def without_reports(self) -> tuple[MainMap | None, list[Section]]:
        """Return the main map of a twin experiment, or on a grid that is a line the section that stands for it."""
        view = self._view(None)
        return (None, [_lines_section(view)]) if self.space.grid.is_line else (main_map(view), [])

    def with_reports(
        self, reports: Reports, observables: Observables, orography: Array | None, time: np.datetime64
    ) -> tuple[MainMap | None, list[Section]]:
        """Return the main map and the sections of a run on real reports, with those of its last cycle."""
        sections = _height_map(observables, orography, self.analysis, reports.feedback, time)
        for section in report_sections(self.space, reports):
            sections.append(replace(section, title=f"{section.title}, in the last cycle"))
        if self.space.grid.is_line:
            return None, [_lines_section(self._view(reports)), *sections]
        return main_map(self._view(reports)), sections


@style()
def _lines_section(view: AnalysisView) -> Section:
    """Draw each variable of a line at its middle level, with a panel each for its values, changes and deviations."""
    space = view.space
    chart = Map(space.grid)
    states = states_of(view)
    kinds = list(dict.fromkeys(kind for kind, _ in states.values()))
    figure, axes = panel_for_each(list(product(space.variables, kinds)), columns=len(kinds), height=2.8)
    for panel, (variable, kind) in axes:
        fields = space.fields(variable.name)
        field = (fields.start + fields.stop) // 2
        for number, (title, (its_kind, state)) in enumerate(states.items()):
            if its_kind == kind:
                marks = "." if title == "truth" else ".-"  # whose line would hide the analysis
                panel.plot(chart.axes[0], state[field][0], marks, markersize=4, color=f"C{number}", label=title)
        panel.set(xlabel=chart.labels[0], ylabel=with_units(field_name(space, variable.name, field), variable.units))
    legend_above(figure)
    return Section.of("The last cycle", figure, "The increment is the analysis minus the background.")


def _height_field(observables: Observables, observable: int, orography: Array | None, state: Array) -> Array:
    """Return a state's 500 hPa height (ny, nx), by the same operator as reports of the height have.

    `observable` is the index of the height among the observables.
    """
    grid = observables.space.grid
    y, x = (np.ravel(coordinate).astype(float) for coordinate in grid.nodes)
    zeros = np.zeros(len(y))
    ground = zeros if orography is None else np.ravel(orography)
    # Every point gets a report of zero, whose departure is then minus the model's height.
    reports = Observations.of(np.full(len(y), observable), zeros, zeros + 1, y, x, zeros + _HEIGHT_LEVEL)
    reports = replace(reports, site=np.column_stack([zeros + SEA_LEVEL_PRESSURE, ground, ground]))
    return -departures_from(observables, reports, state).reshape(grid.shape)


def _contour_height(chart: Map, panel: Any, height: Array) -> Any:
    """Draw a height field as filled contours with labelled lines, and return what a colour bar needs."""
    lowest = np.nanmin(height) // _CONTOUR_INTERVAL
    highest = np.nanmax(height) // _CONTOUR_INTERVAL
    levels = _CONTOUR_INTERVAL * np.arange(lowest, highest + 2)
    image = panel.contourf(*chart.axes, height, levels, cmap="Spectral_r")
    lines = panel.contour(*chart.axes, height, levels, colors="0.2", linewidths=0.5)
    panel.clabel(lines, levels[::2], fontsize=7)
    return image


def _mark_reports(chart: Map, panel: Any, reports: xr.Dataset, **markers: Any) -> None:
    """Mark the places of these reports of the feedback on a map."""
    y, x = chart.grid.locate(reports["latitude"].values, reports["longitude"].values)
    panel.scatter(*chart.position(y, x), **markers, edgecolors="k", linewidths=0.5, zorder=3)


@style()
def _height_map(
    observables: Observables, orography: Array | None, analysis: Array, feedback: xr.Dataset, time: np.datetime64
) -> list[Section]:
    """Map the analysed 500 hPa height with the radiosondes on it, if the model's variables give that height."""
    grid = observables.space.grid
    numbered = enumerate(observables.derived, start=len(observables.space.names))
    observable = next((index for index, derived in numbered if derived.quantity == HEIGHT), None)
    if observable is None or not grid.earth:
        return []
    height = _height_field(observables, observable, orography, analysis)
    if not np.isfinite(height).any():
        return []

    canvas = Canvas.of(observables.space)
    chart = Map(canvas.space.grid)
    figure_height = float(np.clip(10 * chart.shape + 0.8, 3, 8))
    figure = Figure(figsize=(PAGE_WIDTH, figure_height), layout="constrained")
    panel = figure.subplots()
    image = _contour_height(chart, panel, canvas.fields(height))
    chart.frame(panel, f"Analysed 500 hPa height at {show_time(time).replace('T', ' ')} UTC")
    colour_bar(image, panel, "m")

    is_at_level = (feedback["pressure"].values == _HEIGHT_LEVEL) & np.isfinite(feedback["an_depar"].values)
    reports = feedback.isel(obs=is_at_level)
    sondes = reports.isel(obs=(reports["observable"] == observables.names[observable]).values)
    _mark_reports(chart, panel, reports, c="k", s=3)
    _mark_reports(chart, panel, sondes, c=sondes["value_used"], s=28, cmap=image.cmap, norm=image.norm)

    caption = "Circles: the height that radiosondes reported, on the same scale. Dots: other reports at that level."
    if sondes.sizes["obs"]:
        misfits = np.abs(sondes["an_depar"].values)
        caption += f" The {len(misfits)} heights lie {np.median(misfits):.0f} m from the analysis, in the median."
    return [Section.of("The 500 hPa height", figure, caption)]
