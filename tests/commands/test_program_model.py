"""A program as a model, against the same forecast as a Python function."""

import runpy

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar.config import load

TWIN = "observations={networks: {stations: {count: 150, errors: {t2m: 0.5}}}}"
SHORT = ["cycling.cycles=2", "cycling.spin_up=0"]


def in_python(example, steps=1):
    """Return the example's configuration, with its program as a function."""
    carried = runpy.run_path(str(example.with_name("drift.py")))["carried"]
    first = example.parent / "data/drift/ensemble.nc"
    fields = hv.from_dataset(xr.load_dataset(first))
    model = hv.Model(
        fields.space, lambda state: carried(state, 6 / steps), lambda rng: fields.background, steps, traced=False
    )
    config = yaml.safe_load(example.read_text("utf-8"))
    del config["forecast"]
    config["observations"]["files"] = [example.parent / config["observations"]["files"][0]]
    config["cycling"]["start"] = "2020-01-01"
    return config | {"model": model, "input": {"ensemble": first}}


@pytest.mark.long
def test_a_program_is_a_twins_model_and_its_truth(outside_example, tmp_path):
    result = hv.run(outside_example, settings=[TWIN, *SHORT, "cycling.keep=truth"], output=tmp_path)
    carried = runpy.run_path(str(outside_example.with_name("drift.py")))["carried"]
    truth = result.trajectory["t2m_truth"]
    np.testing.assert_allclose(truth[2], carried(truth[0].values, 12))
    assert truth["time"][2] == np.datetime64("2020-01-01T12")
    assert result.history["rmse_analysis"][0] < result.history["rmse_background"][0]
    same = hv.run(in_python(outside_example), settings=[TWIN, *SHORT, f"truth.file={tmp_path}/trajectory.nc"])
    np.testing.assert_allclose(result.members["t2m"], same.members["t2m"], atol=1e-6)


@pytest.mark.long
def test_a_program_has_a_window_and_an_adaptive_weight_on_real_reports(outside_example):
    settings = [*SHORT, "method=4denvar", "cycling.slots=2", "hybrid.static_weight=adaptive"]
    result = hv.run(outside_example, settings=settings)
    same = hv.run(in_python(outside_example, steps=2), settings=settings)
    assert result.analysis["time"] == np.datetime64("2020-01-01T12")
    assert abs(result.increment["t2m"]).max() > 0.1
    np.testing.assert_allclose(result.analysis["t2m"], same.analysis["t2m"], atol=1e-5)
    np.testing.assert_allclose(result.history["static_weight"], same.history["static_weight"], rtol=1e-4)


@pytest.mark.long
def test_a_failing_program_is_named_with_its_log(outside_example):
    command = 'forecast.command=["{python}", -Sc, "raise SystemExit(3)", "{input}", "{output}"]'
    with pytest.raises(hv.DivergenceError, match=r"control ended with status 3\. Its log is .*control\.log"):
        hv.run(outside_example, settings=[TWIN, *SHORT, command])


@pytest.mark.long
def test_a_field_that_the_state_would_lose_is_refused(outside_example, tmp_path):
    first = xr.load_dataset(outside_example.parent / "data/drift/ensemble.nc")
    first.assign(soil=first["t2m"]).to_netcdf(tmp_path / "differing.nc")
    first.assign(soil=first["t2m"], t2m=first["t2m"].mean("member", keep_attrs=True)).to_netcdf(tmp_path / "moved.nc")
    settings = [*SHORT, f"input.ensemble={tmp_path}/differing.nc", "input.variables=t2m", TWIN]
    with pytest.raises(hv.InputError, match="'soil' differs between the members"):
        hv.run(outside_example, settings=settings)
    of_soil = [TWIN.replace("t2m", "soil"), "method=etkf", "static=null", "input.variables=soil"]
    with pytest.raises(hv.InputError, match="the program changes 't2m'"):
        hv.run(outside_example, settings=[*SHORT, f"input.ensemble={tmp_path}/moved.nc", *of_soil])


def test_only_what_needs_the_states_in_memory_makes_it_a_model(outside_example):
    assert load(outside_example).cycles_on_files
    for setting in TWIN, "method=fgat", "method=4denvar", "hybrid.static_weight=adaptive", "model=program":
        assert load(outside_example, [setting]).has_program
    with pytest.raises(hv.InputError, match="streaming cannot be used with 'model', which this run's program must be"):
        load(outside_example, ["method=fgat", "streaming=true"])
    with pytest.raises(hv.InputError, match="model: program needs 'forecast'"):
        load({"model": "program", "cycling": {"cycles": 1}})
