"""Maps of the last cycle of a run."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.io.times import show_time
from hybridvar.observations import Observables, Observations
from hybridvar.observations.observer import departures_from
from hybridvar.quantities import HEIGHT
from hybridvar.report.maps import Map, about_zero, colour_bar, field_name
from hybridvar.report.page import Section, style

_LEVEL, _CONTOURS = 5e4, 80  # Pa and m


@style()
def last_cycle(
    space: Space,
    truth: Array | None,
    background: Array,
    analysis: Array,
    members: Array | None,
    stated: Array | None,
    earlier: float = 0,
) -> Section:
    """`stated` is the error that the analysis gave itself, `earlier` hours before the end of the cycle."""
    chart, count = Map(space.grid), 2 + (truth is not None) + (members is not None) + (stated is not None)
    figure, axes = chart.panels(count * len(space.names), count)
    for row, variable in zip(np.reshape(np.array(axes, object), (-1, count)), space.variables, strict=True):
        fields = space.fields(variable.name)
        field = (fields.start + fields.stop) // 2
        name, units, increment = field_name(space, variable.name, field), variable.units, (analysis - background)[field]
        shown: list[tuple[str, Array, Normalize | None]] = [("analysis", analysis[field], None)]
        if truth is not None:
            error = (analysis - truth)[field]
            shown = [("truth", truth[field], None), ("analysis error", error, about_zero(error, increment))]
        shown.append(("increment", increment, shown[-1][2] or about_zero(increment)))
        shown += [] if members is None else [("spread", members[:, field].std(axis=0, ddof=1), None)]
        shown += [] if stated is None else [("stated error", stated[field], None)]
        for panel, (title, values, norm) in zip(row, shown, strict=True):
            chart.draw(panel, values, f"{name}: {title}", units, norm, title in ("spread", "stated error"))
    caption = "At the middle level." if truth is None else "The error and the increment share one scale."
    if stated is not None and earlier:
        caption += f" The stated error is that of the analysis itself, {earlier:g} h before the other maps."
    return Section.of("The last cycle", figure, caption)


def _height(observables: Observables, number: int, orography: Array | None, state: Array) -> Array:
    """At every point, by the operator that reports of it have."""
    grid = observables.space.grid
    y, x = (np.ravel(own).astype(float) for own in grid.nodes)
    zeros = np.zeros(len(y))
    points = Observations.of(np.full(len(y), number), zeros, zeros + 1, y, x, zeros + _LEVEL)
    ground = zeros if orography is None else np.ravel(orography)
    points = replace(points, site=np.column_stack([zeros + 101325, ground, ground]))
    return -departures_from(observables, points, state).reshape(grid.shape)


@style()
def height_map(
    observables: Observables, orography: Array | None, analysis: Array, feedback: xr.Dataset, time: np.datetime64
) -> list[Section]:
    """The 500 hPa height with the radiosondes on it, if the model's variables give that height."""
    grid, first = observables.space.grid, len(observables.space.names)
    numbers = [n for n, own in enumerate(observables.derived, first) if own.quantity == HEIGHT]
    height = _height(observables, numbers[0], orography, analysis) if numbers and grid.earth else np.zeros(0)
    if not np.isfinite(height).any():
        return []
    chart, name = Map(grid), observables.names[numbers[0]]
    figure = Figure(figsize=(11.5, float(np.clip(10 * chart.shape + 0.8, 3, 8))), layout="constrained")
    panel: Any = figure.subplots()
    levels = _CONTOURS * np.arange(np.nanmin(height) // _CONTOURS, np.nanmax(height) // _CONTOURS + 2)
    image = panel.contourf(*chart.axes, height, levels, cmap="Spectral_r")
    panel.clabel(panel.contour(*chart.axes, height, levels, colors="0.2", linewidths=0.5), levels[::2], fontsize=7)
    chart.frame(panel, f"Analysed 500 hPa height at {show_time(time).replace('T', ' ')} UTC")
    colour_bar(image, panel, "m")
    there = feedback.isel(obs=(feedback["pressure"].values == _LEVEL) & np.isfinite(feedback["an_depar"].values))
    sondes = there.isel(obs=(there["observable"] == name).values)
    for own, colours in (
        (there, {"c": "k", "s": 3}),
        (sondes, {"c": sondes["value_used"], "s": 28, "cmap": image.cmap, "norm": image.norm}),
    ):
        places = chart.position(*grid.locate(own["latitude"].values, own["longitude"].values))
        panel.scatter(*places, **colours, edgecolors="k", linewidths=0.5, zorder=3)
    caption = "Circles: the height that radiosondes reported, on the same scale. Dots: other reports at that level."
    if sondes.sizes["obs"]:
        missed = sondes["an_depar"].values
        caption += f" The {len(missed)} heights lie {np.median(np.abs(missed)):.0f} m from the analysis, in the median."
    return [Section.of("The 500 hPa height", figure, caption)]
