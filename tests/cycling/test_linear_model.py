"""On a linear model the methods coincide. The oracle is one dense least-squares problem over all times."""

import json
from functools import cache

import jax
import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import hybridvar
from hybridvar import InputError
from hybridvar.config import load
from hybridvar.cycling import loop
from hybridvar.factories.experiment import build_experiment
from tests.cases import misfit
from tests.marks import long

SIZE, SLOTS, SPEED, DAMPING = 15, 3, 0.7, 0.02
CONFIG = {
    "model": {
        "name": "advection",
        "parameters": {"size": SIZE, "speed": SPEED, "damping": DAMPING, "steps": 2 * SLOTS},
    },
    "cycling": {"cycles": 1, "slots": SLOTS, "seed": 3, "initial_error": "static"},
    "observations": {
        "networks": {
            "buoys": {"count": 4, "when": "all", "errors": {"tracer": 0.5}},
            "ships": {"count": 5, "placement": "moving", "errors": {"tracer": 0.8}},
        },
        "quality_control": False,
    },
    "static": {"variables": {"tracer": {"sigma": 1.3, "length": 1.0}}},
    "solver": {"tolerance": 1e-10},
}
ERROR = "model_error={variables: {tracer: {sigma: 0.3, length: 0.7}}}"
FULL = f"cycling.members={SIZE + 1}"
UNLOCALISED = [FULL, "hybrid.static_weight=0", "localization=none"]


def run(method, *settings, **arguments):
    return hybridvar.run(CONFIG, settings=[f"method={method}", *settings], **arguments)


def correlation(length):
    gaps = np.subtract.outer(*[np.arange(SIZE)] * 2)[..., None] + SIZE * np.arange(-3, 4)
    total = np.exp(-(gaps**2) / (2 * length**2)).sum(axis=-1)
    return total / total[0, 0]


def shift(slots):
    """The band-limited solution, as a sum of cosines."""
    gaps = np.subtract.outer(*[np.arange(SIZE)] * 2)[..., None] - 2 * SPEED * slots
    return np.exp(-2 * DAMPING * slots) * np.cos(2 * np.pi * gaps * np.arange(-7, 8) / SIZE).mean(axis=-1)


@cache
def given(cycles):
    """The first state, and H, y and R over all the times of these cycles."""
    with jax.enable_x64(True):
        experiment = build_experiment(load(CONFIG, ["method=3dvar"]))
        first = state = experiment.start()
        rows, values, errors = [], [], []
        for cycle in range(cycles):
            state, record = loop.cycle(experiment, state)
            reports = record.reports.observations
            for x, slot in zip(reports.x, reports.slot, strict=True):
                rows.append(np.zeros((cycles * SLOTS + 1, SIZE)))
                rows[-1][cycle * SLOTS + slot, [int(x), (int(x) + 1) % SIZE]] = 1 - x % 1, x % 1
            values += list(reports.value)
            errors += list(reports.error)
    return first.states[0].ravel(), np.reshape(rows, (len(rows), -1)), np.array(values), np.diag(errors) ** 2


def posterior(cycles=1, model_error=False, covariance=None):
    """The mean at every time given all observations, and the variance at the last."""
    first, operator, values, errors = given(cycles)
    times = range(cycles * SLOTS + 1)
    carried = np.block([[shift(late - early) * (late >= early) for early in times] for late in times])
    sources = np.kron(np.diag([0] + [model_error] * (len(times) - 1)), 0.3**2 * correlation(0.7))
    sources[:SIZE, :SIZE] = 1.3**2 * correlation(1.0)
    prior, total = carried[:, :SIZE] @ first, carried @ sources @ carried.T if covariance is None else covariance
    gain = total @ operator.T @ np.linalg.inv(operator @ total @ operator.T + errors)
    mean = prior + gain @ (values - operator @ prior)
    return mean.reshape(-1, SIZE), np.diag(total - gain @ operator @ total)[-SIZE:]


