import numpy as np
import pytest

from hybridvar.filters.base import CycleContext, Prior
from hybridvar.filters.inflation import Adaptation, InflationState
from hybridvar.filters.rescaling import safe_inflation
from hybridvar.filters.steps import HostMixing
from hybridvar.filters.transform import Transform, random_rotation
from hybridvar.geometry import plane
from tests.cases import Case, misfit


def perturbations(case, **keys):
    result = case.analyse(case.config(perturbations=keys))
    members = case.flat(result.members, "member")
    np.testing.assert_allclose(members.mean(axis=0), case.flat(result.analysis), atol=1e-12)
    return members - members.mean(axis=0)


def test_relaxation_inflation_and_rotation():
    case = Case()
    forecast, plain = case.perturbations.T, perturbations(case)
    assert misfit(perturbations(case, inflation=1.3), 1.3 * plain) < 1e-12
    relaxed = perturbations(case, relaxation={"perturbations": 0.3}, inflation=1.1)
    assert misfit(relaxed, 1.1 * (0.7 * plain + 0.3 * forecast)) < 1e-12
    relaxed = perturbations(case, relaxation={"spread": 0.6})
    assert misfit(relaxed.std(axis=0), 0.4 * plain.std(axis=0) + 0.6 * forecast.std(axis=0)) < 1e-12
    rotated = perturbations(case, rotate=True)
    assert misfit(rotated.T @ rotated, plain.T @ plain) < 1e-12 < 0.1 < misfit(rotated, plain)


def test_additive_draws_have_the_static_covariance():
    case = Case("ring", members=400, nx=6)
    added = perturbations(case, additive=0.5) - perturbations(case)
    assert misfit(np.cov(added.T), 0.25 * case.static_covariance()) < 0.25
    assert added.var(ddof=1) == pytest.approx(0.25 * np.diag(case.static_covariance()).mean(), rel=0.05)


def test_non_leading_eigenvectors_shrink_by_rank_and_ties_alike():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    gamma = np.array([9.0, 4, 4, 1, 0.5, 0])
    gram = basis * gamma @ basis.T
    matrix = Transform(last_factor=0.6).solve(gram, np.zeros(6))[1]
    np.testing.assert_allclose(
        basis.T @ matrix @ basis, np.diag([1, 0.9, 0.9, 0.7, 0.6, 0.6] / np.sqrt(1 + gamma)), atol=1e-12
    )
    matrix = Transform(subspace_share=0.3).solve(gram, np.zeros(6))[1]
    np.testing.assert_allclose(matrix @ matrix, np.linalg.inv(0.3 * gram + np.eye(6)), atol=1e-12)


def test_the_subspace_share_is_estimated_from_the_innovations():
    rng, memory = np.random.default_rng(0), InflationState()
    basis = np.linalg.qr(rng.standard_normal((60, 60)))[0]
    deviation = np.sqrt(np.r_[np.full(5, 8.0), np.full(55, 60 / 55)])  # 40 inside and 60 outside
    for _ in range(3000):
        innovation = basis @ (deviation * rng.standard_normal(60)) + rng.standard_normal(60)
        memory = Adaptation(smoothing=0.998).update(memory, basis[:, :5] @ (np.eye(5, 6) - 1 / 6), innovation)[0]
    assert memory.subspace_share == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize("count", [20, 100])
def test_adaptive_inflation_finds_the_right_spread_through_the_noise(count):
    """The error variance is 0.2 R, and the uninflated spread a third of what it should be."""
    rng, memory, factors = np.random.default_rng(count), InflationState(), []
    for _ in range(3000):
        scaled = np.full((count, 2), [1, -1]) * np.sqrt(0.1) / 3 * memory.factor
        memory = Adaptation().update(memory, scaled, np.sqrt(1.2) * rng.standard_normal(count))[0]
        factors.append(memory.factor)
    assert np.mean(factors[100:]) == pytest.approx(3, rel=0.15)
    assert np.abs(np.diff(np.log(factors))).max() <= np.log(1.2) + 1e-12


def test_inflation_gives_an_unobserved_field_no_more_than_the_transform_took():
    forecast = np.random.default_rng(0).standard_normal((5, 3, 4, 4))
    analysed = forecast * np.array([0.5, 0.5, 0.1])[:, None, None]
    np.testing.assert_allclose(safe_inflation(4, analysed, forecast, np.array([False, True, True])), [2, 3, 4])


def test_each_member_takes_its_own_hosts_perturbation_at_the_boundary():
    regional, host = np.random.default_rng(0).standard_normal((2, 4, 1, 11, 13))
    weight = plane(np.arange(11.0), np.arange(13.0)).boundary_weight(4)
    np.testing.assert_allclose(weight[5, :6], np.r_[np.cos(np.pi / 8 * np.arange(4)) ** 2, 0, 0])
    mixed = HostMixing(weight, np.zeros(1))(regional, Prior(None, regional, context=CycleContext(host=host)))
    np.testing.assert_allclose(mixed[..., -1], (host - host.mean(axis=0))[..., -1])
    np.testing.assert_array_equal(mixed[..., 4:-4, 4:-4], regional[..., 4:-4, 4:-4])


def test_a_rotation_is_orthogonal_and_keeps_the_mean():
    matrix = random_rotation(7, np.random.default_rng(0))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(7), atol=1e-14)
    np.testing.assert_allclose(matrix.sum(axis=0), 1)


def test_a_host_given_as_a_file_takes_over_aloft(tmp_path):
    case, host = Case(), Case(seed=1)
    host.ensemble.isel(level=[2, 0, 1]).to_netcdf(tmp_path / "host.nc")
    mixed = perturbations(case, host={"above": "300 hPa", "depth": 1.0, "ensemble": tmp_path / "host.nc"})
    weight = np.repeat(np.cos(np.pi / 2 * np.minimum(np.log(case.pressure / 300), 1)) ** 2, 9 * 12)
    assert misfit(mixed, (1 - weight) * perturbations(case) + weight * host.perturbations.T) < 1e-12


def test_the_hosts_path_may_hold_a_date(tmp_path):
    case, host = Case(), Case(seed=1)
    host.ensemble.to_netcdf(tmp_path / "host06.nc")
    case.ensemble = case.ensemble.assign_coords(time=np.datetime64("2024-03-05T06", "ns"))
    by_date, by_name = (
        perturbations(case, host={"above": "300 hPa", "ensemble": tmp_path / name})
        for name in ("host{time:%H}.nc", "host06.nc")
    )
    assert misfit(by_date, by_name) == 0
