"""Turn a wind into two scalars that α multiplies in place of u and v, so that localisation keeps more balance."""

from dataclasses import field
from typing import Literal

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.geometry import Calculus, Space, rotate


@pytree
class WindTransform:
    """A WindTransform goes between a wind and two scalars. Each pair is stacked as (2, levels, ny, nx)."""

    fields: Tensor  # (2, levels): u and v in the state
    calculus: Calculus
    angle: Tensor | None  # from grid-relative to the state's components
    potentials: bool = field(metadata=STATIC)  # whether the scalars are (ψ, χ), or else (ζ, D)

    def _turned(self, u: Tensor, v: Tensor, sense: int) -> tuple[Tensor, Tensor]:
        """Turn a wind from the grid's axes to the state's components, or with a `sense` of −1 back."""
        if self.angle is None:
            return u, v
        return rotate(u, v, jnp.cos(self.angle), sense * jnp.sin(self.angle))

    def scalars(self, wind: Tensor) -> Tensor:
        """Return a wind's stream function and velocity potential, or else its vorticity and divergence."""
        u, v = self._turned(wind[0], wind[1], sense=-1)
        vorticity_divergence = jnp.stack(self.calculus.vorticity_divergence(u, v))
        if not self.potentials:
            return vorticity_divergence
        # A potential's constant is arbitrary, but α times it is a wind. Take the one with zero mean.
        potentials = self.calculus.inverse_laplacian(vorticity_divergence)
        area = self.calculus.h
        return potentials - jnp.mean(potentials * area, axis=(-2, -1), keepdims=True) / jnp.mean(area)

    def wind(self, scalars: Tensor) -> Tensor:
        """Return the wind that has these scalars, in the state's components."""
        psi, chi = scalars if self.potentials else self.calculus.inverse_laplacian(scalars)
        u, v = self.calculus.wind(psi, chi)
        return jnp.stack(self._turned(u, v, sense=1))


def wind_transforms(space: Space, kind: Literal["potentials", "vorticity_divergence"]) -> tuple[WindTransform, ...]:
    """Return a transform of this kind for each wind of the space, whose grid must be regular."""
    if space.winds:
        space.grid.require_regular(f"localization.winds: {kind}")
    return tuple(
        WindTransform(
            fields=np.r_[u, v].reshape(2, -1),
            calculus=space.grid.calculus,
            angle=space.turn_to_file(wind),
            potentials=kind == "potentials",
        )
        for wind, u, v in space.wind_fields
    )
