"""GRIB that a reader could merge, drop or misplace."""

import numpy as np
import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError
from hybridvar.errors import HybridvarWarning
from hybridvar.io.fields.contents import Request
from hybridvar.io.fields.datasets import by_valid_time, open_fields
from hybridvar.io.fields.members import open_ensemble
from hybridvar.io.fields.state import read_fields
from tests.small import APART, TOGETHER, analyse, field, fields, message, rows, said, saved

eccodes = pytest.importorskip("eccodes")
ENSEMBLE = {"productDefinitionTemplateNumber": 1}


def means(path):
    with path.open("rb") as file:
        return [
            eccodes.codes_get(handle, "average")
            for handle in iter(lambda: eccodes.codes_grib_new_from_file(file), None)
        ]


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
            for short_name, theirs in cube.data_vars.items():
                mine = ours.get(f"{short_name}_{theirs.attrs['GRIB_typeOfLevel']}", ours[short_name])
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
    contents = [
        message(280 + anomaly, **ENSEMBLE, shortName="2t", **key) for anomaly, key in zip(TOGETHER, keys, strict=True)
    ]
    result = analyse(saved(tmp_path / "a", *contents), rows("t2m", 281), output=tmp_path / "out", grib_output=True)
    assert means(result.folder / "analysis.grib") == pytest.approx([280.5], abs=1e-3)
    assert means(result.folder / "members.grib") == pytest.approx(280.5 + TOGETHER / np.sqrt(2), abs=1e-3)


def test_a_file_that_holds_everything_twice_has_each_member_once(tmp_path):
    contents = [message(280 + anomaly, **ENSEMBLE, shortName="2t", number=n) for n, anomaly in enumerate(TOGETHER)]
    assert open_fields(saved(tmp_path / "a", *contents * 2), None).sizes["number"] == 4


def test_totals_over_two_periods_are_two_variables_in_any_order(tmp_path):
    total = {"centre": "kwbc", "productDefinitionTemplateNumber": 8, "parameterCategory": 1, "parameterNumber": 8}
    long, short = (message(mm, **total, stepType="accum", stepRange=steps) for mm, steps in ((9, "0-12"), (3, "6-12")))
    for name, order in ("a", (long, short)), ("b", (short, long)):
        opened = open_fields(saved(tmp_path / name, *order), None)
        assert (opened["tp"].max(), opened["tp_6h"].max()) == (9, 3)
    assert "different lengths" in said(
        analyse([saved(tmp_path / "c", long), saved(tmp_path / "d", short)], rows("tp", 6))
    )


def test_parameters_without_a_name_are_not_one_variable(tmp_path):
    contents = [message(number, parameterCategory=250, parameterNumber=number) for number in (201, 202)]
    assert sorted(variable.max() for variable in open_fields(saved(tmp_path / "a", *contents), None).values()) == [
        201,
        202,
    ]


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
    def member(anomaly):
        return [
            message(t + anomaly, 1, shortName="t", typeOfLevel="heightAboveGround", level=z)
            for z, t in ((0, 270), (2, 280))
        ]

    files = [saved(tmp_path / f"m{n}", *member(anomaly)) for n, anomaly in enumerate(TOGETHER)]
    result = analyse(
        files, rows("air_temperature", 281), output=tmp_path / "out", input={"select": select}, grib_output=True
    )
    assert means(result.folder / "analysis.grib")[-1] == pytest.approx(280.5, abs=1e-3)


