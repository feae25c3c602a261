"""The whole of H: interpolation, then the function of each derived quantity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.observations.batch import Observations, Status, reject
from hybridvar.observations.derived import Derived, Observables, Site
from hybridvar.observations.operator import Operator, ground_pressure, interpolation

_STANDARD = 101325.0  # Pa
_FEW = 2000  # observations
_PLACE = "variable", "y", "x", "pressure", "status", "slot"


@dataclass(frozen=True)
class Part:
    """The observations of one derived quantity."""

    derived: Derived
    rows: Array
    index: Array  # (rows, inputs, stencil): the interpolation to each of its inputs
    weight: Array
    site: Site
    chord: Array | None = None  # (rows, 2): the offset and the slope on its `straight` operator, if that is used

    def __call__(self, inputs: Array) -> Array:
        if self.chord is None or self.derived.straight is None:
            return self.derived(inputs, self.site)
        return self.chord[:, 0] + self.chord[:, 1] * self.derived.straight[0](inputs, self.site)

    def jacobian(self, inputs: Array) -> Array:
        if self.chord is None or self.derived.straight is None:
            return self.derived.jacobian(inputs, self.site)
        return self.chord[:, 1:] * self.derived.straight[0].jacobian(inputs, self.site)

    def along_chords(self, state: Array, observed: Array) -> "Part":
        if self.derived.straight is None:
            return self
        (operator, of_values), inputs = self.derived.straight, self.inputs(state)
        start, base = self(inputs), operator(inputs, self.site)
        end = np.where(np.abs(observed - start) > 1e-4, observed, start + 1e-4)
        slope = (end - start) / np.where((rise := of_values(end) - base) == 0, np.inf, rise)
        return replace(self, chord=np.column_stack([start - slope * base, slope]))

    def kept(self, rows: Array, chosen: Array) -> "Part":
        """Some of its observations, which are then at `rows`."""
        chord = None if self.chord is None else self.chord[chosen]
        return Part(self.derived, rows[chosen], self.index[chosen], self.weight[chosen], self.site.rows(chosen), chord)

    def inputs(self, states: Array, space: Space | None = None) -> Array:
        """With a `space`, the states are perturbations on its ensemble's grid."""
        operator = Operator(*(each.reshape(-1, each.shape[-1]) for each in (self.index, self.weight)))
        flat = (operator.on_members(space) if space else operator)(states)
        return flat.reshape(*flat.shape[:-1], *self.index.shape[:2])


@dataclass(frozen=True)
class Observer:
    direct: Operator  # zero in the rows of derived quantities
    parts: Sequence[Part] = ()

    def __call__(self, states: Array) -> Array:
        """H(x), from (…, fields, ny, nx) to (…, p)."""
        values = self.direct(states)
        for part in self.parts:
            values[..., part.rows] = part(part.inputs(states))
        return values

    def perturbed(self, space: Space, background: Array, perturbations: Array) -> Array:
        """H(x_b + x′) − H(x_b) for each member, (p, K)."""
        values = self.direct.on_members(space)(perturbations)
        for part in self.parts:
            own = part.inputs(background)
            values[:, part.rows] = part(own + part.inputs(perturbations, space)) - part(own)
        return values.T

    def along_chords(self, state: Array, observed: Array) -> "Observer":
        """With each strongly curved operator replaced by its chord from this state to the observed value.

        That is exact at both ends. The dew point's own tangent would send a dry q below 0, and stall the outer loops.
        """
        return replace(self, parts=[part.along_chords(state, observed[part.rows]) for part in self.parts])

    def linearised(self, state: Array) -> Operator:
        if not self.parts:
            return self.direct
        width = max(self.direct.index.shape[1], *(part.index[0].size for part in self.parts))
        extra = [(0, 0), (0, width - self.direct.index.shape[1])]
        index, weight = np.pad(self.direct.index, extra), np.pad(self.direct.weight, extra)
        for part in self.parts:
            slopes = part.jacobian(part.inputs(state))
            own = part.rows, slice(part.index[0].size)
            index[own] = part.index.reshape(len(part.rows), -1)
            weight[own] = (slopes[:, :, None] * part.weight).reshape(len(part.rows), -1)
        return Operator(index, weight)

    def stencils(self) -> list[tuple[Array, Operator]]:
        """Each interpolation that it makes, with the rows that it is for."""
        inputs = [
            (own.rows, Operator(*(each.reshape(len(each), -1) for each in (own.index, own.weight))))
            for own in self.parts
        ]
        return [(np.arange(len(self.direct.index)), self.direct), *inputs]

    def renumbered(self, number: Callable[[Array], Array]) -> "Observer":
        """For a state whose elements are in other places. One that has no weight goes to the first."""
        parts = [replace(own, index=number(own.index) * (own.weight != 0)) for own in self.parts]
        return Observer(replace(self.direct, index=number(self.direct.index) * (self.direct.weight != 0)), parts)

    def __getitem__(self, rows: Array) -> "Observer":
        place = np.full(len(self.direct.index), -1)
        place[rows] = np.arange(len(rows))
        parts = [part.kept(place[part.rows], kept) for part in self.parts if (kept := place[part.rows] >= 0).any()]
        return Observer(self.direct[rows], parts)


