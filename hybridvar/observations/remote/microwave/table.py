"""Fit the absorption at some frequencies by polynomials, so that a product of matrices takes the place of the lines.

For each gas, ln(absorption / p²) is a polynomial in three variables, of the pressure, the temperature and the moisture.
In the first it is a series of Chebyshev's, which single precision can sum.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, polynomial

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.observations.air import saturation
from hybridvar.observations.remote.microwave.lines import by_dry_air, by_vapour
from hybridvar.observations.remote.microwave.transfer import AirProfile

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


def _power(base: Tensor, exponents: Array) -> Tensor:
    """Raise a number to several whole powers at once, by squaring."""
    result = 1.0
    for bit in range(int(exponents.max()).bit_length()):
        result = result * namespace(base).where(exponents >> bit & 1, base**2**bit, 1)
    return result


def _chebyshev(x: Tensor, degrees: Array) -> Tensor:
    """Return several of Chebyshev's polynomials at once, by doubling: T₂ₙ = 2 Tₙ² − 1 and T₂ₙ₊₁ = 2 Tₙ Tₙ₊₁ − x."""
    library = namespace(x)
    current = library.ones_like(x)
    following = x
    for bit in reversed(range(int(degrees.max()).bit_length())):
        is_odd = degrees >> bit & 1
        odd = 2 * current * following - x
        even = 2 * library.where(is_odd, following, current) ** 2 - 1
        current = library.where(is_odd, odd, even)
        following = library.where(is_odd, even, odd)
    return current


@dataclass(frozen=True, eq=False)
class _Form:
    """A _Form says which terms the polynomial of one gas has."""

    lowest_pressure: float  # Pa, under which the absorption goes with p², as in the wing of a line
    widening: float  # how much more than dry air a molecule of vapour widens this gas's lines, roughly
    # By the powers of the temperature's variable and the moisture's: how many powers of the pressure's go with them.
    lengths: Mapping[tuple[int, int], int]

    def variables(self, air: AirProfile) -> Variables:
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
        """Return the value of each term, as (…, terms)."""
        depth, warmth, wetness = (variable[..., None] for variable in variables)
        degree, of_warmth, of_wetness = np.transpose(self.powers)
        return _chebyshev(depth, degree) * _power(warmth, of_warmth) * _power(wetness, of_wetness)

    def derivative(self, variable: int) -> Array:
        """Return the matrix that takes a polynomial's coefficients to those of its derivative by one variable."""
        powers = np.array(self.powers)
        identity = np.eye(powers.max() + 2)
        factors: list[Array] = [identity] * 3
        factors[variable] = polynomial.polyder(identity) if variable else chebyshev.chebder(identity)
        return np.prod([factor[np.ix_(power, power)] for factor, power in zip(factors, powers.T, strict=True)], axis=0)


_DRY_AIR = _Form(10.0, 0.1, {(0, 0): 22, (1, 0): 16, (2, 0): 12, (3, 0): 9, (4, 0): 7, (5, 0): 5, (0, 1): 7, (1, 1): 5})
_VAPOUR = _Form(
    150.0,
    12.0,
    {(0, 0): 16, (1, 0): 13, (2, 0): 7, (3, 0): 3, (0, 1): 9, (1, 1): 5, (2, 1): 2, (0, 2): 5, (1, 2): 2, (0, 3): 3},
)


def _samples(lowest_pressure: float) -> tuple[AirProfile, Array]:
    """Return the air (nodes, samples) to which a polynomial is fitted, and the weight of each sample."""
    depth = (chebyshev.chebpts1(_NODES)[:, None, None] + 1) / 2
    pressure = lowest_pressure * (_HIGHEST_PRESSURE / lowest_pressure) ** depth
    bounds = _COLDEST, _WARMEST, _MOISTEST
    coldest, warmest, moistest = (np.interp(np.log(pressure), _BOUNDED_AT, ends) for ends in bounds)
    temperature = coldest + (warmest - coldest) * (chebyshev.chebpts2(8)[:, None] + 1) / 2
    moisture = np.clip(1.3 * saturation(temperature) / pressure, _ALWAYS_FITTED, moistest) * [0, 0.2, 0.6, 1]
    earthly = np.broadcast_arrays(pressure, temperature, moisture)
    unearthly = np.broadcast_arrays(pressure, np.array([[130.0], [230.0], [350.0]]), [0, 0.01, 0.04, 0.1])
    air = AirProfile(*(np.hstack(pair).reshape(_NODES, -1) for pair in zip(earthly, unearthly, strict=True)))
    is_earthly = np.arange(air.pressure.shape[1]) < moisture[0].size
    return air, np.where(is_earthly, 1, _UNEARTHLY_WEIGHT) * np.sqrt(0.03 + air.pressure / _HIGHEST_PRESSURE)


