"""Build the page of a single-observation test, which shows the increments for each weight side by side."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.observations import Observations
from hybridvar.report.canvas import Canvas
from hybridvar.report.maps import DIVERGING, Map, about_zero, colour_bar, field_name, masked
from hybridvar.report.page import Section, page, panels, style
from hybridvar.report.text import Summary, with_units

_MOST_VARIABLES = 6
_VISIBLE_SHARE = 0.08  # of the largest increment; a map is cut to where the increment is at least this
_CANVAS_SHARE = 0.005  # of the largest increment; the picture of a mesh covers the points with at least this
_OBSERVATION_MARK = {"marker": "+", "color": "black", "markersize": 9, "linestyle": "none", "clip_on": False}


@dataclass(frozen=True)
class _Scene:
    """A _Scene holds the fields and the observation of the test, on the grid on which they are drawn."""

    space: Space
    background: Array  # (fields, ny, nx)
    increments: Array  # (weights, fields, ny, nx)
    observation: Observations


def _weight_title(weight: float) -> str:
    """Return the title of a static weight's panel, with the weight as a fraction if it is a simple one."""
    fraction = Fraction(weight).limit_denominator(20)
    is_simple = abs(fraction - weight) < 1e-9
    return f"1/β_3D = {fraction if is_simple else round(weight, 3)}"


def _say_if_unmoved(panel: Any, increment: Array) -> None:
    """Say so in a panel whose increment is zero everywhere, which would else look empty."""
    if not np.nan_to_num(increment).any():
        panel.text(0.5, 0.9, "no increment", transform=panel.transAxes, ha="center", backgroundcolor="white", zorder=5)


def _visible_span(increments: Array, axis: int) -> Array:
    """Return the first and last index along an axis (−2 or −1) where any increment is visible, with a margin."""
    size = np.nan_to_num(np.abs(increments))
    other_axes = tuple(other for other in range(size.ndim) if other != size.ndim + axis)
    visible = np.flatnonzero(size.max(axis=other_axes) >= _VISIBLE_SHARE * size.max())
    margin = max(0.3 * np.ptp(visible), 4)
    return np.clip([visible[0] - margin, visible[-1] + margin], 0, size.shape[axis] - 1)


def _map_section(scene: _Scene, name: str, titles: list[str]) -> Section:
    """Map a variable's increment for each weight, over the background's flow, at the level nearest the observation."""
    space = scene.space
    observation = scene.observation
    fields = space.fields(name)
    offsets = space.vertical.positions[fields] - space.vertical.position_of(observation.pressure)
    field = fields.start + int(np.abs(offsets).argmin())
    increments = scene.increments[:, field]
    label = with_units(f"increment of {name}", space.variable(name).units)
    norm = about_zero(increments)

    chart = Map(space.grid, row=int(observation.y[0]))
    x_limits, y_limits = chart.position(_visible_span(increments, axis=-2), _visible_span(increments, axis=-1))
    figure, axes = chart.panels(len(titles), shape=chart.shape_of(x_limits, y_limits))
    figure.set_layout_engine("compressed")
    for panel, increment, title in zip(axes, increments, titles, strict=True):
        image = chart.shade(panel, increment, title, label, norm)
        _say_if_unmoved(panel, increment)
        flow_caption = chart.flow(panel, space, scene.background, name, field)
        panel.plot(*chart.position(observation.y, observation.x), **_OBSERVATION_MARK)
        if not chart.is_line:
            panel.set(xlim=x_limits, ylim=y_limits)
    colour_bar(image, axes, label)
    return Section.of(field_name(space, name, field), figure, f"The cross marks the observation. {flow_caption}")


