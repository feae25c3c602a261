"""A routine analyses each hour as it arrives, and carries on what it has learnt."""

import json
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError
from hybridvar.commands.routine.fits import _keeping
from hybridvar.io.store.routine import RoutineFit
from hybridvar.report.tables import summary_tables
from tests.small import field, fields, rows, said

START = pd.Timestamp("2024-03-05")
FEED = Path(__file__).parents[2] / "experiments" / "hourly_feed.py"
KILLED = """
import os, signal, sys
from hybridvar.cli import app
from hybridvar.commands.routine import call

def write_memory(folder, memory, write=call.write_memory):
    if memory.cycles == 4:  # whose results are on the disk
        os.kill(os.getpid(), signal.SIGKILL)
    write(folder, memory)

call.write_memory = write_memory
app(["run", *sys.argv[1:]])
"""


def at(hour):
    return f"{START + pd.Timedelta(hours=hour):%Y-%m-%dT%H:%M}"


def deliver(folder, *hours, reports=None):
    """One report, 2 K above the forecast, moves it by 1 K."""
    for hour in hours:
        time = pd.Timestamp(at(hour))
        fields({"time": time}, t2m=field(280 + hour, "K")).to_netcdf(folder / f"forecast{time:%Y%m%d%H}.nc")
        table = rows("t2m", 282.0 + hour) if reports is None else reports.assign(value=reports["value"] + hour)
        table.to_csv(folder / f"reports{time:%Y%m%d%H}.csv", index=False)


def run(folder, *settings, report=False, **more):
    config = {
        "method": "etkf",
        "input": {"ensemble": str(folder / "forecast{time:%Y%m%d%H}.nc")},
        "observations": {"files": str(folder / "reports{time:%Y%m%d%H}.csv")},
        "cycling": {"start": at(0), "interval": "1 h", "cycles": 10},
    }
    return hybridvar.run(config, settings=settings, output=folder / "out", report=report, **more)


def test_each_call_analyses_what_has_arrived_and_a_lost_hour_is_passed_over(tmp_path):
    assert "Nothing has been analysed yet" in said(run(tmp_path))
    deliver(tmp_path, 0, 2)
    first = run(tmp_path)
    assert first.summary["analysed"] == [at(0)]
    assert first.summary["waiting"]["time"] == at(1)
    np.testing.assert_allclose(first.analysis["t2m"], 281)

    shutil.rmtree(tmp_path / "out" / "cycles")  # it needs none of them
    assert run(tmp_path).analysis is None
    deliver(tmp_path, 3)
    later = run(tmp_path)
    assert later.summary["analysed"] == [at(2), at(3)]
    assert [(gap["from"], gap["to"]) for gap in later.summary["skipped"]] == [(at(1), at(1))]
    np.testing.assert_allclose(later.analysis["t2m"], 284)


@pytest.mark.long
def test_a_failed_hour_changes_nothing_is_tried_again_and_in_the_end_passed_over(tmp_path):
    deliver(tmp_path, 0)
    run(tmp_path)
    learnt = (tmp_path / "out" / "routine.json").read_bytes()
    deliver(tmp_path, 1, 2)
    (tmp_path / "forecast2024030501.nc").write_bytes(b"\x89HDF\r\n\x1a\n")
    with pytest.raises(InputError, match=f"in the cycle at {at(1)}.*forecast2024030501"):
        run(tmp_path)
    assert (tmp_path / "out" / "routine.json").read_bytes() == learnt
    result = run(tmp_path, "cycling.wait=1 h")
    assert result.summary["analysed"] == [at(2)]
    assert f"There is no analysis for {at(1)}. It failed" in said(result)


@pytest.mark.long
def test_a_fault_of_every_hour_loses_none_and_forecasts_wait_for_their_reports(tmp_path):
    deliver(tmp_path, 0, 1, 2, 3, 4)
    for hour in "02", "03", "04":
        (tmp_path / f"reports20240305{hour}.csv").unlink()
    with pytest.raises(InputError, match=f"in the cycle at {at(0)}"):
        run(tmp_path, "input.variables=[t3m]", "cycling.wait=1 h")
    assert run(tmp_path).summary["analysed"] == [at(0), at(1)]


