"""The scores of a run with an outside model, gathered from the summaries of its analyses."""

from typing import Any

import numpy as np
import xarray as xr

from hybridvar.commands.summaries.twin import usable_spin_up
from hybridvar.io.store.history import after_spin_up


def history_of(summaries: list[dict[str, Any]], times: list[np.datetime64]) -> xr.Dataset:
    units = {name: own for summary in summaries for name, own in summary["units"].items()}

    def column(*path: str) -> tuple[tuple[str, str], list[list[float]]]:
        def one(node: Any, name: str) -> float:
            for key in path:
                node = (node or {}).get(key or name)
            return np.nan if node is None else node

        return ("cycle", "variable"), [[one(summary, name) for name in units] for summary in summaries]

    columns = {"obs_count": column("departures", "used", "", "count")}
    for short, when in ("fg", "background"), ("an", "analysis"):
        columns |= {f"{short}_depar_{key}": column("departures", "used", "", when, key) for key in ("mean", "rms")}
        columns[f"withheld_{short}_depar_rms"] = column("departures", "withheld", "", when, "rms")
        columns[f"spread_{when}"] = column("spread", when, "")
    keys = "inflation", "iterations", "converged"
    totals = {key: ("cycle", [float(summary[key]) for summary in summaries]) for key in keys}
    coords = {"cycle": 1 + np.arange(len(times)), "time": ("cycle", np.array(times, "datetime64[ns]"))}
    coords |= {"variable": list(units), "units": ("variable", list(units.values()))}
    history = xr.Dataset({**columns, **totals}, coords)
    return history.assign(obs_count=history["obs_count"].fillna(0).astype(int))


def means_of(history: xr.Dataset, spin_up: int) -> dict[str, Any]:
    spin_up = usable_spin_up(history, spin_up)
    kept, rows = after_spin_up(history, spin_up), []
    for name in history["variable"].values:
        own = kept.sel(variable=name)
        rms = {
            key: float((own[f"{key}_depar_rms"] ** 2).weighted(own["obs_count"]).mean() ** 0.5) for key in ("fg", "an")
        }
        rows.append(
            {"variable": str(name), "units": own["units"].item(), "count": own["obs_count"].sum().item()}
            | {"background_RMS": rms["fg"], "analysis_RMS": rms["an"]}
            | {"background_spread": own["spread_background"].mean().item()}
        )
    converged = bool(history["converged"].all())
    return {"cycles": history.sizes["cycle"], "spin_up": spin_up, "means": rows, "converged": converged}
