"""The buddy check, against really leaving each report out, and on planted errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from tests.cases import Case


def left_out_in_turn(covariance, innovation, threshold):
    kept = list(range(len(innovation)))
    while True:
        sizes = []
        for row in kept:
            others = [other for other in kept if other != row]
            weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, row])
            variance = covariance[row, row] - weights @ covariance[others, row]
            sizes.append(abs(innovation[row] - weights @ innovation[others]) / np.sqrt(variance))
        if max(sizes) < threshold:
            return sorted(set(range(len(innovation))) - set(kept))
        del kept[np.argmax(sizes)]


@pytest.mark.parametrize("method", ["3dvar", "etkf", "own"])
def test_it_rejects_what_the_dense_formula_does(method):
    case = Case("limited", count=90, ny=5, nx=6)
    config = case.config(method=method.replace("own", "3dvar"))
    config["observations"] = {"quality_control": {"background": False, "buddy": 1.6}}
    covariance = np.cov(case.perturbations) if method == "etkf" else case.static_covariance()
    if method == "own":
        parameters = {"sigma": 1.1, "length": case.domain.length(1.2), "vertical_length": 1e-3}
        config["static"] = {"function": "gaussian", "parameters": parameters}
        covariance = 1.21 * np.kron(np.eye(7), case.domain.correlation(1.2))
    expected = left_out_in_turn(case.H @ covariance @ case.H.T + np.diag(case.error**2), case.innovation, 1.6)
    assert len(expected) > 5
    assert np.flatnonzero(case.analyse(config).feedback["status"] == "buddy_check").tolist() == expected


@pytest.mark.parametrize(("method", "by_function"), [("hybrid", False), ("3dvar", False), ("3dvar", True)])
def test_it_finds_errors_that_the_background_check_cannot(method, by_function):
    """σb is 5 σo, and one report in twenty is off by 10 σo."""
    rng, axis, count = np.random.default_rng(1), 20.0 * np.arange(50), 4000
    values, vectors = np.linalg.eigh(np.exp(-0.5 * ((axis[:, None] - axis) / 80) ** 2))
    root = vectors * np.sqrt(values.clip(0))
    draws = xr.DataArray(5 * root @ rng.standard_normal((11, 50, 50)) @ root.T, dims=["member", "y", "x"], name="t")
    draws = draws.assign_coords({name: (name, axis, {"units": "km"}) for name in "yx"})
    y, x = rng.uniform(0, 980, (2, count))
    wrong = rng.random(count) < 0.05
    value = draws[0].interp(y=xr.DataArray(y), x=xr.DataArray(x)).values + rng.standard_normal(count)
    table = pd.DataFrame(
        {"variable": "t", "value": value + 10 * wrong * rng.choice([-1, 1], count), "error": 1, "x": x, "y": y}
    )
    static = {"sigma": 5, "length": "80 km"}
    config = {
        "method": method,
        "observations": {"quality_control": {"buddy": True}},
        "localization": {"length": "150 km"},
    }
    config["static"] = {"function": "gaussian", "parameters": static} if by_function else {"variables": {"t": static}}
    config |= {"perturbations": {"method": "none"}, "solver": {"max_iterations": 1}}
    result = hybridvar.analyse(config, ensemble=draws[1:], background=0 * draws[0], observations=table)
    is_rejected = result.feedback["status"].values == "buddy_check"
    assert is_rejected[wrong].mean() > 0.95 and is_rejected[~wrong].mean() < 0.005
