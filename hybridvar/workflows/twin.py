"""The given parts of a twin experiment: the models, the truth and its observations. None depends on the method."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pydantic import ConfigDict, ValidationError, create_model

from hybridvar.arrays import Array, random_stream
from hybridvar.config import Config
from hybridvar.config.schema import Observations as ObservationKeys
from hybridvar.config.twin import ModelChoice
from hybridvar.config.values import pascals
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.geometry import Grid
from hybridvar.io.observations import Usage, lookup
from hybridvar.models import BUILT_IN, Model, settled
from hybridvar.observations import Observations, Status, interpolation
from hybridvar.observations.networks import Network, groups, schedule

_APART = 5  # cycles between the climate states whose differences make the first errors


def _user_function(name: str, folder: Path | None) -> Callable[..., Any]:
    """`module:function`, from the configuration's folder or else from the installed packages."""
    module_name, _, function = name.partition(":")
    path = (folder or Path.cwd()) / f"{module_name}.py"
    sys.path.insert(0, str(path.parent))
    try:
        if path.is_file() and (spec := importlib.util.spec_from_file_location(f"_hybridvar_{module_name}", path)):
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
        else:
            module = importlib.import_module(module_name)
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"cannot import '{module_name}' from {path.parent}: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.remove(str(path.parent))
    if not callable(found := getattr(module, function, None)):
        offered = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"'{module_name}' has no function '{function}'. {suggest(function, offered)}")
    return found


def _arguments(factory: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters checked against a function's signature, and its annotations where it has them."""
    parameters = inspect.signature(factory, eval_str=True).parameters
    if any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
        return dict(given)
    if unknown := [name for name in given if name not in parameters]:
        raise InputError(f"unknown parameter '{unknown[0]}'. {suggest(unknown[0], parameters)}")
    fields: dict[str, Any] = {
        name: (
            Any if each.annotation is each.empty else each.annotation,
            ... if each.default is each.empty else each.default,
        )
        for name, each in parameters.items()
    }
    try:
        return dict(create_model("Parameters", __config__=ConfigDict(arbitrary_types_allowed=True), **fields)(**given))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}: {first['msg'].replace('Input', 'the value')}.") from None


@lru_cache(maxsize=4)
def _built(parameters: Any) -> Model:
    """Kept, so that the runs of a sweep or a study compile their model once."""
    return parameters.build()


def build_model(choice: ModelChoice, truth: bool = False) -> Model:
    """The forecast model, or the one that makes the truth."""
    with concerning("model.name"):
        if ":" not in choice.name and choice.name not in BUILT_IN:
            raise InputError(
                f"'{choice.name}' is neither built in nor module:function. {suggest(choice.name, BUILT_IN)}"
            )
        factory = BUILT_IN.get(choice.name) or _user_function(choice.name, choice.folder)
    with concerning("model.truth" if truth else "model.parameters"):
        arguments = _arguments(factory, choice.parameters | (choice.truth if truth else {}))
    with concerning(f"model '{choice.name}'"):
        if choice.name in BUILT_IN:
            return _built(factory(**arguments))
        try:
            model = factory(**arguments)
            if not isinstance(model, Model):
                raise InputError(f"must return a hybridvar.Model, not {type(model).__name__}.")
            state = np.asarray(model.initial(np.random.default_rng(0)), float)
            shapes = state.shape, state.shape == model.space.shape and jax.eval_shape(model.step, state).shape
        except InputError:
            raise
        except Exception as error:  # the user's code may raise anything
            raise InputError(f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}") from error
        for name, shape in zip(("initial", "step"), shapes, strict=True):
            if shape != model.space.shape:
                raise InputError(f"{name} must return (fields, ny, nx) = {model.space.shape}, not {shape}.")
        return model


def _positions_on(source: Grid, target: Grid, y: Array, x: Array) -> tuple[Array, Array]:
    """Positions on the target, as positions on the source."""
    if source is target:
        return y, x
    return source.y.index(target.y.coordinate(y)), source.x.index(target.x.coordinate(x))


def assumed_errors(keys: ObservationKeys, groups: list[tuple[str, str]]) -> Array:
    """What the analysis is told of each network's variables, which need not be their true errors."""
    return np.array(
        [
            lookup(keys.errors, name, keys.networks[network].errors[name]) * lookup(keys.error_factors, network, 1)
            for network, name in groups
        ]
    )


