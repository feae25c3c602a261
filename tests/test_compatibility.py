"""What has been released keeps working. `stored/interface.txt` may gain lines, and never loses or changes one."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path
from typing import get_args, get_origin, get_type_hints

import pytest
import typer
import xarray as xr

import hybridvar
from hybridvar.cli import app
from hybridvar.config.keys import section_of
from hybridvar.config.methods import METHODS
from tests.stored.make import CYCLING, case

STORED = Path(__file__).parent / "stored"


def functions():
    for name in hybridvar.__all__:
        yield name
        if isinstance(public := getattr(hybridvar, name), type) and issubclass(public, Exception):
            continue
        for place, parameter in enumerate(inspect.signature(public).parameters.values()):
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"{name}({'*' if parameter.kind is parameter.KEYWORD_ONLY else place}: {parameter.name}{default})"
        returned = get_type_hints(public).get("return")
        for result in filter(dataclasses.is_dataclass, get_args(returned) or [returned]):
            yield from (f"{name}().{field.name}" for field in dataclasses.fields(result) if field.name[0] != "_")


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"hybridvar {name} {option}" for parameter in command.params for option in parameter.opts)


def keys(*path):
    if get_origin(section := section_of(path)) is dict:
        yield from keys(*path, "<name>")
    for name, field in getattr(section, "model_fields", {}).items():
        plain = isinstance(field.default, str | int | float)
        yield ".".join([*path, name]) + f": {field.default}" * plain
        yield from keys(*path, name)


def interface():
    return {*functions(), *commands(), *keys(), *(f"method: {name}" for name in METHODS)}


def test_the_public_interface_is_the_pinned_one():
    pinned = set((STORED / "interface.txt").read_text("utf-8").splitlines())
    assert not pinned - interface(), "this breaks programs that exist"
    assert not interface() - pinned, "add these to interface.txt, and they must keep working"


@pytest.fixture(params=sorted(STORED.glob("format-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_a_stored_checkpoint_resumes(stored):
    settings, before = ["cycling.cycles=6"], xr.load_dataset(stored / "cycling" / "history.nc")
    resumed = hybridvar.run(CYCLING, settings=settings, output=stored / "cycling", report=False)
    for name, values in before.variables.items():
        assert resumed.history.isel(cycle=slice(3))[name].variable.equals(values)
    unbroken = json.loads((stored / "six-cycles.json").read_text())  # from the release that wrote the checkpoint
    assert resumed.history["rmse_analysis"].values.ravel() == pytest.approx(unbroken, 1e-3)


def test_stored_results_are_read_and_are_what_this_release_gives(stored, tmp_path):
    fresh = case().analyse(output=tmp_path / "fresh", report=False)
    table = hybridvar.compare([stored / "analysis", fresh.folder]).table.set_index("run")["final_J"]
    assert table["analysis"].tolist() == pytest.approx(table["fresh"].tolist())
    assert hybridvar.compare([stored / "cycling"]).table["RMSE"].item() > 0
    again = case().analyse(stored / "analysis" / "config.yaml")
    xr.testing.assert_allclose(again.members, xr.load_dataset(stored / "analysis" / "members.nc"), atol=1e-4)


def test_a_stored_covariance_gives_the_analysis_of_a_fresh_one(stored, tmp_path):
    hybridvar.calibrate(case().config(), ensemble=case().ensemble, output=tmp_path / "fresh", report=False)
    old, new = (
        case().analyse(case().config() | {"static": {"file": folder}}).increment
        for folder in (stored / "calibration", tmp_path / "fresh")
    )
    xr.testing.assert_allclose(old, new, atol=1e-4)
