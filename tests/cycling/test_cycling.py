import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar
from hybridvar import DivergenceError, InputError
from hybridvar.commands import cycled
from tests.marks import long

SMALL_AREA = "model.parameters={nx: 16, ny: 16, jet_pairs: 1, jet_speed: 60, window_nx: 13, window_ny: 12}"
GLOBAL_ETKF = "perturbations={method: etkf, inflation: adaptive, host: {width: 600 km}}"
NOISY = ["perturbations.inflation=adaptive", "perturbations.rotate=true"]

COLUMN = """
import jax.numpy as jnp
import numpy as np
import hybridvar

def column(growth: float = 1.0):
    "Two levels that drift round a ring, each at its own speed."
    space = hybridvar.Space(hybridvar.ring(12), [hybridvar.Variable("t", "K", (85000.0, 10000.0))])
    def step(state):
        return growth * jnp.stack([jnp.roll(state[0], 1), jnp.roll(state[1], 5)])
    return hybridvar.Model(space, step, lambda rng: rng.standard_normal((2, 1, 12)), settle=0)

def lopsided():
    return hybridvar.Model(column().space, lambda state: state[0], column().initial)
"""


def experiment(name, cycles, *settings, **arguments):
    common = [f"cycling.cycles={cycles}", "cycling.spin_up=0"]
    return hybridvar.run(
        yaml.safe_load(hybridvar.example(name)), settings=[*common, *settings], **{"report": False} | arguments
    )


def assert_same(first, second):
    for name in "history", "analysis", "increment", "members":
        xr.testing.assert_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize(
    ("name", "settings", "limit"),
    [
        ("lorenz96_3dvar", [], 0.43),
        ("lorenz96_etkf", [], 0.21),
        ("lorenz96_letkf", [], 0.24),
        ("lorenz96_hirlam", [], 0.36),
        *long(("lorenz96_hybrid", [], 0.28)),
    ],
)
def test_lorenz96_is_near_its_published_score(name, settings, limit):
    summary = experiment(name, 700, "cycling.spin_up=100", *settings).summary
    assert 0.15 < summary["rmse"]["analysis"]["state"] < limit
    assert summary["rmse"]["analysis"]["state"] < summary["rmse"]["background"]["state"]
    assert summary["departures"]["everywhere state"]["observation_error_ratio"] == pytest.approx(1, abs=0.04)


@pytest.mark.long
def test_the_hybrid_beats_3dvar_in_shallow_water_and_the_report_says_by_how_much(command, tmp_path):
    (tmp_path / "sw.yaml").write_text(hybridvar.example("shallow_water"), "utf-8")
    short = "--set", "cycling.cycles=30", "--set", "cycling.spin_up=10", "--set", "cycling.forecast_cycles=2"
    command("run", "sw.yaml", *short, "--set", "method=3dvar", "--output", "plain", "--no-report")
    assert "background spread" in command("run", "sw.yaml", *short, "--output", "hybrid").stdout
    assert "change %" in command("report", "plain", "hybrid", "--output", "both").stdout
    for folder in "hybrid", "both":
        assert (tmp_path / folder / "report.html").read_text("utf-8").count("<img") == 9
    table = hybridvar.compare(["plain", "hybrid"]).table.query("run == 'hybrid'").set_index("variable")
    plain, hybrid = (
        json.loads((tmp_path / name / "summary.json").read_text())["rmse"]["analysis"] for name in ("plain", "hybrid")
    )
    for name in "uvh":
        assert table["change_%"][name] == pytest.approx(100 * (hybrid[name] / plain[name] - 1))
        assert table["change_%"][name] < -10
    assert "not an earlier comparison" in command("report", "plain", "--output", "hybrid", code=2).stderr
    assert "not the output folder" in command("report", "plain", "both", code=2).stderr


@pytest.mark.long
def test_truth_and_observations_do_not_depend_on_the_method():
    settings = SMALL_AREA, "cycling.forecast_cycles=2"
    plain = experiment("limited_area", 3, *settings, "method=3dvar")
    of_control = "cycling.members=3", "cycling.background=control"
    static = experiment("limited_area", 3, *settings, "hybrid={static_weight: 1}", *of_control)
    for name in "rmse_analysis", "rmse_forecast", "fg_depar_square":
        np.testing.assert_allclose(static.history[name], plain.history[name], rtol=1e-9)
    other = experiment("limited_area", 3, *settings, "method=3dvar", "cycling.seed=2")
    assert not np.allclose(other.history.rmse_analysis, plain.history.rmse_analysis)


