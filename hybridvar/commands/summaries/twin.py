"""Sum up a cycling run in figures, and give the warnings that they call for."""

from typing import Any

import numpy as np
import xarray as xr

from hybridvar.commands.summaries.analysis import warn_of_degeneracy
from hybridvar.errors import doubt, warn
from hybridvar.io.store.history import after_spin_up, has_truth, mean_of

_MANY_REJECTED = 0.05  # as a share of the reports that are scored
_COLLAPSED = 0.5  # the spread, as a share of the error


def _by_variable(values: xr.DataArray) -> dict[str, float]:
    """Return an array along `variable` as a mapping by the variables' names."""
    return dict(zip(values["variable"].values.tolist(), values.values.tolist(), strict=True))


def usable_spin_up(history: xr.Dataset, spin_up: int) -> int:
    """Return the cycles to leave out of the means: the spin-up or, with a warning if the run ended within it, none."""
    cycles = history.sizes["cycle"]
    if spin_up < cycles:
        return spin_up
    warn(f"The run ended within its spin-up of {spin_up} cycles, so the means are over all {cycles} cycles.")
    return 0


def _state_means(kept: xr.Dataset, score: str) -> dict[str, dict[str, float]]:
    """Return a score's mean by variable, for whichever of the analysis, the background and the window have it."""
    means = {}
    for when in "analysis", "background", "window":
        if f"{score}_{when}" in kept:
            values = kept[f"{score}_{when}"]
            means[when] = _by_variable(values.mean(set(values.dims) - {"variable"}))
    return means


def _root_ratio(top: float, bottom: float) -> float:
    """Return the ratio of two standard deviations from their estimated variances, or NaN if those allow none."""
    return float(np.sqrt(top / bottom)) if top >= 0 and bottom > 0 else np.nan


def _departure_means(kept: xr.Dataset) -> dict[str, dict[str, float]]:
    """Return, for each group that has reports, the RMS departures and Desroziers' errors over the assumed ones."""
    if "group" not in kept.dims:
        return {}
    names = [str(name) for name in kept if set(kept[name].dims) == {"cycle", "group"}]
    means = {name: mean_of(kept, name).values for name in names}
    counts = kept["obs_count"].sum("cycle").values
    by_group = {}
    for number, group in enumerate(kept["group"].values):
        if count := int(counts[number]):
            mean = {name: float(values[number]) for name, values in means.items()}
            by_group[str(group)] = {
                "count": count,
                "background_rms": np.sqrt(mean["fg_depar_square"]),
                "analysis_rms": np.sqrt(mean["an_depar_square"]),
                "observation_error_ratio": _root_ratio(mean["desroziers_obs_variance"], mean["obs_variance"]),
                "spread_ratio": _root_ratio(mean["desroziers_background_variance"], mean.get("ensemble_variance", 0)),
            }
    return by_group


def _noise_means(kept: xr.Dataset) -> dict[str, Any]:
    """Return the tendencies in the first hour, or in the first time step if that is longer, and their difference."""
    hours = kept["step_end"]
    first_hour = kept[["tendency", "settled_tendency"]].sel(step_end=hours <= max(1 + 1e-9, float(hours[0]))).mean()
    return {
        "variable": hours.attrs["tendency_of"],
        "tendency": float(first_hour["tendency"]),
        "settled": float(first_hour["settled_tendency"]),
        "excess": float(first_hour["tendency"] - first_hour["settled_tendency"]),
    }


def time_means(history: xr.Dataset, spin_up: int) -> dict[str, Any]:
    """Return the means of a run's scores after its spin-up, as the summary holds them, and warn of what looks wrong."""
    spin_up = usable_spin_up(history, spin_up)
    kept = after_spin_up(history, spin_up)
    means: dict[str, Any] = {
        "cycles": history.sizes["cycle"],
        "spin_up": spin_up,
        "variables": history["variable"].values.tolist(),
        "units": _by_variable(history["units"]),
        **{score: _state_means(kept, score) for score in ("rmse", "bias", "spread")},
        "departures": _departure_means(kept),
    }
    if "rmse_by_region" in kept:
        by_region = kept["rmse_by_region"].mean("cycle")
        means["rmse_by_region"] = {
            str(name): _by_variable(by_region.sel(region=name)) for name in kept["region"].values
        }
    for name in "inflation", "iterations", "static_weight", "effective_size":
        if name in kept:
            means[name] = float(kept[name].mean())
    if "estimate" in history:
        means["estimate"] = history["estimate"].isel(cycle=-1).to_series().to_dict()
        means["estimate_spread"] = history["estimate_spread"].isel(cycle=-1).to_series().to_dict()
    if "tendency" in kept:
        means["noise"] = _noise_means(kept)
    means["converged"] = bool(history["converged"].all())
    if kept["imbalance"].notnull().any():
        means["imbalance"] = float(kept["imbalance"].mean())

    if not means["departures"]:
        warn("No observation was used after the spin-up.")
    _warn_of_no_convergence(history, kept)
    _warn_of_held_inflation(history)
    warn_of_degeneracy(means)
    if clipped := int(history["clipped"].sum()):
        warn(f"{clipped} values of the analyses and members were clipped to their bounds.")
    _warn_of_rejections(kept)
    _warn_of_collapse(means)
    return means


def _warn_of_no_convergence(history: xr.Dataset, kept: xr.Dataset) -> None:
    """Warn of cycles whose minimisation did not converge. After a twin's spin-up, that is a doubt about the result."""
    stopped = int((history["converged"] == 0).sum())
    if not stopped:
        return
    message = (
        f"The minimisation did not converge in {stopped} cycles. Raise solver.max_iterations, outer_loops or "
        "tolerance, or shorten the window."
    )
    if has_truth(history) and not kept["converged"].all():
        doubt(message)
    else:  # on real reports each cycle has judged itself already
        warn(message)


def _warn_of_held_inflation(history: xr.Dataset) -> None:
    """Warn of cycles in which adaptive inflation was held at one of its limits."""
    if held := int(history["inflation_at_limit"].sum()):
        applied = history["inflation"][history["inflation_at_limit"] > 0].values
        limits = " and ".join(dict.fromkeys(f"{limit:.3g}" for limit in (applied.min(), applied.max())))
        cycles = f"{held} of {history.sizes['cycle']} cycles"
        warn(f"Adaptive inflation was held at its limit of {limits} in {cycles}. See perturbations.adaptive.")


def _warn_of_rejections(kept: xr.Dataset) -> None:
    """Warn if the checks rejected many reports after the spin-up."""
    rejected = int(kept["rejected"].sum())
    counts = kept.get("verifying_count", kept.get("obs_count", 0))
    if rejected > _MANY_REJECTED * np.sum(counts):
        warn(f"{rejected} observations were rejected after the spin-up. The run may have lost track of the truth.")


def _warn_of_collapse(means: dict[str, Any]) -> None:
    """Warn of each variable whose background has far less spread than error."""
    errors = means["rmse"].get("background", {})
    for name, spread in means["spread"].get("background", {}).items():
        error = errors.get(name, 0)
        if spread < _COLLAPSED * error:
            warn(
                f"The spread of '{name}' collapsed: it is {spread:.3g}, and the error {error:.3g}. Raise the inflation."
            )
