"""The output folder. Nothing is ever half written, and `summary.json` comes last."""

import json
import math
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hybridvar.errors import DivergenceError, InputError, concerning
from hybridvar.io.fields.wrf_file import header_of
from hybridvar.io.store import checksums
from hybridvar.progress import working_on

FORMAT_VERSION = 1
SUMMARY = "summary.json"
RESULTS: tuple[str, ...] = (
    SUMMARY,
    "config.yaml",
    "report.html",
    "analysis.nc",
    "increment.nc",
    "members.nc",
    "feedback.nc",
    "diagnostics.nc",
    "static.nc",
)
CYCLING = ("history.nc", "checkpoint.nc")
# Only some runs write these, so a file of such a name counts as a result only if the summary beside it lists it.
OPTIONAL: tuple[str, ...] = (
    "window.nc",
    "trajectory.nc",
    "tuned.yaml",
    "tuning.csv",
    "analysis.grib",
    "members.grib",
    "bias.json",
    "routine.json",
    "verification.nc",
    "inflation.nc",
    "analysis_error.nc",
)
_OF_CHANNELS = re.compile(r"channels-[\w%-]+\.nc")  # likewise; there is one for each type of report
ORIGIN = "# Written for the folder "
_SEALED_RESULTS = ("static.nc", "trajectory.nc")  # later runs start from them
_STAGE = ".partial"  # the folder of results that are being written
_READY = ".complete"  # its name once they are whole
_MARK_WITHIN = 400  # bytes from the start of a text file of ours, within which it names hybridvar
_ABSOLUTE_PATH = re.compile(r"(?m)(: |- )['\"]?(/|[A-Za-z]:\\)")  # as a value in YAML

Content = xr.Dataset | str | Callable[[Path], None]  # or a function that writes the file


