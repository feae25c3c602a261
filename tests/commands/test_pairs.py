"""Every two features together either work, or are refused by name."""

import itertools
import re

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar
from tests.cases import Case
from tests.features import refused

FEATURES = {
    "method": ["3dvar", "oi", "4denvar", "etkf", "letkf", "enkf"],
    "geometry": ["periodic", "sphere", "regional", "lambert", "rotated"],
    "localization.winds": ["potentials", "vorticity_divergence"],
    "localization.vertical_length": [0.4],
    "static.file": ["calibrated"],
    "streaming": [True],
    "tuning.method": ["likelihood", "cross_validation", "sweep"],
}
PAIRS = [
    dict(zip(keys, values, strict=True))
    for keys in itertools.combinations(FEATURES, 2)
    for values in itertools.product(*(FEATURES[key] for key in keys))
]
FILTERS, TIMES = ("etkf", "letkf", "enkf"), np.array(["2020-01-01T00", "2020-01-01T03"], "datetime64[ns]")


def refusal(pair):
    """The words that the message must have, if the pair cannot work."""
    features = {f"method: {pair.get('method', 'hybrid')}", *pair}
    if pair.get("tuning.method", "sweep") != "sweep":
        features.add("a fit by tune")
    return next((re.escape(refusal.words) for listed, refusal in refused().items() if listed <= features), None)


def ignored(pair):
    """The sections that the method does not read, which a warning must name."""
    method, sections = pair.get("method"), {key.partition(".")[0] for key in pair}
    yield from sections & {"static"} if method in FILTERS else ()
    yield from sections & {"localization"} if method in ("3dvar", "oi", "etkf") else ()
    yield from {"localization.winds"} & set(pair) if method in ("letkf", "enkf") else ()


def set_up(pair, folder):
    case = Case(pair.get("geometry", "limited"), members=8)
    names, method = {"t": "u", "rh": "v"}, pair.get("method", "hybrid")
    ensemble, table = case.ensemble.rename(names), case.table.replace({"variable": names})
    for name in "uv":
        ensemble[name].attrs["units"] = "m s-1"
    if method == "4denvar":
        ensemble = xr.concat([ensemble, ensemble.roll(member=1)], "time", data_vars=["u", "v", "sst"])
        ensemble, table = ensemble.assign_coords(time=TIMES), table.assign(time=np.resize(TIMES, len(table)))
    config = case.config(solver={"tolerance": 1e-4})
    config["static"]["variables"] = {
        names.get(name, name): term for name, term in config["static"]["variables"].items()
    }
    if method in FILTERS:
        del config["perturbations"]
    if "static.file" in pair:
        hybridvar.calibrate(config, ensemble=ensemble, output=folder / "calibrated", report=False)
        config["static"] = {"file": folder / "calibrated"}
    if tuning := pair.get("tuning.method"):
        key = "hybrid.ensemble_scale" if method in FILTERS else "static.scale"
        config["tuning"] = {"parameters": {key: [0.5, 2]} if tuning == "sweep" else [key], "folds": 2}
        config["parallel"] = {"workers": 1}
    settings = [
        f"{key}={yaml.safe_dump([setting])[2:]}"
        for key, setting in pair.items()
        if key not in ("geometry", "static.file")
    ]
    return config, {"ensemble": ensemble, "observations": table}, settings


def analysis_of(pair, folder):
    config, data, settings = set_up(pair, folder)
    if "tuning.method" in pair:
        tuned = hybridvar.tune(config, **data, settings=settings)
        assert all(0 < best < np.inf for best in tuned.best.values())
        if pair.get("streaming"):
            in_memory = hybridvar.tune(config, **data, settings=[*settings, "streaming=false"])
            assert tuned.best == pytest.approx(in_memory.best)
        config, settings = tuned.tuned, []
    result = hybridvar.analyse(config, **data, settings=settings, output=folder / "out", report=False)
    if pair.get("streaming"):
        plain = hybridvar.analyse(config, **data, settings=[*settings, "streaming=false"])
        xr.testing.assert_allclose(result.members, plain.members, atol=1e-3)
    return result


@pytest.mark.long
@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: "+".join(map(str, pair.values())))
def test_a_pair_works_or_is_refused(pair, tmp_path):
    if message := refusal(pair):
        with pytest.raises(hybridvar.InputError, match=message):
            analysis_of(pair, tmp_path)
        return
    result = analysis_of(pair, tmp_path)
    assert all(name in " ".join(result.summary["warnings"]) for name in ignored(pair))
    feedback = result.feedback.where(result.feedback["status"] == "used", drop=True)
    before, after = (feedback[name].values / feedback["error_used"].values for name in ("fg_depar", "an_depar"))
    assert len(before) > 25 and after @ after < before @ before
    if pair.get("method") not in FILTERS:
        # Only at the minimum, and only if the increment on the grid is the one that was minimised.
        assert result.summary["cost"]["final"] == pytest.approx(before @ after / 2, 2e-3)
    xr.testing.assert_allclose(result.members["u"].mean("member"), result.analysis["u"])
