"""Fit the absorption at some frequencies by polynomials, so that a product of matrices takes the place of the lines.

For each gas, ln(absorption / p²) is a polynomial in three variables, of the pressure, the temperature and the moisture.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.observations.air import saturation
from hybridvar.observations.remote.microwave.lines import by_dry_air, by_vapour
from hybridvar.observations.remote.microwave.transfer import Air

_HIGHEST_PRESSURE = 1.15e5  # Pa
_NODES = 40  # in pressure, at which the polynomials are fitted
# These bound the Earth's air, above the first of these pressures and under the second.
_BOUNDED_AT = np.log([8e3, 6e4])
_COLDEST = 145.0, 200.0  # K
_WARMEST = 315.0, 328.0
_MOISTEST = 0.003, 0.06
_ALWAYS_FITTED = 0.001  # the moisture up to which they are fitted, even if that is more than saturates the air
_UNEARTHLY_WEIGHT = 0.001  # in the fit, of air beyond those bounds, which only keeps the polynomials tame there

Variables = tuple[Tensor, Tensor, Tensor]  # of the pressure, from −1 to 1, and of the temperature and the moisture


@dataclass(frozen=True, eq=False)
class _Form:
    """A _Form says which terms the polynomial of one gas has."""

    lowest_pressure: float  # Pa, under which the absorption goes with p², as in the wing of a line
    widening: float  # how much more than dry air a molecule of vapour widens this gas's lines, roughly
    # By the powers of the temperature's variable and the moisture's: how many powers of the pressure's go with them.
    lengths: Mapping[tuple[int, int], int]

    def variables(self, air: Air) -> Variables:
        """Return the variables of the polynomial."""
        library = namespace(*air)
        depth = library.log(air.pressure / self.lowest_pressure) / np.log(_HIGHEST_PRESSURE / self.lowest_pressure)
        wetness = library.log1p(self.widening * (300 / air.temperature) ** 3 * air.moisture)
        return library.clip(2 * depth - 1, -1, 1), library.log(air.temperature / 270), wetness

    @cached_property
    def powers(self) -> list[tuple[int, int, int]]:
        """Return the power of each variable in each term."""
        return [(of_depth, *others) for others, length in self.lengths.items() for of_depth in range(length)]

    def terms(self, variables: Variables) -> Tensor:
        """Return the value of each term, as (levels, terms). Powers come by squaring, which XLA does quickly."""
        library = namespace(*variables)
        terms = 1.0
        for variable, powers in zip(variables, np.transpose(self.powers), strict=True):
            for bit in range(int(powers.max()).bit_length()):
                terms = terms * library.where(powers >> bit & 1, variable[:, None] ** 2**bit, 1)
        return terms

    def derivative(self, variable: int) -> Array:
        """Return the matrix that takes a polynomial's coefficients to those of its derivative by one variable."""
        powers = np.array(self.powers)
        lowered = powers - (np.arange(3) == variable)
        return (powers[:, None] == lowered).all(axis=2) * powers[:, variable]


_DRY_AIR = _Form(10.0, 0.1, {(0, 0): 22, (1, 0): 16, (2, 0): 12, (3, 0): 9, (4, 0): 7, (5, 0): 5, (0, 1): 7, (1, 1): 5})
_VAPOUR = _Form(
    150.0,
    12.0,
    {(0, 0): 16, (1, 0): 13, (2, 0): 7, (3, 0): 3, (0, 1): 9, (1, 1): 5, (2, 1): 2, (0, 2): 5, (1, 2): 2, (0, 3): 3},
)


def _samples(lowest_pressure: float) -> tuple[Air, Array]:
    """Return the air (nodes, samples) to which a polynomial is fitted, and the weight of each sample."""
    depth = (chebyshev.chebpts1(_NODES)[:, None, None] + 1) / 2
    pressure = lowest_pressure * (_HIGHEST_PRESSURE / lowest_pressure) ** depth
    bounds = _COLDEST, _WARMEST, _MOISTEST
    coldest, warmest, moistest = (np.interp(np.log(pressure), _BOUNDED_AT, ends) for ends in bounds)
    temperature = coldest + (warmest - coldest) * (chebyshev.chebpts2(8)[:, None] + 1) / 2
    moisture = np.clip(1.3 * saturation(temperature) / pressure, _ALWAYS_FITTED, moistest) * [0, 0.2, 0.6, 1]
    earthly = np.broadcast_arrays(pressure, temperature, moisture)
    unearthly = np.broadcast_arrays(pressure, np.array([[130.0], [230.0], [350.0]]), [0, 0.01, 0.04, 0.1])
    air = Air(*(np.hstack(pair).reshape(_NODES, -1) for pair in zip(earthly, unearthly, strict=True)))
    is_earthly = np.arange(air.pressure.shape[1]) < moisture[0].size
    return air, np.where(is_earthly, 1, _UNEARTHLY_WEIGHT) * np.sqrt(0.03 + air.pressure / _HIGHEST_PRESSURE)


