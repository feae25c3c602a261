"""The truth of a twin experiment: a run of any model, or a stored one, on a grid of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, ordered_like, pad_rows
from hybridvar.cycling.source import settled_start
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Grid, Mesh, Space, Variable
from hybridvar.geometry.regridding import positions_on_target
from hybridvar.models import Model, forecast
from hybridvar.observations import Operator
from hybridvar.units import conversion, same_units

_SAME_PLACE = 1e-6  # of a grid step
_SAME_ANGLE = 0.005  # radians: the axes of a grid are known only from differences of its points
_SAME_LEVEL = 1e-5  # in the logarithm of a level's label
_SMALL_TRUTH = 1000  # values: for such a state, a call from Python takes as long as its forecast
_SLOTS_AT_ONCE = 200


def positions_on(truth_grid: Grid, grid: Grid, y: Array, x: Array) -> tuple[Array, Array]:
    """Convert positions on a grid to positions on the truth's, or to NaN outside it. Two rings are equally long."""
    if truth_grid is grid:
        return y, x
    if not (truth_grid.units or grid.units):
        return y, truth_grid.x.confine(x * truth_grid.x.size / grid.x.size)
    return positions_on_target(grid, truth_grid, y, x)


def interpolation_onto(grid: Grid, truth_grid: Grid) -> Operator:
    """Return the interpolation from the truth's grid to all the points of another, which it must cover."""
    y, x = positions_on(truth_grid, grid, *grid.nodes)
    if np.isnan(y).any() or np.isnan(x).any():
        raise InputError("the truth's grid does not cover the forecasts'.")
    return Operator.of(*truth_grid.stencil(y, x))


def _is_same_grid(truth_grid: Grid, grid: Grid) -> bool:
    """Return whether two grids have the same points in the same order."""
    if type(truth_grid) is not type(grid) or truth_grid.shape != grid.shape:
        return False
    if isinstance(grid, Mesh):
        return np.array_equal(truth_grid.nodes, grid.nodes)
    return np.allclose(positions_on(truth_grid, grid, *grid.nodes), grid.nodes, rtol=0, atol=_SAME_PLACE)


def _have_same_axes(truth_grid: Grid, grid: Grid) -> bool:
    """Return whether a wind has the same components on two grids, as it has if one is a refinement of the other."""
    if not (truth_grid.is_turned or grid.is_turned):
        return True
    y, x = positions_on(truth_grid, grid, *grid.nodes)
    if isinstance(grid, Mesh) or isinstance(truth_grid, Mesh) or np.isnan(y + x).any():
        return False
    turn = truth_grid.angle(y, x) - grid.angle(*grid.nodes)
    return bool(np.abs(np.sin(turn / 2)).max() < _SAME_ANGLE / 2)


def on_grid_of(truth_space: Space, space: Space) -> Space:
    """Return a space with the variables of the model's `space`, on the truth's grid and over the truth's ground."""
    truth_grid = truth_space.grid
    grid = space.grid
    if truth_space is space:
        return space
    if _is_same_grid(truth_grid, grid):
        return replace(space, features=truth_space.features) if truth_space.features else space
    if space.own_levels or space.air_pressures:
        raise InputError("the model's levels differ from point to point, so the truth must be on the model's grid.")
    if space.winds and not _have_same_axes(truth_grid, grid):
        raise InputError("the winds of one grid are turned against the other's, so the truth must be on the model's.")
    if not (grid.units or truth_grid.units) and truth_grid.x.size % grid.x.size:
        warn(
            f"The truth's ring of {truth_grid.x.size} points is taken to be as long as the model's of {grid.x.size}, "
            "and is interpolated. Give both one size if their points are to be the same."
        )
    return replace(space, grid=truth_grid, features=truth_space.features)


def _between_levels(given: Variable, wanted: Variable) -> Array:
    """Return the matrix that interpolates from one variable's levels to another's, linearly in ln p."""
    if given.levels == wanted.levels == 1 and not (given.pressure and wanted.pressure):
        return np.ones((1, 1))
    is_same_kind = given.coordinate == wanted.coordinate and bool(given.sigma) == bool(wanted.sigma)
    if not (is_same_kind and given.pressure and wanted.pressure):
        raise InputError(f"the truth's '{given.name}' is on another kind of level than the model's '{wanted.name}'.")
    if wanted.is_on(given.pressure):
        return np.eye(given.levels)[ordered_like(given.pressure, wanted.pressure)]
    levels = np.log(given.pressure)
    wanted_levels = np.log(wanted.pressure)
    if wanted_levels.min() < levels.min() - _SAME_LEVEL or wanted_levels.max() > levels.max() + _SAME_LEVEL:
        raise InputError(f"the levels of the truth's '{given.name}' do not reach as far as the model's.")
    order = np.argsort(levels)
    return np.stack([np.interp(wanted_levels, levels[order], unit[order]) for unit in np.eye(given.levels)], axis=1)


