"""The fits, the adaptive weight and `auto` take the analysis's own covariance, whatever it is made of."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar.commands.auto import families as auto
from hybridvar.factories.adaptive import LikelihoodFollower
from hybridvar.tuning.adaptive import WeightEstimate
from tests.assimilation.test_buddies import left_out_in_turn
from tests.assimilation.test_windows import Window
from tests.cases import Case
from tests.covariance.test_maps import WEIGHT, Mapped, between
from tests.covariance.test_scales import at_three_times, banded, bands
from tests.marks import long
from tests.tuning.test_estimates import LENGTH, assert_minimum, draw, minus_log_likelihood, tune

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")


@pytest.mark.long
def test_a_fit_with_maps_is_the_maximum_of_the_dense_likelihood():
    mapped = Mapped(case := Case("ring", count=120))
    static = between(mapped.weight**0.5, mapped.static())

    def covariance(scale, length):
        localised = case.ensemble_covariance(case.domain.correlation(length))
        return scale**2 * static + between((1 - mapped.weight) ** 0.5, localised)

    draw(case, covariance(1.5, 2.5))
    result = tune(case, mapped.config(), "static.scale", LENGTH, ensemble=mapped.ensemble)
    assert_minimum(result, lambda *values: minus_log_likelihood(case, covariance(*values)))
    assert result.tuned["hybrid"]["static_weight"] == WEIGHT


@pytest.mark.long
@pytest.mark.parametrize(("method", "streaming"), [("4denvar", False), ("4denvar", True), ("hybrid_fgat", False)])
def test_a_fit_in_a_window_is_the_maximum_of_the_dense_likelihood(method, streaming):
    window = Window()
    case = window.case
    correlation = case.domain.correlation(2)
    static = np.kron(np.ones((3, 3)), case.static_covariance())
    localised = np.kron(np.ones((3, 3)), window.cases[1].ensemble_covariance(correlation))
    if method == "4denvar":
        localised = np.kron(np.ones((21, 21)), correlation) * np.cov(window.perturbations)
    config = case.config(method=method, streaming=streaming, hybrid={"static_weight": 0.1, "ensemble_weight": 0.2})
    result = tune(case, config, "static.scale", ensemble=window.ensemble, table=window.table)
    case.H = window.H
    assert_minimum(result, lambda scale: minus_log_likelihood(case, 0.1 * scale**2 * static + 0.2 * localised))


def test_the_buddy_check_of_a_hybrid_is_exact_with_bands():
    case = Case("periodic", count=90, ny=7, nx=10)
    config = case.config(observations={"quality_control": {"background": False, "buddy": 1.6}})
    config["localization"] = {"bands": bands(case, [5], [1.4, 3.0])}
    covariance = (case.static_covariance() + banded(case, [5], [1.4, 3.0])) / 2
    expected = left_out_in_turn(case.H @ covariance @ case.H.T + np.diag(case.error**2), case.innovation, 1.6)
    assert len(expected) > 5
    assert np.flatnonzero(case.analyse(config).feedback["status"] == "buddy_check").tolist() == expected


@pytest.mark.long
@pytest.mark.parametrize("method", ["hybrid", "4denvar"])
def test_the_adaptive_weight_follows_the_dense_likelihood_with_a_map_of_sigma(method, tmp_path, monkeypatch):
    sigma = np.random.default_rng(0).uniform(0.3, 1.5, 40)
    xr.Dataset({"sigma": ("x", sigma)}, {"x": np.arange(40)}).to_netcdf(file := str(tmp_path / "maps.nc"))
    config = yaml.safe_load(hv.example("lorenz96_hirlam"))
    config["cycling"] |= {"cycles": 1, "spin_up": 0, "slots": 1 if method == "hybrid" else 2, "initial_error": 1}
    config["model"] = {"name": "lorenz96", "parameters": {"steps": 2}}
    config |= {"method": method, "hybrid": {"static_weight": "adaptive"}, "localization": {"length": 3}}
    config["static"] = {"variables": {"state": {"sigma": {"field": "sigma", "file": file}, "length": 1}}}
    seen = []
    for owner, name in (LikelihoodFollower, "update"), (WeightEstimate, "updated"):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, original=original: seen.append(given) or original(*given))
    hv.run(config, report=False)

    (_, _, prior, reports, departures, _), (_, gradient, information, *_) = seen
    used = departures.used
    times = prior.whole.times
    gap = np.abs(np.arange(40)[:, None] - np.arange(40))
    gap = np.minimum(gap, 40 - gap)
    members = prior.whole.perturbations.reshape(prior.members, -1)
    operator = departures.operator[used].matrix(40 * times).toarray()
    static = operator @ np.tile(between(sigma, np.exp(-(gap**2) / 2)), (times, times)) @ operator.T
    ensemble = operator @ (np.tile(np.exp(-(gap**2) / 18), (times, times)) * np.cov(members.T)) @ operator.T
    precision = np.linalg.inv((static + ensemble) / 2 + np.diag(reports.error[used] ** 2))
    slope = static - ensemble
    weights = precision @ departures.innovation[used]
    assert gradient == pytest.approx((np.vdot(precision, slope) - weights @ slope @ weights) / 2, 1e-4)
    assert information == pytest.approx(np.trace(precision @ slope @ precision @ slope) / 2, 1e-4)


def left_out_loss(total, innovation, is_sparse):
    """Really leave out each report, and score the others' prediction by its square error or Student's distribution."""
    errors, variances = np.zeros((2, len(total)))
    for row, others in enumerate(~np.eye(len(total), dtype=bool)):
        weights = np.linalg.solve(total[np.ix_(others, others)], total[others, row])
        variances[row] = total[row, row] - weights @ total[others, row]
        errors[row] = innovation[row] - weights @ innovation[others]
    if is_sparse:
        scale = np.mean(errors**2 / variances)
        return len(total) / 2 * (np.log(np.mean(errors**2)) + (scale - np.log(scale) - 1) / 4)
    return np.sum(4.5 * np.log1p(errors**2 / variances / 6) + np.log(variances) / 2)


@pytest.mark.parametrize(
    ("pair", "is_sparse"),
    [
        ("a map of the weight", True),
        *long(
            *((pair, False) for pair in ("a map of the weight", "a map of sigma", "time_shift", "bands", "variables"))
        ),
    ],
)
def test_auto_minimises_the_dense_loss_of_the_covariance_that_it_writes(pair, is_sparse, monkeypatch):
    if not is_sparse:
        monkeypatch.setattr("hybridvar.commands.auto.plan._FEW", 0)
    is_banded = pair == "bands"
    case = Case("periodic" if is_banded else "limited", ny=7, nx=10)
    rng = np.random.default_rng(1)
    share = rng.uniform(0.1, 0.9, case.domain.shape)
    ensemble = case.ensemble
    config = case.config(perturbations={"method": "none"}) | {"static": "auto", "localization": "auto"}
    config["input"]["variables"] = ["sst"]
    members = np.cov(case.perturbations[-70:])
    if pair == "a map of the weight":
        config["hybrid"] = {"static_weight": {"field": "share"}}
    elif pair == "a map of sigma":
        config["static"] = {"variables": {"sst": {"sigma": {"field": "share"}, "length": "12 km"}}}
    elif pair == "time_shift":
        others, ensemble = at_three_times(case, ny=7, nx=10)
        members = sum(np.cov(at_time.perturbations[-70:]) for at_time in (case, *others)) / 3
        config["hybrid"] = {"time_shift": "3 h"}
    elif is_banded:
        config["localization"] = {"bands": bands(case, [5], [1.4, 3.0])}
    else:
        config["localization"] = {"length": "90 km", "variables": {"sst": {"length": "20 km"}}}
    y, x = np.indices(case.domain.shape).reshape(2, -1)

    def gaussian(length):
        return case.domain.correlation(float(length.removesuffix(" km")) / 10)

    def of_term(term):
        correlation = gaussian(term["length"])
        if term.get("shape") == "exponential":
            correlation = np.exp(-np.sqrt(-2 * np.log(correlation)))
        background = case.members.mean(axis=0)[6]
        sigma = term["sigma"] * (background - background.mean() if term["proportional"] else np.ones(70)).ravel()
        return np.outer(sigma, sigma) * correlation

    innovation = rng.multivariate_normal(np.zeros(70), 0.3 * gaussian("12 km") + 2 * gaussian("20 km") * members)
    innovation += 0.2 * rng.standard_normal(70)
    value = case.members.mean(axis=0)[6].ravel() + innovation
    table = pd.DataFrame({"variable": "sst", "value": value, "error": 0.2, **case.domain.place(y, x)})
    config["observations"]["errors"] = {"sst": 0.2}
    losses = []
    fit_form = auto.fit_form

    def watched(search):
        fitted = fit_form(search)
        _, precision = search.on_all(fitted.form).prior
        losses.append(fitted.value - fitted.x @ precision @ fitted.x / 2)
        return fitted

    monkeypatch.setattr(auto, "fit_form", watched)
    tuned = hv.tune(config, ensemble=ensemble.assign(share=(("y", "x"), share)), observations=table).tuned

    if pair == "a map of sigma":
        static = between(share, gaussian("12 km"))
    else:
        static = sum(of_term(term) for term in tuned["static"]["variables"]["sst"])
    if is_banded:
        localised = banded(case, [5], [1.4, 3.0])[-70:, -70:]
    else:
        localised = gaussian("20 km" if pair == "variables" else tuned["localization"]["length"]) * members
    if pair == "a map of the weight":
        covariance = between(share**0.5, static) + between((1 - share) ** 0.5, localised)
    else:
        assert tuned["hybrid"]["ensemble_weight"] == pytest.approx(2, rel=0.6)
        covariance = tuned["hybrid"]["static_weight"] * static + tuned["hybrid"]["ensemble_weight"] * localised
    assert losses == pytest.approx([left_out_loss(covariance + 0.04 * np.eye(70), innovation, is_sparse)], abs=0.02)
