"""A small stable model, in NumPy and in JAX, whose two forms therefore stay together."""

import numpy as np

import hybridvar as hv

SIZE = 12
SPACE = hv.Space(hv.ring(SIZE), [hv.Variable("state")])
FORCING = np.sin(2 * np.pi * np.arange(SIZE) / SIZE)


def step(state):
    return 0.98 * state[..., np.arange(SIZE) - 1] + FORCING / (1 + state**2)


def model(step=step, space=SPACE, **options):
    return hv.Model(space, step, lambda rng: rng.standard_normal(space.shape), **{"steps": 2, "settle": 2, **options})


IN_JAX = model()
CONFIG = {
    "method": "etkf",
    "cycling": {"cycles": 8, "members": 6, "seed": 3},
    "observations": {"networks": {"all": {"placement": "grid", "errors": {"state": 0.3}}}, "quality_control": False},
}


def run(*settings, model=IN_JAX, config=CONFIG, **arguments):
    return hv.run(config, model=model, settings=settings, **{"report": False, **arguments})
