"""A new kind of R is one file, and one line in a table with its import."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hybridvar
from tests.cases import Case, misfit

NEW_FILE = '''
from dataclasses import dataclass

import numpy as np

from hybridvar.io.observations.correlating import Grouping


@dataclass(frozen=True)
class Shared:
    name: str
    share: float

    def __call__(self, coordinates):
        identity = np.eye(coordinates.shape[-2])
        return np.broadcast_to(self.share + (1 - self.share) * identity, (*coordinates.shape[:-1], len(identity)))


@dataclass(frozen=True)
class Flight:
    """Let the reports of one flight share a part of their errors' variance."""

    share: float

    def grouping(self, name, reports, table, observables):
        return Grouping(Shared(name, self.share), [table["flight"].to_numpy()], np.zeros((len(table), 1)))
'''
IMPORT = "from hybridvar.io.observations.correlation_rules.flight import Flight\n"
LINE = '    "flight": Kind(Flight, float),\n'


@pytest.mark.long
def test_a_copy_of_the_package_with_one_file_and_one_line_more_gives_the_dense_update(tmp_path):
    package = shutil.copytree(Path(hybridvar.__file__).parent, tmp_path / "hybridvar")
    (package / "io/observations/correlation_rules/flight.py").write_text(NEW_FILE, "utf-8")
    table = package / "config/correlations.py"
    table.write_text(table.read_text("utf-8").replace("KINDS = {\n", IMPORT + "KINDS = {\n" + LINE), "utf-8")

    case = Case("ring")
    flight = np.arange(len(case.table)) % 4
    case.table = case.table.assign(type="aircraft", flight=flight)
    config = case.write(tmp_path / "case", observations={"correlations": {"aircraft": {"flight": 0.6}}})
    command = [sys.executable, "-m", "hybridvar", "analyse", config, "--output", "out", "--no-report"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True)

    errors = np.outer(case.error, case.error) * (0.6 * (flight[:, None] == flight) + 0.4 * np.eye(len(flight)))
    crossed = case.hybrid_covariance() @ case.H.T
    expected = crossed @ np.linalg.solve(case.H @ crossed + errors, case.innovation)
    assert misfit(case.flat(xr.load_dataset(tmp_path / "out/increment.nc")), expected) < 1e-3
