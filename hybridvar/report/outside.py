"""The page of a run with an outside model, which has no truth to be scored against."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.ticker import MaxNLocator

from hybridvar.io.store.history import with_verification
from hybridvar.report.cycling import run_sections
from hybridvar.report.impact import impact_sections
from hybridvar.report.page import COLOURS, Section, legend_above, page, panels, style
from hybridvar.report.tables import Summary, with_units

_LINES = {
    "fg_depar_rms": ("observed − background, RMS", 0, "o-"),
    "fg_depar_mean": ("observed − background, mean", 0, ":"),
    "an_depar_rms": ("observed − analysis, RMS", 1, "o-"),
    "withheld_an_depar_rms": ("withheld − analysis, RMS", 3, "s-"),
    "spread_background": ("background spread", 2, "--"),
}
_MOST_VARIABLES = 12


def outside_page(
    history: xr.Dataset, verified: xr.Dataset | None, summary: Summary, configuration: str, folders: Sequence[str]
) -> str:
    shown = history.sortby(-history["obs_count"].sum("cycle")).isel(variable=slice(_MOST_VARIABLES))
    with style():
        figure, axes = panels(shown.sizes["variable"])
        for number, panel in enumerate(axes):
            own = shown.isel(variable=number)
            for name, (label, colour, dashes) in _LINES.items():
                if own[name].notnull().any():
                    panel.plot(own["cycle"], own[name], dashes, color=COLOURS[colour], markersize=3, label=label)
            panel.set(xlabel="cycle", ylabel=with_units(own["variable"].item(), own["units"].item()))
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend_above(figure)
        section = Section.of("Departures and spread", figure, "Each cycle has a page of its own, linked above.")
    more = [] if verified is None else run_sections(with_verification(history, verified), summary["spin_up"])
    sections = [section, *impact_sections(summary), *more]
    return page(f"Cycling: {summary['method']}", summary, sections, configuration, folders)
