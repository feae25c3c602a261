"""Nonlinear operators and Huber's norm, against a general minimiser on the dense nonlinear cost."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import yaml

import hybridvar
from hybridvar import InputError
from hybridvar.observations.remote.idealised import brightness_temperature
from tests.cases import LEVELS, Case, misfit
from tests.marks import long

CODE = """
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

def product(t, sst, *, pressure, factor: float = 1.0):
    return factor * t * jnp.tanh(sst / 3) + pressure / 1e5

def root(sst):
    return jnp.sqrt(sst)

def with_numpy(sst):
    return np.exp(sst)

@jax.custom_vjp
def broken(sst):
    return sst**2
broken.defvjp(lambda sst: (sst**2, sst), lambda sst, change: (3 * sst * change,))

@jax.custom_jvp
def slipping(state):
    return jnp.roll(state, 1, axis=-1) * 0.9
slipping.defjvp(lambda states, changes: (slipping(*states), 0.9 * changes[0]))

def model():
    import hybridvar
    space = hybridvar.Space(hybridvar.ring(8), [hybridvar.Variable("state")])
    return hybridvar.Model(space, slipping, lambda rng: rng.standard_normal(space.shape), settle=0)
"""


@pytest.fixture
def code(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(CODE)
    monkeypatch.chdir(tmp_path)


def rows_for(case, variable):
    """H at the case's places, as if every row observed this variable, or this one of the seven fields."""
    horizontal = case.H.reshape(len(case.H), 7, -1).sum(axis=1)
    if isinstance(variable, int):
        vertical = np.tile(np.eye(7)[variable], (len(case.H), 1))
    else:
        vertical, start = np.zeros((len(case.H), 7)), 3 * case.names.index(variable)
        for level, hat in enumerate(np.eye(3)):
            vertical[:, start + level] = np.interp(-np.log(case.table["pressure"] / 100), -np.log(LEVELS), hat)
    return (vertical[:, :, None] * horizontal[:, None, :]).reshape(len(case.H), -1)


def best_increment(case, observe, values, norm=lambda size: size**2 / 2):
    """By finite differences, within the span of the covariance."""
    eigenvalues, vectors = np.linalg.eigh(case.hybrid_covariance())
    root, background = vectors * np.sqrt(np.maximum(eigenvalues, 0)), case.members.mean(axis=0).ravel()

    def cost(control):
        return control @ control / 2 + norm(np.abs(values - observe(background + root @ control)) / case.error).sum()

    minimum = scipy.optimize.minimize(cost, np.zeros(len(root)), jac="3-point", method="L-BFGS-B", tol=1e-13)
    return root @ minimum.x, minimum.fun


def small():
    case = Case(count=12, ny=4, nx=5)
    case.table["pressure"] = np.linspace(310e2, 840e2, 12)
    return case


def assert_minimum(case, name, observe, keys, **arguments):
    values = observe(case.members.mean(axis=0).ravel()) + 0.7 * case.innovation
    table = case.table.assign(variable=name, value=values)
    config = case.config(observations={"operators": {name: keys}})
    result, (increment, cost) = (
        case.analyse(config, observations=table, **arguments),
        best_increment(case, observe, values),
    )
    assert misfit(case.flat(result.increment), increment) < 2e-3
    assert result.summary["cost"]["final"] == pytest.approx(cost, 1e-4)
    assert misfit(result.feedback["an_depar"], values - observe(case.flat(result.analysis))) < 1e-9
    assert result.summary["departures"]["used"][name]["count"] == 12
    assert hybridvar.check(config, ensemble=case.ensemble, observations=table).passed
    return config, table, result


