"""Build the whole observation operator H: interpolation, then the function of each derived quantity."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Space
from hybridvar.observations.batch import CHANNEL, Observations, Status, distinct_rows, reject
from hybridvar.observations.derived import Derived, Observables, Site, is_missing
from hybridvar.observations.interpolating import ground_pressure, interpolation
from hybridvar.observations.operator import Operator

_STANDARD_PRESSURE = 101325.0  # Pa, at sea level
_SAME_PRESSURE = 1e-6  # the fraction by which a report may be above the top level, and still count as on it
_SHORTEST_CHORD = 1e-4  # in the units of the observed quantity
_MOST_CACHED = 2000  # H is not cached for more observations than this
_CACHE_KEY = "variable", "y", "x", "pressure", "status", "slot"  # the fields of `Observations` that settle a cached H


@dataclass(frozen=True)
class Part:
    """A Part holds H for the observations of one derived quantity. Those of one footprint share their inputs."""

    derived: Derived
    rows: Array  # where these are among all the observations
    index: Array  # (footprints, inputs, stencil): the interpolation to each of its inputs
    weight: Array
    site: Site  # of each row
    chord: Array | None = None  # (rows, 2): the offset and the slope on its `straight` operator, if that is used
    footprint: Array = field(kw_only=True)  # of each row

    @cached_property
    def _evaluations(self) -> tuple[Array, Array]:
        """Return the rows for which a function with channels is called, and the call that serves each row.

        Rows share a call if they differ in nothing that the function is given.
        """
        site = self.site
        arguments = [site.metadata[name] for name in self.derived.metadata if name in site.metadata]
        return distinct_rows(self.footprint, site.pressure, site.surface, site.ground, site.elevation, *arguments)

    def _exact(self, inputs: Array) -> Array:
        """Return the quantity (…, rows) from its inputs (…, rows, inputs), by its function itself."""
        if not self.derived.channels:
            return self.derived(inputs, self.site)
        called, call = self._evaluations
        vectors = self.derived.in_all_channels(inputs[..., called, :], self.site.rows(called))
        return vectors[..., call, self.derived.element_of(self.site.metadata[CHANNEL])]

    def __call__(self, inputs: Array) -> Array:
        """Return the quantity (…, rows) from its inputs (…, rows, inputs), along the chords if there are any."""
        if self.chord is None or self.derived.straight is None:
            return self._exact(inputs)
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
        footprints, footprint = np.unique(self.footprint[chosen], return_inverse=True)
        return Part(
            derived=self.derived,
            rows=rows[chosen],
            index=self.index[footprints],
            weight=self.weight[footprints],
            footprint=footprint,
            site=self.site.rows(chosen),
            chord=None if self.chord is None else self.chord[chosen],
        )

    def inputs(self, states: Array, space: Space | None = None) -> Array:
        """Interpolate states (…, fields, ny, nx) to the inputs of the quantity, (…, rows, inputs).

        With a `space`, the states are perturbations on its ensemble's grid.
        """
        footprints, inputs, stencil = self.index.shape
        operator = Operator.of(self.index.reshape(-1, stencil), self.weight.reshape(-1, stencil))
        if space:
            operator = operator.on_members(space)
        values = operator(states)
        return values.reshape(*values.shape[:-1], footprints, inputs)[..., self.footprint, :]

    def stencil(self, slopes: Array | None = None) -> Operator:
        """Return the stencils of all the inputs of each row end to end, times any `slopes` (rows, inputs)."""
        weight = self.weight[self.footprint]
        if slopes is not None:
            weight = slopes[:, :, None] * weight
        return Operator.of(self.index[self.footprint].reshape(len(self.rows), -1), weight.reshape(len(self.rows), -1))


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
        index, weight = self.direct.stencils()
        width = max(index.shape[1], *(part.index[0].size for part in self.parts))
        padding = [(0, 0), (0, width - index.shape[1])]
        index = np.pad(index, padding)
        weight = np.pad(weight, padding)
        for part in self.parts:
            part_index, part_weight = part.stencil(part.jacobian(part.inputs(state))).stencils()
            index[part.rows, : part_index.shape[1]] = part_index
            weight[part.rows, : part_index.shape[1]] = part_weight
        return Operator.of(index, weight)

    def elements(self) -> Array:
        """Return the elements of the flat state that H reads, ascending."""
        return np.unique(np.concatenate([self.direct.elements(), *(part.stencil().elements() for part in self.parts)]))

    def reads(self, is_marked: Array) -> Array:
        """Return whether each row reads any of the marked elements of the flat state."""
        weight_on_marked = self.direct.magnitudes(is_marked.take)
        for part in self.parts:
            weight_on_marked[part.rows] = part.stencil().magnitudes(is_marked.take)
        return weight_on_marked > 0

    def renumbered(self, number: Callable[[Array], Array]) -> "Observer":
        """Return H for a state whose elements are in other places, to which `number` maps their present indices.

        An element that has no weight goes to the first place.
        """
        parts = [replace(part, index=number(part.index) * (part.weight != 0)) for part in self.parts]
        return Observer(self.direct.renumbered(number), parts)

    def __getitem__(self, rows: Array) -> "Observer":
        """Return H for the observations with these indices, in that order."""
        new_row = np.full(len(self.direct), -1)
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
    columns = observations.columns
    numbers = {name: columns[name].copy() for name in derived.table_columns if columns[name].dtype.kind != "U"}
    if CHANNEL in numbers:
        numbers[CHANNEL] = np.nan_to_num(numbers[CHANNEL]).astype(int)
    return Site(pressure=pressure, levels=levels, surface=surface, ground=ground, elevation=elevation, metadata=numbers)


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
    space: Space, derived: Derived, at_site: Observations, state: Array, mask: Array | None
) -> tuple[Array, Array, Array]:
    """Return the indices and weights (rows, inputs, stencil) that give a derived quantity its inputs, and each status.

    Each input is interpolated like an observation of its own. A row takes the status of the first input that fails.
    """
    count = len(at_site)
    width = sum(derived.widths)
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
    index, weight = operator.stencils()
    return index.reshape(count, width, -1), weight.reshape(count, width, -1), status


def _by_texts(derived: Derived, observations: Observations, rows: Array) -> Iterator[tuple[Derived, Array]]:
    """Split an operator's rows by the texts in the columns that it takes, and yield each set with its own operator."""
    if not derived.table_columns:
        yield derived, rows
        return
    columns = observations.columns
    texts = {name: columns[name][rows] for name in derived.table_columns if columns[name].dtype.kind == "U"}
    firsts, text_set = distinct_rows(observations.variable[rows], *texts.values())
    for number, first in enumerate(firsts):
        with concerning(f"the operator '{derived.name}'"):
            operator = derived.with_texts({name: str(values[first]) for name, values in texts.items()})
        yield operator, rows[text_set == number]


