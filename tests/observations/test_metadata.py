"""Operators that take columns of the reports' table, against the dense Kalman update."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar import HybridvarWarning, InputError
from hybridvar.observations import Observables, Observations, observer
from hybridvar.observations.built_in import BUILT_IN
from hybridvar.observations.functions import operator_from
from tests.cases import Case, misfit
from tests.observations.test_operators import rows_for, small
from tests.streaming.test_streaming import assert_same

CODE = """
import jax.numpy as jnp

WEIGHTS = jnp.array([[6, 3, 1], [2, 6, 2], [1, 2, 7]])

def radial(u, v, azimuth, gain, tilt=0.0):
    return gain * (u * jnp.sin(jnp.radians(azimuth)) + v * jnp.cos(jnp.radians(azimuth))) + tilt

def sounder(t, instrument):
    return {"old": 0.1, "new": 0.2}[instrument] * (WEIGHTS @ t)

def one_channel(t, instrument, channel):
    return sounder(t, instrument)[channel - 5]

def mast(sst, height):
    return sst * jnp.log(height) / 8
"""
WEIGHTS = np.array([[6, 3, 1], [2, 6, 2], [1, 2, 7]])
RADIAL = {"function": "mine:radial", "variables": ["t", "rh"], "parameters": {"gain": 0.9}}
SOUNDER = {"function": "mine:sounder", "variables": "t", "column": True, "channels": [5, 6, 7]}


@pytest.fixture(autouse=True)
def code(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(CODE)
    monkeypatch.chdir(tmp_path)


def with_values(case, table, matrix):
    noise = np.random.default_rng(1).standard_normal(len(table))
    return table.assign(value=matrix @ case.members.mean(axis=0).ravel() + noise)


def radar(case):
    azimuth = np.linspace(5, 350, len(case.table))
    angle = np.radians(azimuth)[:, None]
    matrix = 0.9 * (np.sin(angle) * rows_for(case, "t") + np.cos(angle) * rows_for(case, "rh"))
    return with_values(case, case.table.assign(variable="mine", azimuth=azimuth, tilt=100.0), matrix), matrix


def radiances(case):
    """Three channels in each of four named footprints, in a shuffled order."""
    footprint, channel = np.divmod(np.random.default_rng(2).permutation(12), 3)
    table = case.table.iloc[footprint].drop(columns="pressure").reset_index(drop=True)
    table = table.assign(variable="mine", channel=5 + channel, station=footprint)
    table["instrument"] = np.where(footprint % 2, "old", "new")
    levels = np.stack([rows_for(case, field)[footprint] for field in range(3)], axis=1)
    matrix = np.where(footprint % 2, 0.1, 0.2)[:, None] * np.einsum("pl,pln->pn", WEIGHTS[channel], levels)
    return with_values(case, table, matrix), matrix


def analysed(case, entry, table, **keys):
    return case.analyse(case.config(observations={"operators": {"mine": entry}}), observations=table, **keys)


def assert_kalman(case, result, table, matrix):
    covariance, innovation = case.hybrid_covariance(), table["value"] - matrix @ case.members.mean(axis=0).ravel()
    weights = np.linalg.solve(matrix @ covariance @ matrix.T + np.diag(table["error"] ** 2), innovation)
    assert misfit(case.flat(result.increment), covariance @ matrix.T @ weights) < 1e-3


def test_an_argument_without_a_default_is_a_column_and_a_row_without_it_has_a_status():
    case = small()
    table, matrix = radar(case)
    gappy = table.assign(azimuth=["NA", "-999", *map(str, table["azimuth"][2:])])
    with pytest.warns(HybridvarWarning, match="2 reports of 'mine' have no value in the column 'azimuth'"):
        result = analysed(case, RADIAL, gappy)
    assert result.feedback["status"].values.tolist() == ["missing_value"] * 2 + ["used"] * 10
    assert_kalman(case, result, table[2:], matrix[2:])


def test_files_may_head_a_column_differently():
    case = small()
    table, matrix = radar(case)
    other = table[6:].assign(azimuth=np.radians(table["azimuth"][6:])).rename(columns={"azimuth": "Azimuth (rad)"})
    assert_kalman(case, analysed(case, RADIAL, [table[:6], other]), table, matrix)


@pytest.mark.parametrize("entry", [SOUNDER, SOUNDER | {"function": "mine:one_channel", "channels": None}])
def test_the_channels_of_a_footprint_are_neither_duplicates_nor_thinned_together(entry):
    case = small()
    table, matrix = radiances(case)
    settings = ["observations.quality_control={background: false}", "observations.thinning.length=1 m"]
    result = analysed(case, entry, pd.concat([table, table[:1]]), settings=settings)
    assert sorted(result.feedback["status"].values) == ["duplicate"] + ["used"] * 12
    assert_kalman(case, result, table, matrix)


def test_a_footprint_is_interpolated_once(x64):
    space = hv.Space(hv.ring(8), [hv.Variable("t", pressure=(3e4, 5e4, 8e4))])
    sounder = operator_from(lambda t: 0.1 * WEIGHTS @ t, "mine", "", space.variables, column=True, channels=[5, 6, 7])
    zeros, x = np.zeros(6), np.array([1.5, 4, 4, 1.5, 1.5, 4])
    metadata = np.rec.fromarrays([[5.0, 5, 6, 6, 7, 7]], names=["channel"])
    reports = replace(Observations.of(np.ones(6, int), zeros, zeros + 1, zeros, x, zeros), metadata=metadata)
    state = np.arange(24.0).reshape(space.shape)
    observe, _ = observer(Observables(space, [sounder]), reports, state)
    assert len(observe.parts[0].interpolation) == 2
    expected = 0.1 * np.sum(WEIGHTS[[0, 0, 1, 1, 2, 2]] * (x[:, None] + [0, 8, 16]), axis=1)
    np.testing.assert_allclose(observe(state), expected)
    np.testing.assert_allclose(observe[np.array([5, 2])](state), expected[[5, 2]])


def test_streaming_and_check_take_the_columns(tmp_path):
    case = small()
    table, _ = radiances(case)
    table.loc[0, "channel"] = 9
    plain = analysed(case, SOUNDER, table)
    assert plain.feedback["status"].values[0] == "operator_failed"
    assert_same(
        analysed(case, SOUNDER, table, settings=["streaming=true"], output=tmp_path / "out", report=False), plain
    )
    config = case.config(observations={"operators": {"mine": SOUNDER}})
    checked = hv.check(config, ensemble=case.ensemble, observations=table)
    assert checked.passed and "operator mine: Taylor test" in set(checked.table["name"])


def test_a_height_that_the_operator_takes_needs_no_level():
    case = small()
    height = np.linspace(50, 9000, 12)
    matrix = np.log(height)[:, None] / 8 * rows_for(case, 6)
    table = with_values(case, case.table.drop(columns="pressure").assign(variable="mine", height=height), matrix)
    assert_kalman(case, analysed(case, {"function": "mine:mast", "variables": "sst"}, table), table, matrix)


def test_a_built_in_operator_is_one_function_and_one_line(monkeypatch):
    def tilted(sst, slope, offset):
        return slope * sst + jnp.nan_to_num(offset)

    def entry(holdings):
        return [operator_from(tilted, "tilted", "", holdings.variables[-1:], optional=["offset"])]

    monkeypatch.setitem(BUILT_IN, "tilted", entry)
    case, slope = small(), np.linspace(-1, 2, 12)
    matrix = slope[:, None] * rows_for(case, 6)
    table = with_values(case, case.table.assign(variable="tilted", slope=slope, pressure=np.nan), matrix)
    assert_kalman(case, case.analyse(observations=table, settings=["input.variables=[t, rh, sst]"]), table, matrix)


@pytest.mark.long
def test_that_line_serves_files_streaming_the_blocks_and_inspect(monkeypatch, tmp_path):
    def sounder(t, instrument, zenith_angle):
        return {"amsua": 0.1}[instrument] * WEIGHTS @ t - zenith_angle / 10

    def entry(holdings):
        inputs = [dict(holdings.aloft)["air_temperature"]]
        description = {"column": True, "channels": [5, 6, 7], "quantity": "toa_brightness_temperature"}
        return [operator_from(sounder, "sounding", "K", inputs, **description)]

    monkeypatch.setitem(BUILT_IN, "sounding", entry)
    profile = np.array([250.0, 270, 280])
    noise = np.random.default_rng(0).standard_normal((4, 3, 8, 8))
    t = ("member", "level", "lat", "lon"), profile[:, None, None] + noise - noise.mean(axis=0), {"units": "K"}
    levels = "level", [500, 700, 850], {"units": "hPa"}
    ensemble = xr.Dataset({"t": t}, {"level": levels, "lat": np.linspace(50, 53, 8), "lon": np.linspace(5, 9, 8)})
    modelled = 0.1 * WEIGHTS @ profile - 2
    columns = {"latitude": 51, "longitude": 6.2, "instrument": "amsua", "channel": [5, 6, 7], "zenith_angle": 20}
    table = pd.DataFrame(
        {"variable": "sounding", "value": modelled + 0.5 - 273.15, "units": "degC", "error": 1} | columns
    )
    paths = [str(tmp_path / "members.nc"), str(tmp_path / "reports.csv")]
    ensemble.to_netcdf(paths[0])
    table.to_csv(paths[1], index=False)

    config = {"method": "etkf", "input": {"ensemble": paths[0]}, "observations": {"files": paths[1:]}}
    for streaming in False, True:
        result = hv.analyse(config | {"streaming": streaming}, output=tmp_path / str(streaming), report=False)
        np.testing.assert_allclose(result.feedback["fg_depar"], 0.5, atol=1e-9)
        assert list(result.feedback["channel"].values) == [5, 6, 7]
    fields = hv.from_dataset(ensemble)
    np.testing.assert_allclose(hv.locate(fields, table)(fields.background), modelled, rtol=1e-6)
    assert hv.inspect(paths).table["departure_RMS"].item() == pytest.approx(0.5)


@pytest.mark.long
def test_a_run_on_real_reports_takes_the_columns(tmp_path):
    from tests.cycling import test_real_reports as real

    (tmp_path / "mine.py").write_text(real.MODEL + "\ndef scaled(c, gain):\n    return gain * c\n")
    table = real.TABLE.assign(gain=np.linspace(0.5, 2, len(real.TABLE)), variable="scaled")
    table.assign(value=table["value"] * table["gain"], error=table["error"] * table["gain"]).to_csv("all.csv")
    xr.Dataset({"c": ("x", real.FIRST[0], {"units": "K"})}, {"x": np.arange(real.SIZE)}).to_netcdf("first.nc")
    result = hv.run(real.CONFIG, settings=["observations.operators.scaled={function: 'mine:scaled', variables: c}"])
    np.testing.assert_allclose(result.analysis["c"], real.dense()[0], atol=1e-5)


@pytest.mark.parametrize(
    ("entry", "change", "settings", "message"),
    [
        (RADIAL, lambda table: table.rename(columns={"azimuth": "azimut"}), [], "takes 'azimuth'.*mean 'azimut'"),
        (RADIAL | {"parameters": {}}, None, [], "takes 'gain'.*parameters"),
        (RADIAL | {"parameters": {"gian": 1}}, None, [], "Did you mean 'gain'"),
        (RADIAL, lambda table: table.assign(azimuth="north"), [], "'azimuth' was the text 'north'"),
        (RADIAL, None, ["observations.thinning={length: 20 km, method: average}"], "differ in 'azimuth'"),
        (SOUNDER, lambda table: table.assign(instrument="old", channel=5.5), [], "whole numbers, and has '5.5'"),
        (SOUNDER, lambda table: table.assign(instrument="old"), [], "takes 'channel'"),
        (SOUNDER | {"channels": [5, 6]}, lambda table: table.assign(instrument="old", channel=5), [], "its 2 channels"),
        (SOUNDER | {"channels": [5, 5, 6]}, None, [], "listed twice"),
    ],
)
def test_what_an_operator_cannot_use_is_refused_by_name(entry, change, settings, message):
    case = small()
    table, _ = radar(case)
    with pytest.raises(InputError, match=message):
        analysed(case, entry, change(table) if change else table, settings=settings)


def test_reports_that_have_no_table_refuse_an_operator_with_columns():
    case = Case()
    config = case.config(observations={"operators": {"mine": RADIAL}})
    with pytest.raises(InputError, match=r"takes 'azimuth'.* as in --column azimuth="):
        hv.single_obs(config, ensemble=case.ensemble, variable="mine", x=20, y=20, pressure="500 hPa")
    twin = yaml.safe_load(hv.example("lorenz96_3dvar"))
    twin["observations"] = {
        "operators": {"mine": RADIAL | {"variables": ["state", "state"]}},
        "networks": {"all": {"placement": "grid", "errors": {"mine": 1}}},
    }
    with pytest.raises(InputError, match="'azimuth', which synthetic reports lack"):
        hv.run(twin)
