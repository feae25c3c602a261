"""Where results go, and what every summary says."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from hybridvar.arrays import double_precision
from hybridvar.commands.common.inputs import Inputs, PathLike
from hybridvar.config import Config, dump
from hybridvar.errors import Doubt, collect_warnings
from hybridvar.io.fields.handles import closing_files
from hybridvar.io.store import results
from hybridvar.io.store.locks import claim, claiming
from hybridvar.io.store.results import FORMAT_VERSION, Content, check_folder, plain


class DefaultFolder:
    """Asks for `runs/<name of the configuration file>`, unless the configuration names a folder."""


Output = PathLike | DefaultFolder | None
Files = dict[str, Content | None]


def output_folder(
    inputs: Inputs, output: Output, overwrite: bool, optional: Sequence[str] = (), suffix: str = ""
) -> Path | None:
    """The checked folder; None if nothing is to be written. `suffix` keeps apart the commands of one configuration."""
    folder = inputs.config.output
    if isinstance(output, DefaultFolder):
        folder = folder or Path("runs") / (inputs.source.stem if inputs.source else "run")
    if not (output is None or isinstance(output, DefaultFolder)):
        folder = Path(output)
    elif folder is not None and suffix:
        folder = folder.with_name(folder.name + suffix)
    if folder is not None:
        claim(folder)
        check_folder(folder, overwrite, inputs.files(), optional)
    return folder


def datasets_of(result: object) -> Files:
    """Each goes to a file of its own name."""
    return {f"{name}.nc": own for name, own in vars(result).items() if isinstance(own, xr.Dataset)}


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("hybridvar", "jax", "numpy", "scipy", "xarray")}


@dataclass(frozen=True)
class Record:
    """The time and the warnings of a command."""

    started: float
    warnings: list[str]

    def summary(self, kind: str, method: str, minimisation: float, content: Mapping[str, Any]) -> dict[str, Any]:
        head = {"format_version": FORMAT_VERSION, "kind": kind, "method": method}
        tail = {
            "doubts": [str(message) for message in self.warnings if isinstance(message, Doubt)],
            "warnings": [str(message) for message in self.warnings],
            "timing": {"total": self.seconds, "minimisation": minimisation},
        }
        return plain({**head, **content, **tail, "versions": _versions()})

    def publish(self, folder: Path, config: Config, summary: dict[str, Any], files: Files, **more: Any) -> None:
        """With the configuration, and the time that it all took. `more` is for `results.publish`."""
        summary["timing"]["total"] = self.seconds
        results.publish(folder, {"config.yaml": dump(config), **files}, summary, **more)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started


@contextmanager
def command() -> Iterator[Record]:
    """What every entry point runs inside."""
    with double_precision(), collect_warnings() as warnings, claiming(), closing_files():
        yield Record(time.perf_counter(), warnings)
