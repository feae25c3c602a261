"""This module gives a space's variables their transforms.

A variable with a transform is transformed wherever an analysis holds it: in the forecast, the reports and B.
"""

from collections.abc import Mapping
from dataclasses import replace

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry.space import Space, Variable
from hybridvar.quantities.box_cox import BoxCox


def _with_transform(space: Space, variable: Variable, transform: BoxCox | None) -> Variable:
    """Return a variable with this transform, completed from the table of quantities, if it can have one."""
    name = variable.name
    if transform is None:
        return replace(variable, transform=None)
    if name in space.components:
        raise InputError(f"transform.{name}: '{name}' is a component of a vector, and so can be negative.")
    if space.role_of(name) == "ps":
        raise InputError(f"transform.{name}: the surface pressure places the levels, and so cannot be transformed.")
    return replace(variable, transform=transform.of_quantity(space.identity(name).row, variable.units))


def with_transforms(space: Space, transforms: Mapping[str, BoxCox]) -> Space:
    """Return the space with these transforms, by the variable's name, and with no others."""
    if not (transforms or space.transforms):
        return space
    variables = [_with_transform(space, variable, transforms.get(variable.name)) for variable in space.variables]
    return replace(space, variables=variables)


def transformed(space: Space, states: Array) -> Array:
    """Transform a model's states (…, fields, ny, nx), which may be stacked over times. Refuse any far below 0."""
    if not space.transforms:
        return states
    by_time = states.reshape(-1, *space.shape)
    for variable in space.variables:
        if variable.transform:
            variable.transform.require_amounts(variable.name, by_time[:, space.fields(variable.name)])
    return space.transforms.forward(states)
