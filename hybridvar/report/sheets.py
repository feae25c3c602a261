"""Arrange an analysis as sheets of maps: one for each variable and level, and one for each channel of a satellite."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array, Fields, spread_out
from hybridvar.geometry import Space, Variable
from hybridvar.quantities.table import TABLE
from hybridvar.report.maps import field_name
from hybridvar.report.raster import Plan, Raster
from hybridvar.report.reports import Mark, Reports
from hybridvar.report.scales import Scale, least_amount, scale_of_changes, scale_of_values
from hybridvar.report.text import with_units

MOST_VARIABLES = 12
_MOST_LEVELS = 12  # of one variable
_MOST_SHEETS = 48  # of fields, though each variable gets at least one
_FEWEST_SHEETS = 12
_VALUES_READ = 5e6  # of each state; a large grid gets fewer sheets
_MOST_PIXELS = 6e6  # in all the pictures
_PIXELS_ALONG = 120, 1000  # the fewest and the most along a side
_MOST_CHANNELS = 60  # of one variable
_HEIGHT_BANDS = 6
_SAME_LEVEL = 0.02  # in the logarithm of a level's label; a report so near has its value on that level's scale


@dataclass(frozen=True, kw_only=True)
class AnalysisView:
    """An AnalysisView holds all that the maps of an analysis show. What is None is not drawn."""

    space: Space
    analysis: Fields | None
    increment: Fields
    largest: Array  # the size of the increment in each field
    reports: Reports | None = None
    mask: Array | None = None  # true where a value is missing
    truth: Fields | None = None
    true_error: Fields | None = None  # the analysis minus the truth
    spread: Fields | None = None
    spread_title: str = "spread"
    parts: Mapping[str, Array] | None = None  # the increment from each part of the covariance
    error: Array | None = None  # the standard deviation of the analysis error
    error_title: str = "stated error"

    def rows_of(self, name: str) -> Array:
        """Return the rows of a variable's reports that lie on the grid."""
        return np.zeros(0, int) if self.reports is None else self.reports.rows_of(name)

    def plan(self, rows: Array | None = None) -> Plan:
        """Return the plan that is framed on these reports, by default on all. Unused ones count only if all are."""
        reports = self.reports
        if reports is None:
            return Plan.of(self.space.grid, np.zeros(0), np.zeros(0))
        if rows is None:
            rows = np.flatnonzero(reports.is_placed)
        is_compared = reports.marks[rows] != Mark.UNUSED
        if is_compared.any():
            rows = rows[is_compared]
        return Plan.of(self.space.grid, reports.y[rows], reports.x[rows])


@dataclass(frozen=True)
class Layer:
    """A Layer is one picture of a sheet: a field, the reports, or both, on one scale."""

    title: str
    label: str  # of the scale
    scale: Scale
    picture: Array | None  # on the raster
    dots: Array | None = None  # for each of the sheet's reports, the value that colours it, or NaN
    dots_title: str = ""
    arrows: tuple[Array, Array] | None = None  # pictures of a wind along the drawn axes


@dataclass(frozen=True)
class Sheet:
    """A Sheet holds the layers of one variable or wind at one level, and the rows of the reports that belong there."""

    name: str
    level: str  # or channel, or band of heights; empty if there is only one
    layers: list[Layer]
    rows: Array
    is_main: bool = False  # whether its variable opens at it

    @property
    def title(self) -> str:
        """Return the name with any level."""
        return f"{self.name} at {self.level}" if self.level else self.name


def states_of(view: AnalysisView) -> dict[str, tuple[str, Fields]]:
    """Return the states that the view has, by title, each with its kind: "value", "change" or "deviation"."""
    states: dict[str, tuple[str, Fields | None]] = {
        "analysis": ("value", view.analysis),
        "increment": ("change", view.increment),
        "truth": ("value", view.truth),
        "analysis − truth": ("change", view.true_error),
        view.spread_title: ("deviation", view.spread),
        view.error_title: ("deviation", view.error),
    }
    if view.parts and len(view.parts) > 1:
        states |= {f"{name} part": ("change", part) for name, part in view.parts.items()}
    return {title: (kind, state) for title, (kind, state) in states.items() if state is not None}


def _field(view: AnalysisView, state: Fields, field: int) -> Array:
    """Return one field of a state, with NaN where it is masked."""
    return np.where(False if view.mask is None else view.mask[field], np.nan, state[field])


def _without_blanks(sheet: Sheet) -> Sheet:
    """Leave out the layers that are zero everywhere and colour no report, but keep the first."""

    def shows_something(layer: Layer) -> bool:
        return any(values is not None and np.nan_to_num(values).any() for values in (layer.picture, layer.dots))

    return replace(sheet, layers=[sheet.layers[0], *filter(shows_something, sheet.layers[1:])])


