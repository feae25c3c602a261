"""Refuse the methods, covariances and diagnostics that cannot go together."""

from typing import TYPE_CHECKING

from hybridvar.config.covariances import Static
from hybridvar.errors import InputError

if TYPE_CHECKING:
    from hybridvar.config.schema import Config


def _term_without_length(covariance: Static) -> str | None:
    """Return the key under `variables` of the first term that lacks a length, such as "t" or "t.1", or else None."""
    for rank, term in enumerate(covariance.terms):
        for name, variable in term.items():
            if variable.length is None:
                is_listed = isinstance(covariance.variables[name], list)
                return f"{name}.{rank}" if is_listed else name
    return None


def check_auto(config: "Config") -> None:
    """Refuse `auto` with a model, and `static: auto` for a method that has no static part."""
    if (config.model and config.has_auto) or (config.model_error and config.model_error.auto):
        raise InputError("auto is for files, and cannot be used with 'model'. Fit its numbers with 'hybridvar tune'.")
    if config.static.auto and not config.traits.is_variational:
        raise InputError(f"static: auto cannot be used with method {config.method}, whose analysis has no static part.")


def check_adaptive_weight(config: "Config") -> None:
    """Refuse an adaptive static weight without a model."""
    if config.hybrid.static_weight == "adaptive" and not config.model:
        raise InputError("hybrid.static_weight: adaptive needs cycling. For files, use 'hybridvar tune'.")


def check_need_for_model(config: "Config") -> None:
    """Refuse a method or a filter that runs the model itself, if there is no model."""
    if not config.model and (config.traits.needs_model or config.perturbations.method == "singular_vectors"):
        choice = f"method {config.method}" if config.traits.needs_model else "perturbations.method: singular_vectors"
        raise InputError(f"{choice} needs a model, and so a cycling configuration. On files, use 4denvar or letkf.")


def check_time_shift(config: "Config") -> None:
    """Refuse time-shifted members with a four-dimensional hybrid."""
    if config.time_shift and config.method not in ("hybrid", "hybrid_fgat"):
        raise InputError(
            f"hybrid.time_shift needs method hybrid or hybrid_fgat. Method {config.method} takes the members from "
            "the start of the window, and they have no trajectory before that."
        )


def check_solver(config: "Config") -> None:
    """Refuse Huber's norm with a solver that needs a quadratic J."""
    if config.observations.huber and (config.solver.method in ("cg", "dual") or config.method == "oi"):
        raise InputError("observations.huber makes J non-quadratic, so it needs solver.method: lbfgs, and not oi.")


def check_correlations(config: "Config") -> None:
    """Refuse correlated errors with Huber's norm, which needs each report's error to be its own."""
    if config.observations.correlations and config.observations.huber:
        raise InputError(
            "observations.correlations cannot be used with observations.huber, since R^−½ would spread an outlier "
            "over other reports."
        )


def check_buddies(config: "Config") -> None:
    """Refuse the buddy check with the simplified EKF."""
    if config.method == "sekf" and config.observations.quality_control.has_buddies:
        raise InputError(
            "observations.quality_control.buddy cannot be used with method sekf, whose columns are independent, "
            "so that a report's neighbours predict nothing of it."
        )


def check_static_lengths(config: "Config") -> None:
    """Require a length for every term of the static covariance and the model error, unless the method is sekf."""
    if config.method == "sekf":
        return
    for section, covariance in ("static", config.static), ("model_error", config.model_error):
        key = _term_without_length(covariance) if covariance else None
        if key is not None:
            raise InputError(f"{section}.variables.{key}.length is missing, and has no default.")


def check_impact(config: "Config") -> None:
    """Refuse an impact that a nonlinear filter, or an analysis of files, cannot give."""
    if config.impact and config.method in ("pf", "ienks"):
        raise InputError(
            f"impact cannot be used with method {config.method}, whose analysis is not linear in the innovations, "
            "and so is no sum of a share from each report."
        )
    if config.impact and not config.model and not config.observations.withhold:
        raise InputError("impact on files is measured at withheld reports. Give observations.withhold, such as 0.2.")
    if isinstance(config.impact, str) and not config.model:
        raise InputError(f"impact: {config.impact} needs a 'model'. On files, write impact: true.")


def check_transformed_impact(config: "Config") -> None:
    """Refuse a transform with a model's impact, whose measure of error is of the original values."""
    if config.transforms and config.impact and config.model:
        raise InputError(
            "transform cannot be used with impact and a model, whose measure of error is of the original values."
        )
