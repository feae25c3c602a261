"""The gain-form filter, against dense square-root updates with the localised covariance, and against the LETKF."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.filters.getkf import _column_weights
from tests import scattered
from tests.assimilation.test_filter_quality import CORRELATED, assert_gain, assessed
from tests.assimilation.test_quality import withholding
from tests.assimilation.test_windows import Window
from tests.blocks.test_operators import case_of
from tests.cases import LEVELS, Case, misfit
from tests.geometry import test_heights, test_regridding
from tests.marks import long

VERTICAL = "localization.vertical_length=0.5", "localization.shape=gaussian"
ALL_MODES = "perturbations.modes=3"


def dense_gains(covariance, operator, error, tapers):
    """Return the Kalman gain and Andrews' gain of the perturbations, with each row's own tapers on R⁻¹."""
    gain, reduced = np.zeros((2, *operator.T.shape))
    crossed = covariance @ operator.T
    distinct, column_of_row = np.unique(tapers, axis=0, return_inverse=True)
    for column, taper in enumerate(distinct):
        rows = column_of_row == column
        whitening = np.sqrt(taper) / error
        values, vectors = np.linalg.eigh(np.eye(len(error)) + np.outer(whitening, whitening) * (operator @ crossed))
        vectors = whitening[:, None] * vectors
        gain[rows] = crossed[rows] @ (vectors / values) @ vectors.T
        reduced[rows] = crossed[rows] @ (vectors / (values + np.sqrt(values))) @ vectors.T
    return gain, reduced


def localised(case, perturbations):
    """Return the members' covariance under `VERTICAL`, at any number of times."""
    position = np.log(np.minimum(case.pressure, LEVELS.max())).repeat(np.prod(case.domain.shape))
    position = np.resize(position, len(perturbations))
    return np.exp(-((position[:, None] - position) ** 2) / (2 * 0.5**2)) * np.cov(perturbations)


def horizontal_tapers(case, fields=7):
    rows, columns = np.indices(case.domain.shape).reshape(2, -1, 1)
    squared_distances = (14 * (rows - case.y)) ** 2 + (10 * (columns - case.x)) ** 2
    return np.tile(np.exp(-squared_distances / (2 * 20**2)), (fields, 1))


def perturbations_of(case, result):
    return case.flat(result.members, "member").T - case.flat(result.analysis)[:, None]


@pytest.mark.parametrize("count", [8, 40], ids=["among the reports", "among the members"])
def test_each_column_gets_the_dense_update_with_the_localised_covariance(count):
    case = Case(count=count, ny=5, nx=6)
    gain, reduced = dense_gains(localised(case, case.perturbations), case.H, case.error, horizontal_tapers(case))
    config = case.config(perturbations={"method": "getkf"})
    result = case.analyse(config, settings=["method=getkf", *VERTICAL, ALL_MODES])
    assert misfit(case.flat(result.increment), gain @ case.innovation) < 1e-9
    assert misfit(perturbations_of(case, result), case.perturbations - reduced @ case.H @ case.perturbations) < 1e-9


def test_without_a_horizontal_taper_the_mean_is_the_kalman_update():
    case = Case("ring")
    result = case.analyse(case.config(localization=1e6, method="getkf"), settings=[*VERTICAL, ALL_MODES])
    assert misfit(case.flat(result.increment), case.gain(localised(case, case.perturbations)) @ case.innovation) < 1e-8


@pytest.mark.parametrize(
    "settings",
    [
        [],
        *long(["perturbations.stride=3"], [CORRELATED], ["perturbations={inflation: local, relaxation: {spread: 1}}"]),
    ],
    ids=" ".join,
)
def test_with_one_mode_it_is_the_letkf_even_for_a_nonlinear_operator(settings):
    case = Case(ny=5, nx=6)
    case.table["type"] = "all"
    case.table.loc[case.table["variable"] == "rh", "variable"] = "wind_speed"
    config = case.config(input={"roles": {"u": "t", "v": "rh"}})
    expected = case.analyse(config, settings=["method=letkf", *settings])
    result = case.analyse(config, settings=["method=getkf", *settings])
    assert misfit(case.flat(result.members, "member"), case.flat(expected.members, "member")) < 1e-10


def test_a_few_modes_keep_the_variance_and_by_default_come_close_to_all():
    space = hv.Space(hv.ring(4), [hv.Variable("t", "K", tuple(np.geomspace(1e5, 1e3, 30)))])
    members = np.random.default_rng(0).standard_normal((6, *space.shape))
    pressure = space.pressure[10]
    reports = hv.locate(space, pd.DataFrame({"variable": ["t"], "x": 0, "pressure": pressure, "value": 3, "error": 1}))
    covariance = np.cov(members[:, :, 0, 0].T)[10] * np.exp(-(np.log(space.pressure / pressure) ** 2) / (2 * 0.5**2))
    expected = covariance / (covariance[10] + 1) * (3 - members[:, 10, 0, 0].mean())

    def increment(modes):
        return (hv.getkf(members, reports, 2, vertical_length=0.5, modes=modes) - members).mean(axis=0)[:, 0, 0]

    assert misfit(increment(30), expected) < 1e-5
    assert 1e-5 < misfit(increment(None), expected) < 0.02
    assert increment(2)[10] == pytest.approx(expected[10], 1e-5)
    with pytest.raises(hv.InputError, match="leave some level without variance"):
        hv.getkf(members, reports, 2, vertical_length=0.01, modes=2)