def by_names(truth_space: Space, space: Space, names: Sequence[str]) -> Callable[[Array], Array] | None:
    """Return the function that takes the truth's variables of these names to the model's levels and units.

    The result is None if they are the model's as they stand.
    """
    matrix = np.zeros((space.shape[0], truth_space.shape[0]))
    offset = np.zeros((space.shape[0], 1, 1))
    for wanted, name in zip(space.variables, names, strict=True):
        given = truth_space.variable(name)
        scale = 1.0
        if given.units and wanted.units and not same_units(given.units, wanted.units):
            scale, offset[space.fields(wanted.name)] = conversion(given.units, wanted.units)
        matrix[space.fields(wanted.name), truth_space.fields(name)] = scale * _between_levels(given, wanted)
    if np.array_equal(matrix, np.eye(len(matrix))) and not offset.any():
        return None
    return lambda truth: (matrix @ truth.reshape(len(truth), -1)).reshape(-1, *truth.shape[1:]) + offset


@dataclass(frozen=True, kw_only=True)
class Nature(ABC):
    """A Nature makes the truth, slot by slot, in states of its own. `as_state` gives them the model's variables."""

    space: Space  # of the results of `as_state`
    to_state: Callable[[Array], Array] | None  # None if its states are in that space already
    start: float  # the time of the first truth, in seconds since 1970

    @abstractmethod
    def first(self) -> Array:
        """Return the truth at the start."""

    @abstractmethod
    def later(self, truth: Array, time: float) -> Array:
        """Return the truth at the end of the slot that starts at `time`, at which it is `truth`."""

    def run(self, truth: Array, times: Sequence[float]) -> list[Array]:
        """Return the truth at the end of each of the consecutive slots that start at `times`."""
        truths = [truth]
        for time in times:
            truths.append(self.later(truths[-1], time))
        return truths[1:]

    def as_state(self, truth: Array) -> Array:
        """Return a truth as a state of `space`."""
        return self.to_state(truth) if self.to_state else truth


@partial(jax.jit, static_argnames=("model", "steps"))
def _free_run(model: Model, steps: int, state: Tensor, times: Tensor, count: Tensor) -> Tensor:
    """Advance a state by so many steps from each of the first `count` times. Return a row for each time.

    One compiled loop serves any count, so the rounding of a chaotic truth does not depend on the method.
    """

    def run_slot(slot: Tensor, carried: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        state, states = carried
        state, _ = model.advance(state, steps=steps, time=times[slot])
        return state, states.at[slot].set(state)

    _, states = jax.lax.fori_loop(0, count, run_slot, (state, jnp.zeros((len(times), *state.shape))))
    return states


@dataclass(frozen=True, kw_only=True)
class ModelNature(Nature):
    """A ModelNature is a free run of a model, which depends on the seed alone."""

    model: Model
    seed: int
    steps: int  # in a slot

    @cached_property
    def _seeded(self) -> Model:
        """Return the model with the truth's own noise, which no member shares."""
        return self.model.seeded(self.seed, "truth's noise")

    @cached_property
    def _runs_at_once(self) -> bool:
        """Return whether the truth is so small that its slots are compiled together."""
        return self.model.traced and self.model.space.size <= _SMALL_TRUTH

    def first(self) -> Array:
        """Return a state from the model's climate."""
        return settled_start(self.model, self.seed, self.start, "truth").copy()

    def later(self, truth: Array, time: float) -> Array:
        """Forecast the truth through one slot."""
        if self._runs_at_once:
            return self.run(truth, [time])[0].copy()
        advanced, _ = forecast(self._seeded, truth[None], time=time, steps=self.steps)
        return advanced[0]

    def run(self, truth: Array, times: Sequence[float]) -> list[Array]:
        """Forecast the truth through consecutive slots, and a small one in JAX through many in one call."""
        if not self._runs_at_once:
            return super().run(truth, times)
        truths = [truth]
        for first in range(0, len(times), _SLOTS_AT_ONCE):
            starts = np.array(times[first : first + _SLOTS_AT_ONCE], float)
            states = _free_run(self.model, self.steps, truths[-1], pad_rows(starts, _SLOTS_AT_ONCE), len(starts))
            truths.extend(np.asarray(states)[: len(starts)])
        return truths[1:]


@dataclass(frozen=True, kw_only=True)
class StoredNature(Nature):
    """A StoredNature is a nature run that was made earlier."""

    state_at: Callable[[float], Array]  # takes the seconds since the start
    slot_seconds: float

    def first(self) -> Array:
        """Return the stored state at the start."""
        return self.state_at(0)

    def later(self, truth: Array, time: float) -> Array:
        """Return the stored state at the end of the slot."""
        return self.state_at(time - self.start + self.slot_seconds)
