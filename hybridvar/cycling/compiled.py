"""Many cycles of a transform filter or a hybrid on a small state as one compiled loop, with no Python between them."""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Array, Tensor, is_sound, pytree
from hybridvar.assimilation.ensemble import rescaled
from hybridvar.covariance import Covariance
from hybridvar.covariance.ensemble import EnsembleCovariance
from hybridvar.cycling.loop import cycle
from hybridvar.filters.base import CycleContext, Prior, Step
from hybridvar.filters.letkf import local_update
from hybridvar.filters.rescaling import centred
from hybridvar.filters.transform import scaled_perturbations
from hybridvar.models import Model
from hybridvar.observations.quality import standardised
from hybridvar.variational.cost import CostFunction, DenseCost
from hybridvar.variational.inverse import solved
from hybridvar.variational.lbfgs import minimise

State = tuple[Tensor, ...]  # the truth; the analysis and members; the draws for reports, rotation and additive step


def _by_scipy(tolerance: float, max_iterations: int, packed: Tensor) -> Array:
    """JAX may call it from a thread that knows no doubles, so they come and go as pairs of integers."""
    both = np.asarray(packed).view(float)[..., 0]
    minimum = minimise(DenseCost(both[:, :-1], both[:, -1]), tolerance, max_iterations)
    return np.append(minimum.control, [minimum.converged, minimum.iterations])[:, None].view(np.uint32)


@dataclass(frozen=True)
class Given(Step):
    draws: Tensor

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        return perturbations + self.draws


def _has_members(part: object) -> bool:
    return isinstance(part, EnsembleCovariance)


@pytree
class CompiledHybrid:
    covariance: Covariance  # with any members, which each cycle replaces
    limits: tuple[float, int] = field(metadata=STATIC)  # the tolerance and the most iterations
    by_lbfgs: bool = field(metadata=STATIC)  # or else by conjugate gradients, which need not leave the compiled loop

    def __call__(self, perturbations: Tensor, operator: Tensor, innovation: Tensor) -> tuple[Tensor, ...]:
        """From R^−½ H and R^−½ d: the increment, whether it converged, and the iterations."""
        covariance = jax.tree.map(
            lambda own: replace(own, perturbations=perturbations) if _has_members(own) else own,
            self.covariance,
            is_leaf=_has_members,
        )
        adjoint = jax.vjp(covariance.on_grid, jnp.zeros(covariance.size))[1]
        matrix, limits = jax.vmap(adjoint)(operator)[0], self.limits
        if self.by_lbfgs:
            packed = jax.lax.bitcast_convert_type(jnp.column_stack([matrix, innovation]), np.uint32)
            found = jax.pure_callback(
                partial(_by_scipy, *limits), jax.ShapeDtypeStruct((covariance.size + 2, 2), np.uint32), packed
            )
            found = jax.lax.bitcast_convert_type(found, np.float64)
            control, converged, iterations = found[:-2], found[-2], found[-1]
        else:
            cost = CostFunction(Partial(jnp.matmul, matrix), jnp.ones((len(matrix), 1)), innovation, (covariance.size,))
            control, converged, iterations = solved(cost, innovation @ matrix, *limits)
        return covariance.on_grid(control), converged.astype(int), jnp.astype(iterations, int)


@pytree
class CompiledTwin:
    operator: Tensor  # H, (p, fields, ny, nx)
    error: Tensor  # (p,)
    tapers: Tensor  # the filter's
    threshold: Tensor  # of the background check; infinite for none
    static_variance: Tensor  # (p,), for that check
    scale: Tensor  # of the forecast perturbations
    inflation: Tensor
    hybrid: CompiledHybrid | None  # None if the filter makes the analysis
    steps: tuple[Step | None, ...] = field(metadata=STATIC)  # None for the additive one, whose draws are given
    model: Model = field(metadata=STATIC)
    nature: Model = field(metadata=STATIC)
    from_mean: bool = field(metadata=STATIC)

    def _at_reports(self, states: Tensor) -> Tensor:
        return jnp.tensordot(states, self.operator, ((-3, -2, -1), (1, 2, 3)))

    def forecast(self, state: State) -> tuple[Tensor, Tensor]:
        return self.nature.advance(state[0])[0], jax.vmap(self.model.advance)(state[1])[0]

    def observe(self, state: State, forecast: tuple[Tensor, Tensor]) -> Tensor:
        return self._at_reports(forecast[0]) + state[2]

    def analyse(self, state: State, forecast: tuple[Tensor, Tensor], values: Tensor) -> tuple[State, dict[str, Tensor]]:
        truth, states = forecast
        background = states[1:].mean(axis=0) if self.from_mean else states[0]
        perturbations, converged, iterations = self.scale * centred(states[1:]), 1, 0
        observed, innovation = self._at_reports(perturbations).T, values - self._at_reports(background)
        used = standardised(innovation, self.error, self.static_variance, observed) <= self.threshold
        scaled = scaled_perturbations(observed * used[:, None], self.error)
        increment, analysed = local_update(perturbations, self.tapers, scaled, innovation / self.error)
        if self.hybrid:
            weight = used / self.error
            given = self.operator * weight[:, None, None, None], innovation * weight
            increment, converged, iterations = self.hybrid(perturbations, *given)
        touched, factor = used @ jnp.any(self.operator != 0, axis=(2, 3)), jnp.where(used.any(), self.inflation, 1)
        prior = Prior(
            self.model.space, perturbations, None, CycleContext(drawn_rotation=state[3]), None, factor, touched
        )
        analysed = rescaled([own or Given(state[4]) for own in self.steps], analysed, prior)
        following = background + increment + jnp.concatenate([0 * analysed[:1], analysed])
        return (truth, following, *state[2:]), {
            "truth": truth,
            "forecasts": states,
            "states": following,
            "background": background,
            "used": used,
            "converged": converged,
            "iterations": iterations,
            "inflation": prior.reported.get("inflation", 1.0),
            "innovation": innovation,
            "residual": innovation - self._at_reports(increment),
            "missed": values - self._at_reports(states[0]),
            "spread": observed.std(axis=1, ddof=1),
        }


@jax.jit
def run_cycles(
    twin: CompiledTwin, truth: Tensor, states: Tensor, count: Tensor, noise: Tensor, *drawn: Tensor | None
) -> tuple[tuple[Tensor, ...], dict[str, Tensor]]:
    """The last sound truth and states; and the record of a cycle for each row of `noise`.

    A cycle is `sound` if it is within `count`, with no blow-up so far. XLA may round the states that it records
    otherwise than those that it carries to the next cycle, so a run must go on from the carried ones.
    A cycle that is not sound uses no report, and so costs little.
    """

    def one(carried: tuple[Tensor, ...], given: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], dict]:
        sound = carried[2] & (given[0] < count)
        state, record = cycle(replace(twin, threshold=jnp.where(sound, twin.threshold, -1)), (*carried[:2], *given[1:]))
        for key in "truth", "forecasts", "states":
            sound &= is_sound(record[key])
        kept = (jnp.where(sound, new, old) for new, old in zip(state[:2], carried[:2], strict=True))
        return (*kept, sound), record | {"sound": sound}

    last, records = jax.lax.scan(one, (truth, states, jnp.array(True)), (jnp.arange(len(noise)), noise, *drawn))
    return last[:2], records