def _status_by_metadata(derived: Derived, observations: Observations, rows: Array) -> Array:
    """Return the status of an operator's rows, after rejecting any that lacks a value or has an unknown channel."""
    status = observations.status[rows]
    columns = observations.columns
    for name in derived.table_columns:
        if name not in columns:
            raise InputError(f"the operator '{derived.name}' takes the column '{name}', which these reports lack.")
    for name in derived.required_columns:
        reject(status, is_missing(columns[name][rows]), Status.MISSING_VALUE)
    if derived.channels:
        reject(status, ~np.isin(columns[CHANNEL][rows], derived.channels), Status.OPERATOR_FAILED)
    return status


def _part(
    space: Space, derived: Derived, observations: Observations, rows: Array, state: Array, mask: Array | None
) -> tuple[Part, Array]:
    """Return H for these rows of a derived quantity, whatever their statuses, and those statuses.

    The inputs are interpolated once for each footprint: the rows of one place and time and, unless they take whole
    columns, of one pressure.
    """
    reports = replace(observations[rows], bias_group=None)
    site = _site(space, derived, reports, state, mask)
    at_site = replace(reports, pressure=site.pressure, metadata=None)
    if derived.placed:
        _reject_outside_column(space, at_site, site)
    level = np.zeros(len(rows)) if derived.column else site.pressure
    firsts, footprint = distinct_rows(level, at_site.x, at_site.y, at_site.slot, at_site.status)
    index, weight, status = _interpolation_to_inputs(space, derived, at_site[firsts], state, mask)
    return Part(derived, rows, index, weight, site, footprint=footprint), status[footprint]


def observer(
    observables: Observables, observations: Observations, state: Array, mask: Array | None = None
) -> tuple[Observer, Array]:
    """Return H for every observation, and the status of each as far as its position decides it.

    For a few observations H is cached, provided that it depends neither on the state, nor on a mask or their sites.
    """
    space = observables.space
    has_details = observations.site is not None or observations.metadata is not None
    needs_sites = has_details and np.any(observations.variable >= len(space.variables))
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
        status[rows] = _status_by_metadata(derived, observations, rows)
        rows = rows[status[rows] == Status.USED]
        for operator, part_rows in _by_texts(derived, observations, rows) if rows.size else ():
            part, status[part_rows] = _part(space, operator, observations, part_rows, state, mask)
            is_used = status[part_rows] == Status.USED
            if is_used.any():
                parts.append(part.kept(part_rows, is_used))
    return Observer(direct, parts), status


def departures_from(observables: Observables, reports: Observations, state: Array, mask: Array | None = None) -> Array:
    """Return y − H(x) for a state x, for passive reports too, with NaN where H cannot reach.

    Sigma and hybrid levels lie where this state puts them.
    """
    observe, status = observer(observables, reports.with_passive(), state, mask)
    return np.where(status == Status.USED, reports.value - observe(state), np.nan)
