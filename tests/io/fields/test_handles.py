"""Files that the user holds open while they are analysed."""

import subprocess
import sys

import pytest

from tests.small import field, fields

SCRIPT = """
import sys
import xarray as xr
from tests.small import analyse, rows

looked_at = xr.open_dataset(sys.argv[1])
for _ in range(3):
    print(analyse(sys.argv[1], rows("t2m", 282)).analysis["t2m"].mean().item())
print(*looked_at.load()["member"].values)
"""


@pytest.mark.long
def test_a_file_with_strings_that_the_user_has_open_can_be_analysed_again_and_again(tmp_path, request):
    fields({"member": list("abcd")}, t2m=field(280, "K")).to_netcdf(tmp_path / "a.nc")
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "a.nc")]
    done = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True, check=True)
    *means, labels = done.stdout.splitlines()
    assert list(map(float, means)) == pytest.approx([281] * 3) and labels == "a b c d"
