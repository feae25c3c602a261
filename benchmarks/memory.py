"""Peak memory as members and cycles grow: python benchmarks/memory.py."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


def peak(example, *settings):
    """In MB, of one run in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["run", EXPERIMENTS / example, "--output", folder, "--no-report"]
        arguments += [word for setting in settings for word in ("--set", setting)]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        _, status, usage = os.wait4(subprocess.Popen([sys.executable, "-m", "hybridvar", *arguments], **quiet).pid, 0)
    if status:
        sys.exit(f"{example} failed with {settings}")
    return round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)


if __name__ == "__main__":
    for members in 10, 20, 40, 80:
        settings = "cycling.cycles=2", f"cycling.members={members}", "perturbations.method=letkf"
        print(f"{members} members: {peak('shallow_water_hirlam.yaml', *settings)} MB", flush=True)
    for cycles in 1000, 10000:
        print(f"{cycles} cycles: {peak('lorenz96_etkf.yaml', f'cycling.cycles={cycles}')} MB", flush=True)
