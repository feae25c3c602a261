"""Build the model that a configuration names, and sample that model's climate."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.config import Config
from hybridvar.config.twin import GIVEN, PROGRAM, ModelChoice
from hybridvar.config.values import seconds
from hybridvar.errors import DivergenceError, InputError, concerning, warn
from hybridvar.factories.transforms import transforms_of
from hybridvar.factories.user_code import called, checked_arguments, chosen
from hybridvar.geometry import Feature
from hybridvar.geometry.amounts import with_transforms
from hybridvar.io.times import parse_time
from hybridvar.limits import require_small_state
from hybridvar.models import BUILT_IN, Model, Nest, forecast
from hybridvar.quantities.box_cox import BoxCox

_CLIMATE_RUNS = 20  # free runs
_CLIMATE_CYCLES = 500  # of each, after it has settled
_MOST_TRACED_TWICE = 30_000  # values in a state: a larger model may take long to trace
_MIXING = 0.01  # of a step's change. Members that share an adaptive time step affect each other less.


@lru_cache(maxsize=4)
def _built_in(parameters: Any) -> Model:
    """Build a built-in model. It is cached, so that the runs of a sweep or a study compile their model once."""
    return parameters.build()


def _numbers_in(program: Any) -> list[Array]:
    """Return the real constants that tracing has fixed in a program."""
    literals = [getattr(term, "val", None) for equation in program.jaxpr.eqns for term in equation.invars]
    constants = [value for value in (*program.consts, *literals) if value is not None]
    return [np.asarray(value) for value in constants if jnp.issubdtype(jnp.result_type(value), jnp.floating)]


def _require_traceable(model: Model, state: Array) -> None:
    """Refuse a step that JAX cannot trace, or whose noise tracing would freeze. Say so if `traced=False` mends it."""
    advice = "For a plain Python function, as in NumPy or PyTorch, give hybridvar.Model traced=False."
    try:
        program, stepped = called(jax.make_jaxpr(lambda start: model.stepped(start), return_shape=True), state)
    except InputError as error:
        forecast(replace(model, traced=False), state[None], steps=1)  # whose own fault is the one to hear of
        raise InputError(f"JAX cannot trace its step ({str(error).rstrip('.')}). {advice}") from None
    shape = getattr(stepped, "shape", type(stepped).__name__)
    if shape != state.shape:
        raise InputError(f"step must return (fields, ny, nx) = {state.shape}, not {shape}.")
    if state.size > _MOST_TRACED_TWICE:
        return
    again = jax.make_jaxpr(lambda start: model.stepped(start))(state)
    pairs = zip(_numbers_in(program), _numbers_in(again), strict=False)
    if not all(np.array_equal(first, second, equal_nan=True) for first, second in pairs):
        raise InputError(f"its step draws random numbers outside JAX, which would be the same in every step. {advice}")


def _check_nest(model: Model, nest: Nest) -> None:
    """Refuse a host that the model cannot step beside, and a nest that does not fit the model's states."""
    host = nest.host
    shape = model.space.shape
    if host.nest is not None:
        raise InputError("its host has a host of its own. Run that pair first, and give its states as host.file.")
    if model.traced and not host.traced:
        raise InputError("its host has traced=False, so it needs that too.")
    if host.hours != model.hours or model.steps % host.steps:
        raise InputError(
            f"its {model.steps} steps in {model.hours:g} h must be a multiple of its host's, in a cycle of the same "
            f"length. The host has {host.steps} in {host.hours:g} h."
        )
    if np.shape(nest.weight) not in (shape, shape[1:]):
        raise InputError(f"the weight of its host must be {shape[1:]} or {shape}, not {np.shape(nest.weight)}.")
    if (nest.window is None) == (nest.onto is None):
        raise InputError("its nest needs either a window of the host's grid, or the function 'onto'.")
    cut = called(lambda: nest.cut(np.array(host.initial(np.random.default_rng(0)), float)))
    if np.shape(cut) != shape:
        raise InputError(f"its nest must take the host's state to (fields, ny, nx) = {shape}, not {np.shape(cut)}.")


