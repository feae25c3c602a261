"""The analysis against the dense Kalman formula, and its limits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cases import KINDS, LEVELS, Case, gaspari_cohn, misfit
from tests.marks import long

FLAT_ON_EARTH = {"lambert", "stereographic", "positions"}


def tolerance(kind):
    return 5e-3 if kind in FLAT_ON_EARTH else 1e-3


RARER = "polar_cap", "stereographic", "mercator", "rotated_positions"


@pytest.mark.parametrize("kind", [*(name for name in KINDS if name not in RARER), *long(*RARER)])
@settings(max_examples=3)
@given(
    ny=st.integers(5, 10),
    nx=st.integers(6, 13),
    static=st.floats(0.3, 3),
    localization=st.floats(0.4, 6),
    weight=st.sampled_from([0.5, 0, 1 / 11, 0.9]),
    members=st.integers(2, 9),
    seed=st.integers(0, 99),
)
def test_increment_is_the_kalman_update(kind, ny, nx, static, localization, weight, members, seed):
    case = Case(kind, members, seed=seed, ny=ny, nx=nx)
    result = case.analyse(case.config(static, localization, hybrid={"static_weight": weight}))
    covariance = case.hybrid_covariance(weight, static, localization)
    expected = case.gain(covariance) @ case.innovation
    assert misfit(case.flat(result.increment), expected) < tolerance(kind)
    assert result.summary["converged"]
    cost = case.innovation @ ((case.innovation - case.H @ expected) / case.error**2) / 2
    assert result.summary["cost"]["final"] == pytest.approx(cost, rel=tolerance(kind))


@pytest.mark.parametrize("kind", ["ring", "limited", "sphere", "regional"])
def test_every_setting_away_from_its_default(kind):
    case = Case(kind)
    static_weight, ensemble_weight = {"300 hPa": 1, "700 hPa": 0.25}, {"400 hPa": 0.1, "900 hPa": 1.3}
    background = case.members.mean(axis=0) + 0.3
    config = case.config(
        hybrid={
            "static_weight": static_weight,
            "ensemble_weight": ensemble_weight,
            "ensemble_scale": 1.7,
            "normalization": "K",
        },
        observations={"errors": {"sst": 0.3}, "error_factors": {"ship": 1.5}},
    )
    config["static"]["vertical_length"] = 0.6
    config["localization"] = {"support": case.domain.length(7), "shape": "gaspari_cohn", "vertical_length": 0.5}
    ship = np.arange(30) % 3 == 0
    table = case.table.assign(type=np.where(ship, "ship", "land"))
    result = case.analyse(config, observations=table, background=case.dataset(background))

    case.error = np.where(case.table.variable == "sst", 0.3, case.error) * np.where(ship, 1.5, 1)
    log = np.log(np.minimum(case.pressure, LEVELS.max()))
    horizontal = case.domain.correlation(7 / (2 * np.sqrt(10 / 3)), "gaspari_cohn")
    ensemble = case.ensemble_covariance(horizontal, gaspari_cohn((log[:, None] - log) / 0.5)) * 1.7**2 * 4 / 5
    covariance = case.weighted(case.static_covariance(1.2, 0.6), static_weight) + case.weighted(
        ensemble, ensemble_weight
    )
    expected = background.ravel() + case.gain(covariance) @ (case.innovation - 0.3)
    assert misfit(case.flat(result.analysis) - background.ravel(), expected - background.ravel()) < 1e-3


@pytest.mark.parametrize("kind", ["periodic", "sphere"])
def test_zero_mean_drops_wavenumber_zero(kind):
    case = Case(kind, ny=19)
    result = case.analyse(
        case.config(localization=4, hybrid={"static_weight": 0})
        | {"localization": {"length": case.domain.length(4), "zero_mean": True}}
    )
    area = np.repeat(np.cos(np.radians(np.linspace(-90, 90, 19))) if kind == "sphere" else np.ones(19), 12)
    centre = np.eye(len(area)) - area / area.sum()
    correlation = centre @ case.domain.correlation(4) @ centre.T
    correlation /= np.sqrt(np.outer(np.diag(correlation), np.diag(correlation)))
    assert (
        misfit(case.flat(result.increment), case.gain(case.ensemble_covariance(correlation)) @ case.innovation) < 1e-3
    )


def test_static_weight_one_is_3dvar():
    case = Case()
    config = case.config(static=1.2)
    config["static"]["vertical_length"] = 0
    hybrid = case.analyse(config | {"hybrid": {"static_weight": 1}})
    plain = case.analyse(config | {"method": "3dvar"}, ensemble=None, background=case.ensemble.mean("member"))
    assert misfit(case.flat(hybrid.increment), case.flat(plain.increment)) < 1e-5
    assert misfit(case.flat(plain.increment), case.gain(case.static_covariance(1.2, 0)) @ case.innovation) < 1e-4
    assert plain.members is None


@pytest.mark.parametrize("count", [3, 30])
@pytest.mark.parametrize("transform", ["symmetric", "one_sided"])
def test_static_weight_zero_without_localisation_is_the_etkf(transform, count):
    case = Case(members=6, count=count)
    config = case.config(localization=None, hybrid={"static_weight": 0}, perturbations={"transform": transform})
    hybrid, etkf = case.analyse(config), case.analyse(config | {"method": "etkf"})
    forecast = np.cov(case.perturbations)
    gain = case.gain(forecast)
    for result in hybrid, etkf:
        assert misfit(case.flat(result.increment), gain @ case.innovation) < 1e-5
        z = (case.flat(result.members, "member") - case.flat(result.analysis)).T / np.sqrt(5)
        assert misfit(z @ z.T, forecast - gain @ case.H @ forecast) < 1e-10
        assert (np.abs(z.sum(axis=1)).max() < 1e-10) == (transform == "symmetric")
    assert etkf.summary["cost"] == pytest.approx(hybrid.summary["cost"], rel=1e-5)


def test_members_are_recentred_on_the_hybrid_analysis():
    case = Case()
    hybrid, etkf = case.analyse(), case.analyse(case.config(method="etkf"))
    members, filtered = case.flat(hybrid.members, "member"), case.flat(etkf.members, "member")
    np.testing.assert_allclose(members.mean(axis=0), case.flat(hybrid.analysis), atol=1e-12)
    np.testing.assert_allclose(np.diff(members, axis=0), np.diff(filtered, axis=0), atol=1e-12)


@pytest.mark.parametrize("solver", [{}, {"tolerance": 1e-10}])
def test_one_very_precise_observation_does_not_stop_the_solver_early(solver):
    case = Case()
    case.error[0] /= 200
    result = case.analyse(case.config() | {"solver": solver}, observations=case.table.assign(error=case.error))
    assert result.summary["converged"]
    expected = case.gain(case.hybrid_covariance()) @ case.innovation
    assert misfit(case.flat(result.increment), expected) < (1e-7 if solver else 3e-3)


def test_order_of_observations_and_members_does_not_matter():
    case = Case()
    config = case.config(solver={"tolerance": 1e-10})
    first = case.analyse(config)
    second = case.analyse(config, ensemble=case.ensemble.isel(member=[3, 1, 4, 0, 2]), observations=case.table[::-1])
    assert misfit(case.flat(second.increment), case.flat(first.increment)) < 1e-8
    assert misfit(case.flat(second.members, "member"), case.flat(first.members, "member")[[3, 1, 4, 0, 2]]) < 1e-8
    np.testing.assert_allclose(second.feedback.fg_depar, case.innovation[::-1], atol=1e-12)


def test_alpha_in_uneven_batches_changes_nothing(monkeypatch):
    from hybridvar.covariance import ensemble

    monkeypatch.setattr(ensemble, "_HELD", 0)
    case = Case(members=7)
    assert misfit(case.flat(case.analyse().increment), case.gain(case.hybrid_covariance()) @ case.innovation) < 1e-3


@pytest.mark.parametrize("kind", ["limited", "sphere"])
def test_sharing_stencil_points_changes_nothing(kind, monkeypatch):
    from hybridvar.covariance import ensemble
    from hybridvar.observations import operator

    case = Case(kind, count=90)
    config = case.config(solver={"tolerance": 1e-10})
    plain = case.analyse(config)
    monkeypatch.setattr(operator, "_MANY", 0)
    if kind == "sphere":  # whose points then fill so much of the state that α is evaluated on the grid
        monkeypatch.setattr(ensemble, "_MOST_FACTORS", 0)
    shared = case.analyse(config)
    assert misfit(case.flat(shared.increment), case.flat(plain.increment)) < 1e-8
    assert misfit(case.flat(shared.increment), case.gain(case.hybrid_covariance()) @ case.innovation) < 1e-3
