"""One writer for a folder. The lock is the system's, so it ends with its process, however that ends."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import filelock

from hybridvar.errors import InputError

_LOCK = ".lock"
_claims: ContextVar[tuple[ExitStack, frozenset[Path]]] = ContextVar("claims")


@contextmanager
def claiming() -> Iterator[None]:
    """The folders that are claimed inside are free again afterwards."""
    with ExitStack() as stack:
        token = _claims.set((stack, _claims.get((stack, frozenset()))[1]))
        try:
            yield
        finally:
            _claims.reset(token)


def _release(lock: filelock.BaseFileLock, created: list[Path]) -> None:
    with suppress(OSError):
        os.unlink(lock.lock_file)  # while it is still held, so that nobody takes a lock that is about to go
    lock.release()
    with suppress(OSError):
        for folder in created:
            folder.rmdir()


def claim(folder: Path) -> None:
    """Refuses a folder that another command is writing. One that is made for the lock goes if it stays empty."""
    stack, held = _claims.get()
    if (place := folder.resolve()) in held:
        return
    created, lock = [own for own in (place, *place.parents) if not own.exists()], filelock.FileLock(place / _LOCK)
    try:
        place.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"{folder}: is in use by another command that is still running. Wait for it, or choose another --output."
        ) from None
    except (OSError, NotImplementedError):  # it cannot be written, which is reported later, or has no locks
        return
    stack.callback(_release, lock, created)
    _claims.set((stack, held | {place}))
