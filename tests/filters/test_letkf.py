import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar.filters.transform import Transform
from tests.cases import LEVELS, Case, gaspari_cohn, misfit


@pytest.mark.parametrize("vertical", [None, 0.4])
@pytest.mark.parametrize("kind", ["limited", "sphere"])
def test_each_point_gets_the_kalman_update_with_tapered_errors(kind, vertical):
    case = Case(kind, ny=5, nx=6)
    localization = {"shape": "gaspari_cohn", "vertical_length": vertical}
    config = case.config(localization=1.5, perturbations={"method": "letkf"})
    config["localization"] |= localization
    filtered, hybrid = case.analyse(config | {"method": "letkf"}), case.analyse(config)

    def places(y, x):
        first, second = case.domain.place(y, x).values()
        if kind == "limited":
            return np.stack([first, second], axis=1)
        lat, lon = np.radians(first), np.radians(second)
        return 6371 * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)

    distance = np.linalg.norm(places(*np.indices((5, 6)).reshape(2, -1))[:, None] - places(case.y, case.x), axis=-1)
    taper = np.tile(gaspari_cohn(distance / (1.5 * case.domain.spacing)), (7, 1))
    if vertical:
        heights = np.log(np.repeat(np.minimum(case.pressure, LEVELS.max()), 30))
        taper *= gaspari_cohn((heights[:, None] - np.log(case.table.pressure.fillna(85000).values / 100)) / vertical)
    z = case.perturbations / 2
    v = case.H @ z
    precision = np.maximum(taper, 0) / case.error**2
    posterior = np.linalg.inv(np.eye(5) + np.einsum("pk,np,pl->nkl", v, precision, v))
    expected = np.einsum("nk,nkl,nl->n", z, posterior, precision * case.innovation @ v)
    assert misfit(case.flat(filtered.increment), expected) < 1e-9
    for result in filtered, hybrid:
        members = case.flat(result.members, "member")
        assert misfit(members.var(axis=0, ddof=1), np.einsum("nk,nkl,nl->n", z, posterior, z)) < 1e-9
        assert misfit(members.mean(axis=0), case.flat(result.analysis)) < 1e-12


# PDAF and NEDAS agree on these figures, for this doubly periodic case of 20 members.
@pytest.mark.parametrize(
    ("size", "count", "rmse", "spread"), [(128, 2000, 0.54602894, 0.38157767), (256, 10000, 0.49447296, 0.33870309)]
)
def test_the_periodic_case_matches_other_systems(size, count, rmse, spread):
    rng = np.random.default_rng(0)
    k2 = np.add.outer(*[(2 * np.pi * np.fft.fftfreq(size)) ** 2] * 2)
    power = np.exp(-k2 * 5**2 / 2)
    noise = np.fft.ifft2(np.fft.fft2(rng.standard_normal((21, 3, size, size))) * np.sqrt(power / power.mean())).real
    truth, *members = np.einsum("vw,kwyx->kvyx", [[1, 0, 0], [0.6, 0.8, 0], [-0.6, 0, 0.8]], noise)
    variable, y, x = np.unravel_index(np.sort(rng.choice(truth.size, count, replace=False)), truth.shape)
    value = truth[variable, y, x] + 0.5 * rng.standard_normal(count)
    table = pd.DataFrame({"variable": np.take(list("abc"), variable), "x": x, "y": y, "value": value, "error": 0.5})
    axes = {axis: (axis, np.arange(size), {"units": "km"}) for axis in "yx"}
    ensemble = xr.DataArray(members, {**axes, "name": list("abc")}, ("member", "name", "y", "x")).to_dataset("name")
    config = {
        "method": "letkf",
        "input": {"periodic": True},
        "localization": {"shape": "gaspari_cohn", "support": "16 km"},
    }
    result = hybridvar.analyse(
        config, ensemble=ensemble, observations=table, settings=["observations.quality_control=false"]
    )
    assert np.sqrt(np.mean((result.analysis.to_dataarray().values - truth) ** 2)) == pytest.approx(rmse, abs=1e-7)
    assert np.sqrt(result.members.to_dataarray().var("member", ddof=1).mean()) == pytest.approx(spread, abs=1e-7)


@pytest.mark.parametrize(("kind", "stride"), [("limited", 3), ("periodic", 4), ("sphere", 2), ("ring", 5)])
def test_coarse_weights_are_the_exact_ones_interpolated(kind, stride, monkeypatch):
    monkeypatch.setattr("hybridvar.filters.letkf.HELD", 0)  # a few rows at a time
    """With as many fields as members, the weights at each point can be read off the exact filter's result."""
    case = Case(kind, ny=13, nx=14)
    config = case.config(localization=3, perturbations={"method": "letkf"}) | {"method": "letkf"}
    shape, forecast = case.domain.shape, case.perturbations.reshape(7, -1, 5).swapaxes(0, 1)
    exact, coarse = (
        (
            case.flat(case.analyse(config, settings=[f"perturbations.stride={step}"]).members, "member")
            - case.members.mean(axis=0).ravel()
        )
        .reshape(5, 7, -1)
        .T
        for step in (1, stride)
    )
    weights = (np.linalg.pinv(forecast, 1e-10) @ exact).reshape(*shape, 5, 5)
    for axis, (size, periodic) in enumerate(zip(shape, case.domain.periodic, strict=True)):
        nodes = np.unique([*range(0, size, stride), size - (not periodic)])
        hats = np.stack([np.interp(np.arange(size), nodes, row) for row in np.eye(len(nodes))], axis=1)
        weights = np.moveaxis(np.tensordot(hats, weights.take(nodes % size, axis), (1, axis)), 0, axis)
    assert misfit(coarse, forecast @ weights.reshape(-1, 5, 5)) < 1e-9


@pytest.mark.parametrize("size", [1e-8, 1, 1e4, 1e9])
def test_a_batch_of_transforms_equals_each_by_its_eigenvectors(size):
    observed = (
        np.sqrt(size) * np.random.default_rng(0).standard_normal((60, 4, 8)) * np.logspace(-3, 0, 60)[:, None, None]
    )
    gram, projection = observed.swapaxes(1, 2) @ observed, observed.sum(axis=1)
    for computed, expected in zip(
        Transform().solve(gram, projection), zip(*map(Transform().solve, gram, projection), strict=True), strict=True
    ):
        assert misfit(computed, expected) < 1e-10
