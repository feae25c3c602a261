"""Many cycles of the ETKF or LETKF on a small state as one compiled loop, with no Python between them."""

from dataclasses import field

import jax
import jax.numpy as jnp

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.filters.rescaling import GROWTH_LIMIT
from hybridvar.models import Model


@pytree
class Cycles:
    operator: Tensor  # H, (p, fields, points)
    error: Tensor  # (p,)
    tapers: Tensor  # (points, p); a single row of ones for the global ETKF
    threshold: Tensor  # of the background check; infinite for none
    static_variance: Tensor  # (p,), which that check uses where it exceeds the ensemble's
    scale: Tensor  # of the forecast perturbations
    inflation: Tensor
    model: Model = field(metadata=STATIC)
    nature: Model = field(metadata=STATIC)

    def _observe(self, states: Tensor) -> Tensor:
        return jnp.tensordot(states, self.operator, ((-2, -1), (1, 2)))

    def _analyse(self, forecast: Tensor, observed: Tensor, innovation: Tensor, used: Tensor) -> Tensor:
        """The analysis perturbations, and after them the increment of the mean: (K + 1, fields, points)."""
        root = jnp.sqrt(len(forecast) - 1)
        scaled = observed * used / self.error / root
        tapered = self.tapers[:, None, :] * scaled
        gamma, vectors = jnp.linalg.eigh(tapered @ scaled.T, symmetrize_input=False)
        matrix = (vectors * jax.lax.rsqrt(1 + jnp.maximum(gamma, 0))[:, None, :]) @ vectors.swapaxes(1, 2)
        weights = matrix @ (matrix @ (tapered @ (innovation / self.error))[..., None]) / root
        both = jnp.concatenate([matrix, weights], axis=2)
        return jnp.tensordot(both[0].T, forecast, 1) if len(both) == 1 else jnp.einsum("nkj,kfn->jfn", both, forecast)

    def _inflation(self, analysed: Tensor, forecast: Tensor, used: Tensor) -> Tensor:
        """As `rescaling.safe_inflation`."""
        before, after = (jnp.sum(each**2, axis=(0, 2)) for each in (forecast, analysed))
        touched = used @ jnp.any(self.operator != 0, axis=2)
        limit = jnp.sqrt(jnp.where(after > 0, before / after, 1)) * jnp.where(touched, GROWTH_LIMIT, 1)
        return jnp.where(used.any(), jnp.minimum(self.inflation, jnp.maximum(limit, 1)), 1)

    def one(self, truth: Tensor, states: Tensor, noise: Tensor, rotation: Tensor | None) -> dict[str, Tensor]:
        shape = states.shape[1:]
        truth, states = self.nature.advance(truth)[0], jax.vmap(self.model.advance)(states)[0]
        members = states[1:].reshape(len(states) - 1, shape[0], -1)
        background = members.mean(axis=0)
        forecast = self.scale * (members - background)
        values = self._observe(truth.reshape(shape[0], -1)) + noise
        observed, innovation = self._observe(forecast), values - self._observe(background)
        variance = observed.var(axis=0, ddof=1)
        used = jnp.abs(innovation) <= self.threshold * jnp.sqrt(
            self.error**2 + jnp.maximum(variance, self.static_variance)
        )
        both = self._analyse(forecast, observed, innovation, used)
        analysed = both[:-1] if rotation is None else jnp.tensordot(rotation, both[:-1], 1)
        factor = self._inflation(analysed, forecast, used)
        analysed *= factor[:, None]
        return {
            "truth": truth,
            "forecasts": states,
            "states": (background + both[-1] + jnp.concatenate([0 * both[-1:], analysed])).reshape(-1, *shape),
            "used": used,
            "inflation": factor.mean(),
            "innovation": innovation,
            "residual": innovation - self._observe(both[-1]),
            "missed": values - self._observe(states[0].reshape(shape[0], -1)),
            "spread": jnp.sqrt(variance),
        }


@jax.jit
def run_cycles(
    own: Cycles, truth: Tensor, states: Tensor, noise: Tensor, rotations: Tensor | None
) -> dict[str, Tensor]:
    """What `Cycles.one` gives, for each row of `noise`. The states are the analysis and then the members."""

    def one(carried: tuple[Tensor, Tensor], drawn: tuple[Tensor, Tensor | None]) -> tuple[tuple[Tensor, Tensor], dict]:
        found = own.one(*carried, *drawn)
        return (found["truth"], found["states"]), found

    return jax.lax.scan(one, (truth, states), (noise, rotations))[1]
