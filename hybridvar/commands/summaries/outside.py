"""Gather the scores of a run with an outside model from the summaries of its analyses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.commands.summaries.twin import usable_spin_up
from hybridvar.io.store.history import after_spin_up

_VARIABLE = "*"  # stands for a variable's name in a path into a summary


def _looked_up(summary: dict[str, Any], path: Sequence[str], variable: str) -> float:
    """Return the number at the end of a path of keys into a summary, or NaN if there is none."""
    node: Any = summary
    for key in path:
        node = (node or {}).get(variable if key == _VARIABLE else key)
    return np.nan if node is None else node


def history_of(summaries: list[dict[str, Any]], times: list[np.datetime64]) -> xr.Dataset:
    """Return the departures and spreads of each cycle and variable, and each cycle's inflation and convergence."""
    units: dict[str, str] = {}
    for summary in summaries:
        units |= summary["units"]

    def by_variable(*path: str) -> tuple[tuple[str, str], list[list[float]]]:
        return ("cycle", "variable"), [[_looked_up(summary, path, name) for name in units] for summary in summaries]

    columns: dict[str, Any] = {"obs_count": by_variable("departures", "used", _VARIABLE, "count")}
    for short, stage in ("fg", "background"), ("an", "analysis"):
        for moment in "mean", "rms":
            columns[f"{short}_depar_{moment}"] = by_variable("departures", "used", _VARIABLE, stage, moment)
        columns[f"withheld_{short}_depar_rms"] = by_variable("departures", "withheld", _VARIABLE, stage, "rms")
        columns[f"spread_{stage}"] = by_variable("spread", stage, _VARIABLE)
    for name in "inflation", "iterations", "converged":
        columns[name] = "cycle", [float(summary[name]) for summary in summaries]
    coords = {
        "cycle": 1 + np.arange(len(times)),
        "time": ("cycle", np.array(times, "datetime64[ns]")),
        "variable": list(units),
        "units": ("variable", list(units.values())),
    }
    history = xr.Dataset(columns, coords)
    return history.assign(obs_count=history["obs_count"].fillna(0).astype(int))


def _pooled_rms(scores: xr.Dataset, name: str) -> float:
    """Return the RMS over the reports of all cycles, from the RMS of each cycle."""
    return float((scores[name] ** 2).weighted(scores["obs_count"]).mean() ** 0.5)


def means_of(history: xr.Dataset, spin_up: int) -> dict[str, Any]:
    """Return the summary's entries of a run: each variable's scores over the cycles after the spin-up."""
    spin_up = usable_spin_up(history, spin_up)
    spun_up = after_spin_up(history, spin_up)
    rows = []
    for name in history["variable"].values:
        scores = spun_up.sel(variable=name)
        rows.append(
            {
                "variable": str(name),
                "units": scores["units"].item(),
                "count": scores["obs_count"].sum().item(),
                "background_RMS": _pooled_rms(scores, "fg_depar_rms"),
                "analysis_RMS": _pooled_rms(scores, "an_depar_rms"),
                "background_spread": scores["spread_background"].mean().item(),
            }
        )
    converged = bool(history["converged"].all())
    return {"cycles": history.sizes["cycle"], "spin_up": spin_up, "means": rows, "converged": converged}
