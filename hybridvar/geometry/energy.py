"""This module gives the dry energy norm, by which bred vectors are scaled and a forecast's error is measured."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry.space import Space
from hybridvar.units import DRY_AIR, conversion, geopotential_scale

_HEAT_CAPACITY = 1004.0  # c_p, in J kg⁻¹ K⁻¹
_REFERENCE_TEMPERATURE = 280.0  # T_r, in K


def _weight_per_level(space: Space, name: str, si_units: str, si_weight: float) -> float:
    """Convert a weight from SI units to those of a variable, and share it among the variable's levels."""
    variable = space.variable(name)
    to_si, _ = conversion(variable.units or si_units, si_units)
    return si_weight * to_si**2 / variable.levels


def _mean_of(space: Space, state: Array, name: str) -> float:
    """Return the mean of a variable over all its levels and points."""
    return float(state[space.fields(name)].mean())


def _field_weights(space: Space, state: Array) -> Array:
    """Return the weight of each field in the energy, as `energy_weights` defines it."""
    if not space.winds:
        return np.ones(space.shape[0])
    weights = np.zeros(space.shape[0])
    for name in space.components:
        weights[space.fields(name)] = _weight_per_level(space, name, "m/s", 1)
    if "t" in space.roles:
        name = space.roles["t"]
        weights[space.fields(name)] = _weight_per_level(space, name, "K", _HEAT_CAPACITY / _REFERENCE_TEMPERATURE)
        if name := space.roles.get("ps", ""):
            # A perturbation of ln ps is already ps′/ps.
            typical_pressure = 1 if space.is_logarithmic(name) else _mean_of(space, state, name)
            weights[space.fields(name)] = DRY_AIR * _REFERENCE_TEMPERATURE / typical_pressure**2
    elif "z" in space.roles:
        height = space.variable(space.roles["z"])
        mean_depth = _mean_of(space, state, height.name)
        if mean_depth > 0:
            weights[space.fields(height.name)] = geopotential_scale(height.units or "m") / mean_depth / height.levels
    return weights


def energy_weights(space: Space, state: Array) -> Array:
    """Return the weights E (fields, ny, nx) for which Σ E x′² is twice the mean energy of a perturbation x′.

    That is u² + v² + g h²/H in shallow water, and u² + v² + c_p T²/T_r + R T_r (ps′/ps)² where there is a temperature.
    Other variables count for nothing, unless the state has no wind: then all count alike.
    """
    return _field_weights(space, state)[:, None, None] * space.grid.area
