"""An outside model is given each member's increment, for an incremental update of its own."""

import numpy as np
import pytest
import xarray as xr

import hybridvar

RECORDING = """
import shutil, sys
import drift
source, target, increment, copy = sys.argv[1:]
shutil.copy(increment, copy)
drift.forecast(source, target, 6)
"""


def carried(field):
    return np.fft.irfft(np.fft.rfft(field) * np.exp(-1j * np.arange(46) * np.radians(3)))


@pytest.mark.long
def test_each_member_is_given_its_analysis_less_its_own_forecast(outside_example, tmp_path):
    (outside_example.parent / "recording.py").write_text(RECORDING)
    copy = f"{tmp_path}/{{member}}_{{time:%H}}.nc"
    words = f'["{{python}}", recording.py, "{{input}}", "{{output}}", "{{increment}}", "{copy}"]'
    settings = [f"forecast.command={words}", "cycling={initialisation: iau, cycles: 2, forecast_cycles: 2}"]
    for more in [], ["cycling.cycles=3"]:  # the second run resumes
        hybridvar.run(outside_example, settings=settings + more, output=tmp_path / "out", report=False)

    first, second = (tmp_path / "out/cycles" / f"20200101T{hour}00" for hour in ("00", "06"))
    for name, file, member in ("member002", "members.nc", 2), ("control", "analysis.nc", ...):
        before, after = (xr.load_dataset(place / file)["t2m"].values[member] for place in (first, second))
        given = xr.load_dataset(tmp_path / f"{name}_06.nc")["t2m"]
        assert np.abs(given).max() > 0.1
        np.testing.assert_allclose(given, after - carried(before), atol=1e-9)
    for name in "member002_00", "lead002_06":
        assert not xr.load_dataset(tmp_path / f"{name}.nc")["t2m"].any()
    assert {path.suffix for path in (first / "forecasts").iterdir()} == {".log"}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("cycling.initialisation=iau", "go together"),
        ('forecast.command=["{python}", "{input}", "{output}", "{increment}"]', "go together"),
        ("cycling.initialisation=dfi", "add model: program"),
    ],
)
def test_an_initialisation_that_the_program_would_not_make_is_refused(outside_example, setting, message):
    with pytest.raises(hybridvar.InputError, match=message):
        hybridvar.run(outside_example, settings=[setting])