@pytest.mark.long
def test_a_routine_goes_on_after_a_long_gap_and_never_into_the_future(tmp_path):
    now = (pd.Timestamp.now("UTC").tz_localize(None) - START) // pd.Timedelta(hours=1)
    deliver(tmp_path, 0, now - 3, now - 2, now + 5)
    assert run(tmp_path, "cycling.cycles=null").summary["analysed"] == [at(0), at(now - 3), at(now - 2)]


@pytest.mark.long
def test_a_station_that_keeps_failing_is_excluded_and_comes_back(tmp_path):
    statuses = []
    for hour, value in enumerate([300.0] * 4 + [281.0] * 4):
        deliver(tmp_path, hour, reports=rows("t2m", [282.0, value], station=["A", "B"], longitude=[22.0, 23.0]))
        result = run(tmp_path)
        statuses.append(str(result.feedback["status"].values[1]))
        excluded = [{"station": "B", "variable": "t2m", "since": at(2)}]
        assert result.summary["excluded"] == excluded * (2 <= hour <= 5)
    assert statuses == ["background_check"] * 3 + ["excluded"] * 4 + ["used"]


def test_a_routine_scores_its_withheld_reports(tmp_path):
    deliver(tmp_path, 0, reports=rows("t2m", [282.0, 284.0], station=["A", "B"], longitude=[22, 23]))
    result = run(tmp_path, "observations.withhold={station: B}")
    (row,) = result.summary["withheld"]
    assert (row["count"], row["background_RMS"], row["analysis_RMS"]) == pytest.approx((1, 4, 3))
    (table,) = (table for table in summary_tables(result.summary) if "withheld" in table.title)
    assert table.rows == [list(row.values())]


@pytest.mark.long
def test_a_bad_forecast_is_not_held_against_the_stations(tmp_path):
    deliver(tmp_path, 0, 1, 2, reports=rows("t2m", [300.0] * 4, station=list("ABCD"), longitude=[20.0, 21, 22, 23]))
    assert run(tmp_path).summary["excluded"] == []


@pytest.mark.long
def test_a_streamed_routine_gives_the_same(tmp_path):
    deliver(tmp_path, 0, 1)
    np.testing.assert_allclose(run(tmp_path, "streaming=true").analysis["t2m"], 282)


@pytest.mark.long
def test_a_variable_whose_transform_changes_learns_its_biases_anew(tmp_path, monkeypatch):
    def refitted(inputs, earlier, memory):
        settings = {"localization": "none", "static": {"variables": {"t2m": {"sigma": 1, "length": "100 km"}}}}
        settings |= {"transform": {"t2m": {"box_cox": 1}}} if memory.cycles else {}
        return RoutineFit(
            settings=settings, variables=["t2m"], fitted=["t2m"], skewed=["t2m"], times=[], cycle=memory.cycles + 1
        )

    monkeypatch.setattr("hybridvar.commands.routine.fits.refitted", refitted)
    deliver(tmp_path, 0, 1, 2, reports=rows("t2m", 282.0, station="A"))
    run(tmp_path, "method=3dvar", "static=auto", "observations.bias.by=station")
    started_from = sorted(tmp_path.glob("out/cycles/*/first_bias.json"))
    assert [len(json.loads(path.read_text())["biases"]) for path in started_from] == [0, 1]


def test_a_damaged_memory_and_a_changed_configuration_are_refused(tmp_path):
    deliver(tmp_path, 0)
    run(tmp_path)
    with pytest.raises(InputError, match=r"changed configuration: cycling\.interval"):
        run(tmp_path, "cycling.interval=2 h")
    path = tmp_path / "out" / "routine.json"
    path.write_text(path.read_text().replace('"cycles": 1', '"cycles": 2'))
    with pytest.raises(InputError, match="is damaged"):
        run(tmp_path)
    assert run(tmp_path, overwrite=True).summary["cycles"] == 1


