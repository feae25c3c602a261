"""The page of a single-observation test: the increments for each weight side by side."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.observations import Observations
from hybridvar.report.canvas import Canvas
from hybridvar.report.maps import DIVERGING, Map, about_zero, colour_bar, field_name, masked
from hybridvar.report.page import Section, page, panels, style
from hybridvar.report.tables import Summary, with_units

_MOST_VARIABLES = 6
_MARK = {"marker": "+", "color": "black", "markersize": 9, "linestyle": "none", "clip_on": False}


def _title(weight: float) -> str:
    fraction = Fraction(weight).limit_denominator(20)
    return f"1/β_3D = {fraction if abs(fraction - weight) < 1e-9 else round(weight, 3)}"


def _reach(increments: Array, axis: int) -> Array:
    """The first and last index along a horizontal axis where any increment is visible, with a margin."""
    size = np.nan_to_num(np.abs(increments))
    others = tuple(other for other in range(size.ndim) if other != size.ndim + axis)
    visible = np.flatnonzero(size.max(axis=others) >= 0.08 * size.max())
    margin = max(0.3 * np.ptp(visible), 4)
    return np.clip([visible[0] - margin, visible[-1] + margin], 0, size.shape[axis] - 1)


def _maps(
    space: Space, background: Array, increments: Array, observation: Observations, name: str, titles: list[str]
) -> Section:
    chart, fields = Map(space.grid, int(observation.y[0])), space.fields(name)
    offsets = space.vertical.positions[fields] - space.vertical.position_of(observation.pressure)
    field = fields.start + int(np.abs(offsets).argmin())
    label, norm = with_units(f"increment of {name}", space.variable(name).units), about_zero(increments[:, field])
    across, up = chart.position(_reach(increments[:, field], -2), _reach(increments[:, field], -1))
    figure, axes = chart.panels(len(titles), shape=chart.shape_of(across, up))
    figure.set_layout_engine("compressed")
    for panel, increment, title in zip(axes, increments, titles, strict=True):
        image = chart.shade(panel, increment[field], title, label, norm)
        words = chart.flow(panel, space, background, name, field)
        panel.plot(*chart.position(observation.y, observation.x), **_MARK)
        if not chart.is_line:
            panel.set(xlim=across, ylim=up)
    colour_bar(image, axes, label)
    return Section.of(field_name(space, name, field), figure, f"The cross marks the observation. {words}")


def _cross_sections(
    space: Space, increments: Array, observation: Observations, name: str, titles: list[str]
) -> Section:
    chart, fields = Map(space.grid), space.fields(name)
    order = np.argsort(space.pressure[fields])
    rows, weights = space.grid.y.stencil(observation.y)
    cuts = np.einsum("wlrx,r->wlx", increments[:, fields][:, order][:, :, rows[0]], weights[0])
    across = chart.position(np.zeros(1), np.arange(space.grid.x.size))[0]
    coordinate = space.variable(name).coordinate
    levels, norm = coordinate.shown(space.pressure[fields][order]), about_zero(cuts)
    figure, axes = panels(len(titles))
    for panel, cut, title in zip(axes, cuts, titles, strict=True):
        image = panel.pcolormesh(across, levels, cut, cmap=DIVERGING, norm=norm, shading="nearest")
        panel.plot(chart.position(observation.y, observation.x)[0], coordinate.shown(observation.pressure), **_MARK)
        panel.set(title=title, xlabel=chart.labels[0], ylabel=with_units(coordinate.name, coordinate.units))
        panel.set(xlim=chart.position(np.zeros(1), _reach(cuts, -1))[0], ylim=levels[[-1, 0]])
    colour_bar(image, axes, with_units(f"increment of {name}", space.variable(name).units))
    return Section.of(f"{name}, cross-section", figure, "Along the grid's x axis, through the observation.")


def single_obs_page(
    space: Space,
    mask: Array | None,
    background: Array,
    increments: Array,
    observation: Observations,
    observed: str,
    summary: Summary,
    configuration: str,
) -> str:
    titles = [_title(row["static_weight"]) for row in summary["single_obs"]]
    moved = [name for name in space.names if name != observed and increments[:, space.fields(name)].any()]
    background, increments, sections = masked(background, mask), masked(increments, mask), []
    size = np.nan_to_num(np.abs(increments)).max(axis=(0, 1)).ravel()
    canvas = Canvas.of(space, size >= 0.005 * size.max())
    space, observation = canvas.space, canvas.reports(observation)
    background, increments = canvas.fields(background), canvas.fields(increments)
    for name, number in ("y", -2), ("x", -1):
        if (axis := getattr(space.grid, name)).periodic and not space.grid.is_turned:  # move the seam to the far side
            place = getattr(observation, name)
            shift = axis.size // 2 - int(place[0])
            turns = round(float(axis.coordinate(place)[0]) / 360) * 360 * (space.grid.units == "degrees")
            shifted = replace(axis, coordinates=axis.coordinates - shift * axis.step - turns)
            earth = space.grid.earth and space.grid.earth.rolled(shift)
            space = replace(space, grid=replace(space.grid, earth=earth, **{name: shifted}))
            observation = replace(observation, **{name: place + shift})
            background, increments = np.roll(background, shift, number), np.roll(increments, shift, number)
    with style():
        for name in [observed, *moved][:_MOST_VARIABLES]:
            sections.append(_maps(space, background, increments, observation, name, titles))
            if space.variable(name).levels > 1:
                sections.append(_cross_sections(space, increments, observation, name, titles))
    return page(f"One observation of {summary['observation']['variable']}", summary, sections, configuration)
