"""Models that are plain Python, against the same model in JAX."""

import random
import runpy
from pathlib import Path
from pickle import loads

import numpy as np
import pytest
import xarray as xr
from loky.backend.reduction import dumps

import hybridvar as hv
from hybridvar.config import load
from tests.cycling.laboratory import CONFIG, SPACE, model, run, step
from tests.marks import long
from tests.test_docs import follow

STATIC = "static.variables.state={sigma: 0.3, length: 1}"
HYBRID = ["method=hybrid", STATIC, "localization.length=2"]
PARTS = "history", "analysis", "increment", "members"


def in_numpy(state):
    return step(np.asarray(state))


def in_place(state):
    state[:] = step(state)
    return state


def in_xarray(state):
    return hv.to_dataset(SPACE, step(state))["state"].expand_dims(["field", "y"])


BUFFER = np.zeros(SPACE.shape)


def into_one_buffer(state):
    BUFFER[:] = step(state)
    state[:] = np.nan
    return BUFFER


def assert_same(first, second, compare=xr.testing.assert_equal, **tolerance):
    for part in PARTS:
        if getattr(first, part) is not None:
            compare(getattr(first, part), getattr(second, part), **tolerance)


@pytest.fixture(scope="module")
def in_jax():
    return run()


@pytest.mark.parametrize(
    ("function", "batched"), [(in_place, False), (in_place, True), (into_one_buffer, False), *long((in_xarray, False))]
)
def test_a_python_step_gives_the_scores_of_its_twin_in_jax(in_jax, function, batched):
    result = run(model=model(function, traced=False, batched=batched))
    assert_same(result, in_jax, xr.testing.assert_allclose, rtol=1e-8, atol=1e-10)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        ["method=3dvar", STATIC],
        ["method=pf"],
        ["method=ienks"],
        ["method=sekf", "kalman.perturbation=0.01", "static.variables.state={sigma: 0.3}", "cycling.slots=2"],
        [*HYBRID, "hybrid.time_shift=3 h", "impact=ensemble", "diagnostics=true"],
        [*HYBRID, "method=4denvar", "cycling.slots=2", "cycling.forecast_cycles=2", "perturbations.method=breeding"],
    ],
    ids=lambda settings: settings[-1],
)
def test_every_method_without_an_adjoint_takes_it(settings):
    result = run(*settings, model=model(in_numpy, traced=False))
    assert_same(result, run(*settings), xr.testing.assert_allclose, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "setting", ["method=4dvar", "method=ekf", "method=sekf", "perturbations.method=singular_vectors", "impact=adjoint"]
)
def test_what_needs_an_adjoint_refuses_it_by_name(setting):
    key, _, name = setting.partition("=")
    with pytest.raises(hv.InputError, match=f"{key if key == 'impact' else name}: needs .* traced=False"):
        run(*HYBRID, setting, model=model(in_numpy, traced=False))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (in_numpy, {}, "JAX cannot trace its step.*give hybridvar.Model traced=False"),
        (in_place, {}, "traced=False"),
        (lambda state, rng: state + rng.normal(), {}, "traced=False"),
        (lambda state: state + random.random(), {}, "the same in every step.*traced=False"),
        (lambda state: state + np.random.default_rng().normal(size=12), {}, "the same in every step"),
        (lambda state: state[0], {"traced": False}, r"must return \(fields, ny, nx\) = \(1, 1, 12\), not \(1, 12\)"),
        (lambda state: None, {"traced": False}, "must return one array"),
        (lambda state: 1 / 0, {"traced": False}, "the model's step raised ZeroDivisionError"),
        (
            lambda state: state[5],
            {"traced": False, "batched": True},
            r"IndexError.* given \(members, fields, ny, nx\) = \(2, 1, 1, 12\), because of batched=True",
        ),
        (step, {"steps": 0}, "whole number of steps"),
        (np.zeros(12), {}, "step and initial must be functions"),
    ],
)
def test_a_faulty_step_is_named(function, options, message):
    with pytest.raises(hv.InputError, match=message):
        run(model=model(function, **options))


@pytest.mark.parametrize(
    ("grid", "variables", "message"),
    [
        (3, SPACE.variables, "needs a grid"),
        (SPACE.grid, ["x", "y"], "needs a list of variables"),
        (SPACE.grid, hv.Variable("x"), "needs a list of variables"),
    ],
)
def test_a_space_says_what_it_is_made_of(grid, variables, message):
    with pytest.raises(hv.InputError, match=message):
        hv.Space(grid, variables)


def test_an_observed_variable_that_3dvar_cannot_move_is_named():
    pair = model(space=hv.Space(SPACE.grid, [*SPACE.variables, hv.Variable("other")]))
    result = run("method=3dvar", STATIC, "observations.networks.all.errors.other=1", model=pair)
    assert not result.increment["other"].any()
    assert [line for line in result.summary["warnings"] if "static.variables has no entry for other," in line]


def test_the_ending_of_a_file_is_no_part_of_a_module(tmp_path):
    (tmp_path / "mine.py").touch()
    with pytest.raises(hv.InputError, match=r"leave out '\.py', as in mine:build"):
        hv.run(CONFIG | {"model": {"name": "mine.py:build", "folder": tmp_path}})


UNSEEDED = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("function", "mixes"),
    [
        (lambda members: np.roll(members, 1), True),
        (lambda members: members - members.mean(), True),
        (lambda members, rng: np.roll(members, 1, axis=-1) + rng.normal(size=members.shape), False),
        (lambda members: members + UNSEEDED.normal(size=members.shape), False),
    ],
)
def test_a_batched_step_that_mixes_its_members_is_named(function, mixes):
    summary = run("cycling.cycles=1", model=model(function, traced=False, batched=True)).summary
    assert any("mixes its members" in warning for warning in summary["warnings"]) == mixes


