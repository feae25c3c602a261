"""Build the static covariance, and that of the model's error, which has the same keys."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.blocks import covariances
from hybridvar.config import Config
from hybridvar.config.covariances import Static, StaticVariable
from hybridvar.config.maps import FieldMap
from hybridvar.config.values import distance, profile
from hybridvar.covariance import Covariance, Statistics, analytic_covariance, draw
from hybridvar.covariance.berre import berre_covariance
from hybridvar.covariance.dense import DenseCovariance
from hybridvar.covariance.function import require_root
from hybridvar.covariance.scaled import scaled
from hybridvar.errors import InputError, concerning, warn
from hybridvar.factories.maps import has_varying_sigma, sigma_factors, split_sigma
from hybridvar.factories.models import build_model, climate, start_of
from hybridvar.factories.similarity import similarities, vertical_length
from hybridvar.factories.user_code import called, checked_arguments, chosen
from hybridvar.geometry import Space
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.store.covariance import read_covariance

# The words of `static.function`. Each takes the space and `static.parameters`.
COVARIANCES: dict[str, Callable[..., Covariance]] = {"gaussian": covariances.static_covariance}
_VARIANCE_DRAWS = 64  # that give the variances of such a covariance


def discarded_variance(config: Config) -> float:
    """Return the share of variance that truncation may drop, so little that the solver's tolerance limits the error."""
    return float(np.clip(config.solver.tolerance / 100, 1e-10, 1e-5))


def _statistics(
    config: Config, space: Space, keys: Static, name: str, entry: StaticVariable, section: str
) -> Statistics:
    """Return the σ by level, the lengths and the similarities of one variable's `entry`.

    `keys` are the keys that hold the entry, and `section` is their name in messages. A map of σ counts with its
    root mean square at each level.
    """
    with concerning(f"{section}.variables.{name}"):
        variable = space.variable(name)
        if isinstance(entry.sigma, Mapping) and not variable.pressure:
            raise InputError("sigma varies by level, but the variable is not on pressure levels, heights or depths.")
        variable_alone = Space(space.grid, [replace(variable, sigma=())])
        factor = None
        sigma = keys.scale * profile(1 if isinstance(entry.sigma, FieldMap) else entry.sigma, variable_alone)
        if has_varying_sigma(entry):
            typical_sigma, factor = split_sigma(config, space, name, entry)
            sigma = sigma * typical_sigma
        # Without a length the points are uncorrelated.
        length = distance(entry.length, space.grid) if entry.length else min(space.grid.spacing) / 10
        alike = similarities(space, entry.similarity)
    with concerning(section):
        # A vertical length with a unit is meant for the variables on heights or depths, and is converted as for them.
        is_borrowed = variable.coordinate == PRESSURE and isinstance(keys.vertical_length, str)
        levels = space if is_borrowed else variable_alone
        depth = vertical_length(levels, keys.vertical_length, default=Static().vertical_length)
    shape = (entry.shape or keys.shape) if entry.length else "gaussian"
    return Statistics(sigma, length, depth, alike, factor, shape)


def static_statistics(
    config: Config, space: Space, keys: Static, section: str = "static"
) -> list[dict[str, Statistics]]:
    """Return the statistics by variable for each term of the sum that `keys` describe."""
    ignored = set()
    if config.input and config.input.variables:
        ignored = {name for name in keys.variables if name not in space.names}
    for name in sorted(ignored):
        warn(f"{section}.variables.{name} is ignored: input.variables leaves it out.")
    terms = []
    for term in keys.terms:
        entries = {name: entry for name, entry in term.items() if name not in ignored}
        terms.append({name: _statistics(config, space, keys, name, entry, section) for name, entry in entries.items()})
    if not terms[0]:
        advice = "" if config.model else " Or write 'static: auto'."
        raise InputError(
            f"{section}.variables: the static covariance is needed, so give a sigma and a length, as in "
            f"{space.names[0]}: {{sigma: 1.0, length: 300 km}}.{advice}"
        )
    return [term for term in terms if term]


