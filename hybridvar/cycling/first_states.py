"""The first control and members of a run, where the user gives them."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import draw
from hybridvar.cycling.source import Source, climate_states
from hybridvar.errors import InputError
from hybridvar.filters.rescaling import centred, clip


def around(control: Array, perturbations: Array | None, scheme: Scheme) -> Array:
    """Return a control and any members that are centred on it, stacked and within their bounds."""
    states = np.array([control]) if perturbations is None else np.vstack([[control], control + centred(perturbations)])
    clip(states, *scheme.bounds, None)
    return states


@dataclass(frozen=True)
class GivenStates:
    """GivenStates hold the user's first background, and the perturbations of any first ensemble."""

    background: Array
    perturbations: Array | None

    def _perturbations(self, source: Source, scheme: Scheme, members: int, error: float | None) -> Array:
        """Return the first perturbations: some of those given, `error` times climate states, or draws from B."""
        seed = source.seed
        if self.perturbations is not None:
            if len(self.perturbations) < members:
                raise InputError(f"cycling.members: input.ensemble has only {len(self.perturbations)}.")
            chosen = random_stream(seed, "start").permutation(len(self.perturbations))[:members]
            return self.perturbations[np.sort(chosen)]
        if error is not None:
            return error * np.stack(climate_states(source.model, members, seed, source.start))
        assert scheme.unweighted_static is not None
        draws = draw(scheme.unweighted_static, (random_stream(seed, "start", member) for member in range(members)))
        transforms = source.model.space.transforms
        return transforms.change(transforms.forward(self.background), draws)

    def stacked(self, source: Source, scheme: Scheme, members: int, error: float | None) -> Array:
        """Return the control and so many members. `error` is as in `Source.first`."""
        return around(self.background, self._perturbations(source, scheme, members, error) if members else None, scheme)
