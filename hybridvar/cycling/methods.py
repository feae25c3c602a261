"""One cycle's analysis, by whichever method the run has, and what that method carries to the next cycle."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.estimates import ParameterEstimate
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.in_memory import assimilate
from hybridvar.assimilation.iterative import IterativeSmoother, smoothed
from hybridvar.assimilation.large_scales import LargeScales, assimilate_towards
from hybridvar.assimilation.original_units import original_forecast, original_variance
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.sequential import KalmanFilter
from hybridvar.assimilation.simplified_kalman import SimplifiedKalmanFilter
from hybridvar.cycling.forecasting import Trajectories
from hybridvar.cycling.state import Schedule, State
from hybridvar.diagnostics.scores import Scores, spread_scores
from hybridvar.filters.base import CycleContext
from hybridvar.geometry.amounts import transformed
from hybridvar.models import Nest
from hybridvar.observations import Observations
from hybridvar.tuning.adaptive import WeightEstimate


@dataclass(frozen=True)
class Assimilated:
    """An Assimilated holds one analysis, with what its method carries to the next cycle."""

    scheme: Scheme  # with this cycle's weights
    analysis: Analysis
    background: Forecast  # that the analysis is scored beside, in the original units
    scores: Scores  # that only this method has
    weight: WeightEstimate | None = None  # the static weight, if it is adaptive
    covariance: Array | None = None  # of a Kalman filter
    estimate: ParameterEstimate | None = None  # of the model's parameters


class WeightFollower(Protocol):
    """A WeightFollower moves the static weight of a hybrid with the innovations, from cycle to cycle."""

    first: WeightEstimate

    def update(
        self,
        weight: WeightEstimate,
        prior: Forecast,
        reports: Observations,
        departures: Departures,
        rng: np.random.Generator,
    ) -> WeightEstimate:
        """Return the weight for the next cycle, from this cycle's weight and departures."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """A Method is a scheme, with the parts of an analysis that only a run with a model can have."""

    scheme: Scheme
    schedule: Schedule
    nest: Nest | None
    follower: WeightFollower | None
    kalman_filter: KalmanFilter | SimplifiedKalmanFilter | None  # which makes the analyses in the scheme's place
    large_scales: LargeScales | None

    def _filtered(self, scheme: Scheme, prior: Forecast, reports: Observations, covariance: Array) -> Assimilated:
        """Analyse the prior by the Kalman filter, whose last analysis had this covariance."""
        assert self.kalman_filter is not None
        space = scheme.space
        filtered = self.kalman_filter.assimilate(prior, reports, covariance)
        background = original_forecast(space, Forecast(filtered.background, None))
        before = original_variance(space, background.background, filtered.variances[0])
        after = original_variance(space, filtered.analysis.state, filtered.variances[1])
        scores = spread_scores(space, before, after)
        return Assimilated(scheme, filtered.analysis, background, scores, covariance=filtered.covariance)

    def _analysis(
        self, scheme: Scheme, run: Trajectories, prior: Forecast, reports: Observations, context: CycleContext
    ) -> Analysis:
        """Analyse the prior by the scheme. Its smoother, or a constraint on the long waves, takes the hosts too."""
        if isinstance(scheme.filter, IterativeSmoother):
            hosts = None if self.nest is None else run.hosts[0][self.schedule.member_places]
            return smoothed(scheme, prior, reports, context, hosts)
        if self.large_scales and self.nest:
            host = transformed(scheme.space, np.asarray(self.nest.cut(run.hosts[self.schedule.slot][0])))
            constraint = self.large_scales.towards(host, prior.whole.slot)
            return assimilate_towards(constraint, scheme, prior, reports, context)
        return assimilate(scheme, prior, reports, context)

    def assimilate(
        self, state: State, run: Trajectories, prior: Forecast, reports: Observations, context: CycleContext
    ) -> Assimilated:
        """Analyse the prior with this cycle's weights. Then move any adaptive weight."""
        scheme = self.scheme.blended(prior.background, prior.perturbations)
        if state.covariance is not None:
            return self._filtered(scheme, prior, reports, state.covariance)
        weight = state.weight
        if weight:
            static = np.full(scheme.space.shape[0], weight.value)
            scheme = replace(scheme, weights={"static": static, "ensemble": 1 - static})
        analysis = self._analysis(scheme, run, prior, reports, context)
        scores: Scores = {}
        if weight and self.follower:
            scores["static_weight"] = ((), weight.value)
            departures = analysis.as_analysed.departures
            weight = self.follower.update(weight, prior, reports, departures, context.random("blocks"))
        return Assimilated(scheme, analysis, original_forecast(scheme.space, prior), scores, weight=weight)
