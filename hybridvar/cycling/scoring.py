"""The scores of each cycle, as `history.nc` holds them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.departures import Forecast
from hybridvar.cycling.source import Reports
from hybridvar.cycling.twin import Twin
from hybridvar.diagnostics import scores
from hybridvar.diagnostics.winds import imbalance
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Status
from hybridvar.observations.observer import departures_from


def cycle_labels(space: Space) -> dict[str, Any]:
    return {"variable": space.names, "units": ("variable", [variable.units for variable in space.variables])}


def cycle_scores(space: Space, prior: Forecast, analysis: Analysis) -> scores.Scores:
    """Those that need neither a truth nor reports."""
    numbers = {
        "inflation": analysis.ensemble.inflation,
        "inflation_at_limit": int(analysis.ensemble.at_limit),
        "iterations": analysis.minimum.iterations,
        "converged": int(analysis.minimum.converged),
        "clipped": sum(count.sum() for count, _ in analysis.clipped.values()),
        "imbalance": imbalance(space, analysis.state - prior.background),
    }
    numbers |= {} if (size := analysis.ensemble.effective_size) is None else {"effective_size": size}
    if analysis.impact:
        actual = analysis.impact.actual
        numbers |= {"impact_estimated": np.nansum(analysis.impact.shares) + 0 * actual, "impact_actual": actual}
    if analysis.uncertainty:
        numbers |= {"dfs": np.nansum(analysis.uncertainty.influence), "error_draws": analysis.uncertainty.draws}
    record: scores.Scores = {name: ((), value) for name, value in numbers.items()}
    if analysis.uncertainty:
        record["analysis_error"] = scores.root_mean(space, analysis.uncertainty.error**2)
    if prior.perturbations is not None and analysis.members is not None:
        before, after = prior.perturbations.var(axis=0, ddof=1), analysis.members.var(axis=0, ddof=1)
        record |= scores.spread_scores(space, before, after)
    return record


@dataclass(frozen=True)
class Scoring:
    """Against the truth of a twin experiment, and against its networks."""

    twin: Twin
    leads: Array  # of the forecasts, in cycles

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        twin = self.twin
        space, (networks, observed) = twin.model.space, zip(*twin.groups, strict=True)
        coords: dict[str, Any] = {
            "lead": ("lead", self.leads * twin.model.hours, {"units": "h"}),
            "group": [f"{network} {name}" for network, name in twin.groups],
            "network": ("group", list(networks)),
            "observed": ("group", list(observed)),
            "observed_units": ("group", [twin.observables.variable(name).units for name in observed]),
        }
        coords |= {"level": ("level", twin.levels, {"units": "Pa"})} if len(twin.levels) else {}
        return coords, {"temperature": space.roles.get("t", "")}

    def _departures(self, chain: Array, reports: Observations, analysis: Analysis) -> Array:
        """Observed minus each forecast, (leads, p), of the reports that are valid at the end of the cycle."""
        observables = self.twin.observables
        if analysis.window is None and not observables.space.vertical.follows_terrain.any():
            missed = reports.value - analysis.departures.exact(chain)
        else:
            missed = np.stack([departures_from(observables, reports, state) for state in chain])
        return np.where(reports.slot == self.twin.slots, missed, np.nan)

    def _assessed(self, analysis: Analysis, group: Array) -> scores.Scores:
        twin, reports, record = self.twin, analysis.departures.observations, scores.Scores()
        if analysis.uncertainty:
            influence = np.nan_to_num(analysis.uncertainty.influence)
            record["dfs_by_group"] = ("group",), np.bincount(group, influence, len(twin.groups))
        if analysis.impact:
            shares = np.nan_to_num(analysis.impact.shares)
            record["impact_by_group"] = ("group",), np.bincount(group, shares, len(twin.groups))
            kinds = ("station", twin.stations, reports.station), ("level", twin.levels, reports.pressure)
            for name, labels, own in (kind for kind in kinds if len(kind[1])):
                place = np.searchsorted(labels, own[rows := np.isin(own, labels)])
                record[f"impact_by_{name}"] = (name,), np.bincount(place, shares[rows], len(labels))
        return record

    def __call__(
        self, cycle: int, truths: list[Array], chain: Array, prior: Forecast, analysis: Analysis, given: Reports
    ) -> tuple[scores.Scores, None]:
        twin, departures, group = self.twin, analysis.departures, given.origin
        space, reports, used = twin.model.space, departures.observations, departures.status == Status.USED
        truth = twin.on_grid(truths[-1], space.grid)
        groups = scores.Groups(group[used], len(twin.groups))
        spread = None if departures.members is None else departures.spread[used]
        missed = self._departures(chain, reports, analysis)[:, used]
        fit = departures.innovation[used], analysis.residual[used], reports.error[used], spread
        record = scores.truth_scores(space, truth, analysis.state, prior.background, chain)
        record |= scores.observation_scores(groups, *fit) | groups.departures("forecast_depar", missed, ("lead",))
        record |= {"rejected": ((), len(used) - used.sum())} | self._assessed(analysis, group)
        if analysis.window is not None:
            errors = analysis.window - np.stack([twin.on_grid(each, space.grid) for each in truths])
            record |= scores.state_scores(space, "window", errors, ("slot",))
        if len(twin.levels):
            record |= scores.profile_scores(groups, reports.pressure[used], twin.levels, missed)
        if prior.perturbations is not None and analysis.members is not None:
            record |= scores.rank_scores(space, prior.background + prior.perturbations, truth)
        return record, None
