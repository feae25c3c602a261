import pytest

from hybridvar import InputError
from hybridvar.units import conversion

SAME = {
    ("K", 293.15): [(20, "C|deg C|degrees C|°C|ºC|℃|degree_Celsius|Deg. C|centigrade"), (68, "F|degrees F|°F")],
    ("degC", 20): [(293.15, "degrees K|deg K|Kelvin|°K|degK"), (200, "0.1 degC")],
    ("Pa", 1e5): [(1e5, "Pascal|PASCALS|N m-2"), (1e3, "HPA|Mb|hectopascals|Millibar"), (29.53, "inHg")],
    ("m s-1", 10): [(10, "M/S|m.s-1|ms-1|m/sec|meters per second|m s**-1|m s⁻¹"), (36, "km/h|KPH"), (19.438, "KT")],
    ("kg kg-1", 0.008): [(8, "g/kg|g kg-1|G/KG|1e-3"), (0.008, "kg/kg|1|(0 - 1)")],
    ("1e-3", 35): [(35, "psu|PSS-78|0.001|g/kg")],
    ("1", 35): [(35, "psu")],
    ("m", 5500): [(5500, "gpm|Meters|m asl"), (550, "gpdam|dam")],
}


@pytest.mark.parametrize(
    ("value", "spelling", "target", "expected"),
    [
        (value, spelling, *plain)
        for plain, ways in SAME.items()
        for value, spelt in ways
        for spelling in spelt.split("|")
    ],
)
def test_everyday_spellings_convert_both_ways(value, spelling, target, expected):
    for number, units, result in (value, (spelling, target), expected), (expected, (target, spelling), value):
        scale, offset = conversion(*units)
        assert scale * number + offset == pytest.approx(result, 1e-4)


@pytest.mark.parametrize(("source", "target"), [("degrees", "K"), ("degrees Pa", "Pa"), ("degree", "1"), ("0 m", "m")])
def test_an_angle_is_no_factor(source, target):
    with pytest.raises(InputError, match="cannot convert"):
        conversion(source, target)
