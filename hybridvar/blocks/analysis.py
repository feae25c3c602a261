"""The variational analysis, the filters and the rescaling steps, on arrays. Members are (K, fields, ny, nx)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor, is_sound, is_traced, pytree
from hybridvar.blocks.covariances import taper_of
from hybridvar.blocks.data import Located
from hybridvar.blocks.functions import Tangent, observed_through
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
from hybridvar.filters.getkf import GETKF
from hybridvar.filters.letkf import LETKF
from hybridvar.filters.rescaling import centred
from hybridvar.filters.steps import Additive, Inflation, Relaxation, Rotation
from hybridvar.filters.stochastic import EnKF
from hybridvar.geometry import Space, Taper
from hybridvar.observations import Operator
from hybridvar.variational.implicit import ImplicitSolver
from hybridvar.variational.problem import LinearProblem

_TOLERANCE = 1e-10
_TOLERANCE_IN_SINGLE = 1e-5
_DRIFT = 100  # tolerances by which the true residual may exceed the one that the iterations keep
_SETTLED = 1e-3  # the share of the increment by which the last of several outer loops may change it


@pytree
class SolveResult:
    """A SolveResult holds the result of `solve`."""

    analysis: Tensor
    increment: Tensor
    cost: Tensor  # J at the minimum
    converged: Tensor


def _space_of(observations: object) -> Space:
    """Return the space in which the observations were located."""
    if not isinstance(observations, Located):
        raise InputError(
            f"the observations must come from locate or observe, and not be a {type(observations).__name__}."
        )
    return observations._sites.space


def _tolerance_of(tolerance: Any, precision: Any) -> Tensor:
    """Return the tolerance of `solve`. None and 0 stand for the default of this precision."""
    number = numbers_of(0 if tolerance is None else tolerance, "tolerance")
    if is_traced(number):
        raise InputError("tolerance cannot be traced.")
    if number.shape or not 0 <= float(number) < 1:
        raise InputError(f"tolerance must be one number between 0 and 1, not {tolerance}.")
    return float(number) or (_TOLERANCE if precision == np.float64 else _TOLERANCE_IN_SINGLE)


def _linearised(
    covariance: HybridCovariance, background: Tensor, guess: Tensor, observations: Located
) -> LinearProblem:
    """Return the problem for the increment from the background, with H linearised about a guess."""
    space = _space_of(observations)
    reports, _ = observations.used()
    tangent = observations.tangent(guess)
    name = "the background" if guess is background else "the analysis of an outer loop"
    innovation = reports.value - observations.of_used(guess, name)
    if guess is not background:
        innovation = innovation + tangent(guess - background)

    if isinstance(tangent, Tangent):
        covariance = observed_through(covariance, tangent)
        tangent = Operator.of(np.zeros((len(reports), 1), int), np.ones((len(reports), 1)))
    precision = jnp.zeros(()).dtype
    return LinearProblem(space, B=covariance, H=tangent, R=reports.covariance, d=innovation.astype(precision))


def _has_settled(increment: Tensor, earlier: Tensor) -> Tensor:
    """Return whether the last outer loop hardly changed any field's increment, and warn if it is seen to have."""
    change = jnp.abs(increment - earlier).max(axis=(1, 2))
    has_settled = jnp.all(change <= _SETTLED * jnp.abs(increment).max(axis=(1, 2)))
    seen = visible(has_settled)
    if seen is not None and not seen:
        warn(
            "The last outer loop of solve still changed the increment. Raise outer_loops, or start from a nearer state."
        )
    return has_settled


def solve(
    covariance: Covariance,
    background: Tensor,
    observations: Located,
    *,
    tolerance: float | None = None,
    max_iterations: int = 1000,
    outer_loops: int = 1,
) -> SolveResult:
    """Return the Kalman update of a background (fields, ny, nx) with this covariance, by conjugate gradients.

    `tolerance` bounds the residual, relative to the innovations. By default it is 1e-10, or 1e-5 in single precision.
    A nonlinear H is linearised about the background, and in each further one of `outer_loops` about the last analysis.
    """
    space = _space_of(observations)
    precision = jnp.zeros(()).dtype
    tolerance = _tolerance_of(tolerance, precision)
    solver = ImplicitSolver(tolerance, whole_number_of(max_iterations, "max_iterations", least=1))
    outer_loops = whole_number_of(outer_loops, "outer_loops", least=1)
    background = jnp.asarray(state_of(background, "background", space.shape))
    hybrid = HybridCovariance.holding(require_root(covariance, space.shape))
    reports, _ = observations.used()
    if not len(reports):
        return SolveResult(background, 0 * background, jnp.zeros(()), jnp.array(True))

    guess = background
    increments = []
    for _ in range(1 if observations.is_linear else outer_loops):
        increment, cost, residual = _linearised(hybrid, background, guess, observations).solve(solver)
        seen_increment = visible(increment)
        if seen_increment is not None and not is_sound(seen_increment):
            suspects = "the covariance" if observations.is_linear else "the covariance or the derivative of H"
            raise InputError(f"solve has no finite result: {suspects} is not finite, or some errors are too small.")
        increments.append(increment)
        guess = background + increment

    converged = (residual <= _DRIFT * tolerance) & is_sound(increment)
    if len(increments) > 1:
        converged &= _has_settled(increment, increments[-2])
    seen_residual = visible(residual)
    if seen_residual is not None and not seen_residual <= _DRIFT * tolerance:
        warn(
            f"solve stopped at a residual of {seen_residual:.2g}. Raise max_iterations, or check whether some errors "
            "are too small for reports that disagree."
        )
    return SolveResult(guess, increment, cost, converged)


def _filtered(filter: Filter, members: Tensor, observations: Located, seed: int = 0) -> Tensor:
    """Return the analysis members that a filter makes of these members and observations."""
    space = _space_of(observations)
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
    taper = _local_taper("letkf", _space_of(observations), length, vertical_length)
    _require_places("letkf", observations, is_vertical=vertical_length is not None)
    return _filtered(LETKF(taper), members, observations)


def getkf(
    members: Tensor, observations: Located, length: Any, *, vertical_length: Any = None, modes: int | None = None
) -> Tensor:
    """Return the analysis members of the gain-form filter, whose `vertical_length` acts on the model's levels.

    So it suits reports that sense a deep layer. `modes` is as `perturbations.modes`. JAX cannot trace it.
    """
    space = _space_of(observations)
    members = numbers_of(members, "members")
    if is_traced(members, length, *jax.tree.leaves(observations)):
        raise InputError("getkf cannot run under jit, grad or vmap. Use etkf or letkf.")
    taper = _local_taper("getkf", space, length, vertical_length)
    _require_places("getkf", observations, is_vertical=False)
    filter = GETKF(taper, modes=None if modes is None else whole_number_of(modes, "modes", least=1))
    return _filtered(filter, np.asarray(members), observations)


def enkf(members: Tensor, observations: Located, length: Any = None, *, seed: int = 0) -> Tensor:
    """Return the analysis members of the filter with perturbed observations. JAX cannot trace it: it runs in NumPy."""
    space = _space_of(observations)
    members = numbers_of(members, "members")
    if is_traced(members, length, *jax.tree.leaves(observations)):
        raise InputError("enkf cannot run under jit, grad or vmap. Use etkf or letkf.")
    if length is not None:
        _require_places("enkf", observations, is_vertical=False)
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
