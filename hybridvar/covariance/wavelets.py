"""Berre's covariance with variances and lengths that vary in space.

    δx = Σ_j T_j(x) ∘ (U Ψ_j χ_j)        Σ_j Ψ_j² = 1

U is the homogeneous root, and the Ψ_j part its waves into octaves. For each field, T_j² is the samples' variance in
octave j around each point, over its mean in the domain. Lengths are short where the short octaves have most.
"""

from dataclasses import replace

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Basis, Correlation, Space
from hybridvar.geometry.harmonics import Harmonics
from hybridvar.geometry.waves import ramp

_NARROWEST, _WIDTH = 0.25, 2.5  # of the smoothing, in wavelengths: at least, and for a single sample


def octaves(harmonics: Harmonics) -> Array:
    """Ψ_j² of each band of total wavenumber, (octaves, bands). Octave j peaks in band 2^(j + 1)."""
    bands = np.arange(harmonics.bands)
    count = max(int(np.log2(max(bands[-1], 1))), 1)
    below = [np.zeros(len(bands)), *(ramp(bands, 2.0**j, 2.0 ** (j + 1)) for j in range(1, count)), np.ones(len(bands))]
    return np.diff(below, axis=0)


def truncated(harmonics: Harmonics, share: Array) -> Harmonics:
    """Without the waves that are shorter than any that has a share."""
    band = np.asarray(harmonics.band)
    kept = (band >= 0) & (band <= np.flatnonzero(share).max())
    j, m = (slice(own.max() + 1) for own in np.nonzero(kept))

    def cut(basis: Basis) -> Basis:
        return Basis(basis.y[m, :, j] if basis.y.ndim == 3 else basis.y[:, j], basis.x[:, m])

    return replace(
        harmonics,
        scalar=cut(harmonics.scalar),
        d_dx=cut(harmonics.d_dx),
        d_dy=cut(harmonics.d_dy),
        wavenumber=harmonics.wavenumber[j, m],
        band=np.where(kept, band, -1)[j, m],
        balance=None if harmonics.balance is None else harmonics.balance[m, j, j],
    )


@jax.jit
def _on_grid(harmonics: Harmonics, coefficients: Array, winds: Array) -> Array:
    fields = harmonics.scalar.on_grid(coefficients)
    return fields.at[winds].set(harmonics.wind(coefficients[winds])) if winds.size else fields


def local_squares(space: Space, coefficients: Array) -> Array:
    """From the samples' coefficients to the sum of their squares in each octave, (octaves, fields, ny, nx)."""
    harmonics, found = space.grid.harmonics, []
    winds = np.array([[at for own in space.winds for at in space.indices(getattr(own, key))] for key in "uv"], int)
    for share in octaves(harmonics):
        response, total = np.sqrt(share)[np.asarray(harmonics.band)], np.zeros(space.shape)
        for sample in coefficients:
            fields = np.array(_on_grid(harmonics, sample * response, winds))
            for wind, u, v in space.wind_fields:
                fields[u], fields[v] = space.turned(wind, fields[u], fields[v])
            total += fields**2
        found.append(total)
    return np.stack(found)


def local_variance(space: Space, squares: Array, samples: float) -> Array:
    """T_j², smoothed over more of an octave's wavelengths the fewer the samples are. A wind's components share one."""
    grid, harmonics, found = space.grid, space.grid.harmonics, []
    band, wavenumber = np.asarray(harmonics.band), np.asarray(harmonics.wavenumber)
    for _, u, v in space.wind_fields:
        squares[:, u] = squares[:, v] = squares[:, u] + squares[:, v]
    for number, own in enumerate(squares):
        wavelength = 2 * np.pi / wavenumber[band == 1].min() / 2 ** (number + 1)
        length = max(wavelength * max(_NARROWEST, _WIDTH / np.sqrt(samples)), max(grid.spacing))
        root = grid.correlation_root(Correlation(length), 1e-7)
        fields = np.concatenate([own, np.ones((1, *grid.shape))]) * grid.area
        adjoint = jax.linear_transpose(root.on_grid, np.zeros((len(fields), root.size)))
        sums = np.asarray(root.on_grid(*adjoint(fields)))
        smooth = np.maximum(sums[:-1] / sums[-1], 0)
        mean = grid.mean(smooth)[:, None, None]
        found.append(np.divide(smooth, mean, out=np.ones_like(smooth), where=mean > 0))
    return np.stack(found)
