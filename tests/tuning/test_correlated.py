"""Fits with correlated observation errors, against dense algebra."""

import jax
import numpy as np
import pytest

import hybridvar as hv
from hybridvar.arrays import double_precision
from hybridvar.commands.auto import families as auto
from tests.assimilation.test_correlated_errors import Network
from tests.tuning.test_estimates import assert_minimum

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")


def tune(network, **sections):
    config = {
        "method": "3dvar",
        "static": {"variables": {"t2m": {"sigma": 1.2, "length": 1.5}}},
        "input": {"periodic": True},
        "observations": {"correlations": {"radar": {"length": 2}, "sounder": {"channels": network.file}}},
    }
    table = network.table.assign(fold=np.arange(len(network.table)) % 3)
    return hv.tune(config | sections, background=network.ensemble.mean("member", keep_attrs=True), observations=table)


@pytest.mark.parametrize("method", ["likelihood", "cross_validation"])
def test_a_fit_is_the_minimum_of_the_dense_objective(method, tmp_path):
    network = Network("ring", tmp_path)
    static, d = 2 * network.B - network.localised, network.d
    fold = np.arange(len(d)) % 3

    def objective(scale):
        total = scale**2 * network.H @ static @ network.H.T + network.R
        if method == "likelihood":
            return (np.linalg.slogdet(total)[1] + d @ np.linalg.solve(total, d)) / 2
        missed = d.copy()
        for out in (fold == number for number in range(3)):
            missed[out] -= total[out][:, ~out] @ np.linalg.solve(total[~out][:, ~out], d[~out])
        return np.sum(missed**2 / network.R.diagonal()) / 2

    assert_minimum(tune(network, tuning={"method": method, "parameters": ["static.scale"], "folds": "fold"}), objective)


def test_auto_has_the_dense_errors_in_its_covariance(tmp_path, monkeypatch):
    network = Network("ring", tmp_path)
    searches = []
    fit_form = auto.fit_form
    monkeypatch.setattr(auto, "fit_form", lambda search: searches.append(search) or fit_form(search))
    result = tune(network, static="auto")
    assert result.best and "observations.errors.t2m" not in result.best
    (search,) = searches
    with double_precision():
        ((without_terms, blocks),) = search.on_all(np.zeros(len(search.lower), bool)).batches
        block = jax.tree.map(lambda stacked: stacked[0], blocks)
        order = np.argsort(np.asarray(block.innovation)[: len(network.d)])
        errors = np.asarray(without_terms.covariance(0 * search.lower, block))[np.ix_(order, order)]
    np.testing.assert_allclose(errors, network.R[np.ix_(np.argsort(network.d), np.argsort(network.d))], atol=1e-5)


def test_two_reports_that_would_have_the_same_error_are_refused(tmp_path):
    network = Network("ring", tmp_path)
    network.table.loc[1, "x"] = network.table.loc[0, "x"]
    with pytest.raises(hv.InputError, match="two reports have the same place"):
        tune(network, static="auto")
