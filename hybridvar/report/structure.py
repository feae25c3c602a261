"""Draw the structure of perturbations, or of the samples behind a calibration.

A `structure` here is a dataset of the statistics that `hybridvar.diagnostics.structure` computes.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.ticker import LogLocator

from hybridvar.arrays import spread_out
from hybridvar.covariance.berre import leading_fields
from hybridvar.geometry import Space, Variable
from hybridvar.geometry.vertical import DEPTH, PRESSURE, Coordinate
from hybridvar.report.maps import DIVERGING, Map, colour_bar, field_name
from hybridvar.report.page import Section, legend_above, lines_of, panel_for_each, style
from hybridvar.report.text import with_units

_MOST_VARIABLES = 6
_MOST_LEVELS = 6  # in the maps of the spread
_NOISE_SHARE = 1e-4  # of the largest band; weaker ones, as beyond a model's truncation, are not drawn
_CORRELATION_COLOURS = {"cmap": DIVERGING, "vmin": -1, "vmax": 1, "shading": "nearest"}


def _squared(units: str) -> str:
    """Return the square of a unit, such as "K²" or "[m s-1]²". No unit stays no unit."""
    if not units:
        return units
    return f"{units}²" if units.isalpha() else f"[{units}]²"


def _draw_spectrum(panel: Any, structure: xr.Dataset, name: str, units: str, **line: Any) -> None:
    """Draw one variable's variance against wavelength at one lead time, averaged over its levels, on log axes."""
    has_wavelength = np.isfinite(structure["wavelength"].values)
    spectra = structure["spectrum"].isel(band=has_wavelength, field=structure["variable"].values == name)
    power = spectra.mean("field")
    above_noise = power.isel(band=(power > _NOISE_SHARE * power.max()).values)
    panel.plot(above_noise["wavelength"], above_noise, **line)
    panel.set(xscale="log", yscale="log", title=str(spectra["control"].values[0]))
    panel.set(xlabel=f"wavelength ({structure['wavelength'].units})", ylabel=with_units("variance", _squared(units)))
    panel.xaxis.set_inverted(True)
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    low, high = panel.get_ylim()
    spans_few_decades = high < 300 * low
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if spans_few_decades else (1,)))
    for axis in panel.xaxis, panel.yaxis:
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _spectra_section(space: Space, structure: xr.Dataset) -> Section:
    """Plot the variance spectrum of each variable, with a line for each lead time if the structure has them."""
    by_label = {"": structure}
    if "lead" in structure.dims:
        by_label = {f"+{lead:g} h": structure.sel(lead=lead) for lead in structure["lead"].values}
    figure, axes = panel_for_each(space.names[:_MOST_VARIABLES])
    for panel, name in axes:
        for label, at_lead in by_label.items():
            _draw_spectrum(panel, at_lead, name, space.variable(name).analysed_units, label=label)
    legend_above(figure)
    return Section.of("Variance spectra", figure, "In each band of total wavenumber, averaged over the levels.")


def spectra_side_by_side(runs: Mapping[str, xr.Dataset]) -> Section:
    """Plot the variance spectra from the structures of several runs, each at its first and its last lead time."""
    first_run = next(iter(runs.values()))
    units = dict(zip(first_run["variable"].values.tolist(), first_run["units"].values.tolist(), strict=True))
    figure, axes = panel_for_each(list(units)[:_MOST_VARIABLES])
    for panel, name in axes:
        for structure, line in lines_of(runs):
            if name in structure["variable"].values:
                _draw_spectrum(panel, structure.isel(lead=0), name, units[name], **line)
                _draw_spectrum(panel, structure.isel(lead=-1), name, units[name], color=line["color"], linestyle=":")
    legend_above(figure)
    caption = "Of each run's last perturbations."
    if lead := float(first_run["lead"][-1]):
        caption += f" Dotted: {lead:g} h later."
    return Section.of("Variance spectra of the perturbations", figure, caption)


def _label_levels(panel: Any, coordinate: Coordinate) -> None:
    """Name the levels along a panel's y axis, and let the highest be at the top."""
    panel.set_ylabel(f"{coordinate.name} ({coordinate.units})")
    if coordinate in (PRESSURE, DEPTH):
        panel.invert_yaxis()


def _draw_explained_variance(panel: Any, explained: xr.DataArray, variable: Variable) -> None:
    """Draw the share of one variable's variance that each predictor explains, and their total, against its levels."""
    levels = variable.coordinate.shown(np.array(variable.pressure or [0.0]))
    explained = explained.isel(field=np.argsort(levels))
    levels = np.sort(levels)
    for number, predictor in enumerate(explained["predictor"].values):
        share = explained.sel(predictor=predictor)
        if (share > 0).any():
            panel.plot(100 * share, levels, "o-", markersize=4, color=f"C{number}", label=f" {predictor}")
    panel.plot(100 * explained.sum("predictor"), levels, "kx--", markersize=4, label="total")
    panel.set(title=str(explained["control"].values[0]), xlabel="variance explained (%)")
    panel.set_xlim(0, min(115 * float(explained.sum("predictor").max()), 100))
    if variable.pressure:
        _label_levels(panel, variable.coordinate)
    else:
        panel.set_yticks([0], ["surface"])
    panel.legend(fontsize=7)


