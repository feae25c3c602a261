"""hybridvar beside DAPPER and NEDAS: python benchmarks/against_peers.py DAPPER_PYTHON NEDAS_PYTHON [REPEATS].

Each repeat runs a peer and then hybridvar, on the same cores, and gives one ratio. Compilation is timed apart, as what
a first call takes beyond a second.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hybridvar

HERE, CYCLES = Path(__file__).parent, 5000


def peer(python, script, *arguments):
    environment = os.environ | {"DAPPER_DATA_ROOT": tempfile.gettempdir(), "MPLBACKEND": "agg"}
    output = subprocess.run(
        [python, HERE / "peers" / script, *map(str, arguments)], stdout=subprocess.PIPE, check=True, env=environment
    )
    return json.loads(output.stdout.splitlines()[-1])


def timed(function):
    started = time.perf_counter()
    return {"rmse": function(), "seconds": time.perf_counter() - started}


def compare(name, function, theirs, repeats):
    """`theirs` gives the peer's result for each repeat."""
    first, pairs = timed(function), [(theirs(repeat), timed(function)) for repeat in range(repeats)]
    other, own = (pd.DataFrame(each).median() for each in zip(*pairs, strict=True))
    ratios = [other["seconds"] / own["seconds"] for other, own in pairs]
    print(
        f"{name}: {np.median(ratios):.1f} times as fast ({min(ratios):.1f} to {max(ratios):.1f}); "
        f"{own['seconds']:.2f} s against {other['seconds']:.2f} s; "
        f"RMSE {own['rmse']:.6f} against {other['rmse']:.6f}; "
        f"compilation {max(first['seconds'] - own['seconds'], 0):.1f} s",
        flush=True,
    )


def lorenz96(python, repeats):
    """The whole of `run`, with its scores and checkpoints."""
    for name, theirs in ("etkf", "etkf"), ("letkf", "letkf"), ("hybrid", "letkf"):

        def run(name=name):
            result = hybridvar.run(
                HERE.parent / f"experiments/lorenz96_{name}.yaml", settings=[f"cycling.cycles={CYCLES}"]
            )
            return result.summary["rmse"]["analysis"]["state"]

        compare(
            f"Lorenz-96 {name}, DAPPER's {theirs}",
            run,
            lambda _, own=theirs: peer(python, "dapper_cycles.py", own, CYCLES),
            repeats,
        )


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
    hybrid = {"static": static, "localization": {"length": "10 km"}, "perturbations": {"method": "etkf"}}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "case.npz", **case)
        theirs = [peer(python, "nedas_letkf.py", path) for _ in range(repeats)]
    for name, keys in {
        "LETKF": letkf,
        "LETKF, stride 3": letkf | {"perturbations": {"stride": 3}},
        "hybrid": hybrid,
    }.items():

        def analyse(keys=keys):
            analysis = hybridvar.analyse(common | keys, ensemble=ensemble, observations=table).analysis
            return np.sqrt(np.mean((analysis.to_array().values - case["truth"]) ** 2))

        compare(f"periodic case {name}, NEDAS's LETKF", analyse, theirs.__getitem__, repeats)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    repeats = int(sys.argv[3]) if len(sys.argv) > 3 else 3
    for part, python in (lorenz96, sys.argv[1]), (periodic, sys.argv[2]):
        if python != "-":
            part(python, repeats)
