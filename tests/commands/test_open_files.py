"""A command closes the files that it opened."""

import gc
import os
from pathlib import Path

import numpy as np
import pytest

import hybridvar as hv
from tests import scattered

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="open files are counted through /proc")


def open_under(folder):
    targets = (os.path.realpath(handle) for handle in Path("/proc/self/fd").iterdir())
    return [target for target in targets if target.startswith(str(folder))]


@pytest.mark.parametrize("streaming", [False, True])
def test_no_file_stays_open_after_an_analysis_or_a_refusal(tmp_path, streaming):
    places = scattered.patch(49)
    ensemble = scattered.ensemble_at(*places).assign_coords(station=("cell", [f"S{n}" for n in range(49)]))
    ensemble.to_netcdf(tmp_path / "members.nc")
    config = {"method": "etkf", "streaming": streaming, "input": {"ensemble": tmp_path / "members.nc"}}
    reports = scattered.reports(places[0][:5], places[1][:5], np.full(5, 281.0))
    gc.disable()  # so that it cannot close what the command has left
    try:
        result = hv.analyse(config, observations=reports, output=tmp_path / "out", report=False)
        with pytest.raises(hv.InputError, match="nothing"):
            hv.analyse(config, observations=reports, output=tmp_path / "no", settings=["input.variables=[nothing]"])
        result.analysis.load(), result.members.load()
        assert open_under(tmp_path) == []
    finally:
        gc.enable()
    assert result.analysis["station"].values[1] == "S1"
