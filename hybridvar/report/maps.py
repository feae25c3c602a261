"""Fields drawn in the grid's own coordinates, at true aspect. A ring is drawn as a line."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array
from hybridvar.geometry import Grid, Space, Wind
from hybridvar.report.coast import coastlines
from hybridvar.report.page import panels
from hybridvar.report.tables import with_units

DIVERGING = "RdBu_r"
_PIXELS = 480  # the most values that are drawn along a side


def about_zero(*fields: Array) -> Normalize:
    """One scale, centred on zero, for all these fields."""
    limit = max(float(np.abs(field[np.isfinite(field)]).max(initial=0)) for field in fields) or 1.0
    return Normalize(-limit, limit)


def field_name(space: Space, name: str, field: int) -> str:
    label, coordinate = space.pressure[field], space.coordinate_of(field)
    return f"{name} at {coordinate.shown(label):g} {coordinate.units}" if np.isfinite(label) else name


def masked(state: Array, mask: Array | None) -> Array:
    return state if mask is None else np.where(mask, np.nan, state)


@dataclass(frozen=True)
class Map:
    grid: Grid
    row: int | None = None  # at which the aspect is true, for a close view

    @property
    def is_line(self) -> bool:
        return self.grid.shape[0] == 1

    @property
    def _scale(self) -> float:
        return 1e-3 if self.grid.units == "m" else 1.0

    @property
    def _aspect(self) -> float:
        """True in the middle of the domain; a globe is drawn with equal degrees."""
        scale = self.grid.row_scale
        if self.row is not None and self.grid.units == "degrees":
            return 1 / max(float(scale[self.row]), 0.25)
        return 1.0 if self.grid.x.periodic and scale.min() < 0.25 * scale.max() else 1 / float(scale.mean())

    @property
    def shape(self) -> float:
        """Height over width."""
        return self._aspect * self.grid.y.size * self.grid.y.step / (self.grid.x.size * self.grid.x.step)

    def panels(self, count: int, columns: int = 3, shape: float | None = None) -> tuple[Figure, list[Any]]:
        """For maps of the whole grid, or of a part with this `shape`. Long strips go one under the other."""
        columns, shape = min(count, columns), shape or self.shape
        if self.is_line:
            return panels(count, columns, 2.8)
        columns = 2 if columns == 4 and shape < 0.6 else columns
        if shape < 0.3:
            return panels(count, 1, max(9 * shape + 0.8, 1.5), 11.5)
        return panels(count, columns, float(np.clip(min(11.5 / columns, 5.75) * 0.75 * shape + 0.85, 1.9, 5)), 5.75)

    def pack(self, figure: Figure, axes: list[Any]) -> None:
        """Lays out maps that each have a colour bar, in half the time that matplotlib's own layout takes."""
        if self.is_line:
            return
        rows, columns = axes[0].get_gridspec().get_geometry()
        left, right, below, above = 0.8, 1.25, 0.5, 0.3  # inches
        width = min((11.5 - left) / columns - right, 4.2 / self.shape)
        height, cell = width * self.shape, max(width + right, 2.8)
        size = np.array([left + columns * cell + 0.2, rows * (below + height + above)])
        figure.set(layout_engine="none", size_inches=size)
        for number, panel in enumerate(axes):
            row, column = divmod(number, columns)
            corner = left + column * cell, below + (rows - 1 - row) * (below + height + above)
            panel.set_position([*(corner / size), *((width, height) / size)])
            if column:
                panel.set_ylabel("")
                panel.tick_params(labelleft=False)

    def shape_of(self, across: Array, up: Array) -> float:
        return float(self._aspect * np.ptp(up) / np.ptp(across))

    def position(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Where fractional indices are drawn, as (horizontal, vertical)."""
        return self._scale * self.grid.x.coordinate(x), self._scale * self.grid.y.coordinate(y)

    @property
    def axes(self) -> tuple[Array, Array]:
        return self._scale * self.grid.x.coordinates, self._scale * self.grid.y.coordinates

    @property
    def labels(self) -> tuple[str, str]:
        if self.grid.units == "degrees":
            own = "rotated " if self.grid.is_turned else ""
            return f"{own}longitude (°E)", f"{own}latitude (°N)"
        return ("x (km)", "y (km)") if self.grid.units else ("grid point", "")

    def frame(self, axes: Any, title: str) -> None:
        axes.set(title=title, xlabel=self.labels[0], ylabel=self.labels[1])
        if self.is_line:
            return
        (x, y), earth = self.axes, self.grid.earth
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], aspect=self._aspect)
        if earth is not None:
            axes.plot(*self.position(*coastlines(self.grid)), color="0.15", linewidth=0.45, zorder=1.5)
        if earth is not None and not earth.aligned:
            centre = earth.longitude[len(y) // 2, len(x) // 2]
            east = (earth.longitude - centre + 180) % 360 - 180
            for values, form in (
                (earth.latitude, "{:g}°N".format),
                (np.where(np.abs(east) < 170, east + centre, np.nan), lambda value: f"{(value + 180) % 360 - 180:g}°E"),
            ):
                levels = MaxNLocator(4).tick_values(np.nanmin(values), np.nanmax(values))
                lines = axes.contour(x, y, values, levels, colors="0.35", linewidths=0.4, linestyles="dotted")
                axes.clabel(lines, fmt=form, fontsize=6)

    def shade(
        self, axes: Any, field: Array, title: str, units: str, norm: Normalize | None = None, is_size: bool = False
    ) -> Any:
        """A field in colour; on a diverging scale if `norm` is given. Returns what a colour bar needs, if any.

        `is_size` is for a spread, an error or a speed, whose scale runs from light to dark.
        """
        if self.is_line:
            axes.plot(self.axes[0], field[0], marker=".")
            self.frame(axes, title)
            axes.set_ylabel(units or "value")
            if norm and norm.vmin and norm.vmax:
                axes.set_ylim(1.1 * norm.vmin, 1.1 * norm.vmax)
            return None
        every, (x, y) = slice(None, None, -(-max(field.shape) // _PIXELS)), self.axes
        colours = DIVERGING if norm else "YlGnBu" if is_size else "Spectral_r"
        image = axes.pcolormesh(x[every], y[every], field[every, every], norm=norm, shading="nearest", cmap=colours)
        axes.set_facecolor("0.8")
        self.frame(axes, title)
        return image

    def draw(self, axes: Any, field: Array, title: str, units: str, norm: Any = None, is_size: bool = False) -> None:
        """`shade`, with a colour bar of its own."""
        colour_bar(self.shade(axes, field, title, units, norm, is_size), axes, units)

    def dots(self, axes: Any, y: Array, x: Array, values: Array, title: str, units: str) -> None:
        across, up = self.position(y, x)
        size = float(np.clip(12000 / max(len(y), 1), 2, 25))
        style = {"cmap": DIVERGING, "norm": about_zero(values), "edgecolors": "0.3", "linewidths": 0.3 * (size > 5)}
        image = axes.scatter(across, values if self.is_line else up, size, values, **style)
        self.frame(axes, title)
        if self.is_line:
            axes.set_ylabel(units)
        else:
            colour_bar(image, axes, units)

    def arrows(self, axes: Any, space: Space, wind: Wind, u: Array, v: Array) -> None:
        """The arrows are scaled so that the longest about reaches its neighbour."""
        u, v = space.turned(wind, u, v, -1)
        every, (x, y) = slice(None, None, max(max(self.grid.shape) // 20, 1)), self.axes
        if not self.is_line and (fastest := np.nan_to_num(np.hypot(u, v)[every, every]).max()) > 0:
            style = {"scale": fastest / (1.3 * every.step * (x[1] - x[0])), "scale_units": "x", "width": 0.003}
            style |= {"color": "0.2", "pivot": "middle", "minlength": 0}
            axes.quiver(x[every], y[every], u[every, every], v[every, every], **style)

    def flow(self, axes: Any, space: Space, background: Array, name: str, field: int) -> str:
        """Draw the background's height and wind at the level nearest a field. Returns what was drawn, in words."""
        if self.is_line:
            return ""
        heights = space.vertical.positions

        def nearest(variable: str) -> int:
            fields = space.fields(variable)
            return fields.start + int(np.abs(heights[fields] - heights[field]).argmin())

        (x, y), lead = self.axes, space.roles.get("z", name)
        if np.nanmax(contoured := background[nearest(lead)]) > np.nanmin(contoured):
            axes.contour(x, y, contoured, 9, colors="0.25", linewidths=0.5, linestyles="solid")
        shown = with_units(field_name(space, lead, nearest(lead)), space.variable(lead).units)
        words = f"Contours: background {shown}."
        if space.winds:
            wind = min(space.winds, key=lambda wind: abs(heights[nearest(wind.u)] - heights[field]))
            self.arrows(axes, space, wind, background[nearest(wind.u)], background[nearest(wind.v)])
            words += " Arrows: background wind."
        return words


def colour_bar(image: Any, axes: Any, label: str) -> None:
    """Beside one panel, or beside the first row of a list of them."""
    if image is not None:
        last = axes[min(len(axes), axes[0].get_gridspec().ncols) - 1] if isinstance(axes, list) else axes
        last.figure.colorbar(image, cax=last.inset_axes([1.03, 0, 0.04, 1]), label=label)