def _values_on_level(view: AnalysisView, name: str, field: int, rows: Array) -> Array:
    """Return the values of some reports that may share a field's scale, and NaN for another level, axis or form."""
    assert view.reports is not None
    space = view.space
    is_turned = space.grid.is_turned and any(wind.grid_relative and name in (wind.u, wind.v) for wind in space.winds)
    is_named = np.array([variable.name == name for variable in view.reports.variables])
    is_comparable = is_named[view.reports.variable[rows]] & (not is_turned)
    if space.variable(name).levels > 1:
        offset = space.vertical.position_of(view.reports.label[rows]) - space.vertical.positions[field]
        is_comparable &= np.abs(offset) < _SAME_LEVEL
    return np.where(is_comparable, view.reports.value[rows], np.nan)


def _scalar_layers(view: AnalysisView, raster: Raster, name: str, level: int, rows: Array) -> list[Layer]:
    """Return the layers of one field. The increment and its parts share one scale with the innovations."""
    space = view.space
    field = space.fields(name).start + level
    label = with_units(name, space.variable(name).units)
    least = least_amount(space, name)
    states = states_of(view)
    pictures = {title: raster.sample(_field(view, state, field)) for title, (_, state) in states.items()}
    observed = innovations = scaled_innovations = np.zeros(0)
    if view.reports is not None:
        observed = _values_on_level(view, name, field, rows)
        innovations = view.reports.numbers("fg_depar")[rows]
        scaled_innovations = innovations[view.reports.is_used[rows]]
    changes = [raster.in_frame(pictures[title]) for title, (kind, _) in states.items() if kind == "change"]
    about_zero = scale_of_changes(np.array(changes), scaled_innovations, least)
    dots = {
        "analysis": (observed, "observed" if np.isfinite(observed).any() else "places of the reports"),
        "increment": (innovations, "observed − background"),
    }

    layers = []
    for title, (kind, _) in states.items():
        picture = pictures[title]
        scale = about_zero if kind == "change" else scale_of_values(raster.in_frame(picture), least, kind != "value")
        layers.append(Layer(title, label, scale, picture, *dots.get(title, (None, ""))))
    return layers


def _wind_layers(view: AnalysisView, raster: Raster, u_name: str, level: int) -> list[Layer]:
    """Return the layers of a wind: the size of each vector, with arrows unless it is a spread or an error."""
    space = view.space
    wind = next(wind for wind in space.winds if wind.u == u_name)
    layers = []
    for title, (kind, state) in states_of(view).items():
        u, v = (_field(view, state, space.fields(name).start + level) for name in (wind.u, wind.v))
        size = raster.sample(np.hypot(u, v))
        label = with_units("speed" if kind == "value" else "size of the vector", space.variable(u_name).units)
        arrows = None if kind == "deviation" else raster.wind(space, wind, u, v)
        layers.append(Layer(title, label, scale_of_values(raster.in_frame(size), is_size=True), size, arrows=arrows))
    return layers


def rows_by_level(view: AnalysisView, names: Sequence[str], levels: Sequence[int]) -> list[Array]:
    """Share the reports of a variable or a wind out among these levels, each to the nearest."""
    rows = np.concatenate([view.rows_of(name) for name in names])
    if view.reports is None or len(levels) == 1:
        return [rows] * len(levels)
    vertical = view.space.vertical
    positions = vertical.positions[view.space.fields(names[0])][list(levels)]
    order = np.argsort(positions)
    borders = (positions[order][1:] + positions[order][:-1]) / 2
    nearest = order[np.searchsorted(borders, vertical.position_of(view.reports.label[rows]))]
    return [rows[nearest == number] for number in range(len(levels))]


def main_level(view: AnalysisView, names: Sequence[str]) -> int:
    """Return the level at which a variable or a wind has its largest increment, among any that have its reports."""
    largest = np.nan_to_num([view.largest[view.space.fields(name)] for name in names]).max(axis=0)
    has_reports = np.array([len(rows) > 0 for rows in rows_by_level(view, names, range(len(largest)))])
    return int(np.lexsort((-np.arange(len(largest)), largest, has_reports))[-1])


def field_sheet(view: AnalysisView, raster: Raster, names: Sequence[str], level: int, rows: Array) -> Sheet:
    """Return the sheet of one variable, or of the two components of a wind, with the reports in these rows."""
    space = view.space
    level_name = field_name(space, "", space.fields(names[0]).start + level).removeprefix(" at ")
    if len(names) > 1:
        return Sheet(f"wind ({', '.join(names)})", level_name, _wind_layers(view, raster, names[0], level), rows)
    return Sheet(names[0], level_name, _scalar_layers(view, raster, names[0], level, rows), rows)


def _levels_to_map(view: AnalysisView, names: Sequence[str], main: int, most: int) -> list[int]:
    """Choose at most `most` evenly spaced levels, from the surface on. The main level replaces the nearest to it.

    Other levels are left out if they are empty, as an ocean's deepest often is.
    """
    space = view.space
    fields = space.fields(names[0])
    order = np.argsort(np.abs(space.vertical.positions[fields] - np.log(space.vertical.surface)))
    if view.mask is not None:
        is_empty = np.asarray(view.mask[fields].all(axis=(1, 2)))
        order = order[~is_empty[order] | (order == main)]
    ranks = spread_out(len(order), most)
    main_rank = int(np.flatnonzero(order == main)[0])
    ranks[np.abs(ranks - main_rank).argmin()] = main_rank
    return order[ranks].tolist()


