"""Build the page of a run with an outside model, which has no truth to be scored against."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.ticker import MaxNLocator

from hybridvar.io.store.history import with_verification
from hybridvar.report.cycling import run_sections
from hybridvar.report.impact import impact_sections
from hybridvar.report.page import COLOURS, MainMap, Section, legend_above, page, panels, style
from hybridvar.report.text import Summary, with_units

# Each series of the history is drawn with this label, colour and style of line.
_LINES = {
    "fg_depar_rms": ("observed − background, RMS", COLOURS[0], "o-"),
    "fg_depar_mean": ("observed − background, mean", COLOURS[0], ":"),
    "an_depar_rms": ("observed − analysis, RMS", COLOURS[1], "o-"),
    "withheld_an_depar_rms": ("withheld − analysis, RMS", COLOURS[3], "s-"),
    "spread_background": ("background spread", COLOURS[2], "--"),
}
_MOST_VARIABLES = 12


@style()
def _departures_section(history: xr.Dataset) -> Section:
    """Plot the departures and the spread against the cycle, with a panel for each of the most observed variables."""
    most_observed = history.sortby(-history["obs_count"].sum("cycle")).isel(variable=slice(_MOST_VARIABLES))
    figure, axes = panels(most_observed.sizes["variable"])
    for number, panel in enumerate(axes):
        series = most_observed.isel(variable=number)
        for name, (label, colour, dashes) in _LINES.items():
            if series[name].notnull().any():
                panel.plot(series["cycle"], series[name], dashes, color=colour, markersize=3, label=label)
        panel.set(xlabel="cycle", ylabel=with_units(series["variable"].item(), series["units"].item()))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(figure)
    return Section.of("Departures and spread", figure, "Each cycle has a page of its own, linked above.")


def outside_page(
    history: xr.Dataset,
    verified: xr.Dataset | None,
    summary: Summary,
    configuration: str,
    folders: Sequence[str],
    main_map: MainMap | None,
) -> str:
    """Return the HTML page of a run with an outside model, with links to the `folders` of its cycles.

    `verified` holds the scores of its forecasts against the reports, if there are any. `main_map` is that of its
    last cycle.
    """
    sections = [_departures_section(history), *impact_sections(summary)]
    if verified is not None:
        sections += run_sections(with_verification(history, verified), summary["spin_up"])
    return page(f"Cycling: {summary['method']}", summary, sections, configuration, folders, main_map)
