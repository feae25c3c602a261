"""Build the parameters that `model.estimate` names, and the model for any values of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.config import Config
from hybridvar.config.twin import ModelChoice
from hybridvar.cycling.estimating import Unknowns
from hybridvar.errors import InputError, concerning, warn
from hybridvar.factories.user_code import called, checked_arguments, chosen
from hybridvar.models import BUILT_IN, Model

_OFF_A_WHOLE_NUMBER = 0.987654321  # times a sigma

Builder = Callable[[Tensor], Model]  # from the values of the estimated parameters


def _builder(choice: ModelChoice, trial: Array) -> Builder:
    """Return the function that builds the model. Refuse a parameter that cannot take its `trial` value."""
    factory = chosen(choice.name, BUILT_IN, choice.folder)
    arguments = checked_arguments(factory, choice.parameters | dict(zip(choice.estimate, trial.tolist(), strict=True)))

    def build(values: Tensor) -> Any:
        built = called(factory, **arguments | dict(zip(choice.estimate, values, strict=True)))
        return called(built.build) if choice.name in BUILT_IN else built

    return build


def _rebuilt(build: Builder, model: Model, values: Array) -> Model:
    """Return a plain Python model with the step of one that is built anew for these values."""
    with concerning("model.estimate"):
        return replace(model, step=build(values.tolist()).step)


def _compiled(build: Builder, model: Model, trial: Array) -> Callable[[Model, Array], Model]:
    """Return the function that gives a model in JAX other values. They are arguments of a step that compiles once."""

    @jax.jit
    def step(values: Tensor, states: Tensor, time: Tensor = 0.0) -> Tensor:
        with jax.ensure_compile_time_eval():
            built = build(list(values))
        return jax.vmap(built.stepped, in_axes=(0, None))(states, time)

    try:
        called(jax.eval_shape, step, trial, np.zeros((1, *model.space.shape)))
    except InputError as error:
        raise InputError(
            f"JAX cannot trace the parameters through the building of the model ({str(error).rstrip('.')}). In a model "
            "of your own, compute with them in jax.numpy, or give it traced=False."
        ) from None
    return lambda given, values: replace(given, step=partial(step, values), traced=False, batched=True)


def unknowns_of(config: Config, model: Model) -> Unknowns:
    """Build the parameters that are to be estimated in a model, which has their first guesses."""
    choice = config.model
    assert choice is not None
    mean, sigma, drift = np.array([(keys.mean, keys.sigma, keys.drift) for keys in choice.estimate.values()], float).T
    if config.truth or config.observations.paths:
        for name in choice.estimate.keys() & choice.parameters.keys():
            warn(f"model.parameters.{name} has no effect: the forecasts start from the mean under model.estimate.")
    with concerning("model.estimate"):
        if model.nest is not None:
            raise InputError("cannot be used in a model with a host, which would need the same parameters.")
        trial = mean + _OFF_A_WHOLE_NUMBER * sigma
        build = _builder(choice, trial)
        other = build(trial.tolist())
        if (other.space.shape, other.steps, other.hours) != (model.space.shape, model.steps, model.hours):
            raise InputError("a parameter that changes the size of the state or the time step cannot be estimated.")
        with_values = _compiled(build, model, trial) if model.traced else partial(_rebuilt, build)
    return Unknowns(list(choice.estimate), mean, sigma, drift, with_values)