@dataclass(frozen=True, eq=False)
class _Gas:
    """A _Gas gives one gas's absorption for each unit of its share of the molecules, as (levels, frequencies)."""

    form: _Form
    coefficients: Array  # (terms, frequencies)

    @classmethod
    def fitted(cls, form: _Form, line_by_line: Callable[..., Array], frequency: Array) -> "_Gas":
        """Fit a polynomial to a gas's absorption line by line, by least squares."""
        air, weight = _samples(form.lowest_pressure)
        by_node = [line_by_line(frequency, *(part[:, None] for part in node)) for node in zip(*air, strict=True)]
        air = Air(*map(np.ravel, air))
        wanted = np.log(np.concatenate(by_node) / air.pressure[:, None] ** 2)
        weight = weight.reshape(-1, 1)
        return cls(form, np.linalg.lstsq(weight * form.terms(form.variables(air)), weight * wanted)[0])

    def __call__(self, air: Air) -> Tensor:
        """Return the absorption."""
        exponent = self.form.terms(self.form.variables(air)) @ self.coefficients
        return air.pressure[:, None] ** 2 * namespace(exponent).exp(exponent)

    def with_logarithmic_slopes(self, air: Air) -> tuple[Tensor, Air]:
        """Return the absorption, and its logarithm's derivatives by the pressure, the temperature and the moisture."""
        variables, tangent = jax.linearize(self.form.variables, air)
        derivatives = [self.form.derivative(variable) @ self.coefficients for variable in range(3)]
        side_by_side = self.form.terms(variables) @ np.hstack([self.coefficients, *derivatives])
        exponent, *by_variable = jnp.split(side_by_side, 4, axis=1)
        slopes = []
        for unit_change in np.eye(len(air)):
            changes = tangent(Air(*(jnp.full_like(air.pressure, part) for part in unit_change)))
            slopes.append(sum(slope * change[:, None] for slope, change in zip(by_variable, changes, strict=True)))
        pressure = air.pressure[:, None]
        return pressure**2 * jnp.exp(exponent), Air(slopes[0] + 2 / pressure, *slopes[1:])


@dataclass(frozen=True, eq=False)
class AbsorptionTable:
    """An AbsorptionTable gives one column's optical depth in a unit of ln p, as (levels, frequencies)."""

    dry_air: _Gas
    vapour: _Gas

    @classmethod
    def of(cls, frequency: Array) -> "AbsorptionTable":
        """Fit the table to the absorption line by line."""
        return cls(_Gas.fitted(_DRY_AIR, by_dry_air, frequency), _Gas.fitted(_VAPOUR, by_vapour, frequency))

    def __call__(self, air: Air) -> Tensor:
        """Return the absorption."""
        moisture = air.moisture[:, None]
        return (1 - moisture) * self.dry_air(air) + moisture * self.vapour(air)

    def with_slopes(self, air: Air) -> tuple[Tensor, Air]:
        """Return the absorption, and its derivatives by the pressure, the temperature and the moisture of its level."""
        of_dry_air, dry_slopes = self.dry_air.with_logarithmic_slopes(air)
        of_vapour, vapour_slopes = self.vapour.with_logarithmic_slopes(air)
        dry_part = (1 - air.moisture[:, None]) * of_dry_air
        vapour_part = air.moisture[:, None] * of_vapour
        slopes = Air(*(dry_part * dry + vapour_part * wet for dry, wet in zip(dry_slopes, vapour_slopes, strict=True)))
        return dry_part + vapour_part, slopes._replace(moisture=slopes.moisture + of_vapour - of_dry_air)
