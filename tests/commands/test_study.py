import shutil

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar

TINY = ["model.parameters={truncation: 10, levels: 4}", "cycling.members=4", "cycling.spin_up=1"]


@pytest.mark.long
def test_the_hirlam_study_in_miniature(command, tmp_path):
    config = yaml.safe_load(hybridvar.example("hirlam_study"))
    del config["study"]["runs"]["hybrid-1-2"]
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    short = [*TINY, "cycling.cycles=5", "cycling.forecast_cycles=2", "calibration.cycles=4"]
    result = command(
        "run", "study.yaml", "--output", "out", *(word for setting in short for word in ("--set", setting))
    )
    assert "hybrid-1-11" in result.stdout and "Forecast RMSE" in result.stdout

    def page(name):
        return (tmp_path / "out" / name / "report.html").read_text("utf-8")

    assert all(title in page(".") for title in ("Profiles against radiosonde", "Temperature at 700 hPa", "wind/report"))
    assert "Variance spectra" in page("hybrid-1-11") and "Balance" in page("calibration")
    assert "cross-section" in page("temperature")
    assert xr.load_dataset("out/hybrid-1-11/diagnostics.nc").lead.values.tolist() == [0, 6, 12, 24]
    history = xr.load_dataset("out/3dvar/history.nc").sel(group="radiosonde t", cycle=5, lead=6)
    assert history.profile_square.weighted(history.profile_count).mean() == pytest.approx(history.fg_depar_square)

    # What a model writes can be analysed again, levels and all.
    again = {"input": {"ensemble": "out/hybrid-1-11/members.nc"}, "static": {"file": "out/calibration"}}
    place = {"variable": "t", "lat": 40, "lon": -30, "pressure": "700 hPa", "weights": [1]}
    assert abs(hybridvar.single_obs(again, **place).increment.u).max() > 0


def lorenz(tmp_path, *settings):
    config = yaml.safe_load(hybridvar.example("lorenz96_hirlam"))
    config["calibration"] = {"cycles": 40, "leads": ["24 h", "12 h"]}
    config["cycling"] |= {"cycles": 30, "spin_up": 10, "forecast_cycles": 4}
    config["study"] = {
        "runs": {"plain": {"method": "3dvar", "static.scale": 2}, "mixed": {"perturbations.additive": None}}
    }
    return hybridvar.run(config, settings=settings, output=tmp_path, report=False)


def test_a_study_resumes_and_each_run_is_what_its_configuration_gives(tmp_path):
    lorenz(tmp_path)
    study = lorenz(tmp_path, "cycling.cycles=35")
    assert xr.load_dataset(tmp_path / "calibration" / "static.nc").samples == 30
    assert "additive: null" in (tmp_path / "mixed" / "config.yaml").read_text("utf-8")
    for name, run in study.runs.items():
        xr.testing.assert_equal(hybridvar.run(tmp_path / name / "config.yaml").history, run.history)
    with pytest.raises(hybridvar.InputError, match=r"calibration\.cycles was 40"):
        lorenz(tmp_path, "calibration.cycles=50")


def small_study():
    config = yaml.safe_load(hybridvar.example("lorenz96_3dvar"))
    config["cycling"] |= {"cycles": 4, "spin_up": 0}
    config["study"] = {"runs": {"plain": {}, "wider": {"static": {"variables": {"state": {"sigma": 1, "length": 1}}}}}}
    return config


def test_a_changed_run_is_refused_before_anything_is_lost_and_can_be_repeated_alone(tmp_path):
    hybridvar.run(small_study(), output=tmp_path, report=False)
    comparison = (tmp_path / "summary.json").read_bytes()
    changed = {"settings": ["study.runs.wider.static.variables.state.sigma=2"], "output": tmp_path, "report": False}
    with pytest.raises(hybridvar.InputError, match=r"wider: .*sigma was 1.*delete that folder"):
        hybridvar.run(small_study(), **changed)
    assert (tmp_path / "summary.json").read_bytes() == comparison

    shutil.rmtree(tmp_path / "wider")
    differences = hybridvar.run(small_study(), **changed).summary["differences"]
    assert {row["setting"]: row["value"] for row in differences}["static.variables.state.sigma"] == 2


def test_check_finds_a_faulty_key_in_any_run_of_a_study():
    with pytest.raises(hybridvar.InputError, match=r"study\.runs\.wider: .*Did you mean 'localization'"):
        hybridvar.check(small_study(), settings=["study.runs.wider.localisation.length=3"])


@pytest.mark.long
def test_a_host_run_alongside_gives_the_perturbations_aloft():
    config = yaml.safe_load(hybridvar.example("hirlam_study"))
    settings = [*TINY, "study=null", "diagnostics=null", "cycling.cycles=1", "model.parameters.host=true"]
    settings += ["perturbations.host.above=200 hPa", "localization.winds=components", "cycling.forecast_cycles=1"]
    first, second = (
        hybridvar.run(config, settings=[*settings, f"perturbations.additive={factor}"]).members.t for factor in (0, 1)
    )
    np.testing.assert_allclose(first[:, 0], second[:, 0], rtol=1e-12)
    assert second[:, -1].std("member").mean() > 1.2 * first[:, -1].std("member").mean()


def test_a_study_does_not_replace_a_finished_run(tmp_path):
    lorenz(tmp_path, "study=null")
    with pytest.raises(hybridvar.InputError, match="--overwrite"):
        lorenz(tmp_path)


@pytest.mark.long
def test_many_runs_are_drawn_in_sets_and_a_warning_names_its_run(tmp_path):
    config = yaml.safe_load(hybridvar.example("lorenz96_3dvar")) | {"cycling": {"cycles": 3}}
    runs = {f"scale{scale}": {"static.scale": scale} for scale in range(1, 8)} | {"odd": {"cycling.members": 3}}
    hybridvar.run(config | {"study": {"runs": runs}}, output=tmp_path, report=False)
    study = hybridvar.run(config | {"study": {"runs": runs}}, output=tmp_path)
    assert any(warning.startswith("odd: cycling.members has no effect") for warning in study.summary["warnings"])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Analysis error, runs 2 to 7" in page and "Analysis error, runs 8 to 8" in page
