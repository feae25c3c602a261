"""The command line. Heavy imports wait until a command runs, so that `--help` answers at once."""

import io
import sys

from hybridvar.cli.commands import app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that lacks σ must not lose the results
    app(prog_name="hybridvar")
