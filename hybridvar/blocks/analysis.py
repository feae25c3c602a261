"""The variational analysis, the filters and the rescaling steps, on arrays. Members are (K, fields, ny, nx)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor, is_sound, is_traced, pytree
from hybridvar.blocks.covariances import taper_of
from hybridvar.blocks.data import Located
from hybridvar.blocks.values import (
    factor_of,
    members_of,
    numbers_of,
    require_finite,
    state_of,
    vertical_length_of,
    visible,
    whole_number_of,
)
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

_TOLERANCE = 1e-10
_TOLERANCE_IN_SINGLE = 1e-5
_DRIFT = 100  # tolerances by which the true residual may exceed the one that the iterations keep


@pytree
class Solution:
    """A Solution holds the result of `solve`."""

    analysis: Tensor
    increment: Tensor
    cost: Tensor  # J at the minimum
    converged: Tensor


def _space_of(observations: object) -> Space:
    """Return the space in which the observations were located."""
    if not isinstance(observations, Located):
        raise InputError(f"the observations must come from locate, and not be a {type(observations).__name__}.")
    return observations._sites.space


def _tolerance_of(tolerance: Any, precision: Any) -> Tensor:
    """Return the tolerance of `solve`. None and 0 stand for the default of this precision."""
    number = numbers_of(0 if tolerance is None else tolerance, "tolerance")
    if is_traced(number):
        raise InputError("tolerance cannot be traced.")
    if number.shape or not 0 <= float(number) < 1:
        raise InputError(f"tolerance must be one number between 0 and 1, not {tolerance}.")
    return float(number) or (_TOLERANCE if precision == np.float64 else _TOLERANCE_IN_SINGLE)


def solve(
    covariance: Covariance,
    background: Tensor,
    observations: Located,
    *,
    tolerance: float | None = None,
    max_iterations: int = 1000,
) -> Solution:
    """Return the Kalman update of a background (fields, ny, nx) with this covariance, by conjugate gradients.

    `tolerance` bounds the residual, relative to the innovations. By default it is 1e-10, or 1e-5 in single precision.
    """
    space = _space_of(observations)
    precision = jnp.zeros(()).dtype
    tolerance = _tolerance_of(tolerance, precision)
    max_iterations = whole_number_of(max_iterations, "max_iterations", least=1)
    background = jnp.asarray(state_of(background, "background", space.shape))
    hybrid = HybridCovariance.holding(require_root(covariance, space.shape))
    reports, operator = observations.used()
    if not len(reports):
        return Solution(background, 0 * background, jnp.zeros(()), jnp.array(True))

    increment, cost, residual = implicit_minimum(
        hybrid,
        space.points(operator.index),
        stencil=operator.weight,
        innovation=(reports.value - operator(background)).astype(precision),
        error=reports.error,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    converged = (residual <= _DRIFT * tolerance) & is_sound(increment)
    seen_increment = visible(increment)
    if seen_increment is not None and not is_sound(seen_increment):
        raise InputError("solve has no finite result: the covariance is not finite, or some errors are too small.")
    seen_residual = visible(residual)
    if seen_residual is not None and not seen_residual <= _DRIFT * tolerance:
        warn(
            f"solve stopped at a residual of {seen_residual:.2g}. Raise max_iterations, or check whether some errors "
            "are too small for reports that disagree."
        )
    return Solution(background + increment, increment, cost, converged)


def _filtered(filter: Filter, members: Tensor, observations: Located, seed: int = 0) -> Tensor:
    """Return the analysis members that a filter makes of these members and observations."""
    space = _space_of(observations)
    reports, operator = observations.used()
    members = members_of(members, "members", space.shape)
    if not len(reports):
        return members
    mean = members.mean(axis=0)
    perturbations = centred(members)
    departures = EnsembleDepartures(
        observations=on_levels(space, reports, operator),
        operator=operator,
        members=operator(perturbations).T,
        innovation=reports.value - operator(mean),
    )
    increment, analysed = filter(Prior(space, perturbations, departures, CycleContext(seed=seed)))
    return mean + increment + analysed


def etkf(members: Tensor, observations: Located) -> Tensor:
    """Return the analysis members of the global ETKF."""
    return _filtered(ETKF(), members, observations)


def letkf(members: Tensor, observations: Located, length: Any, *, vertical_length: Any = None) -> Tensor:
    """Return the analysis members of the LETKF, whose R⁻¹ is tapered by a Gaussian of this length."""
    space = _space_of(observations)
    taper = taper_of(space, length, vertical_length)
    if taper is None:
        raise InputError("letkf needs a length. Without one, use etkf.")
    if vertical_length is not None and not vertical_length_of(space, vertical_length):
        raise InputError("letkf needs a vertical_length greater than 0, or none.")
    return _filtered(LETKF(taper), members, observations)


def enkf(members: Tensor, observations: Located, length: Any = None, *, seed: int = 0) -> Tensor:
    """Return the analysis members of the filter with perturbed observations. JAX cannot trace it: it runs in NumPy."""
    space = _space_of(observations)
    members = numbers_of(members, "members")
    if is_traced(members, observations.value, observations.error, length):
        raise InputError("enkf cannot run under jit, grad or vmap. Use etkf or letkf.")
    filter = EnKF(taper_of(space, length, None))
    return _filtered(filter, np.asarray(members), observations, whole_number_of(seed, "seed", least=0))


def _rescaled(step: Step, members: Tensor, forecast: Tensor = None, seed: int = 0, inflation: Tensor = 1.0) -> Tensor:
    """Apply a rescaling step to the members' perturbations. `forecast` holds those of the forecast members."""
    context = CycleContext(seed=whole_number_of(seed, "seed", least=0))
    space: Any = None  # none of these steps asks for it
    prior = Prior(space, forecast, context=context, inflation=inflation)
    return members.mean(axis=0) + step(centred(members), prior)


