import json
import subprocess
import sys

import pytest
import xarray as xr

from tests.cases import Case

FILES = {"analysis.nc", "increment.nc", "members.nc", "feedback.nc", "config.yaml", "report.html", "summary.json"}


@pytest.fixture
def config(tmp_path):
    return Case("lambert").write(tmp_path / "inputs")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_analyse_writes_results_that_its_configuration_reproduces(command, config, tmp_path):
    result = command("analyse", config, "--set", "hybrid.static_weight=1/11")
    folder = tmp_path / "runs" / "case"
    assert set(contents(folder)) == FILES
    assert "final J" in result.stdout and "Written" in result.stderr
    summary = json.loads((folder / "summary.json").read_text())
    cost = summary["cost"]
    assert cost["final"] == pytest.approx(cost["static"] + cost["ensemble"] + cost["observations"])
    assert summary["format_version"] == 1 and summary["timing"]["total"] > summary["timing"]["minimisation"] > 0
    assert "ensemble_weight: null" in (folder / "config.yaml").read_text()

    command("analyze", folder / "config.yaml", "--output", "again", "--no-report")
    assert set(contents(tmp_path / "again")) == FILES - {"report.html"}
    analysis = xr.load_dataset(folder / "analysis.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "again" / "analysis.nc"), analysis)
    xr.testing.assert_identical(analysis.crs, Case("lambert").ensemble.crs)
    assert analysis.t.attrs["grid_mapping"] == "crs"


def test_finished_results_are_replaced_only_on_request_and_only_by_whole_ones(command, config, tmp_path, monkeypatch):
    arguments = "analyse", config, "--output", "out", "--no-report"
    command(*arguments)
    (tmp_path / "out" / "notes.txt").write_text("mine")
    before = contents(tmp_path / "out")
    assert "--overwrite" in command(*arguments, code=2).stderr
    command(*arguments, "--overwrite", "--set", "localization=null", code=2)
    with monkeypatch.context() as patch:
        patch.setattr(xr.Dataset, "to_netcdf", lambda *_, **__: open("/dev/null/full", "w"))  # noqa: SIM115
        assert "cannot be written" in command(*arguments, "--overwrite", code=2).stderr
    assert contents(tmp_path / "out") == before
    command(*arguments, "--overwrite", "--set", "perturbations.method=none")
    assert set(contents(tmp_path / "out")) == set(before) - {"members.nc"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "input.ensemble=nowhere.nc"], "nowhere.nc: no such file"),
        (["--set", "input.ensemble=inputs/reports.csv"], "cannot be read as NetCDF or GRIB"),
        (["--set", "observations.files=inputs"], "is a folder, not a table"),
        (["--set", "solver.tolerence=1"], "Did you mean 'tolerance'"),
        (["--set", "method"], "key.path=value"),
        (["--output", "inputs/reports.csv/out"], "not a folder"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(command, config, tmp_path, arguments, message):
    assert message in command("analyse", config, *arguments, code=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["inputs"]


def test_an_input_is_never_replaced(command, config):
    in_place = config.rename(config.with_name("config.yaml"))
    assert "is an input" in command("analyse", in_place, "--output", in_place.parent, "--overwrite", code=2).stderr


def test_users_text_stays_text(command, tmp_path):
    case, name = Case(), "b<script>$_$"
    case.ensemble = case.ensemble.assign({name: case.ensemble.sst})
    stations = ["NA", "01001", "<b>"] * 10
    case.table = case.table.assign(station=stations, status="raw").replace({"sst": name, "rh": "<i>\x1b[31m"})
    result = command("analyse", case.write(tmp_path / "inputs"), "--output", "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "b&lt;script&gt;" in page and "<script>" not in page and "<i>" not in page
    assert "\x1b" not in result.output
    feedback = xr.load_dataset(tmp_path / "out" / "feedback.nc")
    assert (feedback.station.values.tolist(), feedback.input_status.values[0]) == (stations, "raw")


def test_single_obs_and_check(command, tmp_path):
    config = Case("regional").write(tmp_path / "inputs")
    place = "--variable", "t", "--lat", 40, "--lon", -10, "--pressure", "850 hPa"
    result = command(
        "single-obs", config, *place, "--innovation", 1, "--error", 1, "--weights", "1,1/11", "--output", "out"
    )
    assert all(word in result.stdout for word in ("background error", "gain", "expected", "obtained"))
    assert xr.load_dataset(tmp_path / "out" / "increment.nc").static_weight.values.tolist() == [1, 1 / 11]
    assert (tmp_path / "out" / "report.html").read_text("utf-8").count("<img") >= 3
    assert "gradient" in command("check", config).stdout


def test_example_lists_and_prints(command):
    assert "uwme" in command("example").stdout
    assert "localization:" in command("example", "uwme").stdout
    assert "Did you mean 'uwme'" in command("example", "uwm", code=2).stderr


def test_help_imports_nothing_heavy():
    code = "import sys, hybridvar.cli; print({'jax', 'xarray', 'numpy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"


def test_files_of_the_users_own_are_not_lost(command, config, tmp_path):
    (tmp_path / "history.nc").write_text("mine")
    assert "history.nc" in command("analyse", config, "--output", ".", code=2).stderr
    command("check", config, "--set", "output=.")
    assert {path.name for path in tmp_path.iterdir()} == {"inputs", "history.nc"}
