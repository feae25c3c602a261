"""Figures of the structure of perturbations, or of the samples behind a calibration."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.ticker import LogLocator

from hybridvar.arrays import spread_out
from hybridvar.geometry import Space
from hybridvar.report.maps import DIVERGING, Map, colour_bar, field_name
from hybridvar.report.page import Section, legend_above, lines_of, panel_for_each, style
from hybridvar.report.tables import with_units

_MOST_VARIABLES = 6
_NOISE = 1e-4  # of the largest band: weaker ones, as beyond a model's truncation, are not drawn
_CORRELATION = {"cmap": DIVERGING, "vmin": -1, "vmax": 1, "shading": "nearest"}


def _spectrum(panel: Any, found: xr.Dataset, name: str, units: str, **line: Any) -> None:
    """Of one variable at one lead time."""
    own = found["spectrum"].isel(band=np.isfinite(found["wavelength"].values), field=found["variable"].values == name)
    power = own.mean("field")
    shown = power.isel(band=(power > _NOISE * power.max()).values)
    panel.plot(shown["wavelength"], shown, **line)
    panel.set(xscale="log", yscale="log", title=str(own["control"].values[0]))
    squared = units and (f"{units}²" if units.isalpha() else f"[{units}]²")
    panel.set(xlabel=f"wavelength ({found['wavelength'].units})", ylabel=with_units("variance", squared))
    panel.xaxis.set_inverted(True)
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    low, high = panel.get_ylim()
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    for axis in panel.xaxis, panel.yaxis:
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _spectra(space: Space, found: xr.Dataset) -> Section:
    figure, axes = panel_for_each(space.names[:_MOST_VARIABLES])
    leads = {f"+{lead:g} h": found.sel(lead=lead) for lead in found["lead"].values} if "lead" in found.dims else {}
    for panel, name in axes:
        for label, own in (leads or {"": found}).items():
            _spectrum(panel, own, name, space.variable(name).units, label=label)
    legend_above(figure)
    return Section.of("Variance spectra", figure, "In each band of total wavenumber, averaged over the levels.")


def spectra_side_by_side(runs: Mapping[str, xr.Dataset]) -> Section:
    first = next(iter(runs.values()))
    units = dict(zip(first["variable"].values.tolist(), first["units"].values.tolist(), strict=True))
    figure, axes = panel_for_each(list(units)[:_MOST_VARIABLES])
    for panel, name in axes:
        for found, line in lines_of(runs):
            if name in found["variable"].values:
                _spectrum(panel, found.isel(lead=0), name, units[name], **line)
                _spectrum(panel, found.isel(lead=-1), name, units[name], color=line["color"], linestyle=":")
    legend_above(figure)
    caption = f"Solid: each run's last perturbations. Dotted: {float(first['lead'][-1]):g} h later."
    return Section.of("Variance spectra of the perturbations", figure, caption)


def _explained(space: Space, found: xr.Dataset) -> Iterator[Section]:
    shares = {name: found["explained"].isel(field=space.fields(name)) for name in space.names}
    if not (names := [name for name in space.names if (shares[name] > 0).any()][:_MOST_VARIABLES]):
        return
    figure, axes = panel_for_each(names)
    for panel, name in axes:
        share = shares[name].sortby("pressure")
        heights = share["pressure"].fillna(0) / 100
        for number, predictor in enumerate(share["predictor"].values):
            if ((own := share.sel(predictor=predictor)) > 0).any():
                panel.plot(100 * own, heights, "o-", markersize=4, color=f"C{number}", label=f" {predictor}")
        panel.plot(100 * share.sum("predictor"), heights, "kx--", markersize=4, label="total")
        panel.set(title=str(share["control"].values[0]), xlabel="variance explained (%)", xlim=(0, 100))
        if space.variable(name).pressure:
            panel.set_ylabel("pressure (hPa)")
        else:
            panel.set_yticks([0], ["surface"])
        panel.invert_yaxis()
        panel.legend(fontsize=7)
    caption = "By each regression. The rotational wind acts through the geopotential that is in balance with it."
    yield Section.of("Balance", figure, caption)


def _vertical(found: xr.Dataset) -> Iterator[Section]:
    names = [name for name in ("temperature", "temperature_pressure", "vorticity") if f"{name}_correlation" in found]
    if not (names := [name for name in names if found[f"{name}_correlation"].size > 1]):
        return
    figure, axes = panel_for_each(names, height=3.3)
    for panel, name in axes:
        values = found[f"{name}_correlation"]
        values = values.sortby([dim for dim in values.dims if dim != "band"])
        levels, image = values[values.dims[-1]] / 100, None
        if name == "temperature":
            image = panel.pcolormesh(levels, levels, values, **_CORRELATION)
            panel.set(title="unbalanced temperature", xlabel="pressure (hPa)")
        elif name == "temperature_pressure":
            panel.plot(values, levels, "o-", markersize=4)
            panel.axvline(0, color="0.6", linewidth=0.5)
            panel.set(title="unbalanced temperature with unbalanced ps", xlabel="correlation", xlim=(-1, 1))
        else:
            middle = len(levels) // 2
            power = found["spectrum"].isel(field=found["control"].str.startswith("rotational").values).sum("field")
            power = power.isel(lead=-1) if "lead" in power.dims else power
            shown = values.where(power > _NOISE * power.max())[1:, middle]
            image = panel.pcolormesh(np.arange(1, values.sizes["band"]), levels, shown.T, **_CORRELATION)
            panel.set(title=f"vorticity with that at {float(levels[middle]):.0f} hPa", xlabel="total wavenumber")
        panel.set_ylabel("pressure (hPa)")
        panel.invert_yaxis()
        colour_bar(image, panel, "correlation")
    yield Section.of("Vertical correlations", figure, "Unbalanced: what the regressions on wind and height leave.")


def _spread(space: Space, found: xr.Dataset, name: str) -> Section:
    chart, fields = Map(space.grid), space.indices(name)
    fields = fields[np.argsort(space.pressure[fields])][spread_out(len(fields), 6)]
    label = with_units("spread", space.variable(name).units)
    figure, axes = chart.panels(len(fields))
    for panel, field in zip(axes, fields, strict=True):
        chart.draw(panel, found["spread"].values[field], field_name(space, name, field), label, is_size=True)
    return Section.of(f"Spread of {name}", figure, "Each level has its own scale.")


def _sampled(space: Space, found: xr.Dataset) -> Section:
    chart, field, sizes = Map(space.grid), found["correlation"].attrs["field"], found["size"].values
    titles = {"correlation": "raw", "localised_correlation": "localised"}
    kinds = {name: title for name, title in titles.items() if name in found}
    figure, axes = chart.panels(len(kinds) * len(sizes), len(sizes))
    for panel, (name, size) in zip(axes, ((name, size) for name in kinds for size in sizes), strict=True):
        title = f"{size} members, {kinds[name]}"
        image = chart.shade(panel, found[name].sel(size=size).values, title, "correlation", Normalize(-1, 1))
    colour_bar(image, axes, "correlation")
    shown = field_name(space, str(found["variable"].values[field]), field)
    return Section.of("Sampling noise", figure, f"The correlation of {shown} with its point of largest spread.")


@style()
def structure_sections(space: Space, found: xr.Dataset) -> list[Section]:
    sections = [_spectra(space, found), *_explained(space, found), *_vertical(found)]
    if "spread" in found:
        sections += [*(_spread(space, found, name) for name in space.names[:_MOST_VARIABLES]), _sampled(space, found)]
    return sections
