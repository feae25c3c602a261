"""From a file or a mapping, with overrides, to a checked `Config`; and back to YAML."""

import copy
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from hybridvar.config.keys import path_of, require_known, section_of, spelt, unknown_key
from hybridvar.config.paths import anchor, moved_along
from hybridvar.config.schema import Config
from hybridvar.config.syntax import DEEPEST, MOST_CHARACTERS, Dumper, parse
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.io.text import read_bytes, read_text

Source = str | os.PathLike[str] | Mapping[str, Any]

_HEADER = "# The configuration of this run, with its defaults. Written by hybridvar.\n"


def _without_nulls(tree: Any, path: tuple[Any, ...] = ()) -> Any:
    """A copy with the schema's spelling, in which a null leaves its key at the default, except in a study's runs."""
    if isinstance(tree, list) and section_of(path) and len(path) <= DEEPEST:
        return [_without_nulls(own, (*path, number)) for number, own in enumerate(tree)]
    if not isinstance(tree, Mapping):
        return tree
    if len(path) > DEEPEST:
        raise InputError(f"is nested more than {DEEPEST} deep.")
    kept, copied = path[:2] == ("study", "runs") and len(path) == 3, {}
    for typed, value in tree.items():
        if (key := spelt(path, typed)) in copied:
            raise InputError(f"'{typed}' is given twice.")
        if value is not None or kept:
            copied[key] = _without_nulls(value, (*path, key))
    return copied


def _override(tree: dict[str, Any], setting: str) -> None:
    key, equals, text = setting.partition("=")
    if not equals or not all(key.strip().split(".")):
        raise InputError(f"--set '{setting}' must have the form key.path=value.")
    with concerning(f"--set {key}"):
        _assign(tree, key.strip(), parse(text))


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    path = path_of(key, tree)
    *sections, name = path
    if value is None:
        require_known(path)
    for section, following in zip(sections, path[1:], strict=True):
        if section == "quality_control" and tree.get(section) is False:
            tree[section] = {"background": False, "duplicates": False}
        if isinstance(listed := tree.get(section), list) and following.isdigit():
            if int(following) >= len(listed) or not isinstance(listed[int(following)], Mapping) or following is name:
                raise InputError(f"'{section}' has {len(listed)} entries, counted from 0. Name a key inside of one.")
            tree[section] = [dict(own) if isinstance(own, Mapping) else own for own in listed]
            tree = {str(number): own for number, own in enumerate(tree[section])}
            continue
        if not isinstance(tree.get(section), dict):
            if value is None:
                return
            tree[section] = {"name": tree[section]} if section == "model" and section in tree else {}
        tree = tree[section]
    tree[name] = value


def _explain(error: Any) -> str:
    path = tuple(step for step in error["loc"] if step != "[key]")
    key, kind = ".".join(map(str, path)), error["type"]
    if kind == "extra_forbidden":
        return unknown_key(path)
    if kind == "missing":
        return f"{key} is missing, and has no default."
    if kind == "value_error":
        reason = str(error["ctx"]["error"])
    elif kind == "literal_error":
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        reason = f"'{error['input']}' is not available. {suggest(error['input'], choices)}"
    elif kind in ("model_type", "dict_type"):
        reason = f"expected keys and values, not '{error['input']}'."
    else:
        reason = f"{error['msg'].replace('Input', 'the value')}, not '{error['input']}'."
    return f"{key}: {reason}" if key else reason


def _read(path: Path) -> Any:
    if len(read_bytes(path, 4 * MOST_CHARACTERS + 1)) > 4 * MOST_CHARACTERS:
        raise InputError(f"is longer than {MOST_CHARACTERS:,} characters, which no configuration needs.")
    return moved_along(text := read_text(path), parse(text), path.parent)


def load(source: Source, settings: Iterable[str] = ()) -> Config:
    """Paths in a file are relative to it; in a mapping or a `key.path=value` setting, to the working directory."""
    with concerning("configuration" if isinstance(source, Mapping) else os.fspath(source)):
        tree = source if isinstance(source, Mapping) else _read(Path(source))
        if not isinstance(tree, Mapping):
            raise InputError("expected keys and values. 'hybridvar example' lists configurations to start from.")
        tree, folder = _without_nulls(tree), Path.cwd() if isinstance(source, Mapping) else Path(source).parent
        anchor(tree, folder)
        for setting in settings:
            _override(tree, setting)
        tree = _without_nulls(tree)
        anchor(tree, Path.cwd())
        try:
            config = Config.model_validate(tree)
        except ValidationError as error:
            unknown_first = sorted(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
            raise InputError("\n".join(map(_explain, unknown_first[:4]))) from None
    for section, _ in config.own_code():
        section.folder = section.folder or folder.absolute()
    if config.forecast and config.forecast.folder is None:
        config.forecast.folder = folder.absolute()
    return config


def _tree(config: Config) -> dict[str, Any]:
    return config.model_dump(
        mode="json", fallback=lambda value: value.tolist() if hasattr(value, "tolist") else str(value)
    )


def settings_of(config: Config) -> dict[str, Any]:
    """A plain mapping that `load` turns back into this configuration."""
    return _without_nulls(_tree(config))


def dump(config: Config) -> str:
    return _HEADER + yaml.dump(_tree(config), Dumper=Dumper, sort_keys=False, allow_unicode=True)


def variant(config: Config, settings: Mapping[str, Any]) -> Config:
    """The configuration with some `key.path` entries replaced."""
    tree = settings_of(config)
    for key, value in settings.items():
        _assign(tree, key, copy.deepcopy(value))
    return load(tree)


def differences(stored: str, config: Config, folder: Path) -> dict[str, tuple[Any, Any]]:
    """Each key whose value in a dumped configuration differs from this one's, with both values."""

    def flat(tree: Any, path: str) -> dict[str, Any]:
        if not isinstance(tree, dict):
            return {path[1:]: tree}
        return {key: value for name, branch in tree.items() for key, value in flat(branch, f"{path}.{name}").items()}

    # Through the schema, so that keys which came after the stored configuration take their defaults.
    old, new = (flat(parse(dump(each)), "") for each in (load(moved_along(stored, parse(stored), folder)), config))
    return {key: (old.get(key), new.get(key)) for key in {**old, **new} if old.get(key) != new.get(key)}


def is_generated(path: Path) -> bool:
    """Whether `dump` wrote this file, so that replacing it loses nothing of the user's."""
    return path.read_bytes().startswith(_HEADER.encode().rstrip())
