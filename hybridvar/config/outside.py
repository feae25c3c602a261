"""The keys of a forecast model that is a program of its own."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from hybridvar.config.values import Duration, Section
from hybridvar.errors import InputError


def _arguments(value: Any) -> Any:
    if not isinstance(value, list | tuple) or not value:
        raise InputError('give a list of arguments, as in [./model, "{input}", "{output}"]. No shell is used.')
    for word in value:
        if not isinstance(word, str | int | float | Path) or isinstance(word, bool) or "\0" in str(word):
            raise InputError(f'{word} is not text. Put it in quotes, as in "{{input}}".')
    for name in "{input}", "{output}":
        if not any(name in str(word) for word in value):
            raise InputError(f"one of the arguments must have {name}, which stands for a member's file.")
    return list(map(str, value))


class OutsideModel(Section):
    command: Annotated[list[str], BeforeValidator(_arguments)]
    """A list of arguments, never passed to a shell."""
    interval: Duration
    """Between analyses, such as `6 h`."""
    time_limit: Duration = "1 h"
    """For each member."""
    folder: Path | None = None
    """Where the command runs. By default the configuration's folder."""
