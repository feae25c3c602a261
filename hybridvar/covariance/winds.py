"""The scalars that α multiplies in place of u and v, so that localisation keeps more of the balance."""

from dataclasses import field
from typing import Literal

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.geometry import Calculus, Space, rotate


@pytree
class WindTransform:
    """Between a wind and two scalars, each pair stacked as (2, levels, ny, nx)."""

    fields: Tensor  # (2, levels): u and v in the state
    calculus: Calculus
    angle: Tensor | None  # from grid-relative to the state's components
    potentials: bool = field(metadata=STATIC)  # (ψ, χ), or else (ζ, D)

    def _turn(self, u: Tensor, v: Tensor, sense: int) -> tuple[Tensor, Tensor]:
        return (u, v) if self.angle is None else rotate(u, v, jnp.cos(self.angle), sense * jnp.sin(self.angle))

    def scalars(self, wind: Tensor) -> Tensor:
        sources = jnp.stack(self.calculus.vorticity_divergence(*self._turn(wind[0], wind[1], -1)))
        if not self.potentials:
            return sources
        # A potential's constant is arbitrary, but α times it is a wind. Take the one with zero mean.
        potentials, h = self.calculus.inverse_laplacian(sources), self.calculus.h
        return potentials - jnp.mean(potentials * h, axis=(-2, -1), keepdims=True) / jnp.mean(h)

    def wind(self, scalars: Tensor) -> Tensor:
        psi, chi = scalars if self.potentials else self.calculus.inverse_laplacian(scalars)
        return jnp.stack(self._turn(*self.calculus.wind(psi, chi), 1))


def wind_transforms(space: Space, kind: Literal["potentials", "vorticity_divergence"]) -> tuple[WindTransform, ...]:
    if space.winds:
        space.grid.require_regular(f"localization.winds: {kind}")
    fields = ((wind, np.r_[u, v].reshape(2, -1)) for wind, u, v in space.wind_fields)
    potentials = kind == "potentials"
    return tuple(WindTransform(own, space.grid.calculus, space.turn_to_file(wind), potentials) for wind, own in fields)
