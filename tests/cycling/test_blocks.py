"""Compiled blocks of cycles against the same cycles one at a time."""

import pytest
import xarray as xr
import yaml

import hybridvar
from hybridvar.cycling import blocks, compilable
from tests.marks import long

SPARSE = "observations={networks: {a: {count: 25, errors: {state: 1}, gross: {share: 0.1}}, "
SPARSE += "b: {count: 9, errors: {state: 2}, bias: {state: 0.5}, site_bias: {state: 1}}}}"


def run(name, cycles, *settings, **arguments):
    settings = [f"cycling.cycles={cycles}", "cycling.spin_up=0", "cycling.initial_error=0.1", *settings]
    return hybridvar.run(yaml.safe_load(hybridvar.example(name)), settings=settings, report=False, **arguments)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("lorenz96_etkf", []),
        ("lorenz96_hirlam", []),
        *long(("lorenz96_3dvar", []), ("lorenz96_3dvar", [SPARSE, "observations.quality_control=true"])),
        ("lorenz96_hybrid_letkf", [SPARSE, "observations.quality_control=true", "solver.method=cg"]),
        ("lorenz96_hybrid_letkf", [SPARSE, "observations.quality_control=true", "cycling.background=control"]),
        (
            "lorenz96_letkf",
            [SPARSE, "hybrid.ensemble_scale=1.05", "model.truth.forcing=8.5", "perturbations.inflation=1.8"],
        ),
    ],
)
def test_every_score_and_state_is_the_same(name, settings, monkeypatch):
    calls, original = [], blocks.run_cycles
    monkeypatch.setattr(blocks, "run_cycles", lambda *arguments: calls.append(1) or original(*arguments))
    compiled = run(name, 15, *settings)
    monkeypatch.setattr(compilable, "_MOST_VALUES", 0)
    plain = run(name, 15, *settings)
    assert len(calls) == 1
    assert plain.history["rejected"].any() == bool(settings)
    for part in "history", "analysis", "increment", "members":
        if getattr(plain, part) is None:
            assert getattr(compiled, part) is None
        else:
            xr.testing.assert_allclose(getattr(compiled, part), getattr(plain, part), rtol=1e-7, atol=1e-9)
    assert dict(compiled.history.dtypes) == dict(plain.history.dtypes)


def test_a_restart_inside_a_block_changes_no_bit(tmp_path):
    run("lorenz96_letkf", 130, output=tmp_path)
    xr.testing.assert_equal(run("lorenz96_letkf", 260, output=tmp_path).history, run("lorenz96_letkf", 260).history)


@pytest.mark.parametrize(
    ("name", "settings"), [("lorenz96_etkf", ["perturbations={inflation: 1.1}"]), ("lorenz96_hirlam", [])]
)
def test_a_run_goes_on_from_the_bits_that_the_compiled_loop_carries(name, settings, tmp_path):
    settings = [SPARSE, "cycling.members=6", *settings]
    for cycles in 1, 7, 12:
        resumed = run(name, cycles, *settings, output=tmp_path)
    whole = run(name, 12, *settings)
    for part in "history", "analysis", "increment", "members":
        xr.testing.assert_equal(getattr(resumed, part), getattr(whole, part))


def test_a_blow_up_inside_a_block_is_named_and_the_cycles_before_it_are_kept(tmp_path):
    with pytest.raises(hybridvar.DivergenceError, match=r"blew up in cycle (\d+)") as error:
        run("lorenz96_etkf", 100, "hybrid.ensemble_scale=2", "observations.errors.state=1e6", output=tmp_path)
    kept = xr.load_dataset(tmp_path / "history.nc").sizes["cycle"]
    assert kept > 2
    assert f"cycle {kept + 1}." in str(error.value)
