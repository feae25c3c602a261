"""Plot the departures of radiances by channel and scan angle, and those of occultations by height."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array, spread_out
from hybridvar.quantities import BENDING_ANGLE, REFRACTIVITY
from hybridvar.report.maps import DIVERGING, colour_bar
from hybridvar.report.page import COLOURS, Section, legend_above, panels
from hybridvar.report.reports import Reports
from hybridvar.report.text import with_units

_STAGES = {"background": "fg_depar", "analysis": "an_depar"}
# The first of these columns that varies says where in its scan a footprint lies.
_SCAN_LABELS = {"scan_angle": "scan angle (°)", "scan_position": "scan position", "zenith_angle": "zenith angle (°)"}
_MOST_INSTRUMENTS = 6
_MOST_SCAN_BINS = 30
_MOST_CHANNEL_LABELS = 22
_MOST_HEIGHT_BINS = 40
_USUAL_BIN = 10  # reports, of which a bin should have about so many or more


def _departures(reports: Reports, rows: Array) -> pd.DataFrame:
    """Return the departures of some reports from the background and from the analysis."""
    return pd.DataFrame({stage: reports.numbers(column)[rows] for stage, column in _STAGES.items()})


def _draw_moments(panel: Any, departures: pd.DataFrame, places: Array) -> None:
    """Draw the RMS and the mean of each stage's departures across, for each of the distinct `places` up."""
    mean = departures.groupby(places).mean()
    rms = (departures**2).groupby(places).mean() ** 0.5
    for stage, colour in zip(_STAGES, COLOURS, strict=False):
        panel.plot(rms[stage], rms.index, "o-", color=colour, markersize=3, label=f"observed − {stage}, RMS")
        panel.plot(mean[stage], mean.index, ".:", color=colour, label=f"observed − {stage}, mean")
    panel.axvline(0, color="0.6", linewidth=0.6)


def _binned(values: Array, most: int) -> tuple[Array, Array]:
    """Return the bin of each value, and the edges of the bins. Whole numbers that are few have a bin each."""
    low, high = values.min(), values.max()
    if (values == values.round()).all() and high - low < most:
        edges = np.arange(low - 0.5, high + 1)
    else:
        count = int(np.clip(len(values) // _USUAL_BIN, 2, min(most, max(len(np.unique(values.round())), 2))))
        edges = np.linspace(low, high, count + 1)
    return np.searchsorted(edges[1:-1], values, "right"), edges


def _draw_by_scan(axes: list[Any], departures: pd.DataFrame, channel: Array, scan: Array, label: str) -> None:
    """Shade each stage's mean departure by channel and place in the scan, on one scale."""
    is_known = np.isfinite(scan)
    scan_bin, edges = _binned(scan[is_known], _MOST_SCAN_BINS)
    means = departures[is_known].groupby([channel[is_known], scan_bin]).mean()
    limit = float(means.abs().max().max()) or 1.0
    rows = np.arange(channel.max() + 1)
    for panel, stage in zip(axes, _STAGES, strict=True):
        cells = means[stage].unstack().reindex(index=rows, columns=range(len(edges) - 1))
        image = panel.pcolormesh(edges, np.r_[rows, len(rows)] - 0.5, cells, cmap=DIVERGING)
        image.set_norm(Normalize(-limit, limit))
        panel.set(title=f"mean of observed − {stage}", facecolor="0.85")
        colour_bar(image, panel, label)


def _radiance_section(reports: Reports, instrument: str, rows: Array) -> Section:
    """Return the section of one instrument on one satellite."""
    codes, channel = np.unique(reports.channels.codes[rows], return_inverse=True)
    names = [name.rpartition(" ")[2] for name in reports.channels.categories[codes]]
    departures = _departures(reports, rows)
    units = reports.variables[reports.variable[rows[0]]].units
    scan_column = next((name for name in _SCAN_LABELS if pd.Series(reports.numbers(name)[rows]).nunique() > 1), None)

    figure, axes = panels(3 if scan_column else 1, height=float(np.clip(1.2 + 0.2 * len(names), 2.4, 5)))
    _draw_moments(axes[0], departures, channel)
    axes[0].set(title="by channel", xlabel=with_units("departure", units))
    caption = f"Of the {len(rows):,} reports that were used."
    if scan_column:
        _draw_by_scan(axes[1:], departures, channel, reports.numbers(scan_column)[rows], units)
        for panel in axes[1:]:
            panel.set_xlabel(_SCAN_LABELS[scan_column])
        caption += " A mean that changes along the scan is a bias of the instrument or of the operator."
    if "bias" in reports.feedback:
        caption += " The departures from the analysis are after the bias correction."
    labelled = spread_out(len(names), _MOST_CHANNEL_LABELS)
    for panel in axes:
        panel.set_yticks(labelled, [names[number] for number in labelled])
        panel.set(ylabel="channel", ylim=(-0.5, len(names) - 0.5))
    legend_above(figure)
    return Section.of(f"Radiances: {instrument}" if instrument else "Radiances", figure, caption)


def _radiance_sections(reports: Reports) -> Iterator[Section]:
    """Yield a section for each of the instruments that have the most used reports."""
    channels = reports.channels
    rows = np.flatnonzero(reports.is_used & (channels != ""))
    number_of_channel, instruments = pd.factorize(np.array([name.rpartition(" ")[0] for name in channels.categories]))
    number = number_of_channel[channels.codes[rows]]
    for busiest in pd.Series(number).value_counts().index[:_MOST_INSTRUMENTS]:
        yield _radiance_section(reports, instruments[busiest], rows[number == busiest])


def _occultation_section(reports: Reports, quantity: str, rows: Array) -> Section:
    """Plot the departures of one quantity against height, as a share of the background's, beside their number."""
    departures = _departures(reports, rows)
    background = reports.value[rows] - departures["background"]
    shares = 100 * departures.div(background.where(background > 0), axis=0)
    height = reports.height[rows] / 1000
    bins = int(np.clip(len(rows) // _USUAL_BIN, 1, _MOST_HEIGHT_BINS))
    edges = np.asarray(MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(height.min() - 1e-3, height.max() + 1e-3))
    middles = (edges[1:] + edges[:-1]) / 2
    height_bin = np.searchsorted(edges[1:-1], height, "right")

    figure, (moments, counts) = panels(2, height=3.6)
    _draw_moments(moments, shares, middles[height_bin])
    counts.stairs(
        np.bincount(height_bin, minlength=len(middles)), edges, orientation="horizontal", fill=True, color="0.7"
    )
    height_label = "impact height (km)" if quantity == BENDING_ANGLE else "height (km)"
    moments.set(xlabel="departure (% of the background)", ylabel=height_label, ylim=edges[[0, -1]])
    counts.set(xlabel="reports used", ylabel=height_label, ylim=edges[[0, -1]])
    counts.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_above(figure)
    caption = f"Of the {len(rows):,} reports that were used."
    return Section.of(f"Occultations: {quantity.replace('_', ' ')}", figure, caption)


def remote_sections(reports: Reports) -> tuple[list[Section], Array]:
    """Return the sections of any radiances and occultations, and which reports are of those kinds."""
    sections = list(_radiance_sections(reports))
    is_shown = np.asarray(reports.channels != "")
    for quantity in BENDING_ANGLE, REFRACTIVITY:
        is_of_quantity = (reports.feedback["quantity"].values == quantity) & np.isfinite(reports.height)
        rows = np.flatnonzero(is_of_quantity & reports.is_used)
        if len(rows):
            sections.append(_occultation_section(reports, quantity, rows))
        is_shown |= is_of_quantity
    return sections, is_shown
