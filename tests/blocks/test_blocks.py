"""The public building blocks against dense algebra, and their derivatives against its finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hybridvar as hv
from tests.cases import Case, misfit
from tests.marks import long

pytestmark = pytest.mark.usefixtures("x64")
RNG, SPACE = np.random.default_rng(0), hv.Space(hv.ring(40), [hv.Variable("x")])
TRUTH, BACKGROUND, *MEMBERS = RNG.standard_normal((8, 1, 1, 40))
TABLE = pd.DataFrame({"variable": "x", "x": np.arange(0, 39, 2.5), "value": RNG.standard_normal(16), "error": 0.7})
H = np.maximum(1 - np.abs(TABLE["x"].to_numpy()[:, None] - np.arange(40)), 0)
GIVEN = {
    "weight": 0.5,
    "sigma": 0.5,
    "length": 2.0,
    "reach": 5.0,
    "members": np.array(MEMBERS),
    "background": BACKGROUND,
}
GIVEN |= {"value": TABLE["value"].to_numpy(), "error": TABLE["error"].to_numpy()}


def gaussian(length):
    gaps = np.subtract.outer(np.arange(40), np.arange(40))[..., None] + 40 * np.arange(-3, 4)
    return (summed := np.exp(-0.5 * (gaps / length) ** 2).sum(axis=-1)) / summed[0, 0]


def dense(weight, sigma, length, reach, members, background, value, error):
    b = weight * sigma**2 * gaussian(length) + (1 - weight) * gaussian(reach) * np.cov(members.reshape(-1, 40).T)
    increment = b @ H.T @ np.linalg.solve(H @ b @ H.T + np.diag(error**2), value - H @ background.ravel())
    return np.mean((background + increment - TRUTH) ** 2)


def ours(observations, weight, sigma, length, reach, members, background, value, error):
    covariance = weight * hv.static_covariance(SPACE, sigma, length) + (1 - weight) * hv.ensemble_covariance(
        SPACE, members, reach
    )
    return (
        (hv.solve(covariance, background, observations.replace(value=value, error=error)).analysis - TRUTH) ** 2
    ).mean()


@pytest.mark.parametrize("weight", [0.5, 0.0])
def test_every_derivative_of_solve_meets_finite_differences_of_the_dense_formula(weight):
    given, observations = GIVEN | {"weight": weight}, hv.locate(SPACE, TABLE)
    value, slopes = jax.jit(jax.value_and_grad(lambda arguments: ours(observations, **arguments)))(given)
    assert value == pytest.approx(dense(**given), 1e-8) == ours(observations, **given)
    for name, argument in given.items():
        direction = np.random.default_rng(1).standard_normal(np.shape(argument))
        ahead, behind = (dense(**given | {name: argument + step * direction}) for step in (1e-5, -1e-5))
        assert np.vdot(slopes[name], direction) == pytest.approx((ahead - behind) / 2e-5, 1e-5, 1e-10), name


def test_solve_runs_over_a_batch_and_in_single_precision():
    observations, lengths = hv.locate(SPACE, TABLE), np.array([1.0, 3.0])
    with jax.enable_x64(False):
        mapped = jax.vmap(lambda length: ours(observations, **GIVEN | {"length": length}))(lengths)
    np.testing.assert_allclose(mapped, [dense(**GIVEN | {"length": one_length}) for one_length in lengths], 1e-3)


def located(case):
    fields = hv.from_dataset(case.ensemble, periodic=all(case.domain.periodic))
    return fields, hv.locate(fields, case.table), 1e3 * case.domain.spacing


@pytest.mark.parametrize("kind", ["limited", "sphere", *long("periodic", "regional")])
def test_a_hybrid_from_a_dataset_is_the_kalman_update_whether_or_not_its_lengths_are_traced(kind):
    case = Case(kind)
    fields, observations, cell = located(case)
    sigma = {"t": np.sqrt(np.diag(case.static_covariance())[:: case.members[0, 0].size][:3]), "rh": 0.8, "sst": 1.1}

    def increment(length):
        static = hv.static_covariance(fields.space, sigma, {"t": 1.2 * length, "rh": 1.8 * length, "sst": 1.2 * length})
        ensemble = hv.ensemble_covariance(fields.space, fields.members, 2 * length)
        return hv.solve(sum([np.float64(0.3) * static, ensemble * 0.7]), fields.background, observations).increment

    expected = case.gain(case.hybrid_covariance(0.3)) @ case.innovation
    for computed in increment(cell), jax.jit(increment)(cell):
        assert misfit(case.flat(hv.to_dataset(fields, computed)), expected) < 1e-5


def test_any_linear_function_is_a_covariance():
    root = np.random.default_rng(2).standard_normal((40, 3))
    observations, b = hv.locate(SPACE, TABLE), root @ root.T

    def solved(scale):
        return hv.solve(
            hv.square_root(lambda z: scale * (root @ z).reshape(SPACE.shape), 3), 0 * BACKGROUND, observations
        )

    def cost(scale):
        return GIVEN["value"] @ np.linalg.solve(scale**2 * H @ b @ H.T + 0.49 * np.eye(16), GIVEN["value"]) / 2

    assert solved(1.0).converged and solved(1.0).cost == pytest.approx(cost(1))
    assert jax.grad(lambda argument: solved(argument).cost)(1.0) == pytest.approx(
        (cost(1 + 1e-6) - cost(1 - 1e-6)) / 2e-6, 1e-5
    )


@pytest.mark.parametrize("method", ["etkf", "letkf"])
def test_the_filters_and_steps_give_what_the_command_gives_also_when_traced(method):
    case = Case()
    fields, observations, cell = located(case)
    local = {"length": case.domain.length(2.0), "vertical_length": 0.4}
    keys = {"relaxation": {"spread": 0.4, "perturbations": 0.2}, "rotate": True, "inflation": 1.1}
    config = {
        "method": method,
        "observations": {"quality_control": False},
        "localization": local,
        "perturbations": keys,
    }
    expected = case.flat(case.analyse(config).members, "member")

    def analysed(members, length):
        summed = (
            hv.etkf(members, observations)
            if method == "etkf"
            else hv.letkf(members, observations, length, vertical_length=0.4)
        )
        return hv.inflate(hv.rotate(hv.relax(summed, members, spread=0.4, perturbations=0.2)), 1.1)

    for run in analysed, jax.jit(analysed):
        assert misfit(case.flat(hv.to_dataset(fields, run(fields.members, 2 * cell)), "member"), expected) < 1e-7


def test_the_etkf_has_a_derivative_where_its_eigenvalues_repeat():
    observations, members = hv.locate(SPACE, TABLE[:2]), GIVEN["members"]

    def loss(scale):
        return (hv.etkf(members * jnp.linspace(1, scale, 6)[:, None, None, None], observations) ** 3).mean()

    assert jax.grad(loss)(1.5) == pytest.approx(float(loss(1.5 + 1e-6) - loss(1.5 - 1e-6)) / 2e-6, 1e-6)


def test_random_steps_keep_the_mean_and_have_their_covariance():
    observations, members = hv.locate(SPACE, TABLE), np.zeros((2000, *SPACE.shape))
    drawn = hv.perturb(members + 1, 4 * hv.static_covariance(SPACE, 0.5, 2))
    np.testing.assert_allclose(drawn.mean(axis=0), 1)
    np.testing.assert_allclose(np.cov(drawn.reshape(-1, 40).T), gaussian(2), atol=0.12)
    np.testing.assert_allclose(*(method(drawn[:30], observations).mean(axis=0) for method in (hv.enkf, hv.etkf)))
    np.testing.assert_allclose(hv.recentre(drawn, TRUTH), drawn - 1 + TRUTH, atol=1e-12)


def test_a_row_that_cannot_be_used_keeps_its_place_and_has_no_effect():
    with pytest.warns(hv.HybridvarWarning, match="1 observations are not used: missing_value"):
        gappy = hv.locate(SPACE, pd.concat([TABLE[:1].assign(value=np.nan), TABLE]))
    static = hv.static_covariance(SPACE, 1, 2)
    assert gappy.status[:2] == ["missing_value", "used"]
    np.testing.assert_allclose(
        *(hv.solve(static, BACKGROUND, reports).analysis for reports in (gappy, hv.locate(SPACE, TABLE)))
    )
    slopes = jax.grad(lambda reports: hv.solve(static, BACKGROUND, reports).cost)(gappy)
    assert slopes.value[0] == 0 and np.isfinite(slopes.error).all() and slopes.value[1:].all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: hv.static_covariance(SPACE, 1, "300 km"), "number of grid points"),
        (lambda _: hv.static_covariance(SPACE, 1, 0), "greater than 0"),
        (lambda _: hv.static_covariance(SPACE, {"y": 1}, 2), "'y' is not an analysed variable"),
        (lambda _: -1 * hv.static_covariance(SPACE, 1, 2), "not negative"),
        (lambda _: hv.ensemble_covariance(SPACE, np.zeros((5, 40))), r"\(fields, ny, nx\)"),
        (lambda _: hv.solve(hv.static_covariance(SPACE, 1, 2), BACKGROUND, TABLE), "come from locate"),
        (lambda reports: hv.solve(hv.square_root(lambda z: z, 40), BACKGROUND, reports), r"states of \(40,\)"),
        (lambda reports: hv.solve(hv.square_root(lambda z: z[None, None] ** 2, 40), BACKGROUND, reports), "linear"),
        (lambda reports: hv.letkf(np.array(MEMBERS), reports, 3, vertical_length=0), "greater than 0"),
        (lambda _: hv.static_covariance(SPACE, 1, 2, vertical_length=-1), "0 or more"),
        (lambda reports: reports.replace(value=np.zeros(3)), "each of the 16"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(hv.InputError, match=message):
        call(hv.locate(SPACE, TABLE))


def test_variables_of_equal_length_stay_correlated():
    space, members = hv.Space(hv.ring(40), [hv.Variable("x"), hv.Variable("y")]), np.repeat(MEMBERS, 2, axis=1)
    covariance = hv.ensemble_covariance(space, members, {"x": float("3"), "y": float("3")})
    observed, other = hv.solve(covariance, members[0], hv.locate(space, TABLE)).increment
    assert misfit(other, observed) < 1e-9
