"""The Kalman filters and the smoother, slot by slot through one window."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.departures import Departures, Forecast, departures_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance.dense import leading_modes, times
from hybridvar.errors import DivergenceError, InputError
from hybridvar.filters.kalman import Full, Link, Reduced, smooth
from hybridvar.filters.rescaling import clip
from hybridvar.limits import require_few_observations, require_small_state
from hybridvar.models.dynamics import Dynamics, propagate
from hybridvar.observations import Observations, Status


@dataclass(frozen=True)
class Filtered:
    analysis: Analysis
    covariance: Array  # at the end of the window
    background: Array  # there, before the last update
    variances: Array  # of that background and of the analysis, stacked


def through_the_window(departures: Departures, states: Array, clipped: tuple[Array, Array]) -> Analysis:
    """From the analysis at every time, and what was clipped at the last."""
    residual = departures.residual(np.concatenate(states))
    return Analysis(states[-1], None, departures, residual, {"analysis": clipped}, window=states)


class Sequential:
    def __init__(self, scheme: Scheme, name: str, inflation: float, rank: int | None, is_linear: bool, smooths: bool):
        """With a `rank` only so many modes are kept. `is_linear` refuses a model or an operator that is not."""
        self.scheme, self.name, self.is_linear, self.smooths = scheme, name, is_linear, smooths
        self.unit, noise = scheme.unit, scheme.model_error
        self.rank = rank and min(rank, len(self.unit))
        self.filter: Full | Reduced
        if self.rank:
            self.filter = Reduced(leading_modes(noise, self.rank, self.unit) if noise else None, inflation, self.unit)
        else:
            require_small_state(f"method {name}", scheme.space, "rrkf, letkf or weak_4dvar")
            self.filter = Full(times(noise, np.eye(len(self.unit))) if noise else 0.0, inflation)

    def first_covariance(self, dynamics: Dynamics, state: Array) -> Array:
        """The static one."""
        assert self.scheme.static is not None
        if self.is_linear:
            column = self.unit[:, None] * np.random.default_rng(0).standard_normal((state.size, 1))
            one, other = (propagate(dynamics, at, column)[1] for at in (state, state + column.reshape(state.shape)))
            if np.abs(one - other).max() > 1e-9 * np.abs(one).max():
                raise InputError("method kf needs a linear model, and this one is not. Use ekf.")
        if self.rank:
            return leading_modes(self.scheme.static, self.rank, self.unit)
        return times(self.scheme.static, np.eye(state.size))

    def assimilate(self, forecast: Forecast, observations: Observations, covariance: Array) -> Filtered:
        """The observations are checked against the forecast from the start of the window, as for every method."""
        scheme, window, departures = self.scheme, forecast.whole, departures_of(self.scheme, forecast, observations)
        observations, used = departures.observations, departures.used
        if self.is_linear and departures.observer[used].parts:
            raise InputError("method kf needs observations of the state's own variables. Use ekf.")
        states, dynamics = window.background.reshape(window.times, *scheme.space.shape).copy(), window.dynamics
        assert dynamics is not None
        stack, links, moves = states.reshape(window.background.shape), [], []
        for slot in range(1, window.times):
            background, moved, dynamics = propagate(dynamics, states[slot - 1], self.filter.columns(covariance))
            if not (np.isfinite(background).all() and np.all(np.abs(moved) < 1e100)):
                raise DivergenceError("the Kalman filter blew up. Try less inflation, or more slots.")
            earlier, covariance, states[slot] = covariance, self.filter.forecast(covariance, moved), background
            prior = self.filter.variance(covariance)
            links += [Link(earlier @ moved.T, background.ravel(), covariance)] if self.smooths else []
            if (rows := np.flatnonzero((departures.status == Status.USED) & (observations.slot == slot))).size:
                if not self.rank:
                    require_few_observations(self.name, len(rows), "rrkf or letkf")
                observer, error = departures.observer[rows], observations[rows].covariance
                operator = error.whiten(observer.linearised(stack).matrix(background.size).toarray())
                innovation = error.whiten(observations.value[rows] - observer(stack))
                increment, covariance = self.filter.update(covariance, operator, innovation)
                states[slot] += increment.reshape(background.shape)
            moves.append(clip(states[slot], *scheme.bounds, None))
        if links:
            states[:] = np.reshape(smooth(list(states.reshape(window.times, -1)), links), states.shape)
            clip(states, *scheme.bounds, None)

        variances = np.reshape([prior, self.filter.variance(covariance)], (2, *background.shape))
        return Filtered(through_the_window(departures, states, moves[-1]), covariance, background, variances)
