"""Plot forecasts against soundings: profiles, and the temperature at 700 hPa."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.io.store.history import mean_of
from hybridvar.report.page import Section, legend_above, lines_of, panels
from hybridvar.report.text import with_units

Runs = Mapping[str, xr.Dataset]  # the history of each run, by its name
_PROFILE_LEADS = 12, 24, 36, 48  # h
_MOST_COLUMNS = 4
_TEMPERATURE_LEVEL = 7e4  # Pa


def moments_of(line: dict[str, Any]) -> list[tuple[str, float, str, dict[str, Any]]]:
    """Return how to compute and draw the RMS and then the mean of departures, for a run with this style of line.

    Each is given as the name of the stored moment, the power that gives the statistic from that moment, matplotlib's
    format string, and the keywords of the line. Only the RMS has a label in the legend.
    """
    rms_line = line | {"markersize": 3}
    mean_line = rms_line | {"label": None}
    return [("square", 0.5, "o-", rms_line), ("mean", 1, ".:", mean_line)]


def _draw_profile(panel: Any, profile: xr.Dataset, line: dict[str, Any]) -> None:
    """Draw the RMS and the mean of observed minus forecast against pressure, for one run, group and lead time."""
    for moment, power, dashes, moment_line in moments_of(line):
        values = mean_of(profile, f"profile_{moment}", "profile_count").dropna("level")
        panel.plot(values**power, values["level"] / 100, dashes, **moment_line)


def _profile_section(runs: Runs, groups: list[str], leads: list[float], network: str) -> Section:
    """Plot the profiles of all runs, with a row of panels for each group of reports and a column for each lead time.

    With one lead time, the groups stand side by side.
    """
    first_run = next(iter(runs.values()))
    columns = len(leads)
    figure, axes = panels(len(groups) * columns, columns if columns > 1 else _MOST_COLUMNS, height=2.5)
    for row, group in enumerate(groups):
        row_panels = axes[row * columns : (row + 1) * columns]
        variable = first_run["observed"].sel(group=group).item()
        units = first_run["observed_units"].sel(group=group).item()
        x_label = with_units("observed − forecast", units)
        for panel, lead in zip(row_panels, leads, strict=True):
            for run, line in lines_of(runs):
                _draw_profile(panel, run.sel(group=group, lead=lead), line)
            panel.set(title=f"{variable} at +{lead:g} h", xlabel=x_label, ylabel="pressure (hPa)")
            panel.invert_yaxis()
            panel.locator_params(axis="x", nbins=4)
            panel.sharex(row_panels[0])
    legend_above(figure)
    caption = "Solid: RMS, which includes the observation error. Dotted: mean."
    return Section.of(f"Profiles against {network}", figure, caption)


def _temperature_section(runs: Runs, group: str, lead: float) -> Section:
    """Plot a group's departures at the level nearest 700 hPa: against the lead time, and at one `lead` by day."""
    figure, (by_lead, by_day) = panels(2)
    for run, line in lines_of(runs):
        at_level = run.sel(group=group).sel(level=_TEMPERATURE_LEVEL, method="nearest")
        hours_per_cycle = float(at_level["lead"][0])
        days = (at_level["cycle"] * hours_per_cycle / 24).values
        for moment, power, dashes, moment_line in moments_of(line):
            over_all_cycles = mean_of(at_level, f"profile_{moment}", "profile_count") ** power
            if at_level.sizes["lead"] > 1:  # or else its panel, which would have one point, is left out
                by_lead.plot(at_level["lead"], over_all_cycles, dashes, **moment_line)
            series = at_level[f"profile_{moment}"].sel(lead=lead).values ** power
            has_reports = np.isfinite(series)
            by_day.plot(days[has_reports], series[has_reports], dashes, **moment_line)
    label = with_units("observed − forecast", str(at_level["observed_units"].values))
    by_lead.set(xlabel="lead time (h)", ylabel=label)
    by_day.set(xlabel="day of the run", ylabel=label, title=f"at +{lead:g} h")
    legend_above(figure)
    title = f"Temperature at {float(at_level['level']) / 100:g} hPa"
    return Section.of(title, figure, f"Against {group}. Solid: RMS. Dotted: mean.")


def _fullest_network(run: xr.Dataset, levels_by_group: xr.DataArray) -> str:
    """Return the network with the most levels summed over its variables, and among equals the most reports."""
    levels = levels_by_group.groupby("network").sum()
    reports = run["profile_count"].sum(["cycle", "level"]).groupby("network").sum()
    return str(reports.where(levels == levels.max()).idxmax().values)


def sounding_sections(runs: Runs) -> Iterator[Section]:
    """Yield the profiles and the temperature against one network, or nothing if none reports at several levels.

    Among the networks that all runs have, it is the one with the most variables and levels, and then the most reports.
    """
    if not all("profile_count" in run for run in runs.values()):
        return
    aligned = xr.align(*runs.values(), join="inner", exclude=["rank"])
    runs = dict(zip(runs, aligned, strict=True))
    first_run = aligned[0]
    levels_by_group = (first_run["profile_count"].sum("cycle") > 0).sum("level")
    has_profile = levels_by_group > 1
    if not has_profile.any():
        return
    network = _fullest_network(first_run, levels_by_group)
    is_shown = (first_run["network"] == network) & has_profile
    groups = first_run["group"].values[is_shown.values].tolist()
    leads = [lead for lead in first_run["lead"].values if lead in _PROFILE_LEADS]
    if not leads:
        leads = [float(first_run["lead"][-1])]
    yield _profile_section(runs, groups, leads, network)
    for group in groups:
        if first_run["observed"].sel(group=group) == first_run.attrs.get("temperature"):
            yield _temperature_section(runs, group, leads[-1])
