"""Write one HTML file, with its figures inside. Whatever a user named stays text."""

import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import Any, TypeVar

import jinja2
import matplotlib
import numpy as np
import yaml
from matplotlib.figure import Figure

from hybridvar.report.messages import said_once
from hybridvar.report.picture import Picture, encoded, without_empty_panels
from hybridvar.report.tables import summary_tables
from hybridvar.report.text import Summary, Table
from hybridvar.report.verdict import verdict

T = TypeVar("T")
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
PAGE_WIDTH = 11.5  # inches
_NARROW_WIDTH = 6  # inches; a narrower figure can stand beside another
_ATLAS = re.compile(r'<script type="application/json" id="atlas">([^<]*)')
_STILL = re.compile(r'class="still" src="data:image/png;base64,([^"]*)')
_MAIN_TABLES = 3  # that stand before the figures
_MOST_FILE_NAMES = 3  # in one fact of the heading
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # matplotlib's search for a title's place is slow
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": False,
    "pdf.fonttype": 42,  # TrueType, which journals ask for
    "svg.fonttype": "none",  # text stays text, and can be edited
}


@contextmanager
def style() -> Iterator[None]:
    """Apply the pages' style to the figures that are made inside this context, or inside a decorated function."""
    with matplotlib.rc_context(_STYLE):
        yield


def panels(count: int, columns: int = 3, height: float = 3.0, width: float = 5.0) -> tuple[Figure, list[Any]]:
    """Return a figure and its `count` axes, in rows. Each has this size in inches, if the page is wide enough."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(min(PAGE_WIDTH, width * columns), height * rows), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns)))
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def panel_for_each(items: Collection[T], columns: int = 3, height: float = 3.0) -> tuple[Figure, list[tuple[Any, T]]]:
    """Return a figure with one panel for each of the items, and the pairs of panel and item."""
    figure, axes = panels(len(items), columns, height)
    return figure, list(zip(axes, items, strict=True))


def lines_of(runs: Mapping[str, T]) -> Iterator[tuple[T, dict[str, Any]]]:
    """Yield each run with the colour and the label of its line, as keywords for matplotlib."""
    for number, (name, run) in enumerate(runs.items()):
        label = f" {name}" if name else ""  # The space keeps matplotlib from hiding a name that starts with _.
        yield run, {"color": f"C{number}", "label": label}


def legend_above(figure: Figure) -> None:
    """Add one legend for all the panels, and heighten the figure so that it covers none of their lines."""
    line_by_label: dict[str, Any] = {}
    for panel in figure.axes:
        lines, labels = panel.get_legend_handles_labels()
        line_by_label.update(zip(labels, lines, strict=True))
    if not line_by_label:
        return
    longest_label = max(len(label) for label in line_by_label)
    column_width = 0.6 + 0.075 * longest_label  # inches, for the sample of the line and then the characters
    row_height = 0.22  # inches
    columns = max(int(figure.get_figwidth() / column_width), 1)
    rows = math.ceil(len(line_by_label) / columns)
    figure.set_figheight(figure.get_figheight() + row_height * rows)
    figure.legend(list(line_by_label.values()), list(line_by_label), loc="outside upper center", ncols=columns)


@dataclass(frozen=True)
class Section:
    """A Section is one titled part of a page: a picture or a table, and a caption. With neither it is left out."""

    title: str
    caption: str
    picture: Picture | None = None
    table: Table | None = None
    figure: Figure | None = None  # that the picture shows

    @classmethod
    def of(cls, title: str, figure: Figure, caption: str) -> "Section":
        """Return a section with the panels of a figure in which anything is drawn."""
        if not without_empty_panels(figure):
            return cls(title, caption)
        return cls(title, caption, encoded(figure), figure=figure)

    @property
    def is_narrow(self) -> bool:
        """Return whether the section can stand beside another."""
        return self.figure is not None and self.figure.get_figwidth() < _NARROW_WIDTH


@dataclass(frozen=True)
class MainMap:
    """A MainMap holds what the page's script draws its map from, and a PNG for a reader who cannot run the script."""

    atlas: Mapping[str, Any]
    still: str = ""  # in base 64

    @classmethod
    def on(cls, path: Path) -> "MainMap | None":
        """Return the main map of a page that has been written, if there is such a page and it has one."""
        with suppress(OSError, ValueError):
            text = path.read_text("utf-8")
            if atlas := _ATLAS.search(text):
                still = _STILL.search(text)
                return cls(json.loads(atlas[1]), still[1] if still else "")
        return None


