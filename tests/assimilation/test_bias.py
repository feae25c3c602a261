"""Variational bias correction, against the dense update of the state and the biases together, and in cycling."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr
import yaml

import hybridvar
from tests.cases import Case, misfit
from tests.small import analyse, field, fields, rows, said


def stored(folder):
    return {
        (bias["name"], bias["variable"]): bias["coefficients"]
        for bias in json.loads((folder / "bias.json").read_text())["biases"]
    }


def test_the_biases_and_the_state_are_the_dense_update_of_both(tmp_path):
    case, rng = Case(count=60), np.random.default_rng(0)
    table = case.table.assign(type=rng.choice(["a", "b", "sonde"], 60), speed=rng.uniform(-30, 30, 60))
    columns, variances, groups = [], [], table[table["type"] != "sonde"].groupby(["type", "variable"]).groups
    for group in groups.values():
        for predictor in np.ones(60), table["speed"].to_numpy():
            columns.append(predictor * table.index.isin(group))
            variances.append(1 / np.mean((predictor / case.error)[group] ** 2))
    operator = np.column_stack([case.H, *columns])
    crossed = scipy.linalg.block_diag(case.hybrid_covariance(), np.diag(variances)) @ operator.T
    expected = crossed @ np.linalg.solve(operator @ crossed + np.diag(case.error**2), case.innovation)
    config = case.config(observations={"bias": {"by": "type", "predictors": ["speed"]}})
    result, size = case.analyse(config, observations=table, output=tmp_path, report=False), case.H.shape[1]
    assert misfit(case.flat(result.increment), expected[:size]) < 1e-3
    assert misfit(result.feedback["bias"], np.column_stack(columns) @ expected[size:]) < 1e-3
    assert misfit(result.feedback["an_depar"], case.innovation - operator @ expected) < 1e-3
    assert misfit(np.ravel([stored(tmp_path)[key] for key in groups]), expected[size:]) < 1e-3


def test_each_channel_of_each_instrument_has_a_bias_of_its_own(tmp_path):
    case = Case(count=60)
    table = case.table.assign(
        type=np.resize(["amsua", "amsua", "mhs", "synop", "amsua"], 60),
        Channel=np.resize(["5", "06", "5.0", None, "14"], 60),
        instrument="",
    )
    table.loc[table["type"] == "mhs", "instrument"] = "MHS"
    names = np.resize(["amsua 5", "amsua 6", "mhs 5", None, None], 60)  # the last two have no channel, and an anchor's
    groups = table.assign(name=names).groupby(["name", "variable"]).groups
    columns = np.column_stack([table.index.isin(group) for group in groups.values()])
    variances = [1 / np.mean(case.error[group] ** -2.0) for group in groups.values()]
    operator = np.column_stack([case.H, columns])
    crossed = scipy.linalg.block_diag(case.hybrid_covariance(), np.diag(variances)) @ operator.T
    expected = crossed @ np.linalg.solve(operator @ crossed + np.diag(case.error**2), case.innovation)
    config = case.config(observations={"bias": {"by": "channel", "anchors": ["amsua 14"]}})
    case.analyse(config, observations=table, output=tmp_path, report=False)
    assert stored(tmp_path).keys() == groups.keys()
    assert misfit(np.ravel([stored(tmp_path)[key] for key in groups]), expected[case.H.shape[1] :]) < 1e-3
    with pytest.raises(hybridvar.InputError, match="no column 'channel'"):
        case.analyse(config, observations=case.table)
    synthetic = twin(1)
    synthetic["observations"]["bias"] = {"by": "channel"}
    with pytest.raises(hybridvar.InputError, match="by channel, but these reports have no channels"):
        hybridvar.run(synthetic)


def test_an_analysis_starts_from_the_biases_of_another(tmp_path):
    state, table = fields(t2m=field(280, "K")), rows("t2m", 284, station="A")
    first = analyse(state, table, {"bias": {"by": "station"}}, tmp_path)
    assert first.feedback["bias"].item() == pytest.approx(1) and "drift" in said(
        first
    )  # half of what the filter leaves
    carried = {"by": "station", "file": tmp_path / "bias.json"}
    assert analyse(state, table, {"bias": carried}).feedback["fg_depar"].item() == pytest.approx(3)
    with pytest.raises(hybridvar.InputError, match="has biases by station"):
        analyse(state, table.assign(type="synop"), {"bias": carried | {"by": "type"}})
    with pytest.raises(hybridvar.InputError, match="in K, but the fields now have it in degF"):
        analyse(fields(t2m=field(44, "degF")), table, {"bias": carried})
    with pytest.raises(hybridvar.InputError, match="no column 'station'"):
        analyse(state, table.drop(columns="station"), {"bias": {"by": "station"}})
    (tmp_path / "bias.json").write_text((tmp_path / "bias.json").read_text()[:-9])
    with pytest.raises(hybridvar.InputError, match=r"is not a bias\.json"):
        analyse(state, table, {"bias": carried})


def twin(cycles):
    config = yaml.safe_load(hybridvar.example("lorenz96_hybrid_letkf"))
    station = {"count": 40, "errors": {"state": 1}, "site_bias": {"state": 1}}
    networks = {"station": station, "sonde": {"placement": "grid", "stride": 4, "errors": {"state": 1}}}
    config["observations"] = {"networks": networks, "bias": {"by": "station"}}
    config["cycling"] |= {"cycles": cycles, "spin_up": 0, "seed": 1}
    return config


def test_a_restart_carries_the_biases(tmp_path):
    whole = hybridvar.run(twin(6), output=tmp_path / "whole", report=False)
    hybridvar.run(twin(3), output=tmp_path / "parts", report=False)
    xr.testing.assert_equal(hybridvar.run(twin(6), output=tmp_path / "parts", report=False).analysis, whole.analysis)
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole") and len(stored(tmp_path / "whole")) == 40


@pytest.mark.long
def test_cycling_recovers_planted_biases():
    cycled = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "screening.py"))["cycled"]
    (clean, _), (ignored, _), (corrected, missed) = (cycled(1, *switches) for switches in ((0, 0), (1, 0), (1, 1)))
    assert missed < 0.2 and corrected < 1.05 * clean < ignored / 2


@pytest.mark.long
def test_a_run_with_an_outside_model_carries_the_biases(outside_example, tmp_path):
    for path in outside_example.parent.glob("**/stations_*.csv"):
        table = pd.read_csv(path)
        table.assign(station=table.index).to_csv(tmp_path / path.name, index=False)
    settings = [
        "cycling.cycles=2",
        "observations.bias.by=station",
        f"observations.files={tmp_path}/stations_{{time:%Y%m%d%H}}.csv",
    ]
    hybridvar.run(outside_example, settings=settings, output=(tmp_path := tmp_path / "run"), report=False)
    first, last = (json.loads(file.read_text())["biases"][0] for file in sorted(tmp_path.glob("cycles/*/bias.json")))
    assert (first["reports"], last["reports"]) == (1.25, 1.5) and (tmp_path / "bias.json").exists()
