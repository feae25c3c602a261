"""Warn of settings that were changed from their defaults, but that the method does not read."""

from collections.abc import Collection, Iterator

from hybridvar.config import Config
from hybridvar.config.covariances import LocalizationKeys
from hybridvar.errors import warn
from hybridvar.filters.base import Filter
from hybridvar.filters.growing import Breeding

_BUILT_IN_FILTERS = "etkf", "letkf", "getkf", "enkf", "enkf_n", "ienks", "eda", "pf", "breeding", "singular_vectors"
_ONLY_FOR_ALPHA = {"winds", "zero_mean", "variables"}  # keys under `localization` that no filter reads
_SIZES = {"length", "half_width", "support", "bands"}  # and those that it reads unless it has a `filter_length`


def _unused_in_hybrid(config: Config, has_alpha: bool, has_ensemble: bool) -> list[str]:
    """Return the unused keys under `hybrid`. `has_alpha` is whether J has the ensemble covariance."""
    is_read = {
        "ensemble_scale": has_ensemble,
        "normalization": has_alpha,
        "time_shift": has_alpha,
        "adaptive": has_alpha and config.hybrid.static_weight == "adaptive",
    }
    return config.hybrid.unread("hybrid", is_read, config.traits.covariance == "hybrid")


def _unused_in_localization(config: Config, has_alpha: bool, filter: Filter | None) -> list[str]:
    """Return the unused keys under `localization`, or the section itself if neither α nor a taper reads it."""
    keys = config.localization
    if not isinstance(keys, LocalizationKeys):
        return []
    uses_taper = filter and (filter.is_localised or config.perturbations.inflation == "local")
    if has_alpha:
        return ["localization.filter_length"] if keys.filter_length and not uses_taper else []
    if not uses_taper:
        return ["localization"]
    unread = _ONLY_FOR_ALPHA | (_SIZES if keys.filter_length else set())
    return [f"localization.{key}" for key in sorted(set(keys.changed()) & unread)]


def _unused_in_kalman(config: Config) -> list[str]:
    """Return the unused keys under `kalman`, after any static lengths, which the simplified EKF does not read."""
    unused = []
    if config.method == "sekf":
        for term in config.static.terms:
            unused += [f"static.variables.{name}.length" for name, entry in term.items() if entry.length]
    is_read = {
        "inflation": config.traits.model_error and config.traits.covariance == "kalman",
        "rank": config.method == "rrkf",
        "perturbation": config.method == "sekf",
    }
    return [*dict.fromkeys(unused), *config.kalman.unread("kalman", is_read)]


def _unused_in_solver(config: Config, has_cost_function: bool) -> list[str]:
    """Return the unused keys under `solver`. Optimal interpolation solves directly, without iterating.

    A cost function that runs the model stays in double precision.
    """
    is_read = {"method": False, "max_iterations": False} if config.method == "oi" else {}
    if config.traits.needs_model:
        is_read["precision"] = False
    if config.traits.time == "reruns":
        is_read |= {"outer_loops": True, "tolerance": True}
    return config.solver.unread("solver", is_read, has_cost_function)


def _unused_in_perturbations(config: Config, filter: Filter | None) -> Iterator[str]:
    """Yield the keys under `perturbations` that this filter does not read, or that need new members to matter."""
    keys = config.perturbations
    filter_name = filter.name if filter else ""
    is_read = {
        "adaptive": keys.inflation in ("adaptive", "local") or keys.non_leading == "wang",
        "amplitude": isinstance(filter, Breeding),
        "parameters": filter_name not in _BUILT_IN_FILTERS,
        "stride": filter_name in ("letkf", "getkf"),
        "modes": filter_name == "getkf" and bool(getattr(config.localization, "vertical_length", None)),
        "non_leading": filter_name in ("etkf", "enkf_n", "letkf"),
    }
    makes_members = filter is not None and keys.method != "none"
    for key in keys.changed():
        moves_mean = filter is not None and key in ("stride", "modes", "departures")
        has_effect = makes_members or moves_mean or getattr(keys, key) == "none"
        if not (is_read.get(key, True) and has_effect):
            yield f"perturbations.{key}"


def warn_of_unused(
    config: Config, parts: Collection[str], has_static: bool, filter: Filter | None, has_ensemble: bool
) -> None:
    """Name all settings without effect in one warning. `parts` names the covariances in the cost function."""
    has_alpha = "ensemble" in parts
    unused = config.static.unread("static", {"reach": "static" in parts}, has_static)
    unused += _unused_in_hybrid(config, has_alpha, has_ensemble)
    unused += _unused_in_localization(config, has_alpha, filter)
    if config.model_error and not config.traits.model_error:
        unused.append("model_error")
    elif config.model_error and config.model_error.reach:
        unused.append("model_error.reach")
    if "error_draws" in config.changed() and not (config.analysis_error and parts):
        unused.append("error_draws")
    unused += _unused_in_kalman(config)
    unused += _unused_in_solver(config, has_cost_function=bool(parts))
    unused += _unused_in_perturbations(config, filter)
    if config.observations.huber and not parts:
        unused.append("observations.huber")
    if config.input and config.input.times and config.traits.time == "ignored":
        unused.append("input.times")
    if config.diagnostics and not has_ensemble:
        unused.append("diagnostics")
    if config.observations.correlations and config.perturbations.departures and filter:
        warn("The ETKF takes the errors in perturbations.departures as independent: its files have no correlations.")
    if unused:
        warn(f"With method {config.method} and these weights, some settings have no effect: {', '.join(unused)}.")


def warn_of_no_parallel(config: Config) -> None:
    """Warn if `parallel` is set, for a command that does not use it."""
    if config.parallel.changed():
        warn("parallel has no effect here. It serves sweeps, streaming and the forecasts of an outside model.")
