import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import yaml

import hybridvar
from hybridvar import DivergenceError, InputError
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.tuners import points as module
from hybridvar.tuning.ranking import rank
from tests.cases import Case

WEIGHT = "hybrid.static_weight"
SHORT = ["cycling.cycles=60", "cycling.spin_up=20"]


def sweep(parameters, *settings, seeds=(1, 2), **arguments):
    config = yaml.safe_load(hybridvar.example("tune_weights"))
    config["tuning"] = {"method": "sweep", "parameters": parameters, "seeds": list(seeds)}
    return hybridvar.tune(config, settings=[*SHORT, "parallel.workers=1", *settings], **{"report": False} | arguments)


@pytest.mark.long
def test_each_point_scores_what_its_own_runs_do_and_one_that_diverges_stops_nothing(tmp_path):
    result = sweep({WEIGHT: [1, "1/2"], "perturbations.additive": [0.1, 1e4]}, output=tmp_path, report=True)
    assert result.table["status"].tolist() == ["ok", "diverged"] * 2
    assert "blew up in cycle" in result.table["cause"][1]
    assert result.best == {WEIGHT: 0.5, "perturbations.additive": 0.1}
    runs = [hybridvar.run(tmp_path / "tuned.yaml", settings=[f"cycling.seed={seed}"]) for seed in (1, 2)]
    assert result.table["score"][2] == pytest.approx(
        np.mean([run.summary["rmse"]["analysis"]["state"] for run in runs])
    )
    assert (tmp_path / "report.html").read_text("utf-8").count("data:image/png") == 2
    with pytest.raises(DivergenceError, match="every point"):
        sweep({"perturbations.additive": [1e4]})


