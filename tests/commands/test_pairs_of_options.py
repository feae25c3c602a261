"""Every two options of an analysis together reach the minimum of J, or are refused by name."""

import itertools

import numpy as np
import pytest

import hybridvar
from tests.cases import Case

OPTIONS = {
    "correlations": ["observations.correlations={odd: {length: 15 km}}"],
    "maps": ["static.variables.sst.sigma={field: share}", "hybrid.static_weight={field: share}"],
    "reach": ["static.reach=60 km"],
    "dual": ["solver.method=dual"],
    "single": ["solver.precision=single"],
    "huber": ["observations.huber=1"],
    "bias": ["observations.bias={by: type, anchors: [even]}"],
    "buddy": ["observations.quality_control={buddy: 2.5}"],
    "average": ["observations.thinning={length: 12 km, method: average}"],
    "analysis_error": ["analysis_error=true"],
    "impact": ["impact=true"],
    "eda": ["perturbations.method=eda"],
    "streaming": ["streaming=true"],
}
REFUSED = {
    ("correlations", "huber"): "correlations cannot be used with observations.huber",
    ("dual", "huber"): "non-quadratic",
}


def analyse(settings, folder):
    case = Case(members=8, count=36)
    config = case.config(solver={"tolerance": 1e-4}, input={"variables": list(case.names)})
    config["observations"]["withhold"] = {"fold": 0}
    share = np.random.default_rng(0).uniform(0.3, 0.7, case.domain.shape)
    ensemble = case.ensemble.assign(share=(("y", "x"), share))
    table = case.table.assign(type=np.resize(["odd", "even"], 36), fold=np.arange(36) % 7)
    return hybridvar.analyse(
        config, ensemble=ensemble, observations=table, settings=settings, output=folder, report=False
    )


@pytest.mark.long
@pytest.mark.parametrize("pair", list(itertools.combinations(OPTIONS, 2)), ids="+".join)
def test_a_pair_of_options_works_or_is_refused(pair, tmp_path):
    settings = [*OPTIONS[pair[0]], *OPTIONS[pair[1]]]
    if pair in REFUSED:
        with pytest.raises(hybridvar.InputError, match=REFUSED[pair]):
            analyse(settings, tmp_path)
        return
    result = analyse(settings, tmp_path / "both")
    summary, used = result.summary, result.feedback.to_dataframe().query("status == 'used'")
    assert summary["converged"] and summary["cost"]["final"] < summary["cost"]["initial"]
    if not {"correlations", "huber"} & set(pair):
        # This holds only at the minimum, and only if the increment on the grid is the one that was minimised.
        before, after = (
            (used[name] + used.get("averaging", 0)) / used["error_used"] for name in ("fg_depar", "an_depar")
        )
        assert summary["cost"]["final"] == pytest.approx(before @ after / 2, 2e-3)
    if "impact" in pair and "huber" not in pair:
        assert summary["impact"]["estimated"] == pytest.approx(summary["impact"]["actual"], 1e-2, 1e-2)
    if "analysis_error" in pair:
        assert 0 < summary["dfs"] < len(used) and (result.analysis_error["t"] > 0).all()
    if pair[1] == "streaming" or "dual" in pair:  # neither changes the result
        plain = analyse([*settings, "streaming=false", "solver.method=lbfgs"], None).increment["t"]
        np.testing.assert_allclose(result.increment["t"], plain, atol=2e-3 * float(abs(plain).max()))
