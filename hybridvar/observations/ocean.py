"""Make the built-in operators for the sea, which give each form of temperature and salinity from the state's own."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import REFERENCE_PRESSURE, Variable
from hybridvar.geometry.vertical import DEPTH
from hybridvar.observations import seawater
from hybridvar.observations.derived import Derived, Site
from hybridvar.observations.holdings import Held
from hybridvar.observations.observables import Observables
from hybridvar.quantities import SI
from hybridvar.quantities.sea import (
    ABSOLUTE_SALINITY,
    OF_THE_SURFACE,
    SALINITIES,
    SEA_CONSERVATIVE,
    SEA_SURFACE_TEMPERATURE,
    SEA_TEMPERATURE,
    SEA_TEMPERATURES,
)
from hybridvar.units import conversion, scale_of

_IN_SITU = SEA_TEMPERATURE, SEA_SURFACE_TEMPERATURE


def _pressure(site: Site) -> Tensor:
    """Return the pressure in dbar at a site, whose position is the label of its depth."""
    assert DEPTH.scale is not None
    return seawater.pressure_at(DEPTH.scale * jnp.log(site.pressure / REFERENCE_PRESSURE))


def _absolute_per_unit(form: str, variable: Variable) -> float:
    """Return the absolute salinity in g/kg that one unit of a variable with this form of salinity stands for."""
    scale = scale_of(variable.units, "psu")  # which is g/kg too, but takes the unit 1 as CF means it
    return scale if form == ABSOLUTE_SALINITY else scale * seawater.ABSOLUTE_PER_PRACTICAL


def _converted(temperature: Tensor, source: str, wanted: str, salinity: Tensor, pressure: Tensor | None) -> Tensor:
    """Convert a temperature in °C from one form to another, by way of the potential temperature.

    At the surface, where `pressure` is None, that is the temperature in situ.
    """
    if source == SEA_CONSERVATIVE:
        temperature = seawater.potential_from_conservative(temperature, salinity)
    elif source in _IN_SITU and pressure is not None:
        temperature = seawater.moved_adiabatically(temperature, salinity, start=pressure, end=0.0)
    if wanted == SEA_CONSERVATIVE:
        return seawater.conservative_from_potential(temperature, salinity)
    if wanted in _IN_SITU and pressure is not None:
        return seawater.moved_adiabatically(temperature, salinity, start=0.0, end=pressure)
    return temperature


def depends_on_salinity(source: str, wanted: str, has_levels: bool) -> bool:
    """Tell whether one form of temperature differs from another, on depths or at the surface, and so by salinity."""
    forms = {source, wanted}
    if SEA_CONSERVATIVE in forms:
        return True
    return has_levels and SEA_TEMPERATURE in forms and SEA_SURFACE_TEMPERATURE not in forms


def _temperature_operator(wanted: str, source: str, held: Held) -> Derived:
    """Return the operator for one form of temperature, in the units of the variable that holds the form `source`.

    It takes the state's salinity if that is on the same levels, and else the standard ocean's.
    """
    variable = held[source]
    scale, offset = conversion(variable.units, "degC")
    differs = depends_on_salinity(source, wanted, has_levels=bool(variable.pressure))
    forms = [form for form in SALINITIES if form in held and held[form].pressure == variable.pressure]
    salinity_form = forms[0] if forms and differs else None

    def temperature(values: Sequence[Tensor], site: Site) -> Tensor:
        if not differs:
            return values[0]
        salinity = seawater.STANDARD_SALINITY
        if salinity_form:
            salinity = values[1] * _absolute_per_unit(salinity_form, held[salinity_form])
        pressure = _pressure(site) if variable.pressure else None
        return (_converted(scale * values[0] + offset, source, wanted, salinity, pressure) - offset) / scale

    inputs = [variable, held[salinity_form]] if salinity_form else [variable]
    return Derived(wanted, variable.units, inputs, temperature, quantity=wanted)


def _salinity_operator(wanted: str, source: str, held: Held) -> Derived:
    """Return the operator for one form of salinity from another, for sea water of the reference composition."""
    factor = _absolute_per_unit(source, held[source])
    if wanted != ABSOLUTE_SALINITY:
        factor /= seawater.ABSOLUTE_PER_PRACTICAL
    return Derived(wanted, SI[wanted], [held[source]], lambda values, _: factor * values[0], quantity=wanted)


def ocean_operators(on_depths: Held, surface: Held) -> list[Derived]:
    """Return an operator for each form of the sea's temperature and salinity that the state lacks.

    They start from the variables on depths. Only if there is none do they start from those of the `surface`, which
    have no levels.
    """
    operators = []
    for forms, build in (SEA_TEMPERATURES, _temperature_operator), (SALINITIES, _salinity_operator):
        held = on_depths if on_depths.keys() & forms else surface
        sources = [form for form in forms if form in held]
        covered = held.keys() | (surface.keys() & OF_THE_SURFACE)
        operators += [build(form, sources[0], held) for form in forms if sources and form not in covered]
    return operators


def converted_variable(operator: Derived) -> str | None:
    """Return the variable that an operator of the sea converts, if both have one scale, and so all but one error."""
    source = operator.inputs[0]
    is_alike = operator.quantity in SALINITIES and scale_of(source.units, "psu") == 1
    return source.name if is_alike or operator.quantity in SEA_TEMPERATURES else None


def analysed_forms(observables: Observables) -> Array:
    """Return the index of each observable, or for an operator of the sea that of its `converted_variable`.

    A last element, −1, is for the reports of no observable.
    """
    space = observables.space
    indices = list(range(len(space.variables)))
    for index, operator in observables.numbered_operators:
        source = converted_variable(operator)
        indices.append(space.index(source) if source else index)
    return np.array([*indices, -1])
