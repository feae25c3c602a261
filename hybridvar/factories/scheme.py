"""Build the parts of an analysis that stay the same from one ensemble to the next."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.incremental import carried_by_members, carried_by_model, persistent
from hybridvar.assimilation.saturation import caps_of, humidities_in
from hybridvar.assimilation.scheme import Scheme, SchemeMaps, Variational
from hybridvar.config import Config
from hybridvar.config.maps import FieldMap
from hybridvar.config.values import distance, profile
from hybridvar.covariance.empirical import Mixture, Summed, empirical_correlation
from hybridvar.covariance.scaled import scaled
from hybridvar.errors import InputError, concerning, quietly
from hybridvar.factories.blending import blend_of
from hybridvar.factories.filters import filter_of, inflation_of, steps_of
from hybridvar.factories.localization import configured_taper, is_empirical, localization_of
from hybridvar.factories.maps import sigma_factors, weight_maps, with_amounts
from hybridvar.factories.operators import observables_of
from hybridvar.factories.screening import bias_model, checks_of
from hybridvar.factories.static import model_error, sigma_squared, static_covariance
from hybridvar.factories.transforms import check_transforms
from hybridvar.factories.unused import warn_of_unused
from hybridvar.filters.base import Filter
from hybridvar.filters.letkf import LETKF
from hybridvar.geometry import Space
from hybridvar.variational import Minimum, minimise
from hybridvar.variational.dual import dual_conjugate_gradients
from hybridvar.variational.linear import conjugate_gradients, direct

# What carries the increment through a window, by a method's `time`.
CARRIERS = {"ignored": persistent, "background": persistent, "members": carried_by_members, "adjoint": carried_by_model}
# By the method's own name if that is here, and else by `solver.method`.
MINIMISERS: dict[str, Callable[..., Minimum]] = {
    "lbfgs": minimise,
    "cg": conjugate_gradients,
    "dual": dual_conjugate_gradients,
    "oi": direct,
}


def weights_of(config: Config, space: Space) -> dict[str, Array]:
    """Return the weight by field of each covariance in J, "static" and "ensemble". A filter has none.

    A weight that is not given is 1 less the other. One that is 0 everywhere is left out, unless it is adaptive.
    One that is a map counts as 1 here, since its covariance holds the map.
    """
    if config.traits.covariance == "static":
        return {"static": np.ones(space.shape[0])}
    if config.traits.covariance != "hybrid":
        return {}
    configured = {"static": config.hybrid.starting_weight, "ensemble": config.hybrid.ensemble_weight}
    if any(isinstance(weight, FieldMap) for weight in configured.values()):
        configured = {name: 1 if isinstance(weight, FieldMap | None) else weight for name, weight in configured.items()}
    varies_by_level = any(isinstance(weight, Mapping) for weight in configured.values())
    if varies_by_level and np.isinf(space.pressure).all():
        raise InputError("hybrid: a weight varies by level, but no analysed variable is on pressure levels.")
    with concerning("hybrid"):
        given = {name: profile(weight, space) for name, weight in configured.items() if weight is not None}
    complement = 1 - next(iter(given.values()))
    weights = {name: given.get(name, complement) for name in configured}
    for name, factor in config.hybrid.ensemble_factors.items():
        with concerning(f"hybrid.ensemble_factors.{name}"):
            weights["ensemble"][space.fields(name)] *= factor
    if not any(weight.any() for weight in weights.values()):
        raise InputError("hybrid: static_weight and ensemble_weight are both 0, so nothing could be analysed.")
    is_adaptive = config.hybrid.static_weight == "adaptive"
    return {name: weight for name, weight in weights.items() if weight.any() or is_adaptive}


def _variational(config: Config) -> Variational:
    """Return how J is set up and minimised."""
    solver = config.solver
    fastest = "lbfgs" if config.observations.huber else "dual"
    return Variational(
        carry=CARRIERS[config.traits.time],
        minimiser=MINIMISERS.get(config.method) or MINIMISERS[fastest if solver.method == "auto" else solver.method],
        tolerance=solver.tolerance,
        max_iterations=solver.max_iterations,
        outer_loops=solver.outer_loops,
        single_precision=solver.precision == "single",
        huber=config.observations.huber,
    )


def _bounds(config: Config, space: Space) -> tuple[Array, Array]:
    """Return each field's lower and upper bound: the one under `bounds`, or else its variable's physical one."""
    lower, upper = space.bounds
    for name, entry in config.bounds.items():
        with concerning(f"bounds.{name}"):
            fields = space.fields(name)
            if entry.minimum is not None:
                lower[fields] = entry.minimum
            if entry.maximum is not None:
                upper[fields] = entry.maximum
            if np.any(lower > upper):
                raise InputError("the minimum is above the maximum.")
    return lower, upper


def _held_to_saturation(config: Config, space: Space) -> tuple[str, ...]:
    """Return the humidities that may not rise above saturation.

    In a twin experiment the model's own truth shows what is possible, so there only those that ask for it are held.
    """
    humidities = humidities_in(space)
    is_twin = bool(config.model) and not config.observations.paths
    held = dict.fromkeys(humidities, not is_twin)
    for name, entry in config.bounds.items():
        if entry.saturation and name not in humidities:
            raise InputError(f"bounds.{name}.saturation: '{name}' is no humidity of the air.")
        if entry.saturation and not caps_of(space, [name]):
            raise InputError(
                f"bounds.{name}.saturation: needs units, and the air's temperature and pressure beside it."
            )
        if entry.saturation is not None or entry.maximum is not None:
            held[name] = bool(entry.saturation)
    return tuple(name for name in humidities if held[name])


def _check_stride(filter: Filter | None, space: Space) -> None:
    """Refuse a stride of the LETKF where its weights cannot be interpolated between points."""
    if isinstance(filter, LETKF) and (filter.stride or 1) > 1:
        space.of_members.grid.require_regular("perturbations.stride")
        if filter.taper.alike:
            raise InputError(
                "perturbations.stride cannot be used with a localisation by similarity or by true height, since the "
                "weights then jump from one point to the next, and cannot be interpolated."
            )


def _needs_static(config: Config, weights: Mapping[str, Array]) -> bool:
    """Return whether the method or the first state of a run needs the static covariance."""
    if "static" in weights or config.traits.covariance == "kalman":
        return True
    if config.cycling and config.cycling.initial_error == "static":
        return True
    # With a static weight of 0 the static σ still informs the background check, which so does not depend on weights.
    return bool(weights and config.static.changed())


def _reach(config: Config, space: Space) -> float | None:
    """Return the distance from the reports at which the static increment has faded, if one is given."""
    with concerning("static.reach"):
        return distance(config.static.reach, space.grid) if config.static.reach else None


def _with_weight_maps(config: Config, scheme: Scheme) -> Scheme:
    """Return the scheme with any maps of the weights in its covariances."""
    roots = {part: weight.root() for part, weight in weight_maps(config, scheme.space).items()}
    if not roots and not (scheme.static and any(sigma_factors(config, scheme.space, config.static))):
        return scheme
    if roots and not any(part not in roots or roots[part].values.any() for part in scheme.weights):
        raise InputError("hybrid: static_weight and ensemble_weight are both 0, so nothing could be analysed.")
    mapped = SchemeMaps(scheme.static, static_root=roots.get("static"), ensemble_root=roots.get("ensemble"))
    static = scheme.static and scaled(scheme.static, mapped.static_root)
    return replace(scheme, static=static, mapped=mapped)


def build_scheme(
    config: Config,
    space: Space,
    has_ensemble: bool,
    masked: Array | None = None,
    quiet: bool = False,
    sigma_only: bool = False,
) -> Scheme:
    """Build the covariances, the checks, the minimiser, the filter and the rescaling steps of a configuration.

    `masked` is the state's mask. `quiet` leaves out the warning about settings without effect, for commands that use
    only the covariance. With `sigma_only`, the static covariance is a guess of σ that serves to compare reports with
    the forecast, and its root is not built.
    """
    check_transforms(config, space)
    weights = weights_of(config, space)
    needs_ensemble = list(weights) != ["static"] and config.traits.covariance != "kalman"
    if needs_ensemble and not has_ensemble:
        key = "cycling.members, at least 2" if config.model else "input.ensemble"
        raise InputError(f"method {config.method} needs an ensemble. Give {key}, or use method: 3dvar.")
    build_static = cache(lambda: static_covariance(config, space))  # only if some part asks for it

    def localised_parts(empirical: Mixture | None) -> dict[str, Any]:
        """Build the parts of the scheme that depend on the localisation."""
        taper = configured_taper(config, space, empirical)
        filter = filter_of(config, taper, build_static) if has_ensemble else None
        localization = localization_of(config, space, taper, masked, empirical) if "ensemble" in weights else None
        inflation = inflation_of(config.perturbations, taper, filter)
        return {"taper": taper, "filter": filter, "localization": localization, "inflation": inflation}

    def adapt(summed: Summed, members: int) -> dict[str, Any]:
        """Build those parts again, with the localisation that an ensemble calls for."""
        with quietly():
            return localised_parts(empirical_correlation(space.of_members, summed, members))

    parts = localised_parts(None)
    filter = parts["filter"]
    _check_stride(filter, space)
    makes_members = filter is not None and config.perturbations.method != "none"
    steps = tuple(steps_of(config.perturbations, space, build_static)) if makes_members else ()

    used_by_perturbations = build_static.cache_info().currsize > 0
    if sigma_only and not config.hybrid.function:
        static = None
        static_variance = sigma_squared(config, space)
    elif used_by_perturbations or _needs_static(config, weights):
        static, static_variance = build_static()
    else:
        static = None
        static_variance = np.zeros(space.shape[0])
    observables = observables_of(config, space)
    scheme = Scheme(
        space=space,
        observables=observables,
        checks=checks_of(config.observations, observables),
        bounds=_bounds(config, space),
        saturation=_held_to_saturation(config, space),
        weights=weights,
        static=static,
        static_variance=static_variance,
        model_error=model_error(config, space),
        variational=_variational(config) if weights else None,
        makes_members=makes_members,
        steps=steps,
        bias=bias_model(config.observations, observables),
        reach=_reach(config, space),
        adapt=adapt if is_empirical(config) and has_ensemble else None,
        blend=blend_of(config),
        **parts,
    )
    if not quiet:
        warn_of_unused(config, weights, has_static=static is not None, filter=filter, has_ensemble=has_ensemble)
    return _with_weight_maps(config, scheme)


def scheme_for(
    config: Config, space: Space, forecast: Forecast, quiet: bool = True, sigma_only: bool = False
) -> Scheme:
    """Build the scheme for one forecast, with the localisation that its members call for."""
    space = with_amounts(config, space, partial(forecast.background_of, space))
    scheme = build_scheme(config, space, bool(forecast.members), forecast.mask, quiet=quiet, sigma_only=sigma_only)
    return scheme.blended(forecast.background, forecast.perturbations).adapted(forecast.perturbations, forecast.shifted)
