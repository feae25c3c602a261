"""Turn a file or a mapping, with overrides, into a checked `Config`, and turn that back into YAML.

A tree here is a configuration as nested dicts and lists, which the schema has not checked.
"""

import copy
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from hybridvar.config.keys import path_of, require_known, section_of, spelt, unknown_key
from hybridvar.config.observations import expand_quality_flag
from hybridvar.config.paths import anchor, moved_along
from hybridvar.config.schema import Config
from hybridvar.config.syntax import DEEPEST, MOST_CHARACTERS, Dumper, parse
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.io.text import read_bytes, read_text

Source = str | os.PathLike[str] | Mapping[str, Any]

_HEADER = "# The configuration of this run, with its defaults. Written by hybridvar.\n"
_MOST_BYTES = 4 * MOST_CHARACTERS  # since a character takes at most four
_MOST_FAULTS = 4  # that one message explains
# An override of one of these keys removes the other.
_REPLACES: dict[tuple[str, ...], str] = {("cycling", "seed"): "seeds", ("cycling", "seeds"): "seed"}


def _normalised(tree: Any, path: tuple[Any, ...] = ()) -> Any:
    """Return a copy of the tree at a path, with its keys in the schema's spelling and without its nulls.

    So a null leaves its key at the default. The nulls among a study's overrides stay, since each resets a key.
    """
    if isinstance(tree, list) and section_of(path) and len(path) <= DEEPEST:
        return [_normalised(section, (*path, index)) for index, section in enumerate(tree)]
    if not isinstance(tree, Mapping):
        return tree
    if len(path) > DEEPEST:
        raise InputError(f"is nested more than {DEEPEST} deep.")
    is_run_of_study = path[:2] == ("study", "runs") and len(path) == 3
    normalised = {}
    for typed_key, value in tree.items():
        key = spelt(path, typed_key)
        if key in normalised:
            raise InputError(f"'{typed_key}' is given twice.")
        if value is not None or is_run_of_study:
            normalised[key] = _normalised(value, (*path, key))
    return normalised


def _apply_setting(tree: dict[str, Any], setting: str) -> None:
    """Apply one `key.path=value` to a tree, in place. The value is read as YAML."""
    key, equals_sign, text = setting.partition("=")
    if not equals_sign or not all(key.strip().split(".")):
        raise InputError(f"--set '{setting}' must have the form key.path=value.")
    with concerning(f"--set {key}"):
        _assign(tree, key.strip(), parse(text))


def _entries_by_index(parent: dict[str, Any], key: str, index: int, ends_path: bool) -> dict[str, Any]:
    """Return the entries of the list `parent[key]` under "0", "1", …, so that a path can go on into one of them.

    The list and its mappings are first replaced by copies, since they may be the caller's own. The entry at `index`
    must be a mapping, and the path must not end at it.
    """
    entries = parent[key]
    if index >= len(entries) or not isinstance(entries[index], Mapping) or ends_path:
        raise InputError(f"'{key}' has {len(entries)} entries, counted from 0. Name a key inside of one.")
    parent[key] = [dict(entry) if isinstance(entry, Mapping) else entry for entry in entries]
    return {str(position): entry for position, entry in enumerate(parent[key])}


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key of a tree, in place. Missing sections on the way are made, unless the value is None.

    The short forms `quality_control: false` and `model: name` are first written out, so that they keep their meaning.
    """
    path = path_of(key, tree)
    if value is None:
        require_known(path)  # The schema never sees a null, so it could not refuse a misspelt key.
    branch = tree
    for depth, section in enumerate(path[:-1]):
        next_step = path[depth + 1]
        if section == "quality_control" and isinstance(branch.get(section), bool | int | str):
            with suppress(ValidationError):
                branch[section] = expand_quality_flag(branch[section])
        if isinstance(branch.get(section), list) and next_step.isdigit():
            branch = _entries_by_index(branch, section, int(next_step), ends_path=depth + 2 == len(path))
            continue
        if not isinstance(branch.get(section), dict):
            if value is None:
                return
            is_model_name = section == "model" and section in branch
            branch[section] = {"name": branch[section]} if is_model_name else {}
        branch = branch[section]
    if value is not None and tuple(path) in _REPLACES:
        branch.pop(_REPLACES[tuple(path)], None)
    branch[path[-1]] = value


def _explain(fault: Any) -> str:
    """Return one of pydantic's errors as a sentence for the user, which names the key."""
    path = tuple(step for step in fault["loc"] if step != "[key]")
    key = ".".join(map(str, path))
    match fault["type"]:
        case "extra_forbidden":
            return unknown_key(path)
        case "missing":
            return f"{key} is missing, and has no default."
        case "value_error":
            reason = str(fault["ctx"]["error"])
        case "literal_error":
            choices = re.findall(r"'([^']*)'", fault["ctx"]["expected"])
            reason = f"'{fault['input']}' is not available. {suggest(fault['input'], choices)}"
        case "model_type" | "dict_type":
            reason = f"expected keys and values, not '{fault['input']}'."
        case _:
            reason = f"{fault['msg'].replace('Input', 'the value')}, not '{fault['input']}'."
    return f"{key}: {reason}" if key else reason


