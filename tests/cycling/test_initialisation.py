"""The incremental update and the digital filter, against the same cycles of a linear model written out by hand."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal.windows import chebwin

import hybridvar as hv
from hybridvar.cycling.initialisation import DigitalFilter, IncrementalUpdate, dolph_weights
from hybridvar.models import Nest
from hybridvar.models.base import hooked_forecast
from tests.cycling import laboratory
from tests.marks import long

SIZE = 6
STEPS = 12
SPACE = hv.Space(hv.ring(SIZE), [hv.Variable("h", "m")], roles={"z": "h"})
M = 0.6 * np.eye(SIZE) + 0.39 * np.roll(np.eye(SIZE), 1, 0)  # one step
KINDS = {"python": {"traced": False}, "batched": {"traced": False, "batched": True}, "jax": {}}
CONFIG = {
    "method": "etkf",
    "cycling": {"cycles": 3, "members": 4, "background": "control", "keep": ["analysis", "members", "background"]},
    "observations": {"networks": {"all": {"placement": "grid", "errors": {"h": 0.1}}}, "quality_control": False},
}


def linear(kind="python", **options):
    options = {"steps": STEPS, "settle": 0, **KINDS[kind], **options}
    return hv.Model(SPACE, lambda x: x @ M.T, lambda rng: 10 * rng.standard_normal(SPACE.shape), **options)


def run(model, *settings, **arguments):
    return laboratory.run(*settings, model=model, config=CONFIG, **arguments)


def stepped(states, steps):
    return states @ np.linalg.matrix_power(M, steps).T


def kept(result, cycle):
    """Return the analysis and the members of a cycle, (1 + K, SIZE)."""
    states = result.trajectory.sel(cycle=cycle)
    return np.vstack([states["h_analysis"].values.reshape(1, SIZE), states["h_members"].values.reshape(-1, SIZE)])


def background(result, cycle):
    return result.trajectory["h_background"].sel(cycle=cycle).values.ravel()


def assert_members_were_forecast_as(result, cycle, forecasts):
    np.testing.assert_allclose(background(result, cycle), forecasts[0], atol=1e-10)
    spread = np.sqrt(forecasts[1:].var(axis=0, ddof=1).mean())
    np.testing.assert_allclose(result.history["spread_background"].sel(cycle=cycle), spread, rtol=1e-8)


@pytest.mark.parametrize(("kind", "span"), [("python", 12), ("batched", 5), *long(("jax", 4))])
def test_an_update_adds_equal_shares_of_each_increment_around_the_analysis(kind, span):
    settings = ["cycling.initialisation=iau", f"cycling.initialisation_span={30 * span} min", "cycling.noise=true"]
    result = run(linear(kind), *settings)
    before = (span + 1) // 2
    forecasts = stepped(kept(result, 0), STEPS)
    for cycle in 1, 2:
        increments = kept(result, cycle) - forecasts

        def after(steps, forecasts=forecasts, increments=increments):
            shares = [stepped(increments, steps - at) / span for at in range(1 - before, min(span - before, steps) + 1)]
            return stepped(forecasts, steps) + sum(shares)

        new = np.array([after(steps)[0] for steps in range(STEPS + 1)])
        old = np.array([stepped(forecasts[0], steps) for steps in range(STEPS + 1)])
        for name, states in ("tendency", new), ("settled_tendency", old):
            per_hour = 2 * np.abs(np.diff(states, axis=0)).mean(axis=1)
            np.testing.assert_allclose(result.history[name].sel(cycle=cycle), per_hour, atol=1e-10)
        forecasts = after(STEPS)
        assert_members_were_forecast_as(result, cycle + 1, forecasts)
    first_hour = result.history.isel(step_end=[0, 1]).mean()
    assert result.summary["noise"]["excess"] == pytest.approx(first_hour["tendency"] - first_hour["settled_tendency"])


def test_an_update_inside_the_window_adds_its_whole_increment_once():
    """In a model that stands still, nothing may be lost where the update crosses slots and the end of the window."""
    still = hv.Model(SPACE, lambda x: x, lambda rng: rng.standard_normal(SPACE.shape), STEPS, traced=False)
    config = {**CONFIG, "method": "fgat", "static": {"variables": {"h": {"sigma": 1, "length": 1}}}}
    settings = ["cycling.slots=6", "cycling.members=null", "cycling.keep=[analysis, background]"]
    settings += ["cycling.initial_error=static", "solver.tolerance=1e-9"]
    plain, updated = (
        laboratory.run(*settings, f"cycling.initialisation={name}", model=still, config=config).trajectory
        for name in ("null", "iau")
    )
    first, analysis = plain["h_analysis"].values[:2]
    assert np.abs(analysis - first).max() > 0.1
    np.testing.assert_allclose(updated["h_analysis"][1], first + 10 / 12 * (analysis - first), atol=1e-10)
    np.testing.assert_allclose(updated["h_background"][2], analysis, atol=1e-10)


@pytest.mark.filterwarnings("ignore:This window is not suitable")
@pytest.mark.parametrize("span", [4, 12, 36])
def test_the_filter_is_dolphs(span):
    window = chebwin(span + 1, 20 * np.log10(np.cosh(span * np.arccosh(1 / np.cos(np.pi / span)))))
    np.testing.assert_allclose(dolph_weights(span), window / window.sum(), atol=1e-12)
    fast = np.linspace(2 * np.pi / span, np.pi, 200)
    assert np.abs(np.exp(1j * np.outer(fast, np.arange(span + 1))) @ dolph_weights(span)).max() < 0.09


@pytest.mark.parametrize("goes_back", [False, True])
@pytest.mark.parametrize("kind", ["python", *long("jax")])
def test_a_filter_replaces_each_increment_by_a_mean_of_its_forecast(kind, goes_back):
    backward = (lambda x: x @ np.linalg.inv(M).T) if goes_back else None
    result = run(linear(kind, backward=backward), "cycling.initialisation=dfi")
    forecasts = stepped(kept(result, 0), STEPS)
    for cycle in 1, 2:
        later = [stepped(kept(result, cycle) - forecasts, STEPS + offset) for offset in range(-3, 4)]
        forecasts = stepped(forecasts, STEPS) + np.tensordot(dolph_weights(6), later, 1)
        assert_members_were_forecast_as(result, cycle + 1, forecasts)


def test_a_filter_holds_the_boundaries_and_takes_the_date_back():
    times = []

    def step(state, time):
        times.append(time / 1800)
        return state + 1

    weight = np.array([[1.0, 0, 0, 0, 0, 0]])
    nest = Nest(linear(), None, weight, onto=lambda host: 2 * host)
    model = hv.Model(
        SPACE, step, None, STEPS, nest=nest, dated=True, traced=False, backward=lambda x, t: step(x, t) - 2
    )
    bounds = np.array([-np.inf]), np.array([np.inf])
    states = np.ones((1, *SPACE.shape))
    filtered = DigitalFilter(model=model, bounds=bounds, span=4).of(states, 0 * states, 3 * states, 18000.0)
    assert times == 2 * [10, 9, 8, 9, 10, 11]
    np.testing.assert_allclose(filtered.states.ravel(), [0, 1, 1, 1, 1, 1], atol=1e-12)


def test_an_update_keeps_a_state_within_its_bounds():
    model = hv.Model(SPACE, lambda x: x, None, STEPS, traced=False)
    update = IncrementalUpdate(model=model, bounds=(np.zeros(1), np.full(1, 2)), span=4, analysis_step=0)
    states = np.array([[[[1.0, 1, 1, -1, -1, 0]]]])
    increments = np.array([[[[-3, 3, 0.5, -1, 0.5, 0]]]])
    forced, _, _ = hooked_forecast(model, states, None, 0, 6, update.forcing(increments, states, 0, 6))
    np.testing.assert_allclose(forced.ravel(), [0, 2, 1.5, -1, -0.5, 0])


@pytest.mark.parametrize("name", ["iau", "dfi"])
def test_a_run_resumes_in_the_middle_of_its_initialisation(name, tmp_path):
    settings = [f"cycling.initialisation={name}", "cycling.noise=true", "cycling.forecast_cycles=2"]
    whole = run(linear(), *settings)
    run(linear(), *settings, "cycling.cycles=1", output=tmp_path)
    resumed = run(linear(), *settings, output=tmp_path)
    xr.testing.assert_equal(resumed.history, whole.history)
    xr.testing.assert_equal(resumed.members, whole.members)


@pytest.mark.long
def test_a_run_that_could_be_compiled_is_still_initialised():
    result = laboratory.run("cycling.initialisation=iau", "cycling.keep=[analysis, members, background]")
    states = result.trajectory
    start, analyses = (states["state_members"].sel(cycle=cycle).values for cycle in (0, 1))
    halfway = laboratory.step(start)
    half = (analyses - laboratory.step(halfway)) / 2
    forecasts = laboratory.step(laboratory.step(laboratory.step(halfway) + half) + half)
    np.testing.assert_allclose(states["state_background"].sel(cycle=2), forecasts.mean(axis=0), atol=1e-10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["cycling.initialisation=dfi", "method=4dvar"], "method 4dvar, which runs the model"),
        (["cycling.initialisation=iau", "impact=true"], "impact, which runs the model"),
        (["cycling.initialisation=iau", "perturbations.rotate=true"], "rotate, which makes each member anew"),
        (["cycling.initialisation=iau", "cycling.initialisation_span=7 h"], "multiple of 30 min, from 60 to 360"),
        (["cycling.initialisation=dfi", "cycling.initialisation_span=150 min"], "multiple of 60 min, from 120 to 720"),
        (["cycling.initialisation_span=3 h"], "needs cycling.initialisation"),
    ],
)
def test_what_cannot_be_initialised_is_refused(settings, message):
    with pytest.raises(hv.InputError, match=message):
        run(linear(), *settings)


def test_a_model_needs_steps_to_be_initialised_and_a_height_to_have_noise():
    with pytest.raises(hv.InputError, match="only one in a cycle"):
        run(linear(steps=1), "cycling.initialisation=iau")
    with pytest.raises(hv.InputError, match="noise: needs a surface pressure or a height"):
        laboratory.run("cycling.noise=true")
