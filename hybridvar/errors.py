"""This module holds the errors and the warnings by which the package tells its user that something is wrong."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any


class InputError(ValueError):
    """The configuration or a file cannot be used. The message names the cause and the mend."""


class PartlyReadError(InputError):
    """A file is damaged, but a part of it is whole, which is held as `part`."""

    def __init__(self, message: str, part: Any = None) -> None:
        super().__init__(message)
        self.part = part


class DivergenceError(RuntimeError):
    """A forecast stopped being finite."""


class DoubtfulResult(RuntimeError):
    """A strict command has doubts about its result, which it has written all the same and holds as `result`."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class HybridvarWarning(UserWarning):
    """The result stands, but may not be what was meant."""


class Doubt(str):
    """A Doubt is the message of a warning which says that a result is probably wrong."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_subject: ContextVar[str] = ContextVar("subject", default="")


def warn(message: str) -> None:
    """Issue a warning. Inside `collect_warnings`, each message is issued only once."""
    text = _subject.get() + message
    collected = _collected.get()
    if collected is not None:
        if text in collected:
            return
        collected.append(Doubt(text) if isinstance(message, Doubt) else text)
    warnings.warn(text, HybridvarWarning, stacklevel=2)


def doubt(message: str) -> None:
    """Warn that the result is probably wrong. The command's summary lists the message among its doubts."""
    warn(Doubt(message))


@contextmanager
def collect_warnings(apart: bool = False) -> Iterator[list[str]]:
    """Keep the messages of a run, for its summary and report. They also go to any run around it, unless `apart`."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
        outer = _collected.get()
        if outer is not None and not apart:
            outer += [message for message in collected if message not in outer]


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Collect the warnings inside without issuing them, as for a trial whose warnings the real work will give again."""
    with warnings.catch_warnings(action="ignore", category=HybridvarWarning), collect_warnings(apart=True) as messages:
        yield messages


@contextmanager
def warning_of(subject: str) -> Iterator[None]:
    """Name the run that the warnings inside are about, after any run that it is a part of."""
    token = _subject.set(f"{_subject.get()}{subject}: ")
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
    """Turn whatever the user's code raises inside into an `InputError`, with its cause between these words."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(before + cause + after) from error


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a module that comes with one of the package's extras, or say which extra to install."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError):  # ecCodes raises the second if its library is missing
        raise InputError(f"{purpose} needs the '{extra}' extra: pip install 'hybridvar[{extra}]'.") from None


def suggest(name: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the nearest right name, or else all of them."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    return f"Did you mean '{names[nearest[0]]}'?" if nearest else f"Choose from: {', '.join(names.values())}."