@pytest.mark.long
def test_wind_speed_is_relinearised_to_the_nonlinear_minimum(tmp_path):
    case = small()
    case.members[:, :3] += 2.5
    case.ensemble = case.dataset(case.members, "member")
    u, v = rows_for(case, "t"), rows_for(case, "rh")

    def speed(state):
        return np.hypot(u @ state, v @ state)

    keys = {"function": "wind_speed", "variables": ["t", "rh"]}
    config, table, result = assert_minimum(case, "ff", speed, keys, output=tmp_path)
    assert result.summary["converged"]
    once = case.analyse(config, observations=table, settings=["solver.outer_loops=1"])
    assert once.summary["cost"]["final"] > result.summary["cost"]["final"] + 1e-3

    members = np.stack([speed(member.ravel()) for member in case.members], axis=1)
    transform = hybridvar.etkf_transform(table["value"].to_numpy()[:, None] - members, case.error)
    renewed = case.flat(result.members, "member").T - case.flat(result.analysis)[:, None]
    assert misfit(renewed, case.perturbations @ transform) < 1e-9

    plain = case.config(input={"roles": {"u": "t", "v": "rh"}})
    unasked = case.analyse(plain, observations=table.assign(variable="Wind_Speed"))
    assert misfit(case.flat(unasked.increment), case.flat(result.increment)) < 1e-9


def test_a_function_of_the_users_own(code):
    case = small()
    t, sst, pressure = rows_for(case, "t"), rows_for(case, 6), case.table["pressure"].to_numpy()
    keys = {"function": "mine:product", "variables": ["t", "sst"], "parameters": {"factor": 0.5}}
    assert_minimum(case, "mixed", lambda x: 0.5 * (t @ x) * np.tanh(sst @ x / 3) + pressure / 1e5, keys)


def planck(temperature, wavenumber=700):
    return 1 / np.expm1(1.438776877 * wavenumber / temperature)


def test_brightness_temperature_is_the_radiative_transfer_integral(x64):
    def profile(pressure):
        return 220 + 70 * (pressure / 1e5) ** 1.5

    def emitted(pressure):
        return planck(profile(pressure)) * 2 * pressure / 5e4**2 * np.exp(-((pressure / 5e4) ** 2))

    levels = np.linspace(1e5, 1e2, 800)
    radiance = scipy.integrate.quad(emitted, 0, 1e5)[0] + np.exp(-4) * planck(profile(1e5))
    modelled = float(brightness_temperature(profile(levels), pressure=levels, peak=5e4))
    assert modelled == pytest.approx(scipy.optimize.brentq(lambda t: planck(t) - radiance, 200, 300), abs=0.005)


def test_a_radiance_is_assimilated_from_its_whole_column():
    case = small()
    case.members[:, :3] += np.array([5, -20, -45])[:, None, None]
    case.ensemble = case.dataset(case.members, "member")
    case.ensemble["t"].attrs["units"] = "degC"
    case.table["pressure"] = np.nan
    columns = np.stack([rows_for(case, field) for field in range(3)])
    weights = np.diff([0, *np.exp(-LEVELS[:-1] * LEVELS[1:] / 500**2), 1])

    def observe(state):
        return 1.438776877 * 700 / np.log1p(1 / (weights @ planck(columns @ state + 273.15)))

    keys = {"function": "brightness_temperature", "parameters": {"peak": "500 hPa"}}
    config, table, _ = assert_minimum(case, "channel", observe, keys)
    local = case.analyse(config, observations=table, settings=["method=letkf", "localization.vertical_length=0.1"])
    moved = np.abs(local.increment["t"]).max(["y", "x"])
    assert moved.sel(level=500) > 1000 * moved.sel(level=850)


def test_rows_that_an_operator_cannot_give_get_a_status(code):
    case = Case(count=40)
    table = case.table.assign(variable="root", value=1.0)
    table.loc[0, "x"] = -50
    config = case.config(observations={"operators": {"root": {"function": "mine:root", "variables": "sst"}}})
    result = case.analyse(config, observations=table)
    negative = (rows_for(case, 6) @ case.members.reshape(5, -1).T).min(axis=1) < 0
    assert result.feedback["status"].values.tolist() == [
        "outside_domain",
        *np.where(negative, "operator_failed", "used")[1:],
    ]
    assert np.isfinite(case.flat(result.members, "member")).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("windspeed", "Did you mean 'wind_speed'"),
        ("wind_speed", "two components"),
        ("brightness_temperature", "peak"),
        ("mine:root", "give the 'variables'"),
        ({"function": "mine:with_numpy", "variables": "sst"}, "must be a JAX function"),
        ({"function": "mine:root", "variables": "t", "column": True}, "gives one number"),
        ({"function": "mine:root", "variables": "ssst"}, "Did you mean 'sst'"),
        ({"function": "mine:product", "variables": ["t", "sst"], "parameters": {"factr": 1}}, "Did you mean 'factor'"),
    ],
)
def test_a_bad_operator_is_refused_by_name(code, keys, message):
    case = Case()
    with pytest.raises(InputError, match=f"observations.operators.mine: .*{message}"):
        case.analyse(case.config(observations={"operators": {"mine": keys}}))


