"""A folder has one writer. The lock is the system's, so it ends with its process, however that ends."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import filelock

from hybridvar.errors import InputError

_LOCK = ".lock"
# The stack that releases the locks of the innermost command, and the folders that it and those around it hold.
_claims: ContextVar[tuple[ExitStack, frozenset[Path]]] = ContextVar("claims")


@contextmanager
def claiming() -> Iterator[None]:
    """Let `claim` be called inside, and free the folders that it claimed afterwards."""
    with ExitStack() as stack:
        _, held_outside = _claims.get((stack, frozenset()))
        token = _claims.set((stack, held_outside))
        try:
            yield
        finally:
            _claims.reset(token)


def _release(lock: filelock.BaseFileLock, created: list[Path]) -> None:
    """Give up a lock and delete its file. The folders that were `created` for it go too, if they are empty."""
    with suppress(OSError):
        os.unlink(lock.lock_file)  # while it is still held, so that nobody takes a lock that is about to go
    lock.release()
    with suppress(OSError):
        for folder in created:
            folder.rmdir()


def claim(folder: Path) -> None:
    """Lock a folder until the end of `claiming`, or refuse it if another command is writing it.

    A folder that is made for the lock goes again if it stays empty.
    """
    stack, held = _claims.get()
    resolved = folder.resolve()
    if resolved in held:
        return
    created = [path for path in (resolved, *resolved.parents) if not path.exists()]
    lock = filelock.FileLock(resolved / _LOCK)
    try:
        resolved.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"{folder}: is in use by another command that is still running. Wait for it, or choose another --output."
        ) from None
    except (OSError, NotImplementedError):  # it cannot be written, which is reported later, or has no locks
        return
    stack.callback(_release, lock, created)
    _claims.set((stack, held | {resolved}))
