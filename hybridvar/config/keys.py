"""Look up which keys exist, and give advice about those that do not.

A path here is the sequence of keys that leads from the top of a configuration to one entry.
"""

from collections.abc import Mapping, Sequence
from typing import Any, get_args, get_origin

from hybridvar.config.covariances import LocalizationKeys
from hybridvar.config.maps import FieldMap
from hybridvar.config.schema import Config
from hybridvar.config.transforms import TransformKeys
from hybridvar.config.values import Section
from hybridvar.errors import InputError, suggest


def _is_dict(annotation: Any) -> bool:
    """Return whether a type annotation is that of a dict, whose keys are the user's own names."""
    return get_origin(annotation) is dict


def _container_within(annotation: Any) -> Any:
    """Return the first Section class or dict type within a type annotation, or None if it has neither."""
    is_section = isinstance(annotation, type) and issubclass(annotation, Section)
    if is_section or _is_dict(annotation):
        return annotation
    for inner in get_args(annotation):
        container = _container_within(inner)
        if container is not None:
            return container
    return None


def section_of(path: Sequence[object]) -> Any:
    """Return the Section class or the dict type at a path, or None for a plain value or an unknown key."""
    container: Any = Config
    for step in path:
        if container is None:
            return None
        if _is_dict(container):
            _, entry_type = get_args(container)
            container = _container_within(entry_type)
        elif str(step).isdigit():
            continue  # This is a place in a list of sections, which are all of one class.
        elif container is Config and step == "localization":
            container = LocalizationKeys  # The schema has Any here, since a word will do as well.
        elif container is Config and step == "transform":
            container = dict[str, TransformKeys]  # likewise
        elif step in container.model_fields:
            container = _container_within(container.model_fields[step].annotation)
        else:
            return None
    return container


def _keys_at(path: Sequence[object]) -> list[str]:
    """Return the keys of the section at a path. There are none for a value, or where the names are the user's own."""
    section = section_of(path)
    if section is None or _is_dict(section):
        return []
    return list(section.model_fields)


def unknown_key(path: Sequence[object]) -> str:
    """Return the message for a key that the schema lacks, with a similar key or the section where it belongs."""
    key = path[-1]
    advice = suggest(key, _keys_at(path[:-1]))
    has_similar_key = advice.startswith("Did")
    sections_with_key = [section for section in Config.model_fields if key in _keys_at([section])]
    if sections_with_key and not has_similar_key:
        advice = f"It belongs under '{sections_with_key[0]}'."
    return f"unknown key '{'.'.join(map(str, path))}'. {advice}"


def require_known(path: Sequence[str]) -> None:
    """Refuse a path with a key that the schema lacks. The user's own names may be anything."""
    for depth, step in enumerate(path):
        known = _keys_at(path[:depth])
        may_be_level = section_of(path[:depth]) is FieldMap  # a key that takes a map takes a profile too
        if known and step not in known and not may_be_level:
            raise InputError(unknown_key(path[: depth + 1]))


def _steps_of_name(path: Sequence[str], steps: Sequence[str], present: Any) -> int:
    """Return how many of the next steps make up one of the user's own names, which may hold dots, as PM2.5 does.

    A name that is `present` in the configuration counts first. A new one runs up to the first key that its entry can
    have, or else to the end.
    """
    entries = present if isinstance(present, Mapping) else {}
    for count in range(len(steps), 0, -1):
        name = ".".join(steps[:count])
        if name in entries and (count == len(steps) or isinstance(entries[name], Mapping | list)):
            return count
    _, entry_type = get_args(section_of(path))
    if entry_type is Any or _is_dict(entry_type):  # In such a free mapping, a dot goes one level deeper.
        return 1
    entry_keys = _keys_at([*path, "name"])
    if not entry_keys:
        return len(steps)
    for count in range(1, len(steps)):
        if steps[count].lower() in entry_keys:
            return count
    # A last step that is a word is taken for a misspelt key, so that the message can offer the right one.
    ends_in_word = len(steps) > 1 and steps[-1][:1].isalpha()
    return len(steps) - 1 if ends_in_word else len(steps)


def path_of(key: str, tree: Mapping[str, Any]) -> list[str]:
    """Split a `key.path` into the keys that lead through a configuration's tree, in the schema's spelling."""
    steps = key.split(".")
    path: list[str] = []
    branch: Any = tree
    while steps:
        holds_names = _is_dict(section_of(path))
        count = _steps_of_name(path, steps, branch) if holds_names else 1
        path.append(spelt(path, ".".join(steps[:count])))
        steps = steps[count:]
        if isinstance(branch, list):
            branch = {str(rank): entry for rank, entry in enumerate(branch)}
        branch = branch.get(path[-1]) if isinstance(branch, Mapping) else None
    return path


def spelt(path: Sequence[object], key: Any) -> Any:
    """Return a key of the section at a path in the schema's lower case. The user's own names stay as they are."""
    if isinstance(key, str) and key.lower() in _keys_at(path):
        return key.lower()
    return key
