"""Writes the README's picture, which is a figure of the report of `hybridvar single-obs`: make docs."""

import base64
import re
import tempfile
from pathlib import Path

import hybridvar

HERE = Path(__file__).parent

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        config, place = HERE.parent / "experiments/shallow_water.yaml", {"x": 1800, "y": 4200}
        hybridvar.single_obs(config, variable="u", innovation=2, error=2, weights="1,1/2,1/11", output=folder, **place)
        image = re.search(r"base64,([^\"]+)", Path(folder, "report.html").read_text("utf-8"))[1]
    (HERE / "increments.png").write_bytes(base64.b64decode(image))
