"""Choose where results go, and record what every summary says."""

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
from hybridvar.commands.reading.inputs import Inputs, PathLike
from hybridvar.config import Config, dump
from hybridvar.errors import Doubt, collect_warnings
from hybridvar.io.fields.handles import closing_files
from hybridvar.io.store import results
from hybridvar.io.store.locks import claim, claiming
from hybridvar.io.store.results import FORMAT_VERSION, Content, check_folder, plain


class DefaultFolder:
    """A DefaultFolder asks for `runs/<name of the configuration file>`, unless the configuration names a folder."""


Output = PathLike | DefaultFolder | None
Files = dict[str, Content | None]


def output_folder(
    inputs: Inputs, output: Output, overwrite: bool, optional: Sequence[str] = (), suffix: str = ""
) -> Path | None:
    """Claim and check the folder for a command's results, and return it, or None if nothing is to be written.

    `optional` names further files that the command may write. `suffix` keeps apart the commands of one configuration,
    and so is not added to a folder that is given as `output`.
    """
    folder: Path | None
    if output is None or isinstance(output, DefaultFolder):
        folder = inputs.config.output
        if folder is None and output is not None:
            folder = Path("runs") / (inputs.source.stem if inputs.source else "run")
        if folder is not None and suffix:
            folder = folder.with_name(folder.name + suffix)
    else:
        folder = Path(output)
    if folder is not None:
        claim(folder)
        check_folder(folder, overwrite, inputs.files(), optional)
    return folder


def datasets_of(result: object) -> Files:
    """Return each dataset among a result's attributes, as a NetCDF file of that name."""
    return {f"{name}.nc": value for name, value in vars(result).items() if isinstance(value, xr.Dataset)}


@cache
def _versions() -> dict[str, str]:
    """Return the versions of the packages that a result depends on most."""
    return {name: version(name) for name in ("hybridvar", "jax", "numpy", "scipy", "xarray")}


@dataclass(frozen=True)
class Record:
    """A Record holds when a command started, and the warnings that it has given."""

    started: float
    warnings: list[str]

    def summary(self, kind: str, method: str, minimisation: float, content: Mapping[str, Any]) -> dict[str, Any]:
        """Return a summary in plain types, around its `content`. `minimisation` is the seconds that that took."""
        head = {"format_version": FORMAT_VERSION, "kind": kind, "method": method}
        tail = {
            "doubts": [str(message) for message in self.warnings if isinstance(message, Doubt)],
            "warnings": [str(message) for message in self.warnings],
            "timing": {"total": self.seconds, "minimisation": minimisation},
        }
        return plain({**head, **content, **tail, "versions": _versions()})

    def publish(self, folder: Path, config: Config, summary: dict[str, Any], files: Files, **more: Any) -> None:
        """Write the files, the configuration, and the summary with the final time. `more` is for `results.publish`."""
        summary["timing"]["total"] = self.seconds
        results.publish(folder, {"config.yaml": dump(config), **files}, summary, **more)

    @property
    def seconds(self) -> float:
        """Return the time since the command started."""
        return time.perf_counter() - self.started


@contextmanager
def command() -> Iterator[Record]:
    """Run an entry point in double precision, collect its warnings, and release its folders and files in the end."""
    with double_precision(), collect_warnings() as warnings, claiming(), closing_files():
        yield Record(time.perf_counter(), warnings)
