"""Refuse keys that belong to another kind of run: an analysis of files, a routine, a twin or a run on real reports."""

from typing import TYPE_CHECKING

from hybridvar.errors import InputError

if TYPE_CHECKING:
    from hybridvar.config.schema import Config

# These keys need a `model`.
_CYCLING_ONLY = {
    "calibration.cycles",
    "calibration.leads",
    "host",
    "hybrid.function",
    "kalman",
    "model_error",
    "observations.networks",
    "static.climatology",
    "study",
    "truth",
    "tuning.seeds",
}
# These keys cannot be used with a `model`.
_FILES_ONLY = {
    "calibration.forecasts",
    "calibration.times",
    "forecast",
    "grib_output",
    "input.coriolis",
    "input.mesh",
    "input.orography",
    "input.periodic",
    "input.roles",
    "input.times",
    "input.variables",
    "perturbations.departures",
    "perturbations.host.ensemble",
    "streaming",
    "tuning.times",
}
# Of those, these can if the model is a program, whose grid and variables come from its files.
_OF_PROGRAM = {
    "forecast",
    *(f"input.{key}" for key in ["coriolis", "mesh", "orography", "periodic", "roles", "variables"]),
}
# These keys can be used with a `model` only if it runs on real reports.
_REPORTS_ONLY = {
    "host.file",
    "observations.encoding",
    "observations.names",
    "observations.reader",
    "observations.units",
    "observations.window",
    "observations.lapse_rate",
    "observations.upper_limits",
    "observations.withhold",
}
# These keys cannot be used with a `model` that runs on real reports.
_TWIN_ONLY = {"model.truth", "truth", "observations.networks"}
_SECTIONS_WITH_RESTRICTED_KEYS = {
    "host",
    "hybrid",
    "observations",
    "static",
    "perturbations",
    "calibration",
    "tuning",
    "input",
    "model",
}
_CYCLING_KEYS_OF_OUTSIDE_MODEL = {"cycles", "spin_up", "forecast_cycles", "initialisation"}
_ROUTINE_ONLY = {"interval", "wait", "refit", "monitor"}  # under `cycling`


def check_routine(config: "Config") -> None:
    """Refuse the keys of a routine with a model, and those of a model in a routine."""
    changed = set(config.cycling.changed()) if config.cycling else set()
    if (config.model or config.forecast) and (refused := changed & _ROUTINE_ONLY):
        raise InputError(f"cycling.{min(refused)} is for a routine, which has no 'model' and no 'forecast'.")
    if not config.is_routine:
        return
    if refused := changed - _ROUTINE_ONLY - {"start", "cycles"}:
        raise InputError(f"cycling.{min(refused)} needs a model, and cannot be used with cycling.interval.")
    if "start" not in changed:
        raise InputError("cycling.start: a routine needs the time of its first analysis.")


def check_kind_of_run(config: "Config") -> None:
    """Refuse a mixture of an analysis of files and a twin experiment, and a model or cycling without the other."""
    if config.model and config.input and not (config.observations.paths or config.observations.networks):
        raise InputError(
            "give 'input' for an analysis of files, or 'model' for a twin experiment, not both. To cycle a model "
            "from a first state, give observations.files or observations.networks too."
        )
    if config.truth and config.model and config.model.truth:
        raise InputError("give 'truth' or model.truth, and not both. The first has truth.model.parameters.")
    if bool(config.model or config.forecast or config.is_routine) != bool(config.cycling):
        raise InputError(
            "'model' and 'cycling' go together, or 'forecast' and 'cycling', as in cycling: {cycles: 100}. "
            "A routine, which has neither, needs cycling.start and cycling.interval."
        )


def check_outside_cycling(config: "Config") -> None:
    """Refuse the keys under `cycling` that do not apply to an outside model."""
    if config.cycles_on_files and config.cycling:
        refused = set(config.cycling.changed()) - _CYCLING_KEYS_OF_OUTSIDE_MODEL
        if refused:
            raise InputError(f"cycling.{min(refused)} is for a 'model'. To run 'forecast' as one, add model: program.")


def _changed_keys(config: "Config") -> set[str]:
    """Return the changed keys at the top level, and the dotted names of those in sections with restricted keys."""
    changed = set(config.changed())
    for section in changed & _SECTIONS_WITH_RESTRICTED_KEYS:
        changed |= {f"{section}.{key}" for key in getattr(config, section).changed()}
    if config.perturbations.host and config.perturbations.host.ensemble:
        changed.add("perturbations.host.ensemble")
    return changed


def check_restricted_keys(config: "Config") -> None:
    """Refuse keys that belong to another kind of run, and a run on real reports that has no starting date."""
    changed = _changed_keys(config)
    if not config.model:
        if refused := changed & _CYCLING_ONLY:
            raise InputError(f"{min(refused)} cannot be used without 'model'.")
        return
    if refused := changed & (_FILES_ONLY - _OF_PROGRAM if config.has_program else _FILES_ONLY):
        reason = ", which this run's program must be" if config.has_program else ""
        raise InputError(f"{min(refused)} cannot be used with 'model'{reason}.")
    if config.cycling and config.observations.paths:
        if refused := changed & _TWIN_ONLY:
            raise InputError(f"{min(refused)} is for a twin experiment, and cannot be used with observations.files.")
        if "truth" in config.cycling.keep:
            raise InputError("cycling.keep: a run on observations.files has no truth.")
        if config.cycling.start is None and not config.has_program:
            raise InputError("cycling.start: a 'model' with observations.files needs the date of its first state.")
    elif refused := changed & _REPORTS_ONLY:
        raise InputError(f"{min(refused)} cannot be used with 'model', unless observations.files are given.")


def check_maps(config: "Config") -> None:
    """Refuse a map that is to come from the fields of a model, which has none."""
    for key, _, field_map in config.maps():
        if config.model and field_map.file is None:
            raise InputError(f"{key}: a model has no field '{field_map.field}'. Name the map's file.")
