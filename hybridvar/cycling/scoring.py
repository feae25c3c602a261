"""The scores of each cycle, as `history.nc` holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.forecast import Forecast
from hybridvar.cycling.source import CycleReports
from hybridvar.cycling.twin import Twin
from hybridvar.diagnostics import scores
from hybridvar.diagnostics.winds import imbalance
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Status
from hybridvar.observations.observer import departures_from


def cycle_labels(space: Space) -> dict[str, Any]:
    """Return the coordinates of the scores that are by variable."""
    return {"variable": space.names, "units": ("variable", [variable.units for variable in space.variables])}


def cycle_scores(space: Space, prior: Forecast, analysis: Analysis) -> scores.Scores:
    """Return the scores of a cycle that need neither a truth nor reports."""
    numbers = {
        "inflation": analysis.ensemble.inflation,
        "inflation_at_limit": int(analysis.ensemble.at_limit),
        "iterations": analysis.minimum.iterations,
        "converged": int(analysis.minimum.converged),
        "clipped": sum(count.sum() for count, _ in analysis.clipped.values()),
        "imbalance": imbalance(space, analysis.state - prior.background),
    }
    if analysis.ensemble.effective_size is not None:
        numbers["effective_size"] = analysis.ensemble.effective_size
    if analysis.impact:
        actual = analysis.impact.actual
        numbers["impact_estimated"] = np.nansum(analysis.impact.shares) if np.isfinite(actual) else np.nan
        numbers["impact_actual"] = actual
    if analysis.uncertainty:
        numbers["dfs"] = np.nansum(analysis.uncertainty.influence)
        numbers["error_draws"] = analysis.uncertainty.draws
    record: scores.Scores = {name: ((), value) for name, value in numbers.items()}
    if analysis.uncertainty:
        record["analysis_error"] = scores.root_mean(space, analysis.uncertainty.error**2)
    if prior.perturbations is not None and analysis.members is not None:
        background_variance = prior.perturbations.var(axis=0, ddof=1)
        analysis_variance = analysis.members.var(axis=0, ddof=1)
        record |= scores.spread_scores(space, background_variance, analysis_variance)
    return record


def _sums_by_label(labels: Array, label_of_report: Array, values: Array) -> Array:
    """Return the sum of the reports' values for each of the ascending labels. Other labels are left out."""
    rows = np.isin(label_of_report, labels)
    return np.bincount(np.searchsorted(labels, label_of_report[rows]), values[rows], len(labels))


@dataclass(frozen=True)
class Scoring:
    """A Scoring scores the cycles of a twin experiment against its truth and against its networks.

    A group is one variable of one network.
    """

    twin: Twin
    leads: Array  # of the forecasts, in cycles
    regions: Mapping[str, Array] = field(default_factory=dict)  # whether each point (ny, nx) lies in each

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return the coordinates of the scores by lead time, group and level, and the name of any temperature."""
        twin = self.twin
        coords: dict[str, Any] = {
            "lead": ("lead", self.leads * twin.model.hours, {"units": "h"}),
            "group": [f"{network} {name}" for network, name in twin.groups],
            "network": ("group", [network for network, _ in twin.groups]),
            "observed": ("group", [name for _, name in twin.groups]),
            "observed_units": ("group", [twin.observables.variable(name).units for _, name in twin.groups]),
        }
        if len(twin.levels):
            coords["level"] = ("level", twin.levels, {"units": "Pa"})
        if self.regions:
            coords["region"] = list(self.regions)
        return coords, {"temperature": twin.model.space.roles.get("t", "")}

    def _forecast_departures(self, chain: Array, reports: Observations, analysis: Analysis) -> Array:
        """Return observed minus each forecast, (leads, p). It is NaN for reports from before the end of the cycle."""
        observables = self.twin.observables
        same_operator = analysis.window is None and not observables.space.vertical.follows_terrain.any()
        if same_operator:
            departures = reports.value - analysis.departures.exact(chain)
        else:
            departures = np.stack([departures_from(observables, reports, state) for state in chain])
        return np.where(reports.slot == self.twin.slots, departures, np.nan)

    def _influence_and_impact(self, analysis: Analysis, group: Array) -> scores.Scores:
        """Return the sums of the reports' influence by group, and of their impact by group, station and level."""
        twin = self.twin
        reports = analysis.departures.observations
        record: scores.Scores = {}
        if analysis.uncertainty:
            influence = np.nan_to_num(analysis.uncertainty.influence)
            record["dfs_by_group"] = ("group",), np.bincount(group, influence, len(twin.groups))
        if analysis.impact:
            shares = np.nan_to_num(analysis.impact.shares)
            record["impact_by_group"] = ("group",), np.bincount(group, shares, len(twin.groups))
            if len(twin.stations):
                record["impact_by_station"] = ("station",), _sums_by_label(twin.stations, reports.station, shares)
            if len(twin.levels):
                record["impact_by_level"] = ("level",), _sums_by_label(twin.levels, reports.pressure, shares)
        return record

    def __call__(
        self, cycle: int, truths: list[Array], chain: Array, prior: Forecast, analysis: Analysis, given: CycleReports
    ) -> tuple[scores.Scores, None]:
        """Return the scores of one cycle, and no feedback. `chain` holds the forecasts by lead time."""
        twin = self.twin
        space = twin.model.space
        departures = analysis.departures
        reports = departures.observations
        group = given.origin
        used = departures.status == Status.USED
        groups = scores.Groups(group[used], len(twin.groups))
        truth = twin.on_grid(truths[-1], space.grid)
        spread = None if departures.members is None else departures.spread[used]
        forecast_departures = self._forecast_departures(chain, reports, analysis)[:, used]

        record = scores.truth_scores(space, truth, analysis.state, prior.background, chain)
        record |= scores.observation_scores(
            groups,
            innovation=departures.innovation[used],
            residual=analysis.residual[used],
            error=reports.error[used],
            spread=spread,
        )
        record |= groups.departures("forecast_depar", forecast_departures, ("lead",))
        if self.regions:
            weights = np.stack([is_inside / space.grid.mean(is_inside) for is_inside in self.regions.values()])
            square = weights[:, None] * (analysis.state - truth) ** 2
            record["rmse_by_region"] = scores.root_mean(space, square, ("region",))
        record["rejected"] = (), len(used) - used.sum()
        record |= self._influence_and_impact(analysis, group)
        if analysis.window is not None:
            true_window = np.stack([twin.on_grid(at_slot, space.grid) for at_slot in truths])
            record |= scores.state_scores(space, "window", analysis.window - true_window, ("slot",))
        if len(twin.levels):
            record |= scores.profile_scores(groups, reports.pressure[used], twin.levels, forecast_departures)
        if prior.perturbations is not None and analysis.members is not None:
            record |= scores.rank_scores(space, prior.background + prior.perturbations, truth)
        return record, None
