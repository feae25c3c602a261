"""Refuse what cannot go with `cycling.initialisation`."""

from typing import TYPE_CHECKING

from hybridvar.config.outside import INCREMENT
from hybridvar.errors import InputError

if TYPE_CHECKING:
    from hybridvar.config.schema import Config


def _check_program(config: "Config") -> None:
    """Refuse an increment that a program is not given, and one that it asks for in vain."""
    assert config.forecast is not None and config.cycling is not None
    takes_increment = any(INCREMENT in argument for argument in config.forecast.command)
    initialisation = config.cycling.initialisation
    if not config.cycles_on_files:
        if takes_increment:
            raise InputError(
                f"forecast.command: {INCREMENT} cannot be used with 'model', which this run's program must be. "
                "cycling.initialisation then adds the increment between the program's runs."
            )
    elif initialisation == "dfi":
        raise InputError("cycling.initialisation: dfi is for a 'model'. To run 'forecast' as one, add model: program.")
    elif takes_increment != (initialisation == "iau"):
        raise InputError(
            f"cycling.initialisation: iau and an argument with {INCREMENT} in forecast.command go together, since the "
            "program makes its own incremental update."
        )


def check_initialisation(config: "Config") -> None:
    """Refuse initialisation with the methods and settings whose own forecasts would leave it out."""
    cycling = config.cycling
    if cycling is None:
        return
    if config.forecast:
        _check_program(config)
    if cycling.initialisation is None:
        if cycling.initialisation_span:
            raise InputError("cycling.initialisation_span needs cycling.initialisation.")
        return
    keys = config.perturbations
    is_update = cycling.initialisation == "iau"
    uninitialised = "which runs the model from states that are not initialised."
    reshuffles = "which makes each member anew, so that its increment is as large as the spread. Use dfi."
    refusals = {
        f"method {config.method}, {uninitialised}": config.traits.needs_model,
        f"model.estimate, {uninitialised}": config.model and config.model.estimate,
        f"impact, {uninitialised}": config.model and config.impact,
        f"method pf, {reshuffles}": is_update and config.method == "pf",
        f"perturbations.rotate, {reshuffles}": is_update and keys.rotate,
        f"perturbations.transform: one_sided, {reshuffles}": is_update and keys.transform == "one_sided",
        f"singular_vectors, {reshuffles}": is_update and keys.method == "singular_vectors",
    }
    for refusal, applies in refusals.items():
        if applies:
            raise InputError(f"cycling.initialisation: {cycling.initialisation} cannot be used with {refusal}")
