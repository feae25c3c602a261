"""Build the quantities that can be observed, from `observations.operators` and the analysed variables."""

import inspect
from collections.abc import Sequence

from hybridvar.arrays import Tensor
from hybridvar.config import Config
from hybridvar.config.observations import OperatorChoice
from hybridvar.config.values import pascals
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.factories.instruments import instruments_of
from hybridvar.factories.user_code import checked_arguments, user_function
from hybridvar.geometry import Space, Variable
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.observations.observables import with_built_in
from hybridvar.observations.built_in import speed_of
from hybridvar.observations.derived import Derived, Site
from hybridvar.observations.functions import further_arguments, named_columns, operator_from
from hybridvar.observations.observables import Observables
from hybridvar.observations.remote.idealised import brightness_temperature
from hybridvar.units import conversion


def _wind_speed(name: str, space: Space, entry: OperatorChoice) -> Derived:
    """Build the operator of an entry `wind_speed`, by default for the first analysed wind."""
    components = entry.variables or space.components[:2]
    if len(components) != 2 or entry.parameters:
        raise InputError("wind_speed takes the two components of a wind as its 'variables', and no parameters.")
    return speed_of(name, *map(space.variable, components))


def _require_pressures(inputs: Sequence[Variable]) -> None:
    """Refuse an operator that takes pressures if any of its inputs is on heights or depths."""
    if any(variable.coordinate != PRESSURE for variable in inputs):
        raise InputError("takes pressures, and cannot be used with levels of height or depth.")


def _brightness_temperature(name: str, space: Space, entry: OperatorChoice) -> Derived:
    """Build the operator of an entry `brightness_temperature`, by default for the variable with the role `t`."""
    default_names = [space.roles["t"]] if "t" in space.roles else []
    names = entry.variables or default_names
    if len(names) != 1 or space.variable(names[0]).levels < 2:
        raise InputError("brightness_temperature needs one temperature with several levels as its 'variables'.")
    temperature = space.variable(names[0])
    with concerning("parameters"):
        parameters = {key: pascals(value) if key == "peak" else value for key, value in entry.parameters.items()}
        arguments = checked_arguments(brightness_temperature, parameters, passed=("t", "pressure"))
    _require_pressures([temperature])
    scale, offset = conversion(temperature.units or "K", "K")

    def function(values: Sequence[Tensor], site: Site) -> Tensor:
        return brightness_temperature(scale * values[0] + offset, pressure=site.levels, **arguments)

    return Derived(name, "K", [temperature], function, column=True)


def _users_operator(name: str, space: Space, entry: OperatorChoice) -> Derived:
    """Build an operator from the user's function, and check that JAX can differentiate it.

    A function that takes columns of the table is checked only when it meets reports, which show any that are texts.
    """
    users_function = user_function(entry.function, entry.folder)
    if not entry.variables:
        raise InputError("give the 'variables' that the function takes, in their order.")
    channels = entry.channels or ()
    if len(set(channels)) < len(channels):
        raise InputError("channels: one is listed twice.")
    further = further_arguments(users_function, len(entry.variables))
    columns = named_columns(users_function, len(entry.variables), entry.parameters)
    for_variables = [
        key
        for key, argument in inspect.signature(users_function).parameters.items()
        if key not in further and argument.kind != argument.VAR_KEYWORD
    ]
    passed = [*for_variables, "pressure"]
    if set(entry.parameters) <= set(further):  # or else what looks like a column may be a misspelt parameter
        passed += columns
    with concerning("parameters"):
        parameters = checked_arguments(users_function, entry.parameters, passed=passed)

    inputs = [space.variable(variable_name) for variable_name in entry.variables]
    operator = operator_from(
        users_function, name, entry.units, inputs, parameters=parameters, column=entry.column, channels=channels
    )
    if "pressure" in further:
        _require_pressures(inputs)
    if not columns:
        operator.require_differentiable({})
    return operator


# The built-in functions that an entry may name. Those that need no entry are in `observations.built_in`.
CONFIGURABLE = {"wind_speed": _wind_speed, "brightness_temperature": _brightness_temperature}


def _configured_operator(name: str, space: Space, entry: OperatorChoice) -> Derived:
    """Build the operator of one entry under `observations.operators`."""
    if name in space.names:
        raise InputError("is the name of an analysed variable. Choose another.")
    if ":" in entry.function:
        return _users_operator(name, space, entry)
    if entry.function not in CONFIGURABLE:
        advice = suggest(entry.function, CONFIGURABLE)
        raise InputError(f"'{entry.function}' is neither built in nor module:function. {advice}")
    misplaced = set(entry.changed()) & {"units", "column", "channels", "folder"}
    if misplaced:
        raise InputError(f"'{misplaced.pop()}' is only for a function of your own.")
    return CONFIGURABLE[entry.function](name, space, entry)


def observables_of(config: Config, space: Space) -> Observables:
    """Return the analysed variables with the configured operators, and the built-in ones that those leave room for.

    Among several winds, a report of a speed with a pressure is of one with levels.
    """
    entries = config.observations.operators
    operators = []
    for name, entry in entries.items():
        with concerning(f"observations.operators.{name}"):
            operators.append(_configured_operator(name, space, entry))
    return with_built_in(space, operators, config.observations.lowest_level, instruments_of(config.observations))
