"""Which keys exist, and advice about those that do not."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args, get_origin

from hybridvar.config.covariances import LocalizationKeys
from hybridvar.config.schema import Config
from hybridvar.config.values import Section
from hybridvar.errors import InputError, suggest


def _container(annotation: Any) -> Any:
    """The section or the dict within an annotation, if any."""
    if get_origin(annotation) is dict or (isinstance(annotation, type) and issubclass(annotation, Section)):
        return annotation
    return next(filter(None, map(_container, get_args(annotation))), None)


def section_of(path: Sequence[object]) -> Any:
    """The section or the dict at a path; None for a value."""
    node: Any = Config
    for step in path:
        if str(step).isdigit() and get_origin(node) is not dict:  # a place in a list of sections
            continue
        if get_origin(node) is dict:
            node = _container(get_args(node)[1])
        elif node is Config and step == "localization":
            node = LocalizationKeys
        else:
            node = _container(node.model_fields[step].annotation) if node and step in node.model_fields else None
    return node


def _keys(path: Sequence[object]) -> list[str] | None:
    """The keys of the section at a path; None where the names are the user's own."""
    node = section_of(path)
    return None if node is None or get_origin(node) is dict else list(node.model_fields)


def unknown_key(path: Sequence[object]) -> str:
    """The message for a key that the schema lacks, with its nearest neighbour or the section where it belongs."""
    advice = suggest(path[-1], _keys(path[:-1]) or ())
    homes = [name for name in Config.model_fields if path[-1] in (_keys([name]) or ())]
    advice = f"It belongs under '{homes[0]}'." if homes and not advice.startswith("Did") else advice
    return f"unknown key '{'.'.join(map(str, path))}'. {advice}"


def require_known(path: Sequence[str]) -> None:
    for depth, step in enumerate(path):
        if step not in (_keys(path[:depth]) or [step]):
            raise InputError(unknown_key(path[: depth + 1]))


def _steps_of_name(path: Sequence[str], steps: Sequence[str], present: Any) -> int:
    """Return how many of the next steps make up one of the user's own names, which may hold dots, as PM2.5 does.

    A name that is `present` in the configuration counts first. A new one runs up to the first key that its entry can
    have, or else to the end.
    """
    names = present if isinstance(present, Mapping) else {}
    for count in range(len(steps), 0, -1):
        if ".".join(steps[:count]) in names:
            entry = names[".".join(steps[:count])]
            if count == len(steps) or isinstance(entry, Mapping | list):
                return count
    entry_type = get_args(section_of(path))[1]
    if entry_type is Any or get_origin(entry_type) is dict:  # free mappings, in which a dot goes one level deeper
        return 1
    entry_keys = _keys([*path, "name"])
    if entry_keys is None:
        return len(steps)
    starts_entry = [count for count in range(1, len(steps)) if steps[count].lower() in entry_keys]
    # A last step that is a word is taken for a misspelt key, so that the message can offer the right one.
    return min(starts_entry, default=len(steps) - 1 if len(steps) > 1 and steps[-1][:1].isalpha() else len(steps))


def path_of(key: str, tree: Mapping[str, Any]) -> list[str]:
    """Split a `key.path` into the keys that lead through a configuration's tree, in the schema's spelling."""
    steps = key.split(".")
    path: list[str] = []
    branch: Any = tree
    while steps:
        holds_names = get_origin(section_of(path)) is dict
        count = _steps_of_name(path, steps, branch) if holds_names else 1
        path.append(spelt(path, ".".join(steps[:count])))
        steps = steps[count:]
        if isinstance(branch, list):
            branch = {str(rank): entry for rank, entry in enumerate(branch)}
        branch = branch.get(path[-1]) if isinstance(branch, Mapping) else None
    return path


def spelt(path: Sequence[object], key: Any) -> Any:
    """A key in any letter case, as the schema has it. The user's own names are left as they are."""
    return key.lower() if isinstance(key, str) and key.lower() in (_keys(path) or ()) else key
