"""The first control and members of a twin experiment, which lie around its truth."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import draw
from hybridvar.covariance.dense import leading_modes
from hybridvar.cycling.source import climate_states, settled_draw
from hybridvar.errors import warn
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space
from hybridvar.geometry.amounts import transformed
from hybridvar.models import Model

_ROUNDING = 1e-9  # relative to a field's largest value


def _agree(first: Array, second: Array) -> Array:
    """Return, for each field of two states, whether they are equal but for rounding."""
    size = np.maximum(np.abs(first), np.abs(second)).max(axis=(1, 2))
    return np.abs(first - second).max(axis=(1, 2)) <= _ROUNDING * size


def _variables_with(space: Space, fields: Array) -> list[str]:
    """Return the names of the variables that have any of the marked fields."""
    return [name for name in space.names if fields[space.fields(name)].any()]


@dataclass(frozen=True)
class TwinStart:
    """A TwinStart draws the control and the members, stacked, as states of a model that has no host."""

    model: Model
    seed: int
    time: float
    truth: Array  # as a state of that model

    def with_climate_errors(self, members: int, size: float) -> Array:
        """Return a control near the truth, and members around it. Their errors are `size` times climate anomalies."""
        earlier, later, *samples = climate_states(self.model, members + 2, self.seed, self.time)
        control = self.truth + size * (later - earlier) / np.sqrt(2)
        mean = sum(samples) / max(members, 1)
        states = np.stack([control, *(control + size * (sample - mean) for sample in samples)])
        return self._without_the_truths_values(states)

    def with_static_errors(self, members: int, scheme: Scheme) -> Array:
        """Return a control whose error is drawn from the static covariance, and members that have its leading modes.

        The modes are those of the state divided by the scheme's `unit`, so that no variable leads for its units alone.
        """
        space = self.model.space
        covariance = scheme.unweighted_static
        assert covariance is not None
        states = transformed(space, self.truth) + draw(covariance, [random_stream(self.seed, "start")])
        if members:
            modes = leading_modes(covariance, min(members - 1, space.size), scheme.unit)
            random_weights = random_stream(self.seed, "modes").standard_normal((members, modes.shape[1]))
            mixing, _ = np.linalg.qr(centred(random_weights))  # orthonormal columns, each of which sums to 0
            perturbations = np.sqrt(members - 1) * (mixing @ modes.T).reshape(-1, *space.shape)
            states = np.vstack([states, states + perturbations])
        return self._without_the_truths_values(space.transforms.inverse(states))

    def _without_the_truths_values(self, states: Array) -> Array:
        """Return the first states, with the model's values in any steady field that would start at the truth's.

        First errors are sized by how much a free run varies, so a field that never varies, such as a parameter, gets
        none. If the model starts that field elsewhere than the truth does, the control takes the model's value, and
        the members spread as the model's random first states do. A field that does vary, but that the static
        covariance leaves at the truth, stays there with a warning.
        """
        model = self.model
        truth = self.truth
        at_truth = _agree(states[0], truth)
        if not at_truth.any():
            return states
        earlier, later = climate_states(model, 2, self.seed, self.time)
        given_away = at_truth & ~_agree(earlier, truth)
        steady = _agree(earlier, later) | _agree(earlier - truth, later - truth)
        for name in _variables_with(model.space, given_away & ~steady):
            warn(
                f"'{name}' starts exactly at the truth, with no spread, since it has no static covariance. Give it "
                "one, or give cycling.initial_error a number."
            )
        restarted = given_away & steady
        states = states.copy()
        states[:, restarted] = earlier[restarted]
        if restarted.any() and len(states) > 1:
            states[1:, restarted] += self._steady_perturbations(restarted, len(states) - 1)
        return states

    def _steady_perturbations(self, fields: Array, members: int) -> Array:
        """Return perturbations of the marked fields, from independent starts of the model. Warn where they are 0."""
        model = self.model
        generators = (random_stream(self.seed, "first state", member) for member in range(members))
        draws = np.stack([settled_draw(model, rng, self.time) for rng in generators])
        for name in _variables_with(model.space, fields & _agree(draws.min(axis=0), draws.max(axis=0))):
            warn(
                f"'{name}' never varies in the model, and differs from the truth's. It starts at the model's "
                "value with no spread, so the members cannot correct it. Let 'initial' draw it at random."
            )
        return centred(draws)[:, fields]
