"""Weights and standard deviations that vary in space, against dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar.config.paths import anchor
from tests import scattered
from tests.assimilation.test_buddies import left_out_in_turn
from tests.assimilation.test_quality import ASSESS, assert_dense, dense, withholding
from tests.assimilation.test_windows import Window
from tests.cases import Case, by_level, misfit
from tests.marks import long

WEIGHT = {"field": "weight"}


def between(root, covariance):
    return np.ravel(root)[:, None] * covariance * np.ravel(root)


class Mapped:
    """A case in which t has a map of σ by level, rh one without levels, and sst a sum of a map and a constant."""

    def __init__(self, case):
        self.case, grid, rng = case, case.domain, np.random.default_rng(1)
        self.sigma = rng.uniform(0.3, 2, (7, *grid.shape))
        self.sigma[4:6] = self.sigma[3]
        self.weight = np.broadcast_to(rng.uniform(-0.1, 1.1, grid.shape).clip(0, 1), self.sigma.shape)
        sigma, weight = case.dataset(self.sigma), case.dataset(self.weight)
        self.maps = xr.Dataset(
            {
                "sigma_t": sigma["t"],
                "sigma_rh": sigma["rh"].isel(level=0, drop=True),
                "sigma_sst": sigma["sst"],
                "weight": weight["sst"],
            }
        )
        self.ensemble = case.ensemble.assign(self.maps)

    def config(self, file=None, **sections):
        where = {"file": str(file)} if file else {}
        config = self.case.config(**{"hybrid": {"static_weight": WEIGHT | where}} | sections)
        variables = config["static"]["variables"]
        for name in variables:
            variables[name]["sigma"] = {"field": f"sigma_{name}", **where}
        variables["sst"] = [{**variables["sst"], "sigma": 0.5}, variables["sst"]]
        return config

    def analyse(self, **sections):
        return self.case.analyse(self.config(**sections), ensemble=self.ensemble)

    def static(self):
        plain = self.case.static_covariance()
        usual = [*by_level({"300 hPa": 0.6, "850 hPa": 1.4}, self.case.pressure[:3]), 0.8, 0.8, 0.8, 1.1]
        correlation = between(np.ones(self.sigma.shape) / np.reshape(usual, (7, 1, 1)), plain)
        constant = np.zeros(self.sigma.shape)
        constant[6] = 0.5
        return between(self.sigma, correlation) + between(constant, correlation)

    def localised(self):
        return self.case.ensemble_covariance(self.case.domain.correlation(2.0))

    def covariance(self):
        return between(self.weight**0.5, self.static()) + between((1 - self.weight) ** 0.5, self.localised())

    def assert_increment(self, result, covariance):
        expected = self.case.gain(covariance) @ self.case.innovation
        assert misfit(self.case.flat(result.increment), expected) < 1e-3


@pytest.fixture(scope="module")
def ring():
    return Mapped(Case("ring", count=40))


def test_the_analysis_its_error_and_the_impact_equal_dense_algebra():
    mapped = Mapped(case := Case("ring", count=40))
    withheld = withholding(case)
    result = mapped.analyse(observations={"withhold": {"fold": 0}}, **ASSESS)
    expected = dense(mapped.covariance(), case.H, case.innovation, case.error, withheld)
    assert_dense(result, case.flat(result.analysis_error), expected, withheld)
    xr.testing.assert_equal(result.analysis["weight"], mapped.maps["weight"])


def test_a_file_beside_the_configuration_may_be_in_any_order_and_is_kept(tmp_path):
    mapped = Mapped(Case("sphere"))
    path = mapped.case.write(tmp_path)
    config = mapped.config("increment.nc", input={"ensemble": "ensemble.nc"}, observations={"files": "reports.csv"})
    path.write_text(yaml.safe_dump(config))
    maps = mapped.maps.isel(latitude=slice(None, None, -1), level=[2, 0, 1]).rename(latitude="lat", level="p")
    maps.assign(weight=(100 * maps["weight"]).assign_attrs(units="%")).to_netcdf(tmp_path / "increment.nc")
    mapped.assert_increment(hv.analyse(path, output=tmp_path / "out", report=False), mapped.covariance())
    with pytest.raises(hv.InputError, match="input"):
        hv.analyse(path, output=tmp_path, overwrite=True)


def test_a_mesh_takes_both_weights_and_converts_units(tmp_path):
    latitude, longitude = scattered.patch(100, size=12)
    ensemble, rng = scattered.ensemble_at(latitude, longitude), np.random.default_rng(2)
    sigma, weight = rng.uniform(0.3, 2, (2, 100))
    maps = xr.Dataset({"sigma": ("cell", 1.8 * sigma, {"units": "degF"}), "weight": ("cell", weight)}, ensemble.coords)
    maps.isel(cell=rng.permutation(100)).to_netcdf(file := str(tmp_path / "maps.nc"))
    weights = {"static_weight": 0.7, "ensemble_weight": {**WEIGHT, "file": file}}
    config = scattered.hybrid(sigma={"field": "sigma", "file": file}, hybrid=weights)
    members, nodes, innovation = ensemble["t2m"].values, scattered.vectors(latitude, longitude), rng.normal(size=25)
    table = scattered.reports(latitude[::4], longitude[::4], members.mean(axis=0)[::4] + innovation)
    covariance = 0.7 * between(sigma, scattered.correlation(nodes, nodes, 400))
    covariance += between(weight**0.5, scattered.correlation(nodes, nodes, 700) * np.cov(members.T))
    expected = scattered.update(lambda used: covariance[:, used], np.eye(100)[::4], innovation)
    assert misfit(hv.analyse(config, ensemble=ensemble, observations=table).increment["t2m"], expected) < 1e-3


@pytest.mark.parametrize("streaming", [False, *long(True)])
def test_the_members_of_a_window_carry_the_weight(streaming, monkeypatch, tmp_path):
    monkeypatch.setattr("hybridvar.streaming.tasks.CACHED", 1)
    window = Window()
    mapped = Mapped(case := window.case)
    config = mapped.config(method="4denvar", streaming=streaming)
    ensemble = window.ensemble.assign(mapped.maps)
    result = hv.analyse(config, ensemble=ensemble, observations=window.table, output=tmp_path, report=False)
    localised = np.kron(np.ones((21, 21)), case.domain.correlation(2)) * np.cov(window.perturbations)
    covariance = np.kron(np.ones((3, 3)), between(mapped.weight**0.5, mapped.static()))
    covariance += between(np.tile((1 - mapped.weight) ** 0.5, (3, 1, 1)), localised)
    assert misfit(case.flat(result.increment), window.increments(covariance)[1]) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("streaming", [False, True])
def test_a_coarser_ensemble_is_weighted_on_the_fine_grid(streaming, tmp_path):
    mapped, coarse = Mapped(Case(ny=5, nx=7)), Case(ny=3, nx=4, seed=4)
    case = mapped.case
    ensemble = coarse.ensemble.assign_coords({axis: case.ensemble[axis][::2] for axis in "yx"})
    data = {"ensemble": ensemble, "background": mapped.ensemble.mean("member", keep_attrs=True)}
    rows, columns = (
        np.array([np.interp(np.arange(2 * n - 1) / 2, range(n), hat) for hat in np.eye(n)]) for n in (3, 4)
    )
    to_fine = np.kron(np.eye(7), np.kron(rows, columns)).T
    localised = to_fine @ coarse.ensemble_covariance(coarse.domain.correlation(1.0)) @ to_fine.T
    covariance = between(mapped.weight**0.5, mapped.static()) + between((1 - mapped.weight) ** 0.5, localised)
    result = case.analyse(mapped.config(streaming=streaming), output=tmp_path, report=False, **data)
    mapped.assert_increment(result, covariance)
    assert streaming or hv.check(mapped.config(), observations=case.table, **data).passed


def test_the_checks_go_by_the_maps_at_each_report(ring):
    case = ring.case
    points = np.arange(0, 24, 2)
    operator = np.eye(7 * 24)[6 * 24 + points]
    innovation, mean = 2.5 * np.random.default_rng(3).standard_normal(12), case.members.mean(axis=0)[6, 0, points]
    table = pd.DataFrame({"variable": "sst", "x": points, "value": mean + innovation, "error": 0.3})

    def rejected(method, **checks):
        config = ring.config(method=method, observations={"quality_control": checks})
        result = case.analyse(config, ensemble=ring.ensemble, observations=table)
        return np.flatnonzero(result.feedback["status"] != "used").tolist()

    spread = np.diag(np.cov(case.perturbations))
    variance = operator @ np.maximum(np.diag(ring.static()), spread) + 0.3**2
    assert rejected("hybrid", threshold=1.1) == np.flatnonzero(np.abs(innovation) > 1.1 * variance**0.5).tolist()
    total = operator @ ring.covariance() @ operator.T + 0.3**2 * np.eye(12)
    assert rejected("hybrid", background=False, buddy=1.5) == left_out_in_turn(total, innovation, 1.5)


@pytest.mark.long
def test_single_obs_and_check_see_the_maps(ring):
    result = hv.single_obs(ring.config(), ensemble=ring.ensemble, variable="sst", x=5)
    column = ring.covariance()[6 * 24 + 5]
    assert misfit(ring.case.flat(result.increment), column / (column[6 * 24 + 5] + 1)) < 1e-3
    assert result.table["static_weight"][0] == pytest.approx(ring.weight[6, 0, 5])
    assert hv.check(ring.config(), ensemble=ring.ensemble, observations=ring.case.table).passed


@pytest.mark.long
def test_cycling_with_even_maps_equals_cycling_with_their_numbers(tmp_path):
    even = xr.Dataset({"weight": ("x", np.full(40, 0.3)), "sigma": ("x", np.full(40, 0.7))}, {"x": np.arange(40)})
    even.to_netcdf(file := str(tmp_path / "maps.nc"))

    def analysis(weight, sigma):
        config = yaml.safe_load(hv.example("lorenz96_hirlam"))
        config["cycling"] |= {"cycles": 3, "spin_up": 0, "initial_error": "static"}
        config |= {"static": {"variables": {"state": {"sigma": sigma, "length": 1}}}, "solver": {"tolerance": 1e-7}}
        return hv.run(config | {"hybrid": {"static_weight": weight}}, report=False).analysis["state"]

    assert misfit(analysis({**WEIGHT, "file": file}, {"field": "sigma", "file": file}), analysis(0.3, 0.7)) < 1e-5


@pytest.mark.parametrize("streaming", [False, *long(True)])
def test_a_map_may_have_gaps_where_the_state_is_masked(ring, streaming, tmp_path):
    ensemble = ring.ensemble.where(ring.ensemble["x"] != 3)
    table = ring.case.table[np.abs(ring.case.x - 3) > 1]
    config = ring.config(streaming=streaming)
    with_gaps = hv.analyse(config, ensemble=ensemble, observations=table, output=tmp_path, report=False)
    whole = hv.analyse(ring.config(), ensemble=ensemble.assign(ring.maps), observations=table)
    xr.testing.assert_allclose(with_gaps.increment["t"], whole.increment["t"], atol=1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda maps: maps.assign(sigma_t=-maps["sigma_t"]), r"t.sigma: the map 'sigma_t' of .* is negative"),
        (lambda maps: maps.where(maps["x"] != 3), "not finite at 1 points"),
        (lambda maps: maps.assign(weight=2 * maps["weight"]), "static_weight: .* above 1"),
        (lambda maps: maps.assign(weight=maps["weight"].assign_attrs(units="m")), "pure number"),
        (lambda maps: maps.isel(x=slice(20)), "another grid"),
        (lambda maps: maps.isel(level=[0, 1]), "other levels than 't'"),
        (lambda maps: maps.assign(sigma_sst=maps["sigma_t"]), "has levels, and 'sst' has none"),
        (lambda maps: maps.rename(weight="weights"), "Did you mean 'weights'"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(ring, spoil, message, tmp_path):
    spoil(ring.maps).to_netcdf(tmp_path / "maps.nc")
    with pytest.raises(hv.InputError, match=message):
        ring.case.analyse(ring.config(tmp_path / "maps.nc"))


def test_what_cannot_take_a_map_says_so(ring, tmp_path):
    for sections, message in [
        ({"hybrid": {"static_weight": {"field": "sst"}}}, "is analysed"),
        ({"hybrid": {"static_weight": {"field": "weight", "fil": "a"}}}, "Did you mean 'file'"),
    ]:
        with pytest.raises(hv.InputError, match=message):
            ring.analyse(**sections)
    for key in "hybrid.static_weight", "static.variables.t.sigma":
        with pytest.raises(hv.InputError, match=r"no one number to fit\. List static\.scale"):
            hv.tune(ring.config(tuning={"parameters": [key]}), ensemble=ring.ensemble, observations=ring.case.table)
    shifted = Mapped(Case())
    shifted.maps.assign_coords(x=shifted.maps["x"].copy(data=shifted.maps["x"] + 30)).to_netcdf(tmp_path / "maps.nc")
    with pytest.raises(hv.InputError, match="another grid: it lacks 27"):
        shifted.case.analyse(shifted.config(tmp_path / "maps.nc"))


def test_the_files_of_maps_in_sweeps_and_studies_start_from_the_configuration(tmp_path):
    named = {"field": "a", "file": "maps.nc"}
    tree = {
        "tuning": {"parameters": {"hybrid.static_weight": [0.5, named]}},
        "study": {"runs": {"a": {"static.variables.t.1.sigma.file": "maps.nc", "hybrid": {"ensemble_weight": named}}}},
    }
    anchor(tree, tmp_path)
    assert str(tree).count(str(tmp_path / "maps.nc")) == 3 and named["file"] == "maps.nc"


@pytest.mark.long
def test_an_array_weights_the_blocks_and_can_be_differentiated():
    rng, space = np.random.default_rng(0), hv.Space(hv.ring(12), [hv.Variable("a"), hv.Variable("b")])
    roots, values = rng.standard_normal((2, 24, 5)), rng.standard_normal(6)
    reports = hv.locate(space, pd.DataFrame({"variable": "a", "x": range(0, 12, 2), "value": values, "error": 0.5}))
    first, second = (hv.square_root(lambda chi, root=root: (root @ chi).reshape(space.shape), 5) for root in roots)

    def solved(weight):
        return hv.solve(weight * first + (1 - weight) * second, np.zeros(space.shape), reports).increment.ravel()

    def expected(weight):
        weight = np.broadcast_to(weight, space.shape)
        covariance = between(weight**0.5, roots[0] @ roots[0].T) + between((1 - weight) ** 0.5, roots[1] @ roots[1].T)
        return covariance[:, :12:2] @ np.linalg.solve(covariance[:12:2, :12:2] + 0.25 * np.eye(6), values)

    weight, direction = rng.uniform(0.1, 0.9, (2, *space.shape))
    with jax.enable_x64(True):
        for given in weight, weight[0, 0], weight[:, :, :1]:
            assert misfit(solved(given), expected(given)) < 1e-8
        gradient = jax.grad(lambda given: solved(given).sum())
        slope = (expected(weight + 1e-6 * direction) - expected(weight - 1e-6 * direction)).sum() / 2e-6
        assert np.vdot(gradient(weight), direction) == pytest.approx(slope, rel=1e-5)
        assert np.isfinite(gradient(weight.round())).all()
    for wrong, message in (np.ones(5), "broadcast"), (-weight, "not negative"), (np.nan * weight, "finite"):
        with pytest.raises(hv.InputError, match=message):
            wrong * first
