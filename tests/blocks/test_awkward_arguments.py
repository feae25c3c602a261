"""The building blocks with nearly exact reports, and with arguments that they must refuse by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hybridvar as hv
from tests.blocks.test_blocks import BACKGROUND, GIVEN, SPACE, TABLE, H, gaussian
from tests.cases import Case, misfit

MEMBERS = GIVEN["members"]
VALUE = GIVEN["value"]
PINNED = np.where(np.arange(16) == 5, 1e-10, 0.7)
FILTERS = {"etkf": hv.etkf, "letkf": lambda members, reports: hv.letkf(members, reports, 8.0)}


def kalman(covariance, background, error):
    """The analysis, and its variance."""
    gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + np.diag(error**2))
    return background + gain @ (VALUE - H @ background), np.diag(covariance - gain @ H @ covariance)


def filtered(method, members, error):
    """The mean and the variance of a filter's analysis, from one dense update for each point."""
    flat = members.reshape(-1, 40)
    gap = np.abs(TABLE["x"].to_numpy() - np.arange(40)[:, None])
    tapers = np.exp(-0.5 * (np.minimum(gap, 40 - gap) / 8) ** 2) if method == "letkf" else np.ones((40, 16))
    updates = [kalman(np.cov(flat.T), flat.mean(axis=0), error / np.sqrt(taper)) for taper in tapers]
    return np.einsum("imi->mi", np.array(updates))


def with_nan(array, fill=np.nan):
    spoilt = np.array(array)
    spoilt.flat[3] = fill
    return spoilt


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("is_double", [True, False])
def test_a_filter_meets_a_nearly_exact_report_plainly_and_in_a_compiled_batch(method, is_double):
    reports = hv.locate(SPACE, TABLE)
    errors = np.stack([PINNED, GIVEN["error"], np.full(16, 0.01)])

    def analysed(error):
        return FILTERS[method](MEMBERS, reports.replace(error=error)).reshape(-1, 40)

    with jax.enable_x64(is_double):
        batch = np.asarray(jax.jit(jax.vmap(analysed))(errors))
        with pytest.warns(hv.HybridvarWarning, match="too small"):
            plain = analysed(PINNED)
    for members, error in zip([plain, *batch], [PINNED, *errors], strict=True):
        mean, variance = filtered(method, MEMBERS, error)
        assert misfit(members.mean(axis=0), mean) < (1e-4 if is_double else 2e-3)
        assert misfit(members.var(axis=0, ddof=1), variance) < (1e-4 if is_double else 2e-3)


@pytest.mark.parametrize("method", FILTERS)
def test_a_filter_has_its_derivative_beside_a_precise_report_in_single_precision(method):
    reports = hv.locate(SPACE, TABLE)
    error = np.maximum(PINNED, 0.005)
    direction = np.random.default_rng(3).standard_normal(MEMBERS.shape)

    def ours(step):
        members = FILTERS[method](MEMBERS + step * direction, reports.replace(error=error))
        return jnp.sum(members.mean(axis=0) ** 2 + members.var(axis=0, ddof=1))

    def dense(step):
        mean, variance = filtered(method, MEMBERS + step * direction, error)
        return np.sum(mean**2 + variance)

    assert jax.jit(jax.grad(ours))(0.0) == pytest.approx((dense(1e-5) - dense(-1e-5)) / 2e-5, 1e-2)


@pytest.mark.parametrize("is_double", [True, False])
def test_solve_meets_nearly_exact_reports(is_double):
    reports = hv.locate(SPACE, TABLE)
    with jax.enable_x64(is_double):
        static = hv.static_covariance(SPACE, 1, 2)
        for error in PINNED, np.minimum(PINNED, PINNED[::-1]), np.full(16, 1e-30):
            solution = hv.solve(static, BACKGROUND, reports.replace(error=error))
            expected = kalman(gaussian(2), BACKGROUND.ravel(), error)[0]
            assert solution.converged and misfit(solution.analysis, expected) < (1e-7 if is_double else 2e-3)


@pytest.mark.usefixtures("x64")
def test_an_exact_report_where_there_is_no_spread_changes_nothing():
    members = np.where(H[5] > 0, 0, MEMBERS)
    flat = members.reshape(-1, 40)
    reports = hv.locate(SPACE, TABLE).replace(error=PINNED)
    expected = kalman(np.cov(flat.T), flat.mean(axis=0), GIVEN["error"])[0]
    solution = hv.solve(hv.ensemble_covariance(SPACE, members), members.mean(axis=0), reports)
    assert solution.converged and misfit(solution.analysis, expected) < 1e-7
    assert misfit(hv.etkf(members, reports).mean(axis=0), expected) < 1e-7


def static():
    return hv.static_covariance(SPACE, 1, 2)


def spoilt_root():
    return hv.square_root(lambda control: with_nan(BACKGROUND) * control, 40)


