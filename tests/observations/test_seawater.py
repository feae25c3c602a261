"""The properties of sea water, against the TEOS-10 toolbox and UNESCO's check value."""

import gsw
import numpy as np
import pytest

from hybridvar.observations import seawater

SALINITY, TEMPERATURE, PRESSURE, LATITUDE = (
    np.random.default_rng(0).uniform([0, -2, 0, -90], [42, 40, 11000, 90], (500, 4)).T
)


def test_every_form_of_temperature_is_that_of_gsw_from_fresh_water_to_the_trenches():
    for ours, theirs in (
        (
            seawater.moved_adiabatically(TEMPERATURE, SALINITY, PRESSURE, 0.0),
            gsw.pt0_from_t(SALINITY, TEMPERATURE, PRESSURE),
        ),
        (
            seawater.moved_adiabatically(TEMPERATURE, SALINITY, 0.0, PRESSURE),
            gsw.pt_from_t(SALINITY, TEMPERATURE, 0, PRESSURE),
        ),
        (seawater.conservative_from_potential(TEMPERATURE, SALINITY), gsw.CT_from_pt(SALINITY, TEMPERATURE)),
        (seawater.potential_from_conservative(TEMPERATURE, SALINITY), gsw.pt_from_CT(SALINITY, TEMPERATURE)),
    ):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6)


def test_depth_and_pressure_are_those_of_unesco_and_of_gsw():
    assert seawater.depth_at(10000.0, 30.0) == pytest.approx(9712.653, abs=1e-3)
    depth = seawater.depth_at(PRESSURE, LATITUDE)
    np.testing.assert_allclose(depth, -gsw.z_from_p(PRESSURE, LATITUDE), rtol=1.5e-4)
    np.testing.assert_allclose(seawater.pressure_at(depth, LATITUDE), PRESSURE, rtol=0, atol=1e-3)
