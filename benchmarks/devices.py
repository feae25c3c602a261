"""The cost function, the filters and an operator on JAX's last device, against the CPU: python benchmarks/devices.py.

That device is a GPU or a TPU if JAX has one. With XLA_FLAGS=--xla_force_host_platform_device_count=2 it is a second CPU
device. Each piece is timed in its second call, and the script fails if a result differs from the CPU's or is elsewhere.
"""

import sys
import time

import jax
import numpy as np
import pandas as pd
from radiances import amsua_over_the_sea

import hybridvar as hv

SIZE, MEMBERS, REPORTS, FOOTPRINTS = 64, 20, 1000, 500
TOLERANCE = 1e-5  # of the largest value


def analyses():
    """Return functions of the members, which run a hybrid analysis and two filters, each with its argument."""
    rng = np.random.default_rng(0)
    axis = np.linspace(40, 60, SIZE)
    space = hv.Space(hv.latitude_longitude(axis, axis), [hv.Variable("x")])
    latitude, longitude = rng.uniform(40, 60, (2, REPORTS))
    table = pd.DataFrame({"latitude": latitude, "longitude": longitude, "value": np.sin(latitude) * np.cos(longitude)})
    observations = hv.locate(space, table.assign(variable="x", error=1.0))
    members = rng.standard_normal((MEMBERS, *space.shape))

    def hybrid(members):
        static = hv.static_covariance(space, sigma=1.0, length="100 km")
        ensemble = hv.ensemble_covariance(space, members, length="200 km")
        return hv.solve(0.5 * static + 0.5 * ensemble, members.mean(axis=0), observations, tolerance=1e-7).increment

    return {
        "the hybrid": (hybrid, members),
        "the ETKF": (lambda members: hv.etkf(members, observations), members),
        "the LETKF": (lambda members: hv.letkf(members, observations, "200 km"), members),
    }


def radiances():
    """Return the gradient of the sum of AMSU-A's brightness temperatures, with its argument."""
    background, table = amsua_over_the_sea(FOOTPRINTS)
    fields = hv.from_dataset(background, variables=["t", "q"])
    located = hv.locate(fields, table)
    return {"AMSU-A's adjoint": (jax.grad(lambda state: located(state).sum()), fields.background)}


def on(device, function, argument):
    """Return the result of a compiled function on a device, and the seconds of its second call."""
    compiled = jax.jit(function)
    argument = jax.device_put(argument, device)
    compiled(argument).block_until_ready()
    started = time.perf_counter()
    result = compiled(argument).block_until_ready()
    if result.devices() != {device}:
        sys.exit(f"The result is on {result.devices()}, and not on {device}.")
    return np.asarray(result), time.perf_counter() - started


def main():
    cpu = jax.devices("cpu")[0]
    device = jax.devices()[-1]
    if device == cpu:
        sys.exit("JAX has no device but the CPU, so there is nothing to compare.")
    for name, (function, argument) in (analyses() | radiances()).items():
        expected, on_cpu = on(cpu, function, argument)
        result, on_device = on(device, function, argument)
        difference = np.abs(result - expected).max() / np.abs(expected).max()
        print(f"{name} on {device}: {on_cpu / on_device:.1f} times as fast as the CPU, and within {difference:.0e}")
        if not difference < TOLERANCE:
            sys.exit(f"That is more than {TOLERANCE}.")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
