"""Make the manual's pictures: python docs/picture.py [JOB...]. Those of a job come from the commands on its page.

The README's picture needs the data of experiments/prepare_uwme.py, and is left as it is if any job is named.
"""

import base64
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import hybridvar

HERE = Path(__file__).parent
BLOCK = re.compile(r"(?:as\s`(?P<file>[\w.]+)`:\n\n)?```(?P<language>\w+)\n(?P<text>.*?)```", re.DOTALL)
# For each job, the manual's pictures and the files that they come from. Of a page, the first figure is taken.
PICTURES = {
    "surface": {"job-surface.png": "surface.png"},
    "regional": {"job-regional.png": "regional.png"},
    "ocean": {"job-ocean.png": "ocean.png"},
    "twin": {"job-twin.svg": "figures/error-by-seed.svg"},
    "hybrid": {
        "job-hybrid-increments.png": "runs/jets-single-obs/report.html",
        "job-hybrid.png": "runs/jets-tuning/report.html",
    },
}


def follow(job, folder):
    """Save the files of a job's page in a folder, and give its commands to a shell there."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for block in BLOCK.finditer((HERE / f"job-{job}.md").read_text("utf-8")):
        if block["file"]:
            (folder / block["file"]).write_text(block["text"], "utf-8")
        elif block["language"] == "sh":
            subprocess.run(["sh", "-e", "-c", block["text"]], cwd=folder, env=environment, check=True)


def copy_picture(source, target):
    """Copy a picture, or the first figure of a page, into the manual. A PNG is cut down to 256 colours."""
    content = source.read_bytes()
    if source.suffix == ".html":
        content = base64.b64decode(re.search(rb'base64,([^"]+)', content)[1])
    if target.suffix == ".png":
        Image.open(io.BytesIO(content)).convert("RGB").quantize(dither=Image.Dither.NONE).save(target, optimize=True)
    else:
        target.write_bytes(content)


if __name__ == "__main__":
    if not sys.argv[1:]:
        result = hybridvar.analyse(HERE.parent / "experiments" / "uwme.yaml")
        result.plot("t2m").savefig(HERE / "analysis.png", dpi=130)
    for job in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as folder:
            follow(job, Path(folder))
            for name, source in PICTURES[job].items():
                copy_picture(Path(folder, source), HERE / name)
