"""Let the variances and the lengths of Berre's covariance vary in space, by wavelets.

    δx = Σ_j T_j(x) ∘ (U Ψ_j χ_j)        Σ_j Ψ_j² = 1

U is the homogeneous root, and the Ψ_j part its waves into octaves. For each field, T_j² is the samples' variance in
octave j around each point, over its mean in the domain. Lengths are short where the short octaves have most.
"""

from dataclasses import replace

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Basis, Correlation, Grid, Space
from hybridvar.geometry.harmonics import Harmonics
from hybridvar.geometry.waves import ramp

_LEAST_SMOOTHING = 0.25  # wavelengths
_SMOOTHING_OF_ONE_SAMPLE = 2.5  # wavelengths; it narrows as the root of the number of samples
_DISCARD = 1e-7  # the share of the smoothing kernel's variance that its truncation drops


def octaves(harmonics: Harmonics) -> Array:
    """Return Ψ_j² of each band of total wavenumber, (octaves, bands). Octave j peaks in band 2^(j + 1)."""
    bands = np.arange(harmonics.bands)
    count = max(int(np.log2(max(bands[-1], 1))), 1)
    ramps = [ramp(bands, 2.0**octave, 2.0 ** (octave + 1)) for octave in range(1, count)]
    cumulative_shares = [np.zeros(len(bands)), *ramps, np.ones(len(bands))]
    return np.diff(cumulative_shares, axis=0)


def truncated(harmonics: Harmonics, share: Array) -> Harmonics:
    """Return the harmonics without the bands beyond the last that has a `share`."""
    band = np.asarray(harmonics.band)
    is_kept = (band >= 0) & (band <= np.flatnonzero(share).max())
    kept_y, kept_x = np.nonzero(is_kept)
    y_modes = slice(kept_y.max() + 1)
    x_modes = slice(kept_x.max() + 1)

    def cut(basis: Basis) -> Basis:
        along_y = basis.y[x_modes, :, y_modes] if basis.y.ndim == 3 else basis.y[:, y_modes]
        return Basis(along_y, basis.x[:, x_modes])

    return replace(
        harmonics,
        scalar=cut(harmonics.scalar),
        d_dx=cut(harmonics.d_dx),
        d_dy=cut(harmonics.d_dy),
        wavenumber=harmonics.wavenumber[y_modes, x_modes],
        band=np.where(is_kept, band, -1)[y_modes, x_modes],
        balance=None if harmonics.balance is None else harmonics.balance[x_modes, y_modes, y_modes],
    )


@jax.jit
def _on_grid(harmonics: Harmonics, coefficients: Array, winds: Array) -> Array:
    """Return the fields of one sample's coefficients. `winds` (2, n) are the fields that become u and v."""
    fields = harmonics.scalar.on_grid(coefficients)
    return fields.at[winds].set(harmonics.wind(coefficients[winds])) if winds.size else fields


def _wind_indices(space: Space) -> Array:
    """Return the fields of all winds, (2, n): those of u, and those of v."""
    u_fields: list[int] = []
    v_fields: list[int] = []
    for wind in space.winds:
        u_fields.extend(space.indices(wind.u))
        v_fields.extend(space.indices(wind.v))
    return np.array([u_fields, v_fields], int)


def local_squares(space: Space, coefficients: Array) -> Array:
    """Return the sum of the samples' squares in each octave, (octaves, fields, ny, nx), from their coefficients."""
    harmonics = space.grid.harmonics
    winds = _wind_indices(space)
    by_octave = []
    for share in octaves(harmonics):
        response = np.sqrt(share)[np.asarray(harmonics.band)]
        squares = np.zeros(space.shape)
        for sample in coefficients:
            fields = np.array(_on_grid(harmonics, sample * response, winds))
            for wind, u, v in space.wind_fields:
                fields[u], fields[v] = space.turned(wind, fields[u], fields[v])
            squares += fields**2
        by_octave.append(squares)
    return np.stack(by_octave)


def _smoothed(grid: Grid, fields: Array, length: float) -> Array:
    """Return the mean of each field (n, ny, nx) around every point, weighted by area and a Gaussian of this length."""
    root = grid.correlation_root(Correlation(length), _DISCARD)
    with_ones = np.concatenate([fields, np.ones((1, *grid.shape))]) * grid.area  # the ones give the sum of the weights
    adjoint = jax.linear_transpose(root.on_grid, np.zeros((len(with_ones), root.size)))
    sums = np.asarray(root.on_grid(*adjoint(with_ones)))
    return sums[:-1] / sums[-1]


def local_variance(space: Space, squares: Array, samples: float) -> Array:
    """Return T_j², (octaves, fields, ny, nx), from the sums that `local_squares` gives, which it overwrites.

    The fewer the samples, the more of an octave's wavelengths it is smoothed over. A wind's components share one.
    """
    grid = space.grid
    band = np.asarray(grid.harmonics.band)
    wavenumber = np.asarray(grid.harmonics.wavenumber)
    longest_wave = 2 * np.pi / wavenumber[band == 1].min()
    smoothing = max(_LEAST_SMOOTHING, _SMOOTHING_OF_ONE_SAMPLE / np.sqrt(samples))
    for _, u, v in space.wind_fields:
        squares[:, u] = squares[:, v] = squares[:, u] + squares[:, v]

    by_octave = []
    for octave, octave_squares in enumerate(squares):
        wavelength = longest_wave / 2 ** (octave + 1)
        length = max(wavelength * smoothing, max(grid.spacing))
        smooth = np.maximum(_smoothed(grid, octave_squares, length), 0)
        mean = grid.mean(smooth)[:, None, None]
        by_octave.append(np.divide(smooth, mean, out=np.ones_like(smooth), where=mean > 0))
    return np.stack(by_octave)
