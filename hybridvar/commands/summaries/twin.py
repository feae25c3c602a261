"""The figures that sum up a cycling run, and the warnings that they call for."""

from typing import Any

import numpy as np
import xarray as xr

from hybridvar.commands.summaries.analysis import warn_of_degeneracy
from hybridvar.errors import doubt, warn
from hybridvar.io.store.history import after_spin_up, mean_of


def _by_variable(values: xr.DataArray) -> dict[str, float]:
    return dict(zip(values["variable"].values.tolist(), values.values.tolist(), strict=True))


def usable_spin_up(history: xr.Dataset, spin_up: int) -> int:
    if spin_up < (cycles := history.sizes["cycle"]):
        return spin_up
    warn(f"The run ended within its spin-up of {spin_up} cycles, so the means are over all {cycles} cycles.")
    return 0


def time_means(history: xr.Dataset, spin_up: int) -> dict[str, Any]:
    cycles, spin_up = history.sizes["cycle"], usable_spin_up(history, spin_up)
    kept = after_spin_up(history, spin_up)
    found: dict[str, Any] = {
        "cycles": cycles,
        "spin_up": spin_up,
        "variables": history["variable"].values.tolist(),
        "units": _by_variable(history["units"]),
    }
    for score in "rmse", "bias", "spread":
        names = {when: f"{score}_{when}" for when in ("analysis", "background", "window")}
        found[score] = {
            when: _by_variable(kept[name].mean(set(kept[name].dims) - {"variable"}))
            for when, name in names.items()
            if name in kept
        }

    found["departures"] = {}
    for group in history["group"].values if "group" in history.dims else ():
        own = kept.sel(group=group)
        if count := int(own["obs_count"].sum()):
            scores = [str(name) for name in own if "group" in history[name].dims and own[name].ndim == 1]
            mean = {name: float(mean_of(own, name)) for name in scores}
            found["departures"][str(group)] = {
                "count": count,
                "background_rms": np.sqrt(mean["fg_depar_square"]),
                "analysis_rms": np.sqrt(mean["an_depar_square"]),
                "observation_error_ratio": _root_ratio(mean["desroziers_obs_variance"], mean["obs_variance"]),
                "spread_ratio": _root_ratio(mean["desroziers_background_variance"], mean.get("ensemble_variance", 0)),
            }
    means = "inflation", "iterations", "static_weight", "effective_size"
    found |= {name: float(kept[name].mean()) for name in means if name in kept}
    found["converged"] = bool(history["converged"].all())
    if kept["imbalance"].notnull().any():
        found["imbalance"] = float(kept["imbalance"].mean())
    _warn(history, kept, found)
    return found


def _root_ratio(top: float, bottom: float) -> float:
    return float(np.sqrt(top / bottom)) if top >= 0 and bottom > 0 else np.nan


def _warn(history: xr.Dataset, kept: xr.Dataset, found: dict[str, Any]) -> None:
    if not found["departures"]:
        warn("No observation was used after the spin-up.")
    if stopped := int((history["converged"] == 0).sum()):
        # On real reports each cycle has judged itself already.
        is_doubtful = "rmse_analysis" in history and not kept["converged"].all()
        (doubt if is_doubtful else warn)(
            f"The minimisation did not converge in {stopped} cycles. Raise solver.max_iterations, outer_loops or "
            "tolerance, or shorten the window."
        )
    if held := int(history["inflation_at_limit"].sum()):
        applied = history["inflation"][history["inflation_at_limit"] > 0].values
        limits = " and ".join(dict.fromkeys(f"{limit:.3g}" for limit in (applied.min(), applied.max())))
        warn(f"Adaptive inflation was held at its limit of {limits} in {held} cycles. See perturbations.adaptive.")
    warn_of_degeneracy(found)
    if clipped := int(history["clipped"].sum()):
        warn(f"{clipped} values of the analyses and members were clipped to their bounds.")
    if (rejected := int(kept["rejected"].sum())) > 0.05 * np.sum(kept.get("verifying_count", kept.get("obs_count", 0))):
        warn(f"{rejected} observations were rejected after the spin-up. The run may have lost track of the truth.")
    for name, spread in found["spread"].get("background", {}).items():
        if spread < 0.5 * (error := found["rmse"].get("background", {}).get(name, 0)):
            warn(
                f"The spread of '{name}' collapsed: it is {spread:.3g}, and the error {error:.3g}. Raise the inflation."
            )
