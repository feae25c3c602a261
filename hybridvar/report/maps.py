"""Draw fields in the grid's own coordinates, at true aspect. A ring is drawn as a line."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array, spread_out
from hybridvar.geometry import Grid, Space, Wind
from hybridvar.report.coast import coastlines
from hybridvar.report.page import PAGE_WIDTH, panels
from hybridvar.report.text import with_units

DIVERGING = "RdBu_r"
_MOST_PIXELS = 480  # the most values that are drawn along a side
_ARROWS_ALONG_SIDE = 20  # roughly, along the longer one
_POLAR_ROW_SCALE = 0.25  # A row is near a pole if it is shorter than this share of the longest.
_WIDE_SHAPE = 0.6  # height over width; flatter maps go two in a row instead of four
_STRIP_SHAPE = 0.3  # height over width; flatter maps go one under the other
_GRATICULE_POINTS = 60  # along each side, between which parallels and meridians are traced
_LABEL_INSET = 0.05  # of a panel's side, so that the name of such a line stays within it
_GRATICULE_LABEL = {
    "fontsize": 6,
    "horizontalalignment": "center",
    "verticalalignment": "center",
    "bbox": {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6},
    "zorder": 4,
}


def about_zero(*fields: Array) -> Normalize:
    """Return one colour scale, centred on zero, that holds the finite values of all these fields."""
    largest = max(float(np.abs(field[np.isfinite(field)]).max(initial=0)) for field in fields)
    limit = largest or 1.0
    return Normalize(-limit, limit)


def field_name(space: Space, name: str, field: int) -> str:
    """Return `name` with the level of a field, as in "t at 500 hPa", or alone if the field has no level."""
    level = space.pressure[field]
    if not np.isfinite(level):
        return name
    coordinate = space.coordinate_of(field)
    rounded = float(f"{coordinate.shown(level):.4g}")
    return f"{name} at {rounded:g} {coordinate.units}"


def latitude_label(north: float) -> str:
    """Return a latitude such as 20°S."""
    return f"{abs(north):g}°{'' if north == 0 else 'N' if north > 0 else 'S'}"


def longitude_label(east: float) -> str:
    """Return a longitude such as 20°W."""
    east = (east + 180) % 360 - 180
    return f"{abs(east):g}°{'' if east % 180 == 0 else 'E' if east > 0 else 'W'}"


def masked(state: Array, mask: Array | None) -> Array:
    """Return the state with NaN wherever the mask is true."""
    return state if mask is None else np.where(mask, np.nan, state)


@dataclass(frozen=True)
class Map:
    """A Map draws fields and reports on one grid, into matplotlib's axes. A grid of one row is drawn as a line."""

    grid: Grid
    row: int | None = None  # at which the aspect is true, for a close view

    @property
    def is_line(self) -> bool:
        """Return whether the grid has only one row."""
        return self.grid.shape[0] == 1

    @property
    def _to_drawn_units(self) -> float:
        """Return the factor from the grid's coordinates to those drawn, which have km in place of m."""
        return 1e-3 if self.grid.units == "m" else 1.0

    @property
    def _aspect(self) -> float:
        """Return the drawn length of a unit of y over that of a unit of x.

        It is true at `row`, or else in the middle of the domain. A globe is drawn with equal degrees.
        """
        row_scale = self.grid.row_scale
        if self.row is not None and self.grid.units == "degrees":
            return 1 / max(float(row_scale[self.row]), _POLAR_ROW_SCALE)
        is_globe = self.grid.x.periodic and row_scale.min() < _POLAR_ROW_SCALE * row_scale.max()
        return 1.0 if is_globe else 1 / float(row_scale.mean())

    @property
    def shape(self) -> float:
        """Return the height of the whole map over its width."""
        return self._aspect * self.grid.y.size * self.grid.y.step / (self.grid.x.size * self.grid.x.step)

    def panels(self, count: int, columns: int = 3, shape: float | None = None) -> tuple[Figure, list[Any]]:
        """Return a figure and its axes for `count` maps of the whole grid, or of a part with this `shape`.

        Wide maps get fewer columns, and long strips go one under the other.
        """
        columns = min(count, columns)
        shape = shape or self.shape
        if self.is_line:
            return panels(count, columns, height=2.8)
        if shape < _STRIP_SHAPE:
            return panels(count, columns=1, height=max(9 * shape + 0.8, 1.5), width=PAGE_WIDTH)
        if columns == 4 and shape < _WIDE_SHAPE:
            columns = 2
        widest_panel = PAGE_WIDTH / 2
        map_width = min(PAGE_WIDTH / columns, widest_panel) * 0.75  # The labels and the colour bar take the rest.
        height = float(np.clip(map_width * shape + 0.85, 1.9, 5))
        return panels(count, columns, height=height, width=widest_panel)

    def shape_of(self, across: Array, up: Array) -> float:
        """Return the height over the width of the part of the map that spans these drawn coordinates."""
        return float(self._aspect * np.ptp(up) / np.ptp(across))

    def position(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return where fractional indices are drawn, as (horizontal, vertical)."""
        return self._to_drawn_units * self.grid.x.coordinate(x), self._to_drawn_units * self.grid.y.coordinate(y)

    @property
    def axes(self) -> tuple[Array, Array]:
        """Return where the grid's columns and rows are drawn, as (horizontal, vertical)."""
        return self._to_drawn_units * self.grid.x.coordinates, self._to_drawn_units * self.grid.y.coordinates

    @property
    def labels(self) -> tuple[str, str]:
        """Return the labels of the horizontal and the vertical axis."""
        if self.grid.units == "degrees":
            prefix = "rotated " if self.grid.is_turned else ""
            return f"{prefix}longitude (°E)", f"{prefix}latitude (°N)"
        return ("x (km)", "y (km)") if self.grid.units else ("grid point", "")

    def frame(self, axes: Any, title: str) -> None:
        """Give a panel its title, labels and limits, and on the Earth its coasts.

        If the grid's axes do not run east and north, some parallels and meridians are drawn too.
        """
        x_label, y_label = self.labels
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        if self.is_line:
            return
        x, y = self.axes
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], aspect=self._aspect)
        if self.grid.earth is None:
            return
        axes.plot(*self.position(*coastlines(self.grid)), color="0.15", linewidth=0.45, zorder=1.5)
        self.draw_graticule(axes)

    def graticule(self) -> list[dict[str, Any]]:
        """Return a few parallels and meridians, each with its label and drawn points, if the axes run otherwise."""
        earth = self.grid.earth
        if earth is None or earth.aligned or min(self.grid.shape) < 2:
            return []
        rows, columns = (spread_out(size, _GRATICULE_POINTS) for size in self.grid.shape)
        x, y = self.axes
        latitude = earth.latitude[np.ix_(rows, columns)]
        longitude = earth.longitude[np.ix_(rows, columns)]
        # The longitude jumps opposite the centre, where all its contours would crowd, so that part is left blank.
        centre = longitude[len(rows) // 2, len(columns) // 2]
        east_of_centre = (longitude - centre + 180) % 360 - 180
        smooth_longitude = np.where(np.abs(east_of_centre) < 170, east_of_centre + centre, np.nan)
        lines = []
        for degrees, label_of in (latitude, latitude_label), (smooth_longitude, longitude_label):
            contours = contour_generator(x[columns], y[rows], degrees, line_type="Separate")
            for level in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(np.nanmin(degrees), np.nanmax(degrees)):
                for points in contours.lines(level):
                    label = label_of(level)
                    lines.append(
                        {
                            "label": label,
                            "points": np.asarray(points).round(3).tolist(),
                            "isParallel": degrees is latitude,
                        }
                    )
        return lines

    def draw_graticule(self, axes: Any) -> None:
        """Draw the `graticule` within a panel's limits. Each line is named at its western or southern end."""
        limits = np.array([axes.get_xlim(), axes.get_ylim()])
        for line in self.graticule():
            points = np.array(line["points"])
            axes.plot(*points.T, color="0.3", linewidth=0.4, linestyle=":", scalex=False, scaley=False)
            shares = (points - limits[:, 0]) / np.ptp(limits, axis=1)
            inside = shares[(np.abs(shares - 0.5) < 0.5 - _LABEL_INSET).all(axis=1)]
            if not line["isParallel"]:  # the western edge is for the names of the parallels
                inside = inside[inside[:, 0] > 3 * _LABEL_INSET]
            if len(inside):
                place = inside[inside[:, 0 if line["isParallel"] else 1].argmin()]
                axes.text(*place, line["label"], transform=axes.transAxes, **_GRATICULE_LABEL)

    def shade(self, axes: Any, field: Array, title: str, units: str, norm: Normalize | None = None) -> Any:
        """Draw a field in colour, and return what a colour bar needs. On a line, draw a curve and return None.

        The scale is diverging if `norm` is given, and else runs from light to dark, as suits a spread.
        """
        x, y = self.axes
        if self.is_line:
            axes.plot(x, field[0], marker=".")
            self.frame(axes, title)
            axes.set_ylabel(units or "value")
            if norm and norm.vmin and norm.vmax:
                axes.set_ylim(1.1 * norm.vmin, 1.1 * norm.vmax)
            return None
        colours = DIVERGING if norm else "YlGnBu"
        stride = math.ceil(max(field.shape) / _MOST_PIXELS)
        thinned = field[::stride, ::stride]
        image = axes.pcolormesh(x[::stride], y[::stride], thinned, norm=norm, shading="nearest", cmap=colours)
        axes.set_facecolor("0.8")  # Missing values show as grey.
        self.frame(axes, title)
        return image

    def arrows(self, axes: Any, space: Space, wind: Wind, u: Array, v: Array) -> None:
        """Draw a wind as arrows at some of the points, scaled so that the longest about reaches its neighbour."""
        if self.is_line:
            return
        along_x, along_y = space.turned(wind, u, v, -1)
        stride = max(max(self.grid.shape) // _ARROWS_ALONG_SIDE, 1)
        along_x = along_x[::stride, ::stride]
        along_y = along_y[::stride, ::stride]
        fastest = np.nan_to_num(np.hypot(along_x, along_y)).max()
        if fastest > 0:
            x, y = self.axes
            longest_arrow = 1.3 * stride * (x[1] - x[0])
            axes.quiver(
                x[::stride],
                y[::stride],
                along_x,
                along_y,
                scale=fastest / longest_arrow,
                scale_units="x",
                width=0.003,
                color="0.2",
                pivot="middle",
                minlength=0,
            )

    def flow(self, axes: Any, space: Space, background: Array, name: str, field: int) -> str:
        """Draw the background's height and wind at the level nearest a field, and return a caption that says so.

        If the state has no height, the variable `name` is contoured instead.
        """
        if self.is_line:
            return ""
        positions = space.vertical.positions

        def nearest_field(variable: str) -> int:
            fields = space.fields(variable)
            return fields.start + int(np.abs(positions[fields] - positions[field]).argmin())

        contoured_name = space.roles.get("z", name)
        contoured_field = nearest_field(contoured_name)
        contoured = background[contoured_field]
        if np.nanmax(contoured) > np.nanmin(contoured):
            axes.contour(*self.axes, contoured, 9, colors="0.25", linewidths=0.5, linestyles="solid")
        label = with_units(field_name(space, contoured_name, contoured_field), space.variable(contoured_name).units)
        caption = f"Contours: background {label}."
        if space.winds:
            wind = min(space.winds, key=lambda wind: abs(positions[nearest_field(wind.u)] - positions[field]))
            self.arrows(axes, space, wind, background[nearest_field(wind.u)], background[nearest_field(wind.v)])
            caption += " Arrows: background wind."
        return caption


def colour_bar(image: Any, axes: Any, label: str) -> None:
    """Put a colour bar beside one panel, or beside the first row of a list of them. Do nothing without an image."""
    if image is None:
        return
    panel = axes
    if isinstance(axes, list):
        first_row = axes[: axes[0].get_gridspec().ncols]
        panel = first_row[-1]
    panel.figure.colorbar(image, cax=panel.inset_axes([1.03, 0, 0.04, 1]), label=label)
