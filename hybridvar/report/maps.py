"""Draw fields in the grid's own coordinates, at true aspect. A ring is drawn as a line."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array
from hybridvar.geometry import Grid, Space, Wind
from hybridvar.report.coast import coastlines
from hybridvar.report.page import PAGE_WIDTH, panels
from hybridvar.report.tables import with_units

DIVERGING = "RdBu_r"
_MOST_PIXELS = 480  # the most values that are drawn along a side
_ARROWS_ALONG_SIDE = 20  # roughly, along the longer one
_POLAR_ROW_SCALE = 0.25  # A row is near a pole if it is shorter than this share of the longest.
_WIDE_SHAPE = 0.6  # height over width; flatter maps go two in a row instead of four
_STRIP_SHAPE = 0.3  # height over width; flatter maps go one under the other

# These give the layout of packed maps, in inches.
_LEFT_MARGIN = 0.8
_RIGHT_MARGIN = 0.2
_COLOUR_BAR_ROOM = 1.25
_ROOM_BELOW = 0.5
_ROOM_ABOVE = 0.3
_TALLEST_MAP = 4.2
_NARROWEST_COLUMN = 2.8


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
    return f"{name} at {coordinate.shown(level):g} {coordinate.units}"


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

    def pack(self, figure: Figure, axes: list[Any]) -> None:
        """Lay out maps that each have a colour bar, in half the time that matplotlib's own layout takes."""
        if self.is_line:
            return
        rows, columns = axes[0].get_gridspec().get_geometry()
        map_width = min((PAGE_WIDTH - _LEFT_MARGIN) / columns - _COLOUR_BAR_ROOM, _TALLEST_MAP / self.shape)
        map_height = map_width * self.shape
        column_width = max(map_width + _COLOUR_BAR_ROOM, _NARROWEST_COLUMN)
        row_height = _ROOM_BELOW + map_height + _ROOM_ABOVE
        figure_width = _LEFT_MARGIN + columns * column_width + _RIGHT_MARGIN
        figure_height = rows * row_height
        figure.set(layout_engine="none", size_inches=(figure_width, figure_height))
        for number, panel in enumerate(axes):
            row, column = divmod(number, columns)
            left = _LEFT_MARGIN + column * column_width
            bottom = _ROOM_BELOW + (rows - 1 - row) * row_height
            panel.set_position(
                [left / figure_width, bottom / figure_height, map_width / figure_width, map_height / figure_height]
            )
            if column > 0:
                panel.set_ylabel("")
                panel.tick_params(labelleft=False)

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
        earth = self.grid.earth
        if earth is None:
            return
        axes.plot(*self.position(*coastlines(self.grid)), color="0.15", linewidth=0.45, zorder=1.5)
        if not earth.aligned:
            self._draw_graticule(axes, earth.latitude, earth.longitude)

    def _draw_graticule(self, axes: Any, latitude: Array, longitude: Array) -> None:
        """Draw a few labelled parallels and meridians, as contours of the latitude and longitude (ny, nx)."""
        x, y = self.axes

        def draw_contours(degrees: Array, label_of: Callable[[float], str]) -> None:
            levels = MaxNLocator(4).tick_values(np.nanmin(degrees), np.nanmax(degrees))
            lines = axes.contour(x, y, degrees, levels, colors="0.35", linewidths=0.4, linestyles="dotted")
            axes.clabel(lines, fmt=label_of, fontsize=6)

        # The longitude jumps opposite the centre, where all its contours would crowd, so that part is left blank.
        centre = longitude[len(y) // 2, len(x) // 2]
        east_of_centre = (longitude - centre + 180) % 360 - 180
        smooth_longitude = np.where(np.abs(east_of_centre) < 170, east_of_centre + centre, np.nan)
        draw_contours(latitude, lambda north: f"{north:g}°N")
        draw_contours(smooth_longitude, lambda east: f"{(east + 180) % 360 - 180:g}°E")

    def shade(
        self, axes: Any, field: Array, title: str, units: str, norm: Normalize | None = None, is_size: bool = False
    ) -> Any:
        """Draw a field in colour, and return what a colour bar needs. On a line, draw a curve and return None.

        The scale is diverging if `norm` is given. `is_size` is for a spread, an error or a speed, whose scale runs
        from light to dark.
        """
        x, y = self.axes
        if self.is_line:
            axes.plot(x, field[0], marker=".")
            self.frame(axes, title)
            axes.set_ylabel(units or "value")
            if norm and norm.vmin and norm.vmax:
                axes.set_ylim(1.1 * norm.vmin, 1.1 * norm.vmax)
            return None
        if norm:
            colours = DIVERGING
        elif is_size:
            colours = "YlGnBu"
        else:
            colours = "Spectral_r"
        stride = math.ceil(max(field.shape) / _MOST_PIXELS)
        thinned = field[::stride, ::stride]
        image = axes.pcolormesh(x[::stride], y[::stride], thinned, norm=norm, shading="nearest", cmap=colours)
        axes.set_facecolor("0.8")  # Missing values show as grey.
        self.frame(axes, title)
        return image

    def draw(self, axes: Any, field: Array, title: str, units: str, norm: Any = None, is_size: bool = False) -> None:
        """Draw a field as `shade` does, with a colour bar of its own."""
        image = self.shade(axes, field, title, units, norm, is_size)
        colour_bar(image, axes, units)

    def dots(self, axes: Any, y: Array, x: Array, values: Array, title: str, units: str) -> None:
        """Draw values at fractional indices as dots on a diverging scale. The more there are, the smaller they get."""
        across, up = self.position(y, x)
        area = float(np.clip(12000 / max(len(y), 1), 2, 25))
        image = axes.scatter(
            across,
            values if self.is_line else up,
            s=area,
            c=values,
            cmap=DIVERGING,
            norm=about_zero(values),
            edgecolors="0.3",
            linewidths=0.3 if area > 5 else 0.0,
        )
        self.frame(axes, title)
        if self.is_line:
            axes.set_ylabel(units)
        else:
            colour_bar(image, axes, units)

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
