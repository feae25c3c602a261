"""Ten times the observations, members or grid points, one at a time: python benchmarks/scaling.py [REPEATS].

The base has 128 × 128 points, 6 levels, 10 members and 10,000 observations between the points. The lengths stay the
same number of grid spacings. Also single precision beside double, on the case with most points.
"""

import json
import resource
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

CASES = {
    "base": (128, 10, 10_000, "double"),
    "observations": (128, 10, 100_000, "double"),
    "members": (128, 100, 10_000, "double"),
    "points": (405, 10, 10_000, "double"),
}


def analyse(size, members, count, precision):
    import hybridvar

    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(size)
    spectrum = np.exp(-18 * np.add.outer(k**2, k**2))
    amplitude = np.sqrt(spectrum / spectrum.mean())
    fields = [
        np.fft.ifft2(np.fft.fft2(rng.standard_normal((6, size, size))) * amplitude).real.copy() for _ in range(members)
    ]
    axes = {"level": ("level", np.linspace(1e5, 3e4, 6), {"units": "Pa"})}
    axes |= {axis: (axis, np.arange(float(size)), {"units": "km"}) for axis in "yx"}
    place = {
        "y": rng.uniform(0, size, count),
        "x": rng.uniform(0, size, count),
        "pressure": rng.uniform(3e4, 1e5, count),
    }
    config = {
        "input": {"periodic": True},
        "static": {"variables": {"t": {"sigma": 1, "length": "6 km"}}},
        "localization": {"length": "12 km"},
        "perturbations": {"method": "etkf"},
        "solver": {"precision": precision},
    }
    table = pd.DataFrame({"variable": "t", "value": rng.standard_normal(count), "error": 2.0, **place})
    return hybridvar.analyse(config, ensemble=xr.Dataset({"t": (("member", *axes), fields)}, axes), observations=table)


def measure(name):
    summary = analyse(*CASES[name]).summary
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(json.dumps({"ms an iteration": 1e3 * summary["timing"]["minimisation"] / summary["iterations"], "MB": peak}))


def main(repeats):
    def child(name):
        return json.loads(subprocess.run([sys.executable, __file__, name], stdout=subprocess.PIPE, check=True).stdout)

    runs = [pd.DataFrame({name: child(name) for name in CASES}).T for _ in range(repeats)]
    ratios = pd.concat(run / run.loc["base"] for run in runs).groupby(level=0, sort=False)
    print(
        pd.concat(runs).groupby(level=0, sort=False).median().round(1),
        ratios.agg(["median", "min", "max"]).round(1),
        sep="\n",
    )

    double, single = (analyse(*CASES["points"][:3], precision) for precision in ("double", "single"))
    error = abs(single.increment["t"] - double.increment["t"]).max() / abs(double.increment["t"]).max()
    speed = double.summary["timing"]["minimisation"] / single.summary["timing"]["minimisation"]
    print(f"single precision: {speed:.2f} times as fast; it differs by {float(error):.1e} of the largest increment")


if __name__ == "__main__":
    argument = sys.argv[1] if len(sys.argv) > 1 else "3"
    measure(argument) if argument in CASES else main(int(argument))
