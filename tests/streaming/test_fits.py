"""Fits on a streamed ensemble against those in memory, which the dense tests hold."""

import numpy as np
import pandas as pd
import pytest

import hybridvar as hv
from hybridvar.commands.reading import streaming
from hybridvar.io.fields import state
from tests.cases import Case
from tests.marks import long
from tests.tuning.test_auto import AUTO, season

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
WEIGHT, LENGTH = "hybrid.static_weight", "localization.length"
BANDS = {"bands": [{"below": "60 km", "length": "40 km"}, {"length": "15 km"}]}
FITS = {
    "likelihood": ({}, {"parameters": [WEIGHT, LENGTH]}),
    "sweep": ({"parallel": {"workers": 1}}, {"method": "sweep", "parameters": {WEIGHT: [0.2, 0.8]}, "folds": 2}),
    "bands from no weight": (
        {"hybrid": {"static_weight": 1}, "localization": BANDS},
        {"method": "cross_validation", "parameters": [WEIGHT]},
    ),
    "a table": ({"localization": {"length": "empirical"}}, {"parameters": [WEIGHT]}),
    "a filter": (
        {"method": "letkf", "perturbations": None, "parallel": {"workers": 1}},
        {"method": "sweep", "parameters": {LENGTH: ["10 km", "30 km"]}, "folds": 2},
    ),
}


def forbid_reading(monkeypatch):
    """From here on, to read the whole ensemble fails."""
    monkeypatch.setattr("hybridvar.commands.reading.date.read_forecast", None)
    monkeypatch.setattr(state, "read_fields", None)


@pytest.mark.parametrize("name", ["likelihood", "sweep", *long("bands from no weight", "a table", "a filter")])
def test_a_streamed_tuning_equals_the_one_in_memory(name, monkeypatch):
    case, (sections, tuning) = Case(count=60, members=8), FITS[name]
    config = case.config() | sections | {"tuning": tuning}
    data = {"ensemble": case.ensemble, "observations": case.table}
    plain = hv.tune(config, **data)
    forbid_reading(monkeypatch)
    streamed = hv.tune(config | {"streaming": True}, **data)
    pd.testing.assert_frame_equal(streamed.table, plain.table, rtol=1e-5)
    assert streamed.summary["warnings"] == plain.summary["warnings"]


def test_a_streamed_auto_equals_the_one_in_memory(tmp_path, monkeypatch):
    fields, table, _ = season(1, 6, 0.5)
    fields["t2m"][:, :, :8] = np.nan
    table = table[::2].assign(fold=np.arange(128) % 5)
    config = AUTO | {"observations": {"withhold": {"fold": 0}}}
    data = {"ensemble": fields, "observations": table, "report": False}
    plain, plain_tuning = hv.analyse(config, **data), hv.tune(config, **data)
    forbid_reading(monkeypatch)
    monkeypatch.setattr(streaming, "_is_too_large", lambda inputs: True)
    streamed, tuning = hv.analyse(config, **data, output=tmp_path), hv.tune(config, **data)
    assert streamed.summary["streamed"] and len(plain.summary["auto"]) > 2
    pd.testing.assert_frame_equal(*(pd.DataFrame(result.summary["auto"]) for result in (streamed, plain)), rtol=1e-5)
    np.testing.assert_allclose(streamed.increment["t2m"], plain.increment["t2m"], atol=1e-4)
    assert tuning.best == plain_tuning.best
    assert tuning.summary["withheld"]["t2m"] == pytest.approx(plain_tuning.summary["withheld"]["t2m"], rel=1e-5)