@pytest.mark.parametrize(
    ("setting", "refusal"),
    [
        ("cycling.start=null", "time of its first analysis"),
        ("cycling.slots=2", "cycling.slots needs a model"),
        ("input.ensemble=one.nc", "with a date pattern"),
        ("input.time=2024-03-05", "Leave out input.time"),
        ("model=lorenz96", "is for a routine"),
    ],
)
def test_what_a_routine_cannot_use_is_refused(setting, refusal, tmp_path):
    with pytest.raises(InputError, match=refusal):
        run(tmp_path, setting)


def test_a_variable_without_a_new_fit_keeps_all_of_its_old_settings():
    old = {
        "static": {"variables": {"t2m": 1, "tp": 2}},
        "transform": {"tp": {"box_cox": 0.5}},
        "observations.errors": {"t2m": 3, "tp": 4},
        "hybrid": {"ensemble_weight": 0.5, "ensemble_factors": {"tp": 0.5}},
    }
    new = {"static": {"variables": {"t2m": 5, "tp": 6}}, "hybrid": {"ensemble_weight": 1.0, "ensemble_factors": {}}}
    assert _keeping(new, old, ["tp"]) == {
        "static": {"variables": {"t2m": 5, "tp": 2}},
        "transform": {"tp": {"box_cox": 0.5}},
        "observations.errors": {"tp": 4},
        "hybrid": {"ensemble_weight": 1.0, "ensemble_factors": {"tp": 0.25}},
    }


@pytest.mark.long
def test_the_example_learns_is_killed_and_carries_on_to_the_same_bits(tmp_path):
    config = tmp_path / "hourly.yaml"
    config.write_text(hybridvar.example("hourly"), "utf-8")
    data = tmp_path / "data" / "hourly"
    data.mkdir(parents=True)
    for hour in range(8):
        runpy.run_path(str(FEED))["deliver"](data, hour)
    start = hybridvar.run(config, settings=["cycling.cycles=3"], output=tmp_path / "whole", report=False)
    assert "private_2024030502.csv: no such file" in said(start)
    assert start.summary["excluded"] == [{"station": "S007", "variable": "t2m", "since": at(2)}]
    shutil.copytree(tmp_path / "whole", tmp_path / "killed")
    whole = hybridvar.run(config, output=tmp_path / "whole", report=False)
    assert whole.summary["fit"] == {"times": [at(hour) for hour in range(2, 8)], "variables": ["t2m"]}
    biases = json.loads((tmp_path / "whole" / "bias.json").read_text())["biases"]
    assert np.mean([row["coefficients"][0] for row in biases]) > 0.3

    killed = subprocess.run([sys.executable, "-c", KILLED, config, "--output", tmp_path / "killed", "--no-report"])
    assert killed.returncode == -signal.SIGKILL
    resumed = hybridvar.run(config, output=tmp_path / "killed", report=False)
    assert resumed.summary["analysed"] == [at(hour) for hour in range(3, 8)]
    assert resumed.summary["excluded"] == []
    xr.testing.assert_identical(resumed.analysis, whole.analysis)
    assert (tmp_path / "killed" / "bias.json").read_text() == (tmp_path / "whole" / "bias.json").read_text()

    # With the earlier files gone, an hour of five reports is too little for a fit.
    shutil.rmtree(data)
    data.mkdir()
    runpy.run_path(str(FEED))["deliver"](data, 8)
    (data / "private_2024030508.csv").unlink()
    pd.read_csv(data / "synop_2024030508.csv").head().to_csv(data / "synop_2024030508.csv", index=False)
    sparse = hybridvar.run(config, settings=["cycling.refit=1"], output=tmp_path / "whole")
    assert sparse.summary["analysed"] == [at(8)]
    assert sparse.summary["fit"] == whole.summary["fit"]
    assert "The last analysis is valid at" in (tmp_path / "whole" / "report.html").read_text()