@style()
def _save(figure: Figure, file_format: str, path: Path) -> None:
    """Write a figure to a file of this format, whatever the file's name."""
    figure.savefig(path, format=file_format, bbox_inches="tight")


def vector_files(sections: Sequence[Section]) -> dict[str, Callable[[Path], None]]:
    """Return a function that writes each section's figure as PDF, and one as SVG, by a file name made of its title."""
    writers: dict[str, Callable[[Path], None]] = {}
    for section in sections:
        stem = "-".join(re.findall(r"\w+", section.title.lower()))
        if section.figure is not None:
            writers |= {f"{stem}.{suffix}": partial(_save, section.figure, suffix) for suffix in ("pdf", "svg")}
    return writers


def _file_names(paths: str | Sequence[str] | None) -> str:
    """Return the names of the first few files without their folders, and say how many more there are."""
    if isinstance(paths, str):
        paths = [paths]
    names = [PurePath(path).name for path in paths or ()]
    listed = ", ".join(names[:_MOST_FILE_NAMES])
    if len(names) > _MOST_FILE_NAMES:
        listed += f" and {len(names) - _MOST_FILE_NAMES} more"
    return listed


def _in_utc(time: object) -> str:
    """Return an ISO date and time as the heading shows it, or nothing if there is none."""
    return f"{str(time).replace('T', ' ')} UTC" if time else ""


def _facts(summary: Summary, configuration: str) -> dict[str, str]:
    """Return the facts for a page's heading: when the results are valid, and what they were made from.

    `configuration` is YAML, and may be empty. Facts that are not known are left out.
    """
    config = yaml.safe_load(configuration) or {}

    def setting(section: str, key: str) -> Any:
        return (config.get(section) or {}).get(key)

    facts = {
        "Valid": _in_utc(summary.get("valid_time")),
        "From": _in_utc(setting("cycling", "start")),
        "Model": setting("model", "name"),
        "Background": _file_names(setting("input", "background")),
        "Ensemble": _file_names(setting("input", "ensemble")),
        "Members": summary.get("members"),
    }
    uses_reports = summary["kind"] not in ("single_obs", "calibration")
    if uses_reports:
        networks = setting("observations", "networks") or ()
        paths = [*(setting("observations", "files") or ()), *(setting("observations", "optional") or ())]
        facts["Reports"] = _file_names(paths) or ", ".join(networks)
    return {name: str(fact) for name, fact in facts.items() if fact}


def _rendered(template: str, summary: Summary, **content: Any) -> str:
    """Fill a template of this package with a summary, its verdict, its tables and any other content, all escaped."""
    templates = jinja2.Environment(loader=jinja2.PackageLoader("hybridvar.report", "."), autoescape=True)
    doubts = summary.get("doubts") or ()
    tables = [table.without_blank_columns() for table in summary_tables(summary)]
    main_tables = [table for table in tables if not table.is_detail][:_MAIN_TABLES]
    return templates.get_template(template).render(
        summary=summary,
        doubts=said_once(doubts),
        verdict=verdict(summary),
        main_tables=main_tables,
        more_tables=[table for table in tables if table not in main_tables],
        notes=said_once(warning for warning in summary.get("warnings") or () if warning not in doubts),
        **content,
    )


def page(
    title: str,
    summary: Summary,
    sections: Sequence[Section],
    configuration: str = "",
    folders: Sequence[str] = (),
    main_map: MainMap | None = None,
) -> str:
    """Return a whole HTML page, with the summary's verdict and tables, the sections, and the configuration's YAML.

    `folders` are those beside the page that have a page of their own, to which it links.
    """
    return _rendered(
        "page.html",
        summary,
        title=title,
        facts=_facts(summary, configuration),
        main_map=main_map,
        sections=[section for section in sections if section.picture or section.table],
        configuration=configuration,
        folders=folders,
    )


def cell(summary: Summary, image: str | None) -> str:
    """Return the HTML that a notebook shows of a result: its verdict, its main tables, and any encoded map."""
    return _rendered("cell.html", summary, image=image)
