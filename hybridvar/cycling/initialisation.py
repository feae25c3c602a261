"""Initialisation lets a forecast start from an analysis without the fast waves that its imbalance would excite.

An incremental update and a digital filter share one form. Each gives the states at the time of the analysis, and
increments that are still to be added, in fixed shares, after the steps that follow. Steps are counted from the
analysis: step 0 begins at its time.

A host's own update excites such waves too, and they enter a limited area through its boundaries. So it is spread over
time likewise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev

from hybridvar.arrays import Array
from hybridvar.filters.rescaling import clip
from hybridvar.models import Model, Nest, forecast
from hybridvar.models.base import hooked_forecast
from hybridvar.models.hooks import Forcing, HostForcing, WeightedSum, for_each


@dataclass(frozen=True)
class Initialised:
    """Initialised holds the control and the members from which forecasts go on, and what is still to be added."""

    states: Array
    increments: Array | None  # whole, of which some shares may have been added already


@dataclass(frozen=True, kw_only=True)
class Initialisation(ABC):
    """An Initialisation turns analyses into increments, and says which share of them follows each time step."""

    model: Model
    bounds: tuple[Array, Array]  # by field
    span: int  # in time steps

    @property
    def steps_before(self) -> int:
        """Return the number of steps before the analysis that are run again, with its increments."""
        return 0

    @abstractmethod
    def shares(self, steps: Array) -> Array:
        """Return the share of an increment that is added after each of these steps."""

    @abstractmethod
    def of(self, analyses: Array, backgrounds: Array, hosts: Array | None, time: float) -> Initialised:
        """Return the increments of these analyses at `time`, and their states unless any steps are run again."""

    def forcing(self, increments: Array | None, states: Array, first: int, steps: int) -> tuple[Forcing, ...]:
        """Return the hook, if one is needed, that adds increments to the first of these states over some steps."""
        shares = self.shares(first + np.arange(steps))
        if increments is None or not shares.any():
            return ()
        return (Forcing.of(increments, states, shares, self.bounds),)


@dataclass(frozen=True, kw_only=True)
class IncrementalUpdate(Initialisation):
    """An IncrementalUpdate adds δx/n after each of n steps, which are centred on the analysis if its window allows."""

    analysis_step: int  # the number of steps from the start of the window to the analysis

    @property
    def steps_before(self) -> int:
        """Return half of the span, or the steps since the start of the window if those are fewer."""
        return min((self.span + 1) // 2, self.analysis_step)

    def shares(self, steps: Array) -> Array:
        """Return 1/n for each step of the span, and 0 for any other."""
        return ((steps >= -self.steps_before) & (steps < self.span - self.steps_before)) / self.span

    def of(self, analyses: Array, backgrounds: Array, hosts: Array | None, time: float) -> Initialised:
        """Return the backgrounds, with each analysis's difference from its own as the increment."""
        return Initialised(backgrounds, analyses - backgrounds)


def dolph_weights(span: int) -> Array:
    """Return the span + 1 weights of the Dolph-Chebyshev filter that stops periods of up to `span` steps.

    Its response at θ radians a step is T(x₀ cos(θ/2)) / T(x₀), where T is the Chebyshev polynomial whose degree is the
    span, and x₀ = 1/cos(π/span). No other filter of this length passes less of those periods: about 9 %.
    """
    polynomial = Chebyshev.basis(span)
    stretch = 1 / np.cos(np.pi / span)
    frequencies = 2 * np.pi * np.arange(span + 1) / (span + 1)
    response = polynomial(stretch * np.cos(frequencies / 2)) / polynomial(stretch)
    return np.fft.fftshift(np.fft.ifft(response).real)


def _with_steady_host(model: Model) -> Model:
    """Return the model with a host that is a state of the area, and that never changes."""
    if model.nest is None:
        return model
    host = Model(model.space, lambda state: state, model.initial, model.steps, model.hours, traced=model.traced)
    return replace(model, nest=Nest(host, (slice(None), slice(None)), model.nest.weight))


