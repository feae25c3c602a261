"""Compute the predictors of a radiance's bias, after Harris and Kelly (2001): its scan angle, and the air mass."""

from collections.abc import Callable

import numpy as np

from hybridvar.arrays import Array
from hybridvar.units import DRY_AIR, GRAVITY

SCAN_POSITION = "scan_position"
SCAN_ANGLE = "scan_angle"
THICKNESS = "thickness"

_WIDEST_ANGLE = 50.0  # degrees from the nadir, about where a cross-track sounder's scan ends
_DEGREE = 4  # of the polynomial in the scan angle
# Each layer's bottom and top in hPa, and about the thickness in km that it has in the standard atmosphere.
_LAYERS = (1000, 300, 9.05), (200, 50, 8.79), (50, 5, 15.2), (10, 1, 16.75)
_STEPS = 12  # in ln p, of the integral over each layer

TERMS = {  # the names of the coefficients that each predictor stands for
    SCAN_POSITION: [],  # which has a group of its own for each position
    SCAN_ANGLE: [f"{SCAN_ANGLE}_{degree}" for degree in range(1, _DEGREE + 1)],
    THICKNESS: [f"{THICKNESS}_{bottom}_{top}" for bottom, top, _ in _LAYERS],
}

# Takes the positions y and x of some places, and pressures in Pa, to the background's temperatures (places, pressures).
Temperatures = Callable[[Array, Array, Array], Array]


def scan_polynomials(scan_angle: Array) -> Array:
    """Return Legendre's polynomials of degree 1 to 4 in the scan angle over 50°, (p, 4).

    They span the same functions as the angle's powers, but are nearly uncorrelated over a scan.
    """
    return np.polynomial.legendre.legvander(scan_angle / _WIDEST_ANGLE, _DEGREE)[:, 1:]


def thickness_anomalies(temperatures: Temperatures, y: Array, x: Array) -> Array:
    """Return how much thicker each layer of dry air is than in the standard atmosphere, in km, as (places, 4)."""
    bottom, top, standard = np.array(_LAYERS).T
    depth = np.log(bottom / top)
    pressures = 100 * top[:, None] * np.exp(np.outer(depth, np.arange(0.5, _STEPS) / _STEPS))
    mean_temperature = temperatures(y, x, pressures.ravel()).reshape(len(y), *pressures.shape).mean(axis=2)
    return DRY_AIR / GRAVITY * depth * mean_temperature / 1000 - standard
