"""Many cycles of a transform filter on a small state as one compiled loop, with no Python between them."""

from dataclasses import field

import jax
import jax.numpy as jnp

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.assimilation.ensemble import rescaled
from hybridvar.cycling.loop import cycle
from hybridvar.filters.base import CycleContext, Prior, Step
from hybridvar.filters.letkf import local_update
from hybridvar.filters.transform import scaled_perturbations
from hybridvar.models import Model
from hybridvar.observations.quality import standardised

State = tuple[Tensor, Tensor, Tensor, Tensor | None]  # the truth, the analysis and members, this cycle's draws


@pytree
class CompiledTwin:
    operator: Tensor  # H, (p, fields, ny, nx)
    error: Tensor  # (p,)
    tapers: Tensor  # the filter's
    threshold: Tensor  # of the background check; infinite for none
    static_variance: Tensor  # (p,), for that check
    scale: Tensor  # of the forecast perturbations
    inflation: Tensor
    steps: tuple[Step, ...] = field(metadata=STATIC)
    model: Model = field(metadata=STATIC)
    nature: Model = field(metadata=STATIC)

    def _at_reports(self, states: Tensor) -> Tensor:
        return jnp.tensordot(states, self.operator, ((-3, -2, -1), (1, 2, 3)))

    def forecast(self, state: State) -> tuple[Tensor, Tensor]:
        return self.nature.advance(state[0])[0], jax.vmap(self.model.advance)(state[1])[0]

    def observe(self, state: State, forecast: tuple[Tensor, Tensor]) -> Tensor:
        return self._at_reports(forecast[0]) + state[2]

    def analyse(self, state: State, forecast: tuple[Tensor, Tensor], values: Tensor) -> tuple[State, dict[str, Tensor]]:
        truth, states = forecast
        background = states[1:].mean(axis=0)
        perturbations = self.scale * (states[1:] - background)
        observed, innovation = self._at_reports(perturbations).T, values - self._at_reports(background)
        used = standardised(innovation, self.error, self.static_variance, observed) <= self.threshold
        scaled = scaled_perturbations(observed * used[:, None], self.error)
        increment, analysed = local_update(perturbations, self.tapers, scaled, innovation / self.error)
        touched, factor = used @ jnp.any(self.operator != 0, axis=(2, 3)), jnp.where(used.any(), self.inflation, 1)
        prior = Prior(
            self.model.space, perturbations, None, CycleContext(drawn_rotation=state[3]), None, factor, touched
        )
        analysed = rescaled(self.steps, analysed, prior)
        following = background + increment + jnp.concatenate([0 * analysed[:1], analysed])
        return (truth, following, *state[2:]), {
            "truth": truth,
            "forecasts": states,
            "states": following,
            "used": used,
            "inflation": prior.reported.get("inflation", 1.0),
            "innovation": innovation,
            "residual": innovation - self._at_reports(increment),
            "missed": values - self._at_reports(states[0]),
            "spread": observed.std(axis=1, ddof=1),
        }


@jax.jit
def run_cycles(
    twin: CompiledTwin, truth: Tensor, states: Tensor, noise: Tensor, rotations: Tensor | None
) -> dict[str, Tensor]:
    """The record of a cycle for each row of `noise`."""

    def one(carried: tuple[Tensor, Tensor], drawn: tuple[Tensor, Tensor | None]) -> tuple[tuple[Tensor, Tensor], dict]:
        state, record = cycle(twin, (*carried, *drawn))
        return state[:2], record

    return jax.lax.scan(one, (truth, states), (noise, rotations))[1]
