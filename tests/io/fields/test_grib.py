"""GRIB that a reader could merge, drop or misplace."""

import numpy as np
import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError
from hybridvar.io.fields.datasets import by_valid_time, open_fields
from tests.small import APART, TOGETHER, analyse, message, rows, said, saved

eccodes = pytest.importorskip("eccodes")
ENSEMBLE = {"productDefinitionTemplateNumber": 1}


def means(path):
    with path.open("rb") as file:
        return [eccodes.codes_get(own, "average") for own in iter(lambda: eccodes.codes_grib_new_from_file(file), None)]


@pytest.mark.parametrize(
    "name", ["ensembles/ens_storm.grib", "grids/forecast_ml.grib", "grids/rotated_ll.grib1", "grids/data_fc.grib"]
)
@pytest.mark.long
def test_real_files_read_as_cfgrib_reads_them(data, name):
    time, compared = next(iter(by_valid_time([data / name]))), 0
    ours = open_fields(data / name, time)
    for cube in pytest.importorskip("cfgrib").open_datasets(str(data / name), backend_kwargs={"indexpath": ""}):
        if (at := np.argwhere(np.atleast_1d(cube["valid_time"].values == time))).size:
            cube = cube.isel(dict(zip(cube["valid_time"].dims, at[0], strict=False)))
            for own, theirs in cube.data_vars.items():
                mine = ours.get(f"{own}_{theirs.attrs['GRIB_typeOfLevel']}", ours[own])
                mine = mine.sel(number=theirs["number"].values) if "number" in mine.dims else mine
                np.testing.assert_array_equal(mine, theirs)
                np.testing.assert_allclose(mine["longitude"], theirs["longitude"], atol=1e-9)
                compared += mine.attrs["units"] == theirs.attrs["units"]
    assert compared >= len(ours.data_vars)


@pytest.mark.parametrize(
    "keys",
    [
        [{"number": n, "typeOfEnsembleForecast": kind} for n in (1, 2) for kind in (2, 3)],
        [{"number": n, "dataTime": 100 * start, "step": 12 - start} for start in (0, 6) for n in (1, 2)],
        [{"number": n} for n in (0, 1, 1, 2)],
    ],
    ids=["pairs", "lagged", "one header"],
)
def test_members_that_share_a_number_stay_apart_and_are_written_back(tmp_path, keys):
    contents = [message(280 + own, **ENSEMBLE, shortName="2t", **key) for own, key in zip(TOGETHER, keys, strict=True)]
    result = analyse(saved(tmp_path / "a", *contents), rows("t2m", 281), output=tmp_path / "out", grib_output=True)
    assert means(result.folder / "analysis.grib") == pytest.approx([280.5], abs=1e-3)
    assert means(result.folder / "members.grib") == pytest.approx(280.5 + TOGETHER / np.sqrt(2), abs=1e-3)


def test_a_file_that_holds_everything_twice_has_each_member_once(tmp_path):
    contents = [message(280 + own, **ENSEMBLE, shortName="2t", number=n) for n, own in enumerate(TOGETHER)]
    assert open_fields(saved(tmp_path / "a", *contents * 2), None).sizes["number"] == 4


def test_totals_over_two_periods_are_two_variables_in_any_order(tmp_path):
    total = {"centre": "kwbc", "productDefinitionTemplateNumber": 8, "parameterCategory": 1, "parameterNumber": 8}
    long, short = (message(mm, **total, stepType="accum", stepRange=own) for mm, own in ((9, "0-12"), (3, "6-12")))
    for name, order in ("a", (long, short)), ("b", (short, long)):
        found = open_fields(saved(tmp_path / name, *order), None)
        assert (found["tp"].max(), found["tp_6h"].max()) == (9, 3)
    assert "different lengths" in said(
        analyse([saved(tmp_path / "c", long), saved(tmp_path / "d", short)], rows("tp", 6))
    )


def test_parameters_without_a_name_are_not_one_variable(tmp_path):
    contents = [message(own, parameterCategory=250, parameterNumber=own) for own in (201, 202)]
    assert sorted(own.max() for own in open_fields(saved(tmp_path / "a", *contents), None).values()) == [201, 202]


