"""From the configuration to a model, and that model's climate."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.config.twin import ModelChoice
from hybridvar.errors import DivergenceError, InputError, concerning
from hybridvar.factories.user_code import called, checked_arguments, chosen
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
        shapes = state.shape, state.shape == model.space.shape and called(jax.eval_shape, model.step, state).shape
        for name, shape in zip(("initial", "step"), shapes, strict=True):
            if shape != model.space.shape:
                raise InputError(f"{name} must return (fields, ny, nx) = {model.space.shape}, not {shape}.")
        return model


def built_in_model(name: str, **parameters: Any) -> Model:
    """One of the models that `model` names in a configuration. `advance(state)[0]` is a state one cycle later."""
    return build_model(ModelChoice(name=name, parameters=parameters))


@lru_cache(maxsize=1)
def climate(model: Model) -> Array:
    """States of free runs, (samples, fields, ny, nx). They do not depend on the experiment's seed."""
    require_small_state("the climatology", model.space, "static.variables, or a calibrated covariance")
    outer, (runs, cycles), samples = model.outermost, _CLIMATE, []
    states = np.stack([outer.initial(random_stream(0, "climatology", run)) for run in range(runs)]).astype(float)
    for cycle in range(outer.settle + cycles):
        states = forecast(outer, states)[0]
        samples += [model.nest.cut(states) if model.nest else states] if cycle >= outer.settle else []
    if not np.isfinite(states).all():
        raise DivergenceError("the model blew up while its climatology was made.")
    return np.concatenate(samples)
