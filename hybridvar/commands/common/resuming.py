"""When work that is on the disk may be continued."""

import re
from pathlib import Path

from hybridvar.config import Config, differences
from hybridvar.cycling.experiment import State
from hybridvar.errors import InputError
from hybridvar.io.store import results
from hybridvar.io.store.checkpoint import CHECKPOINT, read_checkpoint

# The keys that may change.
_FREE = re.compile(r"output|.*\.folder|cycling\.cycles|diagnostics|(tuning|parallel|forecast\.(command|time_limit)).*")
_ADVICE = "Start again with --overwrite, or choose another --output."


def refuse_changes(folder: Path, stored: str, config: Config, done: int = 0) -> None:
    """Work on disk is continued only under the configuration that began it, but for more cycles."""
    changes = {key: both for key, both in differences(stored, config, folder).items() if not _FREE.fullmatch(key)}
    if config.cycling and config.cycling.cycles < done:
        changes["cycling.cycles"] = done, config.cycling.cycles
    if changes:
        listed = "; ".join(f"{key} was {old}, and is now {new}" for key, (old, new) in list(changes.items())[:3])
        raise InputError(f"{folder}: cannot resume with a changed configuration: {listed}. {_ADVICE}")


def resumed_state(folder: Path, config: Config) -> State | None:
    if not (folder / CHECKPOINT).exists():
        results.check_folder(folder, False, [])
        return None
    try:
        state, stored = read_checkpoint(folder)
    except InputError as error:
        raise InputError(f"{error} {_ADVICE}") from None
    refuse_changes(folder, stored, config, state.cycle)
    return state
