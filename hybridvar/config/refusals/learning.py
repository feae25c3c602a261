"""Refuse what cannot go with the parts of a run that learn: estimated parameters, and a function for the blend."""

from typing import TYPE_CHECKING

from hybridvar.errors import InputError

if TYPE_CHECKING:
    from hybridvar.config.schema import Config

_REPLACED_BY_FUNCTION = {"static_weight", "ensemble_weight", "ensemble_factors"}  # under `hybrid`


def check_estimate(config: "Config") -> None:
    """Refuse `model.estimate` with the methods and settings that it cannot follow."""
    if not (config.model and config.model.estimate and config.cycling):
        return
    without_derivatives = "since the model is then not differentiated. Use an ensemble filter, a hybrid or 4denvar."
    refusals = {
        f"method {config.method}, {without_derivatives}": config.traits.needs_derivatives,
        f"singular_vectors, {without_derivatives}": config.perturbations.method == "singular_vectors",
        "method pf, which has no Kalman gain. Use another filter.": config.method == "pf",
        "impact, whose shares would leave out what the reports do through the parameters.": config.impact,
        "cycling.background: climatology, which no parameter changes.": config.cycling.background == "climatology",
    }
    for refusal, applies in refusals.items():
        if applies:
            raise InputError(f"model.estimate cannot be used with {refusal}")


def check_blending(config: "Config") -> None:
    """Refuse `hybrid.function` with the weights that it replaces or with 4D-Var, and its keys without it."""
    keys = config.hybrid
    changed = set(keys.changed())
    if not keys.function:
        if for_function := changed & {"parameters", "folder"}:
            raise InputError(f"hybrid.{min(for_function)} needs hybrid.function.")
        return
    if ":" not in keys.function:
        raise InputError(f"hybrid.function: write module:function, and not '{keys.function}'.")
    if replaced := changed & _REPLACED_BY_FUNCTION:
        raise InputError(f"hybrid.function replaces hybrid.{min(replaced)}. Give one or the other.")
    if config.traits.covariance == "hybrid" and config.traits.needs_model:
        raise InputError(
            f"hybrid.function cannot be used with method {config.method}, whose covariance is at the start of the "
            "window, and not at the time of the forecast that the function sees."
        )
