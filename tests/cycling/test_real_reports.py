"""A linear model that knows the date, cycled on files, against the same cycle in dense algebra."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar
from hybridvar import InputError
from tests.marks import long

SIZE, CYCLES, ERROR, START = 12, 8, 0.5, pd.Timestamp("2021-03-04T03")
MODEL = """
import sys

import numpy as np

def step(state, time, xp=np):
    return 0.7 * xp.roll(state, 1, -1) + 0.25 * state + xp.sin(2 * np.pi * time / 86400)

def build():
    import hybridvar as hv
    import jax.numpy as jnp

    space = hv.Space(hv.ring(12), [hv.Variable("c", "K")])
    initial = lambda rng: rng.standard_normal(space.shape)
    return hv.Model(space, lambda state, time: step(state, time, jnp), initial, steps=2, settle=2, dated=True)

if __name__ == "__main__":
    import netCDF4, shutil

    shutil.copy(sys.argv[1], sys.argv[2])
    time = float(np.datetime64(sys.argv[3], "s").astype(int))
    with netCDF4.Dataset(sys.argv[2], "a") as file:
        file["c"][:] = step(step(file["c"][:], time), time + 10800)
        file["time"][...] = file["time"][...] + (6 if "hours" in file["time"].units else 0.25)
"""
RING = np.minimum(gap := np.abs(np.arange(SIZE)[:, None] - np.arange(SIZE)), SIZE - gap)
B, M = np.exp(-(RING**2) / 2), 0.7 * np.roll(np.eye(SIZE), 1, 0) + 0.25 * np.eye(SIZE)
FIRST = np.random.default_rng(0).standard_normal((7, SIZE))
HYBRID = ["method=hybrid", "input={ensemble: members.nc}", "localization.length=1.5"]


def stepped(state, half):
    """From this many half cycles after the start."""
    return M @ state + np.sin(2 * np.pi * (START.timestamp() + 10800 * half) / 86400)


def forecast(state, cycle):
    return stepped(stepped(state, 2 * cycle - 2), 2 * cycle - 1)


def reports():
    rng, truth, rows = np.random.default_rng(1), 2 * np.sin(np.arange(SIZE)), []
    for cycle in range(1, CYCLES + 1):
        truth = forecast(truth, cycle) + 0.5 * rng.standard_normal(SIZE)
        for x in 0, 2, 3, 5, 8, 9, 11:
            value, time = truth[x] + ERROR * rng.standard_normal(), START + pd.Timedelta(hours=6 * cycle)
            rows.append({"variable": "c", "x": x, "station": f"S{x}", "value": value, "error": ERROR, "time": time})
    return pd.DataFrame(rows).assign(type="buoy")


TABLE = reports()
CONFIG = {
    "method": "3dvar",
    "model": "mine:build",
    "input": {"background": "first.nc"},
    "cycling": {"start": START.isoformat(), "cycles": CYCLES},
    "observations": {"files": ["all.csv"], "withhold": {"station": "S3"}, "quality_control": False},
    "static": {"variables": {"c": {"sigma": 1, "length": 1}}},
    "solver": {"tolerance": 1e-8},
}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    (folder / "mine.py").write_text(MODEL)
    TABLE.to_csv(folder / "all.csv", index=False)
    for time, rows in TABLE.groupby("time"):
        rows.drop(columns="time").to_csv(folder / f"at{time:%m%d%H}.csv", index=False)
    members = xr.Dataset({"c": (("member", "x"), FIRST, {"units": "K"})}, {"x": np.arange(SIZE)})
    members.to_netcdf(folder / "members.nc")
    members.isel(member=0).to_netcdf(folder / "first.nc")
    (folder / "real.yaml").write_text(yaml.safe_dump(CONFIG))
    return folder / "real.yaml"


def within(config, settings):
    """With the paths of the settings in the configuration's folder."""
    for name in "members.nc", "at{time:%m%d%H}.csv":
        settings = [setting.replace(name, f"'{config.parent / name}'") for setting in settings]
    return settings


