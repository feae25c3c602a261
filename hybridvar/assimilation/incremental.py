"""Solve a variational analysis by outer loops that linearise, around inner loops that minimise.

The methods differ only in what carries the increment through the window, that is, in the map from the control vector
to the increment at every time.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array, padded_size
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.forecast import Window
from hybridvar.assimilation.preconditioning import preconditioner_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import HybridCovariance, ensemble_covariance
from hybridvar.covariance.explicit import ExplicitRoot
from hybridvar.covariance.scaled import scaled
from hybridvar.covariance.window import Independent, Persistent
from hybridvar.errors import DivergenceError
from hybridvar.limits import require_small_control
from hybridvar.observations import Operator
from hybridvar.observations.bias import BiasControl
from hybridvar.progress import working_on
from hybridvar.variational import Minimum
from hybridvar.variational.cost import misfit, terms_of
from hybridvar.variational.problem import LinearProblem, Parameters
from hybridvar.variational.propagated import Propagated, trajectory

# The most outer loops, unless they are configured. They end sooner once nothing changes.
_LOOPS_WITH_A_MODEL = 2
_LOOPS_WITH_AN_OPERATOR = 20
_HALVINGS = 5  # of a step that makes the nonlinear J worse


@dataclass(frozen=True)
class Guess:
    """A Guess holds a control vector, and the states that it stands for."""

    control: Array
    states: Array  # stacked like the window
    parts: dict[str, Array]  # each covariance's share of the increment, where that is a sum
    residual: Array | None = None  # as `Problem.residual` gives it, if that has been worked out


def persistent(scheme: Scheme, window: Window) -> HybridCovariance:
    """Return the map of 3D-Var and FGAT, whose increment is the same at every time."""
    members = None if window.perturbations is None else window.perturbations[:, window.fields()]
    covariance = scheme.covariance(members, window.shifted)
    if window.times == 1:
        return covariance
    parts = tuple(Persistent(part, scheme.space.shape[0], window.times) for part in covariance.parts)
    amplitudes = tuple(np.tile(amplitude, window.times) for amplitude in covariance.amplitudes)
    return replace(covariance, parts=parts, amplitudes=amplitudes)


def carried_by_members(scheme: Scheme, window: Window) -> HybridCovariance:
    """Return the map of 4DEnVar, whose α is the same at every time, and multiplies the members of that time."""
    covariance = persistent(scheme, window)
    if window.times == 1 or scheme.localization is None or window.perturbations is None:
        return covariance
    localization = scheme.localization.repeated(window.times)
    ensemble = ensemble_covariance(scheme.space.repeated(window.times), window.perturbations, localization)
    return replace(covariance, parts=(*covariance.parts[:-1], scaled(ensemble, scheme.ensemble_root, window.times)))


def carried_by_model(scheme: Scheme, window: Window) -> Propagated:
    """Return the map of 4D-Var, whose tangent linear carries the increment from the start of the window."""
    assert window.dynamics is not None
    first = window.fields(0)
    members = None if window.perturbations is None else window.perturbations[:, first]
    model_error = Independent(scheme.model_error, window.times - 1) if scheme.model_error else None
    return Propagated(window.background[first], scheme.covariance(members), model_error, window.dynamics)


class Problem:
    """A Problem is one variational analysis of the reports that passed the checks. Its model and H may be nonlinear.

    With a `bias`, the control values of the biases follow those of the state. If the departures' `operator` takes the
    states of this window, it serves as the `first_tangent`. Where the states hold only some elements of the fields,
    `on_grid` is the scheme that knows their places.
    """

    def __init__(
        self,
        scheme: Scheme,
        window: Window,
        departures: Departures,
        bias: BiasControl | None = None,
        first_tangent: Operator | None = None,
        on_grid: Scheme | None = None,
    ) -> None:
        assert scheme.variational is not None
        self.scheme = scheme
        self.window = window
        self.departures = departures
        self.bias = bias
        self._first_tangent = first_tangent
        self.observations = departures.used_reports
        self.observer = departures.observer[departures.used]
        self.error = departures.error
        self.method = scheme.variational.for_errors(departures.least_error)
        self.huber = self.method.huber
        self.control = self.method.carry(scheme, window)
        self._preconditioner = preconditioner_of(on_grid or scheme, departures)
        if isinstance(self.control, Propagated):  # a model holds constants of its own, in double precision
            self.method = self.method.in_double
            self._preconditioner = None  # which knows nothing of the model

        state_size = sum(self.control.sizes)
        require_small_control(state_size)
        self.of_state = slice(state_size)
        self.of_bias = slice(state_size, None)
        self._biases = Parameters(Operator.of(bias.index, bias.weight), padded_size(bias.size, 64)) if bias else None
        bias_size = self._biases.size if self._biases else 0
        self.background = Guess(np.zeros(state_size + bias_size), window.background, {})

    def guess(self, control: Array) -> Guess:
        """Return the states that a control vector gives, by the nonlinear model if there is one."""
        if isinstance(self.control, Propagated):
            return Guess(control, np.asarray(trajectory(self.control, control[self.of_state])), {})
        if self.method.is_used_once and (in_numpy := ExplicitRoot.of(self.control)):
            parts = in_numpy.increments(control[self.of_state], self.window.background.shape)
        else:
            parts = self.control.increments(control[self.of_state])
        return Guess(control, self.window.background + sum(parts.values()), parts)

    def residual(self, guess: Guess) -> Array:
        """Return observed minus the guess, less any change in the biases."""
        if guess.residual is not None:
            return guess.residual
        residual = self.observations.value - self.observer(guess.states)
        return residual - self.bias(guess.control[self.of_bias]) if self.bias else residual

    def _with_residual(self, guess: Guess) -> Guess:
        """Return the guess with its residual, so that H is applied to it only once."""
        return replace(guess, residual=self.residual(guess))

    def value(self, guess: Guess) -> float:
        """Return J with the nonlinear model and operators."""
        return guess.control @ guess.control / 2 + misfit(self.error.whiten(self.residual(guess)), self.huber)

    @property
    def is_linear(self) -> bool:
        """Return whether one inner loop solves it."""
        return not (isinstance(self.control, Propagated) or self.observer.parts)

    def _tangent(self, guess: Guess) -> Operator:
        """Return the tangent of H at a guess."""
        if guess is self.background and self._first_tangent is not None and self.observer.parts:
            return self._first_tangent[self.departures.used]
        return self.observer.linearised(guess.states)

    def linearised(self, guess: Guess) -> LinearProblem:
        """Return the linear problem about a guess."""
        root: Any = self.control
        if isinstance(root, Propagated):
            root = replace(root, about=guess.control[self.of_state])
        return LinearProblem(
            space=self.scheme.space.repeated(self.window.times),
            B=root,
            H=self._tangent(guess),
            R=self.error,
            d=self.residual(guess),
            guess=None if guess is self.background else guess.control,
            parameters=self._biases,
            huber=self.huber,
            preconditioner=self._preconditioner,
        )

    def _inner_loop(self, guess: Guess) -> Minimum:
        """Solve the linear problem about a guess. The term of the biases counts as a part of J_o."""
        minimum = self.linearised(guess).solve(self.method)
        covariances = len(self.control.sizes)
        terms = np.column_stack([minimum.terms[:, :covariances], minimum.terms[:, covariances:].sum(axis=1)])
        return replace(minimum, terms=terms)

    def _step_towards(self, guess: Guess, control: Array) -> Guess:
        """Take an inner loop's step, and halve it while it makes the nonlinear J worse. In the end, take no step."""
        if not np.isfinite(control).all():
            raise DivergenceError(
                "the minimisation stopped being finite. Run 'hybridvar check', or shorten the window."
            )
        value_before = self.value(guess) * (1 + 1e-12)
        for halvings in range(_HALVINGS + 1):
            moved = self._with_residual(self.guess(guess.control + (control - guess.control) / 2**halvings))
            if self.value(moved) <= value_before:
                return moved
        return guess

    def _outer_loops(self) -> tuple[Guess, list[Minimum], bool]:
        """Linearise and minimise in turn. Return the last guess, each inner loop, and whether the loops settled."""
        has_model = isinstance(self.control, Propagated)
        most = self.method.outer_loops or (_LOOPS_WITH_A_MODEL if has_model else _LOOPS_WITH_AN_OPERATOR)
        is_counted = has_model or self.method.outer_loops is not None  # a set number of loops is part of the method
        self.background = self._with_residual(self.background)
        guess = self.background
        inner_loops: list[Minimum] = []
        for _ in range(most):
            inner_loops.append(self._inner_loop(guess))
            if not inner_loops[-1].iterations:
                return guess, inner_loops, True
            moved = self._step_towards(guess, inner_loops[-1].control)
            if moved is guess:
                return guess, inner_loops, False
            guess = moved
            if not is_counted and sum(not loop.converged for loop in inner_loops) > 1:
                break  # more loops would only take as long
        return guess, inner_loops, is_counted

    @working_on("Minimising")
    def solve(self) -> tuple[Guess, Minimum]:
        """Return the analysis, and the course of its minimisation."""
        if self.is_linear:
            minimum = self._inner_loop(self.background)
            return self.guess(minimum.control), minimum
        guess, inner_loops, settled = self._outer_loops()
        terms = np.concatenate([inner_loops[0].terms, *(loop.terms[1:] for loop in inner_loops[1:])])
        terms[-1] = terms_of(guess.control, self.control.sizes, self.value(guess))
        converged = settled and inner_loops[-1].converged
        seconds = sum(loop.seconds for loop in inner_loops)
        if guess is self.background:
            guess = self.guess(guess.control)
        return guess, Minimum(guess.control, terms, converged, seconds)
