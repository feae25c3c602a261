"""An optional file that is missing or damaged costs only itself."""

import gzip

import numpy as np
import pytest

from hybridvar import InputError
from tests.small import analyse, field, fields, rows, said, saved, statuses

ENSEMBLE = fields(t2m=field(280, "K"))
GOOD = rows("t2m", 282.0)
OTHER = rows("t2m", 283.0, longitude=23.0)
DAMAGED = {
    "compressed": gzip.compress(OTHER.to_csv(index=False).encode())[:-12],
    "netcdf": b"\x89HDF\r\n\x1a\n" + bytes(100),
    "page of an error": b"<html>\n<body>503 Service Unavailable</body>\n</html>\n",
    "unit": OTHER.assign(units="furlong").to_csv(index=False).encode(),
    "missing": None,
}


@pytest.mark.parametrize("damage", DAMAGED)
def test_a_damaged_optional_file_costs_only_itself(damage, tmp_path):
    bad = tmp_path / "bad"
    if DAMAGED[damage]:
        saved(bad, DAMAGED[damage])
    with pytest.raises(InputError):
        analyse(ENSEMBLE, None, {"files": [bad]})
    GOOD.to_csv(tmp_path / "good.csv", index=False)
    result = analyse(ENSEMBLE, None, {"optional": [bad, tmp_path / "good.csv"]})
    np.testing.assert_allclose(result.increment["t2m"], 1)
    assert f"An optional file is left out: {bad}" in said(result)


def test_an_optional_file_takes_a_date_pattern_and_is_not_read_twice(tmp_path):
    GOOD.to_csv(tmp_path / "06_a.csv", index=False)
    OTHER.to_csv(tmp_path / "06_b.csv", index=False)
    usage = {"files": [tmp_path / "06_a.csv"], "optional": [tmp_path / "{time:%H}_*.csv"]}
    result = analyse(ENSEMBLE, None, usage, input={"time": "2024-03-05T06:00"})
    assert statuses(result) == ["used", "used"]
    np.testing.assert_allclose(result.increment["t2m"], 5 / 3)


def synop(temperature, longitude):
    eccodes = pytest.importorskip("eccodes")
    message = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(message, "dataCategory", 0)
    eccodes.codes_set_array(message, "unexpandedDescriptors", [5001, 6001, 12101])
    for key, value in ("latitude", 60.0), ("longitude", longitude), ("airTemperature", temperature), ("pack", 1):
        eccodes.codes_set(message, key, value)
    return eccodes.codes_get_message(message)


@pytest.mark.parametrize(("cut", "values"), [(2, [281, 282]), (1, [281, 283])])
def test_the_whole_messages_of_a_damaged_optional_bufr_file_are_used(cut, values, tmp_path):
    messages = [synop(281.0 + number, 21.0 + number) for number in range(3)]
    messages[cut] = messages[cut][:-6] + (bytes(6) if cut == 1 else b"")
    path = saved(tmp_path / "synop.bufr", *messages)
    with pytest.raises(InputError, match=f"message {cut + 1} cannot be decoded"):
        analyse(ENSEMBLE, None, {"files": [path]})
    result = analyse(ENSEMBLE, None, {"optional": [path]})
    np.testing.assert_allclose(result.feedback["value"], values)
    assert "Only the whole messages" in said(result)
