"""Run the Kalman filters and the smoother through one window, slot by slot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis, analysed_departures, with_original_departures
from hybridvar.assimilation.bounding import bound, bound_state
from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.in_memory import ForecastInMemory
from hybridvar.assimilation.kalman_gain import SequentialGain, Slot, SlotReports
from hybridvar.assimilation.original_units import original_states
from hybridvar.assimilation.revised_errors import with_estimated_errors
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance.dense import covariance_times, leading_modes
from hybridvar.errors import DivergenceError, InputError
from hybridvar.filters.kalman import Full, Link, Reduced, smooth
from hybridvar.limits import require_few_observations, require_small_state
from hybridvar.models.dynamics import Dynamics, propagate
from hybridvar.observations import Observations, Status

_BLOWN_UP = 1e100  # a propagated covariance of this size is about to overflow


@dataclass(frozen=True)
class Filtered:
    """Filtered holds what a Kalman filter makes of one window."""

    analysis: Analysis
    covariance: Array  # at the end of the window
    background: Array  # there, before the last update. It is transformed, like the covariance and the variances.
    variances: Array  # of that background and of the analysis, stacked


def through_the_window(
    scheme: Scheme, forecast: Forecast, departures: Departures, states: Array, clipped: tuple[Array, Array]
) -> Analysis:
    """Return the analysis that these states make, one for each time. `clipped` is what was moved at the last.

    Any biases of the reports are fitted to what the states leave of the departures.
    """
    window = forecast.whole
    stack = np.concatenate(states)
    amounts = original_states(scheme, states)
    fields = amounts.reshape(stack.shape)
    residual, biases = analysed_departures(
        scheme,
        forecast.biases,
        departures,
        solution=None,
        background=window.background,
        states=stack,
        fields=fields,
        times=window.times,
    )
    analysis = Analysis(amounts[-1], None, departures, residual, {"analysis": clipped}, window=amounts, biases=biases)
    return with_original_departures(scheme, ForecastInMemory(forecast, departures), analysis, stack, fields)


def with_final_errors(filtered_with: Callable[[Departures], Filtered], departures: Departures) -> Filtered:
    """Filter a window, and do so again if that has given an estimate of the reports' errors."""
    filtered = filtered_with(departures)
    estimated = with_estimated_errors(departures, filtered.analysis.as_analysed.residual[departures.used])
    return filtered if estimated is None else filtered_with(estimated)


