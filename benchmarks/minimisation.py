"""The hybrid minimisation beside its plain form: python benchmarks/minimisation.py [REPEATS].

256 × 256 periodic points, 30 fields, 20 members, 20,000 observations at grid points, Gaussian lengths of 12.8
(localisation) and 6.4 points, unit variances, equal weights. The plain form has a control value at every point,
uses FFTs, and builds the whole increment in every iteration. Both use the same L-BFGS memory and stopping rule,
and neither is charged for compilation.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

SIZE, VARIABLES, LEVELS, MEMBERS, COUNT = 256, 5, 6, 20, 20_000
STATIC, LOCALIZATION, TOLERANCE = 6.4, 12.8, 1e-3
FIELDS, NAMES, PRESSURE = VARIABLES * LEVELS, list("abcde"), np.linspace(1e5, 2.5e4, LEVELS)


def amplitude(length):
    k = 2 * np.pi * np.fft.fftfreq(SIZE)
    spectrum = np.exp(-(k[:, None] ** 2 + k**2) * length**2 / 2)
    return np.sqrt(spectrum / spectrum.mean())[:, : SIZE // 2 + 1]


def make_case():
    rng = np.random.default_rng(0)
    noise = (rng.standard_normal((FIELDS, SIZE, SIZE)) for _ in range(MEMBERS + 1))
    truth, *members = (np.fft.irfft2(np.fft.rfft2(white) * amplitude(STATIC)) for white in noise)
    observed = rng.choice(truth.size, COUNT, replace=False)
    return np.stack(members), observed, truth.ravel()[observed] + rng.standard_normal(COUNT)


def write_case(folder):
    members, observed, values = make_case()
    coords = {axis: (axis, np.arange(float(SIZE)), {"units": "km"}) for axis in "yx"}
    coords["level"] = ("level", PRESSURE, {"units": "Pa"})
    fields = zip(NAMES, np.split(members, VARIABLES, axis=1), strict=True)
    xr.Dataset({name: (("member", "level", "y", "x"), values) for name, values in fields}, coords).to_netcdf(
        folder / "in.nc"
    )
    variable, level, y, x = np.unravel_index(observed, (VARIABLES, LEVELS, SIZE, SIZE))
    columns = {"variable": np.take(NAMES, variable), "pressure": PRESSURE[level], "y": y, "x": x}
    pd.DataFrame({**columns, "value": values, "error": 1.0}).to_csv(folder / "in.csv", index=False)
    config = {
        "input": {"ensemble": "in.nc", "periodic": True},
        "observations": {"files": ["in.csv"], "quality_control": False},
        "static": {"variables": {name: {"sigma": 1, "length": f"{STATIC} km"} for name in NAMES}, "vertical_length": 0},
        "localization": {"length": f"{LOCALIZATION} km"},
        "solver": {"tolerance": TOLERANCE},
        "perturbations": {"method": "etkf"},
    }
    (folder / "config.yaml").write_text(json.dumps(config))


def plain():
    import jax
    import jax.numpy as jnp
    import scipy.optimize

    from hybridvar.variational.lbfgs import MEMORY

    jax.config.update("jax_enable_x64", True)
    members, observed, values = make_case()
    mean = members.mean(axis=0)
    arguments = jax.device_put(((members - mean) / np.sqrt(MEMBERS - 1), observed, values - mean.ravel()[observed]))

    @jax.jit
    @jax.value_and_grad
    def cost(control, perturbations, observed, innovation):
        chi, xi = jnp.split(control.reshape(-1, SIZE, SIZE), [FIELDS])
        static = jnp.fft.irfft2(jnp.fft.rfft2(chi) * amplitude(STATIC))
        alpha = jnp.fft.irfft2(jnp.fft.rfft2(xi) * amplitude(LOCALIZATION))
        increment = np.sqrt(0.5) * (static + jnp.einsum("kyx,kfyx->fyx", alpha, perturbations))
        return (control @ control + jnp.sum((increment.ravel()[observed] - innovation) ** 2)) / 2

    latest = {}

    def objective(control):
        value, gradient = cost(control, *arguments)
        latest["gradient"] = np.asarray(gradient)
        return float(value), latest["gradient"]

    def stop(intermediate_result):
        if np.linalg.norm(latest["gradient"]) <= TOLERANCE * np.linalg.norm(intermediate_result.x):
            raise StopIteration

    start = np.zeros((FIELDS + MEMBERS) * SIZE**2)
    objective(start)
    started, options = time.perf_counter(), {"ftol": 0, "gtol": 0, "maxcor": MEMORY}
    result = scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", callback=stop, options=options)
    print(json.dumps({"seconds": time.perf_counter() - started, "iterations": result.nit, "cost": result.fun}))


def fast(folder):
    """The whole command, report included, in a process of its own."""
    arguments = "-m", "hybridvar", "analyse", folder / "config.yaml", "--output", folder / "out", "--overwrite"
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("hybridvar analyse failed")
    summary = json.loads((folder / "out" / "summary.json").read_text())
    return {
        "seconds": summary["timing"]["minimisation"],
        "iterations": summary["iterations"],
        "cost": summary["cost"]["final"],
        "command seconds": summary["timing"]["total"],
        "peak GB": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def child(*arguments):
    """Large arrays stay out of this process, whose peak memory its children would inherit."""
    return subprocess.run([sys.executable, __file__, *arguments], stdout=subprocess.PIPE, check=True).stdout


def main(repeats):
    with tempfile.TemporaryDirectory() as folder:
        child("write", folder)
        runs = [{"plain": json.loads(child("plain")), "hybridvar": fast(Path(folder))} for _ in range(repeats)]
    print(pd.DataFrame({form: pd.DataFrame([run[form] for run in runs]).median() for form in runs[0]}).T.to_string())
    ratios = [run["plain"]["seconds"] / run["hybridvar"]["seconds"] for run in runs]
    print(f"{np.median(ratios):.1f} times faster (median of {repeats}; {min(ratios):.1f} to {max(ratios):.1f})")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", folder]:
            write_case(Path(folder))
        case ["plain"]:
            plain()
        case repeats:
            main(int(repeats[0]) if repeats else 3)
