"""Build the truth of a twin experiment: from the forecast model, from another model, or from a file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.truth import Truth
from hybridvar.cycling.nature import ModelNature, Nature, StoredNature, by_names, on_grid_of
from hybridvar.cycling.nested_nature import NestedNature
from hybridvar.errors import InputError, concerning, suggest, users_code
from hybridvar.factories.models import build_model, require_date, start_of
from hybridvar.factories.user_code import user_function
from hybridvar.geometry import Space
from hybridvar.io.fields.series import Series
from hybridvar.models import Model
from hybridvar.models.untraced import as_numbers

_STEP_ROUNDING = 1e-5  # relative


def _names_in_truth(keys: Truth | None, space: Space) -> list[str] | None:
    """Return the truth's name for each of the model's variables, or None if a function makes the state."""
    pairs = keys.to_state if keys else None
    if isinstance(pairs, str):
        return None
    for name in pairs or ():
        if name not in space.names:
            raise InputError(f"to_state: the model has no variable '{name}'. {suggest(name, space.names)}")
    return [(pairs or {}).get(name, name) for name in space.names]


def _by_function(keys: Truth, truth_space: Space, space: Space, sample: Array) -> dict[str, Any]:
    """Return the `space` and the `to_state` of a truth that the user's function turns into the model's variables.

    Its result for a `sample` shows whether it is on the model's grid or on the truth's.
    """
    with concerning("to_state"):
        function = user_function(keys.to_state, keys.folder)

    def converted(truth: Array) -> Array:
        with users_code("to_state: "):
            return as_numbers(function(truth.copy()))

    def fits(state: Array, shape: tuple[int, ...]) -> bool:
        return state.squeeze().shape == tuple(size for size in shape if size > 1)

    first = converted(sample)
    if not fits(first, space.shape) and fits(first, (space.shape[0], *truth_space.grid.shape)):
        space = on_grid_of(truth_space, space)

    def to_state(truth: Array) -> Array:
        state = converted(truth)
        if not fits(state, space.shape):
            raise InputError(f"to_state must return the model's (fields, ny, nx) = {space.shape}, not {state.shape}.")
        if np.isfinite(truth).all() and not np.isfinite(state).all():
            raise InputError("to_state returned values that are not finite.")
        return state.reshape(space.shape)

    to_state(sample)
    return {"space": space, "to_state": to_state}


def _conversion(keys: Truth | None, truth_space: Space, space: Space, sample: Callable[[], Array]) -> dict[str, Any]:
    """Return the `space` and the `to_state` of a `Nature` whose own states are in `truth_space`."""
    names = _names_in_truth(keys, space)
    if names is None:
        assert keys is not None
        return _by_function(keys, truth_space, space, sample())
    for wanted, name in zip(space.names, names, strict=True):
        if name not in truth_space.names:
            raise InputError(
                f"the truth has no variable '{name}', but only {', '.join(truth_space.names)}. Pair the names, as in "
                f"truth.to_state: {{{wanted}: {truth_space.names[0]}}}."
            )
    return {"space": on_grid_of(truth_space, space), "to_state": by_names(truth_space, space, names)}


def _steps_in_a_slot(truth_model: Model, slot_seconds: float) -> int:
    """Return how many of the truth's time steps fill one slot of the forecasts' window."""
    steps = slot_seconds / truth_model.seconds * truth_model.steps
    if abs(steps - round(steps)) > _STEP_ROUNDING * steps:
        raise InputError(
            f"the truth's time step of {truth_model.hours / truth_model.steps:g} h does not divide the "
            f"{slot_seconds / 3600:g} h between the reports."
        )
    return round(steps)


def _model_nature(config: Config, model: Model, truth_model: Model) -> Nature:
    """Build the truth that a model makes. That of a limited area which is a window of its host is the host's."""
    assert config.cycling is not None
    require_date(truth_model, config)
    outermost = truth_model.outermost
    start = start_of(config)
    steps = _steps_in_a_slot(outermost, model.seconds / config.cycling.slots)

    is_nested = bool(model.nest and truth_model.nest and truth_model.nest.onto)
    observed = truth_model if is_nested else outermost

    def sample() -> Array:
        return np.array(observed.initial(np.random.default_rng(0)), float)

    conversion = _conversion(config.truth, observed.space, model.space, sample)
    if is_nested:
        return NestedNature(
            model=truth_model,
            host_space=model.outermost.space,
            seed=config.cycling.seed,
            steps=steps * truth_model.stride,
            start=start,
            **conversion,
        )
    return ModelNature(model=outermost, seed=config.cycling.seed, steps=steps, start=start, **conversion)


def _stored_nature(config: Config, model: Model) -> StoredNature:
    """Build the truth that a file holds, which must have a state at the start and at the end of every slot."""
    keys = config.truth
    cycling = config.cycling
    assert keys is not None and keys.file is not None and cycling is not None
    grid = model.space.grid
    start = start_of(config)
    slot_seconds = model.seconds / cycling.slots
    cycles = cycling.cycles + (cycling.forecast_cycles if config.impact else 0)
    names = _names_in_truth(keys, model.space)
    with concerning(keys.file):
        series = Series(
            keys.file,
            names,
            periodic=model.outermost.space.grid.x.periodic and grid.earth is None,
            start=np.datetime64(round(start), "s") if cycling.start else None,
            cycle_seconds=model.seconds,
        )
        series.ranks_at(slot_seconds * np.arange(cycles * cycling.slots + 1))
    conversion = _conversion(keys, series.space, model.space, lambda: series.state_at(0))
    return StoredNature(state_at=series.state_at, slot_seconds=slot_seconds, start=start, **conversion)


def nature_of(config: Config, model: Model) -> Nature:
    """Build the truth that a configuration asks for, beside the `model` of its forecasts."""
    assert config.model is not None
    if config.truth is None:
        differs = config.model.truth or config.model.estimate
        truth_model = build_model(config.model, truth=True) if differs else model
        with concerning("model.truth"):
            return _model_nature(config, model, truth_model)
    with concerning("truth"):
        if config.truth.model is None:
            return _stored_nature(config, model)
        return _model_nature(config, model, build_model(config.truth.model))