def _balance_sections(space: Space, structure: xr.Dataset) -> Iterator[Section]:
    """Yield a section on the variance that the balance regressions explain, if they explain any."""
    explained = {name: structure["explained"].isel(field=space.fields(name)) for name in space.names}
    balanced = [name for name in space.names if (explained[name] > 0).any()]
    if not balanced:
        return
    figure, axes = panel_for_each(balanced[:_MOST_VARIABLES])
    for panel, name in axes:
        _draw_explained_variance(panel, explained[name], space.variable(name))
    caption = "By each regression. The rotational wind acts through the geopotential that is in balance with it."
    yield Section.of("Balance", figure, caption)


def _draw_vorticity_correlation(
    panel: Any, structure: xr.Dataset, correlation: xr.DataArray, levels: Any, units: str
) -> Any:
    """Shade the vorticity's correlation with that at the middle level, by wavenumber, and return the image.

    `correlation` is (bands, levels, levels), and `levels` is in `units`. The mean and empty bands are left out.
    """
    is_rotational = structure["control"].str.startswith("rotational").values
    power = structure["spectrum"].isel(field=is_rotational).sum("field")
    if "lead" in power.dims:
        power = power.isel(lead=-1)
    middle = len(levels) // 2
    with_middle = correlation.where(power > _NOISE_SHARE * power.max())[1:, middle]
    wavenumbers = np.arange(1, correlation.sizes["band"])
    image = panel.pcolormesh(wavenumbers, levels, with_middle.T, **_CORRELATION_COLOURS)
    panel.set(title=f"vorticity with that at {float(levels[middle]):.0f} {units}", xlabel="total wavenumber")
    return image


def _vertical_correlation_sections(space: Space, structure: xr.Dataset) -> Iterator[Section]:
    """Yield a section on the vertical correlations of temperature and vorticity, if any has more than one level."""
    possible = "temperature_correlation", "temperature_pressure_correlation", "vorticity_correlation"
    names = [name for name in possible if name in structure and structure[name].size > 1]
    if not names:
        return
    figure, axes = panel_for_each(names, height=3.3)
    for panel, name in axes:
        level_dims = [dim for dim in structure[name].dims if dim != "band"]
        correlation = structure[name].sortby(level_dims)
        is_of_wind = name == "vorticity_correlation"
        fields = leading_fields(space) if is_of_wind else space.indices(space.roles["t"])
        coordinate = space.coordinate_of(fields[0])
        levels = np.sort(coordinate.shown(space.pressure[fields]))
        image = None
        if name == "temperature_correlation":
            image = panel.pcolormesh(levels, levels, correlation, **_CORRELATION_COLOURS)
            panel.set(title="unbalanced temperature", xlabel=f"{coordinate.name} ({coordinate.units})")
        elif name == "temperature_pressure_correlation":
            panel.plot(correlation, levels, "o-", markersize=4)
            panel.axvline(0, color="0.6", linewidth=0.5)
            panel.set(title="unbalanced temperature with unbalanced ps", xlabel="correlation", xlim=(-1, 1))
        else:
            image = _draw_vorticity_correlation(panel, structure, correlation, levels, coordinate.units)
        _label_levels(panel, coordinate)
        colour_bar(image, panel, "correlation")
    yield Section.of("Vertical correlations", figure, "Unbalanced: what the regressions on wind and height leave.")


def _spread_section(space: Space, structure: xr.Dataset, name: str) -> Section:
    """Map the spread of one variable at a few evenly spaced levels."""
    fields = space.indices(name)
    by_pressure = fields[np.argsort(space.pressure[fields])]
    mapped = by_pressure[spread_out(len(fields), _MOST_LEVELS)]
    label = with_units("spread", space.variable(name).analysed_units)
    chart = Map(space.grid)
    figure, axes = chart.panels(len(mapped))
    for panel, field in zip(axes, mapped, strict=True):
        image = chart.shade(panel, structure["spread"].values[field], field_name(space, name, field), label)
        colour_bar(image, panel, label)
    return Section.of(f"Spread of {name}", figure, "Each level has its own scale.")


def _sampling_noise_section(space: Space, structure: xr.Dataset) -> Section:
    """Map one field's correlation with one point for each size of ensemble: raw, and below that localised."""
    kinds = {"correlation": "raw", "localised_correlation": "localised"}
    names = [name for name in kinds if name in structure]
    sizes = structure["size"].values
    chart = Map(space.grid)
    figure, axes = chart.panels(len(names) * len(sizes), columns=len(sizes))
    for panel, (name, size) in zip(axes, product(names, sizes), strict=True):
        title = f"{size} members, {kinds[name]}"
        image = chart.shade(panel, structure[name].sel(size=size).values, title, "correlation", Normalize(-1, 1))
    colour_bar(image, axes, "correlation")
    field = structure["correlation"].attrs["field"]
    label = field_name(space, str(structure["variable"].values[field]), field)
    return Section.of("Sampling noise", figure, f"The correlation of {label} with its point of largest spread.")


@style()
def structure_sections(space: Space, structure: xr.Dataset) -> list[Section]:
    """Return the sections on spectra, balance and vertical correlations, and for an ensemble on spread and noise."""
    sections = [_spectra_section(space, structure)]
    sections += _balance_sections(space, structure)
    sections += _vertical_correlation_sections(space, structure)
    if "spread" in structure:
        sections += [_spread_section(space, structure, name) for name in space.names[:_MOST_VARIABLES]]
        sections.append(_sampling_noise_section(space, structure))
    return sections
