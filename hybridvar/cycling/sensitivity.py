"""The gradient of a forecast's error with respect to the state that it started from."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import Array, Tensor, is_sound
from hybridvar.assimilation.gain import pulled_back
from hybridvar.assimilation.impact import Measure
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import HybridCovariance, ensemble_covariance
from hybridvar.errors import DivergenceError
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space
from hybridvar.geometry.energy import energy_weights
from hybridvar.models import Model, forecast
from hybridvar.variational import CostFunction
from hybridvar.variational.inverse import sensitivity

_UNEXPLAINED = 0.3  # the share of each field's spread by which an increment may miss the localised ensemble
_TOLERANCE, _ITERATIONS = 0.02, 200


def against_truth(space: Space, truth: Array) -> Measure:
    """The energy of the error or, for a state without a wind, its mean square."""
    weights = energy_weights(space, truth) / (2 if space.winds else space.shape[0])
    return lambda state: (float(np.sum(weights * (state - truth) ** 2)), 2 * weights * (state - truth))


@partial(jax.jit, static_argnames=("model", "steps"))
def _adjoint(model: Model, state: Tensor, host: Tensor, steps: int, time: Tensor, gradient: Tensor) -> Tensor:
    return jax.vjp(lambda own: model.advance(own, host, steps, time)[0], state)[1](gradient)[0]


def _flat(covariance: HybridCovariance, control: Tensor) -> Tensor:
    return covariance.on_grid(control).ravel()


@dataclass(frozen=True)
class Forecasts:
    """Forecasts that all start at `time`, and run for the same number of time steps."""

    model: Model
    hosts: Array | None  # of the control and the members
    time: float
    steps: int

    def __call__(self, states: Array, hosts: slice | list[int]) -> Array:
        driving = None if self.hosts is None else self.hosts[hosts]
        found = forecast(self.model, states, driving, 1, self.time, self.steps)[0]
        if not is_sound(found):
            raise DivergenceError("a forecast for the impact blew up. Try a shorter time step.")
        return found

    def by_adjoint(self, state: Array, gradient: Array) -> Array:
        host = None if self.hosts is None else self.hosts[0]
        found = np.asarray(_adjoint(self.model, state, host, self.steps, self.time, gradient))
        if not np.isfinite(found).all():
            raise DivergenceError("the model's adjoint is not finite. Use impact: ensemble.")
        return found

    def by_ensemble(self, scheme: Scheme, members: Array, gradient: Array) -> Array:
        """The adjoint of a regression: fit α to an increment with these members, then apply it to their forecasts."""
        space, perturbations = scheme.space, centred(members)
        localization = scheme.adapted(perturbations).localization
        assert localization is not None
        now, later = (
            HybridCovariance.holding(ensemble_covariance(space, own, localization))
            for own in (perturbations, centred(self(members, slice(1, 1 + len(members)))))
        )
        spread = np.sqrt(space.grid.mean(perturbations.var(axis=0, ddof=1)))[:, None]
        relative = np.sqrt(space.grid.area * space.grid.size).ravel()
        weight = (relative / np.where(spread > 0, _UNEXPLAINED * spread, np.inf)).reshape(-1, 1)
        fit = CostFunction(Partial(_flat, now), weight, np.zeros(1), now.sizes)
        found = sensitivity(fit, pulled_back(later, gradient), _TOLERANCE, _ITERATIONS)[0]
        return (np.asarray(found) * weight[:, 0]).reshape(space.shape)