@pytest.mark.parametrize(
    ("method", "settings", "cycles"),
    [
        ("kf", [], 3),
        ("ekf", [], 3),
        ("rrkf", [f"kalman.rank={SIZE}"], 3),
        ("etkf", [FULL], 3),
        ("etkf", [FULL, "cycling.analysis_slot=3"], 3),
        ("4denvar", UNLOCALISED, 3),
        ("4denvar", [*UNLOCALISED, "solver.method=cg", "cycling.analysis_slot=1"], 3),
        ("hybrid_4dvar", UNLOCALISED, 3),
        ("hybrid_4dvar", [FULL, "localization=none"], 1),
        ("4dvar", [], 1),
        ("4dvar", ["solver.method=cg", "solver.outer_loops=3"], 1),
    ],
)
def test_each_equals_the_kalman_filter_at_the_end_of_the_window(method, settings, cycles):
    result, (mean, variance) = run(method, f"cycling.cycles={cycles}", *settings), posterior(cycles)
    assert misfit(result.analysis["tracer"], mean[-1]) < 1e-6
    if method != "4dvar":
        assert result.history["spread_analysis"][-1].item() == pytest.approx(np.sqrt(variance.mean()), 1e-6)
    if method not in ("kf", "ekf", "rrkf"):
        assert misfit(result.window["tracer"], mean[-SLOTS - 1 :]) < 1e-6


@pytest.mark.parametrize(
    ("method", "settings", "cycles"),
    [
        ("rts", [], 2),
        ("weak_4dvar", [], 1),
        ("weak_4dvar", ["solver.method=cg"], 1),
        ("hybrid_weak_4dvar", UNLOCALISED, 1),
    ],
)
def test_the_weak_constraint_and_the_smoother_give_the_best_estimate_at_every_time(method, settings, cycles):
    window = run(method, ERROR, f"cycling.cycles={cycles}", *settings).window
    assert misfit(window["tracer"], posterior(cycles, True)[0][-SLOTS - 1 :]) < 1e-6
    assert window["slot"].values.tolist() == pytest.approx([-6, -4, -2, 0])


def test_the_reduced_rank_filter_takes_model_error_and_nears_the_full_one_with_rank():
    full = posterior(3, True)[0][-1]
    errors = [
        misfit(run("rrkf", ERROR, "cycling.cycles=3", f"kalman.rank={rank}").analysis["tracer"], full)
        for rank in (3, 9, 99)
    ]
    assert errors[0] > errors[1] > 1e-6 > errors[2]


def test_fgat_keeps_one_increment_and_3dvar_also_ignores_the_times():
    first, operator, values, errors = given(1)
    static = 1.3**2 * correlation(1.0)
    persistent = posterior(covariance=np.kron(np.ones((SLOTS + 1, SLOTS + 1)), static))[0]
    assert misfit(run("fgat").analysis["tracer"], shift(1) @ persistent[2]) < 1e-6

    folded, background = operator.reshape(len(operator), -1, SIZE).sum(axis=1), shift(2) @ first
    weights = np.linalg.solve(folded @ static @ folded.T + errors, values - folded @ background)
    for method in "3dvar", "oi":
        assert misfit(run(method).analysis["tracer"], shift(1) @ (background + static @ folded.T @ weights)) < 1e-6


def test_the_stochastic_filters_near_the_kalman_filter_with_many_members():
    mean, variance = posterior()
    result = run("enkf", "cycling.members=2000")
    assert misfit(result.analysis["tracer"], mean[-1]) < 1e-6  # the members have exactly B, and the noise is centred
    assert result.history["spread_analysis"].item() == pytest.approx(np.sqrt(variance.mean()), 0.03)

    vague = "observations.error_factors={buoys: 4, ships: 4}"
    exact, particles = run("kf", vague), run("pf", vague, "cycling.members=20000")
    spread = exact.history["spread_analysis"].item()
    assert np.abs(particles.analysis["tracer"] - exact.analysis["tracer"]).max() < 0.1 * spread
    assert particles.history["spread_analysis"].item() == pytest.approx(spread, 0.03)
    assert any("degenerate" in line for line in run("pf", "cycling.members=5").summary["warnings"])


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("rts", [ERROR]),
        ("rrkf", ["kalman.rank=4"]),
        ("enkf", [FULL]),
        ("hybrid_4dvar", [FULL, "localization.length=3"]),
    ],
)
def test_a_restart_changes_nothing(method, settings, tmp_path):
    run(method, *settings, "cycling.cycles=2", output=tmp_path, report=False)
    resumed = run(method, *settings, "cycling.cycles=4", output=tmp_path, report=method == "rts")
    whole = run(method, *settings, "cycling.cycles=4")
    xr.testing.assert_equal(resumed.history, whole.history)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "window.nc"), whole.window)


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("kf", ["model.parameters.size=2001"], "at most 2,000 values.*Use rrkf"),
        ("rts", ["model.parameters.size=2001"], "at most 2,000 values"),
        ("oi", ["observations.networks.buoys.count=4000"], "at most 10,000 observations.*Use 3dvar"),
        ("enkf", [FULL, "observations.networks.buoys.count=4000"], "at most 10,000 observations.*Use letkf"),
        ("3dvar", ["model.parameters.size=2001", "static={climatology: true}"], "climatology.*at most 2,000"),
        ("rrkf", [], "kalman.rank"),
        ("weak_4dvar", [], "model_error"),
        ("4dvar", ["cycling.slots=4"], "4 does not divide the model's 6 steps"),
        ("4dvar", ["observations.huber=true", "solver.method=cg"], "non-quadratic"),
        ("4d-var", [], "Did you mean '4dvar'"),
    ],
)
def test_refusals_say_what_to_do(method, settings, message):
    with pytest.raises(InputError, match=message):
        run(method, *settings)


