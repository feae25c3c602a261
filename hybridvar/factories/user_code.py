"""Load and call the functions that a configuration names, and check their arguments."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from pydantic import ConfigDict, ValidationError, create_model

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest, users_code


def _path_of(name: str, folder: Path | None) -> Path:
    """Return the file in which `module:function` is looked for first."""
    module_name, _, _ = name.partition(":")
    return (folder or Path.cwd()) / f"{module_name}.py"


def _import(module_name: str, path: Path) -> ModuleType:
    """Run the file at `path` afresh as a module. If there is no such file, import the module by its name."""
    spec = importlib.util.spec_from_file_location(f"_hybridvar_{module_name}", path) if path.is_file() else None
    if spec is None:
        return importlib.import_module(module_name)
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    return module


def user_function(name: str, folder: Path | None) -> Callable[..., Any]:
    """Load `module:function` from the configuration's folder, or else from the installed packages."""
    module_name, _, function_name = name.partition(":")
    path = _path_of(name, folder)
    if module_name.endswith(".py") and path.with_name(path.stem).is_file():
        raise InputError(f"leave out '.py', as in {module_name.removesuffix('.py')}:{function_name}.")
    sys.path.insert(0, str(path.parent))
    try:
        module = _import(module_name, path)
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"cannot import '{module_name}' from {path.parent}: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.remove(str(path.parent))
    function = getattr(module, function_name, None)
    if not callable(function):
        offered = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"'{module_name}' has no function '{function_name}'. {suggest(function_name, offered)}")
    return function


def code_digests(functions: Iterable[tuple[Any, str]]) -> dict[str, str]:
    """Return, by file name, a digest of the statements in each of the user's own files. Comments do not count.

    `functions` are those of `Config.user_functions`. Installed packages, and what the files import, are left out.
    """
    digests = {}
    for section, name in functions:
        path = _path_of(name, section.folder)
        if path.is_file():
            with users_code(f"{path}: "):
                statements = ast.unparse(ast.parse(path.read_bytes()))
            digests[path.name] = hashlib.sha256(statements.encode()).hexdigest()
    return digests


def chosen(name: str, table: Mapping[str, Any], folder: Path | None) -> Any:
    """Return the table's entry for a built-in word, or the user's function if `name` is `module:function`."""
    if ":" not in name and name not in table:
        raise InputError(f"'{name}' is neither built in nor module:function. {suggest(name, table)}")
    return table.get(name) or user_function(name, folder)


def called(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call the user's function, and report whatever it raises as an error of the input."""
    with users_code():
        return function(*arguments, **keywords)


def returned_array(shape: tuple[int, ...], function: Callable[..., Any], *arguments: Any) -> Array:
    """Call the user's filter or step, and return its perturbations, which must be finite and of this shape."""
    perturbations = called(lambda: np.array(function(*arguments), float))
    if perturbations.shape != shape or not np.isfinite(perturbations).all():
        raise InputError(f"must return finite perturbations of the shape {shape}, and returned {perturbations.shape}.")
    return perturbations


def checked_arguments(
    factory: Callable[..., Any], given: Mapping[str, Any], passed: Collection[str] | int = ()
) -> dict[str, Any]:
    """Return the `given` parameters, checked against a function's signature and any annotations, with its defaults.

    `passed` names the arguments that we give it ourselves, or is their number. Nothing is checked for a function that
    takes any keyword.
    """
    signature = inspect.signature(factory, eval_str=True)
    if isinstance(passed, int):
        passed = list(signature.parameters)[:passed]
    parameters = {name: parameter for name, parameter in signature.parameters.items() if name not in passed}
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        return dict(given)
    for name in given:
        if name not in parameters:
            raise InputError(f"unknown parameter '{name}'. {suggest(name, parameters)}")
    fields: dict[str, Any] = {}
    for name, parameter in parameters.items():
        annotation = Any if parameter.annotation is parameter.empty else parameter.annotation
        default = ... if parameter.default is parameter.empty else parameter.default  # pydantic's mark for "required"
        fields[name] = annotation, default
    try:
        schema = create_model("Parameters", __config__=ConfigDict(arbitrary_types_allowed=True), **fields)
        return dict(schema(**given))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}: {first['msg'].replace('Input', 'the value')}.") from None