def test_a_column_without_reports_is_left_alone():
    assert not _column_weights(np.zeros(3), np.ones((3, 4)), np.ones((3, 3))).any()


@pytest.mark.long
def test_a_window_takes_each_report_at_its_own_time(tmp_path):
    window = Window()
    case = window.case
    covariance = localised(case, window.perturbations)
    gain, reduced = dense_gains(covariance, window.H, case.error, horizontal_tapers(case, fields=21))
    renewed = np.split(window.perturbations - reduced @ window.H @ window.perturbations, 3)[1]
    result = window.analyse("getkf", "input.times=all", *VERTICAL, ALL_MODES)
    assert misfit(case.flat(result.increment), np.split(gain @ case.innovation, 3)[1]) < 1e-9
    assert misfit(perturbations_of(case, result), renewed) < 1e-9
    for streaming in "false", "true":
        settings = "perturbations.method=getkf", f"streaming={streaming}", *VERTICAL, ALL_MODES
        hybrid = window.analyse("4denvar", *settings, output=tmp_path / streaming, report=False)
        assert misfit(perturbations_of(case, hybrid), renewed) < 1e-5


@pytest.mark.long
def test_the_influence_and_the_impact_are_those_of_the_dense_gain():
    case = Case(count=40)
    used = ~withholding(case)
    covariance = localised(case, case.perturbations)
    gain, _ = dense_gains(covariance, case.H[used], case.error[used], horizontal_tapers(case)[:, used])
    assert_gain(assessed(case, "getkf", *VERTICAL, ALL_MODES), case, gain, ~used)


@pytest.mark.long
@pytest.mark.parametrize("setting", ["perturbations.stride=3", CORRELATED])
def test_streaming_changes_nothing_and_the_gain_is_the_response(setting, tmp_path, monkeypatch):
    monkeypatch.setattr("hybridvar.filters.letkf.HELD", 0)  # a few rows at a time
    monkeypatch.setattr("hybridvar.filters.letkf.WEIGHTS_IN_TASK", 500)
    case = Case(count=40)
    case.table["type"] = "all"
    withholding(case)
    result = assessed(case, "getkf", *VERTICAL, setting)
    streamed = assessed(case, "getkf", *VERTICAL, setting, "streaming=true", output=tmp_path, report=False)
    xr.testing.assert_allclose(streamed.members, result.members, atol=1e-5)
    np.testing.assert_allclose(streamed.feedback["impact"], result.feedback["impact"], atol=1e-5)

    case.table.loc[1, "value"] += 1
    change = case.flat(assessed(case, "getkf", *VERTICAL, setting).increment) - case.flat(result.increment)
    assert case.H[1] @ change == pytest.approx(float(result.feedback["influence"][1]), 1e-5)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "streaming"), [("depth", False), ("hybrid height", False), ("ocean s", True)])
def test_it_goes_by_each_values_own_height(kind, streaming, tmp_path):
    ensemble, table, perturbations, positions, operator, innovation = test_heights.case(kind)
    config = scattered.EXACT | {"method": "getkf", "perturbations": {"modes": 20}, "streaming": streaming}
    config["localization"] = {"length": "250 km", "vertical_length": "800 m"}
    result = hv.analyse(config, ensemble=ensemble, observations=table, output=tmp_path, report=False)
    covariance = test_heights.alike(positions, positions, 800) * np.cov(perturbations.T)
    places = scattered.vectors(table["latitude"], table["longitude"])
    tapers = scattered.correlation(np.tile(test_heights.NODES, (4, 1)), places, 250)
    gain, _ = dense_gains(covariance, operator, table["error"].values, tapers)
    assert scattered.misfit(result.increment["theta"], gain @ innovation) < 2e-3


@pytest.mark.long
@pytest.mark.parametrize("coarse_mesh", [False, True])
def test_coarser_members_on_a_grid_or_a_mesh_are_renewed_as_by_the_letkf(coarse_mesh):
    given, *_ = test_regridding.case(coarse_mesh)
    config = scattered.EXACT | {"localization": {"length": "400 km"}, "perturbations": {}}
    result, expected = (hv.analyse(config | {"method": method}, **given) for method in ("getkf", "letkf"))
    xr.testing.assert_allclose(result.members, expected.members, atol=1e-9)


@pytest.mark.long
def test_the_block_takes_a_nonlinear_operator_and_refuses_to_be_traced():
    case = case_of("sphere")
    reports = hv.locate(case.space, case.table)
    assert misfit(hv.getkf(case.members, reports, case.length), hv.letkf(case.members, reports, case.length)) < 1e-6
    with pytest.raises(hv.InputError, match="getkf cannot run under jit"):
        jax.jit(lambda members: hv.getkf(members, reports, case.length))(case.members)
    with pytest.raises(hv.InputError, match="getkf needs a length"):
        hv.getkf(case.members, reports, None)
