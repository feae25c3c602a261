"""How the package tells its user that something is wrong."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any


class InputError(ValueError):
    """The configuration or a file cannot be used. The message names the cause and the mend."""


class DivergenceError(RuntimeError):
    """A forecast stopped being finite."""


class HybridvarWarning(UserWarning):
    """The result stands, but may not be what was meant."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_subject: ContextVar[str] = ContextVar("subject", default="")


def warn(message: str) -> None:
    """Issue a warning; inside `collect_warnings`, each message only once."""
    collected, message = _collected.get(), _subject.get() + message
    if collected is not None:
        if message in collected:
            return
        collected.append(message)
    warnings.warn(message, HybridvarWarning, stacklevel=2)


@contextmanager
def collect_warnings(apart: bool = False) -> Iterator[list[str]]:
    """Keep the messages of a run, for its summary and report. They also go to any run around it, unless `apart`."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
        if (outer := _collected.get()) is not None and not apart:
            outer += [message for message in collected if message not in outer]


@contextmanager
def warning_of(subject: str) -> Iterator[None]:
    """Name the run that the warnings inside are about."""
    token = _subject.set(f"{subject}: ")
    try:
        yield
    finally:
        _subject.reset(token)


@contextmanager
def concerning(subject: object) -> Iterator[None]:
    """Name the file or key that an `InputError` raised inside is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


@contextmanager
def users_code(before: str = "", after: str = "") -> Iterator[None]:
    """It may raise anything, which becomes an `InputError` between these words."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(before + cause + after) from error


def optional(module: str, extra: str, purpose: str) -> Any:
    """A module that comes with one of the package's extras."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError):  # ecCodes raises the second if its library is missing
        raise InputError(f"{purpose} needs the '{extra}' extra: pip install 'hybridvar[{extra}]'.") from None


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest right name, or all of them."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    return f"Did you mean '{names[nearest[0]]}'?" if nearest else f"Choose from: {', '.join(names.values())}."


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Keep the messages inside to themselves, as for a trial whose warnings the real work will give again."""
    with warnings.catch_warnings(action="ignore", category=HybridvarWarning), collect_warnings(apart=True) as said:
        yield said
