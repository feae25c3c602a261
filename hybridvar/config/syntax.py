"""YAML, read safely and within limits."""

import re
from typing import Any

import yaml

from hybridvar.errors import InputError

MOST_CHARACTERS, DEEPEST, MOST_VALUES = 1_000_000, 32, 200_000


class _Loader(yaml.SafeLoader):
    """YAML without the surprises of version 1.1: 01001 is no octal, NO no boolean, 6:30 no integer, 1e-3 no text."""

    yaml_implicit_resolvers: dict[Any, Any] = {}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class Dumper(yaml.SafeDumper):
    """Quotes any text that either kind of YAML reader would take for something else."""


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d*)",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
    "merge": r"<<",
}.items():
    for _kind in _Loader, Dumper:
        _kind.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)


def _require_modest(text: str) -> None:
    """From the stream of events, before anything is built: a few aliases can stand for billions of values."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"is longer than {MOST_CHARACTERS:,} characters, which no configuration needs.")
    named: dict[str | None, tuple[int, int]] = {}  # the values under each anchor, and their depth
    opened: list[tuple[str | None, list[int]]] = [(None, [0, 0])]
    for event in yaml.parse(text, _Loader):
        own = (0, 0)
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, [1, 0]))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, (count, depth) = opened.pop()
            own = named[anchor] = count, depth + 1
        elif isinstance(event, yaml.ScalarEvent):
            own = named[event.anchor] = 1 + len(event.value) // 100, 0
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise InputError(f"the alias *{event.anchor} stands for a value that contains it.")
            own = named.get(event.anchor, (0, 0))
        total = opened[-1][1]
        total[:] = total[0] + own[0], max(total[1], own[1])
        if len(opened) - 1 + total[1] > DEEPEST:
            raise InputError(f"is nested more than {DEEPEST} deep.")
        if total[0] > MOST_VALUES:
            raise InputError(f"has more than {MOST_VALUES:,} values, with its aliases written out.")


def parse(text: str) -> Any:
    try:
        _require_modest(text := text.replace("\xa0", " "))
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"not valid YAML{line}: {error.problem}.{advice}") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, IndexError) as error:
        raise InputError(f"not valid YAML: {(str(error) or ' ').splitlines()[0]}.") from None
