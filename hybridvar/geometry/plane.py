"""This module defines the flat grids: the ring, the periodic plane, and the limited area with its extension zone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry.axis import Axis
from hybridvar.geometry.calculus import AxisModes
from hybridvar.geometry.correlation import TAIL, Correlation
from hybridvar.geometry.earth import EARTH_RADIUS
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.spectral import Basis, SpectralRoot, fold, fourier_modes
from hybridvar.geometry.waves import Waves, modes_along

_MOST_SAMPLES = 1024  # across an extension zone; a wider one is sampled more coarsely than the grid
_WIDEST_RATIO = 50  # of two lengths, at which those samples still resolve the shorter
_UNIFORM_REACH = 20  # periods of an axis: past this reach, the images of a correlation sum to a constant
_ROWS_AT_ONCE = 256  # of a sampled correlation, before they are folded
_FEW_WAVES = 400**2  # over a plane with its extension zone, of which a root may always keep all
_LEAST_VARIANCE = 1e-3  # the share that must be left once the mean is taken out


@dataclass(frozen=True)
class _ClosedAxis:
    """A _ClosedAxis is made a circle, by its own period or through an extension zone, and is sampled evenly."""

    samples: int
    step: float  # between samples, in metres
    phase: Array  # of the grid points
    offsets: Array  # the samples, periodic images included, within reach of sample 0

    @classmethod
    def around(cls, axis: Axis, reach: float, longest_reach: float) -> "_ClosedAxis":
        """Close an axis for a correlation of this reach.

        `longest_reach` is that of the longest correlation that must have the same modes. It sets the extension zone.
        """
        spacing = axis.step
        if axis.size == 1 or (axis.periodic and reach > _UNIFORM_REACH * axis.size * spacing):
            return cls(samples=1, step=spacing, phase=np.zeros(axis.size), offsets=np.zeros(1, int))
        if axis.periodic:
            step = spacing
            samples = axis.size
        else:
            step = spacing * np.ceil(longest_reach / spacing / _MOST_SAMPLES)
            circumference = (axis.size - 1) * spacing + longest_reach
            samples = int(np.ceil(circumference / step)) | 1  # made odd
        farthest = int(TAIL * reach / step)
        phase = 2 * np.pi * np.arange(axis.size) * spacing / (samples * step)
        return cls(samples=samples, step=step, phase=phase, offsets=np.arange(-farthest, farthest + 1))

    def modes(self, highest: int) -> tuple[Array, Array]:
        """Return the Fourier modes at the grid points up to the wavenumber `highest`, and the wavenumber of each."""
        return fourier_modes(self.phase, highest, self.samples)


def _power_spectrum(correlation: Correlation, y: _ClosedAxis, x: _ClosedAxis) -> Array:
    """Return the Fourier transform (y.samples, x.samples) of a correlation, as sampled and summed over its images."""
    block_count = -(-len(y.offsets) // _ROWS_AT_ONCE)  # rounded up
    folded_along_x = []
    for row_offsets in np.array_split(y.offsets, block_count):
        distance = np.hypot(row_offsets[:, None] * y.step, x.offsets * x.step)
        folded_along_x.append(fold(correlation(distance), x.offsets, x.samples, axis=1))
    folded = fold(np.concatenate(folded_along_x), y.offsets, y.samples, axis=0)
    return np.maximum(np.fft.fft2(folded).real, 0)


def _negligible_waves(spectrum: Array, y: _ClosedAxis, x: _ClosedAxis, discard: float) -> Array:
    """Mark the shortest waves of a spectrum, which together hold at most the share `discard` of its variance."""
    wavenumber = np.hypot(np.fft.fftfreq(y.samples, y.step)[:, None], np.fft.fftfreq(x.samples, x.step))
    longest_first = np.argsort(wavenumber, axis=None)
    variance_so_far = np.cumsum(spectrum.ravel()[longest_first])
    last_needed = min(int(np.searchsorted(variance_so_far, (1 - discard) * spectrum.sum())), len(longest_first) - 1)
    cutoff = wavenumber.ravel()[longest_first[last_needed]]
    return wavenumber > cutoff * (1 + 1e-9)  # waves that differ only by rounding stay together


@dataclass(frozen=True, eq=False)
class Plane(Grid):
    """A Plane is an evenly spaced, flat grid. On the Earth, its axes are scaled to the true mean spacing."""

    @property
    def spacing(self) -> tuple[float, float]:
        """Return (dy, dx), the steps of the two axes."""
        return self.y.step, self.x.step

    @property
    def row_scale(self) -> Array:
        """Return 1 for each row, since all have the same spacing."""
        return np.ones(self.y.size)

    @property
    def box(self) -> Array | None:
        """Return the periods along y and x, with 0 for a bounded axis. A plane on the Earth has None."""
        if self.earth:
            return None
        return np.array([axis.size * axis.step if axis.periodic else 0.0 for axis in (self.y, self.x)])

    def cartesian(self, y: Array, x: Array) -> Array:
        """Return positions as points (n, 2) in the plane or, on the Earth, as points (n, 3) on its surface."""
        if self.earth is None:
            return np.stack([y * self.y.step, x * self.x.step], axis=1)
        vectors = self._interpolate_vectors(self.earth.vectors, y, x)
        return EARTH_RADIUS * vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _modes_y(self) -> AxisModes:
        """Return the Fourier modes along y, which invert the Laplacian."""
        return AxisModes.fourier(self.y, self.y.step)

    def waves(self, shortest: float) -> Waves:
        """Return the waves along each axis down to the wavelength `shortest`."""
        highest = 2 * np.pi / shortest
        waves_y, wavenumber_y = modes_along(self.y, self.y.step, highest)
        waves_x, wavenumber_x = modes_along(self.x, self.x.step, highest)
        wavenumber = np.hypot(wavenumber_y[:, None], wavenumber_x)
        return Waves(y=waves_y, x=waves_x, wavenumber=wavenumber, root=np.ones((self.y.size, 1)))

    def affords_all_waves(self, reach: float) -> bool:
        """Return whether the extension zone for this reach leaves few waves, or at most doubles their number."""
        zones = [0 if axis.periodic or axis.size == 1 else reach / axis.step for axis in (self.y, self.x)]
        waves = (self.y.size + zones[0]) * (self.x.size + zones[1])
        return max(zones) <= _MOST_SAMPLES and waves <= max(_FEW_WAVES, 2 * self.size)

    def correlation_roots(
        self, correlations: Sequence[Correlation], discard: float, zero_mean: bool = False
    ) -> list[SpectralRoot]:
        """Return the root of each correlation in bi-Fourier modes. The roots share one control vector."""
        reaches = [correlation.reach(discard) for correlation in correlations]
        longest_reach = max(reaches)
        if longest_reach > max(_WIDEST_RATIO * min(reaches), _MOST_SAMPLES * min(self.spacing)):
            raise InputError(
                f"the longest length is over {_WIDEST_RATIO} times the shortest. Bring them closer together."
            )
        parts = [self._retained_modes(correlation, longest_reach, discard, zero_mean) for correlation in correlations]
        return SpectralRoot.sharing(parts)

    def _retained_modes(
        self, correlation: Correlation, longest_reach: float, discard: float, zero_mean: bool
    ) -> tuple[Basis, Array]:
        """Return the basis and the amplitudes (J, M) of a correlation's root, truncated elliptically."""
        reach = correlation.reach(discard)
        y = _ClosedAxis.around(self.y, reach, longest_reach)
        x = _ClosedAxis.around(self.x, reach, longest_reach)
        spectrum = _power_spectrum(correlation, y, x)
        if zero_mean:
            variance_with_mean = spectrum.sum()
            spectrum[0, 0] = 0
            require_variance(spectrum.sum() / variance_with_mean)
        spectrum[_negligible_waves(spectrum, y, x, discard)] = 0

        kept_y, kept_x = np.nonzero(spectrum[: y.samples // 2 + 1, : x.samples // 2 + 1])
        waves_y, wavenumber_y = y.modes(kept_y.max())
        waves_x, wavenumber_x = x.modes(kept_x.max())
        variance = spectrum[np.ix_(wavenumber_y, wavenumber_x)]
        return Basis(waves_y, waves_x), np.sqrt(variance / variance.sum())


def require_variance(share: float) -> None:
    """Refuse a correlation of which only this share of the variance is left without the mean, if that is too little."""
    if share < _LEAST_VARIANCE:
        raise InputError("the length is so long that α is all mean, and zero_mean leaves nothing. Shorten it.")


def ring(size: int) -> Grid:
    """Return a periodic line of `size` points, on which distances are in grid points."""
    return Plane(Axis(np.zeros(1)), Axis(np.arange(float(size)), periodic=True), units="")


def plane(y: Array, x: Array, *, periodic: bool = False, coriolis: float | None = None) -> Grid:
    """Return a flat grid with ascending, evenly spaced coordinates in metres, and a Coriolis parameter in s⁻¹."""
    y_axis = Axis(np.asarray(y, float), periodic=periodic and len(y) > 1)
    x_axis = Axis(np.asarray(x, float), periodic=periodic)
    for name, axis in (("y", y_axis), ("x", x_axis)):
        if not axis.is_regular:
            raise InputError(f"the {name} coordinate is not ascending in even steps. Interpolate to a regular grid.")
    return Plane(y_axis, x_axis, coriolis=coriolis)