def run(config, *settings, **more):
    return hybridvar.run(config, settings=within(config, settings), **{"report": False} | more)


def dense(leads=3):
    """The last analysis, and the table with the departures from each analysis and forecast."""
    chain, table = [FIRST[0]], TABLE.copy()
    for cycle, (_, rows) in enumerate(TABLE.groupby("time"), 1):
        chain, used = [forecast(state, cycle) for state in chain[:leads]], rows[rows["station"] != "S3"]
        for lead, state in enumerate(chain, 1):
            table.loc[rows.index, lead] = rows["value"] - state[rows["x"]]
        x = used["x"].to_numpy()
        z = np.linalg.solve(B[np.ix_(x, x)] + ERROR**2 * np.eye(len(x)), used["value"] - chain[0][x])
        chain.insert(0, chain[0] + B[:, x] @ z)
        table.loc[rows.index, 0] = rows["value"] - chain[0][rows["x"]]
    return chain[0], table


def rms(values):
    return np.sqrt(np.nanmean(values**2))


@pytest.fixture(scope="module")
def whole(config):
    return run(config, "cycling.forecast_cycles=3", "cycling.spin_up=3", output=config.parent / "whole", report=True)


def test_the_cycle_and_its_scores_are_those_of_dense_algebra(whole):
    analysis, table = dense()
    np.testing.assert_allclose(whole.analysis["c"], analysis, atol=1e-5)
    assert whole.analysis["time"] == np.datetime64("2021-03-06T03")
    second = xr.load_dataset(whole.folder / "cycles/20210304T1500/feedback.nc")
    np.testing.assert_allclose(second["forecast_depar"], table.loc[7:13, [1, 2, 3]].T, atol=1e-5)

    kept, verified = table[21:], whole.summary["verification"]["buoy c"]
    assert verified["lead_h"] == [6, 12, 18]
    np.testing.assert_allclose(verified["forecast"]["rms"], [rms(kept[lead]) for lead in (1, 2, 3)], rtol=1e-4)
    np.testing.assert_allclose(verified["forecast"]["mean"], kept[[1, 2, 3]].mean(), atol=1e-5)
    persisted = [rms(table.groupby("station")["value"].diff(lead)[21:]) for lead in (1, 2, 3)]
    np.testing.assert_allclose(verified["persistence"]["rms"], persisted, rtol=1e-9)
    withheld = kept[kept["station"] == "S3"]
    assert verified["withheld"]["analysis"]["rms"] == pytest.approx(rms(withheld[0]), rel=1e-4)
    assert verified["withheld"]["background"]["rms"] == pytest.approx(rms(withheld[1]), rel=1e-4)
    assert "persistence" in (whole.folder / "report.html").read_text()


def test_dated_files_give_the_same_run_and_a_missing_one_is_named(config, whole):
    result = run(config, "observations.files=at{time:%m%d%H}.csv", "cycling.cycles=9")
    np.testing.assert_allclose(result.analysis["c"], forecast(whole.analysis["c"].values, 9), atol=1e-9)
    assert any("There is no" in line and "at030609.csv" in line for line in result.summary["warnings"])
    assert result.verification["obs_count"].values.ravel().tolist() == [6] * 8 + [0]