def test_settings_of_another_method_are_named():
    (warning,) = run("4dvar", ERROR, "kalman.rank=3").summary["warnings"]
    assert "model_error, kalman.rank" in warning


def test_the_smoother_fits_the_biases_to_what_it_leaves(tmp_path):
    _, operator, values, errors = given(1)
    run("rts", "observations.bias={by: type, anchors: [ships]}", output=tmp_path, report=False)
    residual = (values - operator @ posterior()[0].ravel())[errors.diagonal() == 0.25]
    (bias,) = json.loads((tmp_path / "bias.json").read_text())["biases"]
    assert bias["coefficients"] == pytest.approx(
        [residual.sum() / (len(residual) + 1)], 1e-5
    )  # the prior is one report


def test_the_buddy_check_of_a_kalman_filter_goes_by_the_static_covariance():
    first, operator, values, errors = given(1)
    innovation = values - operator @ np.concatenate([shift(slot) @ first for slot in range(SLOTS + 1)])
    static = np.kron(np.eye(SLOTS + 1), 1.3**2 * correlation(1.0))
    precision = np.linalg.inv(operator @ static @ operator.T + errors)
    largest = np.max(np.abs(precision @ innovation) / np.sqrt(precision.diagonal()))
    for factor, rejected in (0.99, 1), (1.01, 0):
        checks = f"observations.quality_control={{background: false, buddy: {factor * largest}}}"
        assert run("kf", checks).history["rejected"].item() == rejected


@pytest.mark.long
def test_4dvar_lets_the_increment_at_the_start_fade_away_from_the_reports():
    first, operator, values, errors = given(1)
    rows = errors.diagonal() == 0.25
    operator, values, errors = operator[rows], values[rows], errors[np.ix_(rows, rows)]
    weights = operator.reshape(len(operator), -1, SIZE).sum(axis=1)
    places = [left + row[(left + 1) % SIZE] for row in weights for left in np.flatnonzero(row * np.roll(row, -1))]
    gaps = np.abs(np.subtract.outer(np.arange(SIZE), places))
    fading = np.sin(np.pi * np.clip(1 - np.minimum(gaps, SIZE - gaps).min(axis=1) / 2, 0, 0.5)) ** 2
    carried = np.vstack([shift(slot) for slot in range(SLOTS + 1)])
    total = carried @ (np.outer(fading, fading) * 1.3**2 * correlation(1.0)) @ carried.T
    weights = np.linalg.solve(operator @ total @ operator.T + errors, values - operator @ carried @ first)
    result = run("4dvar", "static.reach=2", "observations.exclude={type: ships}")
    assert fading.min() == 0
    assert misfit(result.window["tracer"].values.ravel(), carried @ first + total @ operator.T @ weights) < 1e-6


def test_4dvar_stays_in_double_precision_and_says_so():
    result = run("4dvar", "solver.precision=single", "solver.tolerance=1e-4")
    assert "no effect: solver.precision" in result.summary["warnings"][0]
    xr.testing.assert_equal(result.window, run("4dvar", "solver.tolerance=1e-4").window)


CORRELATED = "observations.correlations={buoys: {length: 4}}"


def correlated_reports(cycles, *settings):
    """Yield the buoys' errors in each cycle, with their correlation, against a truth of zeros."""
    with jax.enable_x64(True):
        twin = build_experiment(load(CONFIG, ["method=3dvar", CORRELATED, *settings])).twin
        for cycle in range(1, cycles + 1):
            reports = twin.observe(cycle, [np.zeros((1, 1, SIZE))] * (SLOTS + 1)).observations[: 4 * SLOTS]
            gaps = np.abs(np.subtract.outer(reports.x, reports.x))
            yield reports.value, np.exp(-np.minimum(gaps, SIZE - gaps) / 4) * np.equal.outer(reports.slot, reports.slot)


