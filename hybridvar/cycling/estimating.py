"""An experiment that estimates some of its model's parameters. Each cycle forecasts with the latest estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array, is_sound
from hybridvar.assimilation.estimates import ParameterEstimate, shifted, updated
from hybridvar.assimilation.forecast import Forecast
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.forecasting import Trajectories
from hybridvar.cycling.methods import Assimilated
from hybridvar.cycling.state import State
from hybridvar.diagnostics.scores import Scores
from hybridvar.errors import DivergenceError
from hybridvar.filters.base import CycleContext
from hybridvar.geometry.amounts import transformed
from hybridvar.models import Model, forecast
from hybridvar.observations import Observations


@dataclass(frozen=True)
class Unknowns:
    """Unknowns describe the n parameters that are estimated."""

    names: list[str]
    mean: Array  # (n,): the first guess
    sigma: Array  # its standard deviation
    drift: Array  # the standard deviation of each parameter's change in a cycle
    with_values: Callable[[Model, Array], Model]  # gives a model the step that these values of the parameters make


class Estimating(Experiment):
    """Estimating is an `Experiment` whose `model` has the parameters of the state that it was last given."""

    def __init__(self, *parts: Any, unknowns: Unknowns, **more_parts: Any) -> None:
        """Keep the parameters that are to be estimated, beside the parts of any experiment."""
        super().__init__(*parts, **more_parts)
        self.unknowns = unknowns
        self._first_model = self.model

    def _model_with(self, values: Array) -> Model:
        """Return the model with these values of the parameters."""
        return self.unknowns.with_values(self._first_model, values)

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return the coordinates of the scores, with the parameters' names, and their attributes."""
        coords, attrs = super().labels()
        return coords | {"parameter": self.unknowns.names}, attrs

    def start(self) -> State:
        """Return the state before the first cycle, whose error is independent of the first guess's."""
        unknowns = self.unknowns
        sensitivity = np.zeros((len(unknowns.names), *self.model.space.shape))
        estimate = ParameterEstimate(unknowns.mean, np.diag(unknowns.sigma**2), sensitivity)
        return replace(super().start(), estimate=estimate)

    def _use_estimate_of(self, state: State) -> None:
        """Give the model the parameters of a state."""
        assert state.estimate is not None
        self.forecaster.model = self._model_with(state.estimate.mean)

    def forecast(self, state: State) -> Trajectories:
        """Forecast the truth, and with the estimated parameters all the states, through the next window."""
        self._use_estimate_of(state)
        return super().forecast(state)

    def growth(self, state: State) -> dict[float, Array]:
        """Return the growth of the analysis perturbations, with the estimated parameters."""
        self._use_estimate_of(state)
        return super().growth(state)

    def _sensitivities(self, estimate: ParameterEstimate, start: Array, done: int, first_slot: int) -> Array:
        """Return the sensitivity (slots, n, fields, ny, nx) from a slot, where the state is `start`, to the last.

        Each is the difference that one standard deviation of a parameter makes to the forecast. Unlike a derivative,
        that stays bounded however long there are no reports.
        """
        space = self.model.space

        def trajectory(model: Model, state: Array) -> Array:
            states = [state[None]]
            for slot in range(first_slot, self.slots):
                time = self.forecaster.time(done, slot)
                states.append(forecast(model, states[-1], slots=self.slots, time=time)[0])
            return transformed(space, np.concatenate(states))

        reference = trajectory(self.model, start)
        by_parameter = []
        for number, spread in enumerate(estimate.spread):
            values = estimate.mean.copy()
            values[number] += spread
            moved = space.transforms.inverse(reference[0] + spread * estimate.sensitivity[number])
            changed = trajectory(self._model_with(values), np.clip(moved.T, *self.scheme.bounds).T)
            if not is_sound(changed):
                raise DivergenceError(
                    f"the forecast with {self.unknowns.names[number]} = {values[number]:.4g} blew up in cycle "
                    f"{done + 1}. Try a smaller sigma under model.estimate."
                )
            by_parameter.append((changed - reference) / spread)
        return np.stack(by_parameter, axis=1)

    def _assimilate(
        self, state: State, run: Trajectories, prior: Forecast, reports: Observations, context: CycleContext
    ) -> Assimilated:
        """Analyse the prior by the method, and then correct the parameters and the state together."""
        assimilated = super()._assimilate(state, run, prior, reports, context)
        assert state.estimate is not None
        before = state.estimate.drifted(self.unknowns.drift)
        by_slot = self._sensitivities(before, state.states[0], state.cycle, first_slot=0)
        sensitivity = np.concatenate(by_slot, axis=1) if prior.window else by_slot[self.slot]

        after = updated(replace(before, sensitivity=sensitivity), assimilated.analysis)
        shift = np.tensordot(after.mean - before.mean, after.sensitivity, 1)
        analysis = shifted(assimilated.scheme, prior, assimilated.analysis, shift)
        self.forecaster.model = self._model_with(after.mean)

        after = replace(after, sensitivity=after.sensitivity[:, prior.whole.fields()])
        if self.slot < self.slots:
            after = replace(after, sensitivity=self._sensitivities(after, analysis.state, state.cycle, self.slot)[-1])
        scores: Scores = {"estimate": (("parameter",), after.mean), "estimate_spread": (("parameter",), after.spread)}
        return replace(assimilated, analysis=analysis, estimate=after, scores=assimilated.scores | scores)
