"""Define the keys of a truth that is independent of the forecast model."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from hybridvar.config.twin import ModelChoice
from hybridvar.config.values import Section
from hybridvar.errors import InputError


def _checked_to_state(value: Any) -> Any:
    """Refuse anything but `module:function`, or a mapping from names to names."""
    is_function = isinstance(value, str) and ":" in value
    is_mapping = isinstance(value, dict) and all(isinstance(name, str) for name in (*value, *value.values()))
    if not (value is None or is_function or is_mapping):
        raise InputError("give module:function, or the truth's name for each variable, as in {state: slow}.")
    return value


class Truth(Section):
    """The keys under `truth` say where the truth of a twin experiment comes from."""

    model: ModelChoice | None = None
    """Another model, or the same at another resolution. It takes only `name`, `folder` and `parameters`."""
    file: Path | None = None
    """A stored nature run, such as the `trajectory.nc` of an earlier experiment."""
    to_state: Annotated[Any, BeforeValidator(_checked_to_state)] = None
    """The truth's name for each of the model's variables, as in `{state: slow}`; or `module:function`, which takes the
    truth's state and returns the model's. By default the variables of the same names."""
    folder: Path | None = None
    """Where that function's module is. By default the configuration's folder."""

    @model_validator(mode="after")
    def _require_one_source(self) -> Self:
        """Refuse a truth with no source or with two, and the keys that only the forecast model has."""
        if (self.model is None) == (self.file is None):
            raise InputError("give either 'model' or 'file'.")
        if self.model and (refused := set(self.model.changed()) - {"name", "folder", "parameters"}):
            raise InputError(f"model.{min(refused)} is for the forecast model. Give the truth's model.parameters.")
        return self
