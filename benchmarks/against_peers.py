"""hybridvar beside DAPPER and NEDAS: python benchmarks/against_peers.py DAPPER_PYTHON NEDAS_PYTHON [REPEATS].

Each repeat runs a peer and then hybridvar, on the same cores. That gives two ratios: of a first call, which compiles,
and of a second. NEDAS uses one core, and hybridvar all there are.
"""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr
from peers.numpy_lorenz96 import step

import hybridvar

HERE, CYCLES = Path(__file__).parent, 5000
NUMPY_CYCLES = 2000


def peer(python, script, *arguments):
    environment = os.environ | {"DAPPER_DATA_ROOT": tempfile.gettempdir(), "MPLBACKEND": "agg"}
    output = subprocess.run(
        [python, HERE / "peers" / script, *map(str, arguments)], stdout=subprocess.PIPE, check=True, env=environment
    )
    return json.loads(output.stdout.splitlines()[-1])


def timed(function):
    started, cpu_started = time.perf_counter(), time.process_time()
    return {"rmse": function(), "seconds": time.perf_counter() - started, "cpu": time.process_time() - cpu_started}


def cold_and_warm(function, clock):
    jax.clear_caches()
    return {"cold": timed(function)[clock], **timed(function)}


def compare(title, theirs, ours, repeats, clock="seconds"):
    """`theirs` runs the peer, and `ours` holds functions by name. The `clock` is the wall's "seconds", or "cpu"."""
    rounds = [(theirs(), {name: cold_and_warm(run, clock) for name, run in ours.items()}) for _ in range(repeats)]
    other = pd.DataFrame([of_peers for of_peers, _ in rounds])
    for name in ours:
        of_ours = pd.DataFrame([by_name[name] for _, by_name in rounds])
        warm, cold = (
            "{:.1f} ({:.1f} to {:.1f})".format(*(other[clock] / of_ours[when]).quantile([0.5, 0, 1]))
            for when in (clock, "cold")
        )
        print(
            f"{name}, against {title}: {warm} times as fast, and {cold} with compilation; "
            f"{of_ours[clock].median():.2f} s against {other[clock].median():.2f} s; "
            f"RMSE {of_ours['rmse'].median():.6f} against {other['rmse'].median():.6f}",
            flush=True,
        )


def lorenz96(python, repeats):
    """The whole of `run`, with its scores and checkpoints."""

    def run(name, *settings):
        path, settings = HERE.parent / f"experiments/lorenz96_{name}.yaml", [f"cycling.cycles={CYCLES}", *settings]
        return lambda: hybridvar.run(path, settings=settings).summary["rmse"]["analysis"]["state"]

    # Chosen on seed 101, to have the LETKF's members and its error.
    alike = "cycling.members=7", "hybrid.static_weight=0.05", "localization.length=4", "perturbations.inflation=1.04"
    local = {
        "hybrid, 7": run("hybrid_letkf", *alike),
        "the same by cg": run("hybrid_letkf", *alike, "solver.method=cg"),
    }
    local |= {"LETKF": run("letkf"), "hybrid, 5 members": run("hirlam")}
    for method, ours in ("etkf", {"ETKF": run("etkf")}), ("letkf", local):
        theirs = partial(peer, python, "dapper_cycles.py", method, CYCLES)
        compare(f"DAPPER's {method.upper()} on Lorenz-96", theirs, ours, repeats)


def in_numpy(python, repeats):
    """The whole of `run` with a model in NumPy, which DAPPER is given too. The times are of the CPU."""
    in_jax = hybridvar.built_in_model("lorenz96")
    for method, calls in ("etkf", "batched"), ("etkf", "single"), ("letkf", "batched"), ("3dvar", "batched"):
        model = dataclasses.replace(in_jax, step=step, traced=False, batched=calls == "batched")

        def run(*settings, path=HERE.parent / f"experiments/lorenz96_{method}.yaml", model=model):
            result = hybridvar.run(path, model=model, settings=[f"cycling.cycles={NUMPY_CYCLES}", *settings])
            return result.summary["rmse"]["analysis"]["state"]

        theirs = partial(peer, python, "dapper_cycles.py", method, NUMPY_CYCLES, calls)
        ours = {f"{method}, {calls} NumPy step": run}
        if method == "3dvar":
            ours["the same by cg"] = partial(run, "solver.method=cg")
        compare("DAPPER with that step", theirs, ours, repeats, "cpu")


def periodic_case(size=256, count=10_000):
    """Three correlated fields, a truth drawn like the 20 members, and observations of it at grid points."""
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(size)
    spectrum = np.exp(-25 * np.add.outer(k**2, k**2) / 2)
    fields = np.fft.ifft2(
        np.fft.fft2(rng.standard_normal((21, 3, size, size))) * np.sqrt(spectrum / spectrum.mean())
    ).real
    truth, *members = np.einsum("fg,kgyx->kfyx", [[1, 0, 0], [0.6, 0.8, 0], [-0.6, 0, 0.8]], fields)
    observed = np.sort(rng.choice(truth.size, count, replace=False))
    values = truth.ravel()[observed] + 0.5 * rng.standard_normal(count)
    return {
        "truth": truth,
        "members": np.array(members),
        "observed": observed,
        "values": values,
        "error": 0.5,
        "support": 16.0,
    }


def periodic(python, repeats):
    """The whole of `analyse`, from xarray and pandas objects to xarray objects."""
    case = periodic_case()
    axes = {axis: (axis, np.arange(256.0), {"units": "km"}) for axis in "yx"}
    ensemble = xr.Dataset(
        {name: (("member", *"yx"), case["members"][:, i].copy()) for i, name in enumerate("abc")}, axes
    )
    field, y, x = np.unravel_index(case["observed"], case["truth"].shape)
    table = pd.DataFrame(
        {"variable": np.take(list("abc"), field), "x": x, "y": y, "value": case["values"], "error": 0.5}
    )
    common = {"input": {"periodic": True}, "observations": {"quality_control": False}}
    letkf = {"method": "letkf", "localization": {"shape": "gaspari_cohn", "support": "16 km"}}
    static = {"variables": {name: {"sigma": 1, "length": "5 km"} for name in "abc"}}
    # That σ and length are the ones that the truth was drawn with, which the LETKF is not told.
    hybrid = {"static": static, "localization": {"length": "10 km"}, "perturbations": {"method": "etkf"}}
    cases = {
        "LETKF": letkf,
        "LETKF, stride 3": letkf | {"perturbations": {"stride": 3}},
        "hybrid, given the true covariance": hybrid,
    }
    cases["3D-Var, given the true covariance"] = {
        "method": "3dvar",
        "static": static,
        "perturbations": {"method": "none"},
    }

    def analyse(keys):
        analysis = hybridvar.analyse(common | keys, ensemble=ensemble, observations=table).analysis
        return np.sqrt(np.mean((analysis.to_array().values - case["truth"]) ** 2))

    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "case.npz", **case)
        ours = {name: partial(analyse, keys) for name, keys in cases.items()}
        compare("NEDAS's LETKF on the periodic case", partial(peer, python, "nedas_letkf.py", path), ours, repeats)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    repeats = int(sys.argv[3]) if len(sys.argv) > 3 else 3
    for part, python in (lorenz96, sys.argv[1]), (in_numpy, sys.argv[1]), (periodic, sys.argv[2]):
        if python != "-":
            part(python, repeats)
