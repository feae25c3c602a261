"""From the configuration to the static covariance, and to that of the model's error, which has the same keys."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.blocks import covariances
from hybridvar.config import Config
from hybridvar.config.covariances import Static, StaticVariable
from hybridvar.config.values import distance, profile
from hybridvar.covariance import Covariance, Statistics, analytic_covariance, draw, vertical_root
from hybridvar.covariance.berre import berre_covariance
from hybridvar.covariance.dense import DenseCovariance
from hybridvar.covariance.function import require_root
from hybridvar.covariance.polar import polar_cap
from hybridvar.errors import InputError, concerning, warn
from hybridvar.factories.models import build_model, climate, start_of
from hybridvar.factories.similarity import similarities, vertical_length
from hybridvar.factories.user_code import called, checked_arguments, chosen
from hybridvar.geometry import EARTH_RADIUS, Correlation, Space
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.store.covariance import read_covariance

# The words of `static.function`. Each takes the space and `static.parameters`.
COVARIANCES: dict[str, Callable[..., Covariance]] = {"gaussian": covariances.static_covariance}
_DRAWS = 64


def discard(config: Config) -> float:
    """The share of variance that truncation may drop: little enough that the solver's tolerance limits the error."""
    return float(np.clip(config.solver.tolerance / 100, 1e-10, 1e-5))


def _statistics(space: Space, keys: Static, name: str, entry: StaticVariable, section: str) -> Statistics:
    with concerning(f"{section}.variables.{name}"):
        if isinstance(entry.sigma, Mapping) and not space.variable(name).pressure:
            raise InputError("sigma varies by level, but the variable is not on pressure levels, heights or depths.")
        own = Space(space.grid, [replace(space.variable(name), sigma=())])
        sigma = keys.scale * profile(entry.sigma, own)
        length = distance(entry.length, space.grid) if entry.length else min(space.grid.spacing) / 10
        alike = similarities(space, entry.similarity)
    with concerning(section):
        is_borrowed = own.variables[0].coordinate == PRESSURE and isinstance(keys.vertical_length, str)
        depth = vertical_length(space if is_borrowed else own, keys.vertical_length, Static().vertical_length)
    return Statistics(sigma, length, depth, alike)


def static_statistics(
    config: Config, space: Space, keys: Static, section: str = "static"
) -> list[dict[str, Statistics]]:
    """For each term of the sum."""
    unread = {name for name in keys.variables if config.input and config.input.variables and name not in space.names}
    for name in sorted(unread):
        warn(f"static.variables.{name} is ignored: input.variables leaves it out.")
    terms = [
        {name: _statistics(space, keys, name, entry, section) for name, entry in term.items() if name not in unread}
        for term in keys.terms
    ]
    if not terms[0]:
        raise InputError(
            f"{section}.variables: the static covariance is needed, so give a sigma and a length, as in "
            f"{space.names[0]}: {{sigma: 1.0, length: 300 km}}." + " Or write 'static: auto'." * (not config.model)
        )
    return list(filter(None, terms))


def is_separable(config: Config, space: Space) -> bool:
    """Whether each term of the static covariance is a vertical matrix times a horizontal correlation."""
    return bool(config.static.variables) and config.static.balance == "none" and not space.own_levels


def is_uniform(config: Config, space: Space) -> bool:
    """Whether the static variance of each field is the same at every point."""
    terms = config.static.terms
    if config.static.balance != "none" and not all(set(space.names) <= set(term) for term in terms):
        return False
    unequal = [
        wind
        for wind in space.winds
        for term in terms
        if {wind.u, wind.v} <= set(term) and term[wind.u].sigma != term[wind.v].sigma
    ]
    # Near a pole, u and v share their variances.
    return bool(config.static.variables) and not any(polar_cap(space, wind, EARTH_RADIUS) for wind in unequal)


def static_kernels(config: Config, space: Space) -> list[tuple[Correlation, Array]] | None:
    """The static covariance as a sum of c(r) f·f′, each with its modes f (fields, modes); or else None."""
    keys, kernels = config.static, []
    if not is_separable(config, space):
        return None
    for name, own in (pair for term in static_statistics(config, space, keys) for pair in term.items()):
        if own.alike:
            return None
        fields = space.indices(name)
        root = vertical_root(space.vertical.positions[fields], Correlation(own.vertical_length), 1e-7)
        modes = np.zeros((space.shape[0], root.shape[1]))
        modes[fields] = own.sigma[:, None] * root
        kernels.append((Correlation(own.length), modes))
    return kernels


def _of_function(space: Space, keys: Static) -> tuple[Covariance, Array]:
    """Its variances, which only the background check and the size of perturbations need, come from random draws."""
    build = chosen(keys.function or "", COVARIANCES, keys.folder)
    covariance = require_root(called(build, space, **checked_arguments(build, keys.parameters, 1)), space.shape)
    covariance = keys.scale**2 * covariance
    draws = (draw(covariance, [random_stream(0, "variance", number)])[0] for number in range(_DRAWS))
    if not np.isfinite(variance := sum(space.grid.mean(own**2) for own in draws) / _DRAWS).all():
        raise InputError("the square root gives values that are not finite.")
    return covariance, np.asarray(variance)


def _covariance(config: Config, space: Space, keys: Static, section: str) -> tuple[Covariance, Array]:
    if keys.function:
        with concerning(f"{section}.function"):
            return _of_function(space, keys)
    if keys.file:
        with concerning(f"{section}.file"):
            space.require_plain("a calibrated covariance")
            return berre_covariance(space, *read_covariance(keys.file, space), keys.scale)
    if keys.climatology and config.model:
        with concerning(f"{section}.climatology"):
            samples = keys.scale * climate(build_model(config.model), start_of(config))
        return DenseCovariance.of_samples(samples), space.grid.mean(samples.var(axis=0, ddof=1))
    statistics = static_statistics(config, space, keys, section)
    with concerning(section):
        balanced = keys.balance == "geostrophic"
        parts = [analytic_covariance(space, term, balanced, discard(config)) for term in statistics]
    return reduce(add, (own for own, _ in parts)), np.sum([variance for _, variance in parts], axis=0)


def static_covariance(config: Config, space: Space) -> tuple[Covariance, Array]:
    """With the mean variance of each field."""
    return _covariance(config, space, config.static, "static")


def model_error(config: Config, space: Space) -> Covariance | None:
    """Q, if the method takes one. With only a scale, it is that multiple of the static covariance."""
    keys = config.model_error
    if keys is None and config.traits.model_error and config.traits.is_variational:
        raise InputError(f"method {config.method} needs the model's error, as in model_error: {{scale: 0.1}}.")
    if keys is None or not config.traits.model_error:
        return None
    if set(keys.changed()) <= {"scale"}:
        keys = config.static.model_copy(update={"scale": config.static.scale * keys.scale})
    return _covariance(config, space, keys, "model_error")[0]
