"""Read YAML safely and within limits, and write it so that it reads back the same."""

import re
from dataclasses import dataclass
from typing import Any

import yaml

from hybridvar.errors import InputError

MOST_CHARACTERS = 1_000_000
DEEPEST = 32  # levels of nesting
MOST_VALUES = 200_000  # with the aliases written out
_CHARACTERS_PER_VALUE = 100  # A long text counts as one more value for each such stretch.

# Unquoted text has one of these types if it matches the pattern, and is otherwise a string.
_SCALAR_PATTERNS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d*)",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """This loader lacks the surprises of YAML 1.1: 01001 is no octal, NO no boolean, 6:30 no integer, 1e-3 no text."""

    yaml_implicit_resolvers: dict[Any, Any] = {}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Build a mapping, but refuse a key that is given twice."""
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class Dumper(yaml.SafeDumper):
    """A Dumper quotes any text that this module's reader, or one of YAML 1.1, would take for something else."""


for _type, _pattern in _SCALAR_PATTERNS.items():
    for _resolver in _Loader, Dumper:
        _resolver.add_implicit_resolver(f"tag:yaml.org,2002:{_type}", re.compile(f"({_pattern})$"), None)


@dataclass
class _Size:
    """A _Size counts the values in a YAML node, and the levels nested in it, with all aliases written out."""

    values: int = 0
    depth: int = 0

    def include(self, child: "_Size") -> None:
        """Count one more child of a collection that is still open."""
        self.values += child.values
        self.depth = max(self.depth, child.depth)


def _require_within_limits(text: str) -> None:
    """Refuse YAML that is too long, too deep, or too large with its aliases written out.

    This reads the stream of events, before anything is built, since a few aliases can stand for billions of values.
    """
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"is longer than {MOST_CHARACTERS:,} characters, which no configuration needs.")
    size_by_anchor: dict[str | None, _Size] = {}
    # These are the document and then each collection that is still open, each with its anchor and its size so far.
    open_nodes: list[tuple[str | None, _Size]] = [(None, _Size())]
    for event in yaml.parse(text, _Loader):
        finished = _Size()  # of the node that this event completes, if any
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, _Size(values=1)))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, content = open_nodes.pop()
            finished = _Size(content.values, content.depth + 1)
            size_by_anchor[anchor] = finished
        elif isinstance(event, yaml.ScalarEvent):
            finished = _Size(values=1 + len(event.value) // _CHARACTERS_PER_VALUE)
            size_by_anchor[event.anchor] = finished
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise InputError(f"the alias *{event.anchor} stands for a value that contains it.")
            finished = size_by_anchor.get(event.anchor, _Size())
        _, innermost = open_nodes[-1]
        innermost.include(finished)
        open_collections = len(open_nodes) - 1
        if open_collections + innermost.depth > DEEPEST:
            raise InputError(f"is nested more than {DEEPEST} deep.")
        if innermost.values > MOST_VALUES:
            raise InputError(f"has more than {MOST_VALUES:,} values, with its aliases written out.")


def parse(text: str) -> Any:
    """Return the value of a YAML text, in which a no-break space counts as a space. Any fault is an InputError."""
    text = text.replace("\xa0", " ")
    try:
        _require_within_limits(text)
        return yaml.load(text, _Loader)
    except InputError:  # It is a ValueError too, and must not be reworded below.
        raise
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"not valid YAML{line}: {error.problem}.{advice}") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, IndexError) as error:
        first_line = (str(error) or " ").splitlines()[0]
        raise InputError(f"not valid YAML: {first_line}.") from None
