"""Describe quantities that are observed but are not in the state. They are local functions of it, linear or not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, padded_size
from hybridvar.errors import users_code
from hybridvar.geometry import Variable
from hybridvar.observations.batch import CHANNEL, Status

_SMALLEST_BATCH = 64  # of observations, in a compiled function
WANTED = "wanted_channels"  # in a Site's metadata: the numbers that an operator with `channels_for` is to give
BUNDLE = 32  # footprints that a function with channels is given at a time


def is_missing(values: Array) -> Array:
    """Tell which numbers or texts of a column of metadata are missing."""
    return values == "" if values.dtype.kind == "U" else np.isnan(values)


class Site(NamedTuple):
    """A Site holds what an operator may know of the place of each observation. NaN stands for unknown."""

    pressure: Tensor  # Pa, at which its inputs are taken
    levels: Tensor  # Pa, of the deepest input of a column
    surface: Tensor  # Pa, at the model's ground
    ground: Tensor  # m, the height of the model's ground
    elevation: Tensor  # m, of the station
    metadata: Mapping[str, Any] = {}  # the columns of the table that the operator takes; `channel` is an integer
    # Pa, in the background, if the space has that for an input on heights. For a column it is that of each level.
    air_pressure: Tensor | None = None
    latitude: Tensor | None = None  # in degrees, for an operator that takes columns; 45 on a grid that has none

    def rows(self, chosen: Array) -> "Site":
        """Return the sites of the chosen observations."""
        return jax.tree.map(lambda values: values[chosen], self)


@dataclass(frozen=True, eq=False)
class Derived:
    """A Derived is an observed quantity that is computed from the state's variables at the observation's place.

    `function` takes a value for each of `inputs`, and the `Site` there. Each value is a number, at the observation's
    pressure, or with `column` all of that variable's levels. It returns one number, or one for each of `channels`.
    """

    name: str
    units: str
    inputs: Sequence[Variable]
    function: Callable[[Sequence[Tensor], Site], Tensor]
    column: bool = False
    placed: bool = False  # whether the reports of a column have a pressure of their own
    lowest: bool = False  # whether the inputs are taken on the lowest level above the ground
    quantity: str | None = None  # its CF standard name, if it is built in
    # A monotonic function of it that is nearly linear in the state: as an operator, and from its own values.
    straight: tuple["Derived", Callable[[Array], Array]] | None = None
    _: KW_ONLY
    metadata: Sequence[str] = ()  # the columns of the table that `function` finds in its Site
    optional: Sequence[str] = ()  # those of them that it can do without, and which are then NaN
    channels: Sequence[int] = ()  # if it returns a vector: the `channel` of the reports that each element is for
    # If the channels depend on a column of texts: those that it gives for the texts, of which `channels` has all.
    channels_for: Callable[[Mapping[str, str]], Sequence[int]] | None = None
    example: Mapping[str, float | str] = field(default_factory=dict)  # for tests: a usual value of each column
    # For a column: the pressure in Pa near which each report senses the air, from its `table_columns`, in NumPy.
    nominal_pressure: Callable[[Mapping[str, Array]], Array] | None = None
    # The error of reports that have none, in NumPy: from their `table_columns` and their values, in `units`.
    default_error: Callable[[Mapping[str, Array], Array], Array] | None = None
    # It is called as `function` is, on the background, and gives a `Status` for each number. NaN inputs give USED.
    screen: Callable[[Sequence[Tensor], Site], Tensor] | None = None
    reasons: Mapping[Status, str] = field(default_factory=dict)  # why the screen leaves channels out, for a warning
    # For a function too steep and too flat for a tangent. It is called as `function` is, and with the observed value.
    # It returns the inputs that would give that value, and how much each of them adds to the function on its way there.
    secant: Callable[[Sequence[Tensor], Site, Tensor], tuple[Tensor, Tensor]] | None = None
    texts: Mapping[str, str] = field(default_factory=dict)  # those of its columns that `with_texts` has fixed
    needs_ground: bool = False  # whether a report is rejected where the height of the model's ground is not known

    @property
    def table_columns(self) -> list[str]:
        """Return the columns of the reports' table that this operator reads."""
        needs_channel = self.channels and CHANNEL not in self.metadata
        return [*self.metadata, CHANNEL] if needs_channel else list(self.metadata)

    @property
    def required_columns(self) -> list[str]:
        """Return the columns in which a report must have a value."""
        return [name for name in self.table_columns if name not in self.optional]

    @property
    def has_levels(self) -> bool:
        """Tell whether the reports of this quantity have a vertical position."""
        if self.lowest or not self.deepest.pressure:
            return False
        return self.placed or not self.column

    @property
    def variable(self) -> Variable:
        """Describe this quantity as a variable, which has the levels of its deepest input if it has any."""
        deepest = self.deepest
        levels = deepest.pressure if self.has_levels else deepest.pressure[:0]
        return Variable(self.name, self.units, levels, quantity=self.quantity, coordinate=deepest.coordinate)

    @property
    def widths(self) -> list[int]:
        """Return how many numbers each input gives to one observation."""
        return [variable.levels if self.column else 1 for variable in self.inputs]

    @property
    def deepest(self) -> Variable:
        """Return the input with the most levels, which give the pressure."""
        return max(self.inputs, key=lambda variable: len(variable.pressure))

    def all_channels(self, values: Tensor, site: Site) -> Tensor:
        """Return the function's number, or its vector of channels, from the inputs end to end in `values`."""
        pieces = jnp.split(values, np.cumsum(self.widths)[:-1].tolist())
        arguments = []
        for piece, variable in zip(pieces, self.inputs, strict=True):
            is_profile = self.column and variable.pressure
            arguments.append(piece if is_profile else piece[0])
        shape = (len(self.channels),) if self.channels else ()
        return jnp.reshape(self.function(arguments, site), shape).astype(values.dtype)

    def at(self, values: Tensor, site: Site) -> Tensor:
        """Evaluate the quantity for one observation, whose inputs lie end to end in the vector `values`."""
        result = self.all_channels(values, site)
        return result[self.element_of(site.metadata[CHANNEL])] if self.channels else result

    def element_of(self, channel: Tensor) -> Tensor:
        """Return the place in the function's vector of each of these channels, which must be among its own."""
        return (channel[..., None] == np.array(self.channels)).argmax(axis=-1)

    def require_differentiable(self, texts: Mapping[str, str]) -> None:
        """Refuse a function that JAX cannot differentiate, or whose result has the wrong size.

        `texts` are its columns that hold no numbers, which `with_texts` must have fixed.
        """
        numbers = {name: np.ones((), int if name == CHANNEL else float) for name in self.table_columns}
        levels = np.ones(len(self.deepest.pressure))
        site = Site(1.0, levels, surface=1.0, ground=0.0, elevation=0.0, metadata=numbers, latitude=45.0)
        site = site._replace(air_pressure=levels if self.column else 1.0)
        result = f"a number for each of its {len(self.channels)} channels" if self.channels else "one number"
        given = "".join(f" Its '{name}' was the text '{text}'." for name, text in texts.items())
        with users_code(f"must be a JAX function that gives {result}: ", given):
            jax.eval_shape(jax.grad(self.at), np.ones(sum(self.widths)), site)

    @cached_property
    def _by_texts(self) -> dict[tuple[tuple[str, Any], ...], "Derived"]:
        """Return the results of `with_texts` so far, which are kept so that each is checked and compiled once."""
        return {}

    def with_texts(self, texts: Mapping[str, str], wanted: Sequence[int] = ()) -> "Derived":
        """Return the operator for the reports that have these texts in its columns, since JAX cannot trace a text.

        If its channels depend on the texts, it computes only those of them that are `wanted`.
        """
        channels = self.channels
        fixed: dict[str, Any] = dict(texts)
        if self.channels_for:
            channels = fixed[WANTED] = tuple(number for number in self.channels_for(texts) if number in wanted)

        def given_texts(function: Callable[[Sequence[Tensor], Site], Tensor]) -> Any:
            return lambda values, site: function(values, site._replace(metadata={**site.metadata, **fixed}))

        key = tuple(fixed.items())
        if key not in self._by_texts:
            screen = self.screen and given_texts(self.screen)
            operator = replace(self, function=given_texts(self.function), screen=screen, texts=texts, channels=channels)
            if operator.channels or not self.channels:
                operator.require_differentiable(texts)
            self._by_texts[key] = operator
        return self._by_texts[key]

    @cached_property
    def screening(self) -> "Derived | None":
        """Return the operator whose value is the `Status` that `screen` gives, if there is a screen."""
        return self.screen and replace(self, function=self.screen, screen=None, straight=None)

    @cached_property
    def _compiled_channels(self) -> Callable[[Array, Site], Tensor]:
        """Return `all_channels`, compiled for many footprints."""
        return jax.jit(jax.vmap(self.all_channels))

    @cached_property
    def _compiled_channel_jacobians(self) -> Callable[[Array, Site], Tensor]:
        """Return `all_channels` with its Jacobian in further columns, compiled for many footprints."""

        def of_footprint(values: Tensor, site: Site) -> Tensor:
            vector, pullback = jax.vjp(lambda at: self.all_channels(at, site), values)
            (jacobian,) = jax.vmap(pullback)(jnp.eye(len(vector), dtype=vector.dtype))
            return jnp.column_stack([vector, jacobian])

        return jax.jit(jax.vmap(of_footprint))

    @cached_property
    def _compiled_values(self) -> Callable[[Array, Site], Tensor]:
        """Return `at`, compiled for many observations."""
        return jax.jit(jax.vmap(self.at))

    @cached_property
    def _compiled_gradients(self) -> Callable[[Array, Site], Tensor]:
        """Return the gradient of `at`, compiled for many observations."""
        return jax.jit(jax.vmap(jax.grad(self.at)))

    @cached_property
    def _compiled_secants(self) -> Callable[[Array, Site], Tensor]:
        """Return `secant`, compiled for many observations, each of whose inputs are followed by its value."""

        def of_row(row: Tensor, site: Site) -> Tensor:
            assert self.secant is not None
            return jnp.stack(self.secant(list(row[:-1]), site, row[-1]))

        return jax.jit(jax.vmap(of_row))

    def secants(self, values: Array, site: Site, observed: Array) -> tuple[Array, Array]:
        """Return both results of `secant` for p observations. Each is (p, inputs), like `values`."""
        results = _call_padded(self._compiled_secants, np.column_stack([values, observed]), site)
        return results[:, 0], results[:, 1]

    def __call__(self, values: Array, site: Site) -> Array:
        """Evaluate the quantity for p observations, from inputs (…, p, inputs) to values (…, p)."""
        rows = values.reshape(-1, values.shape[-1])
        return _call_padded(self._compiled_values, rows, site).reshape(values.shape[:-1])

    def in_all_channels(self, values: Array, site: Site) -> Array:
        """Evaluate the function's vector for n footprints, from inputs (…, n, inputs) to (…, n, channels)."""
        rows = values.reshape(-1, values.shape[-1])
        return _call_in_bundles(self._compiled_channels, rows, site).reshape(*values.shape[:-1], -1)

    def with_jacobians(self, values: Array, site: Site) -> tuple[Array, Array]:
        """Return the function's vector (n, channels) in n footprints, and its derivative (n, channels, inputs)."""
        results = _call_in_bundles(self._compiled_channel_jacobians, values, site)
        return results[..., 0], results[..., 1:]

    def jacobian(self, values: Array, site: Site) -> Array:
        """Return the derivative of each observation by each of its inputs. It is (p, inputs), like `values`."""
        return _call_padded(self._compiled_gradients, values, site)


def _call_padded(compiled: Callable[[Array, Site], Tensor], values: Array, site: Site) -> Array:
    """Apply a compiled function to each row of `values`, with rows repeated up to one of a few sizes.

    So it seldom compiles again. If there are more rows than sites, as for several members, the sites repeat in turn.
    """
    count = len(values)
    rows = np.arange(padded_size(count, _SMALLEST_BATCH)) % count
    padded_sites = site.rows(rows % len(site.pressure))
    return np.asarray(compiled(values[rows], padded_sites))[:count]


def _call_in_bundles(compiled: Callable[[Array, Site], Tensor], values: Array, site: Site) -> Array:
    """Do as `_call_padded` does, a bundle of rows at a time. So a costly function compiles once, and works in cache."""
    count = len(values)
    bundles = (np.arange(first, first + BUNDLE) % count for first in range(0, count, BUNDLE))
    results = [np.asarray(compiled(values[rows], site.rows(rows % len(site.pressure)))) for rows in bundles]
    return np.concatenate(results)[:count]
