"""Argo's profile files, as the user's manual lays them out, and two real ones."""

import gsw
import netCDF4
import numpy as np
import pytest
import xarray as xr

import hybridvar as hv
from tests.io.observations.tables import read_tables

FILL = 99999.0
PRESSURE = [[5.0, 100, 1000], [6, 200, FILL]]


def argo_file(path, parameters, **variables):
    """Write two profiles of three levels. A flag or a mode is a text with one letter for each level or parameter."""
    usual = {"JULD": [25567.5, 25577.5], "LATITUDE": [60.0, 60.1], "LONGITUDE": [22.0, 22.1], "PRES": PRESSURE}
    usual |= {"JULD_QC": "11", "POSITION_QC": "11", "PLATFORM_NUMBER": ["6900001 "] * 2}
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, size in {
            "N_PROF": 2,
            "N_LEVELS": 3,
            "N_PARAM": len(parameters[0]),
            "STRING8": 8,
            "N_VALUES": 4,
        }.items():
            file.createDimension(name, size)
        listed = [[list(name.ljust(8)) for name in names] for names in parameters]
        file.createVariable("STATION_PARAMETERS", "S1", ("N_PROF", "N_PARAM", "STRING8"))[:] = np.array(listed, "S1")
        for name, values in (usual | variables).items():
            is_text = isinstance(values[0], str)
            if is_text:
                values = list(values) if isinstance(values, str) else [list(text) for text in values]
            second = {"PLATFORM_NUMBER": "STRING8", "PARAMETER_DATA_MODE": "N_PARAM"}.get(name, "N_LEVELS")
            dims = ("N_PROF", second, "N_VALUES")[: np.ndim(values)]
            variable = file.createVariable(name, "S1" if is_text else "f8", dims, fill_value=b" " if is_text else FILL)
            variable[:] = np.array(values, "S1" if is_text else float)
    return path


CORE = {
    "DATA_MODE": "RD",
    "PRES_QC": ["111", "11 "],
    "PRES_ADJUSTED": [[FILL] * 3, [4, 198, FILL]],
    "PRES_ADJUSTED_QC": ["   ", "11 "],
    "TEMP": [[15.0, 10, 4], [16, 9, FILL]],
    "TEMP_QC": ["125", "44 "],
    "TEMP_ADJUSTED": [[FILL] * 3, [16.5, 9.5, FILL]],
    "TEMP_ADJUSTED_QC": ["   ", "18 "],
    "TEMP_ADJUSTED_ERROR": [[FILL] * 3, [0.002, 0.3, FILL]],
}


def core(tmp_path, **changes):
    return argo_file(tmp_path / "6900001_prof.nc", [["PRES", "TEMP"]] * 2, **CORE | changes)


def test_each_profile_gives_its_raw_or_its_adjusted_values_as_its_mode_says(tmp_path):
    table = read_tables([core(tmp_path)])
    assert table["value"].tolist() == [15, 10, 4, 16.5, 9.5] and set(table["source_status"]) == {""}
    assert table["sea_water_pressure"].tolist() == [5, 100, 1000, 4, 198]
    np.testing.assert_allclose(table["depth"], -gsw.z_from_p(table["sea_water_pressure"], 60), atol=0.01)
    np.testing.assert_array_equal(table["measurement_error"], [np.nan] * 3 + [0.002, 0.3])
    assert set(table["variable"]) == {"sea_water_temperature"} and set(table["station"]) == {"6900001"}
    assert table["time"].astype(str).unique().tolist() == ["2020-01-01 12:00:00", "2020-01-11 12:00:00"]


@pytest.mark.parametrize(
    ("change", "flagged"),
    [
        ({"TEMP_QC": ["034", "11 "]}, [0, 1, 2]),
        ({"PRES_QC": ["141", "44 "]}, [1]),
        ({"TEMP_ADJUSTED_QC": ["444", "13 "]}, [4]),
        ({"PRES_ADJUSTED_QC": ["   ", "41 "]}, [3]),
        ({"TEMP_ADJUSTED": [[FILL] * 3, [FILL, 9.5, FILL]], "TEMP_QC": ["111", "11 "]}, [3]),
        ({"PRES": [[FILL, 100, 1000], PRESSURE[1]]}, [0]),
        ({"POSITION_QC": "84"}, [3, 4]),
        ({"JULD_QC": "38"}, [0, 1, 2]),
        ({"JULD": [25567.5, FILL]}, [3, 4]),
    ],
)
def test_a_bad_value_pressure_position_or_time_flags_its_rows(change, flagged, tmp_path):
    table = read_tables([core(tmp_path, **change)])
    assert np.flatnonzero(table["source_status"] == "flagged").tolist() == flagged


def test_a_biogeochemical_parameter_has_a_mode_of_its_own_and_a_spectrum_is_named(tmp_path):
    variables = {"DATA_MODE": "DD", "PARAMETER_DATA_MODE": ["RDR", "RRA"], "UV": np.ones((2, 3, 4))}
    variables |= {"DOXY": [[200.0, FILL, FILL], [210, FILL, FILL]], "DOXY_QC": ["3  ", "3  "]}
    variables |= {"DOXY_ADJUSTED": [[220.0, FILL, FILL], [230, FILL, FILL]], "DOXY_ADJUSTED_QC": ["1  ", "1  "]}
    path = argo_file(tmp_path / "BD6900001_001.nc", [["PRES", "DOXY", "UV"], ["PRES", "DOXY", ""]], **variables)
    with pytest.warns(hv.HybridvarWarning, match="UV"):
        table = read_tables([path])
    assert table[["variable", "value", "data_mode", "source_status"]].values.tolist() == [
        ["DOXY", 220, "D", ""],
        ["DOXY", 210, "R", "flagged"],
    ]


@pytest.mark.filterwarnings("ignore:String dimension")
def test_a_file_that_xarray_has_saved_again_reads_alike(data, tmp_path):
    original = data / "ocean/D5900446_001.nc"
    xr.load_dataset(original, decode_times=False).to_netcdf(tmp_path / "copy.nc")
    assert read_tables([tmp_path / "copy.nc"]).equals(read_tables([original]))


def test_a_trajectory_is_refused_by_name(tmp_path):
    texts = {"DATA_TYPE": b"Argo trajectory", "HANDBOOK_VERSION": b"1.2", "PLATFORM_NUMBER": b"6900001"}
    xr.Dataset(texts | {"PRES": ("N_MEASUREMENT", [1.0, 2])}).to_netcdf(tmp_path / "6900001_Rtraj.nc")
    with pytest.raises(hv.InputError, match="Argo trajectory"):
        read_tables([tmp_path / "6900001_Rtraj.nc"])


def test_the_real_files_give_the_raw_temperatures_of_one_float_and_the_adjusted_salinities_of_another(data):
    table = read_tables([data / "ocean/R13857_001.nc", data / "ocean/D5900446_001.nc"])
    firsts = table.groupby(["station", "variable"], sort=False)["value"].agg(["first", "size"])
    np.testing.assert_allclose(firsts, [[22.235, 112], [15.304, 56], [34.555, 56]], atol=1e-4)
    assert set(table["source_status"]) == {""}