def two_fields():
    return hv.static_covariance(hv.Space(hv.ring(40), [hv.Variable("x"), hv.Variable("y")]), 1, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda reports: reports.replace(value=with_nan(VALUE)), "value of observation 3 is nan"),
        (lambda reports: reports.replace(value=with_nan(VALUE, np.inf)), "value of observation 3 is inf"),
        (lambda reports: reports.replace(error=0), "error of observation 0 is 0"),
        (lambda reports: reports.replace(error=with_nan(PINNED, -1)), "error of observation 3 is -1"),
        (lambda reports: reports.replace(error=with_nan(PINNED)), "error of observation 3 is nan"),
        (lambda reports: reports.replace(error="small"), "error must be real numbers"),
        (lambda reports: hv.etkf(MEMBERS, jax.tree.map(with_nan, reports)), "observation 3"),
        (lambda reports: jax.jit(lambda: reports.replace(error=0.0))(), "observation 0"),
        (lambda reports: jax.grad(lambda error: reports.replace(error=error).error.sum())(0.0), "observation 0"),
        (lambda reports: reports(np.zeros((1, 1, 41))), "must end in"),
        (lambda reports: hv.etkf(MEMBERS[:1], reports), "K of 2 or more"),
        (lambda reports: hv.etkf(np.ma.masked_greater(MEMBERS, 1), reports), "members has values that are not"),
        (lambda reports: hv.letkf(with_nan(MEMBERS, 9.97e36), reports, 3), "members has values that are not"),
        (lambda reports: hv.letkf(MEMBERS, reports, [3, 4]), "one number"),
        (lambda reports: hv.enkf(MEMBERS, TABLE), "come from locate"),
        (lambda reports: hv.enkf(MEMBERS, reports, seed=-1), "seed must be"),
        (lambda reports: hv.solve(static(), with_nan(BACKGROUND), reports), "background has values"),
        (lambda reports: hv.solve(static(), BACKGROUND, reports, tolerance=np.nan), "tolerance must be"),
        (lambda reports: hv.solve(static(), BACKGROUND, reports, max_iterations=0), "max_iterations must be"),
        (lambda reports: hv.solve(spoilt_root(), BACKGROUND, reports), "covariance is not finite"),
        (lambda reports: hv.perturb(MEMBERS, spoilt_root()), "covariance has values"),
        (lambda reports: hv.perturb(np.repeat(MEMBERS, 2, 1), two_fields() + static()), "gives states of"),
        (lambda reports: np.inf * static(), "finite"),
        (lambda reports: None * static(), "one number"),
        (lambda reports: hv.static_covariance(SPACE, np.inf, 2), "sigma of 'x' has values"),
        (lambda reports: hv.static_covariance(SPACE, 1, 2, vertical_length=None), "vertical_length must be"),
        (lambda reports: hv.static_covariance(MEMBERS, 1, 2), "a Space is needed"),
        (lambda reports: hv.ensemble_covariance(SPACE, MEMBERS, bands=3), "bands must be a list"),
        (lambda reports: hv.inflate(with_nan(MEMBERS), 1.1), "members has values"),
        (lambda reports: hv.inflate(MEMBERS, np.nan), "factor has values"),
        (lambda reports: hv.inflate(MEMBERS, -1), "factor must not be negative"),
        (lambda reports: hv.inflate(MEMBERS, np.ones((3, 1, 1))), "broadcast"),
        (lambda reports: hv.relax(MEMBERS, MEMBERS[1:]), "shape of the members"),
        (lambda reports: hv.relax(MEMBERS, with_nan(MEMBERS)), "forecast has values"),
        (lambda reports: hv.relax(MEMBERS, MEMBERS, spread=np.nan), "spread has values"),
        (lambda reports: hv.rotate([MEMBERS[0], MEMBERS[0, 0]]), "array of numbers"),
        (lambda reports: hv.recentre(MEMBERS, MEMBERS), "analysis must be"),
        (lambda reports: hv.recentre(MEMBERS, with_nan(BACKGROUND)), "analysis has values"),
        (lambda reports: hv.locate(SPACE, TABLE, errors={"x": 0}), "error of 'x' must be"),
        (lambda reports: hv.locate(SPACE, TABLE, errors=0.5), "errors must be a mapping"),
        (lambda reports: jax.jit(lambda state: hv.to_dataset(SPACE, state))(BACKGROUND), "under jit"),
        (lambda reports: hv.from_dataset(MEMBERS), "Dataset"),
        (lambda reports: hv.etkf_transform([[1, 2], [1]], 1), "arrays of numbers"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(hv.InputError, match=message):
        call(hv.locate(SPACE, TABLE))


def test_a_bad_error_that_jit_hides_never_gives_a_plausible_result():
    reports = hv.locate(SPACE, TABLE)

    @jax.jit
    def analysed(error):
        changed = reports.replace(error=error)
        return hv.etkf(MEMBERS, changed), hv.solve(static(), BACKGROUND, changed).converged

    for error in 0.0, -0.7, np.nan:
        members, converged = analysed(error)
        assert np.isnan(members).all() and not converged


def test_a_row_that_is_not_used_may_keep_its_missing_value():
    with pytest.warns(hv.HybridvarWarning, match="missing_value"):
        gappy = hv.locate(SPACE, pd.concat([TABLE[:1].assign(value=np.nan), TABLE]))
    members = hv.etkf(MEMBERS, gappy.replace(value=gappy.value, error=0.7))
    assert misfit(members.mean(axis=0), filtered("etkf", MEMBERS, GIVEN["error"])[0]) < 1e-9


@pytest.mark.parametrize("count", [1, 3, 5])
def test_any_number_of_members_becomes_a_dataset(count):
    case = Case()
    fields = hv.from_dataset(case.ensemble.assign_coords(member=np.arange(5)))
    dataset = hv.to_dataset(fields, fields.members[:count])
    np.testing.assert_allclose(case.flat(dataset, "member"), case.members[:count].reshape(count, -1), atol=1e-12)
    assert hv.to_dataset(SPACE, MEMBERS[:count]).sizes["member"] == count
