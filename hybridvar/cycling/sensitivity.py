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
_TOLERANCE = 0.02  # of the fit to the ensemble
_ITERATIONS = 200


def against_truth(space: Space, truth: Array) -> Measure:
    """Return a function that gives the energy of a state's error, and its gradient.

    For a state without a wind, the error's mean square takes the place of the energy.
    """
    weights = energy_weights(space, truth) / (2 if space.winds else space.shape[0])

    def measure(state: Array) -> tuple[float, Array]:
        error = state - truth
        return float(np.sum(weights * error**2)), 2 * weights * error

    return measure


@partial(jax.jit, static_argnames=("model", "steps"))
def _adjoint(model: Model, state: Tensor, host: Tensor, steps: int, time: Tensor, gradient: Tensor) -> Tensor:
    """Apply the adjoint of the forecast from `state` to a gradient at its end."""
    _, adjoint = jax.vjp(lambda start: model.advance(start, host, steps, time)[0], state)
    return adjoint(gradient)[0]


def _flat_increment(covariance: HybridCovariance, control: Tensor) -> Tensor:
    """Return the increment of a control vector as a vector."""
    return covariance.on_grid(control).ravel()


@dataclass(frozen=True)
class ImpactForecasts:
    """ImpactForecasts run a model from `time` for a number of time steps, and carry gradients back over them."""

    model: Model
    hosts: Array | None  # of the control and the members
    time: float
    steps: int

    def __call__(self, states: Array, hosts: slice | list[int]) -> Array:
        """Forecast several states. In a limited area, `hosts` picks the host state that drives each."""
        driving = None if self.hosts is None else self.hosts[hosts]
        ends, _ = forecast(self.model, states, driving, time=self.time, steps=self.steps)
        if not is_sound(ends):
            raise DivergenceError("a forecast for the impact blew up. Try a shorter time step.")
        return ends

    def by_adjoint(self, state: Array, gradient: Array) -> Array:
        """Carry a gradient from the end of the forecast from `state` back to its start, by the model's adjoint."""
        host = None if self.hosts is None else self.hosts[0]
        at_start = np.asarray(_adjoint(self.model, state, host, self.steps, self.time, gradient))
        if not np.isfinite(at_start).all():
            raise DivergenceError("the model's adjoint is not finite. Use impact: ensemble.")
        return at_start

    def by_ensemble(self, scheme: Scheme, members: Array, gradient: Array) -> Array:
        """Carry a gradient from the end of the forecast back to its start, by the members and their forecasts.

        A regression stands in for the model: it fits the localised weights α of these members to an increment, and
        then applies α to their forecasts. This is the adjoint of that regression.
        """
        space = scheme.space
        perturbations = centred(members)
        localization = scheme.adapted(perturbations).localization
        assert localization is not None
        forecast_perturbations = centred(self(members, slice(1, 1 + len(members))))
        at_start = HybridCovariance.holding(ensemble_covariance(space, perturbations, localization))
        at_end = HybridCovariance.holding(ensemble_covariance(space, forecast_perturbations, localization))

        # The fit takes every value of the increment as a report, with an error that is a share of its field's spread.
        spread = np.sqrt(space.grid.mean(perturbations.var(axis=0, ddof=1)))[:, None]
        error = np.where(spread > 0, _UNEXPLAINED * spread, np.inf)
        area_weight = np.sqrt(space.grid.area * space.grid.size).ravel()
        weight = (area_weight / error).reshape(-1, 1)
        fit = CostFunction(Partial(_flat_increment, at_start), weight, np.zeros(1), at_start.sizes)
        scaled, _ = sensitivity(fit, pulled_back(at_end, gradient), _TOLERANCE, _ITERATIONS)
        return (np.asarray(scaled) * weight[:, 0]).reshape(space.shape)