def _validated(tree: dict[str, Any]) -> Config:
    """Check a tree against the schema. A refusal explains the first few faults, starting with any unknown keys."""
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        unknown_first = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError("\n".join(_explain(fault) for fault in unknown_first[:_MOST_FAULTS])) from None


def _read_tree(path: Path) -> Any:
    """Read a YAML file, unless it is too long. If it is a stored configuration that has moved, mend its paths."""
    if len(read_bytes(path, _MOST_BYTES + 1)) > _MOST_BYTES:
        raise InputError(f"is longer than {MOST_CHARACTERS:,} characters, which no configuration needs.")
    text = read_text(path)
    return moved_along(text, parse(text), path.parent)


def _default_folders(config: Config, folder: Path) -> None:
    """Give this folder to each section that names the user's code or program and has no `folder` of its own."""
    for section, _ in config.user_functions():
        section.folder = section.folder or folder
    if config.forecast and config.forecast.folder is None:
        config.forecast.folder = folder


def load(source: Source, settings: Iterable[str] = ()) -> Config:
    """Return the checked configuration from a file or a mapping, after applying each `key.path=value` setting.

    Paths in a file are relative to it. In a mapping or a setting they are relative to the working directory.
    """
    with concerning("configuration" if isinstance(source, Mapping) else os.fspath(source)):
        if isinstance(source, Mapping):
            given = source
            folder = Path.cwd()
        else:
            given = _read_tree(Path(source))
            folder = Path(source).parent
        if not isinstance(given, Mapping):
            raise InputError("expected keys and values. 'hybridvar example' lists configurations to start from.")
        tree = _normalised(given)
        anchor(tree, folder)
        for setting in settings:
            _apply_setting(tree, setting)
        # The settings may have brought nulls and relative paths of their own.
        tree = _normalised(tree)
        anchor(tree, Path.cwd())
        config = _validated(tree)
    _default_folders(config, folder.absolute())
    return config


def _as_plain_value(value: Any) -> Any:
    """Return a value that pydantic cannot serialise as a list or a number if it is NumPy's, and otherwise as text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _tree_of(config: Config) -> dict[str, Any]:
    """Return a configuration as a tree of plain values, with all its defaults and nulls."""
    return config.model_dump(mode="json", fallback=_as_plain_value)


def settings_of(config: Config) -> dict[str, Any]:
    """Return a plain mapping that `load` turns back into this configuration."""
    return _normalised(_tree_of(config))


def dump(config: Config) -> str:
    """Return a configuration as YAML, with all its defaults, under a comment that says that hybridvar wrote it."""
    return _HEADER + yaml.dump(_tree_of(config), Dumper=Dumper, sort_keys=False, allow_unicode=True)


def variant(config: Config, settings: Mapping[str, Any]) -> Config:
    """Return a checked copy of the configuration with some `key.path` entries replaced. It keeps any given models."""
    tree = settings_of(config)
    if "method" not in config.solver.model_fields_set:  # so that `static: auto` may still choose it
        del tree["solver"]["method"]
    for key, value in settings.items():
        _assign(tree, key, copy.deepcopy(value))
    varied = load(tree)
    for old, new in (config.model, varied.model), (config.truth_model, varied.truth_model):
        if old and new and new.name == old.name and new.given is None:
            new.give(old.given)
    return varied


def _by_dotted_key(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten a tree into one mapping from each dotted key, after this prefix, to its value."""
    values: dict[str, Any] = {}
    for name, branch in tree.items():
        key = f"{prefix}{name}"
        if isinstance(branch, dict):
            values |= _by_dotted_key(branch, prefix=f"{key}.")
        else:
            values[key] = branch
    return values


def differences(stored: str, config: Config, folder: Path) -> dict[str, tuple[Any, Any]]:
    """Return each key on which a dumped configuration and this one differ, with the stored value and the present one.

    `stored` is the dumped text, and `folder` is where it now lies.
    """
    # It goes through the schema, so that keys which came after the stored configuration take their defaults.
    stored_config = load(moved_along(stored, parse(stored), folder))
    old = _by_dotted_key(parse(dump(stored_config)))
    new = _by_dotted_key(parse(dump(config)))
    return {key: (old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)}


def differing_settings(config: Config, reference: Config) -> dict[str, tuple[Any, Any]]:
    """Return each key on which two configurations differ, with its value in each, or None where it has no value.

    A section that only one of them has is given by the keys that are not at their defaults.
    """
    values = _by_dotted_key(_tree_of(config))
    reference_values = _by_dotted_key(_tree_of(reference))
    chosen: dict[str, Any] = {}
    for compared in reference, config:
        chosen |= _by_dotted_key(compared.model_dump(mode="json", exclude_defaults=True, fallback=_as_plain_value))
    pairs = {key: (values.get(key), reference_values.get(key)) for key in chosen}
    return {key: (value, in_reference) for key, (value, in_reference) in pairs.items() if value != in_reference}


def is_generated(path: Path) -> bool:
    """Return whether `dump` wrote this file, so that replacing it loses nothing of the user's."""
    return path.read_bytes().startswith(_HEADER.encode().rstrip())
