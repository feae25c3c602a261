"""The command line. Heavy imports wait until a command runs, so that `--help` answers at once."""

import atexit
import gc
import io
import os
import sys
from contextlib import suppress
from pathlib import Path

from hybridvar.cli.cache import remove_damaged_entries
from hybridvar.cli.commands import app


def _keep_compiled_code() -> None:
    """Keep compiled code between commands. The Python functions leave this to their caller, since it is global."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hybridvar"
    if folder := os.environ.get("HYBRIDVAR_CACHE", str(usual)):
        with suppress(OSError):
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
                os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
                remove_damaged_entries(Path(folder))


def main() -> None:
    _keep_compiled_code()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that lacks σ must not lose the results
    atexit.register(gc.freeze)  # so that Python does not search all objects for garbage as it ends
    app(prog_name="hybridvar")