def test_a_sweep_resumes_and_grows_but_is_never_mixed_with_another(tmp_path, monkeypatch):
    def stop(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep({WEIGHT: [1, 0.5]}, output=tmp_path, progress=stop)
    whole, ran, original = sweep({WEIGHT: [1, 0.5, 0.3]}), [], module.run_trial
    monkeypatch.setattr(module, "run_trial", lambda trial: ran.append(trial.label) or original(trial))
    sweep({WEIGHT: [1, 0.5]}, output=tmp_path)
    assert ran == [f"{WEIGHT}=0.5, cycling.seed=2"]
    pd.testing.assert_frame_equal(sweep({WEIGHT: [1, 0.5, 0.3]}, output=tmp_path).table, whole.table, check_exact=True)
    assert len(ran) == 3
    with pytest.raises(InputError, match=r"perturbations\.inflation was 1\.2"):
        sweep({WEIGHT: [1, 0.5, 0.3]}, "perturbations.inflation=1.1", output=tmp_path)
    with pytest.raises(InputError, match="other values"):
        sweep({WEIGHT: [1]}, output=tmp_path)
    assert len(sweep({WEIGHT: [1]}, output=tmp_path, overwrite=True).table) == 1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"hybrid.static_wieght": [1]}, "Did you mean 'static_weight'"),
        ({WEIGHT: [0.5, 2]}, "static_weight=2.*above 1"),
        ({WEIGHT: 0.5}, "needs a list"),
        ({"cycling.seed": [1, 2]}, "tuning.seeds"),
        ({name: list(range(1, 30)) for name in (WEIGHT, "static.scale", "cycling.members")}, "limit is 10,000"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(parameters, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sweep(parameters, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_files_are_scored_at_withheld_stations_and_a_changed_file_is_noticed(tmp_path):
    case = Case(count=40)
    case.table["fold"] = fold = np.arange(40) % 2
    tuning = {"method": "sweep", "parameters": {"hybrid.ensemble_weight": [0.7], "localization.length": ["20000 m"]}}
    path = case.write(tmp_path, tuning={**tuning, "folds": "fold"})
    result = hybridvar.tune(path, output=tmp_path / "out", report=False)
    total, residual = case.H @ case.hybrid_covariance(0.3) @ case.H.T + np.diag(case.error**2), case.innovation.copy()
    for out in fold == 0, fold == 1:
        residual[out] -= total[out][:, ~out] @ np.linalg.solve(total[~out][:, ~out], case.innovation[~out])
    expected = pd.Series(residual**2).groupby(case.table["variable"]).mean() ** 0.5
    assert result.table["rmse.t"][0] == pytest.approx(expected["t"], 1e-3)
    assert result.table["score"][0] == pytest.approx(expected.prod() ** (1 / 3), 1e-3)
    assert result.best["localization.length"] == pytest.approx(20)

    case.table[:30].to_csv(tmp_path / "reports.csv", index=False)
    with pytest.raises(InputError, match="input files"):
        hybridvar.tune(path, output=tmp_path / "out")


def test_intervals_are_paired_and_cover_the_true_difference():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        losses = 5 + rng.standard_normal(200) + np.array([[0], [0.1]]) + 0.1 * rng.standard_normal((2, 200))
        ranking = rank(losses, np.zeros(200, int), np.arange(200), 1)
        covered.append(abs(ranking.score[1] - ranking.score[0] - 0.1) < ranking.half_width[1] < 0.05)
    assert 0.9 < np.mean(covered) < 0.99


def test_the_standard_error_is_the_scatter_of_the_best_value_when_the_cycles_are_correlated():
    rng = np.random.default_rng(0)
    values = np.linspace(-3, 3, 25)
    cycles = np.arange(40)
    root = np.linalg.cholesky(0.8 ** np.abs(cycles - cycles[:, None]))
    best, errors = [], []
    for _ in range(100):
        best_by_cycle = root @ rng.standard_normal(40)
        losses = 50 + values[:, None] ** 2 - 2 * values[:, None] * best_by_cycle
        ranking = rank(losses, np.zeros(40, int), cycles, 1)
        best.append(values[ranking.best])
        errors.append(values[ranking.winners].std())
    assert 0.8 < np.median(errors) / np.std(best) < 1.6  # Student's intervals are a little wider than the scatter


def test_too_few_cycles_give_no_standard_error():
    result = sweep({WEIGHT: [1, 0.5]}, "cycling.cycles=4", "cycling.spin_up=1", seeds=[1])
    assert result.standard_error == {WEIGHT: None}


@pytest.mark.long
def test_local_processes_and_a_cluster_that_loses_a_worker_give_the_same_table(tmp_path):
    distributed = pytest.importorskip("distributed")
    parameters, longer = {WEIGHT: [1, 0.7, 0.5, 0.3]}, "cycling.cycles=150"
    local = sweep(parameters, longer).table
    shared = sweep(parameters, longer, "parallel.workers=2")
    pd.testing.assert_frame_equal(shared.table, local, check_exact=True)
    assert not shared.tuned.get("parallel", {}).get("workers")

    keys = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=0, protocol="tcp://", **keys) as cluster:
        address = cluster.scheduler_address
        launch = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--no-nanny"]
        launch += [
            "--nthreads",
            "1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--local-directory",
            tmp_path,
        ]
        workers = [subprocess.Popen(launch, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            deadline = time.monotonic() + 120
            while len(cluster.scheduler.workers) < 2 and time.monotonic() < deadline:
                time.sleep(0.1)
            busy = []

            def kill(done, total):
                if done == 1:
                    worker = next(
                        candidate for candidate in cluster.scheduler.workers.values() if candidate.pid == workers[0].pid
                    )
                    busy.append(len(worker.processing))
                    os.kill(workers[0].pid, signal.SIGKILL)

            remote = sweep(parameters, longer, f"parallel={{scheduler: '{address}'}}", progress=kill).table
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert busy[0] > 0
    pd.testing.assert_frame_equal(remote, local, check_exact=True)


def test_uwme_gives_the_known_errors_at_withheld_stations(data):
    config = yaml.safe_load(hybridvar.example("uwme")) | {"parallel": {"workers": 1}}
    config["tuning"] = {"method": "sweep", "parameters": {WEIGHT: [1, "1/2", "1/11"]}, "folds": "fold"}
    result = hybridvar.tune(config, ensemble=data / "uwme/ensemble.nc", observations=data / "uwme/stations.csv")
    assert result.table["score"].tolist() == pytest.approx([2.108, 2.068, 2.159], abs=0.002)


def test_a_key_that_cannot_change_the_score_is_named():
    case, tuning = Case(), {"method": "sweep", "parameters": {"perturbations.inflation": [1.5, 1]}, "folds": 2}
    config = case.config(method="etkf", tuning=tuning, parallel={"workers": 1})
    result = hybridvar.tune(config, ensemble=case.ensemble, observations=case.table)
    assert result.standard_error == {"perturbations.inflation": None}
    assert any("makes no difference" in line for line in result.summary["warnings"])
    assert sum("have no effect" in line for line in result.summary["warnings"]) == 1  # as with several workers


def test_the_files_of_shifted_members_count_among_the_inputs(tmp_path):
    for hour in 3, 6, 9:
        (tmp_path / f"m{hour:02}.nc").touch()
    config = {"input": {"ensemble": str(tmp_path / "m{time:%H}.nc"), "time": "2024-03-05T06"}}
    assert len(Inputs.gather(config, []).stamps()) == 1
    assert len(Inputs.gather(config, ["hybrid.time_shift=3 h"]).stamps()) == 3
