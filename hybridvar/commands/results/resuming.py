"""Decide whether work that is on the disk may be continued."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hybridvar.config import Config, differences
from hybridvar.cycling.state import State
from hybridvar.errors import InputError, concerning, warn
from hybridvar.factories.user_code import code_digests
from hybridvar.io.store import results
from hybridvar.io.store.checkpoint import CHECKPOINT, read_checkpoint

# The keys that may change.
_FREE = r"output|.*\.folder|cycling\.cycles|diagnostics|(tuning|parallel|forecast\.(command|time_limit)).*"
_ADVICE = "Start again with --overwrite, or choose another --output."
_CHANGES_SHOWN = 3


@contextmanager
def resuming() -> Iterator[None]:
    """Add to an `InputError` inside, about a file that a run would resume from, the advice to start again."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {_ADVICE}") from None


def stored_configuration(path: Path) -> str:
    """Return the text of the configuration that began the work on the disk."""
    with resuming():
        try:
            text = path.read_text("utf-8")
        except (OSError, UnicodeDecodeError) as error:
            raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}).") from None
        if not text.strip() or "\0" in text:
            raise InputError(f"{path}: is damaged.")
    return text


def refuse_changes(folder: Path, stored: str, config: Config, done: int = 0, also_free: str = "") -> None:
    """Refuse to continue the work in a folder under another configuration than the `stored` one, which began it.

    Keys that do not affect the results may change, and so may `cycling.cycles`, down to the number that are `done`.
    `also_free` is a pattern of further keys that may.
    """
    with resuming(), concerning(f"{folder}: its stored configuration"):
        differing = differences(stored, config, folder)
    free = re.compile(f"{_FREE}|{also_free}")
    changes = {key: old_and_new for key, old_and_new in differing.items() if not free.fullmatch(key)}
    if config.cycling and config.cycling.cycles < done:
        changes["cycling.cycles"] = (done, config.cycling.cycles)
    if changes:
        clauses = [f"{key} was {old}, and is now {new}" for key, (old, new) in changes.items()]
        listed = "; ".join(clauses[:_CHANGES_SHOWN])
        raise InputError(f"{folder}: cannot resume with a changed configuration: {listed}. {_ADVICE}")


def resumed_state(folder: Path, config: Config) -> tuple[State | None, dict[str, str]]:
    """Return the state in the folder's checkpoint, and the digests of the user's code as it was when the run began.

    The state is None if there is no checkpoint, and a new run would replace nothing. A change of the code gets a
    warning and no refusal, since it may be the mend of a fault that stopped the run.
    """
    if not (folder / CHECKPOINT).exists():
        results.check_folder(folder, False, [])
        return None, {}
    with resuming():
        state, stored, first_code = read_checkpoint(folder)
    refuse_changes(folder, stored, config, state.cycle)
    for name, digest in code_digests(config.user_functions()).items():
        if first_code.get(name, digest) != digest:
            warn(
                f"{name} has changed since this run began, so its scores are wholly or partly those of the earlier "
                "code. If the change matters, start again with --overwrite."
            )
    return state, first_code