@pytest.mark.parametrize("method", ["4dvar", *long("kf")])
def test_a_window_takes_each_report_at_its_nearest_slot(config, tmp_path, method):
    """A report on the edge between two cycles belongs to the later one."""
    rows = TABLE[:4].assign(time=START + pd.to_timedelta([1.5, 4, 7, 7.5], "h"), station="A")
    rows.to_csv(tmp_path / "window.csv", index=False)
    files = f"observations={{files: ['{tmp_path}/window.csv'], quality_control: false}}"
    result = run(config, f"method={method}", "cycling.slots=2", "cycling.cycles=1", files)
    half, end = stepped(FIRST[0], 0), forecast(FIRST[0], 1)
    observe, innovation = np.stack([M[0], M[2], (M @ M)[3]]), rows["value"][:3] - [half[0], half[2], end[3]]
    z = np.linalg.solve(observe @ B @ observe.T + ERROR**2 * np.eye(3), innovation)
    np.testing.assert_allclose(result.analysis["c"], end + M @ M @ B @ observe.T @ z, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        "hybrid",
        "etkf",
        "letkf",
        "enkf",
        "pf",
        "oi",
        "fgat",
        "hybrid_fgat",
        "4denvar",
        "hybrid_4dvar",
        "weak_4dvar",
        "ekf",
        "rts",
        "rrkf",
    ],
)
def test_every_method_draws_closer_to_the_reports(config, method):
    more = ["cycling.slots=2", "cycling.analysis_slot=2", "model_error.scale=0.3", "kalman.rank=6", "cycling.cycles=3"]
    departures = run(config, *HYBRID, *more, f"method={method}", "perturbations.additive=0.5").summary["departures"][
        "buoy c"
    ]
    assert departures["analysis_rms"] < departures["background_rms"]


