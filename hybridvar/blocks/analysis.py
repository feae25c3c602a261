"""The variational analysis, the filters and the rescaling steps, on arrays. Members are (K, fields, ny, nx)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor, is_traced, namespace, pytree
from hybridvar.blocks.covariances import taper_of
from hybridvar.blocks.data import Located
from hybridvar.blocks.values import states_of, vertical_length_of
from hybridvar.covariance import Covariance, HybridCovariance
from hybridvar.covariance.function import require_root
from hybridvar.errors import InputError, warn
from hybridvar.filters.base import CycleContext, EnsembleDepartures, Filter, Prior, Step
from hybridvar.filters.etkf import ETKF
from hybridvar.filters.letkf import LETKF
from hybridvar.filters.rescaling import centred
from hybridvar.filters.steps import Additive, Inflation, Relaxation, Rotation
from hybridvar.filters.stochastic import EnKF
from hybridvar.filters.tapering import on_levels
from hybridvar.geometry import Space
from hybridvar.variational.implicit import implicit_minimum


@pytree
class Solution:
    analysis: Tensor
    increment: Tensor
    cost: Tensor  # J at the minimum
    converged: Tensor


def _space(observations: object) -> Space:
    if not isinstance(observations, Located):
        raise InputError(f"the observations must come from locate, and not be a {type(observations).__name__}.")
    return observations._sites.space


def solve(
    covariance: Covariance,
    background: Tensor,
    observations: Located,
    *,
    tolerance: float | None = None,
    max_iterations: int = 1000,
) -> Solution:
    """The Kalman update of a background (fields, ny, nx) with this covariance, by conjugate gradients.

    `tolerance` bounds the residual, relative to the innovations. By default it is 1e-10, or 1e-5 in single precision.
    """
    space = _space(observations)
    background = jnp.asarray(states_of(space, background, "background"))
    terms, (reports, operator) = HybridCovariance.holding(require_root(covariance, space.shape)), observations.used()
    if not len(reports):
        return Solution(background, 0 * background, jnp.zeros(()), jnp.array(True))
    innovation = ((reports.value - operator(background)) / reports.error).astype(jnp.zeros(()).dtype)
    tolerance = tolerance or (1e-10 if innovation.dtype == np.float64 else 1e-5)
    given = space.points(operator.index), operator.weight / reports.error[:, None], innovation
    increment, cost, residual = implicit_minimum(terms, *given, tolerance, max_iterations)
    converged = residual <= 100 * tolerance  # the iterations' own residual drifts from the true one
    if not (is_traced(converged) or converged):
        warn(f"solve stopped at a residual of {residual:.2g}. Raise max_iterations, or check the errors.")
    return Solution(background + increment, increment, cost, converged)


def _filtered(filter: Filter, members: Tensor, observations: Located, seed: int = 0) -> Tensor:
    space, (reports, operator) = _space(observations), observations.used()
    members = states_of(space, members, "members", has_members=True)
    if not len(reports):
        return members
    mean, perturbations = members.mean(axis=0), centred(members)
    departures = EnsembleDepartures(
        on_levels(space, reports, operator), operator, operator(perturbations).T, reports.value - operator(mean)
    )
    increment, analysed = filter(Prior(space, perturbations, departures, CycleContext(seed=seed)))
    return mean + increment + analysed


def etkf(members: Tensor, observations: Located) -> Tensor:
    """The analysis members of the global ETKF."""
    return _filtered(ETKF(), members, observations)


def letkf(members: Tensor, observations: Located, length: Any, *, vertical_length: Any = None) -> Tensor:
    """The analysis members of the LETKF, whose R⁻¹ is tapered by a Gaussian of this length."""
    if (taper := taper_of(_space(observations), length, vertical_length)) is None:
        raise InputError("letkf needs a length. Without one, use etkf.")
    if vertical_length is not None and not vertical_length_of(_space(observations), vertical_length):
        raise InputError("letkf needs a vertical_length greater than 0, or none.")
    return _filtered(LETKF(taper), members, observations)


def enkf(members: Tensor, observations: Located, length: Any = None, *, seed: int = 0) -> Tensor:
    """The analysis members of the filter with perturbed observations. It runs in NumPy, so JAX cannot trace it."""
    if is_traced(members, observations.value, observations.error, length):
        raise InputError("enkf cannot run under jit, grad or vmap. Use etkf or letkf.")
    return _filtered(EnKF(taper_of(_space(observations), length, None)), np.asarray(members), observations, seed)


def _members(values: Any) -> Tensor:
    members = namespace(values).asarray(values)
    if members.ndim != 4 or len(members) < 2:
        raise InputError(f"members must be (K, fields, ny, nx) with K of 2 or more, not {members.shape}.")
    return members


def _stepped(step: Step, members: Tensor, forecast: Tensor = None, seed: int = 0, inflation: Tensor = 1.0) -> Tensor:
    members, space = _members(members), None  # none of these steps asks for the space
    prior = Prior(space, forecast, context=CycleContext(seed=seed), inflation=inflation)  # type: ignore[arg-type]
    return members.mean(axis=0) + step(centred(members), prior)


def inflate(members: Tensor, factor: Tensor) -> Tensor:
    """The members, with their perturbations times a factor."""
    return _stepped(Inflation(), members, inflation=factor)


def relax(members: Tensor, forecast: Tensor, *, perturbations: Tensor = 0.0, spread: Tensor = 0.0) -> Tensor:
    """The analysis members, with these shares of the forecast members' perturbations and spread restored."""
    return _stepped(Relaxation(perturbations, spread), members, centred(_members(forecast)))


def rotate(members: Tensor, *, seed: int = 0) -> Tensor:
    """The members, mixed at random so that their mean and covariance stay."""
    return _stepped(Rotation(), members, seed=seed)


def perturb(members: Tensor, covariance: Covariance, *, seed: int = 0) -> Tensor:
    """The members with centred draws from a covariance, which is additive inflation."""
    return _stepped(Additive(require_root(covariance, _members(members).shape[1:])), members, seed=seed)


def recentre(members: Tensor, analysis: Tensor) -> Tensor:
    """The members' perturbations, about another state."""
    return analysis + centred(_members(members))
