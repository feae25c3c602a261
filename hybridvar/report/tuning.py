"""Build the page of a tuning, which shows the score along each parameter and over pairs of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.ticker import LogLocator

from hybridvar.report.maps import colour_bar
from hybridvar.report.page import COLOURS, Section, page, panel_for_each, style
from hybridvar.report.text import Summary, text, with_units
from hybridvar.tuning.landscape import Landscape, Span

_MOST_TICKS = 12
_WIDE = 3  # the ratio of the worst score to the best, beyond which the scores get a logarithmic axis
_FAILURE_HEIGHT = 0.96  # as a share of the panel's height, at which a run that diverged is marked


def _is_numeric(span: Span) -> bool:
    """Return whether all the values of a parameter are numbers, and none a flag or a word."""
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in span.values)


def _tick_label(value: Any) -> str:
    """Return a parameter's value as short text, with three digits for a float below 1000."""
    return f"{value:.3g}" if isinstance(value, float) and abs(value) < 1000 else text(value)


def _draw_curve(panel: Any, landscape: Landscape) -> None:
    """Draw the score against one parameter, with a star on the best value and a cross where a run diverged.

    Bars show the interval of each score, and a band shows that of the estimate, where these are known.
    """
    (span,) = landscape.spans
    score = landscape.score
    is_numeric = _is_numeric(span)
    positions = np.array(span.values, float) if is_numeric else np.arange(len(span.values))
    order = np.argsort(positions)
    half_width = None if landscape.half_width is None else np.nan_to_num(landscape.half_width[order])
    panel.errorbar(positions[order], score[order], half_width, fmt="o-" if is_numeric else "o", markersize=3, capsize=2)

    best = np.nanargmin(score)
    panel.plot(positions[best], score[best], "*", color=COLOURS[1], markersize=12, zorder=3)
    failed = positions[np.isnan(score)]
    panel.plot(failed, np.full(len(failed), _FAILURE_HEIGHT), "kx", transform=panel.get_xaxis_transform())
    if span.interval:
        low, high = np.clip(span.interval, positions.min(), positions.max())
        panel.axvspan(low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
    if not is_numeric:
        panel.set_xticks(positions, map(_tick_label, span.values))
        panel.set_xlim(-0.5, len(positions) - 0.5)
    panel.set(xlabel=with_units(span.name, span.units), ylabel=landscape.label)


def _draw_scatter(panel: Any, landscape: Landscape) -> None:
    """Draw the score of each point of a search against one parameter. A star is the best, and a cross diverged."""
    (span,) = landscape.spans
    score = landscape.score
    positions = np.array(span.values if _is_numeric(span) else [_tick_label(value) for value in span.values])
    panel.plot(positions, score, "o", markersize=3)
    best = np.nanargmin(score)
    panel.plot(positions[best : best + 1], score[best], "*", color=COLOURS[1], markersize=12, zorder=3)
    failed = positions[np.isnan(score)]
    if failed.size:
        panel.plot(failed, np.full(len(failed), _FAILURE_HEIGHT), "kx", transform=panel.get_xaxis_transform())
    panel.set(xlabel=with_units(span.name, span.units), ylabel=landscape.label)
    if not _is_numeric(span):
        panel.set_xlim(-0.5, len(set(positions)) - 0.5)
    elif positions.dtype.kind == "i":
        panel.locator_params(axis="x", integer=True)
    for axis, is_log in ("x", span.is_log), ("y", np.nanmax(score) > _WIDE * score[best] > 0):
        if is_log:
            panel.set(**{f"{axis}scale": "log"})
            # The usual labels are formulas, which the pages do not typeset.
            getattr(panel, f"{axis}axis").set(major_formatter="{x:g}", minor_formatter="")
            getattr(panel, f"{axis}axis").set_major_locator(LogLocator(subs=(1, 2, 5)))


def _draw_surface(panel: Any, landscape: Landscape) -> None:
    """Shade the score over two parameters, with one cell for each pair of values, however they are spaced.

    A star marks the best pair, and a cross marks each at which a run diverged.
    """
    spans = landscape.spans
    orders = [np.argsort(span.values) if _is_numeric(span) else np.arange(len(span.values)) for span in spans]
    score = landscape.score[np.ix_(*orders)].T  # The first parameter runs across.
    image = panel.imshow(score, origin="lower", aspect="auto", cmap="viridis", norm=PowerNorm(0.5))
    for axis, span, order in zip((panel.xaxis, panel.yaxis), spans, orders, strict=True):
        ticks = np.arange(0, len(order), math.ceil(len(order) / _MOST_TICKS))
        axis.set_ticks(ticks, [_tick_label(span.values[index]) for index in order[ticks]])
        axis.set_label_text(with_units(span.name, span.units))
    best_row, best_column = np.unravel_index(np.nanargmin(score), score.shape)
    panel.plot(best_column, best_row, "w*", markersize=12)
    failed_rows, failed_columns = np.nonzero(np.isnan(score))
    panel.plot(failed_columns, failed_rows, "kx")
    colour_bar(image, panel, landscape.label)


@style()
def _landscape_section(
    landscapes: Sequence[Landscape], draw: Callable[[Any, Landscape], None], title: str, caption: str
) -> Section:
    """Return a section in which `draw` draws each landscape in a panel of its own."""
    figure, axes = panel_for_each(landscapes, columns=3 if len(landscapes) > 4 else 2, height=3.6)
    for panel, landscape in axes:
        draw(panel, landscape)
    return Section.of(title, figure, caption)


def tuning_page(views: Sequence[Landscape], summary: Summary, configuration: str) -> str:
    """Return the HTML page of a tuning, with a panel for each landscape over one parameter or two."""
    scatters = [landscape for landscape in views if landscape.is_scattered]
    curves = [landscape for landscape in views if len(landscape.spans) == 1 and not landscape.is_scattered]
    surfaces = [landscape for landscape in views if len(landscape.spans) == 2]
    caption = "Lower is better, and the star is the best. Any other parameters are at their best."
    sections = []
    if scatters:
        sections.append(_landscape_section(scatters, _draw_scatter, "The points that were tried", scatters[0].note))
    if curves:
        curve_caption = f"{caption} {curves[0].note}"
        sections.append(_landscape_section(curves, _draw_curve, "Score against each parameter", curve_caption))
    if surfaces:
        sections.append(_landscape_section(surfaces, _draw_surface, "Score over two parameters", caption))
    return page(f"Tuning: {summary['tuning'].replace('_', '-')}", summary, sections, configuration)
