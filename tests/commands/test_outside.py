"""Cycling with the packaged outside model."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar import DivergenceError, InputError

SHORT = ["cycling={cycles: 3}", "perturbations.inflation=adaptive", "solver.tolerance=0.01"]
FAULTY = """
import shutil, sys, time
import drift, netCDF4
fault, member, *rest = sys.argv[1:]
print("forecasting", member, rest[-1], flush=True)
if member == "member001" and "T0600" in rest[0]:
    if fault == "crash":
        sys.exit(3)
    if fault == "hang":
        time.sleep(600)
    if fault == "stale":
        sys.exit(shutil.copy(*rest[:2]) and 0)
    if fault == "silent":
        sys.exit()
drift.forecast(*rest[:3])
if fault == "nan" and member == "member001" and "T0600" in rest[0]:
    with netCDF4.Dataset(rest[1], "a") as file:
        file["t2m"][0, 0] = float("nan")
"""


@pytest.fixture(scope="module")
def example(outside_example):
    (outside_example.parent / "faulty.py").write_text(FAULTY)
    return outside_example


@pytest.fixture(scope="module")
def whole(example):
    return hybridvar.run(example, settings=SHORT, output=example.parent / "whole", report=False)


def test_each_cycle_analyses_the_forecast_of_the_last_with_that_dates_reports(example, whole):
    first, second = (whole.folder / "cycles" / f"20200101T{hour}00" for hour in ("00", "06"))
    waves = np.exp(-1j * np.arange(46) * np.radians(3))
    forecast = np.fft.irfft(np.fft.rfft(xr.load_dataset(first / "members.nc")["t2m"]) * waves).mean(axis=0)
    background = xr.load_dataset(second / "analysis.nc")["t2m"] - xr.load_dataset(second / "increment.nc")["t2m"]
    np.testing.assert_allclose(background, forecast, atol=1e-9)
    reports = pd.read_csv(example.parent / "data/drift/stations_2020010106.csv")
    np.testing.assert_array_equal(xr.load_dataset(second / "feedback.nc")["value"], reports["t2m (degC)"])
    departures = whole.history["fg_depar_rms"].sel(variable="t2m")
    assert departures[-1] < 0.7 * departures[0]
    assert whole.analysis["time"] == np.datetime64("2020-01-01T12")
    assert {path.suffix for path in (first / "forecasts").iterdir()} == {".log"}


@pytest.mark.long
def test_a_failed_member_stops_the_run_with_its_log_named_and_the_run_resumes(example, whole, tmp_path, command):
    def settings(fault, limit="5 min"):
        words = f'["{{python}}", faulty.py, {fault}, "{{member}}", "{{input}}", "{{output}}", 6, "$HOME; {{time:%H}}"]'
        return [*SHORT, f"forecast.command={words}", f"forecast.time_limit={limit}"]

    log = tmp_path / "out/cycles/20200101T0600/forecasts/member001.log"
    faults = {
        "crash": "status 3",
        "hang": "time_limit",
        "stale": "nothing valid at",
        "silent": "no such file",
        "nan": "blew up",
    }
    for fault, message in faults.items():
        with pytest.raises(DivergenceError, match=f"member001 .*{message}") as error:
            hybridvar.run(
                example,
                settings=settings(fault, "4 s" if fault == "hang" else "5 min"),
                output=tmp_path / "out",
                report=False,
            )
        assert str(log) in str(error.value)
    assert log.read_text() == "forecasting member001 $HOME; 06\n"

    first = (tmp_path / "out/cycles/20200101T0000/analysis.nc").stat().st_mtime_ns
    flags = [word for setting in settings("none") for word in ("--set", setting)]
    assert "background RMS" in command("run", example, *flags, "--output", "out").stdout
    assert (tmp_path / "out/cycles/20200101T0000/analysis.nc").stat().st_mtime_ns == first
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out/members.nc"), whole.members)
    assert (
        "localization.length was"
        in command("run", example, *flags, "--set", "localization.length=1 km", "--output", "out", code=2).stderr
    )


@pytest.mark.long
def test_3dvar_forecasts_its_analysis_and_a_date_without_reports_is_named(example, tmp_path):
    (tmp_path / "00.csv").write_bytes((example.parent / "data/drift/stations_2020010100.csv").read_bytes())
    settings = ["method=3dvar", "cycling={cycles: 2}", "localization=null", "perturbations=null"]
    result = hybridvar.run(
        example, settings=[*settings, "perturbations.method=etkf", f"observations.files='{tmp_path}/{{time:%H}}.csv'"]
    )
    assert result.history["obs_count"].values.ravel().tolist()[1] == 0
    assert any("There is no" in line and "06.csv" in line for line in result.summary["warnings"])
    mean = xr.load_dataset(example.parent / "data/drift/ensemble.nc").mean("member")
    mean.to_netcdf(tmp_path / "mean.nc")
    alone = hybridvar.run(example, settings=[*settings, f"input={{background: '{tmp_path}/mean.nc'}}"])
    assert alone.members is None
    assert alone.history["fg_depar_rms"][1] < alone.history["fg_depar_rms"][0]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("forecast.command=python drift.py", "list of arguments.*No shell"),
        ("forecast.command=[model, {input}]", "quotes"),
        ('forecast.command=["./absent", "{input}", "{output}"]', "not a program"),
        ("observations.files='nowhere/{time:%H}.csv'", "no cycle has any"),
        ("cycling.members=5", "is for a 'model'"),
        ("input.times=all", "For a window, give cycling.slots"),
    ],
)
def test_what_cannot_work_is_refused_before_any_forecast(example, setting, message, tmp_path):
    with pytest.raises(InputError, match=message):
        hybridvar.run(example, settings=[setting], output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_earlier_results_outlast_a_start_that_fails(example, whole):
    with pytest.raises(InputError, match="no such file"):
        hybridvar.run(example, settings=["input.background=typo.nc"], output=whole.folder, overwrite=True)
    xr.testing.assert_equal(
        hybridvar.run(example, settings=SHORT, output=whole.folder, report=False).history, whole.history
    )
    with pytest.raises(InputError, match=r"tuning.times cannot be used with 'forecast'"):
        hybridvar.tune(example, settings=["tuning.times=[2020-01-01]"])


def test_a_report_between_two_analyses_is_used_once(example, tmp_path):
    (tmp_path / "all.csv").write_text("time,lat,lon,t2m (K),error\n2020-01-01T03:00,44,8,288,1\n")
    result = hybridvar.run(example, settings=[*SHORT, "cycling.cycles=2", f"observations.files={tmp_path}/all.csv"])
    assert result.history["obs_count"].values.ravel().tolist() == [0, 1]


@pytest.mark.long
def test_a_request_to_end_stops_the_members(example, tmp_path):
    script = "import os, time; print(os.getpid(), flush=True); os.kill(os.getppid(), 15); time.sleep(60)"
    settings = [f'forecast.command=["{{python}}", -c, "{script}", "{{input}}", "{{output}}"]', "parallel.workers=1"]
    arguments = ["run", example, "--output", tmp_path, "--no-report", *(f"--set={setting}" for setting in settings)]
    assert subprocess.run([sys.executable, "-m", "hybridvar", *arguments], capture_output=True).returncode == 143
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "cycles/20200101T0000/forecasts/member000.log").read_text()), 0)
