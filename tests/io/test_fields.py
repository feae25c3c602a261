"""However the fields are stored, the analysis is the same and the results line up with them."""

import numpy as np
import pytest
import xarray as xr

from tests.cases import Case, misfit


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