@dataclass(frozen=True, kw_only=True)
class DigitalFilter(Initialisation):
    """A DigitalFilter replaces an increment by a low-pass mean of what it changes in a short forecast.

    It filters the analysis and the background alike, and keeps the difference, so that it does not smooth the weather.
    If the model can step backward, the forecast is centred on the analysis, and the boundaries are held meanwhile.
    Otherwise it starts there, and the filter acts in the middle of its span, which is even.
    """

    @cached_property
    def _forward(self) -> Model:
        """Return the model of the forecast around the analysis."""
        return _with_steady_host(self.model)

    @cached_property
    def _backward(self) -> Model:
        """Return the model that runs back in time from the analysis."""
        assert self.model.backward is not None
        return replace(self._forward, step=self.model.backward, hours=-self.model.hours)

    def shares(self, steps: Array) -> Array:
        """Return 1 for the step that ends in the middle of the span, and 0 for any other."""
        return (steps == self.span // 2 - 1).astype(float)

    def _summed(self, model: Model, states: Array, hosts: Array | None, time: float, weights: Array) -> Array:
        """Return the weighted sum of some states and of their forecasts after each step of the span."""
        hook = WeightedSum(weights[0] * states, for_each(states, weights[1:]))
        _, _, (summed,) = hooked_forecast(model, states, hosts, time, self.span, (hook,))
        return summed.total

    def _change(self, states: Array, hosts: Array | None, time: float) -> Array:
        """Return what filtering changes in these states, or in their forecasts if the model cannot step backward."""
        model = self.model
        half = self.span // 2
        weights = dolph_weights(self.span)
        if model.backward is None:
            weights[half] -= 1
            return self._summed(model, states, hosts, time, weights)
        boundaries = None if model.nest is None else np.asarray(model.nest.cut(hosts))
        earlier, _ = forecast(self._backward, states, boundaries, time=time, steps=half)
        start = time - half * model.seconds / model.steps
        return self._summed(self._forward, earlier, boundaries, start, weights) - states

    def of(self, analyses: Array, backgrounds: Array, hosts: Array | None, time: float) -> Initialised:
        """Return the filtered analyses, or the analyses with the increments that filter their forecasts."""
        change = self._change(analyses, hosts, time) - self._change(backgrounds, hosts, time)
        if self.model.backward is None:
            return Initialised(analyses, change)
        filtered = analyses + change
        clip(filtered, *self.bounds, None)
        return Initialised(filtered, None)


@dataclass(frozen=True)
class HostUpdate:
    """A HostUpdate spreads the increments of a limited area's host evenly over the cycle around their time.

    It counts the host's steps. Those may be hours long, so a share that is due at either end of that cycle is halved,
    and the update is not late on average.
    """

    host: Model

    @property
    def steps_before(self) -> int:
        """Return the number of steps before the increments' time that are run again."""
        return self.host.steps // 2

    def forcing(self, increments: Array, hosts: Array, first: int, steps: int) -> tuple[HostForcing, ...]:
        """Return the hook, if one is needed, that adds increments to the first of these hosts over some steps."""
        step_ends = first + 1 + np.arange(steps)
        shares = np.clip((self.host.steps + 1) / 2 - np.abs(step_ends), 0, 1) / self.host.steps
        return (HostForcing.of(increments, hosts, shares, self.host.space.bounds),) if shares.any() else ()

    def rerun(self, earlier: Array, increments: Array, time: float) -> Initialised:
        """Return the hosts at `time`, with the shares that are due by then, from those `steps_before` earlier."""
        host = self.host
        (first_share,) = self.forcing(increments, earlier, -self.steps_before - 1, 1)
        hosts, _ = first_share(0, earlier, earlier)
        for step in range(-self.steps_before, 0):  # singly, as beside the area, so that any noise is the same
            hosts, _ = forecast(host, hosts, time=time + step * host.seconds / host.steps, steps=1)
            (share,) = self.forcing(increments, hosts, step, 1)
            hosts, _ = share(0, hosts, hosts)
        return Initialised(hosts, increments)
