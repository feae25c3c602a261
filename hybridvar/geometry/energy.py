"""The dry energy norm, by which bred vectors are scaled and a forecast's error is measured."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry.space import Space
from hybridvar.units import DRY_AIR, conversion, geopotential_scale

_HEAT_CAPACITY, _REFERENCE = 1004.0, 280.0  # J kg⁻¹ K⁻¹, and K


def energy_weights(space: Space, state: Array) -> Array:
    """E (fields, ny, nx), such that Σ E x′² is the mean energy of a perturbation, doubled.

    That is u² + v² + g h²/H in shallow water, and u² + v² + c_p T²/T_r + R T_r (ps′/ps)² where there is a temperature.
    Other variables count for nothing, unless the state has no wind: then all count alike.
    """
    weights = np.zeros(space.shape[0]) if space.winds else np.ones(space.shape[0])

    def weigh(name: str, units: str, factor: float) -> None:
        own = space.variable(name)
        weights[space.fields(name)] = factor * conversion(own.units or units, units)[0] ** 2 / own.levels

    def mean(role: str) -> float:
        return float(state[space.fields(space.roles[role])].mean())

    for name in space.components:
        weigh(name, "m/s", 1)
    if space.winds and "t" in space.roles:
        weigh(space.roles["t"], "K", _HEAT_CAPACITY / _REFERENCE)
        if name := space.roles.get("ps", ""):
            weights[space.fields(name)] = DRY_AIR * _REFERENCE / (1 if space.is_logarithmic(name) else mean("ps")) ** 2
    elif space.winds and "z" in space.roles and mean("z") > 0:
        height = space.variable(space.roles["z"])
        weights[space.fields(height.name)] = geopotential_scale(height.units or "m") / mean("z") / height.levels
    return weights[:, None, None] * space.grid.area
