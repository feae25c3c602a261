"""What an outside model leaves, and what a run of it resumes from."""

import shutil

import numpy as np
import pytest
import xarray as xr

import hybridvar
from hybridvar import DivergenceError, InputError
from hybridvar.commands.running.forecast_checks import Change, Extent, absurd_forecasts
from tests.small import TOGETHER, field, fields, message, rows, saved

PROGRAM = """
import os, shutil, sys
source, target, member, culprits, fault = sys.argv[1:]
shutil.copy(source, target)
if member[-1] in culprits:
    import netCDF4
    with netCDF4.Dataset(target, "a") as file:
        exec(fault)
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "model.py").write_text(PROGRAM)
    ensemble = fields(t2m=field(280, "K"), u10=field(5, "m/s"), rain=field(0, "mm", spread=0), extra=field(1, "1"))
    ensemble.to_netcdf(tmp_path / "members.nc")
    rows("t2m", [281, 281], time=["2020-01-01T00:00", "2020-01-01T06:00"]).to_csv(tmp_path / "reports.csv", index=False)

    def run(fault="", culprits="none", cycles=2):
        command = ["{python}", str(tmp_path / "model.py"), "{input}", "{output}", "{member}", culprits, fault or "pass"]
        config = {
            "method": "etkf",
            "forecast": {"command": command, "interval": "6 h"},
            "cycling": {"cycles": cycles},
            "input": {"ensemble": tmp_path / "members.nc", "time": "2020-01-01", "variables": ["t2m", "u10", "rain"]},
            "observations": {"files": [tmp_path / "reports.csv"]},
        }
        return hybridvar.run(config, output=tmp_path / "out", report=False)

    return run


def spoil(path):
    content = bytearray(path.read_bytes())
    content[-9] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["members.nc", "feedback.nc", "summary.json"])
def test_a_damaged_or_missing_file_of_an_earlier_cycle_is_refused(run, name, tmp_path):
    run(cycles=1)
    spoil(path := tmp_path / "out/cycles/20200101T0000" / name)
    with pytest.raises(InputError, match=f"{name}: is damaged.*--overwrite"):
        run()
    if name != "summary.json":
        path.unlink()
        with pytest.raises(InputError, match=f"{name}: is missing.*--overwrite"):
            run()


def test_a_damaged_forecast_is_made_again(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("hybridvar.commands.running.outside.system._Cycling.tidy", lambda *_: None)
        whole = run()
    shutil.rmtree(tmp_path / "out/cycles/20200101T0600")
    forecast = tmp_path / "out/cycles/20200101T0000/forecasts/member001.nc"
    values = xr.load_dataset(forecast)["t2m"].values
    forecast.write_bytes(forecast.read_bytes().replace(values.tobytes(), np.zeros_like(values).tobytes()))
    xr.testing.assert_equal(run().members, whole.members)


@pytest.mark.parametrize(
    ("fault", "culprits", "message"),
    [
        ("file['t2m'][2:] = netCDF4.default_fillvals['f8']", "2", "member002 .*never written"),
        ("file.renameVariable('u10', 'other')", "0", "member000 lacks 'u10'"),
        ("file.close(); os.truncate(target, 2000); os._exit(0)", "2", "member002 .*cannot be read"),
        ("file['u10'][1, 1] = -1e12", "2", "member002 blew up: 'u10' reaches -1e"),
        ("file.renameVariable('extra', 'other')", "0", "cannot be analysed.*member000.log"),
    ],
)
def test_a_bad_output_stops_the_run_with_its_log_and_is_forecast_again(run, fault, culprits, message):
    with pytest.raises(DivergenceError, match=message) as error:
        run(fault, culprits)
    assert f"member00{culprits}.log" in str(error.value)
    assert abs(run().analysis["u10"]).max() < 10


def test_rain_may_start_from_zero_in_one_member(run):
    assert run("file['rain'][1, 1] = 400", "2").analysis["rain"].max() > 400 / 8


@pytest.mark.parametrize(
    ("units", "start", "ends", "absurd"),
    [
        ("K", (270, 290), [290, 291, 1e12, 1e12], [2, 3]),
        ("K", (270, 290), [290, 0], [1]),
        ("K", (270, 290), [1e4], [0]),
        ("m/s", (-20, 20), [1e12, 1e12, 1e12], [0, 1, 2]),
        ("m/s", (-1e-3, 1e-3), [0, 0, 60], []),
        ("mm", (0, 20), [5, 0, 1e12], [2]),
        ("mm", (1e-12, 1e-12), [0, 0, 300], []),
        ("kg-1", (0, 0), [0, 0, 1e9], []),
        ("J m-2", (0, 0), [1e11, 2e11, 1e11], []),
    ],
)
def test_only_an_absurd_forecast_is_refused(units, start, ends, absurd):
    changes = {str(k): {"x": Change(Extent(*start), Extent(end, end), units)} for k, end in enumerate(ends)}
    assert [int(fault.member) for fault in absurd_forecasts(changes)] == absurd


SCALING = """
import sys, xarray as xr
source, target, hours = sys.argv[1:]
state = xr.load_dataset(source)
state = state.drop_vars(["time", "step", "valid_time"], errors="ignore")
state["t2m"] = state["t2m"].copy(data=280 + (state["t2m"].values - 280) * float(hours) / 6)
state.assign(added=state["t2m"] * 0).to_netcdf(target)
"""


def scaling_run(folder, ensemble, **sections):
    """Two cycles of a program that multiplies the anomalies by a sixth of its hours. Only the second has a report."""
    (folder / "model.py").write_text(SCALING)
    rows("t2m", 281, time="2024-03-05T06:00").to_csv(folder / "reports.csv", index=False)
    config = {
        "forecast": {
            "command": ["{python}", str(folder / "model.py"), "{input}", "{output}", "{hours}"],
            "interval": "6 h",
        },
        "cycling": {"cycles": 2},
        "input": {"ensemble": ensemble, "time": "2024-03-05", "variables": ["t2m"]},
        "observations": {"files": [folder / "reports.csv"]},
    }
    return hybridvar.run(config | sections, output=folder / "out", report=False)


@pytest.mark.long
def test_an_outside_model_forecasts_the_members_to_the_shifted_times(tmp_path):
    times = np.datetime64("2024-03-05", "ns") + np.timedelta64(3, "h") * np.arange(-1, 2)
    fields(t2m=field(280, "K")).expand_dims(time=times).to_netcdf(tmp_path / "members.nc")
    hybrid = {"static_weight": 0, "time_shift": "3 h"}
    result = scaling_run(tmp_path, tmp_path / "members.nc", hybrid=hybrid, localization="none")
    variance = np.mean(np.square([3 / 6, 1, 9 / 6]))
    np.testing.assert_allclose(result.increment["t2m"], variance / (variance + 1), rtol=1e-3)
    assert not list((tmp_path / "out/cycles").glob("*/forecasts/**/*.nc"))


@pytest.mark.long
def test_a_run_with_an_outside_model_writes_its_last_analysis_into_the_first_messages(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    files = [
        saved(tmp_path / f"{rank}.grib", message(280 + anomaly, shortName="2t"))
        for rank, anomaly in enumerate(TOGETHER)
    ]
    result = scaling_run(tmp_path, files, method="etkf", grib_output=True)
    for name, expected in ("analysis", [280.5]), ("members", result.members["t2m"].values[:, 0, 0]):
        with (tmp_path / f"out/{name}.grib").open("rb") as file:
            handles = list(iter(lambda: eccodes.codes_grib_new_from_file(file), None))
        assert [eccodes.codes_get(handle, "average") for handle in handles] == pytest.approx(expected, abs=1e-3)
        for handle in handles:
            assert [eccodes.codes_get(handle, key) for key in ("validityDate", "validityTime")] == [20240305, 600]