@pytest.mark.long
def test_check_fails_on_a_wrong_derivative_of_an_operator_or_a_model(code):
    case = Case()
    config = case.config(observations={"operators": {"square": {"function": "mine:broken", "variables": "sst"}}})
    table = hybridvar.check(config, ensemble=case.ensemble).table
    assert table["name"][~table["passed"]].tolist() == ["operator square: Taylor test", "cost function: Taylor test"]
    config = yaml.safe_load(hybridvar.example("lorenz96_4dvar"))
    assert hybridvar.check(config, settings=["cycling.spin_up=2"]).passed
    table = hybridvar.check(config, settings=["model=mine:model", "cycling={cycles: 1}"]).table
    assert {"model: Taylor test", "cost function: Taylor test"} <= set(table["name"][~table["passed"]])


@pytest.mark.parametrize("solver", [[], *long(["solver={precision: single, tolerance: 1e-4}"])])
def test_hubers_norm_is_minimised_and_tames_an_outlier(solver):
    case = Case(count=12, ny=4, nx=5)
    values = case.table["value"].to_numpy() + 40 * (np.arange(12) == 3)
    result = case.analyse(observations=case.table.assign(value=values), settings=["observations.huber=true", *solver])
    increment, cost = best_increment(
        case, lambda state: case.H @ state, values, lambda size: np.where(size < 1.5, size**2 / 2, 1.5 * size - 1.125)
    )
    assert result.summary["converged"]
    assert misfit(case.flat(result.increment), increment) < 2e-3
    assert result.summary["cost"]["final"] == pytest.approx(cost, 1e-4)
    assert result.feedback["an_depar"][3] > 35


def test_under_hubers_norm_a_gross_error_does_not_raise_the_inflation():
    case, settings = (
        Case(),
        ["observations.huber=true", "perturbations={inflation: adaptive, adaptive: {minimum: 0.1}}"],
    )
    gross = pd.concat([case.table, case.table[:1].assign(value=100.0, error=2.0)])
    clean, spoilt = (case.analyse(observations=reports, settings=settings).summary for reports in (case.table, gross))
    assert spoilt["inflation"] == pytest.approx(clean["inflation"]) and 0.85 < clean["inflation"] < 1


def test_with_gross_errors_the_huber_analysis_stays_near_the_clean_one():
    case, rng = Case(count=600, ny=14, nx=16), np.random.default_rng(5)
    values, vectors = np.linalg.eigh(case.hybrid_covariance())
    errors = []
    for _ in range(4):
        truth = vectors @ (np.sqrt(np.maximum(values, 0)) * rng.standard_normal(len(values)))
        clean = case.table["value"] - case.innovation + case.H @ truth + case.error * rng.standard_normal(600)
        gross = clean + 10 * case.error * rng.standard_normal(600) * (rng.random(600) < 0.05)
        for value, huber in (clean, "false"), (gross, "false"), (gross, "true"):
            settings = [f"observations.huber={huber}", "solver.tolerance=1e-3"]
            result = case.analyse(observations=case.table.assign(value=value), settings=settings)
            errors.append(np.mean((case.flat(result.increment) - truth) ** 2))
    clean, plain, huber = np.sqrt(np.reshape(errors, (-1, 3)).mean(axis=0))
    assert huber < 1.15 * clean < plain


@pytest.mark.long
def test_in_cycling_hubers_norm_takes_away_most_of_the_harm_of_gross_errors():
    config = yaml.safe_load(hybridvar.example("lorenz96_3dvar"))
    gross = "observations.networks.everywhere.gross={share: 0.05}"
    clean, plain, huber = (
        hybridvar.run(config, settings=["cycling={cycles: 500, spin_up: 50, initial_error: 0.1}", *settings]).summary
        for settings in ([], [gross], [gross, "observations.huber=true"])
    )
    clean, plain, huber = (summary["rmse"]["analysis"]["state"] for summary in (clean, plain, huber))
    assert huber - clean < 0.25 * (plain - clean)
