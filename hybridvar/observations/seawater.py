"""Compute the properties of sea water by TEOS-10, for NumPy and JAX arrays alike.

Temperatures are in °C, salinities are absolute and in g/kg, and pressures are in dbar, with 0 at the sea surface.
Every temperature follows from the Gibbs function g(S, t, p) of IAPWS-08 and IAPWS-09, which is a polynomial in
x = √(S / 40.188617 g/kg), y = t / 40 °C and z = p / 10⁴ dbar. Its term in ln x is left out, because that cancels in
every difference of entropies at one salinity, and in the enthalpy.
"""

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.units import FREEZING

STANDARD_SALINITY = 35.16504  # g/kg, of the standard ocean, whose practical salinity is 35
ABSOLUTE_PER_PRACTICAL = STANDARD_SALINITY / 35  # g/kg, in sea water of the reference composition
MIDDLE_LATITUDE = 45.0  # degrees: gravity here is within 0.27 % of that anywhere

_SALINITY_UNIT = 40 * ABSOLUTE_PER_PRACTICAL  # g/kg
_TEMPERATURE_UNIT = 40.0  # °C
_PRESSURE_UNIT = 1e4  # dbar
_HEAT_CAPACITY = 3991.86795711963  # J kg⁻¹ K⁻¹: potential enthalpy over this is conservative temperature
_FRESHEST = 1e-6  # g/kg, so that x has a derivative
_NEWTON_STEPS = 2  # which leave less than 1e-6 K anywhere in the ocean

# The coefficients of g in J/kg. The key holds the powers of x and y, and the list runs through the powers of z. Terms
# in z alone, or in x and z, change neither the entropy nor the enthalpy at the surface, and are left out.
_GIBBS_TERMS = {
    (0, 0): [101.342743139674],
    (0, 1): [5.90578347909402, -270.983805184, 776.153611613, -196.512550881, 28.9796526294, -2.13290083518],
    (0, 2): [-12357.785933039, 1455.03645405, -756.558385769, 273.479662324, -55.5604063817, 4.34420671917],
    (0, 3): [736.741204151612, -672.507783145, 499.360390819, -239.545330654, 48.8012518594, -1.66307106209],
    (0, 4): [-148.185936433658, 397.968445407, -301.815380622, 152.196371734, -26.3748377233],
    (0, 5): [58.0259125842571, -194.618310618, 120.520654902, -55.2723052340, 6.48190668077],
    (0, 6): [-18.9843846514172, 63.5113936642, -22.2897317140, 8.17060541818],
    (0, 7): [3.05081646487967, -9.63108119393],
    (2, 0): [1416.27648484197],
    (2, 1): [168.072408311545, 729.116529735, -343.956902962, 124.687671116, -31.6569643861, 7.04658803315],
    (2, 2): [880.031352997204, -860.764303784, 337.409530269, -178.314556208, 44.2040358308, -7.92001547212],
    (2, 3): [-225.267649263401, 694.244814133, -204.889641965, 113.561697841, -11.1282734326],
    (2, 4): [91.4260447751259, -297.728741987, 74.7261411388, -36.4872919002],
    (2, 5): [-21.6603240875311],
    (2, 6): [2.13016970847183],
    (3, 0): [-2432.14662381794],
    (3, 1): [-493.407510141682, -175.292041187, 83.1923927802, -29.4830643494],
    (3, 2): [-43.0664675978042, 383.058066002, -54.1917262517, 25.6398487390],
    (3, 3): [-10.0227370861875, -460.319931801],
    (3, 4): [0.875600661808945, 234.565187611],
    (4, 0): [2025.80115603697],
    (4, 1): [543.835333000098, -22.6683558513],
    (4, 2): [-68.5572509204491],
    (4, 3): [49.3667694856254],
    (4, 4): [-17.1397577419788],
    (4, 5): [2.49697009569508],
    (5, 0): [-1091.66841042967],
    (5, 1): [-196.028306689776],
    (6, 0): [374.60123787784],
    (6, 1): [36.7571622995805],
    (7, 0): [-48.5891069025409],
}
_POWER_COUNT = 8  # of x, of y and of z
# Multiplied by this matrix, the coefficients of a polynomial in y become those of its derivative by t.
_BY_TEMPERATURE = np.diag(np.arange(1.0, _POWER_COUNT), k=-1) / _TEMPERATURE_UNIT
_TIMES_KELVIN = FREEZING * np.eye(_POWER_COUNT) + _TEMPERATURE_UNIT * np.eye(_POWER_COUNT, k=1)  # and of T times it


