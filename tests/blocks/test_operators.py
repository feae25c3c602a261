"""Functions of the state, built-in operators and moved reports, against dense algebra and its finite differences."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import hybridvar as hv
from hybridvar import HybridvarWarning, InputError
from hybridvar.geometry import mesh
from tests import scattered
from tests.cases import misfit
from tests.marks import long

pytestmark = pytest.mark.usefixtures("x64")
KINDS = ["ring", "sphere", "mesh"]
VARIABLES = [hv.Variable("u", "m s-1"), hv.Variable("v", "m s-1")]
NAMES, ERROR = np.array(["u", "wind_speed", "v", "wind_speed", "wind_speed", "u"]), np.linspace(0.4, 0.9, 6)


def hats(positions, size):
    """Linear interpolation round a circle of this many points."""
    return np.maximum(1 - np.abs((positions[:, None] - np.arange(size) + size / 2) % size - size / 2), 0)


def geometry(kind, rng):
    """Return a grid, some positions, a length, and the function from positions to the interpolation matrix."""
    if kind == "ring":
        return hv.ring(16), {"x": np.array([0.3, 2.6, 5.2, 9.9, 12.5, 15.7])}, 1.5, lambda x: hats(x, 16)
    if kind == "sphere":

        def bilinear(latitude, longitude):
            return (hats((latitude + 90) / 30, 7)[:, :, None] * hats(longitude / 45, 8)[:, None]).reshape(6, -1)

        places = {"latitude": rng.uniform(-70, 70, 6), "longitude": rng.uniform(-180, 180, 6)}
        return hv.latitude_longitude(np.linspace(-90, 90, 7), 45.0 * np.arange(8)), places, 4e6, bilinear
    nodes = scattered.patch(36, south=30, size=10)

    def barycentric(latitude, longitude):
        return scattered.barycentric(scattered.vectors(*nodes), scattered.vectors(latitude, longitude))

    return mesh(*nodes), {"latitude": rng.uniform(33, 37, 6), "longitude": rng.uniform(173, 177, 6)}, 3e5, barycentric


@cache
def case_of(kind):
    rng = np.random.default_rng(0)
    grid, places, length, interpolation = geometry(kind, rng)
    space = hv.Space(grid, VARIABLES, [hv.Wind("u", "v")])
    members = 3 + rng.standard_normal((5, *space.shape))
    static = hv.static_covariance(space, 0.8, length)
    root = np.asarray(jax.jit(jax.jacfwd(static.on_grid))(np.zeros(static.size))).reshape(space.size, -1)
    table = pd.DataFrame({"variable": NAMES, "value": 3.5 + rng.standard_normal(6), "error": ERROR, **places})

    def dense_operator(state, **moved):
        """Return H(x) and its Jacobian."""
        matrix = interpolation(**places | moved)
        wind = state.reshape(2, -1) @ matrix.T
        slopes = np.where(NAMES == "wind_speed", wind / np.hypot(*wind), [NAMES == "u", NAMES == "v"])
        return np.sum(slopes * wind, axis=0), np.hstack(slopes[:, :, None] * matrix)

    return SimpleNamespace(
        space=space,
        places=places,
        length=length,
        members=members,
        background=members.mean(axis=0),
        covariance=0.6 * static + 0.4 * hv.ensemble_covariance(space, members),
        matrix=0.6 * root @ root.T + 0.4 * np.cov(members.reshape(5, -1).T),
        table=table,
        value=table["value"].to_numpy(),
        dense_operator=dense_operator,
    )


def kalman(case, modelled, jacobian, value, error=ERROR):
    gain = case.matrix @ jacobian.T @ np.linalg.inv(jacobian @ case.matrix @ jacobian.T + np.diag(error**2))
    return gain @ (value - modelled)


def ensemble_kalman(members, observed, value, error=ERROR):
    """Return the analysis mean, from the members and H of each."""
    joint, size = np.cov(np.hstack([members.reshape(5, -1), observed]).T), members[0].size
    weights = np.linalg.solve(joint[size:, size:] + np.diag(error**2), value - observed.mean(axis=0))
    return members.mean(axis=0).ravel() + joint[:size, size:] @ weights


def energy(state, power=2.0, library=jnp):
    """Three means over a third of the domain each."""
    return library.stack([(state[0].ravel()[start::3] ** 2).mean() + power * state[1].mean() for start in range(3)])


def dense_energy(state, power=2.0):
    size = state[0].size
    thirds = np.arange(size) % 3 == np.arange(3)[:, None]
    by_u = 2 * state[0].ravel() * thirds / thirds.sum(axis=1, keepdims=True)
    return energy(state, power, np), np.hstack([by_u, np.full((3, size), power / size)])


ENERGY = np.array([17.0, 14.0, 15.5])


@pytest.mark.parametrize("kind", KINDS)
def test_observe_gives_the_extended_kalman_update_and_the_etkf(kind):
    case = case_of(kind)
    observations = hv.observe(case.space, energy, ENERGY, ERROR[:3])
    increment = hv.solve(case.covariance, case.background, observations).increment
    assert misfit(np.ravel(increment), kalman(case, *dense_energy(case.background), ENERGY, ERROR[:3])) < 1e-7
    observed = np.stack([energy(member, library=np) for member in case.members])
    mean = hv.etkf(case.members, observations).mean(axis=0)
    assert misfit(mean.ravel(), ensemble_kalman(case.members, observed, ENERGY, ERROR[:3])) < 1e-9
    assert np.isfinite(hv.enkf(case.members, observations)).all()


def test_what_the_function_closes_over_has_a_gradient():
    case = case_of("ring")

    def ours(power, value):
        observations = hv.observe(case.space, lambda state: energy(state, power), value, ERROR[:3])
        return (hv.solve(case.covariance, case.background, observations).increment ** 2).sum()

    def dense(power, value):
        return (kalman(case, *dense_energy(case.background, power), value, ERROR[:3]) ** 2).sum()

    by_power, by_value = jax.grad(ours, argnums=(0, 1))(2.0, ENERGY)
    assert by_power == pytest.approx((dense(2 + 1e-5, ENERGY) - dense(2 - 1e-5, ENERGY)) / 2e-5, 1e-5)
    assert by_value.sum() == pytest.approx((dense(2, ENERGY + 1e-5) - dense(2, ENERGY - 1e-5)) / 2e-5, 1e-5)


def test_a_function_needs_only_an_adjoint():
    case, function = case_of("ring"), jax.custom_vjp(lambda state: energy(state))
    function.defvjp(lambda state: (energy(state), state), lambda state, weights: jax.vjp(energy, state)[1](weights))
    increment = hv.solve(case.covariance, case.background, hv.observe(case.space, function, ENERGY, 0.5)).increment
    assert misfit(np.ravel(increment), kalman(case, *dense_energy(case.background), ENERGY, np.full(3, 0.5))) < 1e-7


@pytest.mark.parametrize("kind", KINDS)
def test_locate_applies_the_built_in_operators(kind):
    case = case_of(kind)
    observations = hv.locate(case.space, case.table)
    observed = np.stack([case.dense_operator(member)[0] for member in case.members])
    assert misfit(observations(case.members), observed) < 1e-9
    increment = hv.solve(case.covariance, case.background, observations).increment
    assert misfit(np.ravel(increment), kalman(case, *case.dense_operator(case.background), case.value)) < 1e-7
    mean = ensemble_kalman(case.members, observed, case.value)
    assert misfit(hv.etkf(case.members, observations).mean(axis=0).ravel(), mean) < 1e-9
    assert misfit(hv.letkf(case.members, observations, 1e4 * case.length).mean(axis=0).ravel(), mean) < 1e-3


def test_outer_loops_reach_the_nonlinear_minimum():
    case = case_of("ring")
    observations, root = hv.locate(case.space, case.table), np.linalg.cholesky(case.matrix + 1e-12 * np.eye(32))

    def residuals(control):
        modelled, _ = case.dense_operator(case.background.ravel() + root @ control)
        return np.concatenate([control, (case.value - modelled) / ERROR])

    best = scipy.optimize.least_squares(residuals, np.zeros(32), xtol=1e-13, ftol=1e-13)
    solution = hv.solve(case.covariance, case.background, observations, outer_loops=12)
    assert solution.converged and solution.cost == pytest.approx(best.cost, 1e-6)
    assert misfit(np.ravel(solution.increment), root @ best.x) < 1e-4
    with pytest.warns(HybridvarWarning, match="Raise outer_loops"):
        assert not hv.solve(case.covariance, case.background, observations, outer_loops=2).converged


def differences(function, places, step=1e-5):
    """Return the gradient by each coordinate of each report."""
    return {
        name: np.array(
            [
                function(places | {name: values + h}) - function(places | {name: values - h})
                for h in step * np.eye(len(values))
            ]
        )
        / (2 * step)
        for name, values in places.items()
    }


@pytest.mark.parametrize(
    ("kind", "compiled"),
    [
        ("ring", True),
        *long(("sphere", False), ("mesh", True)),
    ],
)
def test_the_gradient_by_position_meets_finite_differences_of_the_dense_formula(kind, compiled):
    case = case_of(kind)
    observations = hv.locate(case.space, case.table)
    places = {name: values + (0.9 if kind != "sphere" else 17) for name, values in case.places.items()}

    def ours(places):
        return (hv.solve(case.covariance, case.background, observations.replace(**places)).increment ** 2).sum()

    def dense(places):
        return (kalman(case, *case.dense_operator(case.background, **places), case.value) ** 2).sum()

    gradient = jax.value_and_grad(ours)
    value, slopes = (jax.jit(gradient) if compiled else gradient)(places)
    assert value == pytest.approx(dense(places), 1e-8) == ours(places)
    for name, expected in differences(dense, places).items():
        assert misfit(slopes[name], expected) < 1e-5


def test_on_sigma_levels_a_moved_report_is_one_that_is_located_anew():
    rng, levels = np.random.default_rng(0), {"pressure": (5e4, 7e4, 9e4), "sigma": (0.5, 0.7, 0.9)}
    variables = [hv.Variable("t", "K", **levels), hv.Variable("q", "kg kg-1", **levels), hv.Variable("ps", "Pa")]
    grid = hv.latitude_longitude(np.arange(50.0, 54), np.arange(5.0))
    space = hv.Space(grid, variables, roles={"t": "t", "q": "q", "ps": "ps"})
    means = np.array([255, 270, 282, 1e-3, 3e-3, 5e-3, 9.9e4])[:, None, None]
    state = means * (1 + 0.01 * rng.standard_normal(space.shape))
    places = {"latitude": np.array([50.4, 51.7, 52.2]), "longitude": np.array([0.6, 3.3, 2.0])}
    table = pd.DataFrame({"variable": ["t", "dew_point", "t"], "value": 270, "error": 1, "pressure": 8e4, **places})
    table = table.assign(pressure=[6e4, 8e4, np.nan], height=[np.nan, np.nan, 3000])
    observations = hv.locate(space, table.assign(latitude=51.0), background=state)
    assert observations.status[:2] == ["used"] * 2

    def anew(places):
        return float(hv.locate(space, table.assign(**places), background=state)(state).sum())

    def ours(places):
        return observations.replace(latitude=places["latitude"]).replace(longitude=places["longitude"])(state).sum()

    value, slopes = jax.jit(jax.value_and_grad(ours))(places)
    assert value == pytest.approx(anew(places), 1e-12)
    for name, expected in differences(anew, places).items():
        assert misfit(slopes[name], expected) < 1e-5


def test_positions_run_over_a_batch_in_single_precision_and_a_lost_report_is_not_hidden():
    space = hv.Space(hv.plane([0.0, 1e3], [0.0, 1e3, 2e3]), [hv.Variable("c")])
    state = np.array([[[0.0, 2, 10], [1, 3, 11]]])
    table = pd.DataFrame({"variable": "c", "x (m)": [100], "y": 0.5, "value": 1, "error": 1})
    observations = hv.locate(space, table)

    def seen(x):
        return observations.replace(x=x)(state)[0]

    with jax.enable_x64(False):
        values, slopes = jax.vmap(jax.value_and_grad(seen))(np.array([0.0, 1000, 1500, 2500]))
    np.testing.assert_allclose(values, [0.5, 2.5, 6.5, np.nan], rtol=1e-5)
    np.testing.assert_allclose(slopes[1:3], [5e-3, 8e-3], rtol=1e-5)
    with pytest.raises(InputError, match="observation 0 is outside_domain at its new position"):
        jax.grad(seen)(2500.0)
    with pytest.raises(InputError, match="no second"):
        jax.hessian(seen)(500.0)
    with pytest.warns(HybridvarWarning, match="outside_domain"):
        assert observations.replace(x=2500).status == ["outside_domain"]


def test_what_cannot_be_observed_or_moved_is_refused_by_name():
    ring, on_mesh = case_of("ring"), case_of("mesh")
    located, observed = hv.locate(ring.space, ring.table), hv.observe(ring.space, energy, ENERGY, 1)
    calls = {
        "JAX function": lambda: hv.observe(ring.space, lambda state: np.exp(state), 1, 1),
        "gives int": lambda: hv.observe(ring.space, lambda state: state.argmax(), 1, 1),
        "function's shape": lambda: hv.observe(ring.space, energy, [1, 2], 1),
        "greater than 0": lambda: hv.observe(ring.space, energy, ENERGY, 0),
        "value of observation 0 is nan": lambda: hv.observe(ring.space, energy, np.nan, 1),
        "no finite value for a member": lambda: hv.etkf(-ring.members, hv.observe(ring.space, jnp.log, 1, 1)),
        "letkf cannot localise": lambda: hv.letkf(ring.members, observed, 2),
        "enkf cannot localise": lambda: hv.enkf(ring.members, observed, 2),
        "no positions": lambda: observed.replace(x=1),
        "no y": lambda: located.replace(y=1),
        "no latitudes": lambda: located.replace(latitude=1),
        "not both": lambda: located.replace(x=1, latitude=1),
        "a mesh has no x": lambda: hv.locate(on_mesh.space, on_mesh.table).replace(x=1),
        "JAX traces": lambda: jax.grad(lambda x: hv.letkf(ring.members, located.replace(x=x), 2).sum())(1.5),
    }
    for message, call in calls.items():
        with pytest.raises(InputError, match=message):
            call()
