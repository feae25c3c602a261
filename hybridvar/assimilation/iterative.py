"""Run the iterative ensemble Kalman smoother (Sakov, Oliver and Bertino 2012; Bocquet and Sakov 2014).

With A the perturbations at the start of the window over √(K − 1), it minimises by Gauss-Newton

    J(w) = ½ wᵀw + ½ |R^−½ (y − H M(x̄ + A w))|²

The members are run again about each guess, with the spread A T of the analysis so far. Their differences at the
reports, times T⁻¹, are the slopes V of H M. So the model needs no adjoint.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, Tensor, is_sound
from hybridvar.assimilation.analysis import Analysis, assimilate_sampled
from hybridvar.assimilation.departures import departures_of
from hybridvar.assimilation.forecast import Forecast, Window
from hybridvar.assimilation.in_memory import ForecastInMemory
from hybridvar.assimilation.scheme import Scheme
from hybridvar.errors import DivergenceError
from hybridvar.filters.base import CycleContext, Filter, Prior
from hybridvar.filters.gain import AtElements, FactoredGain, global_blocks
from hybridvar.filters.rescaling import centred
from hybridvar.filters.transform import Transform
from hybridvar.geometry.amounts import transformed
from hybridvar.models import forecast
from hybridvar.observations import Observations, Observer
from hybridvar.observations.errors import whitening_matrix
from hybridvar.variational.lbfgs import NO_MINIMUM


@dataclass(frozen=True)
class _Reruns:
    """_Reruns runs combinations of the members through one window again."""

    window: Window
    hosts: Array | None  # of the members, at its start

    def _trajectories(self, starts: Array) -> Array:
        """Return the trajectories of the first members from these starts, stacked as the window is.

        A copy of the first stands in for the control, so that each has its usual place, on which any noise depends.
        """
        dynamics = self.window.dynamics
        assert dynamics is not None
        model = dynamics.model
        places = np.r_[0, : len(starts)]
        hosts = None if self.hosts is None else self.hosts[places]
        by_time = [model.space.transforms.inverse(starts[places])]
        for slot in range(dynamics.slots):
            time = dynamics.time + slot * model.seconds / dynamics.slots
            states, hosts = forecast(model, by_time[-1], hosts, dynamics.slots, time)
            by_time.append(states)
        if not is_sound(by_time[-1]):
            raise DivergenceError("a member blew up while ienks iterated. Try a shorter cycle, or less inflation.")
        return transformed(model.space, np.concatenate(by_time, axis=1)[1:])

    @cached_property
    def _are_forced_apart(self) -> bool:
        """Return whether members part even from one start, as they do with hosts or with a model's noise."""
        assert self.window.dynamics is not None
        if self.window.dynamics.model.traced or self.hosts is not None:
            return self.hosts is not None
        start = self.window.background[self.window.fields(0)]
        return not np.array_equal(*self._trajectories(np.stack([start, start])))

    def __call__(self, weights: Array) -> Array:
        """Return the trajectories of new members, each with a row of weights (K, K) on the old perturbations.

        A member keeps its host and its noise. Their effect is combined by the same weights, as if it were linear.
        """
        assert self.window.perturbations is not None
        at_start = self.window.fields(0)
        starts = self.window.background[at_start] + np.tensordot(weights, self.window.perturbations[:, at_start], 1)
        trajectories = self._trajectories(starts)
        if self._are_forced_apart:
            forced = centred(self._trajectories(np.broadcast_to(starts.mean(axis=0), starts.shape)))
            trajectories = trajectories + np.tensordot(weights - np.eye(len(weights)), forced, 1)
        return trajectories


@dataclass(frozen=True)
class _MembersRun:
    """A _MembersRun holds the members' run about one value of w."""

    trajectories: Array  # (K, times · fields, ny, nx)
    transform: Array  # T, by which their perturbations at the start came from the forecast's
    slopes: Array  # V, (p, K)
    iterations: int


@dataclass(frozen=True)
class IterativeSmoother(Filter):
    """The IterativeSmoother stops after so many `iterations`, or at a step under `tolerance` times its spread."""

    iterations: int
    tolerance: float
    reruns: _Reruns | None = None  # of one window, like the next two
    observer: Observer | None = None  # H of the reports that are used
    steps_taken: list[int] = field(default_factory=list)  # by each minimisation

    name = "ienks"
    is_linear = False

    def _minimum(self, prior: Prior) -> _MembersRun:
        """Minimise J, starting from the forecast."""
        assert self.reruns and self.observer and prior.departures, "ienks is run by `smoothed`"
        window = self.reruns.window
        error = prior.departures.error
        trajectories = window.background + window.perturbations
        members = len(trajectories)
        weights = np.zeros(members)
        transform = np.eye(members)
        for iteration in range(self.iterations + 1):
            modelled = self.observer(trajectories)
            if not is_sound(modelled):
                raise DivergenceError("an observation operator failed on a member while ienks iterated.")
            residual = error.whiten(prior.observations.value - modelled.mean(axis=0))
            slopes = error.whiten(np.linalg.solve(transform, centred(modelled)).T) / np.sqrt(members - 1)
            step, next_transform = Transform().solve(slopes.T @ slopes, residual @ slopes - weights)
            is_small = np.linalg.norm(np.linalg.solve(next_transform, step)) < self.tolerance
            if iteration == self.iterations or (iteration and is_small):
                break
            weights = weights + step
            transform = next_transform
            trajectories = self.reruns(transform + weights / np.sqrt(members - 1))
        return _MembersRun(trajectories, transform, slopes, iteration)

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """Return the increment of the mean and the perturbations of the last run, at the times that the prior has."""
        minimum = self._minimum(prior)
        assert self.reruns is not None
        self.steps_taken.append(minimum.iterations)
        increment = minimum.trajectories.mean(axis=0) - self.reruns.window.background
        last_fields = slice(-prior.perturbations.shape[1], None)
        return increment[last_fields], centred(minimum.trajectories[:, last_fields])

    def gain(self, prior: Prior, members_at: AtElements) -> FactoredGain:
        """Return the ETKF's gain, with the slopes at the minimum in place of the forecast's perturbations."""
        assert prior.departures is not None
        minimum = self._minimum(prior)
        slopes = minimum.slopes
        reports, members = slopes.shape
        of_states = np.linalg.solve(minimum.transform, centred(minimum.trajectories).reshape(members, -1)).T
        right = np.linalg.solve(np.eye(members) + slopes.T @ slopes, slopes.T).T / np.sqrt(members - 1)
        blocks = global_blocks(lambda elements: of_states[elements], reports)
        return FactoredGain(blocks, right, whitening_matrix(prior.departures.error))


def smoothed(
    scheme: Scheme, prior: Forecast, observations: Observations, context: CycleContext, hosts: Array | None
) -> Analysis:
    """Analyse a window by the scheme's iterative smoother. `hosts` drive the members from the window's start.

    The reports are checked once, against the forecast.
    """
    scheme = scheme.adapted(prior.perturbations)
    assert isinstance(scheme.filter, IterativeSmoother)
    departures = departures_of(scheme, prior, observations)
    smoother = replace(
        scheme.filter, reruns=_Reruns(prior.whole, hosts), observer=departures.exact[departures.used], steps_taken=[]
    )
    analysis = assimilate_sampled(replace(scheme, filter=smoother), ForecastInMemory(prior, departures), context)
    iterations = smoother.steps_taken[-1] if smoother.steps_taken else 0
    return replace(analysis, minimum=replace(NO_MINIMUM, terms=np.zeros((iterations + 1, 0))))