def _gibbs_coefficients() -> Array:
    """Return the coefficients of g as an array, by the powers of x, of z and of y."""
    coefficients = np.zeros((_POWER_COUNT,) * 3)
    for (x_power, y_power), by_z_power in _GIBBS_TERMS.items():
        coefficients[x_power, : len(by_z_power), y_power] = by_z_power
    return coefficients


_GIBBS = _gibbs_coefficients()
_ENTROPY = -_GIBBS @ _BY_TEMPERATURE  # η = −∂g/∂t
_CONSERVATIVE = (_GIBBS + _ENTROPY @ _TIMES_KELVIN) / _HEAT_CAPACITY  # Θ = (g + T η) / c_p at the surface


def _powers(base: Tensor) -> Tensor:
    """Return the powers of a number from 0 upwards, along a new last axis."""
    return namespace(base).stack([base**power for power in range(_POWER_COUNT)], axis=-1)


def _in_temperature(coefficients: Array, salinity: Tensor, pressure: Tensor) -> Tensor:
    """Return the coefficients (…, powers of y) that a polynomial in x, z and y has at a salinity and a pressure."""
    library = namespace(salinity, pressure)
    x = library.sqrt(library.maximum(salinity, _FRESHEST) / _SALINITY_UNIT)
    z = library.asarray(pressure) / _PRESSURE_UNIT
    return library.einsum("...i,...k,ikj->...j", _powers(x), _powers(z), coefficients)


def _value(polynomial: Tensor, temperature: Tensor) -> Tensor:
    """Return the value of a polynomial in y at a temperature."""
    return (polynomial * _powers(temperature / _TEMPERATURE_UNIT)).sum(axis=-1)


def _temperature_where(polynomial: Tensor, wanted: Tensor, guess: Tensor) -> Tensor:
    """Return the temperature at which a polynomial in y has the wanted value, by Newton's method from a guess."""
    slope = polynomial @ _BY_TEMPERATURE
    temperature = guess
    for _ in range(_NEWTON_STEPS):
        temperature = temperature - (_value(polynomial, temperature) - wanted) / _value(slope, temperature)
    return temperature


def moved_adiabatically(temperature: Tensor, salinity: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """Return the temperature that water has after it is moved from one pressure to another, keeping its entropy.

    An `end` of 0 gives the potential temperature. A `start` of 0 turns a potential temperature into that in situ.
    """
    entropy = _value(_in_temperature(_ENTROPY, salinity, start), temperature)
    return _temperature_where(_in_temperature(_ENTROPY, salinity, end), entropy, guess=temperature)


def conservative_from_potential(potential: Tensor, salinity: Tensor) -> Tensor:
    """Return the conservative temperature of water with this potential temperature."""
    return _value(_in_temperature(_CONSERVATIVE, salinity, 0.0), potential)


def potential_from_conservative(conservative: Tensor, salinity: Tensor) -> Tensor:
    """Return the potential temperature of water with this conservative temperature."""
    return _temperature_where(_in_temperature(_CONSERVATIVE, salinity, 0.0), conservative, guess=conservative)


def depth_at(pressure: Tensor, latitude: Tensor = MIDDLE_LATITUDE) -> Tensor:
    """Return the depth in m at which the standard ocean has this pressure, by the formula of UNESCO (1983)."""
    sine_squared = np.sin(np.radians(latitude)) ** 2
    surface_gravity = 9.780318 * (1 + 5.2788e-3 * sine_squared + 2.36e-5 * sine_squared**2)
    geopotential = 9.72659 * pressure - 2.2512e-5 * pressure**2 + 2.279e-10 * pressure**3 - 1.82e-15 * pressure**4
    return geopotential / (surface_gravity + 1.092e-6 * pressure)


def pressure_at(depth: Tensor, latitude: Tensor = MIDDLE_LATITUDE) -> Tensor:
    """Return the pressure at a depth in m. This is the inverse of `depth_at`, to a millimetre."""
    pressure = depth
    for _ in range(5):  # a dbar is so nearly a metre that each step gains more than a digit
        pressure = pressure + depth - depth_at(pressure, latitude)
    return pressure
