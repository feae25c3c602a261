"""What an analysis is given of a window's forecasts: the background and the perturbations, at one time or at many."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array, is_sound
from hybridvar.assimilation.forecast import Forecast, Window
from hybridvar.assimilation.original_units import original_forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.cycling.forecasting import Forecaster, Trajectories
from hybridvar.cycling.state import Schedule, State
from hybridvar.errors import DivergenceError
from hybridvar.filters.rescaling import centred
from hybridvar.geometry.amounts import transformed


@dataclass(frozen=True)
class Priors:
    """Priors turn stacks of states into the forecasts that a scheme analyses."""

    scheme: Scheme
    schedule: Schedule
    forecaster: Forecaster
    climate: Array | None  # a state that is every background

    def _of_stack(self, states: Array) -> Forecast:
        """Return the background and the scaled perturbations of a stack of states, transformed.

        Each state may be at one time, or at several that are stacked along its fields.
        """
        schedule = self.schedule
        space = self.forecaster.model.space
        states = transformed(space, states)
        members = states[schedule.member_places]
        background = states[0]
        if self.climate is not None:
            background = np.tile(transformed(space, self.climate), (len(background) // len(self.climate), 1, 1))
        elif schedule.members and schedule.from_mean:
            background = members.mean(axis=0)
        perturbations = schedule.ensemble_scale * centred(members) if schedule.members else None
        needs_mean = schedule.members and self.scheme.saturation
        mean = dict(enumerate(members.mean(axis=0))) if needs_mean else {}
        return Forecast(background, perturbations, ensemble_mean=mean, scale=schedule.ensemble_scale)

    def in_original_units(self, states: Array) -> Forecast:
        """Return the background and the scaled perturbations of a stack of states, without any transform."""
        return original_forecast(self.forecaster.model.space, self._of_stack(states))

    def _perturbations_at(self, state: State, run: Trajectories, step: int) -> Array:
        """Return the scaled perturbations `step` time steps from the start of the window, or even beyond its end."""
        forecaster = self.forecaster
        last_slot_end = min(step - step % forecaster.steps_in_a_slot, forecaster.model.steps)
        # The control stays among them, since a model's noise depends on each state's place.
        states, hosts = map(forecaster.of_ensemble, run.at_step[last_slot_end])
        states, _ = forecaster.advance(state, states, hosts, last_slot_end, step)
        members = states[self.schedule.member_places]
        if not is_sound(members):
            raise DivergenceError(f"a member blew up after cycle {state.cycle + 1}. Try a shorter time step.")
        return self.schedule.ensemble_scale * centred(transformed(forecaster.model.space, members))

    def at_analysis(self, state: State, run: Trajectories) -> Forecast:
        """Return the forecast at the slot of the analysis, with any window and time-shifted members that it needs."""
        schedule = self.schedule
        forecaster = self.forecaster
        prior = self._of_stack(run.states[schedule.slot])
        if schedule.members and schedule.shift and "ensemble" in self.scheme.weights:
            earlier = self._perturbations_at(state, run, forecaster.analysis_step - schedule.shift)
            later = self._perturbations_at(state, run, forecaster.analysis_step + schedule.shift)
            prior = replace(prior, shifted=np.vstack([earlier, later]))
        if not schedule.has_window:
            return prior
        whole = self._of_stack(np.concatenate([forecaster.of_ensemble(states) for states in run.states], axis=1))
        dynamics = forecaster.dynamics(run.hosts[0], state.cycle)
        window = Window(whole.background, whole.perturbations, len(run.states), schedule.slot, dynamics)
        return replace(prior, window=window)
