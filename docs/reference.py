"""Writes the tables of configuration.md and quantities.md from the code, and python.md from the docstrings."""

import ast
import inspect
import re
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Literal, get_args, get_origin

import yaml

import hybridvar
from hybridvar.config.keys import section_of
from hybridvar.config.maps import FieldMap
from hybridvar.config.schema import Config
from hybridvar.config.values import Section
from hybridvar.quantities import TABLE, Medium, WithHeight
from hybridvar.quantities.row import UNBOUNDED

PAGE = Path(__file__).with_name("configuration.md")
MARK = "<!-- From here on, `make docs` writes this page from the schema. -->\n"
PYTHON = PAGE.with_name("python.md")
QUANTITIES = PAGE.with_name("quantities.md")
QUANTITIES_MARK = "<!-- From here on, `make docs` writes this page from the table of quantities. -->\n"
GROUPS = {
    "Spaces and data": "Space Variable Wind ring plane latitude_longitude mesh from_dataset to_dataset locate observe",
    "Covariances": "static_covariance ensemble_covariance square_root",
    "Analyses": "solve etkf letkf getkf enkf etkf_transform read_departures",
    "Rescaling": "relax rotate inflate perturb recentre",
    "Models": "Model Nest built_in_model",
    "Commands": "analyse single_obs run tune calibrate inspect compare check diagnose example",
    "Errors": "InputError DivergenceError DoubtfulResult HybridvarWarning",
}
HEADER = ["| key | default | meaning |", "|---|---|---|"]


def choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [] if get_origin(annotation) is dict else [word for inner in get_args(annotation) for word in choices(inner)]


@cache
def docstrings(section):
    """The docstring under each key of a section and of its bases. Pydantic could read them, but at every import."""
    texts = {name: field.description for name, field in section.model_fields.items() if field.description}
    if texts:  # it was made from a table, and has no source
        return texts
    for base in reversed(section.__mro__[: section.__mro__.index(Section)]):
        (definition,) = ast.parse(inspect.getsource(base)).body
        for key, below in pairwise(definition.body):
            if isinstance(key, ast.AnnAssign) and isinstance(below, ast.Expr):
                texts[key.target.id] = below.value.value
    return texts


def meaning(section, name):
    field = section.model_fields[name]
    words = [f"`{word}`" for word in choices(field.annotation)]
    listed = f"{', '.join(words[:-1])} or {words[-1]}. " if len(words) > 1 else ""
    return listed + " ".join(docstrings(section)[name].split())


def default(field):
    if field.is_required():
        return "needed"
    if field.default in (None, "", {}):
        return ""
    return "`" + yaml.safe_dump([field.default], default_flow_style=True).strip()[1:-1] + "`"


def inside(path):
    """The section at a path, with the step that stands for the user's own names, if it has them."""
    return inside([*path, "<name>"]) if get_origin(section_of(path)) is dict else (section_of(path), path)


def rows(path, shown):
    """`shown` is where the keys start in a row."""
    section, path = inside(path)
    for name, field in section.model_fields.items():
        nested = inside([*path, name])[0]
        if name in docstrings(section) or not nested:
            usual = default(field) if nested in (None, FieldMap) else ""
            yield f"| `{'.'.join([*path[shown:], name])}` | {usual} | {meaning(section, name)} |"
        if nested and path:
            yield from rows([*path, name], shown)


def page():
    sections = {name: inside([name])[0] for name in Config.model_fields}
    plain = [row for row, section in zip(rows([], 0), sections.values(), strict=True) if not section]
    lines, seen = ["", "## Top level", "", *HEADER, *plain], {}
    for name, section in sections.items():
        if section:
            first = seen.setdefault(section, name)
            table = [*HEADER, *rows([name], 1)] if first == name else [f"It has the keys of [`{first}`](#{first})."]
            lines += ["", f"## `{name}`", "", meaning(Config, name), "", *table]
    return PAGE.read_text("utf-8").partition(MARK)[0] + MARK + "\n".join(lines) + "\n"


def entry(name):
    public = getattr(hybridvar, name)
    if inspect.isclass(public) and issubclass(public, Exception):
        return [f"### {name}", "", inspect.getdoc(public), ""]
    signature = inspect.signature(public)
    plain = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    call = str(signature.replace(parameters=plain, return_annotation=signature.empty))
    call = re.sub(r"=(<factory>|Coordinate\(.*?\))", "=…", call)
    return [f"### {name}", "", f"`{name}{call}`", "", inspect.getdoc(public), ""]


def python_page():
    assert sorted(" ".join(GROUPS.values()).split()) == sorted(hybridvar.__all__)
    lines = ["# Python reference", "", "<!-- `make docs` writes this page from the docstrings. -->", ""]
    lines += ["These are all the public names of `hybridvar`. [Building blocks](blocks.md) shows them at work.", ""]
    for title, names in GROUPS.items():
        lines += [f"## {title}", "", *(line for name in names.split() for line in entry(name))]
    return "\n".join(lines)


def as_code(*lists):
    return ", ".join(f"`{name}`" for names in lists for name in names.split())


def remarks(row):
    said = []
    if row.bounds != UNBOUNDED:
        lowest, highest = row.bounds
        said.append(f"at least {lowest:g}" if highest == UNBOUNDED[1] else f"from {lowest:g} to {highest:g}")
    if row.role:
        said.append(f"role `{row.role}`")
    if row.partner:
        said.append(f"a vector with `{row.partner}`")
    if row.with_height != WithHeight.UNCHANGED:
        said.append(f"moved to the ground {row.with_height}")
    if row.errors:
        said.append("has default errors")
    return "; ".join(said)


def quantity_row(row):
    cells = [
        as_code(row.name, row.standard_names, row.grid_names),
        " or ".join([row.units, *row.equivalents]),
        as_code(row.names, row.screen_names),
        as_code(row.field_names),
        remarks(row),
    ]
    return f"| {' | '.join(cells)} |"


def quantities_page():
    lines = []
    for medium in Medium:
        lines += [
            "",
            f"## The {medium}",
            "",
            "| standard names | units | other names | of fields only | |",
            "|---" * 5 + "|",
        ]
        lines += [quantity_row(row) for row in TABLE.values() if row.medium == medium]
    return QUANTITIES.read_text("utf-8").partition(QUANTITIES_MARK)[0] + QUANTITIES_MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
    QUANTITIES.write_text(quantities_page(), "utf-8")
    PYTHON.write_text(python_page(), "utf-8")
