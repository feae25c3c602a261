"""The first states that a user gives, and the states that a run keeps."""

import numpy as np
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.commands import cycled
from hybridvar.cycling import blocks, compilable
from tests.cycling.laboratory import SIZE, SPACE, model, run, step
from tests.marks import long

EVERYTHING = "cycling.keep=[truth, background, analysis, members, spread]"
WINDOW = ["cycling.slots=2", "cycling.start=2020-01-01"]
FIRST = np.random.default_rng(0).standard_normal((6, *SPACE.shape))


@pytest.mark.parametrize("is_compiled", [True, *long(False)])
def test_the_kept_states_are_those_that_were_scored(is_compiled, monkeypatch):
    monkeypatch.setattr(compilable, "_MOST_VALUES", 400 * is_compiled)
    result = run(EVERYTHING)
    kept = result.trajectory
    assert kept["state_members"].dims == ("cycle", "member", "x")
    assert kept["time"].values.tolist() == list(range(0, 49, 6))
    np.testing.assert_allclose(kept["state_truth"][1:], step(step(kept["state_truth"].values[:-1])), atol=1e-12)
    history = result.history.squeeze("variable")
    for stage in "background", "analysis":
        error = (kept[f"state_{stage}"] - kept["state_truth"])[1:]
        np.testing.assert_allclose(np.sqrt((error**2).mean("x")), history[f"rmse_{stage}"])
    np.testing.assert_allclose(np.sqrt((kept["state_spread"][1:] ** 2).mean("x")), history["spread_analysis"])
    np.testing.assert_allclose(kept["state_members"][-1], result.members["state"])


@pytest.mark.parametrize("settings", [[], *long((WINDOW,))])
def test_a_kept_truth_is_the_nature_run_of_a_later_experiment(settings, tmp_path):
    first = run(EVERYTHING, *settings, output=tmp_path)
    again = run(f"truth.file={tmp_path}/trajectory.nc", *settings)
    xr.testing.assert_equal(again.history, first.history)
    assert again.summary["warnings"] == first.summary["warnings"]
    with pytest.raises(hv.InputError, match="is an input"):
        run(f"truth.file={tmp_path}/trajectory.nc", *settings, output=tmp_path, overwrite=True)


@pytest.mark.long
@pytest.mark.parametrize("settings", [[], WINDOW])
def test_they_are_whole_after_an_interrupt_and_after_an_extension(settings, tmp_path, monkeypatch):
    def interrupt(done, total):
        if done == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(blocks, "_LONGEST_BLOCK", 0)
    monkeypatch.setattr(cycled, "_CYCLES", 2)
    in_python = {"model": model(traced=False), "output": tmp_path}
    run(EVERYTHING, *settings, "cycling.cycles=2", **in_python)
    with pytest.raises(KeyboardInterrupt):
        run(EVERYTHING, *settings, **in_python, progress=interrupt)
    resumed = run(EVERYTHING, *settings, **in_python).trajectory
    xr.testing.assert_equal(resumed, run(EVERYTHING, *settings, model=model(traced=False)).trajectory)
    xr.testing.assert_equal(resumed, xr.load_dataset(tmp_path / "trajectory.nc", decode_timedelta=False))
    assert not (tmp_path / ".trajectory").exists()
    (tmp_path / "trajectory.nc").unlink()
    with pytest.raises(hv.InputError, match=r"trajectory\.nc: cannot be read.*--overwrite"):
        run(EVERYTHING, *settings, "cycling.cycles=9", **in_python)


@pytest.mark.long
def test_what_cannot_be_kept_or_resumed_is_refused(tmp_path):
    with pytest.raises(hv.InputError, match="no ensemble, and so no spread"):
        run("method=3dvar", "static.variables.state={sigma: 1, length: 1}", "cycling.keep=spread")
    (tmp_path / "trajectory.nc").write_text("the user's own")
    with pytest.raises(hv.InputError, match=r"such as trajectory\.nc"):
        run(EVERYTHING, output=tmp_path)
    run("cycling.keep=analysis", output=tmp_path, overwrite=True)
    with pytest.raises(hv.InputError, match="holds no truth"):
        run(f"truth.file={tmp_path}/trajectory.nc")
    smaller = model(np.negative, hv.Space(hv.ring(SIZE - 2), SPACE.variables), traced=False)
    with pytest.raises(hv.InputError, match=r"checkpoint has 7 states of the shape \(1, 1, 12\)"):
        run("cycling.keep=analysis", "cycling.cycles=9", model=smaller, output=tmp_path)


def test_a_twin_starts_from_a_given_ensemble(tmp_path):
    hv.to_dataset(SPACE, FIRST).to_netcdf(tmp_path / "first.nc")
    kept = run(EVERYTHING, f"input.ensemble={tmp_path}/first.nc", "cycling.members=null").trajectory
    np.testing.assert_allclose(kept["state_members"][0], FIRST[:, 0, 0])
    np.testing.assert_allclose(kept["state_background"][1], step(step(FIRST)).mean(axis=0)[0, 0])
    xr.testing.assert_equal(kept["state_truth"], run(EVERYTHING).trajectory["state_truth"])
