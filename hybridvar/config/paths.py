"""Make the paths in a configuration absolute, and find them again once they have moved."""

import glob
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hybridvar.config.correlations import KINDS
from hybridvar.io.store.results import ORIGIN

# Besides these keys, each of `observations.operators` has a `folder`, and its `correlations` may name files.
_PATH_KEYS = [
    "output",
    "input.ensemble",
    "input.background",
    "input.mesh",
    "observations.files",
    "observations.optional",
    "static.file",
    "model.folder",
    "truth.model.folder",
    "host.file",
    "truth.file",
    "truth.folder",
    "calibration.forecasts",
    "perturbations.host.ensemble",
    "model_error.file",
    "perturbations.departures",
    "forecast.folder",
    "observations.bias.file",
    "static.folder",
    "hybrid.folder",
    "model_error.folder",
    "perturbations.folder",
    "observations.folder",
]
# The file of a map, by its key without the numbers of any terms; and the keys that may lead to one.
_MAP_FILE = re.compile(r"(hybrid\.\w+_weight|(static|model_error)\.variables\..+\.sigma)\.file")
_ABOVE_MAP_FILE = re.compile(r"static|model_error|hybrid(\..+)?|(static|model_error)\.variables(\..+)?")
# A stored configuration has a line that gives, as a JSON string, the folder in which it was written.
_ORIGIN_LINE = re.compile(rf'(?m)^{ORIGIN}("(?:[^"\\]|\\["\\]|\\u[0-9a-f]{{4}})+")$')


def _mapping_at(tree: Any, *keys: str) -> dict[str, Any]:
    """Return the mapping under these nested keys of an unchecked tree, or an empty one if there is none."""
    node = tree
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    return node if isinstance(node, dict) else {}


def _with_map_files(key: str, value: Any, rewritten: Callable[[str, Any], Any]) -> Any:
    """Return the value of a dotted key, with the file of each map in it rewritten. A list may hold terms or trials."""
    if _MAP_FILE.fullmatch(key):
        return rewritten(key, value)
    if not _ABOVE_MAP_FILE.fullmatch(key):
        return value
    if isinstance(value, list | tuple):
        return [_with_map_files(key, entry, rewritten) for entry in value]
    if isinstance(value, dict):
        return {name: _with_map_files(f"{key}.{name}", inner, rewritten) for name, inner in value.items()}
    return value


def _rewrite_paths(tree: dict[str, Any], rewrite: Callable[[str, Any], str]) -> None:
    """Replace every path in an unchecked tree by `rewrite(key, path)`, in place.

    That includes the paths among the overrides of a study's runs and among the values of a sweep.
    """

    def rewritten(key: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [rewritten(key, path) for path in value]
        return rewrite(key, value) if isinstance(value, str | os.PathLike) else value

    for key in _PATH_KEYS:
        *section_names, name = key.split(".")
        section = _mapping_at(tree, *section_names)
        if name in section:
            section[name] = rewritten(key, section[name])
    for operator in _mapping_at(tree, "observations", "operators").values():
        if isinstance(operator, dict) and "folder" in operator:
            operator["folder"] = rewritten("folder", operator["folder"])
    for key, value in tree.items():
        tree[key] = _with_map_files(str(key), value, rewritten)

    for correlation in _mapping_at(tree, "observations", "correlations").values():
        for key, value in _mapping_at(correlation).items():
            if key in KINDS and KINDS[key].is_path(value):
                correlation[key] = rewritten(key, value)

    runs = _mapping_at(tree, "study", "runs")
    swept = _mapping_at(tree, "tuning", "parameters")
    for overrides in [*runs.values(), swept]:
        if not isinstance(overrides, dict) or not overrides:
            continue
        # An override may be written as nested sections, or as one dotted key.
        _rewrite_paths(overrides, rewrite)
        for key in _PATH_KEYS:
            if "." in key and key in overrides:
                overrides[key] = rewritten(key, overrides[key])


def anchor(tree: dict[str, Any], folder: Path) -> None:
    """Make the paths in a tree absolute, in place. Relative ones start from `folder`."""
    _rewrite_paths(tree, lambda _key, path: os.path.abspath(folder / os.path.expanduser(path)))


def _has_moved_to(key: str, old_path: str, new_path: str) -> bool:
    """Return whether what a key named at the old path, be it a file, a pattern or a folder, is at the new one."""
    if not key.endswith("folder"):
        pattern = re.sub(r"\{time:[^{}]*\}", "*", new_path)
        return os.path.exists(new_path) or bool(glob.glob(pattern))
    # This is a folder of the user's code. Some folder is always at the new path, so it must hold the same modules.
    if not os.path.isdir(new_path):
        return False
    if not os.path.isdir(old_path):
        return True
    modules = [file.name for file in Path(old_path).glob("*.py")]
    return bool(modules) and all(Path(new_path, module).exists() for module in modules)


def moved_along(text: str, tree: Any, folder: Path) -> Any:
    """Mend, in place, the paths of a stored configuration that has moved to `folder`, and return its tree.

    Its `text` says where it was written. A path moves with it if its target is found at the same offset as before.
    """
    origin_line = _ORIGIN_LINE.search(text)
    if not origin_line or not isinstance(tree, dict):
        return tree
    origin = json.loads(origin_line[1])
    if origin == os.path.abspath(folder):
        return tree

    def moved(key: str, old_path: Any) -> str:
        if not os.path.isabs(old_path):
            return old_path
        new_path = os.path.abspath(folder / os.path.relpath(old_path, origin))
        return new_path if _has_moved_to(key, old_path, new_path) else old_path

    _rewrite_paths(tree, moved)
    return tree