class Twin:
    def __init__(self, config: Config) -> None:
        assert config.model is not None and config.cycling is not None
        self.seed, self.model = config.cycling.seed, build_model(config.model)
        self.nature = (build_model(config.model, truth=True) if config.model.truth else self.model).outermost
        space, keys = self.model.space, config.observations
        with concerning("model.truth"):
            if list(self.nature.space.variables) != list(space.variables) or not np.isclose(
                self.nature.hours, self.model.hours
            ):
                raise InputError("the truth needs the same variables and the same length of cycle as the forecasts.")
            if not space.grid.units and self.nature.space.shape != space.shape:
                raise InputError("on a ring the truth needs the same number of points as the forecasts.")
            grids = {each.space.grid for each in (self.model, self.model.outermost)}
            self._stencils = {grid: self._stencil(grid) for grid in grids}

        self.networks = []
        for name, entry in keys.networks.items():
            with concerning(f"observations.networks.{name}"):
                pressure = entry.pressure and [pascals(level) for level in entry.pressure]
                if not [variable for variable in entry.errors if space.variable(variable).pressure] and pressure:
                    raise InputError("gives pressures, but none of its variables has levels.")
                self.networks.append(Network(name, **{**dict(entry), "pressure": pressure}))
        if not self.networks:
            raise InputError(
                "observations.networks: give at least one, as in {all: {placement: grid, errors: {state: 1}}}."
            )
        self.groups = groups(self.networks)
        reported = [network.levels(space, name) for network in self.networks for name in network.errors]
        self.levels = np.unique([level for levels in reported for level in levels if np.isfinite(level)])
        Usage(keys.errors, keys.error_factors).check(space.names, keys.networks)
        self._assumed = assumed_errors(keys, self.groups)

    def _stencil(self, grid: Grid) -> tuple[Array, Array]:
        y, x = _positions_on(self.nature.space.grid, grid, *grid.nodes)
        if np.isnan(y + x).any():
            raise InputError("the truth's grid does not cover the forecasts'.")
        return self.nature.space.grid.stencil(y, x)

    def on_grid(self, truth: Array, grid: Grid) -> Array:
        """The truth at the points of the model's grid or its host's."""
        if grid is self.nature.space.grid:
            return truth
        index, weight = self._stencils[grid]
        return np.sum(truth.reshape(len(truth), -1)[:, index] * weight, axis=-1).reshape(-1, *grid.shape)

    def first_truth(self) -> Array:
        return settled(self.nature, np.asarray(self.nature.initial(random_stream(self.seed, "truth")), float))

    def first_states(self, truth: Array, members: int, size: float) -> Array:
        """A control and members on the outermost grid, whose errors are `size` times the climate's variability."""
        model = self.model.outermost
        climate = [settled(model, np.asarray(model.initial(random_stream(self.seed, "climate")), float))]
        while len(climate) < members + 2:
            climate.append(settled(model, climate[-1], _APART * (4 if len(climate) == 1 else 1)))
        control = self.on_grid(truth, model.space.grid) + size * (climate[1] - climate[0]) / np.sqrt(2)
        mean = sum(climate[2:]) / max(members, 1)
        return np.stack([control, *(control + size * (state - mean) for state in climate[2:])])

    def observe(self, truth: Array, cycle: int) -> tuple[Observations, Array]:
        """The cycle's observations, taken on the truth's own grid, and the group of each."""
        reports, group = schedule(self.networks, self.model.space, self.seed, cycle)
        y, x = _positions_on(self.nature.space.grid, self.model.space.grid, reports.y, reports.x)
        operator, status = interpolation(self.nature.space, replace(reports, y=y, x=x), truth)
        made = status == Status.USED  # nothing is reported from under the ground or beyond the levels
        return replace(reports, value=operator(truth) + reports.value, error=self._assumed[group])[made], group[made]

    def nudge(self, hosts: Array, truth: Array, cycle: int) -> Array:
        """The host's own assimilation, idealised: its control and members are drawn towards a noisy truth.

        Each member adds its own centred draw of that noise, so the host's spread matches its error.
        """
        nest = self.model.nest
        assert nest is not None
        noise = np.stack([nest.error(random_stream(self.seed, "host", cycle, k)) for k in range(len(hosts))])
        noise[1:] += noise[0] - noise[1:].sum(axis=0) / max(len(hosts) - 1, 1)
        return hosts + nest.gain * (self.on_grid(truth, nest.host.space.grid) + noise - hosts)
