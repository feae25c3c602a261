"""Two layers of soil under a screen, in independent columns, as a model for soil.yaml.

Showers wet the top layer, which drains into the root zone. In the sun, wet soil evaporates, and so cools and moistens
the air at 2 m. That is all that the reports know of the soil.
"""

import jax.numpy as jnp
import numpy as np

import hybridvar as hv

HOUR, DAY = 3600, 86400
WILTING, CAPACITY = 0.15, 0.35  # m³ of water in a m³ of soil
TOP, ROOTS = 70, 300  # mm


def build(columns: int = 30, rain: float = 1.0):
    """`rain` multiplies every shower. A forecast that gets it wrong has soil that drifts."""
    units = {"top": "m3 m-3", "roots": "m3 m-3", "t2m": "K", "rh2m": "1"}
    space = hv.Space(hv.ring(columns), [hv.Variable(name, unit, minimum=0) for name, unit in units.items()])
    phase = 2.4 * np.arange(columns)

    def step(state, time):
        top, roots, t2m, rh2m = state
        sun = jnp.maximum(-jnp.cos(2 * np.pi * time / DAY), 0)
        shower = 2 * rain * jnp.maximum(jnp.sin(time / DAY + phase) * jnp.sin(0.37 * time / DAY + 2 * phase) - 0.5, 0)
        bare, plants = (0.5 + 0.5 * jnp.tanh(3 * (moisture - 0.25) / (CAPACITY - WILTING)) for moisture in (top, roots))
        down, drained = 2 * (top - roots), 0.5 * (roots / CAPACITY) ** 8  # mm in an hour, like the shower
        wet = 0.3 * bare + 0.7 * plants
        return jnp.stack(
            [
                top + (shower - down - 0.15 * sun * bare) / TOP,
                roots + (down - drained - 0.35 * sun * plants) / ROOTS,
                t2m + (286 + sun * (18 - 10 * wet) - t2m) / 2,
                rh2m + (0.85 - sun * (0.65 - 0.45 * wet) - rh2m) / 2,
            ]
        )

    def initial(rng):
        soil = rng.uniform(WILTING, CAPACITY, (1, columns))
        return np.stack([soil, soil, 286 + 0 * soil, 0.85 + 0 * soil])

    return hv.Model(space, step, initial, steps=12, hours=12, settle=10, dated=True)
