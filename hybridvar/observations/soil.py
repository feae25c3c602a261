"""Make the operators for a probe in the soil, from a state that holds each of ECMWF's layers as a variable."""

from collections.abc import Sequence
from itertools import takewhile

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.geometry import Variable
from hybridvar.observations.derived import Derived, Site
from hybridvar.quantities import quantity

ECMWF_SOIL_EDGES = (0.0, 0.07, 0.28, 1.0, 2.89)  # m
_LAYERS_BY_OPERATOR = {"soil_temperature": "stl", "soil_moisture": "swvl"}  # each name without its layer's number


def _at_depth(values: Sequence[Tensor], site: Site) -> Tensor:
    """Interpolate between the middles of the top layers. The first and the last hold to their edges, and no further."""
    edges = np.array(ECMWF_SOIL_EDGES[: len(values) + 1])
    depth = site.metadata["depth"]
    value = jnp.interp(depth, (edges[:-1] + edges[1:]) / 2, jnp.stack(values))
    return jnp.where((depth >= edges[0]) & (depth <= edges[-1]), value, jnp.nan)


def soil_operators(variables: Sequence[Variable]) -> list[Derived]:
    """Return an operator for each quantity of which the state has the layers from the top down, such as stl1, stl2."""
    by_name = {variable.name.lower(): variable for variable in variables if not variable.pressure}
    operators = []
    for name, prefix in _LAYERS_BY_OPERATOR.items():
        layer_names = (f"{prefix}{number}" for number in range(1, len(ECMWF_SOIL_EDGES)))
        layers = [by_name[layer_name] for layer_name in takewhile(by_name.__contains__, layer_names)]
        if layers:
            operator = Derived(
                name,
                layers[0].units,
                layers,
                _at_depth,
                quantity=quantity(name),
                metadata=["depth"],
                example={"depth": 0.1},
            )
            operators.append(operator)
    return operators
