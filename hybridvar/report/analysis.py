"""Build the page of one analysis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.report.atlas import main_map
from hybridvar.report.impact import impact_sections
from hybridvar.report.page import Section, legend_above, page, panel_for_each, panels, style
from hybridvar.report.paper import sheet_figure
from hybridvar.report.remote import remote_sections
from hybridvar.report.reports import REJECTION_REASONS, SUSPECT_MISFIT, Mark, Reports
from hybridvar.report.scales import least_amount
from hybridvar.report.sheets import MOST_VARIABLES, AnalysisView, sheets_of
from hybridvar.report.structure import structure_sections
from hybridvar.report.text import Summary, Table, with_units

_MOST_ROWS = 15  # in the table of doubtful reports
_MOST_HISTOGRAMS = 12


def _doubtful_table(worst: xr.Dataset) -> Table:
    """List these reports of the feedback, each with its place, its departures and the reason for doubting it."""
    position = ["latitude", "longitude"] if worst["latitude"].notnull().any() else ["x", "y"]
    names = [name for name in ("station", "variable", "channel", *position) if name in worst]
    table = pd.DataFrame({name: worst[name].values for name in names})
    if worst["pressure"].notnull().any():
        table["hPa"] = worst["pressure"].values / 100
    if "depth" in worst:
        table["depth"] = worst["depth"].values
    table["o − b"] = worst["fg_depar"].values
    table["o − a"] = worst["an_depar"].values
    table["error"] = worst["error_used"].values
    table["verdict"] = [REJECTION_REASONS.get(status, "used, but suspect") for status in worst["status"].values]
    rows = table.astype(object).to_numpy().tolist()
    return Table("Those furthest from the analysis", list(table), rows).without_blank_columns()


def _doubtful_sections(reports: Reports) -> list[Section]:
    """List the worst of the rejected and the suspect reports. Return no section if there are none."""
    doubtful = np.flatnonzero(reports.marks >= Mark.SUSPECT)
    if not len(doubtful):
        return []
    worst_first = doubtful[np.argsort(-reports.misfit[doubtful])]
    table = _doubtful_table(reports.feedback.isel(obs=worst_first[:_MOST_ROWS]))
    caption = (
        f"A suspect report was used, but lies over {SUSPECT_MISFIT:g} times its error from the analysis. o − b and"
        " o − a are its departures from the background and the analysis. feedback.nc has every report."
    )
    return [Section("Rejected and suspect reports", caption, table=table)]


def _histogram_sections(space: Space, reports: Reports, is_counted: Array) -> list[Section]:
    """Draw histograms of these reports' departures from the background and the analysis, for each variable."""
    commonest = pd.Series(reports.variable[is_counted]).value_counts().index[:_MOST_HISTOGRAMS]
    if not len(commonest):
        return []
    figure, axes = panel_for_each(sorted(commonest))
    for panel, number in axes:
        variable = reports.variables[number]
        rows = is_counted & (reports.variable == number)
        innovation = reports.numbers("fg_depar")[rows]
        residual = reports.numbers("an_depar")[rows]
        limit = np.nan_to_num(np.abs([innovation, residual])).max() or 1
        edges = np.linspace(-limit, limit, 2 * int(np.clip(0.75 * np.sqrt(len(innovation)), 3, 30)))
        panel.stairs(*np.histogram(innovation, edges), fill=True, alpha=0.45, color="C0", label="background")
        panel.stairs(*np.histogram(residual, edges), linewidth=1.6, color="C1", label="analysis")
        panel.set(xlabel=f"observed − model, {with_units(variable.name, variable.units)}", ylabel="count")
        panel.locator_params(axis="x", nbins=5)
        if variable.name in space.names and least_amount(space, variable.name):  # the dry gauges would hide the rest
            panel.set(yscale="log", ylim=(0.7, None))
            panel.yaxis.set(major_formatter="{x:g}", minor_formatter="")
    legend_above(figure)
    return [Section.of("Departures", figure, "Of the reports that were used, at all levels.")]


@style()
def report_sections(space: Space, reports: Reports) -> list[Section]:
    """Return the sections on the reports of one analysis: the doubtful ones, the satellites', and the histograms."""
    remote, is_remote = remote_sections(reports)
    return [*_doubtful_sections(reports), *remote, *_histogram_sections(space, reports, reports.is_used & ~is_remote)]


def _line_sections(view: AnalysisView) -> list[Section]:
    """Draw each variable of a grid that is a line, at the level of its largest increment."""
    raster, sheets = sheets_of(view)
    caption = "The increment is the analysis minus the background."
    return [
        Section.of(sheet.title, sheet_figure(raster, sheet, sheet.layers, view.reports), caption)
        for sheet in sheets
        if sheet.is_main and sheet.name in view.space.names
    ]


def _cost_section(parts: Sequence[str], terms: Array) -> Section:
    """Plot J and its terms (iterations, terms) against the iteration. `parts` names all terms but the last, J_o."""
    figure, (panel,) = panels(1)
    panel.plot(terms.sum(axis=1), color="black", label="J")
    for term, name, dashes in zip(terms.T, [*parts, "observations"], ["--", ":", "-."], strict=False):
        panel.plot(term, dashes, label=name)
    panel.set(xlabel="iteration", ylabel="cost")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(loc="upper right")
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
    assert view.reports is not None
    space = view.space
    with style():
        sections = _line_sections(view) if space.grid.is_line else []
        sections += report_sections(space, view.reports)
        if len(terms) > 1:
            sections.append(_cost_section(parts, terms))
    sections += impact_sections(summary)
    if structure is not None:
        sections += structure_sections(space, structure)

    title = f"Analysis: {summary['method']}"
    if "streamed" in summary:
        title += ", streamed"
    if len(space.names) > MOST_VARIABLES:
        title += f" (maps of {MOST_VARIABLES} of {len(space.names)} variables)"
    return page(title, summary, sections, configuration, main_map=None if space.grid.is_line else main_map(view))