def test_forecast_scores_are_those_of_a_run_whose_observations_stop():
    full = experiment("lorenz96_3dvar", 12, "cycling.forecast_cycles=4").history
    free = experiment("lorenz96_3dvar", 12, "observations.networks.everywhere.last=8").history
    for lead in 1, 2, 3, 4:
        assert full.rmse_forecast.sel(cycle=8 + lead, lead=6 * lead) == pytest.approx(
            free.rmse_background.sel(cycle=8 + lead)
        )
    assert full.rmse_forecast.sel(cycle=3, lead=24).isnull().all()


@pytest.mark.parametrize(
    ("name", "settings", "truth"),
    [("lorenz96_3dvar", [], "forcing=10"), ("limited_area", [SMALL_AREA, "method=3dvar"], "refinement=2")],
)
@pytest.mark.long
def test_the_truth_may_come_from_another_model(name, settings, truth):
    perfect, wrong = (experiment(name, 30, *settings, *extra).summary for extra in ([], [f"model.truth.{truth}"]))
    for variable, error in perfect["rmse"]["background"].items():
        assert error < wrong["rmse"]["background"][variable] < 5 * error


@pytest.mark.parametrize(
    ("name", "settings"),
    [("lorenz96_hirlam", NOISY), *long(("limited_area", [SMALL_AREA, "cycling.members=4", GLOBAL_ETKF]))],
)
def test_three_cycles_and_three_more_equal_six(name, settings, tmp_path):
    whole = experiment(name, 6, *settings)
    experiment(name, 3, *settings, output=tmp_path)
    assert_same(experiment(name, 6, *settings, output=tmp_path), whole)
    before = (tmp_path / "summary.json").read_bytes()
    assert_same(experiment(name, 6, *settings, output=tmp_path), whole)
    assert (tmp_path / "summary.json").read_bytes() == before


def test_a_kill_between_any_two_file_operations_changes_nothing(tmp_path, monkeypatch):
    whole = experiment("lorenz96_hirlam", 4, *NOISY)
    monkeypatch.setattr(cycled, "_CYCLES", 2)
    original = os.replace
    for moment in range(12):
        remaining = iter(range(moment))

        def replace(*arguments, remaining=remaining):
            if next(remaining, None) is None:
                raise SystemExit
            original(*arguments)

        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(os, "replace", replace)
            experiment("lorenz96_hirlam", 4, *NOISY, output=tmp_path / str(moment), report=moment == 11)
        assert not (tmp_path / str(moment) / "summary.json").exists()
        assert_same(experiment("lorenz96_hirlam", 4, *NOISY, output=tmp_path / str(moment)), whole)


@pytest.mark.long
def test_a_killed_process_resumes_to_the_same_bits(tmp_path):
    (config := tmp_path / "l96.yaml").write_text(hybridvar.example("lorenz96_hirlam"), "utf-8")
    arguments = [sys.executable, "-m", "hybridvar", "run", config, "--output", tmp_path / "out", "--set", NOISY[0]]
    with subprocess.Popen(arguments) as process:
        while process.poll() is None and not (tmp_path / "out" / "checkpoint.nc").exists():
            time.sleep(0.05)
        process.send_signal(signal.SIGKILL)
    settings = [NOISY[0], f"cycling.cycles={int(xr.load_dataset(tmp_path / 'out' / 'checkpoint.nc').cycle) + 3}"]
    assert_same(
        hybridvar.run(config, settings=settings, output=tmp_path / "out", report=False),
        hybridvar.run(config, settings=settings),
    )


def test_a_changed_configuration_is_refused_by_key(tmp_path):
    experiment("lorenz96_hirlam", 3, output=tmp_path)
    for cycles, setting, key in (
        (5, "localization.length=4", "localization.length"),
        (2, "method=hybrid", "cycling.cycles"),
    ):
        with pytest.raises(InputError, match=f"{key} was"):
            experiment("lorenz96_hirlam", cycles, setting, output=tmp_path)
    assert experiment("lorenz96_3dvar", 2, output=tmp_path, overwrite=True).history.sizes["cycle"] == 2
    assert not (tmp_path / "members.nc").exists()
    (tmp_path / "checkpoint.nc").write_bytes(b"spoilt")
    with pytest.raises(InputError, match=r"checkpoint.nc: cannot be read.*--overwrite"):
        experiment("lorenz96_3dvar", 4, output=tmp_path)


