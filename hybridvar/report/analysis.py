"""Build the page of one analysis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array
from hybridvar.io.observations.feedback import in_errors
from hybridvar.report.canvas import Canvas
from hybridvar.report.fields import AnalysisView, map_sections
from hybridvar.report.impact import impact_sections
from hybridvar.report.maps import Map
from hybridvar.report.page import COLOURS, Section, page, panel_for_each, panels, style
from hybridvar.report.structure import structure_sections
from hybridvar.report.tables import Summary, Table, with_units

_MOST_VARIABLES = 8
_MOST_ROWS = 15  # in the table of doubtful reports
_SUSPECT_MISFIT = 3.0  # A used report is suspect if it lies more than this many times its error from the analysis.
_REJECTION_REASONS = {
    "background_check": "far from the background",
    "buddy_check": "far from its neighbours",
    "out_of_range": "outside its range",
}


def _doubtful_table(worst: xr.Dataset) -> Table:
    """List these reports of the feedback, each with its place, its departures and the reason for doubting it."""
    position = ["latitude", "longitude"] if worst["latitude"].notnull().any() else ["x", "y"]
    table = pd.DataFrame({name: worst[name].values for name in ("station", "variable", *position) if name in worst})
    if worst["pressure"].notnull().any():
        table["hPa"] = worst["pressure"].values / 100
    table["o − b"] = worst["fg_depar"].values
    table["o − a"] = worst["an_depar"].values
    table["error"] = worst["error_used"].values
    table["verdict"] = [_REJECTION_REASONS.get(status, "used, but suspect") for status in worst["status"].values]
    rows = table.astype(object).to_numpy().tolist()
    return Table(f"The {len(table)} furthest from the analysis", list(table), rows)


def _doubtful_sections(view: AnalysisView, feedback: xr.Dataset, canvas: Canvas) -> list[Section]:
    """Map the rejected and the suspect reports, and list the worst. Return no section if there are none."""
    assert view.observations is not None
    status = feedback["status"].values
    reports = canvas.reports(view.observations)
    misfit = in_errors(feedback, "an_depar")
    used = status == "used"
    rejected = np.isin(status, list(_REJECTION_REASONS))
    suspect = used & (misfit > _SUSPECT_MISFIT)
    doubtful = np.flatnonzero(rejected | suspect)
    if not len(doubtful):
        return []

    chart = Map(canvas.space.grid)
    figure, (panel,) = chart.panels(1)
    kinds = {
        "used": (used, ".", "0.6", 6),
        "suspect": (suspect, "o", COLOURS[4], 22),
        "rejected": (rejected, "x", COLOURS[1], 26),
    }
    for label, (selected, marker, colour, area) in kinds.items():
        across, up = chart.position(reports.y[selected], reports.x[selected])
        if chart.is_line:
            up = misfit[selected]
        panel.scatter(across, up, s=area, c=colour, marker=marker, label=f"{label} ({selected.sum()})", zorder=2)
    chart.frame(panel, "")
    figure.legend(loc="outside upper center", ncols=3)

    worst_first = doubtful[np.argsort(-misfit[doubtful])]
    table = _doubtful_table(feedback.isel(obs=worst_first[:_MOST_ROWS]))
    caption = (
        f"A suspect report was used, but lies over {_SUSPECT_MISFIT:g} times its error from the analysis. o − b and"
        " o − a are its departures from the background and the analysis. feedback.nc has every report."
    )
    return [Section.of("Rejected and suspect reports", figure, caption, table)]


def _histogram_section(view: AnalysisView, feedback: xr.Dataset, names: list[str]) -> Section:
    """Draw histograms of the used reports' departures from the background and the analysis, for each variable."""
    figure, axes = panel_for_each(names)
    for panel, name in axes:
        used = view.used(name)
        innovation = feedback["fg_depar"].values[used]
        residual = feedback["an_depar"].values[used]
        limit = np.abs([innovation, residual]).max() or 1
        edge_count = int(np.clip(1.5 * np.sqrt(len(innovation)), 6, 60))
        edges = np.linspace(-limit, limit, edge_count)
        panel.hist(innovation, edges, alpha=0.45, label="background")
        panel.hist(residual, edges, histtype="step", linewidth=1.6, label="analysis")
        panel.set(xlabel=f"observed − model, {with_units(name, view.space.variable(name).units)}", ylabel="count")
        panel.legend()
    return Section.of("Departures", figure, "Of the reports that were used, at all levels.")


def _cost_section(parts: Sequence[str], terms: Array) -> Section:
    """Plot J and its terms (iterations, terms) against the iteration. `parts` names all terms but the last, J_o."""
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
    """Return the HTML page of one analysis. If not all variables can be mapped, the observed ones come first.

    `terms` holds the terms of J in each iteration: one for each of the covariance's `parts`, and then J_o.
    `structure` holds the diagnostics of the ensemble, if they were asked for.
    """
    assert view.feedback is not None
    observed_first = sorted(view.space.names, key=lambda name: not view.used(name).any())
    mapped = observed_first[:_MOST_VARIABLES]
    observed = [name for name in mapped if view.used(name).any()]
    canvas = Canvas.of(view.space)
    with style():
        sections = list(map_sections(view, canvas, mapped))
        sections += _doubtful_sections(view, view.feedback, canvas)
        sections += impact_sections(summary)
        if observed:
            sections.append(_histogram_section(view, view.feedback, observed))
        if len(terms) > 1:
            sections.append(_cost_section(parts, terms))
    if structure is not None:
        sections += structure_sections(view.space, structure)

    title = f"Analysis: {summary['method']}"
    if "streamed" in summary:
        title += ", streamed"
    if len(mapped) < len(view.space.names):
        title += f" (maps of {len(mapped)} of {len(view.space.names)} variables)"
    return page(title, summary, sections, configuration)
