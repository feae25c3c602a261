"""Balance beside a map of σ and a similarity, against the same covariance without them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from tests.cases import misfit

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")]
RNG = np.random.default_rng(0)
SIGMA, GROUND = RNG.uniform(2, 4, (8, 9)), RNG.uniform(0, 900, (8, 9))
AT = 3, 4


def column(reported, **entries):
    """The column of B for the variable at one point, from the increment of a report with a huge error."""
    values = {"z": (0 * SIGMA, "m2 s-2"), "u": (0 * SIGMA, "m/s"), "v": (0 * SIGMA, "m/s")}
    values |= {"spread": (SIGMA, "m/s"), "orog": (GROUND, "m")}
    coords = {
        axis: (axis, 100.0 * np.arange(size), {"units": "km"}) for axis, size in zip("yx", SIGMA.shape, strict=True)
    }
    background = xr.Dataset(
        {name: (("y", "x"), field, {"units": units}) for name, (field, units) in values.items()}, coords
    )
    variables = {
        name: {"sigma": sigma, "length": "150 km"} | entries.get(name, {})
        for name, sigma in {"z": 20, "u": 3, "v": 3}.items()
    }
    config = {
        "method": "3dvar",
        "input": {
            "periodic": True,
            "coriolis": 1e-4,
            "variables": list(variables),
            "roles": {name: name for name in variables},
        },
        "static": {"variables": variables, "balance": "geostrophic"},
        "solver": {"tolerance": 1e-8},
    }
    report = pd.DataFrame({"variable": [reported], "y": 100.0 * AT[0], "x": 100.0 * AT[1], "value": 1.0, "error": 1e4})
    return 1e8 * hv.analyse(config, background=background, observations=report).increment


@pytest.mark.parametrize("entry", [{"sigma": {"field": "spread"}}, {"similarity": {"orography": "400 m"}}])
def test_a_factor_on_the_wind_changes_only_its_unbalanced_part(entry):
    assert misfit(column("z", u=entry)["u"], column("z")["u"]) < 1e-4
    # The balanced part is the same for any σ, so two of those tell the parts apart.
    plain = column("u")["u"].values
    correlation = (column("u", u={"sigma": 4})["u"].values - plain) / (16 - 9)
    explained = (20 / 150e3 / 1e-4) ** 2
    unbalanced = (9 - explained) * correlation
    if "sigma" in entry:
        expected = np.sqrt((SIGMA**2 - explained) * (SIGMA[AT] ** 2 - explained)) * correlation
    else:
        expected = unbalanced * np.exp(-((GROUND - GROUND[AT]) ** 2) / (2 * 400**2))
    assert misfit(column("u", u=entry)["u"], plain - unbalanced + expected) < 2e-3
