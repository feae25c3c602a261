"""From the configuration to a model, and that model's climate."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.config import Config
from hybridvar.config.twin import ModelChoice
from hybridvar.errors import DivergenceError, InputError, concerning
from hybridvar.factories.user_code import called, checked_arguments, chosen
from hybridvar.geometry import Feature
from hybridvar.io.times import parse_time
from hybridvar.limits import require_small_state
from hybridvar.models import BUILT_IN, Model, forecast

_CLIMATE = 20, 500  # free runs, and cycles of each


@lru_cache(maxsize=4)
def _built(parameters: Any) -> Model:
    """Kept, so that the runs of a sweep or a study compile their model once."""
    return parameters.build()


def build_model(choice: ModelChoice, truth: bool = False) -> Model:
    """The forecast model, or the one that makes the truth."""
    with concerning("model.name"):
        factory = chosen(choice.name, BUILT_IN, choice.folder)
    with concerning("model.truth" if truth else "model.parameters"):
        arguments = checked_arguments(factory, choice.parameters | (choice.truth if truth else {}))
    with concerning(f"model '{choice.name}'"):
        if choice.name in BUILT_IN:
            return _built(factory(**arguments))
        if not isinstance(model := called(factory, **arguments), Model):
            raise InputError(f"must return a hybridvar.Model, not {type(model).__name__}.")
        state = called(lambda: np.asarray(model.initial(np.random.default_rng(0)), float))
        shapes = state.shape, state.shape == model.space.shape and called(jax.eval_shape, model.stepped, state).shape
        for name, shape in zip(("initial", "step"), shapes, strict=True):
            if shape != model.space.shape:
                raise InputError(f"{name} must return (fields, ny, nx) = {model.space.shape}, not {shape}.")
        if model.orography is not None and np.shape(model.orography) != model.space.grid.shape:
            raise InputError(f"orography must be (ny, nx) = {model.space.grid.shape}, not {np.shape(model.orography)}.")
        model.space.require_plain("a model in JAX")
        if model.orography is None:
            return model
        features = {"orography": Feature(np.asarray(model.orography, float), "m")}
        return replace(model, space=replace(model.space, features=features))


def cycled_model(config: Config, truth: bool = False) -> Model:
    """The model, once it is known to suit the keys under `cycling`."""
    assert config.model is not None and config.cycling is not None
    model, slots = build_model(config.model, truth), config.cycling.slots
    if model.steps % slots:
        key = "parts" if config.model.name == "atmosphere" else "steps"
        raise InputError(f"cycling.slots: {slots} does not divide the model's {model.steps} {key} in a cycle.")
    if model.dated and config.cycling.start is None:
        raise InputError("cycling.start: the model knows the date, so give that of its first state.")
    return model


def start_of(config: Config) -> float:
    """In seconds since the start of 1970."""
    with concerning("cycling.start"):
        start = parse_time(config.cycling.start) if config.cycling and config.cycling.start else np.datetime64(0, "s")
    return float((start - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def built_in_model(name: str, **parameters: Any) -> Model:
    """One of the models that `model` names in a configuration. `advance(state)[0]` is a state one cycle later."""
    return build_model(ModelChoice(name=name, parameters=parameters))


@lru_cache(maxsize=1)
def climate(model: Model, start: float = 0.0) -> Array:
    """States of free runs, (samples, fields, ny, nx). They do not depend on the experiment's seed."""
    require_small_state("the climatology", model.space, "static.variables, or a calibrated covariance")
    outer, (runs, cycles), samples = model.outermost, _CLIMATE, []
    states = np.stack([outer.initial(random_stream(0, "climatology", run)) for run in range(runs)]).astype(float)
    for cycle in range(outer.settle + cycles):
        states = forecast(outer, states, time=start + (cycle - outer.settle) * outer.seconds)[0]
        samples += [model.nest.cut(states) if model.nest else states] if cycle >= outer.settle else []
    if not np.isfinite(states).all():
        raise DivergenceError("the model blew up while its climatology was made.")
    return np.concatenate(samples)
