"""From the configuration to the parts of an analysis that stay the same from one ensemble to the next."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Forecast
from hybridvar.assimilation.incremental import carried_by_members, carried_by_model, persistent
from hybridvar.assimilation.scheme import Scheme, Variational
from hybridvar.config import Config
from hybridvar.config.values import profile
from hybridvar.covariance.empirical import Mixture, Summed, empirical_correlation
from hybridvar.errors import InputError, concerning, quietly
from hybridvar.factories.filters import filter_of, inflation_of, steps_of
from hybridvar.factories.localization import configured_taper, is_empirical, localization_of
from hybridvar.factories.operators import observables_of
from hybridvar.factories.screening import bias_model, checks_of
from hybridvar.factories.static import is_uniform, model_error, static_covariance, static_kernels
from hybridvar.factories.unused import warn_of_unused
from hybridvar.filters.letkf import LETKF
from hybridvar.geometry import Space
from hybridvar.variational import Minimum, minimise
from hybridvar.variational.linear import conjugate_gradients, direct

# By a method's `time`, and by `solver.method` or else the method's own name.
CARRIERS = {"ignored": persistent, "background": persistent, "members": carried_by_members, "adjoint": carried_by_model}
MINIMISERS: dict[str, Callable[..., Minimum]] = {"lbfgs": minimise, "cg": conjugate_gradients, "oi": direct}


def weights_of(config: Config, space: Space) -> dict[str, Array]:
    if config.traits.covariance != "hybrid":
        return {"static": np.ones(space.shape[0])} if config.traits.covariance == "static" else {}
    given = {"static": config.hybrid.starting_weight, "ensemble": config.hybrid.ensemble_weight}
    if any(isinstance(value, Mapping) for value in given.values()) and np.isinf(space.pressure).all():
        raise InputError("hybrid: a weight varies by level, but no analysed variable is on pressure levels.")
    with concerning("hybrid"):
        weights = {name: profile(value, space) for name, value in given.items() if value is not None}
    weights = {name: weights.get(name, 1 - next(iter(weights.values()))) for name in given}
    if not any(weight.any() for weight in weights.values()):
        raise InputError("hybrid: static_weight and ensemble_weight are both 0, so nothing could be analysed.")
    moves = config.hybrid.static_weight == "adaptive"
    return {name: weight for name, weight in weights.items() if weight.any() or moves}


def _variational(config: Config) -> Variational:
    keys = config.solver
    minimiser, single = MINIMISERS.get(config.method) or MINIMISERS[keys.method], keys.precision == "single"
    limits = keys.tolerance, keys.max_iterations, keys.outer_loops
    return Variational(CARRIERS[config.traits.time], minimiser, *limits, single, config.observations.huber)


def _bounds(config: Config, space: Space) -> tuple[Array, Array]:
    lower = space.by_field(own.minimum for own in space.variables)
    upper = space.by_field(own.maximum for own in space.variables)
    for name, entry in config.bounds.items():
        with concerning(f"bounds.{name}"):
            fields = space.fields(name)
            for limits, value in (lower, entry.minimum), (upper, entry.maximum):
                limits[fields] = limits[fields] if value is None else value
            if np.any(lower > upper):
                raise InputError("the minimum is above the maximum.")
    return lower, upper


def build_scheme(
    config: Config, space: Space, has_ensemble: bool, masked: Array | None = None, quiet: bool = False
) -> Scheme:
    """`quiet` leaves out the warning about settings without effect, for commands that use only the covariance."""
    weights = weights_of(config, space)
    kalman = config.traits.covariance == "kalman"
    if not has_ensemble and list(weights) != ["static"] and not kalman:
        key = "cycling.members, at least 2" if config.model else "input.ensemble"
        raise InputError(f"method {config.method} needs an ensemble. Give {key}, or use method: 3dvar.")
    built = cache(lambda: static_covariance(config, space))

    def localised(found: Mixture | None) -> dict[str, Any]:
        taper = configured_taper(config, space, found)
        filter = filter_of(config, taper, built) if has_ensemble else None
        localization = localization_of(config, space, taper, masked, found) if "ensemble" in weights else None
        inflation = inflation_of(config.perturbations, taper, filter)
        return {"taper": taper, "filter": filter, "localization": localization, "inflation": inflation}

    def adapt(summed: Summed, members: int) -> dict[str, Any]:
        with quietly():
            return localised(empirical_correlation(space.of_members, summed, members))

    filter = (parts := localised(None))["filter"]
    if isinstance(filter, LETKF) and (filter.stride or 1) > 1:
        space.of_members.grid.require_regular("perturbations.stride")
        if filter.taper.alike:
            raise InputError("perturbations.stride cannot be used with a localisation by similarity or by true height.")
    makes_members = filter is not None and config.perturbations.method != "none"
    steps = tuple(steps_of(config.perturbations, space, built)) if makes_members else ()
    # With a static weight of 0 the static σ still informs the background check, which so does not depend on weights.
    drawn = built.cache_info().currsize or (config.cycling and config.cycling.initial_error == "static")
    wanted = "static" in weights or kalman or drawn or (weights and config.static.changed())
    static, variance = built() if wanted else (None, np.zeros(space.shape[0]))
    observables, checks = observables_of(config, space), checks_of(config.observations, space)
    has_kernels = static and (checks.buddy or config.analysis_error or config.method == "sekf")
    scheme = Scheme(
        space,
        observables,
        checks,
        _bounds(config, space),
        weights,
        static,
        variance,
        model_error(config, space),
        variational=_variational(config) if weights else None,
        makes_members=makes_members,
        steps=steps,
        bias=bias_model(config.observations, observables),
        static_kernels=static_kernels(config, space) if has_kernels else None,
        static_is_uniform=is_uniform(config, space),
        adapt=adapt if is_empirical(config) and has_ensemble else None,
        **parts,
    )
    if not quiet:
        warn_of_unused(config, weights, static is not None, filter, has_ensemble)
    return scheme


def scheme_for(config: Config, space: Space, forecast: Forecast, quiet: bool = True) -> Scheme:
    """With the localisation that its members call for."""
    scheme = build_scheme(config, space, bool(forecast.members), forecast.mask, quiet)
    return scheme.adapted(forecast.perturbations, forecast.shifted)
