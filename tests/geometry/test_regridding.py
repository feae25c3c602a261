"""An ensemble on another grid than the background, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from tests import scattered as s
from tests.cases import domain

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
FINE, COARSE = (np.linspace(40, 52, 13), np.linspace(-9, 9, 19)), (np.linspace(52, 40, 5), np.linspace(-9, 9, 6))


def gridded(axes, values, *leading):
    values = values.reshape(*values.shape[:-1], *map(len, axes))
    return xr.Dataset({"t2m": ((*leading, "lat", "lon"), values, {"units": "K"})}, {"lat": axes[0], "lon": axes[1]})


def bilinear(source, target):
    def along(nodes, places):
        order = np.argsort(nodes)
        return np.stack([np.interp(places, nodes[order], hat[order]) for hat in np.eye(len(nodes))], axis=1)

    return np.kron(*map(along, source, target))


def case(coarse_mesh=False):
    rng, places = np.random.default_rng(0), [axis.ravel() for axis in np.meshgrid(*FINE, indexing="ij")]
    nodes, background = s.vectors(*places), 280 + rng.standard_normal(13 * 19)
    if coarse_mesh:
        points = s.patch(64, 33, -14, 28)
        ensemble, own_nodes = s.ensemble_at(*points), s.vectors(*points)
        members, to_fine = ensemble["t2m"].values, s.barycentric(own_nodes, nodes)
    else:
        members, to_fine = 279 + rng.standard_normal((5, 30)), bilinear(COARSE, FINE)
        ensemble, own_nodes = gridded(COARSE, members, "member"), s.vectors(*np.meshgrid(*COARSE, indexing="ij"))
    rows, innovation = rng.choice(len(nodes), 25, replace=False), rng.standard_normal(25)
    table = s.reports(places[0][rows], places[1][rows], background[rows] + innovation)
    given = {"ensemble": ensemble, "background": gridded(FINE, background), "observations": table}
    return given, nodes, own_nodes, members - members.mean(axis=0), to_fine, rows, innovation


@pytest.mark.parametrize("coarse_mesh", [False, True])
def test_the_covariance_is_interpolated_and_the_members_stay_coarse(coarse_mesh, tmp_path):
    given, nodes, own_nodes, to_members, to_fine, rows, innovation = case(coarse_mesh)
    config = s.hybrid("t2m", 150, 400, perturbations={"method": "letkf"})
    result = hv.analyse(config, **given, output=tmp_path)
    ensemble = to_fine @ (s.correlation(own_nodes, own_nodes, 400) * (to_members.T @ to_members) / 4) @ to_fine.T
    covariance = (1.44 * s.correlation(nodes, nodes, 150) + ensemble) / 2
    expected = s.update(lambda used: covariance[:, used], np.eye(len(nodes))[rows], innovation)
    assert s.misfit(result.increment["t2m"], expected) < 2e-3

    members = result.members["t2m"]
    assert members.sizes == given["ensemble"]["t2m"].sizes
    increment, renewed = s.local_etkf(
        to_members, to_members @ to_fine[rows].T, innovation, s.correlation(own_nodes, nodes[rows], 400)
    )
    assert s.misfit(members - members.mean("member"), renewed) < 1e-5
    centre = result.analysis["t2m"].interp(lat=members["lat"], lon=members["lon"])
    np.testing.assert_allclose(members.mean("member"), centre.fillna(given["ensemble"]["t2m"].mean("member")))

    alone = hv.analyse(
        s.EXACT | {"method": "letkf", "localization": config["localization"], "perturbations": {}}, **given
    )
    assert s.misfit(alone.increment["t2m"], to_fine @ increment) < 1e-5


@pytest.mark.long
def test_the_other_commands_and_steps_take_a_coarse_ensemble():
    given = case()[0]
    given["background"]["orog"] = (100 * given["background"]["t2m"] - 27500).assign_attrs(units="m")
    config = s.hybrid("t2m", 150, 400, perturbations={"additive": 0.2, "inflation": "local"})
    config["localization"]["similarity"] = {"orography": "300 m"}
    assert hv.check(config, **given).passed
    result = hv.analyse(config, **given, settings=["observations.quality_control={buddy: true}"])
    assert result.summary["converged"] and np.isfinite(result.members["t2m"]).all()
    del config["localization"]["similarity"]
    assert (
        0
        <= hv.tune(config, **given, settings=["tuning.parameters=[hybrid.static_weight]"]).best["hybrid.static_weight"]
        <= 1
    )
    one = hv.single_obs(
        config, variable="t2m", lat=45.5, lon=1, weights=[0], ensemble=given["ensemble"], background=given["background"]
    )
    assert one.table["obtained"][0] == pytest.approx(one.table["expected"][0], 1e-3)


def test_a_masked_coarse_point_leaves_its_weight_to_the_others():
    given = case()[0]
    given["ensemble"]["t2m"][:] = np.arange(5.0)[:, None, None]
    given["ensemble"]["t2m"][:, 2, 2] = np.nan
    result = hv.analyse(s.hybrid(perturbations={}), **given | {"observations": s.reports([47], [-1], 281.0)})
    assert result.feedback["spread"][0] == pytest.approx(np.std(np.arange(5), ddof=1))
    assert result.members["t2m"].isnull().sum() == 5 and result.analysis["t2m"].notnull().all()


def test_an_ensemble_that_is_finer_or_elsewhere_is_refused():
    given = case()[0]
    with pytest.raises(hv.InputError, match="does not cover the background"):
        hv.analyse(s.hybrid(), **given | {"ensemble": given["ensemble"].isel(lon=slice(3))})
    with pytest.raises(hv.InputError, match="only if it is coarser"):
        hv.analyse(s.hybrid(), **given | {"background": given["background"].isel(lat=[0, 12], lon=[0, 18])})


def test_a_global_host_and_a_global_ensemble_are_turned_to_a_projected_grid(tmp_path):
    """Each member has one westerly everywhere."""
    lambert, speeds = domain("lambert"), np.array([-3.0, 1, 2])
    axes = {"lat": np.arange(20.0, 80, 4), "lon": np.arange(-60.0, 40, 4)}
    ones = np.ones((3, 15, 25)) * speeds[:, None, None]
    names = {"u": "eastward_wind", "v": "northward_wind"}
    host = xr.Dataset(
        {
            name: (("member", "lat", "lon"), ones * (name == "u"), {"units": "m/s", "standard_name": standard_name})
            for name, standard_name in names.items()
        },
        axes,
    )
    host.to_netcdf(tmp_path / "host.nc")
    attrs = {"units": "m/s"} | lambert.attrs
    calm = lambert.template.assign(
        {
            name: (lambert.dims, np.zeros(lambert.shape), attrs | {"standard_name": f"{axis}_wind"})
            for name, axis in ("ux", "vy")
        }
    )
    place = lambert.place(np.array([0.0, 8]), np.array([0.0, 11]))
    table = pd.concat([s.reports(*place.values(), 1.0, name) for name in "uv"])
    config = s.EXACT | {"method": "etkf", "perturbations": {}}
    nested = hv.analyse(config, ensemble=host, background=calm, observations=table)
    np.testing.assert_allclose(nested.feedback["spread"], [speeds.std(ddof=1)] * 2 + [0, 0], atol=1e-6)
    assert np.abs(nested.increment["v"]).min() > 0.1

    ensemble = xr.concat(
        [calm.assign(u=calm["u"].copy(data=calm["u"].values + speed)) for speed in speeds],
        "member",
        data_vars=["u", "v"],
    )
    keys = {"host": {"ensemble": str(tmp_path / "host.nc"), "width": "60 km"}}
    mixed = hv.analyse(config | {"perturbations": keys}, ensemble=ensemble, observations=table).members
    again = hv.analyse(config, ensemble=mixed, observations=table)
    np.testing.assert_allclose(again.feedback["spread"], [speeds.std(ddof=1)] * 2 + [0, 0], atol=1e-6)