def _check_users_model(model: object) -> None:
    """Refuse what the user gave, unless it is a model whose arrays have the shapes of its space."""
    if not isinstance(model, Model):
        raise InputError(f"must return a hybridvar.Model, not {type(model).__name__}.")
    if not (isinstance(model.steps, int | np.integer) and model.steps >= 1 and model.hours > 0 and model.settle >= 0):
        raise InputError("needs a whole number of steps from 1, hours above 0, and a settle of 0 or more.")
    shape = model.space.shape
    if not (callable(model.step) and callable(model.initial)):
        raise InputError("step and initial must be functions. For a fixed first state, give lambda rng: state.")
    state = called(lambda: np.array(model.initial(np.random.default_rng(0)), float))
    if state.shape != shape:
        raise InputError(f"initial must return (fields, ny, nx) = {shape}, not {state.shape}.")
    if model.traced:
        _require_traceable(model, state)
    if model.nest is not None:
        _check_nest(model, model.nest)
    if model.orography is not None and np.shape(model.orography) != model.space.grid.shape:
        raise InputError(f"orography must be (ny, nx) = {model.space.grid.shape}, not {np.shape(model.orography)}.")
    model.space.require_pressure("a model")


def _users_model(model: Any) -> Model:
    """Check the user's model, and return it with any orography among the features of its space."""
    _check_users_model(model)
    if model.orography is None:
        return model
    features = {"orography": Feature(np.asarray(model.orography, float), "m")}
    return replace(model, space=replace(model.space, features=features))


def build_model(choice: ModelChoice, truth: bool = False) -> Model:
    """Build the model that is chosen, with any first guesses; or with `truth`, the one that makes the truth."""
    if choice.given is not None or choice.name == GIVEN:
        with concerning("model"):
            if choice.given is None:
                raise InputError("was a Python object, which a file cannot hold. Give it to hybridvar.run again.")
            return _users_model(choice.given)
    with concerning("model.name"):
        factory = chosen(choice.name, BUILT_IN, choice.folder)
    forecast_keys = "model.parameters or model.estimate" if choice.estimate else "model.parameters"
    with concerning("model.truth" if truth else forecast_keys):
        first_guesses = {name: keys.mean for name, keys in choice.estimate.items()}
        parameters = choice.parameters | (choice.truth if truth else first_guesses)
        arguments = checked_arguments(factory, parameters)
    with concerning(f"model '{choice.name}'"):
        if choice.name in BUILT_IN:
            return _built_in(factory(**arguments))
        return _users_model(called(factory, **arguments))


@lru_cache(maxsize=8)  # so that the runs of a study or a sweep share what is compiled
def _with_transforms(model: Model, transforms: tuple[tuple[str, BoxCox], ...]) -> Model:
    """Return the model with a space that has these transforms. Its own states stay in the original units."""
    return replace(model, space=with_transforms(model.space, dict(transforms)))


def require_date(model: Model, config: Config) -> None:
    """Refuse a model that knows the date, unless the run has one."""
    if (model.dated or model.outermost.dated) and not (config.cycling and config.cycling.start):
        raise InputError("cycling.start: the model knows the date, so give that of its first state.")


def _warn_of_mixed_members(model: Model, time: float) -> None:
    """Warn of a batched step in Python whose forecast of one member depends on the state of another."""
    generators = (np.random.default_rng(seed) for seed in (0, 1))
    first, second = (called(model.initial, rng) for rng in generators)

    def first_beside(other: Array) -> Array:
        stepped, _ = forecast(model, np.array([first, other], float), time=time, steps=1)
        return stepped[0]

    alone = first_beside(first)
    tolerance = _MIXING * np.abs(alone - first).max()
    is_affected = np.abs(first_beside(second) - alone).max() > tolerance
    if is_affected and np.array_equal(first_beside(first), alone):  # and not by noise of the step's own
        warn(
            "The model's step mixes its members, since one's forecast depends on another's state. Give each roll, "
            "sum and mean in it an axis, or leave out batched=True."
        )


