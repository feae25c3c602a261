"""Writes the manual's pictures, from a result and from a report: make docs. Run experiments/prepare_uwme.py first."""

import base64
import re
import tempfile
from pathlib import Path

import hybridvar

HERE = Path(__file__).parent
EXPERIMENTS = HERE.parent / "experiments"


def save(name, command, experiment, **arguments):
    with tempfile.TemporaryDirectory() as folder:
        command(EXPERIMENTS / experiment, output=folder, **arguments)
        image = re.search(r"base64,([^\"]+)", Path(folder, "report.html").read_text("utf-8"))[1]
    (HERE / name).write_bytes(base64.b64decode(image))


if __name__ == "__main__":
    hybridvar.analyse(EXPERIMENTS / "uwme.yaml").plot("t2m").savefig(HERE / "analysis.png", dpi=130)
    wind = {"variable": "u", "innovation": 2, "error": 2, "x": 1800, "y": 4200}
    save("increments.png", hybridvar.single_obs, "shallow_water_hirlam.yaml", weights="1,1/2,1/11", **wind)
