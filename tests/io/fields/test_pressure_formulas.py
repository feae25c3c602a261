"""The formulas of CF's appendix D that give pressures, with all their terms and with some omitted."""

import numpy as np
import pytest

import hybridvar as hv
from hybridvar.io.fields.grids import read_frame
from hybridvar.io.fields.levels import HYBRID, SIGMA, read_levels
from tests.small import field, fields

LEV, AP, B = np.array([0.2, 0.6, 0.9]), np.array([9e3, 5e3, 1e3]), np.array([0.1, 0.5, 0.9])


def levels_of(standard_name, terms):
    dataset = fields(
        {"lev": ("lev", LEV, {"standard_name": standard_name, "formula_terms": terms})},
        t=field([250, 260, 270], "K", "lev"),
        ps=field(9e4, "Pa"),
        ap=("lev", AP / 100, {"units": "hPa"}),
        a=("lev", AP / 8e4),
        b=("lev", B),
        p0=((), 800.0, {"units": "hPa"}),
        top=((), 5e3, {"units": "Pa"}),
    ).isel(member=0)
    return read_levels(dataset, "t", read_frame(dataset, "t", False, None))


@pytest.mark.parametrize(
    ("standard_name", "terms", "constant", "slope"),
    [
        ("atmosphere_ln_pressure_coordinate", "p0: p0 lev: lev", 8e4 * np.exp(-LEV), ()),
        (SIGMA, "sigma: lev ps: ps ptop: top", 5e3 * (1 - LEV), LEV),
        (SIGMA, "sigma: lev ps: ps", 0, LEV),
        (HYBRID, "ap: ap b: b ps: ps", AP, B),
        (HYBRID, "a: a b: b ps: ps p0: p0", AP, B),
        (HYBRID, "a: ap b: b ps: ps", AP, B),
        (HYBRID, "b: b ps: ps", 0, B),
        (HYBRID, "ap: ap", AP, ()),
    ],
)
def test_a_level_is_at_a_constant_plus_a_share_of_the_surface_pressure(standard_name, terms, constant, slope):
    levels = levels_of(standard_name, terms)
    np.testing.assert_allclose(levels.sigma, slope)
    np.testing.assert_allclose(levels.pressure, constant + (1e5 * slope if len(slope) else 0))


@pytest.mark.parametrize(
    ("terms", "message"), [("a: a b: b ps: ps", "with a, p0 and b"), ("ak: ap b: b ps: ps", "the term 'ak'")]
)
def test_a_term_that_is_lacking_by_mistake_is_not_taken_for_zero(terms, message):
    with pytest.raises(hv.InputError, match=message):
        levels_of(HYBRID, terms)
