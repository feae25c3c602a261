"""Functions that a configuration names, and their arguments."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict, ValidationError, create_model

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest, users_code


def user_function(name: str, folder: Path | None) -> Callable[..., Any]:
    """`module:function`, from the configuration's folder or else from the installed packages."""
    module_name, _, function = name.partition(":")
    path = (folder or Path.cwd()) / f"{module_name}.py"
    sys.path.insert(0, str(path.parent))
    try:
        if path.is_file() and (spec := importlib.util.spec_from_file_location(f"_hybridvar_{module_name}", path)):
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
        else:
            module = importlib.import_module(module_name)
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"cannot import '{module_name}' from {path.parent}: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.remove(str(path.parent))
    if not callable(found := getattr(module, function, None)):
        offered = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"'{module_name}' has no function '{function}'. {suggest(function, offered)}")
    return found


def chosen(name: str, table: Mapping[str, Any], folder: Path | None) -> Any:
    """The entry of a table for a word, or the user's function."""
    if ":" not in name and name not in table:
        raise InputError(f"'{name}' is neither built in nor module:function. {suggest(name, table)}")
    return table.get(name) or user_function(name, folder)


def called(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    with users_code():
        return function(*arguments, **keywords)


def returned_array(shape: tuple[int, ...], function: Callable[..., Any], *arguments: Any) -> Array:
    found = called(lambda: np.array(function(*arguments), float))
    if found.shape != shape or not np.isfinite(found).all():
        raise InputError(f"must return finite perturbations of the shape {shape}, and returned {found.shape}.")
    return found


def checked_arguments(
    factory: Callable[..., Any], given: Mapping[str, Any], passed: Collection[str] | int = ()
) -> dict[str, Any]:
    """Parameters checked against a function's signature, and its annotations where it has them.

    `passed` names the arguments that we give it ourselves, or is their number.
    """
    signature = inspect.signature(factory, eval_str=True)
    passed = list(signature.parameters)[:passed] if isinstance(passed, int) else passed
    parameters = {name: each for name, each in signature.parameters.items() if name not in passed}
    if any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
        return dict(given)
    if unknown := [name for name in given if name not in parameters]:
        raise InputError(f"unknown parameter '{unknown[0]}'. {suggest(unknown[0], parameters)}")
    fields: dict[str, Any] = {}
    for name, own in parameters.items():
        kind = Any if own.annotation is own.empty else own.annotation
        fields[name] = kind, ... if own.default is own.empty else own.default
    try:
        return dict(create_model("Parameters", __config__=ConfigDict(arbitrary_types_allowed=True), **fields)(**given))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}: {first['msg'].replace('Input', 'the value')}.") from None
