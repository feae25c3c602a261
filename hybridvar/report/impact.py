"""The reports' impact, as bars."""

from hybridvar.report.page import COLOURS, Section, panel_for_each, style
from hybridvar.report.tables import Summary

_MOST_BARS = 16


@style()
def impact_sections(summary: Summary) -> list[Section]:
    titles = {"by_type": "by type", "by_level": "by level", "most_harmful": "the most harmful stations"}
    if not (shown := {title: own for key, title in titles.items() if (own := summary.get("impact", {}).get(key))}):
        return []
    figure, axes = panel_for_each(shown.items(), height=3.4)
    for panel, (title, own) in axes:
        largest = sorted(own, key=lambda name: -abs(own[name]))[:_MOST_BARS]
        names = [name for name in own if name in largest]
        values = [own[name] for name in names]
        panel.barh(range(len(names)), values, color=[COLOURS[value > 0] for value in values])
        panel.set_yticks(range(len(names)), [name[:24] for name in names])
        panel.set(title=title, xlabel="change in the measure of error", ylim=(max(len(names), 4) - 0.4, -0.6))
        panel.axvline(0, color="0.3", linewidth=0.7)
        panel.locator_params(axis="x", nbins=4)
    caption = (
        "Blue bars lowered the error. By chance nearly half of all sound reports raise it, so judge a station over many"
        " dates."
    )
    return [Section.of("Impact of the reports", figure, caption)]
