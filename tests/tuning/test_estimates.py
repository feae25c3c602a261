"""Likelihood and cross-validation against dense algebra, and against innovations drawn with known values."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
import yaml

import hybridvar
from hybridvar import InputError
from tests.cases import LEVELS, Case
from tests.marks import long

STATIC, ENSEMBLE, LENGTH = "hybrid.static_weight", "hybrid.ensemble_weight", "localization.length"


def draw(case, covariance, seed=1, error=None):
    """Give the case innovations with this background covariance."""
    total = case.H @ covariance @ case.H.T + np.diag((case.error if error is None else error) ** 2)
    case.innovation = np.linalg.cholesky(total) @ np.random.default_rng(seed).standard_normal(len(total))
    case.table["value"] = case.H @ case.members.mean(axis=0).ravel() + case.innovation
    return case


def tune(case, config, *parameters, ensemble=None, table=None, output=None, **keys):
    config = {**config, "tuning": {"parameters": list(parameters), **keys}}
    ensemble, table = case.ensemble if ensemble is None else ensemble, case.table if table is None else table
    return hybridvar.tune(config, ensemble=ensemble, observations=table, output=output)


def minus_log_likelihood(case, covariance, error=None):
    total = case.H @ covariance @ case.H.T + np.diag((case.error if error is None else error) ** 2)
    return (np.linalg.slogdet(total)[1] + case.innovation @ np.linalg.solve(total, case.innovation)) / 2


def assert_minimum(result, objective):
    """The objective has the reported value at the reported values, and nothing nearby is better."""
    best = np.array(list(result.best.values()))
    assert objective(*best) == pytest.approx(result.summary["objective"], abs=0.01)
    search = scipy.optimize.minimize(
        lambda x: objective(*x), best, bounds=[(value / 2, value * 2) for value in best], tol=1e-5
    )
    assert search.fun > objective(*best) - 0.01


@pytest.mark.parametrize("kind", ["limited", "ring", *long("sphere", "periodic")])
def test_the_fit_is_the_maximum_of_the_dense_likelihood(kind):
    """On the periodic grids the images matter."""
    case = Case(kind, count=250, ny=7, nx=9)
    draw(case, case.hybrid_covariance(0.4, localization=1.8))
    result = tune(case, case.config(localization=1.0), STATIC, LENGTH)
    spacing = case.domain.spacing
    assert_minimum(
        result, lambda weight, km: minus_log_likelihood(case, case.hybrid_covariance(weight, localization=km / spacing))
    )
    assert result.tuned["hybrid"]["static_weight"] == pytest.approx(result.best[STATIC], abs=1e-4)
    assert "ensemble_weight" not in result.tuned["hybrid"]


@pytest.mark.long
def test_scales_errors_and_shapes_reach_the_likelihood():
    case = Case(count=300, ny=7, nx=9)
    ship, sst = np.arange(300) % 3 == 0, (case.table.variable == "sst").to_numpy()
    case.table["type"] = np.where(ship, "Ship", "land")
    log, weight = np.log(np.minimum(case.pressure, LEVELS.max())), {"300 hPa": 0.9, "850 hPa": 0.3}

    def parts(ensemble_scale, static_scale, factor, error, vertical):
        correlation = np.exp(-((log[:, None] - log) ** 2) / (2 * vertical**2))
        ensemble = case.ensemble_covariance(case.domain.correlation(2), correlation) * 4 / 5
        covariance = static_scale**2 * case.weighted(case.static_covariance(), weight)
        errors = np.where(sst, error, case.error) * np.where(ship, factor, 1)
        return covariance + 0.7 * ensemble_scale**2 * ensemble, errors

    covariance, errors = parts(1.5, 0.8, 2.0, 0.5, 0.4)
    draw(case, covariance, error=errors)
    hybrid = {"static_weight": weight, "ensemble_weight": 0.7, "normalization": "K"}
    config = case.config(hybrid=hybrid, localization=2.0)
    config["localization"]["vertical_length"] = 0.6
    names = "hybrid.ensemble_scale", "static.scale", "observations.error_factors.ship", "observations.errors.sst"
    result = tune(case, config, *names, "localization.vertical_length")
    assert_minimum(result, lambda *values: minus_log_likelihood(case, *parts(*values)))


def test_cross_validation_minimises_the_departures_of_each_fold_from_the_analysis_of_the_others():
    case = Case(count=200, ny=7, nx=9)
    draw(case, case.hybrid_covariance(0.4), seed=2)
    case.table["Fold"] = fold = np.arange(200) % 4
    config = case.config()
    config["localization"] = {"length": "15 km", "shape": "gaspari_cohn"}

    def withheld(weight, km):
        ensemble = case.ensemble_covariance(case.domain.correlation(km / 10, "gaspari_cohn"))
        total = case.H @ (weight * case.static_covariance() + (1 - weight) * ensemble) @ case.H.T + np.diag(
            case.error**2
        )
        value = 0
        for out in (fold == number for number in range(4)):
            predicted = total[out][:, ~out] @ np.linalg.solve(total[~out][:, ~out], case.innovation[~out])
            value += np.sum(((case.innovation[out] - predicted) / case.error[out]) ** 2) / 2
        return value

    assert_minimum(tune(case, config, STATIC, LENGTH, method="cross_validation", folds="fold"), withheld)


@pytest.mark.long
@pytest.mark.parametrize(("method", "exact"), [("likelihood", 3000), ("likelihood", 80), ("cross_validation", 3000)])
def test_estimates_are_unbiased_and_their_intervals_cover_the_truth(method, exact):
    case, truth = Case(count=300, members=3, ny=10, nx=14), {STATIC: 0.4, LENGTH: 20.0}
    case.error /= 2
    case.table["error"], covariance, config = case.error, case.hybrid_covariance(0.4), case.config(localization=3)
    trials = [
        tune(draw(case, covariance, seed), config, *truth, method=method, exact=exact).table for seed in range(40)
    ]
    for name, fits in pd.concat(trials).groupby("parameter"):
        assert abs(fits["best"].median() - truth[name]) < 3.5 * fits["standard_error"].median() / np.sqrt(40)
        assert np.mean((fits["from"] <= truth[name]) & (truth[name] <= fits["to"])) >= 0.85
        spread = np.subtract(*fits["best"].quantile([0.84, 0.16])) / 2
        assert 0.65 < fits["standard_error"].median() / spread < 1.5


def test_a_series_of_dates_sums_their_likelihoods(tmp_path):
    cases, times = [Case(count=80, seed=seed, ny=7, nx=9) for seed in (0, 1)], ["2020-01-01T00", "2020-01-01T12"]
    for case, time in zip(cases, times, strict=True):
        draw(case, case.hybrid_covariance(0.3))
        case.ensemble.to_netcdf(tmp_path / f"ensemble_{time[-2:]}.nc")
        case.table.to_csv(tmp_path / f"reports_{time[-2:]}.csv", index=False)
    together = xr.concat([case.ensemble for case in cases], pd.Index(pd.to_datetime(times), name="time"))
    table = pd.concat(case.table.assign(time=time + ":00") for case, time in zip(cases, times, strict=True))
    result = tune(cases[0], cases[0].config(), STATIC, ensemble=together, table=table, times=times)
    assert_minimum(result, lambda weight: sum(minus_log_likelihood(c, c.hybrid_covariance(weight)) for c in cases))

    paths = {"input": {"ensemble": f"{tmp_path}/ensemble_{{time:%H}}.nc"}}
    paths["observations"] = {"files": f"{tmp_path}/reports_{{time:%H}}.csv"}
    by_path = hybridvar.tune({**cases[0].config(**paths), "tuning": {"times": times}})
    assert by_path.best == pytest.approx(result.best)
    with pytest.raises(InputError, match="need a 'time' column"):
        tune(cases[0], cases[0].config(), STATIC, ensemble=together, times=times)


def test_what_the_data_do_not_determine_is_said_and_left_alone():
    case = Case(count=40)
    draw(case, case.static_covariance())
    result = tune(case, case.config(), STATIC, LENGTH, "observations.error_factors.buoy")
    assert {LENGTH, "observations.error_factors.buoy"} <= set(result.summary["poorly_determined"])
    assert result.best["observations.error_factors.buoy"] == 1
    assert result.standard_error["observations.error_factors.buoy"] is None
    assert any("localization.length is poorly determined" in line for line in result.summary["warnings"])


@pytest.mark.parametrize(
    ("parameters", "keys", "message"),
    [
        ([ENSEMBLE, "hybrid.ensemble_scale"], {}, "confounded.*product"),
        ([STATIC, "static.scale"], {}, "confounded.*product"),
        ([STATIC, *(f"static.variables.{name}.sigma" for name in Case.names)], {}, "confounded.*product"),
        (["observations.errors.sst", "observations.error_factors.sea"], {}, "errors.sst and .*sea are confounded"),
        (
            [STATIC, ENSEMBLE, "observations.error_factors.sea", "observations.error_factors.air"],
            {"method": "cross_validation"},
            "confounded.*ratios",
        ),
        (["localisation.length"], {}, "Did you mean 'localization.length'"),
        (["localization.support"], {}, "gives localization.length"),
        (["static.variables.t.similarity.orography"], {}, "cannot be fitted"),
        ([STATIC], {"method": "sweep"}, "a sweep needs values"),
        ([STATIC], {"method": "cross_validation", "folds": "flod"}, "no column 'flod'"),
        ([STATIC], {"seeds": [1]}, "tuning.seeds cannot be used without 'model'"),
    ],
)
def test_refusals_give_the_reason(parameters, keys, message):
    case = Case(count=40)
    case.table["type"] = np.where(case.table.variable == "sst", "sea", "air")
    with pytest.raises(InputError, match=message):
        tune(case, case.config(), *parameters, **keys)


def test_the_command_writes_a_configuration_that_runs(command, tmp_path):
    case = Case(count=40)
    path = draw(case, case.hybrid_covariance()).write(tmp_path / "in", tuning={"parameters": [ENSEMBLE, LENGTH]})
    assert "standard error" in command("tune", path).stdout
    folder = tmp_path / "runs/case-tuning"
    summary, tuned = (
        json.loads((folder / "summary.json").read_text()),
        yaml.safe_load((folder / "tuned.yaml").read_text()),
    )
    assert tuned["hybrid"]["static_weight"] == "1/2"
    assert float(tuned["localization"]["length"].removesuffix(" km")) == pytest.approx(summary["best"][LENGTH], 1e-4)
    assert pd.read_csv(folder / "tuning.csv")["parameter"].tolist() == [ENSEMBLE, LENGTH]
    assert (folder / "report.html").read_text("utf-8").count("data:image/png") == 2
    command("analyse", folder / "tuned.yaml", "--no-report")
    assert "finished results" in command("tune", path, code=2).stderr


@pytest.mark.long
def test_uwme_matches_the_dense_fit_and_does_not_determine_the_localisation(data):
    config = yaml.safe_load(hybridvar.example("uwme"))
    config["tuning"] = {
        "parameters": [STATIC, ENSEMBLE, LENGTH, "static.variables.t2m.length", "observations.errors.t2m"]
    }
    files = {"ensemble": data / "uwme/ensemble.nc", "observations": data / "uwme/stations.csv"}
    fits = [hybridvar.tune(config, settings=[f"observations.withhold={{fold: {k}}}"], **files) for k in range(5)]
    for fit in fits:
        assert 3.45 < 4 * fit.best[STATIC] < 4.2
        assert 80.5 < fit.best["static.variables.t2m.length"] < 84.5
        assert 1.75 < fit.best["observations.errors.t2m"] < 1.95
        assert fit.summary["poorly_determined"] == [LENGTH]
    withheld = pd.DataFrame([fit.summary["withheld"]["t2m"] for fit in fits])
    assert np.average(withheld["rms"] ** 2, weights=withheld["count"]) ** 0.5 == pytest.approx(2.073, abs=0.005)