class KalmanFilter:
    """A KalmanFilter carries the covariance of the state's error from one slot to the next.

    With a `rank` only so many modes are kept. `is_linear` refuses a model or an operator that is not, and `smooths`
    also corrects the earlier times of the window.
    """

    def __init__(self, scheme: Scheme, name: str, inflation: float, rank: int | None, is_linear: bool, smooths: bool):
        self.scheme = scheme
        self.name = name
        self.is_linear = is_linear
        self.smooths = smooths
        self.unit = scheme.unit
        self.rank = rank and min(rank, len(self.unit))
        model_error = scheme.model_error
        self.filter: Full | Reduced
        if self.rank:
            modes = leading_modes(model_error, self.rank, self.unit) if model_error else None
            self.filter = Reduced(modes, inflation, self.unit)
        else:
            require_small_state(f"method {name}", scheme.space, "rrkf, letkf or weak_4dvar")
            self.filter = Full(covariance_times(model_error, np.eye(len(self.unit))) if model_error else 0.0, inflation)

    def _require_linear(self, dynamics: Dynamics, state: Array) -> None:
        """Refuse a model whose tangent linear differs between two states."""
        change = self.unit[:, None] * np.random.default_rng(0).standard_normal((state.size, 1))
        here = propagate(dynamics, state, change)[1]
        there = propagate(dynamics, state + change.reshape(state.shape), change)[1]
        if np.abs(here - there).max() > 1e-9 * np.abs(here).max():
            raise InputError("method kf needs a linear model, and this one is not. Use ekf.")

    def first_covariance(self, dynamics: Dynamics, state: Array) -> Array:
        """Return the static covariance, as a matrix or as its leading modes, for the first cycle to start from."""
        assert self.scheme.static is not None
        if self.is_linear:
            self._require_linear(dynamics, state)
        if self.rank:
            return leading_modes(self.scheme.static, self.rank, self.unit)
        return covariance_times(self.scheme.static, np.eye(state.size))

    def _reports_of(self, slot: int, departures: Departures, stack: Array) -> SlotReports | None:
        """Compare the reports of one slot with the stacked states. Return None if it has none."""
        rows = np.flatnonzero((departures.status == Status.USED) & (departures.observations.slot == slot))
        if not rows.size:
            return None
        if not self.rank:
            require_few_observations(self.name, len(rows), "rrkf or letkf")
        observer = departures.observer[rows]
        reports = departures.observations[rows]
        operator = observer.linearised(stack).matrix(self.scheme.space.size)
        return SlotReports(rows, operator, reports.covariance, reports.value - observer(stack))

    def _update(self, reports: SlotReports, covariance: Array) -> tuple[Array, Array]:
        """Return the flat increment from the reports of one slot, and the covariance after them."""
        whiten = reports.error.whiten
        return self.filter.update(covariance, whiten(reports.operator.toarray()), whiten(reports.innovation))

    def assimilate(self, forecast: Forecast, observations: Observations, covariance: Array) -> Filtered:
        """Filter one window. The reports are checked against the forecast from its start, as for every method.

        The checks go by the static covariance, since the filter's own is not known until the earlier slots are done.
        """
        static_alone = replace(self.scheme, weights={"static": np.ones(self.scheme.space.shape[0])})
        departures = departures_of(static_alone, forecast, observations)
        if self.is_linear and departures.observer[departures.used].parts:
            raise InputError("method kf is linear, so it needs observations of the state's own variables. Use ekf.")
        return with_final_errors(partial(self._filtered, forecast, covariance), departures)

    def _filtered(self, forecast: Forecast, covariance: Array, departures: Departures) -> Filtered:
        """Forecast and update slot by slot, from the covariance at the start of the window."""
        scheme = self.scheme
        window = forecast.whole
        dynamics = window.dynamics
        assert dynamics is not None
        states = window.background.reshape(window.times, *scheme.space.shape).copy()
        stack = states.reshape(window.background.shape)  # the same values, as H takes them

        links = []
        slots = []
        for slot in range(1, window.times):
            earlier_dynamics = dynamics
            background, propagated, dynamics = propagate(dynamics, states[slot - 1], self.filter.columns(covariance))
            if not (np.isfinite(background).all() and np.all(np.abs(propagated) < _BLOWN_UP)):
                raise DivergenceError("the Kalman filter blew up. Try less inflation, or more slots.")
            earlier_covariance = covariance
            forecast_covariance = self.filter.forecast(earlier_covariance, propagated)
            covariance = forecast_covariance
            states[slot] = background
            background_variance = self.filter.variance(covariance)
            if self.smooths:
                links.append(Link(earlier_covariance @ propagated.T, background.ravel(), covariance))
            if reports := self._reports_of(slot, departures, stack):
                increment, covariance = self._update(reports, covariance)
                states[slot] += increment.reshape(background.shape)
            clipped = bound_state(scheme, states[slot], background)
            slots.append(
                Slot(
                    dynamics=earlier_dynamics,
                    start=states[slot - 1].copy(),
                    forecast_covariance=forecast_covariance,
                    analysis_covariance=covariance,
                    reports=reports,
                )
            )
        if links:
            smoothed = smooth(list(states.reshape(window.times, -1)), links)
            states[:] = np.reshape(smoothed, states.shape)
            transforms = scheme.space.transforms
            bound(states, scheme.bounds, caps=(), forecast=background.__getitem__, mask=None, transforms=transforms)

        variances = np.reshape([background_variance, self.filter.variance(covariance)], (2, *background.shape))
        analysis = through_the_window(scheme, forecast, departures, states, clipped)
        gain = SequentialGain(self.filter, departures, slots, links, stack)
        return Filtered(replace(analysis, gain=gain), covariance, background, variances)
