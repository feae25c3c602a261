"""Draw the reports' impact as bars."""

import textwrap
from collections.abc import Mapping
from typing import Any

from hybridvar.report.page import COLOURS, Section, panel_for_each, style
from hybridvar.report.text import Summary

_MOST_BARS = 16
_FEWEST_ROWS = 4  # A panel has room for at least this many bars, so that a single one does not fill it.
_LONGEST_LINE = 24  # characters, in a label of up to two lines
_BREAKDOWN_TITLES = {"by_type": "by type", "by_level": "by level", "most_harmful": "the most harmful stations"}


def _draw_bars(panel: Any, title: str, impacts: Mapping[str, float]) -> None:
    """Draw the impacts of largest size as horizontal bars, from the top down in the order in which they are given."""
    largest = sorted(impacts, key=lambda name: -abs(impacts[name]))[:_MOST_BARS]
    names = [name for name in impacts if name in largest]
    values = [impacts[name] for name in names]
    helpful_colour, harmful_colour = COLOURS[:2]
    rows = range(len(names))
    panel.barh(rows, values, color=[harmful_colour if value > 0 else helpful_colour for value in values])
    panel.set_yticks(rows, [textwrap.fill(name, _LONGEST_LINE, max_lines=2, placeholder="…") for name in names])
    panel.set(title=title, xlabel="change in the measure of error", ylim=(max(len(names), _FEWEST_ROWS) - 0.4, -0.6))
    panel.axvline(0, color="0.3", linewidth=0.7)
    panel.locator_params(axis="x", nbins=4)


@style()
def impact_sections(summary: Summary) -> list[Section]:
    """Return a section with the impact by type, level and station, or no section if the summary has no impact."""
    impact = summary.get("impact", {})
    breakdowns = [name for name in _BREAKDOWN_TITLES if len(impact.get(name) or ()) > 1]  # one bar compares nothing
    if not breakdowns:
        return []
    is_wrapped = any(len(name) > _LONGEST_LINE for breakdown in breakdowns for name in impact[breakdown])
    figure, axes = panel_for_each(breakdowns, height=4.6 if is_wrapped else 3.4)
    for panel, breakdown in axes:
        _draw_bars(panel, _BREAKDOWN_TITLES[breakdown], impact[breakdown])
    caption = (
        "Blue bars lowered the error. By chance nearly half of all sound reports raise it, so judge a station over many"
        " dates."
    )
    return [Section.of("Impact of the reports", figure, caption)]
