"""Define the keys of a forecast model that is a program of its own."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from hybridvar.config.values import Duration, Section
from hybridvar.errors import InputError

INCREMENT = "{increment}"  # in a program's command, the file of a member's increment


def _checked_command(command: Any) -> Any:
    """Return a command as a list of strings. Refuse it unless it is a list that has both {input} and {output}."""
    if not isinstance(command, list | tuple) or not command:
        raise InputError('give a list of arguments, as in [./model, "{input}", "{output}"]. No shell is used.')
    for argument in command:
        is_text = isinstance(argument, str | int | float | Path) and not isinstance(argument, bool)
        if not is_text or "\0" in str(argument):
            raise InputError(f'{argument} is not text. Put it in quotes, as in "{{input}}".')
    arguments = [str(argument) for argument in command]
    for placeholder in "{input}", "{output}":
        if not any(placeholder in argument for argument in arguments):
            raise InputError(f"one of the arguments must have {placeholder}, which stands for a member's file.")
    return arguments


class OutsideModel(Section):
    """The keys under `forecast` say how to run the program that forecasts each member."""

    command: Annotated[list[str], BeforeValidator(_checked_command)]
    """A list of arguments, never passed to a shell."""
    interval: Duration
    """The time between analyses, such as `6 h`."""
    time_limit: Duration = "1 h"
    """The longest that one member's forecast may take."""
    folder: Path | None = None
    """Where the command runs. By default the configuration's folder."""
