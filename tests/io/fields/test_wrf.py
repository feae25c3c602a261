"""A WRF analysis as an input file of the model, against the model's own hydrostatic equations."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import hybridvar
from hybridvar.io.fields.contents import Request
from hybridvar.io.fields.datasets import open_fields
from hybridvar.io.fields.state import read_fields
from tests.small import rows

TOP, R, EPSILON = 5000.0, 287.0, 461.6 / 287
ETA = np.linspace(1, 0, 9) ** 1.3
MASS = ("Time", "bottom_top", "south_north", "west_east")
SURFACE = MASS[:1] + MASS[2:]


def balanced(mu, t, vapour):
    """The surface pressure, the pressure and the geopotential that go with a dry mass, a temperature and vapour."""
    dry = -np.diff(ETA)[:, None, None] * mu
    moist = dry * (1 + vapour)
    pressure = TOP + np.cumsum(moist[::-1], axis=0)[::-1] - moist / 2
    depth = dry * R * t * (1 + EPSILON * vapour) / pressure
    return TOP + moist.sum(axis=0), pressure, np.cumsum([0 * mu, *depth], axis=0)


def write(path, warmer=0.0, heavier=0.0):
    middle, ones = (ETA[1:] + ETA[:-1]) / 2, np.ones((6, 7))
    mu, t = (94000 + heavier) * ones, (220 + warmer + 80 * middle)[:, None, None] * ones
    vapour = 0.018 * middle[:, None, None] ** 3 * ones
    ground, pressure, height = balanced(mu, t, vapour)
    latitude, longitude = np.meshgrid(np.arange(6) / 4, 30 + np.arange(7) / 4, indexing="ij")
    variables = {"XLAT": (SURFACE, latitude, "degree_north"), "XLONG": (SURFACE, longitude, "degree_east")}
    variables |= {"MU": (SURFACE, mu - 9e4, "Pa"), "MUB": (SURFACE, 9e4, "Pa"), "PSFC": (SURFACE, ground, "Pa")}
    variables |= {"P": (MASS, pressure - 1e3, "Pa"), "PB": (MASS, 1e3, "Pa"), "QVAPOR": (MASS, vapour, "kg kg-1")}
    variables |= {"T": (MASS, t * (1e5 / pressure) ** (2 / 7) - 300, "K"), "P_TOP": (("Time",), TOP, "Pa")}
    half = ("Time", "bottom_top_stag", *MASS[2:])
    variables |= {"PH": (half, height, "m2 s-2"), "PHB": (half, 0, "m2 s-2"), "ZNU": (MASS[:2], middle, "")}
    variables |= {"ZNW": (half[:2], ETA, ""), "U": ((*MASS[:3], "west_east_stag"), 5, "m s-1")}
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"TITLE": "OUTPUT FROM REAL_EM V4", "MAP_PROJ": np.int32(3), "DX": np.float32(27750)})
        sizes = {"Time": None, "DateStrLen": 19, "bottom_top": 8, "bottom_top_stag": 9, "south_north": 6}
        for name, size in (sizes | {"west_east": 7, "west_east_stag": 8, "DIM0010": 5}).items():
            file.createDimension(name, size)
        file.createVariable("Times", "S1", ("Time", "DateStrLen"))[:] = [
            list(f"2024-03-05_{h}:00:00") for h in ("00", "06")
        ]
        for name, (dims, values, units) in variables.items():
            file.createVariable(name, "f4", dims).setncatts({"units": units, "FieldType": np.int32(104), "stagger": ""})
            file[name][0] = file[name][1] = values
        file.createVariable("LU_INDEX", "i4", SURFACE)[:] = 7
    return pressure[:, 0, 0], t[:, 0, 0]


def read(path):
    with netCDF4.Dataset(path) as file:
        form = (
            file.data_model,
            {name: dimension.isunlimited() or len(dimension) for name, dimension in file.dimensions.items()},
        )
        described = [
            (name, variable.dtype, variable.dimensions, variable.__dict__) for name, variable in file.variables.items()
        ]
        return (
            (*form, described),
            file.__dict__,
            {name: np.array(variable[-1]) for name, variable in file.variables.items()},
        )


def require_balance(state):
    state = {name: np.asarray(values, float) for name, values in state.items() if name != "Times"}
    pressure = state["P"] + state["PB"]
    expected = balanced(state["MU"] + state["MUB"], (state["T"] + 300) * (pressure / 1e5) ** (2 / 7), state["QVAPOR"])
    for written, wanted in zip((state["PSFC"], pressure, state["PH"]), expected, strict=True):
        np.testing.assert_allclose(written, wanted, atol=0.2)


def test_the_analysis_is_a_balanced_file_of_the_inputs_own_form(tmp_path):
    pressure, t = write(tmp_path / "in")
    static = {
        name: {"sigma": sigma, "length": "50 km"} for name, sigma in {"PSFC": 200, "T": 2, "QVAPOR": 2e-3}.items()
    }
    table = rows(["T", "QVAPOR", "PSFC"], [t[3] + 2, 0.012, 99700], error=[1, 1e-3, 100], latitude=0.5, longitude=30.75)
    config = {"method": "3dvar", "input": {"time": "2024-03-05T06:00"}, "static": {"variables": static}}
    table["pressure"] = [pressure[3], pressure[1], None]
    result = hybridvar.analyse(
        config, background=tmp_path / "in", observations=table, output=tmp_path / "out", report=False
    )
    assert result.feedback["fg_depar"][0] == pytest.approx(2, abs=1e-3)  # the level is at the moist air's pressure
    (form, attrs, before), (kept, more, after) = read(tmp_path / "in"), read(result.folder / "analysis.nc")
    assert kept == form and more == attrs | {"hybridvar_format_version": 1}
    assert after["Times"].tobytes() == b"2024-03-05_06:00:00"
    require_balance(after)
    increment = read(result.folder / "increment.nc")[2]
    for name in "MU", "P", "PH", "T", "QVAPOR", "U", "PB":
        np.testing.assert_allclose(increment[name], after[name] - before[name], atol=1e-6 * abs(after[name]).max())
    assert min(abs(increment[name]).max() for name in ("MU", "P", "PH")) > 50


def test_the_analysis_error_is_that_of_the_analysed_temperature_and_wind(tmp_path):
    pressure, t = write(tmp_path / "in")
    static = {name: {"sigma": 2, "length": "50 km"} for name in ("T", "U")}
    config = {"method": "3dvar", "input": {"time": "2024-03-05T06:00"}, "static": {"variables": static}}
    table = rows("T", t[3] + 1, pressure=pressure[3], latitude=0.5, longitude=30.75)
    result = hybridvar.analyse(
        config | {"analysis_error": True},
        background=tmp_path / "in",
        observations=table,
        output=tmp_path / "out",
        report=False,
    )
    with netCDF4.Dataset(result.folder / "analysis_error.nc") as file:
        assert file["T"][:].squeeze()[3, 2, 3] == pytest.approx(0.8**0.5, rel=1e-2) and "PH" not in file.variables
        assert np.allclose(file["U"][:], 2, rtol=1e-2)
    assert "<table" in result._repr_html_() and "<img" not in result._repr_html_()


def test_each_member_is_balanced(tmp_path):
    for number, changes in enumerate([(-1, 100), (0, -200), (1, 100)]):
        pressure, t = write(tmp_path / f"m{number}", *changes)
    table = rows("T", t[3], pressure=pressure[3], latitude=0.5, longitude=30.75)
    result = hybridvar.analyse(
        {"method": "etkf", "input": {"time": "2024-03-05"}}, ensemble=tmp_path / "m*", observations=table
    )
    assert result.summary["variables"] == ["PSFC", "T"]
    for number in range(3):
        require_balance(result.members.isel(member=number, Time=0).data_vars)


def test_both_time_levels_of_a_restart_file_get_the_increments(tmp_path):
    write(tmp_path / "in")
    start = xr.load_dataset(tmp_path / "in").isel(Time=[1]).assign_attrs(USE_THETA_M=1)
    start["THM"] = (start["T"] + 300) * (1 + EPSILON * start["QVAPOR"]) - 300
    prognostic = ["U", "THM", "MU", "PH"]
    restart = start.rename({name: f"{name}_2" for name in prognostic})
    restart = restart.assign({f"{name}_1": start[name] - 0.5 for name in prognostic})
    outputs = []
    for dataset in start, restart:
        layout, state, _ = read_fields(None, open_fields(dataset, None), Request(variables=["U", "T", "PSFC"]))
        increment = np.ones_like(state)
        outputs.append((layout.state(state + increment), layout.increment(increment)))
    (analysis, increment), (restarted, restart_increment) = outputs
    assert set(restart.variables) <= set(restarted.variables) and not set(prognostic) & set(restarted.variables)
    moist_theta = (analysis["T"] + 300) * (1 + EPSILON * analysis["QVAPOR"]) - 300
    np.testing.assert_allclose(analysis["THM"], moist_theta, atol=1e-4)
    for name in prognostic:
        assert abs(increment[name]).max() > 0.5
        np.testing.assert_array_equal(restarted[f"{name}_2"], analysis[name])
        np.testing.assert_allclose(restarted[f"{name}_1"], analysis[name] - 0.5, rtol=1e-6, atol=1e-5)
        for time_level in "12":
            np.testing.assert_allclose(restart_increment[f"{name}_{time_level}"], increment[name], atol=1e-6)


def test_the_wind_lies_at_the_true_latitudes_and_not_at_the_computational_ones(tmp_path):
    write(path := tmp_path / "wrfinput")
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("CLAT", "f4", SURFACE).units = "degree_north"
        file["CLAT"][:] = file["XLAT"][:] - 40
        file["T"].coordinates = "XLONG XLAT"
        latitude = file["XLAT"][0]
    layout, _, _ = read_fields(None, open_fields(path, np.datetime64("2024-03-05T00")), Request(variables=["U", "T"]))
    np.testing.assert_allclose(layout.space.grid.earth.latitude, latitude)
