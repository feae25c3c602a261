"""Inflate, relax, rotate, perturb and recentre members, which are arrays (K, fields, ny, nx)."""

from typing import Any

from hybridvar.arrays import Tensor
from hybridvar.blocks.arguments import (
    factor_of,
    members_of,
    numbers_of,
    require_finite,
    whole_number_of,
)
from hybridvar.covariance import Covariance
from hybridvar.covariance.function import require_root
from hybridvar.errors import InputError
from hybridvar.filters.base import CycleContext, Prior, Step
from hybridvar.filters.rescaling import centred
from hybridvar.filters.steps import Additive, Inflation, Relaxation, Rotation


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
