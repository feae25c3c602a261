"""Settings that were changed from their defaults, but that the method does not read."""

from collections.abc import Collection, Iterator

from hybridvar.config import Config
from hybridvar.config.covariances import LocalizationKeys
from hybridvar.errors import warn
from hybridvar.filters.base import Filter
from hybridvar.filters.growing import Breeding


def _of_covariances(config: Config, alpha: bool, filter: Filter | None, has_ensemble: bool) -> Iterator[str]:
    read = {
        "ensemble_scale": has_ensemble,
        "normalization": alpha,
        "time_shift": alpha,
        "adaptive": alpha and config.hybrid.static_weight == "adaptive",
    }
    yield from config.hybrid.unread("hybrid", read, config.traits.covariance == "hybrid")
    tapered = filter and (filter.is_localised or config.perturbations.inflation == "local")
    if isinstance(config.localization, LocalizationKeys) and not alpha:
        keys = sorted(set(config.localization.changed()) & {"winds", "zero_mean", "variables"})
        yield from (f"localization.{key}" for key in keys) if tapered else ["localization"]
    elif getattr(config.localization, "filter_length", None) and not tapered:
        yield "localization.filter_length"
    if config.model_error and not config.traits.model_error:
        yield "model_error"
    read = {"inflation": config.traits.model_error and config.traits.covariance == "kalman"}
    read |= {"rank": config.method == "rrkf", "perturbation": config.method == "sekf"}
    yield from ["error_draws"] * ("error_draws" in config.changed() and not config.analysis_error)
    terms = config.static.terms if config.method == "sekf" else []
    lengths = [name for term in terms for name, own in term.items() if own.length]
    yield from (f"static.variables.{name}.length" for name in dict.fromkeys(lengths))
    yield from config.kalman.unread("kalman", read)


def _of_perturbations(config: Config, filter: Filter | None) -> Iterator[str]:
    keys, kind = config.perturbations, filter.name if filter else ""
    read = {
        "adaptive": keys.inflation in ("adaptive", "local") or keys.non_leading == "wang",
        "amplitude": isinstance(filter, Breeding),
        "parameters": kind not in ("etkf", "letkf", "enkf", "eda", "pf", "breeding", "singular_vectors"),
        "stride": kind == "letkf",
        "non_leading": kind in ("etkf", "letkf"),
    }
    renews = filter is not None and keys.method != "none"
    for key in keys.changed():
        moves_mean = filter is not None and key in ("stride", "departures")
        if not read.get(key, True) or not (renews or moves_mean or getattr(keys, key) == "none"):
            yield f"perturbations.{key}"


def warn_of_unused(
    config: Config, parts: Collection[str], has_static: bool, filter: Filter | None, has_ensemble: bool
) -> None:
    """`parts` names the covariances in the cost function."""
    unused = config.static.unread("static", {}, has_static)
    unused += _of_covariances(config, "ensemble" in parts, filter, has_ensemble)
    direct = dict.fromkeys(["method", "max_iterations"] * (config.method == "oi"), False)
    unused += config.solver.unread("solver", direct, parts)
    unused += _of_perturbations(config, filter)
    unused += ["observations.huber"] if config.observations.huber and not parts else []
    unused += ["input.times"] if config.input and config.input.times and config.traits.time == "ignored" else []
    unused += ["diagnostics"] if config.diagnostics and not has_ensemble else []
    if unused:
        warn(f"With method {config.method} and these weights, some settings have no effect: {', '.join(unused)}.")


def warn_of_no_parallel(config: Config) -> None:
    if config.parallel.changed():
        warn("parallel has no effect here. It serves sweeps, streaming and the forecasts of an outside model.")
