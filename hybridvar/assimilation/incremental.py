"""The variational methods: outer loops that linearise, around inner loops that minimise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array, padded_size
from hybridvar.assimilation.departures import Departures, Window
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import HybridCovariance, ensemble_covariance
from hybridvar.covariance.scaled import scaled
from hybridvar.covariance.window import Independent, Persistent
from hybridvar.errors import DivergenceError
from hybridvar.limits import require_small_control
from hybridvar.observations.bias import BiasControl
from hybridvar.variational import CostFunction, Minimum, cost_function
from hybridvar.variational.cost import about, misfit, terms_of, with_parameters
from hybridvar.variational.propagated import Propagated, trajectory

_OUTER_LOOPS = {"adjoint": 2, "operator": 20}  # unless configured; they end sooner once nothing changes
_HALVINGS = 5


@dataclass(frozen=True)
class Guess:
    control: Array
    states: Array  # stacked like the window
    parts: dict[str, Array]  # each covariance's share of the increment, where that is a sum


# The map from the control vector to the increment at every time is all that sets the variational methods apart.


def persistent(scheme: Scheme, window: Window) -> HybridCovariance:
    """The increment is the same at every time."""
    members = None if window.perturbations is None else window.perturbations[:, window.fields()]
    now = scheme.covariance(members, window.shifted)
    if window.times == 1:
        return now
    parts = tuple(Persistent(part, scheme.space.shape[0], window.times) for part in now.parts)
    return replace(now, parts=parts, amplitudes=tuple(np.tile(own, window.times) for own in now.amplitudes))


def carried_by_members(scheme: Scheme, window: Window) -> HybridCovariance:
    """α is the same at every time, and multiplies the members of that time."""
    whole = persistent(scheme, window)
    if window.times == 1 or scheme.localization is None or window.perturbations is None:
        return whole
    localization = scheme.localization.repeated(window.times)
    ensemble = ensemble_covariance(scheme.space.repeated(window.times), window.perturbations, localization)
    return replace(whole, parts=(*whole.parts[:-1], scaled(ensemble, scheme.ensemble_root, window.times)))


def carried_by_model(scheme: Scheme, window: Window) -> Propagated:
    """The tangent linear carries the increment from the start of the window."""
    assert window.dynamics is not None
    first, members = window.fields(0), window.perturbations
    noise = Independent(scheme.model_error, window.times - 1) if scheme.model_error else None
    covariance = scheme.covariance(None if members is None else members[:, first])
    return Propagated(window.background[first], covariance, noise, window.dynamics)


class Problem:
    """One analysis with the observations that passed the checks."""

    def __init__(self, scheme: Scheme, window: Window, departures: Departures, bias: BiasControl | None = None) -> None:
        """With a `bias`, its control values follow those of the state."""
        self.scheme, self.window, used = scheme, window, departures.used
        self.given = departures
        self.observations, self.observer = departures.observations[used], departures.observer[used]
        assert scheme.variational is not None
        self.method, self.bias = scheme.variational.for_errors(departures.least_error), bias
        self.control, self.huber = self.method.carry(scheme, window), self.method.huber
        require_small_control(size := sum(self.control.sizes))
        self.of_state, self.of_bias = slice(size), slice(size, None)
        self._more = padded_size(bias.size, 64) if bias else 0
        self.background = Guess(np.zeros(size + self._more), window.background, {})

    def guess(self, control: Array) -> Guess:
        if isinstance(self.control, Propagated):
            return Guess(control, np.asarray(trajectory(self.control, control[self.of_state])), {})
        parts = self.control.increments(control[self.of_state])
        return Guess(control, self.window.background + sum(parts.values()), parts)

    def departures(self, guess: Guess) -> Array:
        departures = self.observations.value - self.observer(guess.states)
        return departures - self.bias(guess.control[self.of_bias]) if self.bias else departures

    def value(self, guess: Guess) -> float:
        """J with the nonlinear model and operators."""
        return guess.control @ guess.control / 2 + misfit(self.departures(guess) / self.observations.error, self.huber)

    @property
    def is_linear(self) -> bool:
        return not (isinstance(self.control, Propagated) or self.observer.parts)

    def root_at(self, guess: Guess) -> Any:
        """The linear map from the state's control vector to the increment at every time."""
        control = self.control
        return replace(control, about=guess.control[self.of_state]) if isinstance(control, Propagated) else control

    def linearised(self, guess: Guess, single: bool | None = None) -> CostFunction:
        space, operator = self.scheme.space.repeated(self.window.times), self.observer.linearised(guess.states)
        given = self.departures(guess), self.observations.error, self.huber
        single = self.method.single_precision if single is None else single
        cost = cost_function(space, self.root_at(guess), operator, *given, single)
        if self.bias:
            cost = with_parameters(cost, self.bias.index, self.bias.weight / self.bias.error[:, None], self._more)
        return cost if guess is self.background else about(cost, guess.control)

    def _towards(self, guess: Guess, control: Array) -> Guess:
        """The inner loop's step, halved while the nonlinear J is the worse for it; in the end, no step."""
        if not np.isfinite(control).all():
            raise DivergenceError(
                "the minimisation stopped being finite. Run 'hybridvar check', or shorten the window."
            )
        before = self.value(guess) * (1 + 1e-12)
        for halvings in range(_HALVINGS + 1):
            if self.value(moved := self.guess(guess.control + (control - guess.control) / 2**halvings)) <= before:
                return moved
        return guess

    def _minimised(self, guess: Guess) -> Minimum:
        """The term of the biases counts as a part of J_o."""
        minimum, parts = self.method.minimise(self.linearised(guess), guess.control), len(self.control.sizes)
        return replace(minimum, terms=np.column_stack([minimum.terms[:, :parts], minimum.terms[:, parts:].sum(axis=1)]))

    def solve(self) -> tuple[Guess, Minimum]:
        method, adjoint = self.method, isinstance(self.control, Propagated)
        guess, inner = self.background, []
        if self.is_linear:
            minimum = self._minimised(guess)
            return self.guess(minimum.control), minimum

        settled = adjoint or method.outer_loops is not None  # a set number of loops is part of the method
        for _ in range(method.outer_loops or _OUTER_LOOPS["adjoint" if adjoint else "operator"]):
            inner.append(self._minimised(guess))
            if not inner[-1].iterations:
                settled = True
                break
            guess, last = self._towards(guess, inner[-1].control), guess
            if guess is last:
                settled = False
                break
            if not settled and sum(not each.converged for each in inner) > 1:  # more loops would only take as long
                break
        terms = np.concatenate([inner[0].terms, *(each.terms[1:] for each in inner[1:])])
        terms[-1] = terms_of(guess.control, self.control.sizes, self.value(guess))
        converged, seconds = settled and inner[-1].converged, sum(each.seconds for each in inner)
        guess = self.guess(guess.control) if guess is self.background else guess
        return guess, Minimum(guess.control, terms, converged, seconds)