def with_generator(state, rng):
    return step(state) + 0.1 * rng.standard_normal(state.shape)


def with_global_noise(state):
    return step(state) + 0.1 * np.random.standard_normal(state.shape) + 0.01 * random.random()


@pytest.mark.parametrize(
    ("function", "settings"), [(with_generator, []), *long((with_global_noise, []), (with_generator, ["method=enkf"]))]
)
def test_a_noisy_model_resumes_to_the_same_bits(function, settings, tmp_path):
    noisy = model(function, traced=False)
    before = np.random.get_state()[1].copy(), random.getstate()
    run(*settings, "cycling.cycles=3", model=noisy, output=tmp_path)
    assert_same(run(*settings, model=noisy, output=tmp_path), run(*settings, model=noisy))
    np.testing.assert_array_equal(np.random.get_state()[1], before[0])
    assert random.getstate() == before[1]


@pytest.mark.long
def test_no_two_forecasts_share_their_noise():
    draws = []

    def recording(state, rng):
        draws.append(rng.random())
        return step(state)

    for seed in 1, 2:
        run(f"cycling.seed={seed}", model=model(recording, traced=False))
    assert len(set(draws)) == len(draws) > 2 * 8 * 8 * 2


@pytest.mark.long
def test_a_blow_up_in_python_is_named_and_the_cycles_before_it_are_kept(tmp_path):
    calls = []

    def failing(members):
        calls.append(len(members))
        members = step(members)
        members[3:4] *= np.inf if calls.count(7) > 8 else 1
        return members

    with pytest.raises(hv.DivergenceError, match="member 2 blew up in cycle 5"):
        run(model=model(failing, traced=False, batched=True), output=tmp_path)
    assert xr.load_dataset(tmp_path / "history.nc").sizes["cycle"] == 4


@pytest.mark.long
def test_a_given_model_is_not_in_the_stored_configuration(tmp_path):
    run(output=tmp_path)
    with pytest.raises(hv.InputError, match="was a Python object"):
        hv.run(tmp_path / "config.yaml", output=tmp_path / "again")
    with pytest.raises(hv.InputError, match="'parameters' is for the arguments of a function"):
        run("model.parameters.size=3")
    with pytest.raises(hv.InputError, match=r"model must be a hybridvar\.Model, not function"):
        run(model=step)


@pytest.mark.long
def test_a_given_model_serves_a_study_a_sweep_and_the_checks():
    config = CONFIG | {"model": model(with_generator, traced=False)}
    study = hv.run(config | {"study": {"runs": {"plain": {}, "wide": {"perturbations.inflation": 1.2}}}})
    assert_same(study.runs["plain"], hv.run(config))
    tuning = {
        "tuning": {"method": "sweep", "parameters": {"perturbations.inflation": [1, 3]}},
        "parallel": {"workers": 1},
    }
    assert hv.tune(config | tuning).best == {"perturbations.inflation": 1}
    assert loads(dumps(load(config))).model.given.space.shape == SPACE.shape  # as it goes to a worker
    assert hv.check(config).passed
    unseeded = np.random.default_rng(0)
    table = hv.check(CONFIG | {"model": model(lambda state: state + unseeded.normal(), traced=False)}).table
    assert table.name[~table.passed].tolist() == ["model: repeats its forecast"]


@pytest.mark.long
def test_the_manuals_model_in_numpy(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    follow("docs/laboratory.md", None)
    runpy.run_path("plain.py")
    assert 0.15 < float(capsys.readouterr().out) < 0.35  # the reports' error is 1


@pytest.mark.long
def test_the_manuals_emulator_in_pytorch(tmp_path, monkeypatch, capsys):
    torch = pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    follow("docs/laboratory.md", None)
    assert len(Path("emulator.py").read_text("utf-8").splitlines()) < 25
    runpy.run_path("emulator.py")
    assert 0.15 < float(capsys.readouterr().out) < 0.6  # the reports' error is 1
    noisy = model(lambda state: step(torch.from_numpy(state).numpy()) + 0.1 * torch.randn(12).numpy(), traced=False)
    assert_same(run(model=noisy), run(model=noisy))
    tracked = model(lambda state: torch.tensor(step(state), requires_grad=True), traced=False)
    assert_same(run(model=tracked), run(model=model(traced=False)))
    with pytest.raises(hv.InputError, match="traced=False"):
        run(model=model(lambda state: torch.from_numpy(state).tanh()))


def test_a_run_that_resumes_says_if_the_users_statements_have_changed(tmp_path):
    source = "from tests.cycling.laboratory import model\ndef build():\n    return model(traced=False, steps=2)\n"
    config = CONFIG | {"model": {"name": "mine:build", "folder": tmp_path}}

    def warns_of(text, cycles, **arguments):
        (tmp_path / "mine.py").write_text(text)
        result = run(f"cycling.cycles={cycles}", model=None, config=config, output=tmp_path / "out", **arguments)
        return any("mine.py has changed" in line for line in result.summary["warnings"])

    changed = source.replace("steps=2", "steps=3")
    assert not warns_of(source, 2)
    assert not warns_of(f"# A comment.\n\n{source}", 3)
    assert warns_of(changed, 3)  # which is finished
    assert warns_of(changed, 4)
    assert warns_of(changed, 5)  # since its first cycles are still those of the earlier code
    assert not warns_of(changed, 5, overwrite=True)
    assert not warns_of(changed, 6)