def inflate(members: Tensor, factor: Tensor) -> Tensor:
    """Return the members, with their perturbations times a factor."""
    members = members_of(members, "members")
    return _rescaled(Inflation(), members, inflation=factor_of(factor, "factor", members.shape))


def relax(members: Tensor, forecast: Tensor, *, perturbations: Tensor = 0.0, spread: Tensor = 0.0) -> Tensor:
    """Return the analysis members, with these shares of the forecast members' perturbations and spread restored."""
    members = members_of(members, "members")
    forecast = members_of(forecast, "forecast")
    if forecast.shape != members.shape:
        raise InputError(f"forecast must have the shape of the members, {members.shape}, not {forecast.shape}.")
    step = Relaxation(
        perturbations=factor_of(perturbations, "perturbations", members.shape),
        spread=factor_of(spread, "spread", members.shape),
    )
    return _rescaled(step, members, centred(forecast))


def rotate(members: Tensor, *, seed: int = 0) -> Tensor:
    """Return the members, mixed at random so that their mean and covariance stay."""
    return _rescaled(Rotation(), members_of(members, "members"), seed=seed)


def perturb(members: Tensor, covariance: Covariance, *, seed: int = 0) -> Tensor:
    """Return the members with centred draws from a covariance added, which is additive inflation."""
    members = members_of(members, "members")
    perturbed = _rescaled(Additive(require_root(covariance, members.shape[1:])), members, seed=seed)
    require_finite(perturbed, "the covariance")
    return perturbed


def recentre(members: Tensor, analysis: Tensor) -> Tensor:
    """Return the members' perturbations about another state, or about one number."""
    members = members_of(members, "members")
    centre = numbers_of(analysis, "analysis")
    if centre.shape not in ((), members.shape[1:], (1, *members.shape[1:])):
        raise InputError(f"analysis must be (fields, ny, nx) = {members.shape[1:]}, not {centre.shape}.")
    require_finite(centre, "analysis")
    return centre + centred(members)
