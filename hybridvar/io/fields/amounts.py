"""Transform the stored values of a field, before its members are centred."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.io.fields.missing import is_missing
from hybridvar.quantities.box_cox import BoxCox


def _amounts(stored: Array) -> Array:
    """Return stored values in double precision, with NaN for those that are missing."""
    values = np.asarray(stored, float)
    return np.where(is_missing(values), np.nan, values)


def require_amounts(transform: BoxCox | None, name: str, stored: Array) -> None:
    """Refuse the stored values of one whole field, or of its members, if they do not suit its transform."""
    if transform:
        transform.require_amounts(name, _amounts(stored))


def transformed_values(transform: BoxCox | None, stored: Array) -> Array:
    """Return a copy of stored values in double precision, transformed if there is a transform."""
    return transform.forward(_amounts(stored)) if transform else np.array(stored, float)


def transform_in_place(transform: BoxCox | None, name: str, fields: Array) -> None:
    """Check and transform the fields (…, levels, ny, nx) of one variable, if it has a transform."""
    for field in np.moveaxis(fields, -3, 0) if transform else ():
        require_amounts(transform, name, field)
        field[...] = transformed_values(transform, field)