def _split(reports: Reports, rows: Array) -> dict[str, Array]:
    """Split one variable's reports by their channel, or else into bands of height, or else not at all."""
    channels = reports.channels
    codes = channels.codes[rows]
    present, counts = np.unique(codes, return_counts=True)
    if any(channels.categories[present]):
        busiest = np.sort(present[np.argsort(-counts, kind="stable")[:_MOST_CHANNELS]])
        return {channels.categories[code]: rows[codes == code] for code in busiest}
    height = reports.height[rows] / 1000
    if not (np.isfinite(height).all() and np.ptp(height) > 1):
        return {"": rows}
    edges = np.asarray(MaxNLocator(_HEIGHT_BANDS).tick_values(height.min(), height.max()))
    band = np.searchsorted(edges[1:-1], height, "right")
    return {f"{edges[number]:g} to {edges[number + 1]:g} km": rows[band == number] for number in np.unique(band)}


def _report_sheets(reports: Reports, variable: Variable) -> Iterator[Sheet]:
    """Yield the sheets of a variable that is observed but has no field, such as a radiance. They hold only dots."""
    rows = reports.rows_of(variable.name)
    if not len(rows):
        return
    label = with_units(variable.name, variable.units)
    parts = _split(reports, rows)
    main = max(parts, key=lambda part: reports.is_used[parts[part]].sum())
    for part, rows in parts.items():
        values = reports.value[rows]
        before = reports.numbers("fg_depar")[rows]
        after = reports.numbers("an_depar")[rows]
        layers = [Layer("observed", label, scale_of_values(values), None, values)]
        if np.isfinite(before).any():
            about_zero = scale_of_changes(np.zeros(1), before)
            layers.insert(0, Layer("observed − background", label, about_zero, None, before))
            layers.insert(1, Layer("observed − analysis", label, about_zero, None, after))
        yield Sheet(variable.name, part, layers, rows, is_main=part == main)


def _sensed_counts(space: Space, reports: Reports) -> dict[str, int]:
    """Return how many used reports of a satellite or a radar sense each variable, by the table of quantities."""
    counts = dict.fromkeys(space.names, 0)
    for observed in reports.variables[len(space.variables) :]:
        quantity = TABLE.get(observed.name)
        sensed_forms = {form for forms in quantity.senses for form in forms} if quantity else set()
        for name in space.names:
            if space.identity(name).name in sensed_forms:
                counts[name] += int(reports.is_used[reports.rows_of(observed.name)].sum())
    return counts


def _groups(view: AnalysisView) -> list[tuple[str, ...]]:
    """Return the variables that are mapped, the most observed first. A wind comes before its two components."""
    space = view.space
    reports = view.reports
    used = {name: 0 if reports is None else reports.is_used[reports.rows_of(name)].sum() for name in space.names}
    sensed = used if reports is None else _sensed_counts(space, reports)
    names = sorted(
        space.names, key=lambda name: (-used[name], -sensed[name], not view.largest[space.fields(name)].any())
    )
    groups: list[tuple[str, ...]] = []
    for name in names[:MOST_VARIABLES]:
        wind = next((wind for wind in space.winds if name in (wind.u, wind.v)), None)
        groups += [(name,)] if wind is None or space.grid.is_line else [(wind.u, wind.v), (wind.u,), (wind.v,)]
    return list(dict.fromkeys(groups))


def sheets_of(view: AnalysisView) -> tuple[Raster, list[Sheet]]:
    """Return the sheets of a page, and their raster. The more variables there are, the fewer levels each gets."""
    groups = _groups(view)
    most_sheets = np.clip(_VALUES_READ // view.space.grid.size, _FEWEST_SHEETS, _MOST_SHEETS)
    most_levels = int(np.clip(most_sheets // len(groups), 1, _MOST_LEVELS))
    main = {names: main_level(view, names) for names in groups}
    levels = {names: _levels_to_map(view, names, main[names], most_levels) for names in groups}
    picture_count = len(states_of(view)) * sum(len(names) * len(chosen) for names, chosen in levels.items())
    raster = Raster.of(view.plan(), most=int(np.clip(math.sqrt(_MOST_PIXELS / picture_count), *_PIXELS_ALONG)))
    sheets = []
    for names, chosen in levels.items():
        for level, rows in zip(chosen, rows_by_level(view, names, chosen), strict=True):
            sheet = _without_blanks(field_sheet(view, raster, names, level, rows))
            sheets.append(replace(sheet, is_main=level == main[names]))
    if view.reports is not None:
        for variable in view.reports.variables[len(view.space.variables) :]:
            sheets += _report_sheets(view.reports, variable)
    return raster, sheets
