"""Run the ensemble filters on members, which are arrays (K, fields, ny, nx)."""

from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Tensor, is_traced
from hybridvar.blocks.arguments import (
    members_of,
    numbers_of,
    vertical_length_of,
    whole_number_of,
)
from hybridvar.blocks.covariances import taper_of
from hybridvar.blocks.located import Located, space_of
from hybridvar.errors import InputError
from hybridvar.filters.base import CycleContext, EnsembleDepartures, Filter, Prior
from hybridvar.filters.etkf import ETKF
from hybridvar.filters.getkf import GETKF
from hybridvar.filters.letkf import LETKF
from hybridvar.filters.rescaling import centred
from hybridvar.filters.stochastic import EnKF
from hybridvar.geometry import Space, Taper


def _filtered(filter: Filter, members: Tensor, observations: Located, seed: int = 0) -> Tensor:
    """Return the analysis members that a filter makes of these members and observations."""
    space = space_of(observations)
    reports, operator = observations.used()
    members = members_of(members, "members", space.shape)
    if not len(reports):
        return members
    mean = members.mean(axis=0)
    perturbations = centred(members)
    if observations.is_linear:  # from the perturbations, which keep more digits
        observed = observations.of_used(perturbations, "a member")
        observed_mean = observations.of_used(mean, "a member")
    else:
        observed_members = observations.of_used(members, "a member")
        observed = centred(observed_members)
        observed_mean = observed_members.mean(axis=0)
    innovation = reports.value - observed_mean
    if not is_traced(observed, innovation, members) and not isinstance(members, jax.Array):
        observed = np.asarray(observed, float)
        innovation = np.asarray(innovation, float)
    members_at = None
    if isinstance(filter, GETKF):  # which applies H's tangent to modulated members
        operator = jax.device_get(observations.tangent(mean))
        members_at = perturbations.reshape(len(members), -1).T.__getitem__
    departures = EnsembleDepartures(reports, operator, observed.T, innovation, members_at=members_at)
    increment, analysed = filter(Prior(space, perturbations, departures, CycleContext(seed=seed)))
    return mean + increment + analysed


def _require_places(name: str, observations: Located, is_vertical: bool) -> None:
    """Refuse a localised filter for observations that have no fixed place, or no level if it needs that too."""
    placement = observations._sites.placement
    if placement is None:
        raise InputError(
            f"{name} cannot localise the observations of observe, which have no place. Use etkf, or solve with an "
            "ensemble_covariance, which is localised in the state."
        )
    if observations._moved is not None:
        raise InputError(f"{name} cannot localise observations whose positions JAX traces. Use etkf or solve.")
    for part in placement.observer.parts:
        if is_vertical and part.derived.column and not part.derived.placed:
            raise InputError(
                f"{name} takes no vertical_length with '{part.derived.name}', which has no level. Use getkf."
            )


def _local_taper(name: str, space: Space, length: Any, vertical_length: Any) -> Taper:
    """Return the taper of the filter with this name, which needs a length."""
    taper = taper_of(space, length, vertical_length)
    if taper is None:
        raise InputError(f"{name} needs a length. Without one, use etkf.")
    if vertical_length is not None and not vertical_length_of(space, vertical_length):
        raise InputError(f"{name} needs a vertical_length greater than 0, or none.")
    return taper


def etkf(members: Tensor, observations: Located) -> Tensor:
    """Return the analysis members of the global ETKF."""
    return _filtered(ETKF(), members, observations)


def letkf(members: Tensor, observations: Located, length: Any, *, vertical_length: Any = None) -> Tensor:
    """Return the analysis members of the LETKF, whose R⁻¹ is tapered by a Gaussian of this length."""
    taper = _local_taper("letkf", space_of(observations), length, vertical_length)
    _require_places("letkf", observations, is_vertical=vertical_length is not None)
    return _filtered(LETKF(taper), members, observations)


def getkf(
    members: Tensor, observations: Located, length: Any, *, vertical_length: Any = None, modes: int | None = None
) -> Tensor:
    """Return the analysis members of the gain-form filter, whose `vertical_length` acts on the model's levels.

    So it suits reports that sense a deep layer. `modes` is as `perturbations.modes`. JAX cannot trace it.
    """
    space = space_of(observations)
    members = numbers_of(members, "members")
    if is_traced(members, length, *jax.tree.leaves(observations)):
        raise InputError("getkf cannot run under jit, grad or vmap. Use etkf or letkf.")
    taper = _local_taper("getkf", space, length, vertical_length)
    _require_places("getkf", observations, is_vertical=False)
    filter = GETKF(taper, modes=None if modes is None else whole_number_of(modes, "modes", least=1))
    return _filtered(filter, np.asarray(members), observations)


def enkf(members: Tensor, observations: Located, length: Any = None, *, seed: int = 0) -> Tensor:
    """Return the analysis members of the filter with perturbed observations. JAX cannot trace it: it runs in NumPy."""
    space = space_of(observations)
    members = numbers_of(members, "members")
    if is_traced(members, length, *jax.tree.leaves(observations)):
        raise InputError("enkf cannot run under jit, grad or vmap. Use etkf or letkf.")
    if length is not None:
        _require_places("enkf", observations, is_vertical=False)
    filter = EnKF(taper_of(space, length, None))
    return _filtered(filter, np.asarray(members), observations, whole_number_of(seed, "seed", least=0))
