"""What is reported is what was done, a failure is one message, and a folder has one writer."""

import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import yaml

import hybridvar
from hybridvar import InputError
from hybridvar.commands.running import parallel
from hybridvar.config.tuning import Parallel
from tests.cases import Case
from tests.small import analyse, field, fields, rows, said

TWIN = {
    "method": "etkf",
    "model": "lorenz96",
    "cycling": {"cycles": 1, "members": 10},
    "observations": {"networks": {"sites": {"placement": "grid", "stride": 4, "errors": {"state": 3.0}}}},
}


@pytest.mark.parametrize("keys", [{"inflation": 5}, {"inflation": "adaptive", "adaptive": {"initial": 5}}])
def test_the_reported_inflation_is_the_one_that_was_applied(keys):
    plain, inflated = (hybridvar.run(TWIN | {"perturbations": section}) for section in ({}, keys))
    before, after = (float(result.members["state"].var("member").mean()) for result in (plain, inflated))
    assert inflated.summary["inflation"] == pytest.approx(np.sqrt(after / before)) != 5


def test_absurd_sizes_are_named_at_once():
    with pytest.raises(InputError, match="at most 5,000 members"):
        hybridvar.run(TWIN, settings=["cycling.members=50000"])
    result = analyse(fields(t2m=field(280, "K")), rows("t2m", 281), method="letkf", localization={"length": "1 m"})
    assert "1 m is far below the grid's spacing" in said(result)


def test_a_folder_in_use_is_refused_and_is_free_afterwards(tmp_path):
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(TWIN))
    command, others = [sys.executable, "-m", "hybridvar", "run", "run.yaml", "--output", "out", "--overwrite"], []

    def meanwhile(*_):
        if not others:
            others.append(subprocess.run(command, cwd=tmp_path, capture_output=True, text=True))

    first = hybridvar.run(TWIN, output=tmp_path / "out", report=False, progress=meanwhile)
    assert others[0].returncode == 2 and "in use by another command" in others[0].stderr
    assert {path.name for path in first.folder.iterdir()} == {*first.summary["files"], "summary.json"}
    hybridvar.run(TWIN, output=tmp_path / "out", report=False, overwrite=True)


def test_stored_results_find_inputs_that_moved_with_them_or_stayed(tmp_path):
    first = hybridvar.analyse(Case().write(tmp_path / "here"), output=tmp_path / "here" / "runs" / "a", report=False)
    alone = shutil.copytree(first.folder, tmp_path / "alone")
    assert hybridvar.analyse(alone / "config.yaml").analysis.equals(first.analysis)
    (tmp_path / "here").rename(tmp_path / "there")
    assert hybridvar.analyse(tmp_path / "there" / "runs" / "a" / "config.yaml").analysis.equals(first.analysis)


@pytest.mark.parametrize("work", ["tasks", "graph"])
@pytest.mark.parametrize(
    ("victim", "message"), [("scheduler", "connection .* is lost"), ("worker", "workers are lost")]
)
@pytest.mark.long
def test_a_lost_cluster_ends_in_one_message(tmp_path, monkeypatch, work, victim, message):
    dask = pytest.importorskip("dask")
    monkeypatch.setattr(parallel, "_CONNECT", 3)
    monkeypatch.setattr(parallel, "_NO_WORKERS", 1)
    common = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        "scheduler.json",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    launched = {
        name: subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{name}", *common, *arguments],
            cwd=tmp_path,
            stderr=subprocess.DEVNULL,
        )
        for name, arguments in (("scheduler", ["--port", "0"]), ("worker", ["--no-nanny"]))
    }

    def wait_for(name):
        deadline = time.monotonic() + 90
        while not (tmp_path / name).exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(1)

    code = f"open({str(tmp_path / 'begun')!r}, 'w'); import time; time.sleep(120)"
    try:
        wait_for("scheduler.json")
        keys = Parallel(scheduler=yaml.safe_load((tmp_path / "scheduler.json").read_text())["address"])
        threading.Thread(target=lambda: (wait_for("begun"), launched[victim].kill()), daemon=True).start()
        with pytest.raises(InputError, match=f"{message}.*Earlier results are whole"):
            if work == "tasks":
                list(parallel.completed(exec, [code], keys))
            with parallel.graphs_on(keys, "streaming") as compute:
                compute(dask.delayed(exec)(code))
    finally:
        for process in launched.values():
            process.kill()
            process.wait()