def test_a_run_that_is_stopped_and_resumed_gives_the_same_bits(config, tmp_path):
    settings = [
        *HYBRID,
        "perturbations={inflation: local, additive: 0.3}",
        "cycling.members=5",
        "solver.tolerance=1e-3",
    ]
    settings += ["cycling.forecast_cycles=2", "observations.bias={by: station, anchors: S0}", "cycling.cycles=5"]

    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(config, *settings, output=tmp_path, progress=stop)
    resumed, straight = run(config, *settings, output=tmp_path), run(config, *settings)
    for name in "members", "history", "verification":
        xr.testing.assert_identical(getattr(resumed, name), getattr(straight, name))
    assert not run(config, *settings, "cycling.seed=1").members.equals(straight.members)


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_bits(config, tmp_path):
    settings = within(config, [*HYBRID, "perturbations.inflation=local"])
    killer = f"""
import os, hybridvar, hybridvar.commands.cycled as cycled
cycled._SECONDS, save = 0, cycled.save_cycles
cycled.save_cycles = lambda folder, done, *rest: os._exit(9) if done == 3 else save(folder, done, *rest)
hybridvar.run({str(config)!r}, settings={settings!r}, output={str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", killer], capture_output=True).returncode == 9
    resumed, straight = (
        hybridvar.run(config, settings=settings, output=folder, report=False) for folder in (tmp_path, None)
    )
    xr.testing.assert_identical(resumed.members, straight.members)
    xr.testing.assert_identical(resumed.verification, straight.verification)


def test_a_sweep_scores_the_backgrounds(config):
    sweep = "tuning={method: sweep, parameters: {static.scale: [0.01, 1]}}"
    result = hybridvar.tune(config, settings=[sweep, "cycling.spin_up=3", "parallel.workers=1"])
    assert result.best == {"static.scale": 1}
    assert result.summary["score"] == pytest.approx(rms(dense()[1][1][21:]), rel=1e-4)


def test_runs_are_compared_against_the_reports(config, whole, tmp_path):
    run(config, "cycling.forecast_cycles=2", "static.scale=0.01", output=tmp_path / "deaf")
    comparison = hybridvar.compare([whole.folder, tmp_path / "deaf"], output=tmp_path)
    first, second = comparison.summary["background_scores"]
    assert comparison.summary["commonest"] == first["variable"] == comparison.table["variable"][0]
    assert first["RMSE"] == pytest.approx(rms(dense()[1][1][21:]), rel=1e-4)
    assert second["change_%"] == pytest.approx(100 * (second["RMSE"] / first["RMSE"] - 1))
    assert second["from_%"] < second["change_%"] < second["to_%"]


@pytest.mark.long
def test_seeds_that_share_their_weather_do_not_narrow_the_interval(config, tmp_path):
    rows = []
    for seeds in "cycling.seed=1", "cycling.seeds=[1, 2]":  # 3D-Var draws nothing, so both seeds give the same run
        for scale in 1, 0.01:
            settings = [seeds, f"static.scale={scale}", "cycling.spin_up=3"]
            run(config, *settings, output=tmp_path / str(scale), overwrite=True, report=scale == 1)
        compared = hybridvar.compare([tmp_path / "1", tmp_path / "0.01"], output=tmp_path)
        rows.append(compared.summary["background_scores"][1])
    assert rows[1] == pytest.approx(rows[0]) and rows[1]["from_%"] < rows[1]["to_%"]


@pytest.mark.long
def test_the_other_commands_take_a_run_on_real_reports(config, tmp_path):
    settings = within(config, [*HYBRID, "cycling.spin_up=2", "solver.tolerance=1e-3", "perturbations.additive=0.5"])
    assert hybridvar.check(config, settings=settings).passed
    assert hybridvar.calibrate(config, settings=settings).summary["times"] == 6
    assert 0 <= hybridvar.tune(config, settings=[*settings, "tuning.rounds=2"]).best["hybrid.static_weight"] <= 1
    study = "study.runs={a: {hybrid.static_weight: 1}, b: {hybrid.static_weight: 0.2}}"
    assert len(hybridvar.run(config, settings=[*settings, study], output=tmp_path).summary["background_scores"]) == 2
    cold = run(config, *HYBRID, "input=null", "cycling.members=4")
    assert cold.members.sizes["member"] == 4


@pytest.mark.long
def test_an_outside_program_has_the_same_lead_times_and_can_be_tuned(config, whole, tmp_path):
    first = xr.Dataset({"c": ("x", forecast(FIRST[0], 1), {"units": "K"})}, {"x": np.arange(SIZE)})
    first = first.assign_coords(time=START + pd.Timedelta(hours=6))
    first.to_netcdf(tmp_path / "first.nc", encoding={"time": {"units": "hours since 2021-01-01", "dtype": "f8"}})
    words = ["{python}", "mine.py", "{input}", "{output}", "{time:%Y-%m-%dT%H:%M}"]
    outside = CONFIG | {"model": None, "cycling": {"cycles": 5, "forecast_cycles": 3, "spin_up": 3}}
    outside |= {"input": {"background": str(tmp_path / "first.nc"), "periodic": True}}
    outside |= {"forecast": {"command": words, "interval": "6 h", "folder": str(config.parent)}}
    outside["observations"] = CONFIG["observations"] | {"files": [str(config.parent / "all.csv")]}
    hybridvar.run(outside, output=tmp_path / "out", report=False)
    outside["cycling"]["cycles"] = CYCLES
    verified = hybridvar.run(outside, output=tmp_path / "out").summary["verification"]["buoy c"]
    for name in "forecast", "persistence":
        np.testing.assert_allclose(
            verified[name]["rms"], whole.summary["verification"]["buoy c"][name]["rms"], rtol=1e-4
        )
    assert len(list((tmp_path / "out").glob("cycles/*/forecasts/*.nc"))) == 2
    assert hybridvar.compare([whole.folder, tmp_path / "out"]).summary["background_scores"][1][
        "change_%"
    ] == pytest.approx(0, abs=0.01)

    sweep = "tuning={method: sweep, parameters: {static.scale: [0.01, 1]}}"
    result = hybridvar.tune(outside, settings=[sweep, "parallel.workers=1"])
    assert result.summary["score"] == pytest.approx(verified["background"]["rms"], rel=1e-4)
    fit = "tuning={parameters: [static.variables.c.sigma], rounds: 1}"
    fits = [hybridvar.tune(configured, settings=[fit, "cycling.spin_up=3"]).best for configured in (outside, config)]
    assert fits[0] == pytest.approx(fits[1], rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["cycling.start=null"], "cycling.start"),
        (["observations.networks={a: {count: 1, errors: {c: 1}}}"], "networks is for a twin"),
        (["input.variables=[c]"], "input.variables cannot be used with 'model'"),
        (["observations.files=at{time:%m%d%H}.csv", "cycling.start=2020-01-01"], "no cycle has any"),
        ([*HYBRID, "cycling.members=8"], "input.ensemble has only 7"),
        (["model=lorenz96"], "input: .*'state'"),
        (["model=limited_area", "input=null"], "a model with a host"),
    ],
)
def test_what_cannot_work_is_refused_by_name(config, settings, message):
    with pytest.raises(InputError, match=message):
        run(config, *settings)


def test_a_first_state_must_be_the_models_and_undated_reports_are_refused(config, tmp_path):
    first = xr.load_dataset(config.parent / "first.nc")
    for number, (faulty, message) in enumerate(
        [
            (first.isel(x=slice(10)), "10.* points"),
            (first.assign(c=first["c"].assign_attrs(units="degC")), "is in degC"),
            (first.where(first["x"] > 0), "missing values"),
        ]
    ):
        faulty.to_netcdf(tmp_path / f"{number}.nc")
        with pytest.raises(InputError, match=message):
            run(config, f"input.background={tmp_path}/{number}.nc")
    with pytest.raises(InputError, match="needs a 'time' column"):
        run(config, f"observations.files={config.parent}/at030409.csv")


def test_a_folder_of_other_cycles_is_not_cleared(config, tmp_path):
    (tmp_path / "cycles/20210304T0900").mkdir(parents=True)
    (tmp_path / "cycles/20210304T0900/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="holds other results"):
        run(config, output=tmp_path)


def test_a_cycle_without_reports_is_left_out_of_both_the_impact_and_the_true_change(config, tmp_path):
    TABLE[TABLE["time"] != START + pd.Timedelta(hours=12)].to_csv(tmp_path / "gap.csv", index=False)
    settings = f"observations.files=['{tmp_path}/gap.csv']", "impact=true", "cycling.cycles=4", "cycling.spin_up=0"
    impact = run(config, *settings).summary["impact"]
    assert impact["estimated"] == pytest.approx(impact["actual"], rel=1e-3) != 0


def test_the_error_of_an_analysis_inside_the_window_has_its_own_time(config):
    window = [f"cycling.{setting}" for setting in ("slots=2", "analysis_slot=1", "cycles=1", "spin_up=0")]
    result = run(config, "analysis_error=true", *window)
    assert result.analysis["time"] - result.analysis_error["time"] == np.timedelta64(3, "h")
    assert result.analysis_error.attrs["hours_earlier"] == 3


def test_a_run_doubts_the_cycles_after_its_spin_up_and_remembers_them_when_it_resumes(config, tmp_path):
    cycle = (TABLE["time"] - START) // pd.Timedelta(hours=6)
    TABLE.assign(value=TABLE["value"] + 500 * cycle.isin([1, 4, 5])).to_csv(tmp_path / "wrong.csv", index=False)
    settings = [f"observations.files=['{tmp_path / 'wrong.csv'}']", "observations.quality_control=true"]
    settings += ["cycling.spin_up=2"]
    assert run(config, *settings, "cycling.cycles=3", output=tmp_path / "run", strict=True).summary["doubts"] == []
    scores = run(config, *settings, "cycling.cycles=4", output=tmp_path / "run").summary["verification"]["buoy c"]
    assert (scores["withheld"]["count"], scores["withheld_screened"]["count"]) == (2, 1)
    assert scores["withheld"]["analysis"]["rms"] > 300 and scores["withheld_screened"]["analysis"]["rms"] < 5
    with pytest.raises(hybridvar.DoubtfulResult, match=r"^In 2 cycles, first at 2021-03-05T03:00: .* 'c' .* units"):
        run(config, *settings, output=tmp_path / "run", strict=True)


@pytest.mark.long
def test_optional_files_give_the_same_run_and_one_that_is_missing_only_a_warning(config):
    optional = run(
        config, "observations.files=null", "observations.optional=[at{time:%m%d%H}.csv, members.nc, gone.csv]"
    )
    xr.testing.assert_allclose(optional.analysis, run(config).analysis)
    assert sum("An optional file is left out" in message for message in optional.summary["warnings"]) == 2