def test_inflation_stays_within_its_limits_and_says_so():
    settings = "perturbations={method: etkf, inflation: adaptive, adaptive: {maximum: 1.4}}", "cycling.initial_error=1"
    result = experiment(
        "lorenz96_hirlam", 8, *settings, "hybrid.ensemble_scale=1e-3", "observations.networks.everywhere.stride=2"
    )
    np.testing.assert_allclose(result.history.inflation[:3], [1.2, 1.4, 1.4])
    assert any("held at its limit of 1.4" in warning for warning in result.summary["warnings"])


def column(tmp_path, *settings, **arguments):
    (tmp_path / "mine.py").write_text(COLUMN)
    config = {
        "method": "etkf",
        "model": {"name": "mine:column", "folder": tmp_path},
        "cycling": {"cycles": 100, "members": 6, "initial_error": 1},
        "observations": {"networks": {"low": {"placement": "grid", "pressure": "850 hPa", "errors": {"t": 0.1}}}},
        "perturbations": {"inflation": "adaptive"},
    }
    return hybridvar.run(config, settings=["observations.quality_control=false", *settings], report=False, **arguments)


@pytest.mark.parametrize("inflation", ["adaptive", 1.3])
def test_the_spread_at_an_unobserved_top_stays_bounded(tmp_path, inflation):
    first, last = (column(tmp_path, f"cycling.cycles={n}", f"perturbations.inflation={inflation}") for n in (1, 100))
    assert last.history.inflation.max() > 1.25
    assert (
        last.members.t.var("member").sel(pressure=1e4).mean()
        <= first.members.t.var("member").sel(pressure=1e4).mean() + 1e-12
    )


def test_stored_inflation_is_not_applied_without_observations(tmp_path):
    history = column(tmp_path, "cycling.cycles=20", "observations.networks.low.last=10").history
    assert history.inflation.sel(cycle=10) > 2
    np.testing.assert_allclose(history.spread_analysis[10:, 0], history.spread_analysis[9, 0].item(), rtol=1e-12)


def test_a_member_that_blows_up_is_named_and_the_last_good_cycle_is_kept(tmp_path):
    with pytest.raises(DivergenceError, match=r"member \d blew up in cycle (\d+)") as caught:
        experiment("lorenz96_hirlam", 50, "perturbations.additive=1e4", output=tmp_path)
    last = int(str(caught.value).split("cycle ")[1].split(".")[0]) - 1
    assert (
        xr.load_dataset(tmp_path / "history.nc").sizes["cycle"]
        == xr.load_dataset(tmp_path / "checkpoint.nc").cycle
        == last
    )
    assert not (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.name=lorenz69", "Did you mean 'lorenz96'"),
        ("model.name=mine:colum", "Did you mean 'column'"),
        ("model.name=yours:column", "cannot import 'yours'"),
        ("model.name=mine:lopsided", r"step must return .* \(2, 1, 12\)"),
        ("model.parameters.grwth=1", "Did you mean 'growth'"),
        ("model.truth.growth=fast", "model.truth: growth"),
        ("observations.networks.low.errors={q: 1}", "networks.low: 'q' is not"),
        ("cycling.members=1", "needs an ensemble"),
        ("perturbations.method=none", "no members"),
    ],
)
def test_a_faulty_experiment_is_refused_before_anything_is_written(tmp_path, setting, message):
    with pytest.raises(InputError, match=message):
        column(tmp_path, setting, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_single_obs_and_check_use_the_spun_up_ensemble():
    config, settings = yaml.safe_load(hybridvar.example("lorenz96_hirlam")), ["cycling.spin_up=20"]
    errors = [
        hybridvar.single_obs(config, variable="state", x=x, weights=[0], settings=settings).table.background_error[0]
        for x in range(40)[::8]
    ]
    spread = experiment("lorenz96_hirlam", 21).history.spread_background[-1].item()
    assert np.mean(errors) == pytest.approx(spread, rel=0.4) and np.ptp(errors) > 0
    table = hybridvar.check(config, settings=settings).table
    assert table.passed.all() and "model: adjoint" in table.name.tolist()