def _jsonable(value: Any) -> Any:
    """Return a value, and all that it holds, in the types of JSON."""
    if isinstance(value, Mapping):
        return {str(key): _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_jsonable(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def plain(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return a summary as strict JSON holds it: with Python numbers, and None for what is not finite."""
    return _jsonable(summary)


def require_known_format(version: object) -> None:
    """Refuse what was stored in a format that this release does not know."""
    if version != FORMAT_VERSION:
        raise InputError(f"has format version {version}. Upgrade hybridvar.")


def read_stored(path: Path, resuming: bool = False) -> xr.Dataset:
    """Load a NetCDF file that hybridvar wrote. Refuse it if it is damaged, or has a format that is not known.

    A sealed file that another tool has rewritten has lost its checksum. It may be read, but not for `resuming`.
    """
    try:
        has_checksum = checksums.check_seal(path)
        dataset = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, AttributeError, LookupError) as error:  # NetCDF raises any of them
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}).") from None
    version = dataset.attrs.get("hybridvar_format_version")
    if version is None:
        raise InputError(f"{path}: was not written by hybridvar.")
    with concerning(path):
        require_known_format(version)
    was_sealed = dataset.attrs.pop(checksums.SEALED, False)
    if resuming and was_sealed and not has_checksum:
        raise checksums.damaged(path)
    return dataset


def _writable_encoding(variable: xr.Variable, dataset: xr.Dataset) -> dict[Any, Any]:
    """Return the encoding without references to coordinates that are gone, or fill values that contradict."""
    encoding = dict(variable.encoding)
    if listed := encoding.pop("coordinates", None):
        present = [name for name in listed.split() if name in dataset.coords and name not in dataset.dims]
        encoding["coordinates"] = " ".join(present) or None
    if "_FillValue" in encoding:
        encoding.pop("missing_value", None)
    return encoding


def _prepared(content: xr.Dataset) -> xr.Dataset:
    """Return a copy of a dataset that has the format's version, and encodings that can be written."""
    dataset = content.assign_attrs(hybridvar_format_version=FORMAT_VERSION)
    dataset.encoding = {}
    for variable in dataset.variables.values():
        variable.encoding = _writable_encoding(variable, dataset)
    return dataset


class _Deferred(list[tuple[Any, Any]]):
    """A _Deferred takes the place of xarray's writer, and keeps each Dask array with its place in the file."""

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        """Keep a Dask array for later, and write any other at once."""
        if hasattr(source, "dask"):
            self.append((source, target))
        else:
            target[...] = source


@contextmanager
def writing_lazily(datasets: Mapping[Path, xr.Dataset], on_cluster: bool) -> Iterator[Any]:
    """Lay out the files, and yield the Dask graph that writes all their Dask arrays when it is computed.

    They are stored in one graph. With `to_netcdf`, a task that feeds several files would be run for each.
    """
    import dask.array

    with ExitStack() as opened:
        deferred = _Deferred()
        for path, content in datasets.items():
            store = xr.backends.NetCDF4DataStore.open(str(path.absolute()), "w")
            opened.callback(store.close)
            store.ds.set_fill_off()  # or NetCDF would first write every variable whole, with its fill value
            _prepared(content).dump_to_store(store, writer=deferred)
            if on_cluster:
                store.autoclose = True  # after each write, so that the workers take turns
                store.close()
        sources, targets = zip(*deferred, strict=True)
        yield dask.array.store(sources, targets, lock=False, compute=False)


def _write(path: Path, content: Content | Mapping[str, Any], sealed: bool = False) -> None:
    """Write a dataset as NetCDF, text as it is, or a mapping as JSON; or call the function that writes the file."""
    if callable(content):
        content(path)
    elif isinstance(content, str):
        path.write_text(content, encoding="utf-8")
    elif not isinstance(content, xr.Dataset):
        path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    elif wrf_header := header_of(content):
        wrf_header.write(path, content.assign_attrs(hybridvar_format_version=np.int32(FORMAT_VERSION)))
    elif sealed:
        _prepared(content).assign_attrs({checksums.SEALED: 1}).to_netcdf(path, engine="netcdf4")
        checksums.seal(path)
    else:
        _prepared(content).to_netcdf(path, engine="netcdf4")


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn a failure to write, inside, into an `InputError` that names the folder."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}.") from error
    except RuntimeError as error:  # how the NetCDF library reports it
        if isinstance(error, DivergenceError) or "NetCDF" not in str(error):
            raise
        raise InputError(f"{folder}: cannot be written ({error}). Is the disk full?") from error


def _flush(path: Path) -> None:
    """Wait until a file is on the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file, which takes the place of `path` once it is whole and on the disk."""
    temporary = path.with_name(f".{path.name}.partial")
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            _flush(temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def located(configuration: str, folder: Path) -> str:
    """Return a dumped configuration with a last line that names the folder it is written for, if it has paths.

    By that line its paths are found again if they move along with the folder.
    """
    if not _ABSOLUTE_PATH.search(configuration):
        return configuration
    return f"{configuration}{ORIGIN}{json.dumps(os.path.abspath(folder))}\n"


def write_file(path: Path, content: Content, sealed: bool = False) -> None:
    """Write one file aside, and then move it into place. A dataset that a run may resume from is to be `sealed`."""
    with replacing(path) as temporary:
        _write(temporary, content, sealed)


def write_checksum(path: Path, source: Path | None = None) -> None:
    """Store a file's checksum beside it. `source` is where the file lies, if it has not been moved to `path` yet."""
    with replacing(checksums.checksum_path(path)) as temporary:
        _write(temporary, checksums.checksum_of(source or path))


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[Path], optional: Iterable[str] = ()) -> None:
    """Refuse, before any work, a folder that cannot be written or in which something would be lost.

    `optional` names the files that this command writes beyond the usual ones.
    """
    finish_publishing(folder)
    targets = [folder / name for name in (*earlier_results(folder), *optional)]
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: is not a folder that can be written. Choose another with --output.")
    resolved = {target.resolve() for target in targets}
    for path in inputs:
        if path.resolve() in resolved:
            raise InputError(f"{path}: is an input, and the results would replace it. Choose another --output.")
    if overwrite:
        return
    advice = "Replace them with --overwrite, or choose another --output."
    if (folder / SUMMARY).exists():
        raise InputError(f"{folder}: holds finished results. {advice}")
    # What an interrupted command left may go, unless it can still be resumed.
    for target in targets:
        if target.exists() and (target.name == "checkpoint.nc" or not is_ours(target)):
            raise InputError(f"{folder}: has files that the results would replace, such as {target.name}. {advice}")


def is_ours(path: Path) -> bool:
    """Return whether a file has the mark that hybridvar leaves on what it writes."""
    try:
        if path.suffix == ".nc":
            with netCDF4.Dataset(path) as file:
                return "hybridvar_format_version" in file.ncattrs()
        with path.open("rb") as file:
            return b"hybridvar" in file.read(_MARK_WITHIN)
    except OSError:
        return False


def remove(folder: Path, names: Iterable[str]) -> None:
    """Delete those of the named files that the folder holds."""
    with writing(folder):
        for name in names:
            (folder / name).unlink(missing_ok=True)


def _listed_files(summary: Path) -> list[str]:
    """Return the files that a stored summary lists, if it can be read. Only the names of results are believed."""
    try:
        listed = json.loads(summary.read_text("utf-8"))["files"]
        return [name for name in listed if name in RESULTS + CYCLING + OPTIONAL or _OF_CHANNELS.fullmatch(name)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def earlier_results(folder: Path) -> list[str]:
    """Return the names that new results in this folder replace. The summary comes first."""
    return list(dict.fromkeys([*RESULTS, *CYCLING, *_listed_files(folder / SUMMARY)]))


def finish_publishing(folder: Path) -> None:
    """Move whole results into place. If that was cut short, the next command on the folder goes on with it."""
    ready = folder / _READY
    if not ready.is_dir():
        return
    with writing(folder):
        if (ready / SUMMARY).exists():
            new_files = _listed_files(ready / SUMMARY)
            remove(folder, [name for name in earlier_results(folder) if name == SUMMARY or name not in new_files])
            waiting = [name for name in new_files if name != SUMMARY and (ready / name).exists()]
            for name in [*waiting, SUMMARY]:
                (ready / name).replace(folder / name)
        shutil.rmtree(ready)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield the folder in which results are written aside. If anything fails it goes, and `folder` too if it is new."""
    is_new = not folder.exists()
    stage = folder / _STAGE
    with writing(folder):
        try:
            stage.mkdir(parents=True, exist_ok=True)
            yield stage
        except BaseException:
            unwanted = folder if is_new and not (folder / SUMMARY).exists() else stage
            shutil.rmtree(unwanted, ignore_errors=True)
            raise


@working_on("Writing the results")
def publish(
    folder: Path,
    files: Mapping[str, Content | None],
    summary: dict[str, Any],
    keep: Iterable[str] = (),
    staged: Iterable[str] = (),
) -> None:
    """Write all files aside, and only once they are on the disk put them in the place of any earlier results.

    `keep` names files in the folder that belong to these results, and `staged` those that are aside already. The
    summary gains the list of them all, under `files`.
    """
    contents = {name: content for name, content in files.items() if content is not None}
    contents |= {name: located(str(text), folder) for name, text in contents.items() if name.endswith(".yaml")}
    summary["files"] = [*contents, *staged, *keep]
    with staging(folder) as stage:
        for name, content in contents.items():
            _write(stage / name, content, sealed=name in _SEALED_RESULTS)
        _write(stage / SUMMARY, summary)
        for name in [*contents, *staged, SUMMARY]:
            _flush(stage / name)
        remove(stage, keep)  # a file of that name from a killed command is not part of these results
        finish_publishing(folder)
        stage.rename(folder / _READY)
    finish_publishing(folder)
