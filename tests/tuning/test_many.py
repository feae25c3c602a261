"""Fits of bands, profiles, vertical lengths and similarities, against the dense likelihood and known values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from tests.cases import LEVELS, Case
from tests.covariance.test_scales import banded, with_bands
from tests.tuning.test_estimates import ENSEMBLE, assert_minimum, draw, minus_log_likelihood, tune


@pytest.mark.long
def test_the_lengths_of_bands_and_variables_are_fitted_exactly():
    case = Case("periodic", count=300, ny=7, nx=10)
    draw(case, banded(case, [5], [1.4, 3.0], 2.0))
    config = with_bands(case, [5], [1.8, 1.8], variables={"rh": {"length": "18 km"}})
    names = "localization.bands.0.length", "localization.bands.1.length", "localization.variables.rh.length"
    result = tune(case, config, *names, roughness=1e3)
    assert_minimum(result, lambda *km: minus_log_likelihood(case, banded(case, [5], np.divide(km[:2], 10), km[2] / 10)))
    assert result.tuned["localization"]["bands"][0] == {"below": "50.0 km", "length": f"{result.best[names[0]]:.5g} km"}


def test_vertical_lengths_and_a_similarity_are_fitted_exactly():
    case = Case(count=300, ny=6, nx=7)
    ground = np.random.default_rng(0).uniform(0, 900, case.domain.shape)
    ensemble = case.ensemble.assign(orog=(("y", "x"), ground, {"units": "m", "standard_name": "surface_altitude"}))
    level = np.log(np.r_[LEVELS, LEVELS, LEVELS[0]])

    def covariance(static, vertical, alike):
        horizontal = case.domain.correlation(2.0) * np.exp(
            -(((ground.reshape(-1, 1) - ground.ravel()) / alike) ** 2) / 2
        )
        localised = case.ensemble_covariance(horizontal, np.exp(-(((level[:, None] - level) / vertical) ** 2) / 2))
        return (case.static_covariance(vertical_length=static) + localised) / 2

    draw(case, covariance(0.5, 0.6, 300))
    config = case.config()
    config["localization"] |= {"vertical_length": 0.4, "similarity": {"orography": "0.5 km"}}
    names = "static.vertical_length", "localization.vertical_length", "localization.similarity.orography"
    assert_minimum(tune(case, config, *names, ensemble=ensemble), lambda *x: minus_log_likelihood(case, covariance(*x)))


@pytest.mark.long
@pytest.mark.parametrize("method", ["likelihood", "cross_validation"])
def test_a_hundred_numbers_are_found_within_their_errors(method):
    """Two σ and the ensemble's weight on 36 levels, from reports on those levels."""
    rng, levels, size = np.random.default_rng(0), np.geomspace(100, 1000, 36), 64
    height = np.linspace(0, 1, 36)
    sigma, weight = {"a": 1 + np.sin(np.pi * height), "b": np.exp(height - 0.5)}, 0.2 + 0.6 * height
    members = rng.standard_normal((6, 2, 36, size))
    members -= members.mean(axis=0)
    gap = np.abs(np.arange(size)[:, None] - np.arange(size))
    gap = np.minimum(gap, size - gap)
    which, level, x = np.unravel_index(rng.permutation(2 * 36 * size)[:2400], members.shape[1:])
    static = np.stack(list(sigma.values()))[which, level]
    vertical = np.exp(-((np.log(levels[level, None] / levels[level]) / 0.1) ** 2) / 2) * (which[:, None] == which)
    sampled = members[:, which, level, x].T * np.sqrt(weight[level, None] / 5)
    total = np.outer(static, static) * vertical * np.exp(-(gap[np.ix_(x, x)] ** 2) / 2)
    total += sampled @ sampled.T * np.exp(-(gap[np.ix_(x, x)] ** 2) / 8) + 0.09 * np.eye(2400)
    values = np.linalg.cholesky(total) @ rng.standard_normal(2400)
    table = pd.DataFrame(
        {"variable": np.take(["a", "b"], which), "x": x, "pressure": 100 * levels[level], "value": values}
    )
    fields = {name: (("member", "level", "x"), members[:, number]) for number, name in enumerate(sigma)}
    config = {
        "input": {"periodic": True},
        "static": {"variables": {name: {"sigma": 1, "length": 1} for name in sigma}, "vertical_length": 0.1},
        "localization": {"length": 2},
        "hybrid": {"static_weight": 1, "ensemble_weight": 1},
        "observations": {"quality_control": False},
        "tuning": {"parameters": [ENSEMBLE, *(f"static.variables.{name}.sigma" for name in sigma)], "by_level": True},
    }
    config["tuning"] |= {"exact": 256, "method": method}
    ensemble = xr.Dataset(fields, {"level": ("level", levels, {"units": "hPa"}), "x": np.arange(size)})
    result = hybridvar.tune(config, ensemble=ensemble, observations=table.assign(error=0.3))
    order = np.argsort([float(name.split("[")[1].split()[0]) for name in result.table["parameter"][:36]])
    estimates, error = (result.table[key].to_numpy().reshape(3, 36)[:, order] for key in ("best", "standard_error"))
    true = np.stack([weight, *sigma.values()])
    assert np.mean(np.abs(estimates - true) < 2 * error) > 0.9
    if method == "likelihood":  # cross-validation sees only ratios of errors, and so has wide intervals
        assert np.abs(estimates / true - 1).mean() < 0.12 and np.median(error / true) < 0.25
    assert len(result.tuned["hybrid"]["ensemble_weight"]) == 36
    hybridvar.analyse(result.tuned, ensemble=ensemble, observations=table.assign(error=0.3))