def test_each_messages_own_coefficients_place_its_level(tmp_path):
    def files(pv):
        for n, anomaly in enumerate(TOGETHER):
            levels = [
                message(t + anomaly, 1, pv[k], shortName="t", typeOfLevel="hybrid", level=k + 1)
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
    opened = open_fields(saved(tmp_path / "a", eccodes.codes_get_message(handle)), None)
    np.testing.assert_allclose(opened["latitude"][:, 0], 60 + (2 * north - 1) * np.arange(3) * 10 / 111.2, atol=1e-4)
    xr.testing.assert_equal(
        next(iter(opened.values())).variable, xr.Variable(("y", "x"), np.arange(12.0).reshape(3, 4))
    )


def test_spectral_coefficients_and_a_cut_file_are_refused_in_one_message(tmp_path, capfd):
    spectral = eccodes.codes_get_message(eccodes.codes_grib_new_from_samples("sh_ml_grib2"))
    with pytest.raises(InputError, match="spectral coefficients"):
        hybridvar.inspect(saved(tmp_path / "a", spectral))
    with pytest.raises(InputError, match="cut short"):
        hybridvar.inspect(saved(tmp_path / "b", message(1.0), message(np.arange(20))[:-30]))
    assert "Traceback" not in capfd.readouterr().err


def sections_of(content):
    at, sections = 16, {}
    while at < len(content) - 4:
        length = int.from_bytes(content[at : at + 4], "big")
        sections[content[at + 4]] = content[at : at + length]
        at += length
    return sections


def test_an_earlier_bitmap_is_the_last_that_was_defined(tmp_path):
    gappy = np.where(np.arange(20) < 3, 9999, np.arange(20.0))
    first, third = (sections_of(message(gappy, shortName=name, bitmapPresent=1)) for name in ("skt", "2t"))
    second = sections_of(message(np.arange(20.0), shortName="2d"))
    reusing = [third[4], third[5], bytes([0, 0, 0, 6, 6, 254]), third[7]]

    def joined(name, *sections):
        body = b"".join([first[1], first[3], *sections, b"7777"])
        return saved(tmp_path / name, message(0)[:8], (len(body) + 16).to_bytes(8, "big"), body)

    plain = [second[number] for number in (4, 5, 6, 7)]
    dataset = open_fields(joined("a", *(first[number] for number in (4, 5, 6, 7)), *plain, *reusing), None)
    np.testing.assert_array_equal(dataset["t2m"].values.ravel(), np.where(gappy == 9999, np.nan, gappy))
    assert not dataset["d2m"].isnull().any()
    with pytest.raises(InputError, match="earlier bitmap"):
        open_fields(joined("b", *plain, *reusing), None)


def surfaces(kind, scale, *values):
    """The keys of GRIB 2 for a level or a layer."""
    keys = {}
    for which, value in zip(("First", "Second"), values, strict=False):
        keys[f"typeOf{which}FixedSurface"] = kind
        keys[f"scaleFactorOf{which}FixedSurface"] = scale
        keys[f"scaledValueOf{which}FixedSurface"] = value
    return keys


def variable_in(path, name):
    layout, _, _ = read_fields(None, open_fields(path, None), Request(variables=[name]))
    return layout.space.variable(name)


SOIL = {"discipline": 2, "parameterCategory": 0, "parameterNumber": 2}
SOIL_LEVELS = {"discipline": 2, "parameterCategory": 3, "parameterNumber": 18}
NCEP_1 = {"edition": 1, "centre": 7, "table2Version": 2, "indicatorOfParameter": 11}
LAYERS = [(0, 10), (10, 40), (40, 100)]


def layers_in_grib_1(kind, layers):
    return [NCEP_1 | {"indicatorOfTypeOfLevel": kind, "topLevel": top, "bottomLevel": bottom} for top, bottom in layers]


@pytest.mark.parametrize(
    ("name", "headers", "expected"),
    [
        ("t", [{"shortName": "t"} | surfaces(100, 0, p) for p in (96250, 250, 200, 40)], [96250, 250, 200, 40]),
        ("t", [{"shortName": "t"} | surfaces(100, 0, p, p + 20000) for p in (30000, 50000)], [40000, 60000]),
        ("t", layers_in_grib_1(101, [(30, 50), (50, 70)]), [40000, 60000]),
        ("st", [SOIL | surfaces(106, 2, *layer) for layer in LAYERS], [0.05, 0.25, 0.7]),
        ("st", [SOIL | surfaces(106, 2, *layer) for layer in [(0, 40), *LAYERS]], [0.05, 0.25, 0.7]),
        ("t", layers_in_grib_1(112, LAYERS), [0.05, 0.25, 0.7]),
        ("t", [NCEP_1 | {"indicatorOfTypeOfLevel": 111, "level": cm} for cm in (2, 18)], [0.02, 0.18]),
        ("T_SO", [{"centre": 78} | SOIL_LEVELS | surfaces(106, 3, mm) for mm in (0, 5, 20)], [0, 0.005, 0.02]),
        ("sot", [{"centre": 98} | SOIL_LEVELS | surfaces(151, 0, n - 1, n) for n in (1, 2)], [0.035, 0.175]),
    ],
)
def test_levels_and_layers_lie_where_their_messages_put_them(tmp_path, name, headers, expected):
    variable = variable_in(saved(tmp_path / "a", *(message(280, **keys) for keys in headers)), name)
    assert variable.coordinate.value(np.array(variable.pressure)) == pytest.approx(expected)


def test_a_probe_moves_its_layer_of_the_soil_which_is_written_back(tmp_path):
    def member(offset):
        offsets = (0, offset, 0)
        return [message(280 + k + offsets[k], **SOIL, **surfaces(106, 2, *LAYERS[k])) for k in (2, 0, 1)]

    files = [saved(tmp_path / f"m{n}", *member(offset)) for n, offset in enumerate(TOGETHER)]
    result = analyse(files, rows("st", 282, depth=0.25), output=tmp_path / "out", grib_output=True)
    assert means(result.folder / "analysis.grib") == pytest.approx([282, 280, 281.5], abs=1e-3)
    selected = open_fields(files[0], None, select={"depthBelowLandLayer": 0.4})
    assert selected["st"].values == pytest.approx(282)


def test_a_general_parameter_has_the_meaning_of_its_level(tmp_path):
    pressures = [
        message(1e5, **NCEP_1 | {"indicatorOfParameter": 1, "indicatorOfTypeOfLevel": kind, "level": level})
        for kind, level in ((105, 0), (105, 100), (103, 0))
    ]
    dataset = open_fields(saved(tmp_path / "a", *pressures, message(280, **layers_in_grib_1(112, LAYERS)[0])), None)
    assert {name: array.attrs["standard_name"] for name, array in dataset.items()} == {
        "t": "soil_temperature",
        "pres0m": "surface_air_pressure",
        "pres": "unknown",
        "pres_heightAboveSea": "air_pressure_at_mean_sea_level",
    }


ECMWF_1 = {"edition": 1, "setLocalDefinition": 1, "localDefinitionNumber": 1}
SCREEN = {"centre": 7, "parameterCategory": 0, "parameterNumber": 0} | surfaces(103, 0, 2)
STATISTICS = [
    ("mean", {"productDefinitionTemplateNumber": 2, "derivedForecast": 0} | SCREEN),
    ("spread", {"productDefinitionTemplateNumber": 2, "derivedForecast": 4} | SCREEN),
    ("probability", {"productDefinitionTemplateNumber": 5} | SCREEN),
    ("percentile", {"productDefinitionTemplateNumber": 6, "percentileValue": 90} | SCREEN),
    ("error", {"typeOfGeneratingProcess": 7} | SCREEN),
    ("mean", ECMWF_1 | {"marsType": "em", "shortName": "2t"}),
    ("spread", ECMWF_1 | {"marsType": "es", "shortName": "2t"}),
    (
        "spread",
        NCEP_1
        | {"indicatorOfTypeOfLevel": 105, "level": 2, "subCentre": 2, "setLocalDefinition": 1}
        | {"type": 5, "productIdentifier": 11},
    ),
]


def members_at_2m():
    return [message(280 + offset, **ENSEMBLE, **SCREEN, number=n) for n, offset in enumerate(TOGETHER)]


@pytest.mark.parametrize(("statistic", "keys"), STATISTICS)
def test_a_statistic_of_the_ensemble_is_no_member(tmp_path, statistic, keys):
    derived = message(1.0, **keys)
    files = [saved(tmp_path / f"m{n}", content) for n, content in enumerate([derived, *members_at_2m()])]
    with pytest.warns(HybridvarWarning, match=f"m0 holds the {statistic}"):
        assert open_ensemble(files, None).dataset["t2m"].mean() == pytest.approx(280)
    together = open_fields(saved(tmp_path / "all", derived, *members_at_2m()), None)
    assert together["t2m"].mean() == pytest.approx(280)
    assert together[f"t2m_{statistic}"].mean() == 1
    if statistic != "mean":
        with pytest.raises(InputError, match=f"{statistic}.* no state"):
            variable_in(files[0], "t2m")


def test_members_are_written_back_past_the_files_of_their_mean_and_spread(tmp_path):
    contents = [*(message(1.0, **keys) for _, keys in STATISTICS[:2]), *members_at_2m()]
    files = [saved(tmp_path / f"m{n}", content) for n, content in enumerate(contents)]
    result = analyse(files, rows("t2m", 281), output=tmp_path / "out", grib_output=True)
    assert means(result.folder / "members.grib") == pytest.approx(280.5 + TOGETHER / np.sqrt(2), abs=1e-3)
    assert variable_in(result.folder / "analysis.grib", "t2m")
    assert "not taken for a member" in said(hybridvar.inspect(files))


@pytest.mark.parametrize(
    "attrs",
    [
        {"cell_methods": "time: point realization: standard_deviation"},
        {"cell_methods": "member: mean (comment: of 4)"},
        {"standard_name": "air_temperature standard_error"},
        {"GRIB_dataType": "es"},
    ],
)
def test_a_statistic_in_netcdf_is_no_member(attrs):
    members = [fields(t2m=field(280, "K")).isel(member=n) for n in range(4)]
    with pytest.warns(HybridvarWarning, match="not taken for a member"):
        ensemble = open_ensemble([*members, fields(t2m=field(1, "K", **attrs)).isel(member=0)], None)
    assert ensemble.dataset["t2m"].mean() == pytest.approx(280)


def test_the_means_of_several_ensembles_are_members_of_one():
    means = fields(t2m=field(280, "K", cell_methods="realization: mean"))
    assert len(open_ensemble([means.isel(member=n) for n in range(4)], None).labels) == 4


def test_an_instant_keeps_its_name_beside_a_mean_over_time(tmp_path):
    over_time = message(270, 1, shortName="2t", timeRangeIndicator=3, P2=6)
    dataset = open_fields(saved(tmp_path / "a", over_time, message(280, 1, shortName="2t", P1=6)), None)
    assert (dataset["t2m"].mean(), dataset["t2m_avg"].mean()) == (280, 270)


def test_a_report_of_an_instant_meets_no_extreme_and_no_mean_unawares(tmp_path):
    def files(*statistics):
        def member(offset):
            period = {"productDefinitionTemplateNumber": 8}
            headers = [
                period | {"typeOfStatisticalProcessing": code, "stepRange": "0-6"}
                for code in statistics
                if code is not None
            ]
            instants = [message(280 + offset, **SCREEN, step=6)] if None in statistics else []
            return [*instants, *(message(283 + offset, **header, **SCREEN) for header in headers)]

        return [saved(tmp_path / f"{statistics}{n}", *member(offset)) for n, offset in enumerate(TOGETHER)]

    mean, maximum = 0, 2
    report = rows("air_temperature", 280)
    assert analyse(files(None, mean, maximum), report).feedback["fg_depar"].item() == pytest.approx(0, abs=1e-3)
    assert analyse(files(maximum), report).feedback["status"].item() == "unknown_variable"
    assert "a mean over time" in said(analyse(files(mean), report))


@pytest.mark.long
def test_a_probe_meets_ecmwfs_layers_which_are_variables_of_their_own(tmp_path):
    def member(offset):
        return [message(280 + layer + offset, 1, shortName=f"stl{layer}") for layer in (1, 2, 3, 4)]

    files = [saved(tmp_path / f"m{n}", *member(offset)) for n, offset in enumerate(TOGETHER)]
    probes = rows("soil_temperature", [281, 281.5, 282, 284, 284], depth=[0.01, 0.105, 0.175, 2.5, 3.0])
    feedback = analyse(files, probes).feedback
    assert feedback["status"].values.tolist() == ["used"] * 4 + ["operator_failed"]
    assert feedback["fg_depar"].values[:4] == pytest.approx(0, abs=1e-3)
