"""What a filter and a rescaling step are given, and what each may offer to a fast path."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hybridvar.arrays import Array, Tensor, random_stream
from hybridvar.filters.gain import AtElements, FactoredGain
from hybridvar.filters.inflation import InflationState
from hybridvar.filters.precise import floored_errors
from hybridvar.filters.transform import random_rotation, scaled_perturbations
from hybridvar.geometry import Space
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations import Observations, Operator
from hybridvar.observations.errors import ObservationError, error_of

# From the x′ (K, fields, rows, nx) of some rows to their analysis perturbations and, after them, the mean's increment.
FieldUpdate = Callable[[Array, slice], Array]


@dataclass(frozen=True)
class CycleContext:
    """A CycleContext holds what an analysis inherits from its cycle."""

    inflation: InflationState = field(default_factory=InflationState)
    seed: int = 0
    cycle: int | None = None  # None outside cycling
    host: Array | None = None  # the host ensemble on the analysis grid
    dynamics: Dynamics | None = None  # from the time of the analysis
    drawn_rotation: Tensor | None = None  # for a compiled loop, which cannot draw its own

    def random(self, purpose: str, member: int = 0) -> np.random.Generator:
        """Return a generator whose draws depend on the seed, their purpose, the cycle and the member alone."""
        return random_stream(self.seed, purpose, self.cycle or 0, member)

    def rotation(self, members: int) -> Tensor:
        """Return this cycle's random rotation of the members, (K, K)."""
        if self.drawn_rotation is not None:
            return self.drawn_rotation
        return random_rotation(members, self.random("rotation"))


@dataclass(frozen=True)
class EnsembleDepartures:
    """EnsembleDepartures hold the observations that were used, each against the members at its own time."""

    observations: Observations
    operator: Operator
    members: Tensor  # H(x_b + x′) − H(x_b), (p, K)
    innovation: Tensor  # d = y − H(x_b), (p,)
    sound: "EnsembleDepartures | None" = None  # without the gross errors, where some are expected
    members_at: AtElements | None = None  # gives the x′ of the members' window, at the elements that H reads

    @cached_property
    def error(self) -> ObservationError:
        """Return R. A standard deviation that is too small is raised to its floor."""
        sigma = floored_errors(self.observations.error, self.members.var(axis=1, ddof=1))
        return error_of(sigma, self.observations.correlations)

    @cached_property
    def scaled(self) -> tuple[Tensor, Tensor]:
        """Return V = R^−½ H x′ / √(K − 1), (p, K), and R^−½ d."""
        return self.error.whiten(scaled_perturbations(self.members, np.ones(1))), self.error.whiten(self.innovation)


@dataclass(frozen=True)
class Prior:
    """A Prior holds the forecast ensemble, with all that a filter or a rescaling step may need to know."""

    space: Space
    perturbations: Tensor  # x′, (K, fields, ny, nx)
    departures: EnsembleDepartures | None = None  # None for a step in a fast path
    context: CycleContext = field(default_factory=CycleContext)
    analysis: Array | None = None  # the variational one, if the method makes it
    inflation: Tensor = 1.0  # the factor that is wanted
    observed_fields: Tensor | None = None  # in cycling: whether any observation touched each field
    reported: dict[str, Tensor] = field(default_factory=dict)  # figures for the summary, such as effective_size
    rows: slice = field(default_factory=lambda: slice(None))  # in streaming: of the grid, that the arrays hold
    gain: Callable[[Array], Array] | None = None  # of the variational analysis: from rows of innovations to increments
    read_field: Callable[[int], Array] | None = None  # in streaming: reads the x′ (K, ny, nx) of one field

    @property
    def scaled(self) -> tuple[Tensor, Tensor]:
        """Return V = R^−½ H x′ / √(K − 1), (p, K), and R^−½ d."""
        assert self.departures is not None
        return self.departures.scaled

    @property
    def observations(self) -> Observations:
        """Return the observations that were used."""
        assert self.departures is not None
        return self.departures.observations


class Filter:
    """A Filter turns forecast perturbations into those of the analysis.

    It needs only `__call__`. A fast path refuses one by name if it does not offer the rest.
    """

    name: str
    needs_observations: ClassVar[bool] = True  # without any, the perturbations stay as they are
    is_localised: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True  # whether the increment of the mean is K d
    streams: ClassVar[bool] = False  # whether it offers `by_field` or `innovations_of_members`
    rounds: ClassVar[bool] = False  # whether it offers `rounded_members`

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """Return the increment of the mean (fields, ny, nx), and the analysis perturbations (K, fields, ny, nx)."""
        raise NotImplementedError

    def rounded_members(self, prior: Prior, centre: Array) -> Array:
        """Return the analysis perturbations plus a centre in single precision, and never hold all in double."""
        raise NotImplementedError

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        """Return each field's `FieldUpdate`, from the departures alone, for streaming.

        `later(function, *arguments)` stands for a result that a worker is to compute.
        """
        raise NotImplementedError

    def gain(self, prior: Prior, members_at: AtElements) -> FactoredGain:
        """Return K, the derivative of the mean's increment in the innovations. A filter that is a `method` has one.

        `members_at` gives the forecast perturbations, in place of the prior's.
        """
        raise NotImplementedError

    def innovations_of_members(self, prior: Prior) -> Array | None:
        """Return the innovations (K, p) whose variational increments are all that this filter adds, or else None."""
        return None

    def tapers(self, space: Space, observations: Observations) -> Tensor | None:
        """Return the factors on R⁻¹, (points or 1, p), with which `local_update` is this filter, or else None.

        The compiled cycles need them.
        """
        return None


class Step:
    """A Step rescales the perturbations that a filter has made."""

    name: str
    is_fieldwise: ClassVar[bool] = False  # whether it treats each field alone, in NumPy or JAX, as fast paths need

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Return the rescaled perturbations, (K, fields, ny, nx)."""
        raise NotImplementedError

    @property
    def streams(self) -> bool:
        """Return whether streaming can run this step, through `in_parts`."""
        return self.is_fieldwise

    def in_parts(self, prior: Prior, members: int, share: Callable[[Any], Any]) -> Callable[[Array], "Step"]:
        """Return a function from the indices of some fields to the step for those alone, for streaming.

        `share` marks an array that many of those steps will hold.
        """
        return lambda fields: self
