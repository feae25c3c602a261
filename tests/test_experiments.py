"""Every packaged experiment, shortened."""

import runpy
import shutil
import sys
from pathlib import Path

import pytest
import yaml

import hybridvar

FOLDER = Path(__file__).parents[1] / "experiments"
SCRIPTS = {"uwme": ["prepare_uwme.py"], "era5": ["prepare_era5.py"], "outside_model": ["drift.py", "prepare"]}
SCRIPTS |= {name: ["prepare_february_2019.py"] for name in ("february_2019", "february_2019_study")}
SCRIPTS |= {"february_2019_europe": ["prepare_february_2019.py"]}
SCRIPTS |= {"hourly": ["hourly_feed.py"], "radar": ["prepare_radar.py"]}
SCRIPTS |= {"fesom": ["prepare_fesom.py"], "uwme_season": ["prepare_uwme.py"]}
LONG = "hirlam_study", "lorenz96_methods", "shallow_water_4d", "perturbation_generators", "fesom"
LONG += "february_2019", "february_2019_study", "uwme_season", "limited_area", "tune_weights", "hourly", "radar"
LONG += "tune_search", "shallow_water_hirlam", "lorenz96_hybrid_letkf"
LONG += "lorenz63_etkf", "lorenz63_enkf_n", "lorenz63_ienks", "lorenz96_enkf_n", "lorenz96_ienks", "lorenz96_forcing"
LONG += "kuramoto_sivashinsky_etkf", "kuramoto_sivashinsky_letkf"
LONG += "hirlam_regional", "satellites"
LONG += ("february_2019_europe",)
SMALL_SEA = {"nx": 16, "ny": 16, "jet_pairs": 1, "jet_speed": 60}
SMALLER = {
    "atmosphere": {"truncation": 8, "levels": 4},
    "shallow_water": SMALL_SEA,
    "limited_area": SMALL_SEA | {"window_nx": 13, "window_ny": 12},
}


def shortened(config):
    config["cycling"] |= {"cycles": 2, "spin_up": 0} | ({"forecast_cycles": 1} if "model" in config else {})
    if config.get("model") == "atmosphere":  # each member has to be spun up
        config["cycling"]["members"] = 4
    if parameters := SMALLER.get(str(config.get("model"))):
        config["model"] = {"name": config["model"], "parameters": parameters}
    if isinstance(config.get("model"), dict) and config["model"]["name"] == "regional":
        config["cycling"]["members"] = 4
        area = {"nx": 18, "ny": 14, "spacing_km": 500, "boundary_points": 2}
        config["model"]["parameters"] = area | {"host_truncation": 8, "host_parts": 1}
    if isinstance(config.get("model"), dict) and config["model"]["name"] == "atmosphere":  # whose channels need levels
        config["cycling"]["members"] = 4
        config["model"]["parameters"]["truncation"] = 8
        for settings in config["study"]["runs"].values():
            settings["cycling.seeds"] = [config["cycling"]["seed"]]
    if "calibration" in config:
        config["calibration"]["cycles"] = 2
    if "tuning" in config:
        config["cycling"]["cycles"] = 30
        config["tuning"] |= {"points": 1} if config["tuning"]["method"] == "search" else {"rounds": 1}
    return config


def test_every_script_belongs_to_an_experiment():
    assert {path.name for path in FOLDER.glob("*.py")} == {
        "speedy.py",
        "soil.py",
        "prepare_ocean.py",  # of a page of the manual, like the next
        "prepare_regional.py",
        *(words[0] for words in SCRIPTS.values()),
    }


