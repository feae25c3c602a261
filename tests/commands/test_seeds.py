"""Many seeds in one command, against single runs and SciPy's paired test."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml
from scipy import stats

import hybridvar
from hybridvar import DivergenceError, InputError
from hybridvar.config import load, variant

SEEDS = [4, 2, 7]
CONFIG = yaml.safe_load(hybridvar.example("lorenz96_letkf"))
CONFIG["cycling"] = {"cycles": 12, "spin_up": 2, "members": 7, "seeds": SEEDS}


def run(*settings, **arguments):
    return hybridvar.run(CONFIG, settings=settings, **{"report": False} | arguments)


def error(summary):
    return summary["rmse"]["analysis"]["state"]


@pytest.fixture(scope="module")
def pooled(tmp_path_factory):
    return run(output=tmp_path_factory.mktemp("seeds") / "plain")


def test_an_override_of_either_key_replaces_the_other():
    config = load(CONFIG)
    assert config.cycling.seed == 4
    single = variant(config, {"cycling.seed": 9}).cycling
    assert (single.seed, single.seeds) == (9, None)
    several = load(CONFIG, ["cycling.seed=9", "cycling.seeds=[5, 6]"]).cycling
    assert (several.seed, several.seeds) == (5, [5, 6])
    for seeds, message in ("[1, 1]", "each once"), ("[]", "at least 1"), ("[-1]", "cycling.seeds"):
        with pytest.raises(InputError, match=message):
            load(CONFIG, [f"cycling.seeds={seeds}"])


def test_the_summary_has_the_means_of_the_single_runs(pooled):
    single = run("cycling.seed=2")
    assert "by_seed" not in single.summary
    xr.testing.assert_equal(pooled.history.sel(seed=2, drop=True), single.history)
    summary = json.loads((pooled.folder / "summary.json").read_text("utf-8"))
    errors = [error(summary["by_seed"][str(seed)]) for seed in SEEDS]
    assert errors[1] == error(single.summary) and len(set(errors)) == 3
    assert error(summary) == pytest.approx(np.mean(errors))
    assert summary["cycles"] == 12 and summary["converged"] is True and summary["seeds"] == SEEDS
    _, high = stats.ttest_1samp(errors, 0).confidence_interval()
    assert summary["rmse_interval"]["analysis"]["state"] == pytest.approx(high - np.mean(errors))


@pytest.mark.long
def test_seeds_and_cycles_can_be_added_and_other_changes_are_refused(pooled, tmp_path):
    run("cycling.seeds=[4]", "cycling.cycles=5", output=tmp_path)
    shown = []
    resumed = run(output=tmp_path, progress=lambda *counts: shown.append(counts))
    xr.testing.assert_equal(resumed.history, pooled.history)
    assert shown == [(12, 36), (24, 36), (36, 36)]
    with pytest.raises(InputError, match=r"perturbations\.inflation was 1\.04"):
        run("cycling.seeds=[8]", "perturbations.inflation=1.1", output=tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        run("cycling.seed=4", output=tmp_path)
    single = run("cycling.seed=4", output=tmp_path, overwrite=True)
    xr.testing.assert_equal(single.history, pooled.runs[4].history)
    with pytest.raises(InputError, match="--overwrite"):
        run(output=tmp_path)
    assert run(output=tmp_path, overwrite=True).summary["rmse"] == pooled.summary["rmse"]
    assert not (tmp_path / "checkpoint.nc").exists()


@pytest.mark.long
def test_a_seed_that_blows_up_is_named():
    with pytest.raises(DivergenceError, match=r"^seed 4: "):
        run("perturbations.inflation=1e30")


@pytest.mark.long
def test_a_comparison_pairs_the_seeds_and_names_the_settings_that_differ(pooled, command):
    wider = run("perturbations.inflation=1.3", "cycling.seeds=[7, 4, 2, 3]", output="wider")
    printed = command("report", pooled.folder, "wider", "--figures", "figures")
    assert "over 3 seeds" in printed.stdout and "Only the seeds that all runs have" in printed.stderr
    assert "may not be paired" not in printed.stderr
    assert Path("figures/paired-differences.pdf").read_bytes().startswith(b"%PDF")
    assert "analysis RMSE</text>" in Path("figures/error-by-seed.svg").read_text("utf-8")

    summary = hybridvar.compare([pooled.folder, "wider"]).summary
    before = [error(pooled.runs[seed].summary) for seed in SEEDS]
    after = [error(wider.runs[seed].summary) for seed in SEEDS]
    interval = 100 * np.array(stats.ttest_rel(after, before).confidence_interval()) / np.mean(before)
    row = summary["scores"][1]
    np.testing.assert_allclose([row["from_%"], row["to_%"], row["RMSE"]], [*interval, np.mean(after)], rtol=1e-6)
    inflation = {"run": "wider", "setting": "perturbations.inflation", "value": 1.3, "in_the_first_run": 1.04}
    assert inflation in summary["differences"]
    assert all(row["setting"].startswith("cycling.seed") for row in summary["differences"] if row != inflation)

    of_one_seed = hybridvar.compare([pooled.folder / "seed-2", "wider/seed-2"]).summary["scores"]
    assert hybridvar.compare([pooled.folder, "wider/seed-2"]).summary["scores"][1] | {"run": ""} == (
        of_one_seed[1] | {"run": ""}
    )
    with pytest.raises(InputError, match="share no seed"):
        hybridvar.compare([pooled.folder, "wider/seed-3"])


@pytest.mark.long
def test_a_study_and_a_sweep_take_all_the_seeds(pooled, tmp_path):
    study = run("study.runs={plain: {}, wider: {perturbations.inflation: 1.3}}", output=tmp_path, report=True)
    assert study.runs["plain"].summary["rmse"] == pooled.summary["rmse"]
    assert study.summary["seeds"] == sorted(SEEDS)
    assert [row["setting"] for row in study.summary["differences"]] == ["perturbations.inflation"]
    assert "Error by seed" in (tmp_path / "report.html").read_text("utf-8")
    page = (tmp_path / "plain" / "report.html").read_text("utf-8")
    assert "seed-7/report.html" in page and "cycles 3 to 12 of 3 seeds" in page

    sweep = {"method": "sweep", "parameters": {"perturbations.inflation": [1.04]}}
    tuned = hybridvar.tune(CONFIG | {"tuning": sweep}, settings=["parallel.workers=1"])
    assert tuned.summary["score"] == pytest.approx(error(pooled.summary))


def test_the_runs_of_a_study_spin_each_seed_up_only_once():
    lorenz = hybridvar.built_in_model("lorenz96")
    draws = []

    def initial(rng):
        draws.append(lorenz.initial(rng))
        return draws[-1]

    model = hybridvar.Model(lorenz.space, lorenz.step, initial)
    run("cycling.cycles=3", model=model)
    drawn_by_first_run = len(draws)
    run("cycling.cycles=3", "cycling.members=5", model=model)
    assert drawn_by_first_run >= 2 * len(SEEDS)  # a truth and a climate for each
    assert len(draws) - drawn_by_first_run == drawn_by_first_run - 2 * len(SEEDS)


def test_twins_whose_cycles_differ_in_length_are_not_compared_as_if_paired(tmp_path):
    folders = [tmp_path / "short", tmp_path / "long"]
    for folder, every in zip(folders, ["6 h", "12 h"], strict=True):
        run("cycling.seed=4", f"cycling.every={every}", output=folder)
    warnings = hybridvar.compare(folders).summary["warnings"]
    assert any("in cycling.every, so their truth or observations may not be paired" in text for text in warnings)
