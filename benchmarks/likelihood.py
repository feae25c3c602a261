"""Errors with a known covariance: python benchmarks/likelihood.py size|coverage|huber [POINTS COUNT TRIALS].

The errors are drawn here by FFT on a larger periodic grid, not by the package.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import hybridvar

TRUTH = {"hybrid.static_weight": 0.3, "hybrid.ensemble_weight": 0.8, "localization.length": 80.0}
MEMBERS, SPACING, LENGTH, ERROR = 10, 10.0, 40.0, 0.5


def fields(rng, count, points, length):
    """Of unit variance, with a Gaussian correlation."""
    size = points + int(5 * length / SPACING)
    spectrum = np.exp(-((2 * np.pi * np.fft.fftfreq(size, SPACING) * length) ** 2) / 2)
    amplitude = np.sqrt(np.outer(spectrum, spectrum)) / spectrum.mean()
    return np.fft.ifft2(amplitude * np.fft.fft2(rng.standard_normal((count, size, size)))).real[:, :points, :points]


def case(seed, points, count):
    """A configuration, an ensemble, observations, and the truth."""
    rng, (static, ensemble, localization) = np.random.default_rng(seed), TRUTH.values()
    members = fields(rng, MEMBERS, points, LENGTH)
    members -= members.mean(axis=0)
    localised = np.sum(fields(rng, MEMBERS, points, localization) * members, axis=0) / np.sqrt(MEMBERS - 1)
    truth = np.sqrt(static) * fields(rng, 1, points, LENGTH)[0] + np.sqrt(ensemble) * localised
    axes = {name: (name, SPACING * np.arange(points), {"units": "km"}) for name in "yx"}
    place = {name: rng.uniform(0, SPACING * (points - 1), count) for name in "yx"}
    value = xr.DataArray(truth, axes, list("yx")).interp(
        {name: xr.DataArray(coordinate) for name, coordinate in place.items()}
    )
    table = pd.DataFrame(
        {"variable": "t", "value": value + ERROR * rng.standard_normal(count), "error": ERROR, **place}
    )
    config = {
        "observations": {"quality_control": False},
        "static": {"variables": {"t": {"sigma": 1, "length": f"{LENGTH} km"}}},
        "localization": {"length": "150 km"},
    }
    return config, xr.Dataset({"t": (("member", *"yx"), members)}, axes), table, truth


def trial(seed, points, count):
    config, ensemble, table, _ = case(seed, points, count)
    started = time.perf_counter()
    result = hybridvar.tune(config | {"tuning": {"parameters": list(TRUTH)}}, ensemble=ensemble, observations=table)
    return result.table, time.perf_counter() - started


def coverage(points=60, count=500, trials=300):
    for name, fits in pd.concat(trial(seed, points, count)[0] for seed in range(trials)).groupby("parameter"):
        covered = np.mean((fits["from"] <= TRUTH[name]) & (TRUTH[name] <= fits["to"]))
        mean = f"{fits['best'].mean():.4g} ± {fits['best'].sem():.2g}"
        print(f"{name}: true {TRUTH[name]}, mean {mean}, median {fits['best'].median():.4g}, covered {covered:.1%}")


def size():
    for points, count in (160, 10_000), (500, 100_000):
        table, seconds = trial(0, points, count)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        print(f"{count} observations: {seconds:.0f} s, {peak:.2f} GB\n{table[['parameter', 'best', 'standard_error']]}")


def huber(points=60, count=500, trials=40):
    """Single analyses with the true covariance, where 5 % of the values have an added error of 10 σ."""
    squares, known = [], ["hybrid={static_weight: 0.3, ensemble_weight: 0.8}", "localization.length=80 km"]
    for seed in range(trials):
        (config, ensemble, table, truth), rng = case(seed, points, count), np.random.default_rng([seed, 1])
        gross = table.assign(
            value=table["value"] + 10 * ERROR * rng.standard_normal(count) * (rng.random(count) < 0.05)
        )
        for reports, norm in (table, False), (gross, False), (gross, True):
            settings = [*known, f"observations.huber={norm}", "perturbations.method=none"]
            result = hybridvar.analyse(config, ensemble=ensemble, observations=reports, settings=settings)
            squares.append(np.mean((result.analysis["t"].values - truth) ** 2))
    clean, plain, robust = np.sqrt(np.reshape(squares, (-1, 3)).mean(axis=0))
    print(f"clean {clean:.3f}; over that: plain {plain / clean:.2f}, Huber {robust / clean:.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    {"coverage": coverage, "size": size, "huber": huber}[sys.argv[1]](*map(int, sys.argv[2:]))
