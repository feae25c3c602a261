"""Forecasts against soundings: profiles, and the temperature at 700 hPa."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.io.store.history import mean_of
from hybridvar.report.page import Section, legend_above, lines_of, panels
from hybridvar.report.tables import with_units

Runs = Mapping[str, xr.Dataset]
_LEADS = 12, 24, 36, 48  # h


def moments_of(line: dict[str, Any]) -> list[tuple[str, float, str, dict[str, Any]]]:
    """The RMS and the mean: the stored moment, the power that gives each from it, and how each is drawn."""
    line = line | {"markersize": 3}
    return [("square", 0.5, "o-", line), ("mean", 1, ".:", line | {"label": None})]


def _profiles(runs: Runs, groups: list[str], leads: list[float], network: str) -> Section:
    first = next(iter(runs.values()))
    figure, axes = panels(len(groups) * len(leads), len(leads), height=2.5)
    for row, group in zip(np.reshape(np.array(axes, object), (len(groups), -1)), groups, strict=True):
        name, units = (first[key].sel(group=group).item() for key in ("observed", "observed_units"))
        across = with_units("observed − forecast", units)
        for panel, lead in zip(row, leads, strict=True):
            for run, line in lines_of(runs):
                for moment, power, dashes, own in moments_of(line):
                    profile = run.sel(group=group, lead=lead)
                    values = mean_of(profile, f"profile_{moment}", "profile_count").dropna("level")
                    panel.plot(values**power, values["level"] / 100, dashes, **own)
            panel.set(title=f"{name} at +{lead:g} h", xlabel=across, ylabel="pressure (hPa)")
            panel.invert_yaxis()
            panel.locator_params(axis="x", nbins=4)
            panel.sharex(row[0])
    legend_above(figure)
    caption = "Solid: RMS, which includes the observation error. Dotted: mean."
    return Section.of(f"Profiles against {network}", figure, caption)


def _temperature(runs: Runs, group: str, lead: float) -> Section:
    figure, (by_lead, by_date) = panels(2)
    for run, own_line in lines_of(runs):
        own = run.sel(group=group).sel(level=7e4, method="nearest")
        days = (own["cycle"] * float(own["lead"][0]) / 24).values
        for moment, power, dashes, line in moments_of(own_line):
            by_lead.plot(own["lead"], mean_of(own, f"profile_{moment}", "profile_count") ** power, dashes, **line)
            series = own[f"profile_{moment}"].sel(lead=lead).values ** power
            by_date.plot(days[np.isfinite(series)], series[np.isfinite(series)], dashes, **line)
    label = with_units("observed − forecast", str(own["observed_units"].values))
    by_lead.set(xlabel="lead time (h)", ylabel=label)
    by_date.set(xlabel="day of the run", ylabel=label, title=f"at +{lead:g} h")
    legend_above(figure)
    title = f"Temperature at {float(own['level']) / 100:g} hPa"
    return Section.of(title, figure, f"Against {group}. Solid: RMS. Dotted: mean.")


def sounding_sections(runs: Runs) -> Iterator[Section]:
    """For the network that all runs have with the most variables and levels, and among equals the most reports."""
    if not all("profile_count" in run for run in runs.values()):
        return
    runs = dict(zip(runs, xr.align(*runs.values(), join="inner", exclude=["rank"]), strict=True))
    first = next(iter(runs.values()))
    depth = (first["profile_count"].sum("cycle") > 0).sum("level")
    if not (depth > 1).any():
        return
    levels = depth.groupby("network").sum()
    reports = first["profile_count"].sum(["cycle", "level"]).groupby("network").sum()
    network = str(reports.where(levels == levels.max()).idxmax().values)
    groups = first["group"].values[((first["network"] == network) & (depth > 1)).values].tolist()
    leads = [lead for lead in first["lead"].values if lead in _LEADS] or [float(first["lead"][-1])]
    yield _profiles(runs, groups, leads, network)
    for group in groups:
        if first["observed"].sel(group=group) == first.attrs.get("temperature"):
            yield _temperature(runs, group, leads[-1])