@pytest.mark.long
def test_a_twin_draws_correlated_errors():
    errors, correlations = zip(*correlated_reports(300), strict=True)
    by_slot = np.reshape(errors, (-1, 4))
    assert np.abs(np.cov(by_slot.T) / 0.25 - correlations[0][:4, :4]).max() < 0.15 < correlations[0][0, 1:].max() / 2


@pytest.mark.parametrize("method", ["kf", *long("4dvar")])
def test_a_twin_analyses_with_the_correlations_that_it_draws(method):
    first, operator, values, errors = given(1)
    ((correlated, buoys),) = correlated_reports(1)
    ((independent, _),) = correlated_reports(1, "observations.correlations.buoys.length=1e-6")
    values = values + np.pad(correlated - independent, (0, 5))
    errors = scipy.linalg.block_diag(0.25 * buoys, errors[-5:, -5:])
    carried = np.vstack([shift(slot) for slot in range(SLOTS + 1)])
    total = carried @ (1.3**2 * correlation(1.0)) @ carried.T
    weights = np.linalg.solve(operator @ total @ operator.T + errors, values - operator @ carried @ first)
    expected = carried @ first + total @ operator.T @ weights
    assert misfit(run(method, CORRELATED).analysis["tracer"], expected[-SIZE:]) < 1e-6


def innovations_of_one_window(model_error, scale=1.0):
    """The covariance of the trajectory, H, d and S."""
    first, operator, values, errors = given(1)
    times = range(SLOTS + 1)
    carried = np.block([[shift(late - early) * (late >= early) for early in times] for late in times])
    sources = np.kron(np.diag([0] + [model_error] * SLOTS), 0.3**2 * correlation(0.7))
    sources[:SIZE, :SIZE] = (1.3 * scale) ** 2 * correlation(1.0)
    total = carried @ sources @ carried.T
    innovation = values - operator @ carried[:, :SIZE] @ first
    return total, operator, innovation, operator @ total @ operator.T + errors


@pytest.mark.parametrize("method", ["rts", *long("kf", "rrkf")])
def test_a_kalman_filters_error_influence_and_impact_are_those_of_the_whole_window(method):
    total, operator, _, covariance = innovations_of_one_window(model_error=True)
    result = run(method, ERROR, "analysis_error=true", "impact=true", *[f"kalman.rank={SIZE}"] * (method == "rrkf"))
    assert misfit(result.analysis_error["tracer"], np.sqrt(posterior(1, True)[1])) < 1e-6
    assert result.summary["impact"]["estimated"] == pytest.approx(result.summary["impact"]["actual"], 1e-6)

    slot = np.abs(operator).argmax(axis=1) // SIZE
    observed = operator @ total @ operator.T
    dfs = 0.0
    for report in range(len(slot)):
        known = np.full(len(slot), True) if method == "rts" else slot <= slot[report]
        response = np.linalg.solve(covariance[np.ix_(known, known)], observed[known, report])
        dfs += response[np.count_nonzero(known[:report])]
    assert result.summary["dfs"] == pytest.approx(dfs, 1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
@pytest.mark.parametrize(("method", "settings"), [("4dvar", []), ("weak_4dvar", [ERROR])])
def test_a_fit_of_4dvar_finds_the_likeliest_scale(method, settings):
    def misfit_at(scale):
        *_, innovation, covariance = innovations_of_one_window(bool(settings), scale)
        return innovation @ np.linalg.solve(covariance, innovation) + np.linalg.slogdet(covariance)[1]

    tuning = "tuning={method: likelihood, parameters: [static.scale], rounds: 1}"
    fitted = hybridvar.tune(CONFIG, settings=[f"method={method}", "cycling.spin_up=0", tuning, *settings])
    assert fitted.best["static.scale"] == pytest.approx(min(np.geomspace(0.1, 10, 600), key=misfit_at), 2e-2)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
@pytest.mark.parametrize(("method", "settings"), [("kf", []), ("etkf", [FULL])])
def test_a_fit_of_a_filter_finds_a_wrong_observation_error(method, settings):
    key = "observations.error_factors.buoys"
    tuning = f"tuning={{method: likelihood, parameters: [{key}], rounds: 3}}"
    common = [f"method={method}", "cycling.cycles=40", "cycling.spin_up=0", f"{key}=0.5", tuning]
    assert hybridvar.tune(CONFIG, settings=[*common, *settings]).best[key] == pytest.approx(1, abs=0.12)
