"""Make an observation operator from a plain function, whose arguments say what it needs."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from hybridvar.arrays import Tensor
from hybridvar.geometry import Variable
from hybridvar.observations.derived import Derived, Site

_COLLECTING = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


def further_arguments(function: Callable[..., Any], variable_count: int) -> dict[str, inspect.Parameter]:
    """Return the named arguments of a function that are left after its first ones have taken the variables."""
    further = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        takes_variable = position < variable_count and argument.kind != argument.KEYWORD_ONLY
        if not takes_variable and argument.kind not in _COLLECTING:
            further[name] = argument
    return further


def named_columns(function: Callable[..., Any], variable_count: int, parameters: Collection[str]) -> list[str]:
    """Return the arguments of a function that stand for columns of the reports' table.

    They are all that have no default, except the variables, the `parameters`, `pressure`, and one that is a `Site`.
    """
    names = []
    for name, argument in further_arguments(function, variable_count).items():
        has_other_meaning = name == "pressure" or name in parameters or argument.annotation is Site
        if argument.default is argument.empty and not has_other_meaning:
            names.append(name)
    return names


def operator_from(
    function: Callable[..., Any],
    name: str,
    units: str,
    inputs: Sequence[Variable],
    *,
    parameters: Mapping[str, Any] | None = None,
    column: bool = False,
    **description: Any,
) -> Derived:
    """Return the operator that calls a function for each report. `description` holds any other fields of `Derived`.

    The function takes the `inputs` in their order and in the state's units, and then by name:

    - its `parameters`,
    - `pressure` in Pa, which is the report's, or with `column` that of each level,
    - the report's `Site`, in an argument that is annotated as one,
    - for any other argument without a default, the report's value in the table's column of that name.
    """
    parameters = parameters or {}
    further = further_arguments(function, len(inputs))
    metadata = named_columns(function, len(inputs), parameters)
    site_arguments = [key for key, argument in further.items() if argument.annotation is Site]

    def at_site(values: Sequence[Tensor], site: Site) -> Tensor:
        keywords = {key: site.metadata[key] for key in metadata} | dict.fromkeys(site_arguments, site)
        if "pressure" in further:
            keywords["pressure"] = site.levels if column else site.pressure
        return function(*values, **parameters, **keywords)

    return Derived(name, units, inputs, at_site, column=column, metadata=metadata, **description)
