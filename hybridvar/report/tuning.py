"""The page of a tuning: the score along each parameter, and over pairs of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm

from hybridvar.report.page import COLOURS, Section, page, panel_for_each, style
from hybridvar.report.tables import Summary, text, with_units
from hybridvar.tuning.landscape import Landscape, Span


def _is_numeric(span: Span) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in span.values)


def _label(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) and abs(value) < 1000 else text(value)


def _line(panel: Any, view: Landscape) -> None:
    (span,), numeric = view.spans, _is_numeric(view.spans[0])
    places = np.array(span.values, float) if numeric else np.arange(len(span.values))
    order, best = np.argsort(places), np.nanargmin(view.score)
    half = None if view.half_width is None else np.nan_to_num(view.half_width[order])
    panel.errorbar(places[order], view.score[order], half, fmt="o-" if numeric else "o", markersize=3, capsize=2)
    panel.plot(places[best], view.score[best], "*", color=COLOURS[1], markersize=12, zorder=3)
    failed = places[np.isnan(view.score)]
    panel.plot(failed, np.full(len(failed), 0.96), "kx", transform=panel.get_xaxis_transform())
    if span.interval:
        panel.axvspan(*np.clip(span.interval, places.min(), places.max()), color=COLOURS[0], alpha=0.15, linewidth=0)
    if not numeric:
        panel.set_xticks(places, map(_label, span.values))
    panel.set(xlabel=with_units(span.name, span.units), ylabel=view.label)


def _surface(panel: Any, view: Landscape) -> None:
    """One cell for each pair of values, however they are spaced."""
    orders = [np.argsort(span.values) if _is_numeric(span) else np.arange(len(span.values)) for span in view.spans]
    score = view.score[np.ix_(*orders)].T
    mesh = panel.imshow(score, origin="lower", aspect="auto", cmap="viridis", norm=PowerNorm(0.5))
    for axis, span, order in zip((panel.xaxis, panel.yaxis), view.spans, orders, strict=True):
        shown = np.arange(len(order))[:: -(-len(order) // 12)]
        axis.set_ticks(shown, [_label(span.values[index]) for index in order[shown]])
        axis.set_label_text(with_units(span.name, span.units))
    panel.plot(*np.unravel_index(np.nanargmin(score), score.shape)[::-1], "w*", markersize=12)
    panel.plot(*np.nonzero(np.isnan(score))[::-1], "kx")
    panel.figure.colorbar(mesh, ax=panel, label=view.label)


def tuning_page(views: Sequence[Landscape], summary: Summary, configuration: str) -> str:
    sections = []
    with style():
        for rank, draw, title in (1, _line, "Score against each parameter"), (2, _surface, "Score over two parameters"):
            if own := [view for view in views if len(view.spans) == rank]:
                figure, axes = panel_for_each(own, 2, height=3.6)
                for panel, view in axes:
                    draw(panel, view)
                caption = "Lower is better, and the star is the best. Any other parameters are at their best."
                sections.append(Section.of(title, figure, f"{caption} {own[0].note}" if rank == 1 else caption))
    return page(f"Tuning: {summary['tuning'].replace('_', '-')}", summary, sections, configuration)
