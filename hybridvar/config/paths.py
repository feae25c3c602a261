"""The keys that hold paths: made absolute, and found again once they have moved."""

import glob
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hybridvar.io.store.results import ORIGIN

_PATHS = [
    "output",
    "input.ensemble",
    "input.background",
    "input.mesh",
    "observations.files",
    "static.file",
    "model.folder",
]
_PATHS += ["calibration.forecasts", "perturbations.host.ensemble", "model_error.file"]
_PATHS += ["perturbations.departures", "forecast.folder", "observations.bias.file"]
_PATHS += [f"{section}.folder" for section in ("static", "model_error", "perturbations", "observations")]


def _change(tree: dict[str, Any], change: Callable[[str, Any], str]) -> None:
    """In place. `change` takes each path with its key."""

    def changed(key: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [changed(key, entry) for entry in value]
        return change(key, value) if isinstance(value, str | os.PathLike) else value

    for key in _PATHS:
        *sections, name = key.split(".")
        holder: Any = tree
        for section in sections:
            holder = holder.get(section) if isinstance(holder, dict) else None
        if isinstance(holder, dict) and name in holder:
            holder[name] = changed(key, holder[name])
    operators = tree["observations"].get("operators") if isinstance(tree.get("observations"), dict) else None
    for keys in operators.values() if isinstance(operators, dict) else ():
        if isinstance(keys, dict) and "folder" in keys:
            keys["folder"] = changed("folder", keys["folder"])
    runs = tree["study"].get("runs") if isinstance(tree.get("study"), dict) else None
    swept = tree["tuning"].get("parameters") if isinstance(tree.get("tuning"), dict) else None
    for overrides in [*(runs.values() if isinstance(runs, dict) else ()), swept]:
        if isinstance(overrides, dict):
            _change(overrides, change)
            overrides |= {key: changed(key, overrides[key]) for key in _PATHS if key in overrides and "." in key}


def anchor(tree: dict[str, Any], folder: Path) -> None:
    """Make the relative paths in a tree absolute, in place."""
    _change(tree, lambda _, path: os.path.abspath(folder / os.path.expanduser(path)))


def _is_there(key: str, old: str, new: str) -> bool:
    if key.endswith("folder"):  # of the user's code. Some folder is always there, so it must hold the same.
        code = [file.name for file in Path(old).glob("*.py")]
        return os.path.isdir(new) and (
            not os.path.isdir(old) or bool(code and all(Path(new, name).exists() for name in code))
        )
    return os.path.exists(new) or bool(glob.glob(re.sub(r"\{time:[^{}]*\}", "*", new)))


def moved_along(text: str, tree: Any, folder: Path) -> Any:
    """The tree of a stored configuration. If its folder has moved, so has each path found at the same offset."""
    found = re.search(rf'(?m)^{ORIGIN}("(?:[^"\\]|\\["\\]|\\u[0-9a-f]{{4}})+")$', text)
    if not (found and isinstance(tree, dict)) or (origin := json.loads(found[1])) == os.path.abspath(folder):
        return tree

    def moved(key: str, old: Any) -> str:
        new = os.path.abspath(folder / os.path.relpath(old, origin)) if os.path.isabs(old) else old
        return new if _is_there(key, old, new) else old

    _change(tree, moved)
    return tree
