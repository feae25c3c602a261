"""The search, on a score whose minimum is known, and on real cycles."""

import math

import numpy as np
import pandas as pd
import pytest
import yaml

import hybridvar
from hybridvar import DivergenceError, InputError
from hybridvar.commands.tuners import trial
from hybridvar.config.ranges import Range

WEIGHT, LENGTH, FILTER = "hybrid.static_weight", "localization.length", "perturbations.method"
DOMAIN = {
    WEIGHT: {"from": 0.001, "to": 1, "scale": "log"},
    LENGTH: {"from": 1, "to": 9},
    FILTER: ["enkf", "etkf", "letkf"],
}


def search(parameters, points, *settings, **arguments):
    config = yaml.safe_load(hybridvar.example("tune_search"))
    config["tuning"] = {"method": "search", "parameters": parameters, "points": points}
    return hybridvar.tune(config, settings=settings, **{"report": False} | arguments)


@pytest.fixture
def tried(monkeypatch):
    """Puts a bowl in the place of the cycles, which is 1 at its bottom and has a cliff. Lists the runs."""
    configs = []

    def bowl(inputs):
        config = inputs.config
        configs.append(config)
        length = float(config.localization.length)
        if length > 7:
            raise DivergenceError("over the cliff")
        error = 1 + math.log10(float(config.hybrid.static_weight) / 0.02) ** 2 + (length - 3) ** 2 / 4
        error += config.perturbations.method != "letkf"
        return pd.DataFrame({"part": config.cycling.seed, "row": 0, "unit": [0, 1], "variable": "x", "loss": error})

    monkeypatch.setattr(trial, "_against_truth", bowl)
    return configs


def test_a_search_starts_from_the_configuration_and_finds_the_bottom_past_runs_that_diverge(tried):
    result = search(DOMAIN, 40)
    assert result.table.iloc[0][[WEIGHT, LENGTH, FILTER]].tolist() == [0.4, 5, "etkf"]
    assert result.table["status"].tolist() == ["diverged" if length > 7 else "ok" for length in result.table[LENGTH]]
    assert "diverged" in result.table["status"].tolist()
    # 0.9 % of the domain scores under 1.1, so 40 random points would get there in three searches of ten.
    assert result.best[FILTER] == "letkf" and result.summary["score"] < 1.1
    assert result.table["score"][-10:].median() < result.table["score"][:10].median() - 1
    assert float(result.tuned["localization"]["length"]) == result.best[LENGTH]


@pytest.mark.long
def test_a_search_resumes_to_the_same_points_and_is_never_mixed_with_another(tried, tmp_path):
    whole = search(DOMAIN, 12, "cycling.seeds=[1, 2]")
    assert [config.cycling.seed for config in tried] == [1, 2] * 12
    search(DOMAIN, 10, "cycling.seeds=[1, 2]", output=tmp_path)
    tried.clear()
    resumed = search(DOMAIN, 12, "cycling.seeds=[1, 2]", output=tmp_path, report=True)
    pd.testing.assert_frame_equal(resumed.table, whole.table)
    assert len(tried) == 4
    assert "The points that were tried" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match=r"cycling\.members was 5"):
        search(DOMAIN, 12, "cycling.seeds=[1, 2]", "cycling.members=6", output=tmp_path)
    assert search(DOMAIN, 2, "tuning.search_seed=1").table[LENGTH][1] != whole.table[LENGTH][1]


def test_a_best_value_at_the_end_of_its_range_and_a_search_that_only_diverges_are_named(tried):
    warnings = search({LENGTH: {"from": 5, "to": 6}}, 2).summary["warnings"]
    assert warnings == [f"The best {LENGTH} is at the end of its range. A better one may lie beyond."]
    with pytest.raises(DivergenceError, match="every point of the search"):
        search({LENGTH: {"from": 8, "to": 9}}, 2)


def test_a_range_keeps_its_unit_and_its_whole_numbers():
    lengths = Range.of({"from": "100 km", "to": "1e7 m", "scale": "log"})
    assert lengths.start("250000 m") == 250 and lengths.start("empirical") == lengths.start(None) == 1000
    assert lengths.setting(1234.5) == "1230 km" and lengths.share("1000 km") == pytest.approx(1 / 2)
    assert Range.of({"from": 1, "to": 1.1, "scale": "log"}).setting(1.04321) == 1.043
    members = Range.of({"from": 3, "to": 8, "whole": True})
    assert members.start(20) == 6 and type(members.setting(3.0)) is int


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"from": 1}, "needs 'from' and 'to'"),
        ({"from": 1, "to": 1}, "less than"),
        ({"from": 0, "to": 1, "scale": "log"}, "greater than 0"),
        ({"from": 0, "to": 1, "scale": "logarithmic"}, "Choose from: linear, log"),
        ({"form": 0, "to": 1}, "Did you mean 'from'"),
        ({"from": 0, "to": "1 km"}, "or to neither"),
        ({"from": 0.5, "to": 1, "whole": True}, "whole numbers"),
        ({"from": 0, "to": 2}, "static_weight=2.0: .* a weight above 1"),
    ],
)
def test_a_bad_range_is_refused_before_any_run(values, message, tried):
    with pytest.raises(InputError, match=message):
        search({WEIGHT: values}, 5)
    assert not tried


def test_a_sweep_takes_no_range():
    with pytest.raises(InputError, match="use method: search"):
        search(DOMAIN, 5, "tuning.method=sweep")


@pytest.mark.long
def test_a_search_by_cycling_leaves_hirlams_form_for_the_letkfs_members():
    result = hybridvar.tune(yaml.safe_load(hybridvar.example("tune_search")), settings=["tuning.points=20"])
    assert result.best[FILTER] == "letkf"
    assert result.summary["score"] < 0.9 * result.table["score"][0]
    error = hybridvar.run(result.tuned).summary["rmse"]["analysis"]["state"]
    np.testing.assert_allclose(error, result.summary["score"])
