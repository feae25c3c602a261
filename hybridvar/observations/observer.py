"""Build the whole observation operator H: interpolation, then the function of each derived quantity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.observations.batch import Observations, Status, reject
from hybridvar.observations.derived import Derived, Observables, Site
from hybridvar.observations.operator import Operator, ground_pressure, interpolation

_STANDARD_PRESSURE = 101325.0  # Pa, at sea level
_SAME_PRESSURE = 1e-6  # the fraction by which a report may be above the top level, and still count as on it
_SHORTEST_CHORD = 1e-4  # in the units of the observed quantity
_MOST_CACHED = 2000  # H is not cached for more observations than this
_CACHE_KEY = "variable", "y", "x", "pressure", "status", "slot"  # the fields of `Observations` that settle a cached H


@dataclass(frozen=True)
class Part:
    """A Part holds H for the observations of one derived quantity."""

    derived: Derived
    rows: Array  # where these are among all the observations
    index: Array  # (rows, inputs, stencil): the interpolation to each of its inputs
    weight: Array
    site: Site
    chord: Array | None = None  # (rows, 2): the offset and the slope on its `straight` operator, if that is used

    def __call__(self, inputs: Array) -> Array:
        """Return the quantity (…, rows) from its inputs (…, rows, inputs), along the chords if there are any."""
        if self.chord is None or self.derived.straight is None:
            return self.derived(inputs, self.site)
        straight, _ = self.derived.straight
        offset, slope = self.chord.T
        return offset + slope * straight(inputs, self.site)

    def jacobian(self, inputs: Array) -> Array:
        """Return the derivative (rows, inputs) of each value by its inputs, along the chords if there are any."""
        if self.chord is None or self.derived.straight is None:
            return self.derived.jacobian(inputs, self.site)
        straight, _ = self.derived.straight
        _, slope = self.chord.T
        return slope[:, None] * straight.jacobian(inputs, self.site)

    def along_chords(self, state: Array, observed: Array) -> "Part":
        """Return a Part that is linear in the quantity's `straight` form, and exact at the state and at `observed`.

        If the quantity has no such form, this Part is returned as it is.
        """
        if self.derived.straight is None:
            return self
        straight, straighten = self.derived.straight
        inputs = self.inputs(state)
        start = self(inputs)
        end = np.where(np.abs(observed - start) > _SHORTEST_CHORD, observed, start + _SHORTEST_CHORD)
        straight_start = straight(inputs, self.site)
        straight_change = straighten(end) - straight_start
        slope = (end - start) / np.where(straight_change == 0, np.inf, straight_change)
        offset = start - slope * straight_start
        return replace(self, chord=np.column_stack([offset, slope]))

    def kept(self, rows: Array, chosen: Array) -> "Part":
        """Return the Part for the `chosen` ones of its observations, whose new row numbers are `rows[chosen]`."""
        return Part(
            derived=self.derived,
            rows=rows[chosen],
            index=self.index[chosen],
            weight=self.weight[chosen],
            site=self.site.rows(chosen),
            chord=None if self.chord is None else self.chord[chosen],
        )

    def inputs(self, states: Array, space: Space | None = None) -> Array:
        """Interpolate states (…, fields, ny, nx) to the inputs of the quantity, (…, rows, inputs).

        With a `space`, the states are perturbations on its ensemble's grid.
        """
        rows, inputs, stencil = self.index.shape
        operator = Operator(self.index.reshape(-1, stencil), self.weight.reshape(-1, stencil))
        if space:
            operator = operator.on_members(space)
        values = operator(states)
        return values.reshape(*values.shape[:-1], rows, inputs)


@dataclass(frozen=True)
class Observer:
    """An Observer is H for p observations: an interpolation, and a Part for each derived quantity."""

    direct: Operator  # zero in the rows of derived quantities
    parts: Sequence[Part] = ()

    def __call__(self, states: Array) -> Array:
        """Return H(x), from (…, fields, ny, nx) to (…, p)."""
        values = self.direct(states)
        for part in self.parts:
            values[..., part.rows] = part(part.inputs(states))
        return values

    def perturbed(self, space: Space, background: Array, perturbations: Array) -> Array:
        """Return H(x_b + x′) − H(x_b) for the perturbation x′ of each member, as (p, members)."""
        values = self.direct.on_members(space)(perturbations)
        for part in self.parts:
            background_inputs = part.inputs(background)
            member_inputs = background_inputs + part.inputs(perturbations, space)
            values[:, part.rows] = part(member_inputs) - part(background_inputs)
        return values.T

    def along_chords(self, state: Array, observed: Array) -> "Observer":
        """Return H with each strongly curved operator replaced by its chord from this state to the observed value.

        That is exact at both ends. The dew point's own tangent would send a dry q below 0, and stall the outer loops.
        """
        return replace(self, parts=[part.along_chords(state, observed[part.rows]) for part in self.parts])

    def linearised(self, state: Array) -> Operator:
        """Return the tangent of H at a state, as one Operator whose stencil is wide enough for every row."""
        if not self.parts:
            return self.direct
        direct_width = self.direct.index.shape[1]
        width = max(direct_width, *(part.index[0].size for part in self.parts))
        padding = [(0, 0), (0, width - direct_width)]
        index = np.pad(self.direct.index, padding)
        weight = np.pad(self.direct.weight, padding)
        for part in self.parts:
            slopes = part.jacobian(part.inputs(state))
            part_weight = slopes[:, :, None] * part.weight
            part_width = part.index[0].size
            index[part.rows, :part_width] = part.index.reshape(len(part.rows), -1)
            weight[part.rows, :part_width] = part_weight.reshape(len(part.rows), -1)
        return Operator(index, weight)

    def stencils(self) -> list[tuple[Array, Operator]]:
        """Return each interpolation that H makes as (the rows that it is for, its Operator).

        For a derived quantity, the stencils of all the inputs of an observation lie end to end in one row.
        """
        stencils = [(np.arange(len(self.direct.index)), self.direct)]
        for part in self.parts:
            count = len(part.index)
            stencils.append((part.rows, Operator(part.index.reshape(count, -1), part.weight.reshape(count, -1))))
        return stencils

    def renumbered(self, number: Callable[[Array], Array]) -> "Observer":
        """Return H for a state whose elements are in other places, to which `number` maps their present indices.

        An element that has no weight goes to the first place.
        """
        parts = [replace(part, index=number(part.index) * (part.weight != 0)) for part in self.parts]
        direct = replace(self.direct, index=number(self.direct.index) * (self.direct.weight != 0))
        return Observer(direct, parts)

    def __getitem__(self, rows: Array) -> "Observer":
        """Return H for the observations with these indices, in that order."""
        new_row = np.full(len(self.direct.index), -1)
        new_row[rows] = np.arange(len(rows))
        parts = []
        for part in self.parts:
            part_rows = new_row[part.rows]
            is_kept = part_rows >= 0
            if is_kept.any():
                parts.append(part.kept(part_rows, is_kept))
        return Observer(self.direct[rows], parts)


def _site(space: Space, derived: Derived, observations: Observations, state: Array, mask: Array | None) -> Site:
    """Return the Site of each observation of a derived quantity.

    The state's surface pressure goes before the one that came with the observations. If they have no sites, the ground
    and the stations are at sea level.
    """
    count = len(observations)
    sites = observations.site
    if sites is None:
        sites = np.tile([_STANDARD_PRESSURE, 0, 0], (count, 1))
    given_surface, ground, elevation = sites.T
    analysed_surface = ground_pressure(space, observations, state, mask)
    surface = np.where(np.isnan(analysed_surface), given_surface, analysed_surface)

    pressure = observations.pressure
    levels = np.zeros((count, 0))
    if derived.column or derived.lowest:
        deepest = derived.deepest
        fields = space.indices(deepest.name)[: len(deepest.pressure)]  # none, if it has no levels
        levels = space.vertical.pressure(fields, analysed_surface)
    if derived.lowest:
        lowest_above_ground = np.where(levels <= surface[:, None], levels, 0).max(axis=1)
        pressure = np.where(pressure <= 0, pressure, lowest_above_ground)  # an invalid pressure stays invalid
        levels = levels[:, :0]
    return Site(pressure=pressure, levels=levels, surface=surface, ground=ground, elevation=elevation)


def _reject_outside_column(space: Space, observations: Observations, site: Site) -> None:
    """Reject, in place, the observations that are off the grid, or whose pressure is not within their column."""
    status = observations.status
    top = site.levels.min(axis=1)
    reject(status, np.isnan(observations.y + observations.x), Status.OUTSIDE_DOMAIN)
    reject(status, ~(site.pressure > 0), Status.INVALID_PRESSURE)
    reject(status, site.pressure < top * (1 - _SAME_PRESSURE), Status.ABOVE_TOP)
    if "ps" in space.roles:
        reject(status, site.pressure > site.surface, Status.BELOW_GROUND)


def _interpolation_to_inputs(
    space: Space, derived: Derived, observations: Observations, site: Site, state: Array, mask: Array | None
) -> tuple[Array, Array, Array]:
    """Return the indices and weights (rows, inputs, stencil) that give a derived quantity its inputs, and each status.

    Each input is interpolated like an observation of its own. A row takes the status of the first input that fails.
    """
    count = len(observations)
    width = sum(derived.widths)
    at_site = replace(observations, pressure=site.pressure, status=observations.status.copy(), bias_group=None)
    if derived.placed:
        _reject_outside_column(space, at_site, site)

    names = [variable.name for variable in derived.inputs]
    input_variables = np.repeat([space.index(name) for name in names], derived.widths)
    repeated = at_site[np.repeat(np.arange(count), width)]
    of_inputs = replace(repeated, variable=np.tile(input_variables, count))
    fields = None
    if derived.column:
        fields = np.tile(np.concatenate([space.indices(name) for name in names]), count)
    operator, input_status = interpolation(space, of_inputs, state, mask, level=fields)

    input_status = input_status.reshape(count, width)
    first_failed = np.argmax(input_status != Status.USED, axis=1)
    status = input_status[np.arange(count), first_failed]
    return operator.index.reshape(count, width, -1), operator.weight.reshape(count, width, -1), status


def observer(
    observables: Observables, observations: Observations, state: Array, mask: Array | None = None
) -> tuple[Observer, Array]:
    """Return H for every observation, and the status of each as far as its position decides it.

    For a few observations H is cached, provided that it depends neither on the state, nor on a mask or their sites.
    """
    space = observables.space
    needs_sites = observations.site is not None and np.any(observations.variable >= len(space.variables))
    if len(observations) > _MOST_CACHED or mask is not None or needs_sites or "ps" in space.roles:
        return _build_observer(observables, observations, state, mask)
    places = np.array([getattr(observations, name) for name in _CACHE_KEY], float).tobytes()
    field_count = state.size // space.grid.size
    observe, status = _cached_observer(space, tuple(observables.derived), field_count, places)
    return observe, status.copy()


@lru_cache(maxsize=4)
def _cached_observer(
    space: Space, derived: tuple[Derived, ...], field_count: int, places: bytes
) -> tuple[Observer, Array]:
    """Build H and the statuses once for a network that is the same in every cycle, and on which the state has no say.

    `places` holds the fields of the observations that `_CACHE_KEY` names, as the bytes of an array of floats.
    """
    variable, y, x, pressure, status, slot = np.frombuffer(places).reshape(len(_CACHE_KEY), -1)
    unused = np.zeros(len(y))
    observations = Observations.of(variable.astype(int), value=unused, error=unused, y=y, x=x, pressure=pressure)
    observations = replace(observations, status=status.astype(int), slot=slot.astype(int))
    blank_state = np.broadcast_to(0.0, (field_count, *space.grid.shape))
    return _build_observer(Observables(space, derived), observations, blank_state, mask=None)


def _build_observer(
    observables: Observables, observations: Observations, state: Array, mask: Array | None
) -> tuple[Observer, Array]:
    """Build H and the statuses: one interpolation for the state's variables, and a Part for each derived quantity."""
    space = observables.space
    first_derived = len(space.variables)
    is_derived = observations.variable >= first_derived
    if not is_derived.any():
        direct, status = interpolation(space, observations, state, mask)
        return Observer(direct), status

    # The interpolation takes a derived quantity for an unknown variable, and so gives its rows no weight.
    only_direct = replace(observations, variable=np.where(is_derived, -1, observations.variable))
    direct, status = interpolation(space, only_direct, state, mask)
    parts = []
    for number, derived in enumerate(observables.derived, first_derived):
        rows = np.flatnonzero(observations.variable == number)
        if not rows.size:
            continue
        reports = observations[rows]
        site = _site(space, derived, reports, state, mask)
        index, weight, part_status = _interpolation_to_inputs(space, derived, reports, site, state, mask)
        status[rows] = part_status
        is_used = part_status == Status.USED
        if is_used.any():
            parts.append(Part(derived, rows, index, weight, site).kept(rows, is_used))
    return Observer(direct, parts), status


def departures_from(observables: Observables, reports: Observations, state: Array, mask: Array | None = None) -> Array:
    """Return y − H(x) for a state x, for passive reports too, with NaN where H cannot reach.

    Sigma and hybrid levels lie where this state puts them.
    """
    observe, status = observer(observables, reports.with_passive(), state, mask)
    return np.where(status == Status.USED, reports.value - observe(state), np.nan)
