"""The keys under `observations`."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from hybridvar.config.twin import Network
from hybridvar.config.values import Duration, Listed, Positive, Section, number
from hybridvar.errors import InputError

_HUBER = 1.5  # standard deviations


class QualityControl(Section):
    background: bool = True
    threshold: Positive = 5.0
    duplicates: bool = True


def _switch(value: Any) -> Any:
    if isinstance(value, dict | QualityControl):
        return value
    on = TypeAdapter(bool).validate_python(value)
    return {"background": on, "duplicates": on}


def _withhold(value: Any) -> Any:
    if isinstance(value, dict) and value:
        return value
    if not 0 <= number(value) <= 1:
        raise InputError("give a fraction of the stations from 0 to 1, or a column and value, as in {fold: 0}.")
    return number(value)


class OperatorChoice(Section):
    function: str
    variables: Annotated[list[str], Listed, Field(min_length=1)] | None = None
    parameters: dict[str, Any] = {}
    units: str = ""
    column: bool = False
    folder: Path | None = None

    @model_validator(mode="before")
    @classmethod
    def _function_alone(cls, value: Any) -> Any:
        return {"function": value} if isinstance(value, str) else value


def _encoding(name: str) -> str:
    try:
        b"a".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise InputError(f"'{name}' is not an encoding of text, such as cp1250 or shift_jis.") from None
    return name


def _threshold(value: Any) -> Any:
    return (_HUBER if value else None) if isinstance(value, bool) else value


class Observations(Section):
    files: Annotated[list[Path], Listed] | None = None
    networks: dict[str, Network] = {}
    errors: dict[str, Positive] = {}
    error_factors: dict[str, Positive] = {}
    quality_control: Annotated[QualityControl, BeforeValidator(_switch)] = QualityControl()
    withhold: Annotated[Any, BeforeValidator(_withhold)] | None = None
    window: Duration | None = None
    names: dict[str, str] = {}
    units: dict[str, str] = {}
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    operators: dict[str, OperatorChoice] = {}
    huber: Annotated[Positive | None, BeforeValidator(_threshold)] = None
