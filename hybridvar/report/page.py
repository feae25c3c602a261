"""One HTML file, with its figures inside. Whatever a user named stays text."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from hybridvar.report.tables import Summary, summary_tables

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": False,
}


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE):
        yield


def panels(count: int, columns: int = 3, height: float = 3.0, width: float = 5.0) -> tuple[Figure, list[Any]]:
    """A figure with this many axes, in rows."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(min(11.5, width * columns), height * rows), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns)))
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend_above(axes: Sequence[Any]) -> None:
    """One legend for all the panels, which covers none of their lines."""
    entries = {label: line for panel in axes for line, label in zip(*panel.get_legend_handles_labels(), strict=True)}
    if entries:
        figure = axes[0].figure
        columns = int(figure.get_figwidth() / (0.6 + 0.075 * max(map(len, entries)))) or 1
        figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(entries) // columns))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


@dataclass(frozen=True)
class Section:
    title: str
    image: str
    caption: str

    @classmethod
    def of(cls, title: str, figure: Figure, caption: str) -> "Section":
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=100)
        return cls(title, base64.b64encode(buffer.getvalue()).decode(), caption)


def page(
    title: str, summary: Summary, sections: Sequence[Section], configuration: str = "", folders: Sequence[str] = ()
) -> str:
    template = jinja2.Template(files("hybridvar.report").joinpath("page.html").read_text("utf-8"), autoescape=True)
    tables = summary_tables(summary)
    return template.render(
        title=title, summary=summary, tables=tables, sections=sections, configuration=configuration, folders=folders
    )
