"""A run resumes only from files that are as they were written."""

import shutil

import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError
from hybridvar.io.store import results

CONFIG = {
    "model": "lorenz96",
    "method": "etkf",
    "cycling": {"cycles": 3, "members": 20},
    "observations": {"networks": {"all": {"placement": "grid", "errors": {"state": 1.0}}}},
}


def overwrite(path, start, count=512):
    content = bytearray(path.read_bytes())
    content[start : start + count] = b"\xa5" * count
    path.write_bytes(content)


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    return hybridvar.run(CONFIG, output=tmp_path_factory.mktemp("begun"), report=False).folder


@pytest.mark.parametrize("name", ["checkpoint.nc", "history.nc"])
@pytest.mark.parametrize("where", ["start", "middle", "end"])
def test_damage_anywhere_in_a_file_is_noticed(begun, name, where, tmp_path):
    folder = shutil.copytree(begun, tmp_path / "run")
    size = (folder / name).stat().st_size
    overwrite(folder / name, {"start": 0, "middle": size // 2, "end": size - 512}[where])
    with pytest.raises(InputError, match=f"{name}: .*--overwrite"):
        hybridvar.run(CONFIG, settings=["cycling.cycles=5"], output=folder, report=False)


def test_a_rewritten_file_can_be_read_but_not_resumed_from(tmp_path):
    dataset = xr.Dataset({"score": ("cycle", [1.0, 2.0])})
    results.write_file(path := tmp_path / "run.nc", dataset, sealed=True)
    xr.testing.assert_equal(results.read_stored(path, resuming=True), dataset)
    xr.load_dataset(path).to_netcdf(path)
    xr.testing.assert_equal(results.read_stored(path), dataset)
    with pytest.raises(InputError, match="was changed after it was written"):
        results.read_stored(path, resuming=True)
