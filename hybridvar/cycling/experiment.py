"""A cycle maps one explicit state to the next: forecast through the window, observe, analyse, score at its end."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis, Impact
from hybridvar.assimilation.filter_gain import FilterGain
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.uncertainty import uncertainty
from hybridvar.cycling.assessing import Assessing, forecast_impact
from hybridvar.cycling.first_states import GivenStates
from hybridvar.cycling.forecasting import Forecaster, Trajectories
from hybridvar.cycling.loop import cycles
from hybridvar.cycling.methods import Assimilated, Method
from hybridvar.cycling.noise import Noise
from hybridvar.cycling.priors import Priors
from hybridvar.cycling.scoring import cycle_labels, cycle_scores
from hybridvar.cycling.sensitivity import ImpactForecasts
from hybridvar.cycling.source import CycleReports, Scorer
from hybridvar.cycling.state import CycleRecord, State
from hybridvar.cycling.twin import Twin
from hybridvar.errors import DivergenceError, InputError
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.filters.rescaling import centred
from hybridvar.geometry.amounts import transformed
from hybridvar.models import Model
from hybridvar.observations import Observations
from hybridvar.observations.bias import Biases

_GROWTH_HOURS = (6, 12, 24)  # the lead times at which the growth of perturbations is shown


class Experiment:
    """An Experiment is the `System` of a model, in a twin experiment or on real reports.

    A cycle's window has `slots` equal parts. Slot 0 is its start and slot `slots` its end, and the analysis is made
    at `slot`. The states are stacked: the control, the members, and then the forecasts from earlier analyses.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        method: Method,
        scoring: Scorer,
        climate: Array | None = None,
        biases: Biases | None = None,
        noise: Noise | None = None,
    ) -> None:
        """Keep the parts of an experiment. `climate` is a state that is every background, and `biases` the first."""
        self.forecaster = forecaster
        self.method = method
        self.scoring = scoring
        self.noise = noise
        self.scheme = method.scheme
        self.source = forecaster.source
        self.schedule = forecaster.schedule
        self.priors = Priors(self.scheme, self.schedule, forecaster, climate)
        self.members = self.schedule.members
        self.slots = self.source.slots
        self.slot = self.schedule.slot
        self.leads = self.schedule.leads
        self.twin = self.source if isinstance(self.source, Twin) else None
        self.assessing = Assessing()  # only a run that keeps its results asks for more
        self.kept: Sequence[str] = ()  # likewise: the kinds of state that it keeps of every cycle
        self.given: GivenStates | None = None  # in place of the source's own first states
        self._first_biases = biases

    @property
    def model(self) -> Model:
        """Return the model of the forecasts."""
        return self.forecaster.model

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return the coordinates of the scores, and their attributes."""
        coords, attrs = self.scoring.labels()
        if self.twin and self.assessing.impact:
            coords["station"] = self.twin.names_of(self.twin.stations).astype(str)
        if self.noise:
            coords |= self.noise.labels(self.model)
        return cycle_labels(self.model.space) | coords, attrs

    def _with_longer_forecasts(self, first: Array) -> Array:
        """Return the first control and members as a whole stack, in which the control stands in for older forecasts."""
        return np.concatenate([first, np.repeat(first[:1], len(self.leads) - 1, axis=0)])

    def start(self) -> State:
        """Return the state before the first cycle."""
        if self.given:
            truth = self.twin.nature.first() if self.twin else None
            first = self.given.stacked(self.source, self.scheme, self.members, self.schedule.initial_error)
        else:
            truth, first = self.source.first(self.scheme, self.members, self.schedule.initial_error)
        if not np.isfinite(first).all() or (truth is not None and not np.isfinite(truth).all()):
            raise DivergenceError("the model blew up before the first cycle. Check its parameters and time step.")
        states = self._with_longer_forecasts(first)
        hosts = None
        if self.given and self.forecaster.stored_hosts:
            _, first_hosts = self.source.first(self.scheme, self.members, self.schedule.initial_error)
            hosts = self._with_longer_forecasts(first_hosts)
        elif self.model.nest is not None:
            hosts = states
            states = self.model.nest.cut(hosts)
        covariance = None
        if kalman_filter := self.method.kalman_filter:
            control = transformed(self.model.space, states[0])
            covariance = kalman_filter.first_covariance(self.forecaster.dynamics(hosts, done=0), control)
        return State(
            cycle=0,
            truth=truth,
            states=states,
            hosts=hosts,
            background=states[0],
            inflation=InflationState(self.schedule.first_inflation),
            weight=self.method.follower.first if self.method.follower else None,
            covariance=covariance,
            biases=self._first_biases,
        )

    def forecast(self, state: State) -> Trajectories:
        """Forecast the truth and all the states through the next window."""
        return self.forecaster.through_window(state)

    def observe(self, state: State, run: Trajectories) -> CycleReports:
        """Return the reports of the window that has just been forecast."""
        prior = self.priors.in_original_units(run.states[self.slot])
        return self.source.observe(state.cycle + 1, run.truths, prior, self.slot)

    def _context(self, state: State, hosts: Array | None) -> CycleContext:
        """Return what the filter needs to know of the cycle. `hosts` are those at the time of the analysis."""
        host_members = None
        if self.model.nest and hosts is not None:
            host_members = transformed(self.model.space, self.model.nest.cut(hosts[self.schedule.member_places]))
        return CycleContext(
            inflation=state.inflation,
            seed=self.source.seed,
            cycle=state.cycle + 1,
            host=host_members,
            dynamics=self.forecaster.dynamics(hosts, state.cycle, self.slot),
        )

    def _assimilate(
        self, state: State, run: Trajectories, prior: Forecast, reports: Observations, context: CycleContext
    ) -> Assimilated:
        """Analyse the prior by the method. An experiment that estimates parameters does more."""
        return self.method.assimilate(state, run, prior, reports, context)

    def _with_error(self, scheme: Scheme, prior: Forecast, analysis: Analysis, context: CycleContext) -> Analysis:
        """Return the analysis with an estimate of its error, if the run asks for one."""
        if not self.assessing.draws:
            return analysis
        seed = int(context.random("draws").integers(2**31))
        return replace(analysis, uncertainty=uncertainty(scheme, prior, analysis, self.assessing.draws, seed))

    def _forecasts_for_impact(self, done: int, hosts: Array | None) -> ImpactForecasts:
        """Return the model that runs from the analysis to the longest lead time after the end of its window."""
        cycles_ahead = len(self.leads) + 1 - self.slot / self.slots
        time = self.forecaster.time(done, self.slot)
        return ImpactForecasts(self.model, hosts, time, steps=round(cycles_ahead * self.model.steps))

    def analyse(self, state: State, run: Trajectories, reports: CycleReports) -> tuple[State, CycleRecord]:
        """Analyse the window's reports, and score the result at its end. Return the next state, and the record."""
        forecaster = self.forecaster
        cycle = state.cycle + 1
        truth = run.truths[-1] if run.truths else None
        is_inside_window = self.slot < self.slots
        prior = replace(self.priors.at_analysis(state, run), biases=state.biases)
        next_hosts = forecaster.next_hosts(state, run)
        hosts = run.hosts[self.slot] if is_inside_window else next_hosts  # at the time of the analysis
        context = self._context(state, hosts)

        assimilated = self._assimilate(state, run, prior, reports.observations, context)
        scheme = assimilated.scheme
        analysis = self._with_error(scheme, prior, assimilated.analysis, context)
        if how := self.assessing.impact:
            ahead = self._forecasts_for_impact(state.cycle, hosts)
            impact = forecast_impact(how, scheme, self.source, ahead, (cycle, len(self.leads)), truth, prior, analysis)
            analysis = replace(analysis, impact=impact or Impact.unknown(len(reports.observations)))

        initialised = forecaster.initialise(state, run, analysis, hosts)
        initialised_hosts = forecaster.initialise_hosts(state, run, next_hosts)
        tendencies = {}
        if self.noise:
            tendencies = forecaster.tendencies(self.noise, state, run, initialised, hosts, initialised_hosts)
        background = assimilated.background
        if is_inside_window:
            initialised = forecaster.to_the_end(state, run, initialised)
            at_the_end = initialised.states
            analysis = replace(analysis, state=at_the_end[0], members=at_the_end[1:] if self.members else None)
            background = self.priors.in_original_units(run.states[-1])

        chain = run.states[-1][self.schedule.chain_places]
        has_begun = (self.leads <= cycle)[:, None, None, None]  # no forecast is older than the run
        scored_chain = np.where(has_begun, chain, np.nan)
        scores, feedback = self.scoring(cycle, run.truths, scored_chain, background, analysis, reports)
        scores |= cycle_scores(scheme.space, background, analysis) | assimilated.scores | tendencies
        departures = analysis.as_analysed.departures
        record = CycleRecord(scores, prior, chain, analysis.minimum.seconds, reports, departures, feedback)
        if self.method.kalman_filter and isinstance(analysis.gain, FilterGain):
            record = replace(record, kalman_gain=analysis.gain)

        members = chain[:0] if analysis.members is None else analysis.members
        following = State(
            cycle=cycle,
            truth=truth,
            states=np.concatenate([analysis.state[None], members, chain[:-1]]),
            hosts=next_hosts,
            background=background.background,
            inflation=analysis.ensemble.state,
            weight=assimilated.weight,
            covariance=assimilated.covariance,
            window=analysis.window,
            biases=analysis.biases,
            error=analysis.uncertainty.error if analysis.uncertainty else None,
            estimate=assimilated.estimate,
            initialised=initialised if forecaster.initialisation else None,
            initialised_hosts=initialised_hosts,
        )
        return following, record

    def spin_up(self) -> State:
        """Run the cycles of the spin-up from the start, and return the state after them."""
        state = self.start()
        for following, _ in cycles(self, state, self.schedule.spin_up):
            state = following
        return state

    def next_forecast(self, state: State) -> Forecast:
        """Return the forecast that the cycle after this state would analyse."""
        return self.priors.at_analysis(state, self.forecast(state))

    def growth(self, state: State) -> dict[float, Array]:
        """Return the analysis perturbations, and what they become by 6, 12 and 24 h, or the nearest whole cycles.

        They are transformed. The keys are the lead times in hours, from 0.
        """
        if not self.members:
            raise InputError("perturbation diagnostics need an ensemble, and this experiment runs none.")
        model = self.model
        places = self.schedule.member_places
        wanted_leads = {max(round(hours / model.hours), 1) for hours in _GROWTH_HOURS}
        states, hosts = self.forecaster.starts(state)
        by_hours = {0.0: centred(transformed(model.space, state.states[places]))}
        for lead in range(1, max(wanted_leads) + 1):
            states, hosts = self.forecaster.advance(state, states, hosts, (lead - 1) * model.steps, lead * model.steps)
            if lead in wanted_leads:
                by_hours[lead * model.hours] = centred(transformed(model.space, states[places]))
        return by_hours
