"""Levels that a formula of CF's appendix D, a field or the thicknesses of layers place, against worked values."""

import numpy as np
import pytest

import hybridvar as hv
from hybridvar.geometry.vertical import ABOVE_GROUND, DEPTH, HEIGHT
from hybridvar.io.fields.grids import read_frame
from hybridvar.io.fields.levels import read_levels
from tests.small import field, fields

METRES = {"units": "m"}
S, NAN = [-0.1, -0.5, -0.9], np.nan


def flat(value, units="m", **attrs):
    return ("lat", "lon"), np.full((4, 5), float(value)), {"units": units, **attrs}


def layered(values, units="m", **attrs):
    return field(values, units, "lev", spread=0, **attrs)


def column(lev=None, **variables):
    """Return the kind of the levels of a field beside these variables, and their positions at its first point."""
    dataset = fields({"lev": ("lev", *lev)} if lev else {}, dye=layered([1, 2, 3], "1"), **variables).isel(member=0)
    levels = read_levels(dataset, "dye", read_frame(dataset, "dye", False, None))
    labels = np.array(levels.pressure) if levels.point_labels is None else levels.point_labels[:, 0, 0]
    return levels.coordinate, levels.coordinate.value(labels)


def by_formula(standard_name, **terms):
    """A list is a term along the levels, and a tuple is a field."""
    variables = {f"term_{name}": ("lev", value) if isinstance(value, list) else value for name, value in terms.items()}
    named = " ".join(f"{name}: term_{name}" for name in terms)
    return column(([1.0, 2, 3], {"standard_name": standard_name, "formula_terms": named}), **variables)


SEA = {"eta": flat(2), "depth": flat(10_000, "cm")}
STRETCHED = {"s": S, "C": [-0.01, -0.25, -0.81], **SEA}
SLEVE = {"a": [0.01, 0.1, 0.5], "ztop": 2e4, "b1": [1, 0.5, 0], "zsurf1": flat(800)}
OVER_Z = {"depth_c": 50.0, **SEA}
DOUBLE = {"sigma": [0.2, 0.8, 1.5], "depth": flat(100), "z1": 30.0, "z2": 10.0, "a": 0.5, "href": 80.0, "k_c": 2}
F = 20 + 10 * np.tanh(1)  # the depth at which DOUBLE's two sets of levels meet


@pytest.mark.parametrize(
    ("standard_name", "terms", "expected"),
    [
        (
            "atmosphere_hybrid_height",
            {"a": [10, 500, 3000], "b": [1, 0.5, 0], "orog": flat(0.8, "km")},
            [810, 900, 3000],
        ),
        ("atmosphere_hybrid_height", {"a": [10, 500, 3000], "b": [1, 0.5, 0]}, [10, 500, 3000]),
        ("atmosphere_sleve", SLEVE | {"b2": [1, 0.1, 0], "zsurf2": flat(-50)}, [950, 2395, 10000]),
        ("atmosphere_sleve", SLEVE, [1000, 2400, 10000]),
        ("ocean_sigma", {"sigma": S, **SEA}, [10.2, 51, 91.8]),
        ("ocean_sigma", {"sigma": S, "depth": flat(100)}, [10, 50, 90]),
        ("ocean_sigma/general", {"sigma": layered(S, "1"), **SEA}, [10.2, 51, 91.8]),
        # With a = 2, sinh(a s) / sinh(a) is −0.055513, −0.324027 and −0.811218; the other part is −0.064048, −0.5 and
        # −0.935952.
        ("ocean_s", {"s": S, "a": 2.0, "b": 0.5, "depth_c": 20.0, **SEA}, [6.9824, 43.9611, 89.6868]),
        ("ocean_s", {"s": S, "a": 2.0, **SEA}, [5.7513, 33.4027, 82.9218]),
        ("ocean_s", {"s": S, **SEA}, [10.2, 51, 91.8]),
        ("ocean_s_coordinate_g1", STRETCHED | {"depth_c": 20.0}, [2.856, 30.6, 84.456]),
        ("ocean_s_coordinate_g2", STRETCHED | {"depth_c": 20.0}, [2.55, 29.75, 84.15]),
        ("ocean_s_coordinate_g2", STRETCHED, [1.02, 25.5, 82.62]),
        ("ocean_sigma_z", OVER_Z | {"sigma": [-0.25, -0.75, NAN], "zlev": [NAN, NAN, -70]}, [13, 39, 72]),
        ("ocean_sigma_z", OVER_Z | {"sigma": [-0.25, -0.75, 0], "zlev": [-12, -37, -70], "nsigma": 2}, [13, 39, 72]),
        ("ocean_sigma_z", OVER_Z | {"sigma": [0, -0.75, -0.25], "zlev": [-70, -37, -12], "nsigma": 2}, [72, 39, 13]),
        ("ocean_double_sigma", DOUBLE, [0.2 * F, 0.8 * F, (F + 100) / 2]),
    ],
)
def test_each_formula_gives_heights_above_sea_level_or_depths_under_the_moving_surface(standard_name, terms, expected):
    kind, positions = by_formula(standard_name + "_coordinate" * ("coordinate" not in standard_name), **terms)
    assert kind == (DEPTH if standard_name.startswith("ocean") else HEIGHT)
    np.testing.assert_allclose(positions, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"sigma": S, "h": flat(100)}, "the term 'h'"),
        ({"sigma": S, "depth": flat(-100)}, "above the sea surface"),
        ({"sigma": S, "depth": (("y", "x"), np.ones((2, 2)))}, "not on the grid"),
        ({}, "no formula_terms"),
    ],
)
def test_a_formula_that_cannot_be_right_is_refused(terms, message):
    with pytest.raises(hv.InputError, match=message):
        by_formula("ocean_sigma_coordinate", **terms)