def _site(space: Space, derived: Derived, observations: Observations, state: Array, mask: Array | None) -> Site:
    count, given = len(observations), observations.site
    surface, ground, elevation = np.tile([_STANDARD, 0, 0], (count, 1)).T if given is None else given.T
    analysed, pressure = ground_pressure(space, observations, state, mask), observations.pressure
    surface, levels = np.where(np.isnan(analysed), surface, analysed), np.zeros((count, 0))
    if derived.column or derived.lowest:
        levels = space.vertical.pressure(space.indices(derived.deepest.name)[: len(derived.deepest.pressure)], analysed)
    if derived.lowest:
        above = np.where(levels <= surface[:, None], levels, 0).max(axis=1)
        pressure, levels = np.where(pressure <= 0, pressure, above), levels[:, :0]
    return Site(pressure, levels, surface, ground, elevation)


def _part(
    space: Space, derived: Derived, observations: Observations, state: Array, mask: Array | None
) -> tuple[Array, Array, Site, Array]:
    """Each input is interpolated like an observation of its own. A row takes the status of the first that fails."""
    count, inputs, site = len(observations), sum(derived.widths), _site(space, derived, observations, state, mask)
    own = replace(observations, pressure=site.pressure, status=observations.status.copy(), bias_group=None)
    if derived.placed:
        reject(own.status, np.isnan(own.y + own.x), Status.OUTSIDE_DOMAIN)
        reject(own.status, ~(site.pressure > 0), Status.INVALID_PRESSURE)
        reject(own.status, site.pressure < site.levels.min(axis=1) * (1 - 1e-6), Status.ABOVE_TOP)
        reject(own.status, (site.pressure > site.surface) & ("ps" in space.roles), Status.BELOW_GROUND)
    names = [variable.name for variable in derived.inputs]
    variable = np.tile(np.repeat([space.index(name) for name in names], derived.widths), count)
    each = replace(own[np.repeat(np.arange(count), inputs)], variable=variable)
    fields = np.tile(np.concatenate([space.indices(name) for name in names]), count) if derived.column else None
    operator, status = interpolation(space, each, state, mask, fields)
    status = status.reshape(count, inputs)
    first = status[np.arange(count), np.argmax(status != Status.USED, axis=1)]
    return operator.index.reshape(count, inputs, -1), operator.weight.reshape(count, inputs, -1), site, first


def observer(
    observables: Observables, observations: Observations, state: Array, mask: Array | None = None
) -> tuple[Observer, Array]:
    """H for every row, and its status as far as position decides it."""
    sited = observations.site is not None and np.any(observations.variable >= len(observables.space.variables))
    if len(observations) <= _FEW and mask is None and not sited and "ps" not in observables.space.roles:
        places = np.array([getattr(observations, name) for name in _PLACE], float).tobytes()
        space = observables.space
        found, status = _remembered(space, tuple(observables.derived), state.size // space.grid.size, places)
        return found, status.copy()
    return _observer(observables, observations, state, mask)


@lru_cache(maxsize=4)
def _remembered(space: Space, derived: tuple[Derived, ...], fields: int, places: bytes) -> tuple[Observer, Array]:
    """Kept, for a network that is the same in every cycle, and on which the state has no say."""
    variable, y, x, pressure, status, slot = np.frombuffer(places).reshape(len(_PLACE), -1)
    own = Observations.of(variable.astype(int), y, y, y, x, pressure)
    own = replace(own, status=status.astype(int), slot=slot.astype(int))
    return _observer(Observables(space, derived), own, np.broadcast_to(0.0, (fields, *space.grid.shape)), None)


def _observer(
    observables: Observables, observations: Observations, state: Array, mask: Array | None
) -> tuple[Observer, Array]:
    space, count = observables.space, len(observables.space.variables)
    if not (indirect := observations.variable >= count).any():
        direct, status = interpolation(space, observations, state, mask)
        return Observer(direct), status
    unknown = replace(observations, variable=np.where(indirect, -1, observations.variable))
    (direct, status), parts = interpolation(space, unknown, state, mask), []
    for number, derived in enumerate(observables.derived, count):
        if (rows := np.flatnonzero(observations.variable == number)).size:
            index, weight, site, status[rows] = _part(space, derived, observations[rows], state, mask)
            if (kept := status[rows] == Status.USED).any():
                parts.append(Part(derived, rows, index, weight, site).kept(rows, kept))
    return Observer(direct, parts), status


def departures_from(observables: Observables, reports: Observations, state: Array, mask: Array | None = None) -> Array:
    """Observed minus a state, whose sigma and hybrid levels lie where it puts them; NaN where H cannot reach."""
    observe, status = observer(observables, reports.with_passive(), state, mask)
    return np.where(status == Status.USED, reports.value - observe(state), np.nan)