@pytest.mark.parametrize(
    "name",
    [pytest.param(path.stem, marks=[pytest.mark.long] * (path.stem in LONG)) for path in sorted(FOLDER.glob("*.yaml"))],
)
def test_an_experiment_runs_and_draws_closer_to_its_observations(name, tmp_path, monkeypatch, request):
    config, path = yaml.safe_load(hybridvar.example(name)), tmp_path / "experiment.yaml"
    shutil.copy(FOLDER / "soil.py", tmp_path)
    if words := SCRIPTS.get(name):
        if name.startswith("february"):
            pytest.importorskip("jcm")
            monkeypatch.syspath_prepend(tmp_path)
        if "forecast" not in config and name not in ("hourly", "radar"):
            request.getfixturevalue("data")
        monkeypatch.setattr(sys, "argv", words)
        runpy.run_path(shutil.copy(FOLDER / words[0], tmp_path), run_name="__main__")
    if name == "february_2019_europe":
        path.write_text(yaml.safe_dump(shortened(yaml.safe_load(hybridvar.example("february_2019")))))
        keep = "cycling.keep=[analysis, background, members]"
        hybridvar.run(path, settings=[keep], output=tmp_path / "runs/host", report=False)
    path.write_text(yaml.safe_dump(shortened(config) if "cycling" in config else config, sort_keys=False))

    if name == "hourly":
        departures = hybridvar.run(path, settings=["cycling.cycles=1"]).summary["departures"]
        assert [row["analysis_RMS"] < row["background_RMS"] for row in departures] == [True]
    elif name == "radar":
        withheld = hybridvar.analyse(path).summary["departures"]["withheld"]["tp"]
        assert withheld["analysis"]["rms"] < 0.5 * withheld["background"]["rms"]
    elif config.get("static") == "auto":
        tuning = hybridvar.tune(path, settings=["tuning.times=[2004-01-01, 2004-01-15]", "observations.withhold=0.2"])
        assert tuning.summary["withheld"]["t2m"]["rms"] < 2.2
    elif "tuning" in config:
        assert 0 <= hybridvar.tune(path).best["hybrid.static_weight"] <= 1
    elif "cycling" not in config:
        cost = hybridvar.analyse(
            path, settings=["perturbations.method=etkf"] * ("ensemble" in config["input"])
        ).summary["cost"]
        assert cost["final"] < cost["initial"]
    elif "forecast" in config:
        history = hybridvar.run(path).history
        assert (history["an_depar_rms"] < history["fg_depar_rms"]).all()
    else:
        result = hybridvar.run(path)
        for label, run in (result.runs if "study" in config else {name: result}).items():
            scores = run.history if run.verification is None else run.verification
            before, after = (scores[f"{when}_depar_square"] / scores["obs_variance"] for when in ("fg", "an"))
            assert after.mean() < before.mean(), label
        if name == "satellites":  # each of three channels and six rays reports at nearly every site
            counts = result.runs["hybrid"].summary["impact"]["count"]
            assert counts["morning amsua"] > 0.9 * 3 * 250 and counts["occultation"] > 0.9 * 6 * 100
            assert not any("amsua" in group for group in result.runs["hybrid-conventional"].summary["departures"])


def test_the_hybrid_beats_the_tuned_3dvar_on_lorenz96():
    short = ["cycling.cycles=400", "cycling.spin_up=100"]
    hirlam, hybrid, static = (
        hybridvar.run(yaml.safe_load(hybridvar.example(name)), settings=short).summary["rmse"]["analysis"]["state"]
        for name in ("lorenz96_hirlam", "lorenz96_hybrid", "lorenz96_3dvar")
    )
    assert hirlam < 0.92 * static and hybrid < 0.9 * hirlam


@pytest.mark.long
def test_a_filter_that_has_its_own_length_names_the_one_that_it_ignores():
    settings = ["method=letkf", "hybrid=null", "static=null", "localization.filter_length=2", "cycling.cycles=1"]
    warnings = hybridvar.run(yaml.safe_load(hybridvar.example("lorenz96_hybrid")), settings=settings).summary[
        "warnings"
    ]
    assert any(warning.endswith("no effect: localization.length.") for warning in warnings)


def test_the_lorenz96_hybrid_is_the_same_under_both_its_names():
    first, second = (yaml.safe_load(hybridvar.example(name)) for name in ("lorenz96_hybrid", "lorenz96_hybrid_letkf"))
    assert first == second
