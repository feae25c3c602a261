"""The statistical-balance, non-separable static covariance of Berre (2000).

In each band of total wavenumber, the variables are a sequence of vertical regressions on those before them:

    div = M P_b + div_u      T = N P_b + P div_u + T_u      ps = … + ps_u      q = … + q_u

P_b is the geopotential in linear balance with the vorticity. The unbalanced parts are independent of each other.
The control fields are laid out like the state: the place of u holds k ψ, the vorticity over −k, and the place of
v holds k χ, the divergence over −k.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, matrix_root, ordered_like, pytree
from hybridvar.covariance.static import Block, Route, StaticCovariance
from hybridvar.covariance.wavelets import octaves, truncated
from hybridvar.geometry import Basis, Space, SpectralRoot
from hybridvar.geometry.harmonics import Harmonics


@dataclass(frozen=True)
class BerreStatistics:
    """With the coefficients c = (I + regression) c_u, where the leading vorticity acts through P_b."""

    covariance: Array  # (bands, fields, fields) of one coefficient of c_u: a block for each variable
    regression: Array  # (bands, fields, fields): of each field on the unbalanced fields before it
    mean_wind: Array  # (fields, fields): the covariance of a periodic plane's mean winds, which ψ and χ cannot carry
    variance: Array  # (fields,): the domain mean on the grid
    local: Array | None = None  # (octaves, fields, ny, nx): of wavelets, the variance over its domain mean


def leading_fields(space: Space) -> Array:
    """Where the vorticity is that P_b comes from: that of the wind with the most levels."""
    wind = max(space.winds, key=lambda wind: space.variable(wind.u).levels, default=None)
    return space.indices(wind.u) if wind else np.zeros(0, int)


@pytree
class BandedRoot:
    """From a control vector to the coefficients (fields, J, M), with ψ and χ in the places of u and v."""

    harmonics: Harmonics
    root: Tensor  # (bands, fields, fields)
    on_balance: Tensor  # (bands, fields, leading fields)
    leading: Tensor
    is_wind: Tensor  # (fields,)
    table: Tensor  # (bands, most modes in a band): flat indices of the modes
    place: Tensor  # (J, M): flat indices into the table
    slot: Tensor  # (J, M): where each mode sits in the control vector
    size: int = field(metadata=STATIC)

    def _by_band(self, matrices: Tensor, coefficients: Tensor) -> Tensor:
        gathered = coefficients.reshape(len(coefficients), -1).T[self.table]
        mixed = jnp.einsum("bij,bnj->bni", matrices, gathered).reshape(-1, matrices.shape[1])
        return jnp.moveaxis(mixed[self.place], -1, 0) * (self.harmonics.band >= 0)

    def coefficients(self, control: Tensor) -> Tensor:
        coefficients = self._by_band(self.root, control[:, self.slot])
        if len(self.leading):
            coefficients += self._by_band(self.on_balance, self.harmonics.balanced(coefficients[self.leading]))
        return coefficients * jnp.where(self.is_wind[:, None, None], self.harmonics.per_wavenumber, 1)


def _banded_root(space: Space, harmonics: Harmonics, statistics: BerreStatistics, scale: Array) -> BandedRoot:
    """`scale` is a factor on each band."""
    leading, band, count = leading_fields(space), np.asarray(harmonics.band), harmonics.bands
    among = statistics.regression[:count].copy()
    among[:, :, leading] = 0
    root = scale[:count, None, None] * (np.eye(space.shape[0]) + among) @ matrix_root(statistics.covariance[:count])
    members = [np.flatnonzero(band == each) for each in range(harmonics.bands)]
    table, place = np.zeros((len(members), max(map(len, members))), int), np.zeros(band.size, int)
    for row, modes in enumerate(members):
        table[row, : len(modes)], place[modes] = modes, row * table.shape[1] + np.arange(len(modes))
    slot = np.maximum(np.cumsum(band >= 0) - 1, 0).reshape(band.shape)
    balance, size = statistics.regression[:count, :, leading], int(np.sum(band >= 0))
    return BandedRoot(harmonics, root, balance, leading, space.is_wind, table, place.reshape(band.shape), slot, size)


def _routes(space: Space, calibrated: Space, place: Array, harmonics: Harmonics, local: Array) -> tuple[Route, ...]:
    """`local` is a factor on each field, (fields, ny, nx), or one number for all, (1, 1, 1)."""
    identity, scalars = np.eye(calibrated.shape[0]), ~calibrated.is_wind

    def of(fields: Array) -> Array:
        return local[fields] if len(local) > 1 else local

    routes = [Route(place[scalars], identity[scalars], harmonics.scalar, of(scalars))] if scalars.any() else []
    for wind in calibrated.winds:
        both = np.concatenate([calibrated.indices(wind.u), calibrated.indices(wind.v)])
        psi, chi = np.split(identity[both], 2)
        angle = space.turn_to_file(next(own for own in space.winds if own.u == wind.u))
        cos = 1.0 if angle is None else np.cos(angle)
        terms: list[tuple[Array, Array, Basis]] = [(chi, psi, harmonics.d_dx), (-psi, chi, harmonics.d_dy)]
        for u, v, basis in terms:
            routes.append(Route(place[both], np.vstack([u, v]), basis, of(both) * cos))
            if angle is not None:
                routes.append(Route(place[both], np.vstack([-v, u]), basis, of(both) * np.sin(angle)))
    return tuple(routes)


def berre_covariance(
    space: Space, calibrated: Space, statistics: BerreStatistics, scale: float
) -> tuple[StaticCovariance, Array]:
    """The covariance with every σ times `scale`, and the variance of each field.

    `calibrated` lays out the statistics. The state's `space` has the same grid, and at least those variables.
    """
    harmonics, blocks = space.grid.harmonics, []
    place = np.zeros(calibrated.shape[0], int)
    for each in calibrated.variables:
        order = ordered_like(space.variable(each.name).pressure or [0], each.pressure or [0])
        place[calibrated.fields(each.name)] = space.indices(each.name)[order]
    shares = np.ones((1, harmonics.bands)) if statistics.local is None else octaves(harmonics)
    variances = np.ones((1, 1, 1, 1)) if statistics.local is None else statistics.local.astype(float)
    for share, local in zip(shares, variances, strict=True):
        # The balance on the sphere reaches the next band.
        own = harmonics if share[-2:].any() else truncated(harmonics, np.r_[0, share[:-1]])
        root = _banded_root(calibrated, own, statistics, scale * np.sqrt(share))
        blocks.append(Block(root, _routes(space, calibrated, place, own, np.sqrt(local))))
    if statistics.mean_wind.any():
        constant, winds = SpectralRoot.constant(space.grid.shape), calibrated.is_wind
        mixing = scale * matrix_root(statistics.mean_wind[np.ix_(winds, winds)])
        blocks.append(Block(constant, (Route(place[winds], mixing, constant.basis, np.ones((1, 1, 1))),)))
    variance = np.zeros(space.shape[0])
    variance[place] = scale**2 * statistics.variance
    return jax.device_put(StaticCovariance(tuple(blocks), space.shape)), variance