def _cross_section(scene: _Scene, name: str, titles: list[str]) -> Section:
    """Draw a variable's increment for each weight in the vertical plane along x through the observation."""
    space = scene.space
    observation = scene.observation
    fields = space.fields(name)
    by_pressure = np.argsort(space.pressure[fields])
    coordinate = space.variable(name).coordinate
    levels = coordinate.shown(space.pressure[fields][by_pressure])

    # Interpolating between the rows around the observation leaves (weights, levels, nx).
    rows, row_weights = space.grid.y.stencil(observation.y)
    increments = scene.increments[:, fields][:, by_pressure]
    cuts = np.einsum("wlrx,r->wlx", increments[:, :, rows[0]], row_weights[0])
    norm = about_zero(cuts)

    chart = Map(space.grid)
    x, _ = chart.position(np.zeros(1), np.arange(space.grid.x.size))
    x_limits, _ = chart.position(np.zeros(1), _visible_span(cuts, axis=-1))
    observation_x, _ = chart.position(observation.y, observation.x)
    figure, axes = panels(len(titles))
    for panel, cut, title in zip(axes, cuts, titles, strict=True):
        image = panel.pcolormesh(x, levels, cut, cmap=DIVERGING, norm=norm, shading="nearest")
        _say_if_unmoved(panel, cut)
        panel.plot(observation_x, coordinate.shown(observation.pressure), **_OBSERVATION_MARK)
        panel.set(title=title, xlabel=chart.labels[0], ylabel=with_units(coordinate.name, coordinate.units))
        panel.set(xlim=x_limits, ylim=levels[[-1, 0]])
    colour_bar(image, axes, with_units(f"increment of {name}", space.variable(name).units))
    return Section.of(f"{name}, cross-section", figure, "Along the grid's x axis, through the observation.")


def _centred(scene: _Scene, axis_name: str) -> _Scene:
    """Roll a scene along its axis "y" or "x", so that the seam lies on the far side from the observation.

    The scene stays as it is if that axis is not periodic, or if the grid is rotated.
    """
    grid = scene.space.grid
    axis = getattr(grid, axis_name)
    if not axis.periodic or grid.is_turned:
        return scene
    position = getattr(scene.observation, axis_name)
    shift = axis.size // 2 - int(position[0])
    # Whole turns are taken off, so that the observation's longitude is labelled between −180° and 180°.
    whole_turns = round(float(axis.coordinate(position)[0]) / 360) * 360 if grid.units == "degrees" else 0
    rolled_axis = replace(axis, coordinates=axis.coordinates - shift * axis.step - whole_turns)
    rolled_earth = grid.earth.rolled(shift) if grid.earth else None
    rolled_grid = replace(grid, earth=rolled_earth, **{axis_name: rolled_axis})
    array_axis = -2 if axis_name == "y" else -1
    return _Scene(
        space=replace(scene.space, grid=rolled_grid),
        background=np.roll(scene.background, shift, array_axis),
        increments=np.roll(scene.increments, shift, array_axis),
        observation=replace(scene.observation, **{axis_name: position + shift}),
    )


def _scene_of(space: Space, background: Array, increments: Array, observation: Observations) -> _Scene:
    """Put the fields and the observation on a canvas around the increments, with any seam far from the observation."""
    largest_at_point = np.nan_to_num(np.abs(increments)).max(axis=(0, 1)).ravel()
    canvas = Canvas.of(space, shown=largest_at_point >= _CANVAS_SHARE * largest_at_point.max())
    scene = _Scene(canvas.space, canvas.fields(background), canvas.fields(increments), canvas.reports(observation))
    return _centred(_centred(scene, "y"), "x")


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
    """Return the HTML page of a single-observation test, with the `observed` variable and then the others that moved.

    `increments` is (weights, fields, ny, nx), with one increment for each static weight in the summary.
    """
    titles = [_weight_title(row["static_weight"]) for row in summary["single_obs"]]
    moved = [name for name in space.names if name != observed and increments[:, space.fields(name)].any()]
    scene = _scene_of(space, masked(background, mask), masked(increments, mask), observation)
    sections = []
    with style():
        for name in [observed, *moved][:_MOST_VARIABLES]:
            sections.append(_map_section(scene, name, titles))
            if space.variable(name).levels > 1:
                sections.append(_cross_section(scene, name, titles))
    return page(f"One observation of {summary['observation']['variable']}", summary, sections, configuration)
