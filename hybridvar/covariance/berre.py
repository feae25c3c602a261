"""Build the static covariance of Berre (2000), whose balance is statistical and whose scales vary with height.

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

from hybridvar.arrays import STATIC, Array, Tensor, ordered_like, pytree
from hybridvar.covariance.static import Route, SpectralBlock, StaticCovariance
from hybridvar.covariance.wavelets import octaves, truncated
from hybridvar.geometry import Basis, Space, SpectralRoot
from hybridvar.geometry.harmonics import Harmonics
from hybridvar.matrices import matrix_root


@dataclass(frozen=True)
class BerreStatistics:
    """BerreStatistics describe spectral coefficients c = (I + regression) c_u by their unbalanced parts c_u.

    The leading vorticity acts in the regression through P_b.
    """

    covariance: Array  # (bands, fields, fields) of one coefficient of c_u: a block for each variable
    regression: Array  # (bands, fields, fields): of each field on the unbalanced fields before it
    mean_wind: Array  # (fields, fields): the covariance of a periodic plane's mean winds, which ψ and χ cannot carry
    variance: Array  # (fields,): the domain mean on the grid
    local: Array | None = None  # (octaves, fields, ny, nx): of wavelets, the variance over its domain mean


def leading_fields(space: Space) -> Array:
    """Return the fields of the vorticity that P_b comes from: those of u in the wind with the most levels."""
    wind = max(space.winds, key=lambda wind: space.variable(wind.u).levels, default=None)
    return space.indices(wind.u) if wind else np.zeros(0, int)


@pytree
class BandedRoot:
    """A BandedRoot maps a control vector to the coefficients (fields, J, M), with ψ and χ in the places of u and v."""

    harmonics: Harmonics
    root: Tensor  # (bands, fields, fields): of the covariance, apart from what P_b explains
    on_balance: Tensor  # (bands, fields, leading fields): the regression on P_b
    leading: Tensor  # the `leading_fields`
    is_wind: Tensor  # (fields,)
    table: Tensor  # (bands, most modes in a band): flat indices of the modes
    place: Tensor  # (J, M): flat indices into the table
    slot: Tensor  # (J, M): where each mode sits in the control vector
    size: int = field(metadata=STATIC)  # the number of modes

    def _mixed_by_band(self, matrices: Tensor, coefficients: Tensor) -> Tensor:
        """Multiply each mode of the coefficients (n, J, M) by the matrix of its band, from (bands, fields, n)."""
        by_band = coefficients.reshape(len(coefficients), -1).T[self.table]
        mixed = jnp.einsum("bij,bnj->bni", matrices, by_band).reshape(-1, matrices.shape[1])
        return jnp.moveaxis(mixed[self.place], -1, 0) * (self.harmonics.band >= 0)

    def coefficients(self, control: Tensor) -> Tensor:
        """Return the spectral coefficients (fields, J, M) of a control vector (fields, size)."""
        coefficients = self._mixed_by_band(self.root, control[:, self.slot])
        if len(self.leading):
            balanced_geopotential = self.harmonics.balanced(coefficients[self.leading])
            coefficients += self._mixed_by_band(self.on_balance, balanced_geopotential)
        return coefficients * jnp.where(self.is_wind[:, None, None], self.harmonics.per_wavenumber, 1)


def _table_of_modes(band: Array, bands: int) -> tuple[Array, Array]:
    """Return a table of the modes' flat indices with a row for each band, and each mode's place in it, (J, M)."""
    modes_by_band = [np.flatnonzero(band == number) for number in range(bands)]
    width = max(map(len, modes_by_band))
    table = np.zeros((bands, width), int)
    place = np.zeros(band.size, int)
    for row, modes in enumerate(modes_by_band):
        table[row, : len(modes)] = modes
        place[modes] = row * width + np.arange(len(modes))
    return table, place.reshape(band.shape)


def _banded_root(space: Space, harmonics: Harmonics, statistics: BerreStatistics, scale: Array) -> BandedRoot:
    """Build the root of the statistics on these harmonics. `scale` is a factor on the σ of each band."""
    leading = leading_fields(space)
    bands = harmonics.bands
    on_unbalanced = statistics.regression[:bands].copy()
    on_unbalanced[:, :, leading] = 0
    balance_operator = np.eye(space.shape[0]) + on_unbalanced
    root = scale[:bands, None, None] * balance_operator @ matrix_root(statistics.covariance[:bands])

    band = np.asarray(harmonics.band)
    is_mode = band >= 0
    table, place = _table_of_modes(band, bands)
    return BandedRoot(
        harmonics=harmonics,
        root=root,
        on_balance=statistics.regression[:bands, :, leading],
        leading=leading,
        is_wind=space.is_wind,
        table=table,
        place=place,
        slot=np.maximum(np.cumsum(is_mode) - 1, 0).reshape(band.shape),
        size=int(np.sum(is_mode)),
    )


def _routes(
    space: Space, calibrated: Space, state_field: Array, harmonics: Harmonics, local: Array
) -> tuple[Route, ...]:
    """Return the routes from the coefficients to the state: scalars as they are, and winds from ψ and χ.

    `state_field` says where each calibrated field is in the state. `local` is a factor on each calibrated field,
    (fields, ny, nx), or one number for all, (1, 1, 1).
    """
    identity = np.eye(calibrated.shape[0])
    is_scalar = ~calibrated.is_wind

    def local_factor(fields: Array) -> Array:
        return local[fields] if len(local) > 1 else local

    routes = []
    if is_scalar.any():
        routes.append(Route(state_field[is_scalar], identity[is_scalar], harmonics.scalar, local_factor(is_scalar)))
    for wind in calibrated.winds:
        components = np.concatenate([calibrated.indices(wind.u), calibrated.indices(wind.v)])
        fields = state_field[components]
        factor = local_factor(components)
        psi, chi = np.split(identity[components], 2)
        state_wind = next(candidate for candidate in space.winds if candidate.u == wind.u)
        angle = space.turn_to_file(state_wind)
        cos = 1.0 if angle is None else np.cos(angle)
        # u = ∂χ/∂x − ∂ψ/∂y and v = ∂ψ/∂x + ∂χ/∂y, which are then turned as the state's components are.
        derivatives: list[tuple[Array, Array, Basis]] = [(chi, psi, harmonics.d_dx), (-psi, chi, harmonics.d_dy)]
        for u, v, basis in derivatives:
            routes.append(Route(fields, np.vstack([u, v]), basis, factor * cos))
            if angle is not None:
                routes.append(Route(fields, np.vstack([-v, u]), basis, factor * np.sin(angle)))
    return tuple(routes)


def _state_fields(space: Space, calibrated: Space) -> Array:
    """Return the index in the state of each calibrated field, whatever the order of the variables and levels."""
    state_field = np.zeros(calibrated.shape[0], int)
    for variable in calibrated.variables:
        order = ordered_like(space.variable(variable.name).pressure or [0], variable.pressure or [0])
        state_field[calibrated.fields(variable.name)] = space.indices(variable.name)[order]
    return state_field


def berre_covariance(
    space: Space, calibrated: Space, statistics: BerreStatistics, scale: float
) -> tuple[StaticCovariance, Array]:
    """Return the covariance with every σ times `scale`, and the variance of each field.

    `calibrated` lays out the statistics. The state's `space` has the same grid, and at least those variables.
    """
    harmonics = space.grid.harmonics
    state_field = _state_fields(space, calibrated)
    if statistics.local is None:  # one octave holds all bands, and is the same everywhere
        shares = np.ones((1, harmonics.bands))
        local_variances = np.ones((1, 1, 1, 1))
    else:
        shares = octaves(harmonics)
        local_variances = statistics.local.astype(float)

    blocks = []
    for share, local_variance in zip(shares, local_variances, strict=True):
        # The balance on the sphere reaches the next band, so one more is kept.
        needed = harmonics if share[-2:].any() else truncated(harmonics, np.r_[0, share[:-1]])
        root = _banded_root(calibrated, needed, statistics, scale * np.sqrt(share))
        blocks.append(SpectralBlock(root, _routes(space, calibrated, state_field, needed, np.sqrt(local_variance))))
    if statistics.mean_wind.any():
        constant = SpectralRoot.constant(space.grid.shape)
        is_wind = calibrated.is_wind
        mixing = scale * matrix_root(statistics.mean_wind[np.ix_(is_wind, is_wind)])
        route = Route(state_field[is_wind], mixing, constant.basis, scale=np.ones((1, 1, 1)))
        blocks.append(SpectralBlock(constant, (route,)))

    variance = np.zeros(space.shape[0])
    variance[state_field] = scale**2 * statistics.variance
    return jax.device_put(StaticCovariance(tuple(blocks), space.shape)), variance