@lru_cache(maxsize=4)  # so that the runs of a study or a sweep share what is compiled
def _with_cycle(model: Model, cycle_seconds: float, runs_host: bool, whose: str = "model") -> Model:
    """Return the model with a cycle of another length. Its time step stays, and so does its free run.

    A host in a twin experiment is drawn towards the truth as fast as before, and so stays about as good.
    """
    ratio = cycle_seconds / model.seconds
    steps = round(ratio * model.steps)
    if not np.isclose(steps, ratio * model.steps):
        minutes = model.seconds / model.steps / 60
        raise InputError(f"cycling.every: give a multiple of the {whose}'s time step of {minutes:g} min.")
    nest = model.nest
    if nest and runs_host:
        error = nest.error
        nest = replace(
            nest,
            host=_with_cycle(nest.host, cycle_seconds, runs_host, "host"),
            error=error and (lambda rng: error(rng) / np.sqrt(ratio)),
            gain=1 - (1 - nest.gain) ** ratio,
        )
    settle = math.ceil(model.settle / ratio)
    apart = math.ceil(model.apart / ratio)
    return replace(model, steps=steps, hours=cycle_seconds / 3600, settle=settle, apart=apart, nest=nest)


def cycled_model(config: Config) -> Model:
    """Build the model, and check that it suits the keys under `cycling`."""
    assert config.model is not None and config.cycling is not None
    model = build_model(config.model)
    runs_host = not (config.host and config.host.boundaries == "file")  # or else the file will take its place
    if config.cycling.every:
        if config.has_program:
            raise InputError("cycling.every: a program's cycle is forecast.interval.")
        model = _with_cycle(model, seconds(config.cycling.every), runs_host)
    slots = config.cycling.slots
    if model.steps % slots:
        key = "parts" if config.model.name == "atmosphere" else "steps"
        raise InputError(f"cycling.slots: {slots} does not divide the model's {model.steps} {key} in a cycle.")
    if runs_host and model.outermost.steps % slots:
        raise InputError(f"cycling.slots: {slots} does not divide the host's {model.outermost.steps} steps in a cycle.")
    require_date(model, config)
    if model.batched and not model.traced and model.nest is None and config.model.name != PROGRAM:
        _warn_of_mixed_members(model, start_of(config))
    return _with_transforms(model, tuple(transforms_of(config).items())) if config.transforms else model


def start_of(config: Config) -> float:
    """Return `cycling.start` in seconds since the start of 1970, or 0 if it is not given."""
    if not (config.cycling and config.cycling.start):
        return 0.0
    with concerning("cycling.start"):
        start = parse_time(config.cycling.start)
    return float((start - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def built_in_model(name: str, **parameters: Any) -> Model:
    """Build one of the models that `model` names in a configuration. `advance(state)[0]` is a state one cycle later."""
    return build_model(ModelChoice(name=name, parameters=parameters))


@lru_cache(maxsize=1)
def climate(model: Model, start: float = 0.0) -> Array:
    """Return states of free runs, (samples, fields, ny, nx). They do not depend on the experiment's seed.

    The runs settle before `start`, which is in seconds since 1970. A nested model's states are cut from its host's.
    """
    require_small_state("the climatology", model.space, "static.variables, or a calibrated covariance")
    outermost = model.outermost.seeded(0, "climatology's noise")
    first_states = [np.array(outermost.initial(random_stream(0, "climatology", run))) for run in range(_CLIMATE_RUNS)]
    states = np.stack(first_states).astype(float)
    samples = []
    for cycle in range(-outermost.settle, _CLIMATE_CYCLES):
        states = forecast(outermost, states, time=start + cycle * outermost.seconds)[0]
        if cycle >= 0:
            samples.append(model.nest.cut(states) if model.nest else states)
    if not np.isfinite(states).all():
        raise DivergenceError("the model blew up while its climatology was made.")
    return np.concatenate(samples)