@dataclass(frozen=True, eq=False)
class _Gas:
    """A _Gas gives one gas's absorption for each unit of its share of the molecules, as (…, frequencies)."""

    form: _Form
    coefficients: Array  # (terms, frequencies)

    @classmethod
    def fitted(cls, form: _Form, line_by_line: Callable[..., Array], frequency: Array) -> "_Gas":
        """Fit a polynomial to a gas's absorption line by line, by least squares."""
        air, weight = _samples(form.lowest_pressure)
        by_node = [line_by_line(frequency, *(part[:, None] for part in node)) for node in zip(*air, strict=True)]
        air = AirProfile(*map(np.ravel, air))
        wanted = np.log(np.concatenate(by_node) / air.pressure[:, None] ** 2)
        weight = weight.reshape(-1, 1)
        return cls(form, np.linalg.lstsq(weight * form.terms(form.variables(air)), weight * wanted)[0])

    def __call__(self, air: AirProfile) -> Tensor:
        """Return the absorption."""
        exponent = self.form.terms(self.form.variables(air)) @ self.coefficients
        return air.pressure[..., None] ** 2 * namespace(exponent).exp(exponent)

    def with_logarithmic_slopes(self, air: AirProfile) -> tuple[Tensor, AirProfile]:
        """Return the absorption, and its logarithm's derivatives by the pressure, the temperature and the moisture."""
        variables, tangent = jax.linearize(self.form.variables, air)
        unit_changes = (AirProfile(*(jnp.full_like(air.pressure, part) for part in unit)) for unit in np.eye(len(air)))
        per_pascal, per_kelvin, per_moisture = (jnp.stack(tangent(change))[..., None] for change in unit_changes)
        terms = self.form.terms(variables)
        by_depth, by_warmth, by_wetness = (terms @ (self.form.derivative(at) @ self.coefficients) for at in range(3))
        slopes = AirProfile(
            pressure=by_depth * per_pascal[0] + 2 / air.pressure[..., None],
            temperature=by_warmth * per_kelvin[1] + by_wetness * per_kelvin[2],
            moisture=by_wetness * per_moisture[2],
        )
        return air.pressure[..., None] ** 2 * jnp.exp(terms @ self.coefficients), slopes


@dataclass(frozen=True, eq=False)
class AbsorptionTable:
    """An AbsorptionTable gives the air's optical depth in a unit of ln p, as (…, frequencies)."""

    dry_air: _Gas
    vapour: _Gas

    @classmethod
    def of(cls, frequency: Array) -> "AbsorptionTable":
        """Fit the table to the absorption line by line."""
        return cls(_Gas.fitted(_DRY_AIR, by_dry_air, frequency), _Gas.fitted(_VAPOUR, by_vapour, frequency))

    def __call__(self, air: AirProfile) -> Tensor:
        """Return the absorption."""
        moisture = air.moisture[..., None]
        return (1 - moisture) * self.dry_air(air) + moisture * self.vapour(air)

    def with_slopes(self, air: AirProfile) -> tuple[Tensor, AirProfile]:
        """Return the absorption, and its derivatives by the pressure, the temperature and the moisture of its level."""
        of_dry_air, dry_slopes = self.dry_air.with_logarithmic_slopes(air)
        of_vapour, vapour_slopes = self.vapour.with_logarithmic_slopes(air)
        dry_part = (1 - air.moisture[..., None]) * of_dry_air
        vapour_part = air.moisture[..., None] * of_vapour
        slopes = AirProfile(
            *(dry_part * dry + vapour_part * wet for dry, wet in zip(dry_slopes, vapour_slopes, strict=True))
        )
        return dry_part + vapour_part, slopes._replace(moisture=slopes.moisture + of_vapour - of_dry_air)
