"""Lay a grid or a mesh out as a picture that is framed on the reports, and finest there."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, spread_out
from hybridvar.geometry import EARTH_RADIUS, Grid, Mesh, Space, Wind, rotate
from hybridvar.geometry.earth import after_the_widest_gap
from hybridvar.report.canvas import longitude_span
from hybridvar.report.coast import coastlines, world_coastlines
from hybridvar.report.maps import Map

Span = tuple[float, float]
_MOST_PLACES = 20_000  # that the frame is fitted to
_STRAY = 2  # % of the places, at each side, which may be left out of the frame if they lie far from the rest
_NEAR = 0.3  # of the width of the other places, within which a stray one is kept all the same
_MARGIN = 0.04  # around the places, as a share of their width
_SMALLEST_FRAME = 8  # spacings of the grid
_FRAME_OF_ONE = 0.25  # of the domain's side, around a single place; two have at least half of that, and so on
_NEARLY_ALL = 0.7  # of a side; a frame that has more of it shows all of it
_SURROUNDINGS = 0.4  # of the frame's width, to either side, which are drawn as finely as the frame
_COARSE_PIXELS = 180  # along a side, outside those
_MESH_PIXELS = 100, 360  # the fewest and the most along the frame and its surroundings
_DOT_RADIUS = 1.5  # in pixels, of a mesh's point that has no triangle
_FLATTEST = 0.25  # the least that a degree of longitude is drawn, as a share of one of latitude


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A Plan says where a grid's positions are drawn, and which part of it a map shows at first.

    Drawn coordinates are longitude and latitude on a mesh, and else the grid's own, with km in place of m.
    """

    grid: Grid
    domain: tuple[Span, Span]  # across and up
    frame: tuple[Span, Span]

    @classmethod
    def of(cls, grid: Grid, y: Array, x: Array) -> "Plan":
        """Return the plan that is framed on these positions, or on the whole grid if there are none."""
        domain = _domain_of(grid)
        plan = cls(grid=grid, domain=domain, frame=domain)
        if not len(y) or grid.is_line:
            return plan
        chosen = spread_out(len(y), _MOST_PLACES)
        across, up = np.unique(plan.position(y[chosen], x[chosen]), axis=1)
        share = _FRAME_OF_ONE / len(across)
        smallest_across, smallest_up = np.maximum(_SMALLEST_FRAME * _spacing_of(grid), share * np.ptp(domain, axis=1))
        across_domain, up_domain = domain
        if plan.is_global:
            # The seam of a globe goes to the far side from the reports.
            start, _ = after_the_widest_gap(across)
            across = start + (across - start) % 360
            west, east = _span_around(across, smallest_across, (start - 180, start + 540), whole=360)
            if east - west < 360:
                whole_turns = 360 * round((west + east) / 720)
                across = across - whole_turns
                middle = (west + east) / 2 - whole_turns
                across_domain = middle - 180, middle + 180
            else:
                across = np.array(across_domain)
        frame = _span_around(across, smallest_across, across_domain), _span_around(up, smallest_up, up_domain)
        return replace(plan, domain=(across_domain, up_domain), frame=frame)

    @property
    def is_geographic(self) -> bool:
        """Return whether the drawn coordinates are longitude and latitude."""
        return _is_geographic(self.grid)

    @property
    def is_global(self) -> bool:
        """Return whether the domain has all longitudes."""
        return self.is_geographic and math.isclose(np.ptp(self.domain[0]), 360)

    @property
    def aspect(self) -> float:
        """Return the drawn length of a unit up over that of a unit across. It is true in the middle of the frame."""
        across, up = self.frame
        if self.grid.earth is None or not (self.is_geographic or self.grid.units == "degrees") or np.ptp(across) > 270:
            return 1.0
        return 1 / max(math.cos(math.radians(sum(up) / 2)), _FLATTEST)

    @property
    def shape(self) -> float:
        """Return the height of the frame over its width."""
        across, up = self.frame
        return float(self.aspect * np.ptp(up) / np.ptp(across))

    def wrapped(self, across: Array) -> Array:
        """Return longitudes within half a turn of the middle of the domain, and other coordinates as they are."""
        west = sum(self.domain[0]) / 2 - 180
        return west + (across - west) % 360 if self.is_geographic else across

    def position(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return where positions on the grid are drawn, as (across, up)."""
        across, up = (x, y) if isinstance(self.grid, Mesh) else Map(self.grid).position(y, x)
        return self.wrapped(across), up

    @cached_property
    def coast(self) -> Array:
        """Return the coasts in and near the domain, (2, points) across and up, with NaN where the pen is lifted."""
        if self.grid.earth is None:
            return np.zeros((2, 0))
        if self.is_geographic:
            up, longitude = world_coastlines()
            across = self.wrapped(longitude)
            is_lifted = np.abs(np.diff(across, prepend=across[0])) > 180
            for values, (low, high) in zip((across, up), self.domain, strict=True):
                is_lifted |= (values < low - 2) | (values > high + 2)
            points = np.where(is_lifted, np.nan, [across, up])
        else:
            points = np.array(self.position(*coastlines(self.grid)))
        is_drawn = np.isfinite(points).all(axis=0)
        return points[:, is_drawn | np.roll(is_drawn, 1)]


def _is_geographic(grid: Grid) -> bool:
    """Return whether a grid is drawn in longitude and latitude."""
    return isinstance(grid, Mesh) or (grid.units == "degrees" and grid.earth is not None and not grid.is_turned)


def _spacing_of(grid: Grid) -> Array:
    """Return the usual distance between points, across and up, in drawn coordinates."""
    if isinstance(grid, Mesh):
        return np.degrees(np.array(grid.spacing) / EARTH_RADIUS)
    return np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in Map(grid).axes])


def _span_of(axis: Array) -> Span:
    """Return the ends of an axis. One with a single point is given a length of 1."""
    margin = 0.5 if len(axis) == 1 else 0.0
    return float(axis[0]) - margin, float(axis[-1]) + margin


def _domain_of(grid: Grid) -> tuple[Span, Span]:
    """Return the spans of drawn coordinates, across and up, that hold the whole grid."""
    across_step, up_step = _spacing_of(grid)
    if isinstance(grid, Mesh):
        latitude, longitude = grid.nodes
        west, east = longitude_span(longitude)
        margin = max(up_step, _MARGIN * np.ptp(latitude))
        across = (-180.0, 180.0) if east - west + 2 * margin >= 360 else (west - margin, east + margin)
        return across, (max(latitude.min() - margin, -90), min(latitude.max() + margin, 90))
    columns, rows = Map(grid).axes
    closes = _is_geographic(grid) and (grid.x.periodic or np.ptp(columns) + across_step > 360)
    return (-180.0, 180.0) if closes else _span_of(columns), _span_of(rows)


def _span_around(places: Array, smallest: float, bounds: Span, whole: float | None = None) -> Span:
    """Return a span within `bounds` that holds all but the stray places, or the bounds if it is nearly `whole`."""
    low = np.percentile(places, _STRAY, method="lower")
    high = np.percentile(places, 100 - _STRAY, method="higher")
    near = places[(places >= low - _NEAR * (high - low)) & (places <= high + _NEAR * (high - low))]
    width = max((1 + 2 * _MARGIN) * np.ptp(near), smallest)
    if width > _NEARLY_ALL * (whole or np.ptp(bounds)):
        return bounds
    start = np.clip((near.min() + near.max() - width) / 2, bounds[0], bounds[1] - width)
    return float(start), float(start + width)


def _surroundings(frame: Span) -> Span:
    """Return the span of a frame with what is drawn as finely around it."""
    margin = _SURROUNDINGS * np.ptp(frame)
    return frame[0] - margin, frame[1] + margin


def _chosen(coordinates: Array, frame: Span, most: int) -> Array:
    """Return which of some ascending coordinates are drawn: up to `most` about the frame, and fewer away from it."""
    low, high = _surroundings(frame)
    is_near = (coordinates >= low) & (coordinates <= high)
    fine = max(math.ceil(np.count_nonzero(is_near) / most), 1)
    coarse = fine * math.ceil(len(coordinates) / (_COARSE_PIXELS * fine))
    index = np.arange(len(coordinates))
    return np.flatnonzero((index % np.where(is_near, fine, coarse) == 0) | (index == index[-1]))


@dataclass(frozen=True)
class Raster:
    """A Raster holds the coordinates of a picture's columns and rows, which need not be even, and samples fields."""

    plan: Plan
    across: Array
    up: Array
    sample: Callable[[Array], Array]  # takes a field of the grid to the picture (up, across)

    @classmethod
    def of(cls, plan: Plan, most: int) -> "Raster":
        """Return a picture with at most about `most` pixels along each side of the frame and its surroundings."""
        return _mesh_raster(plan, plan.grid, most) if isinstance(plan.grid, Mesh) else _grid_raster(plan, most)

    def in_frame(self, picture: Array) -> Array:
        """Return the part of a picture that lies in the frame."""
        (left, right), (bottom, top) = self.plan.frame
        return picture[(self.up >= bottom) & (self.up <= top)][:, (self.across >= left) & (self.across <= right)]

    def wind(self, space: Space, wind: Wind, u: Array, v: Array) -> tuple[Array, Array]:
        """Return the pictures of a wind's components along the drawn axes."""
        grid = space.grid
        if not isinstance(grid, Mesh):
            u, v = space.turned(wind, u, v, -1)
        elif wind.grid_relative and grid.earth is not None:
            u, v = rotate(u, v, np.cos(grid.earth.angle), np.sin(grid.earth.angle))
        return self.sample(np.asarray(u)), self.sample(np.asarray(v))


def _grid_raster(plan: Plan, most: int) -> Raster:
    """Return a picture that is made of some of a grid's own columns and rows."""
    across, up = Map(plan.grid).axes
    columns = np.arange(len(across))
    if plan.is_global:
        across, columns = np.unique(plan.wrapped(across), return_index=True)
        # One more column at each side closes the seam.
        across = np.r_[across[-1] - 360, across, across[0] + 360]
        columns = np.r_[columns[-1], columns, columns[0]]
    chosen_columns = _chosen(across, plan.frame[0], most)
    rows = _chosen(up, plan.frame[1], most)
    pixels = np.ix_(rows, columns[chosen_columns])
    return Raster(plan, across[chosen_columns], up[rows], lambda field: field[pixels].astype(np.float32))


def _mesh_raster(plan: Plan, mesh: Mesh, most: int) -> Raster:
    """Return a picture in which a mesh is interpolated on its triangles. A point that has none is drawn as a dot."""
    axes = []
    fewest_pixels, most_pixels = _MESH_PIXELS
    for domain, frame, spacing in zip(plan.domain, plan.frame, _spacing_of(mesh), strict=True):
        width = np.ptp(np.clip(_surroundings(frame), *domain))
        step = width / np.clip(3 * width / spacing, fewest_pixels, most_pixels)
        coordinates = np.linspace(*domain, math.ceil(np.ptp(domain) / step) + 1)
        axes.append(coordinates[_chosen(coordinates, frame, max(most, fewest_pixels))])
    across, up = axes
    longitude, latitude = (coordinate.ravel() for coordinate in np.meshgrid(across, up))
    index, weight = mesh.stencil(latitude, longitude)
    outside = np.flatnonzero(~weight.any(axis=1))
    distance, nearest = mesh.nearest(latitude[outside], longitude[outside])
    index[outside, 0] = nearest
    weight[outside, 0] = distance < _DOT_RADIUS * EARTH_RADIUS * np.radians(np.diff(up).min())

    def sample(field: Array) -> Array:
        corners = field.ravel()[index]
        is_known = np.isfinite(corners)
        share = (weight * is_known).sum(axis=1)
        values = (weight * np.where(is_known, corners, 0)).sum(axis=1) / np.where(share > 0.5, share, np.nan)
        return values.reshape(len(up), len(across)).astype(np.float32)

    return Raster(plan, across, up, sample)
