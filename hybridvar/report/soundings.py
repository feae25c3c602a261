"""Forecasts against soundings: profiles, and the temperature at 700 hPa."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from hybridvar.io.store.history import pooled
from hybridvar.report.page import Section, legend_above, panels
from hybridvar.report.tables import with_units

Runs = Mapping[str, xr.Dataset]
_LEADS = 12, 24, 36, 48  # h


def _profiles(runs: Runs, groups: list[str], leads: list[float], network: str) -> Section:
    first = next(iter(runs.values()))
    figure, axes = panels(len(groups) * len(leads), len(leads), height=2.5)
    for row, group in zip(np.reshape(np.array(axes, object), (len(groups), -1)), groups, strict=True):
        name = str(first["observed"].sel(group=group).values)
        for panel, lead in zip(row, leads, strict=True):
            for number, (label, run) in enumerate(runs.items()):
                own, line = run.sel(group=group, lead=lead), {"color": f"C{number}", "markersize": 3}
                square, mean = (
                    pooled(own, f"profile_{moment}", "profile_count").dropna("level") for moment in ("square", "mean")
                )
                panel.plot(square**0.5, square["level"] / 100, "o-", label=f" {label}", **line)
                panel.plot(mean, mean["level"] / 100, ".:", **line)
            units = str(first["observed_units"].sel(group=group).values)
            panel.set(
                title=f"{name} at +{lead:g} h", xlabel=with_units("observed − forecast", units), ylabel="pressure (hPa)"
            )
            panel.invert_yaxis()
            panel.locator_params(axis="x", nbins=4)
            panel.sharex(row[0])
    if len(runs) > 1:
        legend_above(axes)
    return Section.of(
        f"Profiles against {network}", figure, "Solid: RMS, which includes the observation error. Dotted: mean."
    )


def _temperature(runs: Runs, group: str, lead: float) -> Section:
    figure, (by_lead, by_date) = panels(2)
    for number, (label, run) in enumerate(runs.items()):
        own = run.sel(group=group).sel(level=7e4, method="nearest")
        days = (own["cycle"] * float(own["lead"][0]) / 24).values
        for moment, power, dashes, name in ("square", 0.5, "o-", f" {label}"), ("mean", 1, ".:", None):
            line = {"color": f"C{number}", "markersize": 3, "label": name}
            by_lead.plot(own["lead"], pooled(own, f"profile_{moment}", "profile_count") ** power, dashes, **line)
            series = own[f"profile_{moment}"].sel(lead=lead).values ** power
            by_date.plot(days[np.isfinite(series)], series[np.isfinite(series)], dashes, **line)
    label = with_units("observed − forecast", str(own["observed_units"].values))
    by_lead.set(xlabel="lead time (h)", ylabel=label)
    by_date.set(xlabel="day of the run", ylabel=label, title=f"at +{lead:g} h")
    if len(runs) > 1:
        by_lead.legend()
    return Section.of(
        f"Temperature at {float(own['level']) / 100:g} hPa", figure, f"Against {group}. Solid: RMS. Dotted: mean."
    )


def sounding_sections(runs: Runs) -> Iterator[Section]:
    """For the network that all runs have with the most variables and levels, and among equals the most reports."""
    if not all("profile_count" in run for run in runs.values()):
        return
    runs = dict(zip(runs, xr.align(*runs.values(), join="inner", exclude=["rank"]), strict=True))
    first = next(iter(runs.values()))
    depth = (first["profile_count"].sum("cycle") > 0).sum("level")
    if not (depth > 1).any():
        return
    levels, reports = (
        each.groupby("network").sum() for each in (depth, first["profile_count"].sum(["cycle", "level"]))
    )
    network = str(reports.where(levels == levels.max()).idxmax().values)
    groups = first["group"].values[((first["network"] == network) & (depth > 1)).values].tolist()
    leads = [lead for lead in first["lead"].values if lead in _LEADS] or [float(first["lead"][-1])]
    yield _profiles(runs, groups, leads, network)
    for group in groups:
        if first["observed"].sel(group=group) == first.attrs.get("temperature"):
            yield _temperature(runs, group, leads[-1])
