"""The page of one analysis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array
from hybridvar.report.canvas import Canvas
from hybridvar.report.fields import AnalysisView, map_sections
from hybridvar.report.impact import impact_sections
from hybridvar.report.maps import Map
from hybridvar.report.page import COLOURS, Section, page, panel_for_each, panels, style
from hybridvar.report.structure import structure_sections
from hybridvar.report.tables import Summary, Table, with_units

_MOST_VARIABLES, _MOST_ROWS = 8, 15
_SUSPECT = 3.0  # errors of the report, from the analysis
_REJECTED = {"background_check": "far from the background", "buddy_check": "far from its neighbours"}


def _doubtful(view: AnalysisView, feedback: xr.Dataset, canvas: Canvas) -> list[Section]:
    assert view.observations is not None
    status, reports = feedback["status"].values, canvas.reports(view.observations)
    size = (abs(feedback["an_depar"]) / feedback["error_used"].where(feedback["error_used"] > 0)).values
    rejected, suspect = np.isin(status, list(_REJECTED)), (status == "used") & (size > _SUSPECT)
    if not (rejected | suspect).any():
        return []
    chart = Map(canvas.space.grid)
    figure, (panel,) = chart.panels(1)
    kinds = {
        "used": (status == "used", ".", "0.6", 6),
        "suspect": (suspect, "o", COLOURS[4], 22),
        "rejected": (rejected, "x", COLOURS[1], 26),
    }
    for label, (rows, marker, colour, area) in kinds.items():
        across, up = chart.position(reports.y[rows], reports.x[rows])
        up = size[rows] if chart.is_line else up
        panel.scatter(across, up, area, colour, marker=marker, label=f"{label} ({rows.sum()})", zorder=2)
    chart.frame(panel, "")
    figure.legend(loc="outside upper center", ncols=3)
    rows = np.flatnonzero(rejected | suspect)
    worst = feedback.isel(obs=rows[np.argsort(-size[rows])[:_MOST_ROWS]])
    place = ["latitude", "longitude"] if worst["latitude"].notnull().any() else ["x", "y"]
    table = pd.DataFrame({name: worst[name].values for name in ("station", "variable", *place) if name in worst})
    if worst["pressure"].notnull().any():
        table["hPa"] = worst["pressure"].values / 100
    for heading, name in {"o − b": "fg_depar", "o − a": "an_depar", "error": "error_used"}.items():
        table[heading] = worst[name].values
    table["verdict"] = [_REJECTED.get(own, "used, but suspect") for own in worst["status"].values]
    cells = table.astype(object).to_numpy().tolist()
    listed = Table(f"The {len(table)} furthest from the analysis", list(table), cells)
    caption = (
        f"A suspect report was used, but lies over {_SUSPECT:g} times its error from the analysis. o − b and o − a are "
        "its departures from the background and the analysis. feedback.nc has every report."
    )
    return [Section.of("Rejected and suspect reports", figure, caption, listed)]


def _histograms(view: AnalysisView, feedback: xr.Dataset, names: list[str]) -> Section:
    figure, axes = panel_for_each(names)
    for panel, name in axes:
        before, after = (feedback[own].values[view.used(name)] for own in ("fg_depar", "an_depar"))
        limit = np.abs([before, after]).max() or 1
        bins = np.linspace(-limit, limit, int(np.clip(1.5 * np.sqrt(len(before)), 6, 60)))
        panel.hist(before, bins, alpha=0.45, label="background")
        panel.hist(after, bins, histtype="step", linewidth=1.6, label="analysis")
        panel.set(xlabel=f"observed − model, {with_units(name, view.space.variable(name).units)}", ylabel="count")
        panel.legend()
    return Section.of("Departures", figure, "Of the reports that were used, at all levels.")


def _cost(parts: Sequence[str], terms: Array) -> Section:
    figure, (panel,) = panels(1)
    panel.plot(terms.sum(axis=1), color="black", label="J")
    for term, name, dashes in zip(terms.T, [*parts, "observations"], ["--", ":", "-."], strict=False):
        panel.plot(term, dashes, label=name)
    panel.set(xlabel="iteration", ylabel="cost")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend()
    return Section.of("Minimisation", figure, "The terms of the cost function, which should have levelled out.")


def analysis_page(
    view: AnalysisView,
    parts: Sequence[str],
    terms: Array,
    structure: xr.Dataset | None,
    summary: Summary,
    configuration: str,
) -> str:
    """`terms` are those of J in each iteration: one for each of the covariance's `parts`, and then J_o."""
    names = sorted(view.space.names, key=lambda name: not view.used(name).any())[:_MOST_VARIABLES]
    canvas, observed = Canvas.of(view.space), [name for name in names if view.used(name).any()]
    assert view.feedback is not None
    with style():
        sections = [*map_sections(view, canvas, names), *_doubtful(view, view.feedback, canvas)]
        sections += impact_sections(summary)
        sections += [_histograms(view, view.feedback, observed)] if observed else []
        sections += [_cost(parts, terms)] if len(terms) > 1 else []
    sections += [] if structure is None else structure_sections(view.space, structure)
    some = f" (maps of {len(names)} of {len(view.space.names)} variables)" * (len(names) < len(view.space.names))
    title = f"Analysis: {summary['method']}{', streamed' * ('streamed' in summary)}{some}"
    return page(title, summary, sections, configuration)
