"""However the fields are stored, the analysis is the same and the results line up with them."""

import numpy as np
import pytest
import xarray as xr

from hybridvar import InputError
from tests.cases import LEVELS, Case, misfit


@pytest.mark.parametrize("kind", ["limited", "sphere", "lambert", "positions"])
def test_order_of_storage(kind):
    case = Case(kind)
    y, x = case.domain.dims
    reference = case.analyse()
    for store in (
        lambda dataset: dataset.isel({y: slice(None, None, -1), "level": [1, 2, 0]}),
        lambda dataset: dataset.isel({x: slice(None, None, -1)}).transpose(x, ..., y),
    ):
        result = case.analyse(ensemble=store(case.ensemble))
        xr.testing.assert_allclose(result.analysis, store(reference.analysis), atol=1e-4)
        xr.testing.assert_allclose(
            result.members.transpose(x, ..., y), store(reference.members).transpose(x, ..., y), atol=1e-4
        )
        assert result.members.t.dims == store(case.ensemble).t.dims


@pytest.mark.parametrize("kind", ["sphere", "regional", "polar_cap"])
def test_longitude_conventions(kind):
    case = Case(kind)
    reference = case.analyse().increment
    for west in 0, -180:
        stored = case.ensemble.assign_coords(longitude=(case.ensemble.longitude - west) % 360 + west).sortby(
            "longitude"
        )
        result = case.analyse(ensemble=stored, observations=case.table.assign(longitude=case.table.longitude - 360))
        np.testing.assert_array_equal(result.increment.longitude, stored.longitude)
        back = result.increment.assign_coords(longitude=stored.longitude % 360).sortby("longitude")
        assert misfit(back.t.sel(longitude=reference.longitude % 360, method="nearest"), reference.t) < 1e-5


def test_a_repeated_first_column():
    case = Case("sphere")
    wrapped = case.ensemble.isel(longitude=[*range(12), 0]).assign_coords(longitude=np.arange(0, 361, 30))
    expected = case.analyse().increment.t.isel(longitude=[*range(12), 0])
    assert misfit(case.analyse(ensemble=wrapped).increment.t, expected) < 1e-5


def test_one_file_for_each_member_in_natural_order(tmp_path):
    case = Case("lambert", members=11)
    (folder := tmp_path / "run [1]").mkdir()
    for k in range(11):
        case.ensemble.isel(member=k, y=slice(None, None, -1 if k == 4 else 1)).to_netcdf(folder / f"m{k}.nc")
    result = case.analyse(ensemble=folder / "m*.nc")
    xr.testing.assert_allclose(result.members.drop_vars("member"), case.analyse().members)


def test_a_packed_field_pushed_past_its_range_is_read_back_intact(tmp_path):
    case = Case()
    case.ensemble["sst"].attrs |= {"valid_range": np.int16([-32000, 32000]), "long_name": "sea"}
    packing = {"dtype": "int16", "scale_factor": 5e-4, "_FillValue": -32768}
    case.ensemble.expand_dims(time=[np.datetime64("2020-01-01", "ns")]).to_netcdf(
        tmp_path / "in.nc", encoding={"sst": packing}
    )
    table = case.table.assign(value=200.0)
    result = case.analyse(ensemble=tmp_path / "in.nc", observations=table, output=tmp_path / "out", report=False)
    for name in "analysis", "members":
        stored = xr.load_dataset(tmp_path / "out" / f"{name}.nc")
        xr.testing.assert_equal(stored, getattr(result, name))
        assert stored.sst.max() > 100
        assert (stored.sst.dims[0], stored.sst.attrs) == ("time", {"long_name": "sea"})


def test_members_packed_each_in_its_own_way_pass_through_intact(tmp_path):
    case = Case()
    ensemble = case.ensemble.assign(rain=case.ensemble.sst + 100 * case.ensemble.member)
    for k in range(5):
        packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 100.0 * k, "_FillValue": -32768}
        ensemble.isel(member=k).to_netcdf(tmp_path / f"m{k}.nc", encoding={"rain": packing})
    config = case.config(input={"variables": list(case.names)})
    case.analyse(config, ensemble=tmp_path / "m*.nc", output=tmp_path / "out", report=False)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out" / "members.nc").rain, ensemble.rain, atol=1e-3)


def test_a_control_beside_the_members_and_a_background_in_other_pressure_units():
    case = Case()
    members = case.ensemble.isel(member=slice(1, None)).rename(member="number").assign_coords(number=range(1, 5))
    background = case.ensemble.mean("member").assign_coords(level=("level", 100 * LEVELS, {"units": "Pa"}))
    result = case.analyse(ensemble=[case.ensemble.isel(member=0), members], background=background)
    assert misfit(case.flat(result.increment), case.flat(case.analyse().increment)) < 1e-5
    with pytest.raises(InputError, match="has none of the analysed variables"):
        case.analyse(background=background.rename(t="T", rh="RH", sst="SST"))


@pytest.mark.parametrize("keys", [{"format": "NETCDF3_64BIT"}, {"encoding": {"t": {"zlib": True}}}])
def test_a_damaged_file_is_refused(tmp_path, keys):
    case = Case(ny=30, nx=30)
    case.ensemble[["t"]].to_netcdf(path := tmp_path / "in.nc", **keys)
    content = path.read_bytes()
    path.write_bytes(content[:-3000] if "format" in keys else content[:50000] + bytes(3000) + content[53000:])
    with pytest.raises(InputError, match=r"in\.nc: .*damaged"):
        case.analyse(ensemble=path)


def test_one_level_selected_from_a_file_is_still_that_level(tmp_path):
    case = Case()
    case.ensemble[["t"]].assign_coords(version=1).to_netcdf(tmp_path / "in.nc")
    table = case.table[:3].assign(variable="t", pressure=[85000, 50000, 30000])
    level = xr.load_dataset(tmp_path / "in.nc").sel(level=500)
    result = case.analyse(
        {"method": "etkf", "observations": {"quality_control": False}}, ensemble=level, observations=table
    )
    assert result.feedback.status.values.tolist() == ["below_bottom", "used", "above_top"]


def test_a_role_finds_the_variable_at_the_reports_height():
    case = Case()
    winds = {"u10": case.ensemble.sst, "v10": case.ensemble.sst, "ua": case.ensemble.t, "va": case.ensemble.t}
    table = case.table[case.table.variable != "rh"]
    config = {"method": "etkf", "observations": {"quality_control": False}}
    result = case.analyse(config, ensemble=xr.Dataset(winds), observations=table.assign(variable="u"))
    np.testing.assert_allclose(result.feedback.fg_depar, case.innovation[table.index], atol=1e-12)
    result = case.analyse(config, ensemble=xr.Dataset(winds)[["u10", "v10"]], observations=table.assign(variable="u"))
    assert ((result.feedback.status == "unknown_variable").values == (table.variable == "t")).all()
