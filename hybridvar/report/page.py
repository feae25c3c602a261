"""One HTML file, with its figures inside. Whatever a user named stays text."""

import base64
import io
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, TypeVar

import jinja2
import matplotlib
import numpy as np
import yaml
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from hybridvar.report.tables import Summary, Table, summary_tables
from hybridvar.report.verdict import verdict

T = TypeVar("T")
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # matplotlib's search for a title's place is slow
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


def panel_for_each(items: Collection[T], columns: int = 3, height: float = 3.0) -> tuple[Figure, list[tuple[Any, T]]]:
    figure, axes = panels(len(items), columns, height)
    return figure, list(zip(axes, items, strict=True))


def lines_of(runs: Mapping[str, T]) -> Iterator[tuple[T, dict[str, Any]]]:
    """Each run with its colour and label. The space keeps matplotlib from hiding a name that starts with _."""
    return ((run, {"color": f"C{n}", "label": name and f" {name}"}) for n, (name, run) in enumerate(runs.items()))


def legend_above(figure: Figure) -> None:
    """One legend for all the panels, which covers none of their lines."""
    found = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in figure.axes)
    if entries := {label: line for own in found for line, label in own}:
        columns = int(figure.get_figwidth() / (0.6 + 0.075 * max(map(len, entries)))) or 1
        figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(entries) // columns))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


def encoded(figure: Figure) -> str:
    """As a PNG, without the white margins that maps of a fixed shape leave."""
    figure.set_dpi(100)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels, buffer = np.asarray(canvas.buffer_rgba()), io.BytesIO()
    drawn = (pixels.view(np.uint32) != 0xFFFFFFFF)[..., 0]
    held = np.flatnonzero(drawn.any(1)), np.flatnonzero(drawn.any(0))
    rows, columns = (slice(max(own[0] - 4, 0), own[-1] + 5) for own in held)
    imsave(buffer, pixels[rows, columns].copy(), format="png", pil_kwargs={"compress_level": 3})
    return base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class Section:
    title: str
    images: Mapping[str, str]  # by label, of which the reader sees one at a time
    shown: str  # at first
    caption: str
    is_narrow: bool = False  # so that it can stand beside another
    table: Table | None = None

    @classmethod
    def with_choice(cls, title: str, figures: Mapping[str, Figure], shown: str, caption: str) -> "Section":
        images = {label: encoded(own) for label, own in figures.items()}
        return cls(title, images, shown, caption, figures[shown].get_figwidth() < 6)

    @classmethod
    def of(cls, title: str, figure: Figure, caption: str, table: Table | None = None) -> "Section":
        return cls(title, {"": encoded(figure)}, "", caption, figure.get_figwidth() < 6, table)


def _facts(summary: Summary, configuration: str) -> dict[str, str]:
    """For the heading: when the results are valid, and what they were made from."""
    keys = (yaml.safe_load(configuration) if configuration else None) or {}
    fields, observations, cycling = (keys.get(name) or {} for name in ("input", "observations", "cycling"))

    def named(paths: Any) -> str:
        names = [PurePath(own).name for own in ([paths] if isinstance(paths, str) else paths or ())]
        return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)

    facts = {
        "Valid": summary.get("valid_time") and f"{summary['valid_time'].replace('T', ' ')} UTC",
        "From": cycling.get("start") and f"{str(cycling['start']).replace('T', ' ')} UTC",
        "Model": (keys.get("model") or {}).get("name"),
        "Background": named(fields.get("background")),
        "Ensemble": named(fields.get("ensemble")),
        "Members": summary.get("members"),
        "Reports": named(observations.get("files")) or ", ".join(observations.get("networks") or ()),
    }
    if summary["kind"] in ("single_obs", "calibration"):  # which use none
        del facts["Reports"]
    return {name: str(own) for name, own in facts.items() if own}


def _rendered(name: str, summary: Summary, **content: Any) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("hybridvar.report", "."), autoescape=True)
    content |= {"verdict": verdict(summary), "tables": summary_tables(summary)}
    return templates.get_template(name).render(summary=summary, **content)


def page(
    title: str, summary: Summary, sections: Sequence[Section], configuration: str = "", folders: Sequence[str] = ()
) -> str:
    content = {"title": title, "sections": sections, "configuration": configuration, "folders": folders}
    return _rendered("page.html", summary, facts=_facts(summary, configuration), **content)


def cell(summary: Summary, image: str | None) -> str:
    """What a notebook shows of a result."""
    return _rendered("cell.html", summary, image=image)
