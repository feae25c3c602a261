"""Truths that are independent of the forecast model: another model, another resolution, and a stored run."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.cycling import blocks, compilable
from hybridvar.cycling.nature import by_names
from tests.cycling.laboratory import CONFIG, SIZE, model, run

WAVE = np.sin(2 * np.pi * np.arange(2 * SIZE) / (2 * SIZE))


def rising(values, variables=("state",), **options):
    """A truth that starts at these values, and rises by 1 in each 6 h."""
    space = hv.Space(hv.ring(values.shape[-1]), [hv.Variable(name) for name in variables])
    options = {"steps": 1, "hours": 6} | options
    rise = options["hours"] / 6 / options["steps"]
    first = values.reshape(space.shape)
    return hv.Model(space, lambda state: state + rise, lambda rng: first, settle=0, traced=False, **options)


def assert_truth_ends_at(result, values):
    error = result.analysis["state"].values - values
    assert result.history["rmse_analysis"][-1].item() == pytest.approx(np.sqrt(np.mean(error**2)))
    assert result.history["bias_analysis"][-1].item() == pytest.approx(error.mean())


@pytest.fixture(scope="module")
def reference():
    return run(truth=rising(WAVE[::2]))


def test_another_model_makes_the_truth(reference):
    assert_truth_ends_at(reference, WAVE[::2] + 8)


@pytest.mark.parametrize(
    ("truth", "settings"),
    [
        (rising(WAVE[::2], hours=2, steps=2), []),
        (rising(np.stack([-WAVE[::2], WAVE[::2]]), ["other", "state"]), []),
        (rising(np.stack([-WAVE[::2], WAVE[::2]]), ["state", "slow"]), ["truth.to_state={state: slow}"]),
        pytest.param(rising(WAVE), [], marks=pytest.mark.long),
    ],
)
def test_its_steps_variables_and_grid_are_its_own(reference, truth, settings):
    xr.testing.assert_allclose(run(*settings, truth=truth).history, reference.history)


def test_a_function_makes_the_state_and_cannot_harm_the_truth(reference, tmp_path):
    (tmp_path / "mine.py").write_text("def thin(state):\n    state *= -1\n    return -state[0, 0, ::2]\n")
    result = run("truth.to_state=mine:thin", f"truth.folder={tmp_path}", truth=rising(WAVE, ["fine"]))
    xr.testing.assert_allclose(result.history, reference.history)


def test_levels_and_units_are_converted():
    grid = hv.ring(1)
    given = hv.Space(grid, [hv.Variable("t", "degC", (2e4, 8e4, 4e4))])
    wanted = hv.Space(grid, [hv.Variable("t", "K", (8e4, 2e4 * np.sqrt(2)))])
    state = by_names(given, wanted, ["t"])(np.reshape([-50.0, 10, -20], (3, 1, 1)))
    np.testing.assert_allclose(state.ravel(), [283.15, 238.15])
    with pytest.raises(hv.InputError, match="do not reach as far"):
        by_names(wanted, given, ["t"])


def nature_run(hours, **coordinate):
    values = WAVE[::2] + np.asarray(hours)[:, None] / 6
    return xr.Dataset({"state": (("time", "x"), values)}, {"x": np.arange(SIZE), **coordinate})


HOURS = np.arange(0, 60, 3)
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(HOURS - 6, "h")


@pytest.mark.parametrize(
    ("stored", "settings"),
    [
        (nature_run(HOURS, time=("time", 100 + HOURS / 24, {"units": "days"})), []),
        (nature_run(HOURS - 6, time=DATES).isel(time=slice(None, None, -1)).transpose(), ["cycling.start=2020-01-01"]),
        (nature_run(HOURS[::2]).rename(state="slow"), ["truth.to_state.state=slow"]),
    ],
)
def test_a_stored_run_is_the_truth(reference, stored, settings, tmp_path):
    stored.to_netcdf(tmp_path / "nature.nc")
    result = run(f"truth.file={tmp_path}/nature.nc", *settings)
    xr.testing.assert_allclose(result.history, reference.history)
    assert any("one cycle apart" in warning for warning in result.summary["warnings"]) == ("time" not in stored.coords)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (nature_run(HOURS[:9], time=DATES[:9]), "no state 30 h after the start.* 9, from 0 to 24 h"),
        (nature_run(HOURS[::3], time=DATES[::3]), "no state 6 h after the start"),
        (nature_run(HOURS, time=DATES).rename(state="stat"), "no series of 'state'. Did you mean 'stat'"),
        (nature_run(HOURS, time=DATES).isel(time=0), "holds no series"),
        (nature_run(HOURS, time=DATES).where(lambda run: run.time != DATES[4]), "missing values 12 h after"),
    ],
)
def test_a_stored_run_that_does_not_serve_is_refused(stored, message, tmp_path):
    stored.to_netcdf(tmp_path / "nature.nc")
    with pytest.raises(hv.InputError, match=message):
        run(f"truth.file={tmp_path}/nature.nc")


@pytest.mark.parametrize(
    ("settings", "truth", "message"),
    [
        ([], rising(WAVE, ["slow"]), r"no variable 'state'.*truth.to_state: \{state: slow\}"),
        (["truth.to_state={stat: state}"], rising(WAVE), "Did you mean 'state'"),
        ([], rising(WAVE, hours=4), "time step of 4 h does not divide the 6 h"),
        ([], model(space=hv.Space(hv.plane([0], np.arange(SIZE)), [hv.Variable("state")])), "both grids need"),
        (["truth={model: lorenz96, file: a.nc}"], None, "either 'model' or 'file'"),
        (["truth.model={name: lorenz96, truth: {forcing: 9}}"], None, "model.truth is for the forecast model"),
    ],
)
def test_a_truth_that_does_not_fit_is_refused(settings, truth, message):
    with pytest.raises(hv.InputError, match=message):
        run(*settings, truth=truth)


@pytest.mark.long
def test_two_scales_are_the_truth_of_one_in_the_compiled_loop(monkeypatch, tmp_path):
    config = CONFIG | {
        "model": {"name": "lorenz96", "parameters": {"size": 36, "forcing": 10}},
        "truth": {"model": "lorenz96_two_scale", "to_state": {"state": "slow"}},
    }
    calls, original = [], blocks.run_cycles
    monkeypatch.setattr(blocks, "run_cycles", lambda *arguments: calls.append(1) or original(*arguments))
    hv.run(config, settings=["cycling.cycles=3"], output=tmp_path, report=False)
    compiled = hv.run(config, output=tmp_path)
    monkeypatch.setattr(compilable, "_MOST_VALUES", 0)
    xr.testing.assert_allclose(compiled.history, hv.run(config).history, rtol=1e-7, atol=1e-9)
    assert len(calls) == 2
    assert xr.load_dataset(tmp_path / "checkpoint.nc")["truth"].shape == (11, 1, 36)