def test_u_and_v_in_one_message_are_read_and_written(tmp_path):
    def joined(first, second):
        at = 16
        while second[at + 4] != 4:
            at += int.from_bytes(second[at : at + 4], "big")
        body = first[16:-4] + second[at:]
        return first[:8] + (16 + len(body)).to_bytes(8, "big") + body

    files = [
        saved(tmp_path / f"m{n}", joined(message(3 + u, shortName="10u"), message(7 + v, shortName="10v")))
        for n, (u, v) in enumerate(zip(TOGETHER, APART, strict=True))
    ]
    result = analyse(files, rows("v10", 8), output=tmp_path / "out", grib_output=True)
    assert means(result.folder / "analysis.grib") == pytest.approx([3, 7.5], abs=1e-3)


@pytest.mark.parametrize("select", [{}, {"heightAboveGround": 2}])
def test_the_screen_level_of_a_stack_of_heights_is_analysed(tmp_path, select):
    def member(own):
        return [
            message(t + own, 1, shortName="t", typeOfLevel="heightAboveGround", level=z)
            for z, t in ((0, 270), (2, 280))
        ]

    files = [saved(tmp_path / f"m{n}", *member(own)) for n, own in enumerate(TOGETHER)]
    result = analyse(
        files, rows("air_temperature", 281), output=tmp_path / "out", input={"select": select}, grib_output=True
    )
    assert means(result.folder / "analysis.grib")[-1] == pytest.approx(280.5, abs=1e-3)


def test_each_messages_own_coefficients_place_its_level(tmp_path):
    def files(pv):
        for n, own in enumerate(TOGETHER):
            levels = [
                message(t + own, 1, pv[k], shortName="t", typeOfLevel="hybrid", level=k + 1)
                for k, t in enumerate((250, 270))
            ]
            yield saved(tmp_path / f"{len(pv[0])}-{n}", message(9e4, 1, shortName="sp"), *levels)

    report = rows("t", 270, pressure=4000 + 0.75 * 9e4)
    assert analyse(list(files([(8000, 0.25), (4000, 0.75)])), report).feedback["fg_depar"].item() == pytest.approx(
        0, abs=1e-3
    )
    with pytest.raises(InputError, match=r"coefficients \(pv\)"):
        analyse(list(files([(0, 8000, 0, 0.5)] * 2)), report)


@pytest.mark.parametrize("north", [0, 1])
@pytest.mark.parametrize("template", [30, 33])
def test_a_lambert_grid_runs_from_its_first_point_as_it_is_scanned(tmp_path, template, north):
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    keys = {"gridDefinitionTemplateNumber": template, "shapeOfTheEarth": 6, "jScansPositively": north, "Nx": 4, "Ny": 3}
    keys |= dict.fromkeys(
        ["latitudeOfFirstGridPointInDegrees", "LaDInDegrees", "Latin1InDegrees", "Latin2InDegrees"], 60.0
    )
    keys |= dict.fromkeys(["longitudeOfFirstGridPointInDegrees", "LoVInDegrees"], 20.0)
    for key, value in (keys | {"DxInMetres": 1e4, "DyInMetres": 1e4, "numberOfDataPoints": 12}).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.arange(12.0))
    found = open_fields(saved(tmp_path / "a", eccodes.codes_get_message(handle)), None)
    np.testing.assert_allclose(found["latitude"][:, 0], 60 + (2 * north - 1) * np.arange(3) * 10 / 111.2, atol=1e-4)
    xr.testing.assert_equal(next(iter(found.values())).variable, xr.Variable(("y", "x"), np.arange(12.0).reshape(3, 4)))


def test_spectral_coefficients_and_a_cut_file_are_refused_in_one_message(tmp_path, capfd):
    spectral = eccodes.codes_get_message(eccodes.codes_grib_new_from_samples("sh_ml_grib2"))
    with pytest.raises(InputError, match="spectral coefficients"):
        hybridvar.inspect(saved(tmp_path / "a", spectral))
    with pytest.raises(InputError, match="cut short"):
        hybridvar.inspect(saved(tmp_path / "b", message(1.0), message(np.arange(20))[:-30]))
    assert "Traceback" not in capfd.readouterr().err