def _from_function(space: Space, keys: Static) -> tuple[Covariance, Array]:
    """Build the covariance that `function` names, and estimate the mean variance of each field.

    The variances come from random draws, since only the background check and the size of perturbations need them.
    """
    build = chosen(keys.function or "", COVARIANCES, keys.folder)
    arguments = checked_arguments(build, keys.parameters, passed=1)
    unscaled = require_root(called(build, space, **arguments), space.shape)
    covariance = keys.scale**2 * unscaled
    states = (draw(covariance, [random_stream(0, "variance", number)])[0] for number in range(_VARIANCE_DRAWS))
    variance = sum(space.grid.mean(state**2) for state in states) / _VARIANCE_DRAWS
    if not np.isfinite(variance).all():
        raise InputError("the square root gives values that are not finite.")
    return covariance, np.asarray(variance)


def _warn_of_unanalysed(config: Config, space: Space) -> None:
    """Warn of variables that a twin observes, if its covariance is the static one alone and leaves them out."""
    if config.traits.covariance != "static" or config.traits.needs_model or config.static.balance != "none":
        return
    observed = {name for network in config.observations.networks.values() for name in network.errors}
    left_out = [name for name in space.names if name in observed and name not in config.static.variables]
    if left_out:
        warn(
            f"static.variables has no entry for {', '.join(left_out)}, so {config.method} draws nothing from those "
            "reports. Give each a sigma and a length."
        )


def _covariance(config: Config, space: Space, keys: Static, section: str) -> tuple[Covariance, Array]:
    """Build a covariance from a function, a calibrated file, the model's climate, or σ and lengths by variable.

    The mean variance of each field is returned with it. `section` is the name of `keys` in messages.
    """
    if keys.function:
        with concerning(f"{section}.function"):
            return _from_function(space, keys)
    if keys.file:
        with concerning(f"{section}.file"):
            space.grid.require_regular("a calibrated covariance")
            return berre_covariance(space, *read_covariance(keys.file, space), keys.scale)
    if keys.climatology and config.model:
        with concerning(f"{section}.climatology"):
            samples = keys.scale * climate(build_model(config.model), start_of(config))
        return DenseCovariance.of_samples(samples), space.grid.mean(samples.var(axis=0, ddof=1))
    statistics = static_statistics(config, space, keys, section)
    if section == "static":
        _warn_of_unanalysed(config, space)
    with concerning(section):
        balanced = keys.balance == "geostrophic"
        terms = [analytic_covariance(space, term, balanced, discarded_variance(config)) for term in statistics]
    term_covariances, term_variances = zip(*terms, strict=True)
    with_maps = map(scaled, term_covariances, sigma_factors(config, space, keys))
    return reduce(add, with_maps), np.sum(term_variances, axis=0)


def static_covariance(config: Config, space: Space) -> tuple[Covariance, Array]:
    """Return the static covariance B, and the mean variance of each field."""
    return _covariance(config, space, config.static, "static")


def sigma_squared(config: Config, space: Space) -> Array:
    """Return the mean variance of each field from `static.variables` alone, without building any root."""
    variance = np.zeros(space.shape[0])
    for term in static_statistics(config, space, config.static):
        for name, statistics in term.items():
            variance[space.fields(name)] += statistics.sigma**2
    return variance


def model_error(config: Config, space: Space) -> Covariance | None:
    """Return Q, if the method takes one. With only a scale, its σ is that multiple of the static covariance's."""
    if not config.traits.model_error:
        return None
    keys = config.model_error
    if keys is None:
        if config.traits.is_variational:
            raise InputError(f"method {config.method} needs the model's error, as in model_error: {{scale: 0.1}}.")
        return None
    if set(keys.changed()) <= {"scale"}:
        keys = config.static.model_copy(update={"scale": config.static.scale * keys.scale})
    covariance, _ = _covariance(config, space, keys, "model_error")
    return covariance