def test_hybrid_heights_that_have_lost_their_terms_find_them_or_say_what_they_are_taken_for():
    lev = [10.0, 500, 3000], {"standard_name": "atmosphere_hybrid_height_coordinate", "positive": "up", **METRES}
    with pytest.warns(hv.HybridvarWarning, match="a: lev b: sigma orog: orog"):
        np.testing.assert_allclose(column(lev, sigma=("lev", [1, 0.5, 0]), orog=flat(800))[1], [810, 900, 3000])
    with pytest.warns(hv.HybridvarWarning, match="heights above the ground"):
        assert column(lev)[0] == ABOVE_GROUND


NOMINAL = [1.0, 3, 5], {"positive": "down", **METRES}
THICKNESS = np.array([10.0, 20, 40])


@pytest.mark.parametrize(
    ("lev", "variables"),
    [
        (NOMINAL, {"h": layered(THICKNESS, long_name="Layer Thickness")}),
        (
            ([1026.0, 1027, 1028], {"units": "kg m-3"}),
            {"h": layered(1035 * THICKNESS, "kg m-2", long_name="Layer Thickness")},
        ),
        (NOMINAL, {"e3u": layered(2 * THICKNESS), "e3t": layered(THICKNESS)}),
        (([1, 2, 3],), {"thknss": layered(9806 * THICKNESS, "Pa")}),
        (None, {"layerThickness": layered(THICKNESS)}),
        (None, {"zMid": layered([-3, -18, -48]), "ssh": flat(2)}),
        (None, {"z": layered([5, 20, 50], standard_name="depth"), "ssh": flat(2)}),
        (([3.0, 18, 48], {"standard_name": "depth_below_geoid", **METRES}), {"zos": flat(2)}),
    ],
    ids=["MOM6", "MOM6 by density", "NEMO", "HYCOM", "MPAS", "MPAS's heights", "depths", "from the geoid"],
)
def test_layers_lie_where_their_thicknesses_or_their_heights_put_them_under_the_surface(lev, variables):
    kind, depths = column(lev, **variables)
    assert kind == DEPTH
    np.testing.assert_allclose(depths, [5, 20, 50])


def test_layers_may_run_upwards_vanish_or_be_masked_and_still_stay_in_order():
    upwards = NOMINAL[0][::-1], NOMINAL[1]
    np.testing.assert_allclose(column(upwards, thkcello=layered(THICKNESS[::-1]))[1], [50, 20, 5])
    thickness = layered([10, 0, NAN]).copy()
    thickness[:, 0, 0, 0] = 100
    depths = column(NOMINAL, thkcello=thickness)[1]
    np.testing.assert_allclose(depths[:2], [50, 100])
    assert depths[2] >= 100


def test_thicknesses_that_cannot_be_summed_from_the_surface_are_named():
    deep = [100.0, 200, 300], NOMINAL[1]
    with pytest.warns(hv.HybridvarWarning, match="lacks the top layers"):
        np.testing.assert_allclose(column(deep, e3t=layered(THICKNESS))[1], deep[0])
    with pytest.warns(hv.HybridvarWarning, match="on another grid"):
        np.testing.assert_allclose(column(NOMINAL, e3t=(("lev", "y", "x"), np.ones((3, 2, 2)), METRES))[1], NOMINAL[0])
