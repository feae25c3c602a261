"""A full disk, or a kill, at any point of writing."""

import json
import resource
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar
from hybridvar import InputError
from hybridvar.cycling.state import State
from hybridvar.filters.inflation import InflationState
from hybridvar.io.store import results
from hybridvar.io.store.checkpoint import save_cycles
from hybridvar.io.store.history import read_history, read_run
from tests.cases import Case


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@contextmanager
def small_disk(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("kind", ["analyse", "run again", "run further"])
def test_a_full_disk_leaves_the_earlier_results_whole(kind, tmp_path):
    def write(cycles, **arguments):
        if kind == "analyse":
            return Case(seed=cycles).analyse(output=tmp_path, report=False, **arguments)
        settings = [f"cycling.cycles={cycles}", "cycling.spin_up=0"]
        config = yaml.safe_load(hybridvar.example("lorenz96_etkf"))
        return hybridvar.run(config, settings=settings, output=tmp_path, report=False, **arguments)

    write(3)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="cannot be written"), small_disk(20_000):
        write(5, overwrite=kind != "run further")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moment", range(7))
def test_after_a_kill_the_folder_has_the_old_results_or_the_new_and_never_a_mixture(moment, tmp_path, monkeypatch):
    def publish(mark, *names):
        files = {name: xr.Dataset({"mark": mark}) for name in names}
        results.publish(tmp_path, files, {"format_version": 1, "kind": "analysis", "mark": mark})

    def dying(original):
        def move(*arguments):
            moves.append(arguments)
            if len(moves) > moment:
                raise SystemExit
            return original(*arguments)

        return move

    publish(1, "analysis.nc", "members.nc", "window.nc")
    moves = []
    with monkeypatch.context() as patch, suppress(SystemExit):
        for name in "rename", "replace":
            patch.setattr(Path, name, dying(getattr(Path, name)))
        publish(2, "analysis.nc", "increment.nc", "feedback.nc")
    for _ in range(2):  # as it was left, and once the next command has looked at it
        if (tmp_path / "summary.json").exists():
            summary = json.loads((tmp_path / "summary.json").read_text())
            marks = {path.name: xr.load_dataset(path)["mark"].item() for path in tmp_path.glob("*.nc")}
            assert marks == dict.fromkeys(summary["files"], summary["mark"])
        assert read_run(tmp_path).summary["mark"] == (2 if moment else 1)


def test_a_file_that_only_other_commands_write_is_not_taken_for_a_result(tmp_path):
    (tmp_path / "analysis.grib").write_text("mine")
    for _ in range(2):
        Case().analyse(output=tmp_path, report=False, overwrite=True)
    assert (tmp_path / "analysis.grib").read_text() == "mine"


def test_a_score_that_begins_as_whole_numbers_keeps_its_later_fractions(tmp_path):
    states = np.zeros((1, 1, 1, 3))
    state = State(1, None, states, None, states[0], InflationState())
    for done, score in enumerate([0, -0.4, 2]):
        save_cycles(tmp_path, done, [{"impact": ((), np.array([score]))}], ({}, {}), state, "")
    assert read_history(tmp_path)["impact"].to_series().to_dict() == {1: 0, 2: -0.4, 3: 2}
