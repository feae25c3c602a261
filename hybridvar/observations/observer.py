"""Build the whole observation operator H: interpolation, then the function of each derived quantity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hybridvar.arrays import Array, distinct
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry import Space
from hybridvar.observations.batch import CHANNEL, Observations, Status, distinct_rows, reject
from hybridvar.observations.derived import Derived, Site, is_missing
from hybridvar.observations.interpolating import air_pressure_at, ground_pressure, interpolation, levels_above
from hybridvar.observations.observables import Observables
from hybridvar.observations.operator import Operator
from hybridvar.observations.parts import Part
from hybridvar.observations.stencils import ByElement, ColumnInterpolation, Interpolation, StencilInterpolation
from hybridvar.quantities.box_cox import NO_TRANSFORMS
from hybridvar.units import SEA_LEVEL_PRESSURE

_MIDDLE_LATITUDE = 45.0
_SAME_PRESSURE = 1e-6  # the fraction by which a report may be above the top level, and still count as on it
_MOST_CACHED = 2000  # H is not cached for more observations than this
_CACHE_KEY = "variable", "y", "x", "pressure", "status", "slot"  # the fields of `Observations` that settle a cached H


@dataclass(frozen=True)
class Observer:
    """An Observer is H for p observations: an interpolation, and a Part for each derived quantity."""

    direct: Operator  # zero in the rows of derived quantities
    parts: Sequence[Part] = ()

    def __call__(self, states: Array) -> Array:
        """Return H(x), from (…, fields, ny, nx) to (…, p)."""
        values = self.direct(states)
        if not self.parts:
            return values
        flat_states = states.reshape(*states.shape[:-3], -1)
        for part in self.parts:
            for batch in part.batches(states=flat_states[..., 0].size):
                values[..., batch.rows] = batch(batch.sampled(flat_states))
        return values

    def perturbed(self, space: Space, background: Array, perturbations: Array, modelled: Array | None = None) -> Array:
        """Return H(x_b + x′) − H(x_b) for each member's x′, as (p, members). `modelled` is H(x_b), if it is known."""
        values = self.direct.on_members(space)(perturbations)
        if not self.parts:
            return values.T
        flat_background = background.ravel()
        flat_perturbations = perturbations.reshape(len(perturbations), -1)
        for part in self.parts:
            for batch in part.batches(states=len(perturbations)):
                background_inputs = batch.sampled(flat_background)
                member_inputs = background_inputs + batch.sampled(flat_perturbations, space)
                of_background = batch(background_inputs) if modelled is None else modelled[batch.rows]
                values[:, batch.rows] = batch(member_inputs) - of_background
        return values.T

    def screen(self, state: Array, status: Array) -> None:
        """Reject, in place, the rows that their operators cannot model in this background, each with its reason."""
        for part in self.parts:
            if part.derived.screening is None:
                continue
            was_used = status[part.rows] == Status.USED
            for batch in replace(part, derived=part.derived.screening, chord=None).batches():
                verdict = batch(batch.sampled(state.ravel())).astype(int)
                status[batch.rows] = np.where(status[batch.rows] == Status.USED, verdict, status[batch.rows])
            for reason, explanation in part.derived.reasons.items():
                channel = part.site_without_levels.metadata[CHANNEL][was_used & (status[part.rows] == reason)]
                _warn_of_channels(part.derived, channel, reason, explanation)

    def along_chords(self, state: Array, observed: Array) -> "Observer":
        """Return H with each strongly curved operator replaced by its chord from this state to the observed value.

        That is exact at both ends. The dew point's own tangent would send a dry q below 0, and stall the outer loops.
        """
        return replace(self, parts=[part.along_chords(state, observed[part.rows]) for part in self.parts])

    def in_original_units(self) -> "Observer":
        """Return H for states whose variables have been transformed back."""
        return replace(self, parts=[replace(part, transforms=NO_TRANSFORMS) for part in self.parts])

    def with_tangent(self, state: Array) -> tuple[Array, Operator]:
        """Return H(x) for one state and the tangent there, which together cost less than apart."""
        modelled = self.direct(state)
        return modelled, self.linearised(state, modelled)

    def linearised(self, state: Array, modelled: Array | None = None) -> Operator:
        """Return the tangent of H at a state. The values of the derived quantities go into any vector `modelled`."""
        if not self.parts:
            return self.direct
        tangents = [part.tangent(state, modelled) for part in self.parts]
        return Operator.of_pieces(len(self.direct), [*self.direct.pieces(), *tangents])

    def elements(self) -> Array:
        """Return the elements of the flat state that H reads, ascending."""
        operators = [self.direct, *(part.sum_of_inputs() for part in self.parts)]
        return distinct(np.concatenate([operator.elements() for operator in operators]))

    def reads(self, is_marked: Array) -> Array:
        """Return whether each row reads any of the marked elements of the flat state."""
        weight_on_marked = self.direct.magnitudes(is_marked.take)
        for part in self.parts:
            weight_on_marked[part.rows] = part.sum_of_inputs().magnitudes(is_marked.take)
        return weight_on_marked > 0

    def renumbered(self, number: ByElement) -> "Observer":
        """Return H for a state whose elements are in other places, to which `number` maps their present indices.

        An element that has no weight goes to the first place.
        """
        return Observer(self.direct.renumbered(number), [part.renumbered(number) for part in self.parts])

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


def _as_ranges(numbers: Array) -> str:
    """Write ascending whole numbers as in '1–5, 15'."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _warn_of_channels(operator: Derived, channel: Array, status: Status, reason: str) -> None:
    """Name the channels, if there are any, in which an operator leaves reports out for one reason."""
    channels = np.unique(channel)
    if len(channels):
        source = " ".join(operator.texts.values()) or operator.name
        listed = f"channel{'s' * (len(channels) > 1)} {_as_ranges(channels)}"
        warn(f"Reports of '{source}' in {listed} are left out as {status.name.lower()} where {reason}.")


def _levels(space: Space, derived: Derived, observations: Observations, surface: Array) -> Array:
    """Return the pressures (places, levels) of an operator's deepest input over these surfaces, if it needs them."""
    if not (derived.column or derived.lowest):
        return np.zeros((len(surface), 0))
    return levels_above(space, derived.deepest, observations, surface)


def _latitude(space: Space, observations: Observations) -> Array:
    """Return the latitude of each observation, or a middle one if the grid is not on the Earth."""
    earth = space.grid.earth
    if earth is None:
        return np.full(len(observations), _MIDDLE_LATITUDE)
    return space.grid.sampled(earth.latitude, observations.y, observations.x)


def _site(space: Space, derived: Derived, observations: Observations, analysed_surface: Array) -> Site:
    """Return the Site of each observation of a derived quantity, but for its levels.

    The state's surface pressure goes before the one that came with the observations. If they have no sites, the ground
    and the stations are at sea level.
    """
    count = len(observations)
    sites = observations.site
    if sites is None:
        sites = np.tile([SEA_LEVEL_PRESSURE, 0, 0], (count, 1))
    given_surface, ground, elevation = sites.T
    surface = np.where(np.isnan(analysed_surface), given_surface, analysed_surface)

    pressure = observations.pressure
    if derived.lowest:
        levels = _levels(space, derived, observations, analysed_surface)
        lowest_above_ground = np.where(levels <= surface[:, None], levels, 0).max(axis=1)
        pressure = np.where(pressure <= 0, pressure, lowest_above_ground)  # an invalid pressure stays invalid
    columns = observations.columns
    numbers = {name: columns[name].copy() for name in derived.table_columns if columns[name].dtype.kind != "U"}
    if CHANNEL in numbers:
        numbers[CHANNEL] = np.nan_to_num(numbers[CHANNEL]).astype(int)
    no_levels = np.zeros((count, 0))
    site = Site(pressure, no_levels, surface=surface, ground=ground, elevation=elevation, metadata=numbers)
    if derived.column:
        site = site._replace(latitude=_latitude(space, observations))
    with_air_pressure = [variable for variable in derived.inputs if variable.name in space.air_pressures]
    if with_air_pressure and derived.has_levels:
        return site._replace(air_pressure=air_pressure_at(space, with_air_pressure[0], observations))
    if derived.column and derived.deepest in with_air_pressure:
        air_pressures = space.air_pressures[derived.deepest.name]
        return site._replace(air_pressure=space.grid.sampled(air_pressures, observations.y, observations.x))
    return site


def _reject_outside_column(space: Space, observations: Observations, site: Site, top: Array) -> None:
    """Reject, in place, the observations that are off the grid, or whose pressure is not within their column."""
    status = observations.status
    reject(status, np.isnan(observations.y + observations.x), Status.OUTSIDE_DOMAIN)
    reject(status, ~(site.pressure > 0), Status.INVALID_PRESSURE)
    reject(status, site.pressure < top * (1 - _SAME_PRESSURE), Status.ABOVE_TOP)
    if "ps" in space.roles:
        reject(status, site.pressure > site.surface, Status.BELOW_GROUND)


def _shared_columns(
    space: Space, derived: Derived, at_site: Observations, state: Array, mask: Array | None
) -> tuple[ColumnInterpolation, Array]:
    """Return the interpolation to the whole columns of an operator's inputs, and the status of each footprint."""
    count = len(at_site)
    of_input = replace(at_site, variable=np.full(count, space.index(derived.inputs[0].name)))
    in_first_field, status = interpolation(space, of_input, state, level=np.zeros(count, int))
    fields = np.concatenate([space.indices(variable.name) for variable in derived.inputs])
    columns = ColumnInterpolation.of(*in_first_field.stencils(), offsets=fields * space.grid.size)
    if mask is not None:
        is_masked = mask.ravel()[columns.elements % mask.size].any(axis=1)
        reject(status, is_masked[columns.column].any(axis=1), Status.MASKED)
    return columns, status


def _interpolation_to_inputs(
    space: Space, derived: Derived, at_site: Observations, state: Array, mask: Array | None
) -> tuple[Interpolation, Array]:
    """Return the interpolation that gives a derived quantity its inputs, and the status of each footprint.

    Each input is interpolated like an observation of its own. The first that fails gives the status.
    """
    names = [variable.name for variable in derived.inputs]
    takes_wind = any(wind.u in names or wind.v in names for wind in space.winds)  # which may have to be turned
    if derived.column and not takes_wind:
        return _shared_columns(space, derived, at_site, state, mask)
    count = len(at_site)
    width = sum(derived.widths)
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
    return StencilInterpolation(index.reshape(count, width, -1), weight.reshape(count, width, -1)), status


def _by_texts(derived: Derived, observations: Observations, rows: Array) -> Iterator[tuple[Derived, Array]]:
    """Split an operator's rows by the texts in the columns that it takes, and yield each set with its own operator."""
    if not derived.table_columns:
        yield derived, rows
        return
    columns = observations.columns
    texts = {name: columns[name][rows] for name in derived.table_columns if columns[name].dtype.kind == "U"}
    firsts, text_set = distinct_rows(observations.variable[rows], *texts.values())
    for number, first in enumerate(firsts):
        text_rows = rows[text_set == number]
        wanted = np.unique(columns[CHANNEL][text_rows]).tolist() if derived.channels_for else ()
        with concerning(f"the operator '{derived.name}'"):
            operator = derived.with_texts({name: str(values[first]) for name, values in texts.items()}, wanted)
        yield operator, text_rows


def _in_its_channels(operator: Derived, observations: Observations, rows: Array) -> Array:
    """Tell which rows are in a channel that an operator gives for its texts, and warn of the others."""
    if operator.channels_for is None:
        return np.ones(len(rows), bool)
    channel = observations.columns[CHANNEL][rows].astype(int)
    is_given = np.isin(channel, operator.channels)
    if not is_given.all():
        _warn_of_channels(operator, channel[~is_given], Status.OPERATOR_FAILED, "observations.instruments lacks them")
    return is_given


def _status_by_metadata(derived: Derived, observations: Observations, rows: Array) -> Array:
    """Return the status of an operator's rows, after rejecting any that lacks a value or has an unknown channel."""
    status = observations.status[rows]
    columns = observations.columns
    for name in derived.table_columns:
        if name not in columns:
            raise InputError(f"the operator '{derived.name}' takes the column '{name}', which these reports lack.")
    for name in derived.required_columns:
        reject(status, is_missing(columns[name][rows]), Status.MISSING_VALUE)
    if derived.channels and not derived.channels_for:
        reject(status, ~np.isin(columns[CHANNEL][rows], derived.channels), Status.OPERATOR_FAILED)
    return status


def _part(
    space: Space, derived: Derived, observations: Observations, rows: Array, state: Array, mask: Array | None
) -> tuple[Part, Array]:
    """Return H for these rows of a derived quantity, whatever their statuses, and those statuses.

    The inputs are interpolated once for each footprint: the rows of one place and time and, unless they take whole
    columns, of one pressure.
    """
    reports = replace(observations, bias_group=None, predictors=None, correlations=None)[rows]
    analysed_surface = ground_pressure(space, reports, state, mask)
    site = _site(space, derived, reports, analysed_surface)
    at_site = replace(reports, pressure=site.pressure, metadata=None)
    if derived.placed:
        top = _levels(space, derived, reports, analysed_surface).min(axis=1)
        _reject_outside_column(space, at_site, site, top)
    if derived.needs_ground:
        reject(at_site.status, np.isnan(site.ground) & np.isfinite(reports.y + reports.x), Status.UNKNOWN_GROUND)
    level = np.zeros(len(rows)) if derived.column else site.pressure
    firsts, footprint = distinct_rows(level, at_site.x, at_site.y, at_site.slot, at_site.status)
    to_inputs, status = _interpolation_to_inputs(space, derived, at_site[firsts], state, mask)
    levels = _levels(space, derived, reports[firsts], analysed_surface[firsts])
    first_fields = [space.fields(variable.name).start for variable in derived.inputs]
    part = Part(
        derived=derived,
        rows=rows,
        footprint=footprint,
        interpolation=to_inputs,
        levels=levels[:, :0] if derived.lowest else levels,
        site_without_levels=site,
        transforms=space.transforms.at(np.repeat(first_fields, derived.widths)),
    )
    return part, status[footprint]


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

    direct_rows = np.flatnonzero(~is_derived)
    status = observations.status.copy()
    interpolated, status[direct_rows] = interpolation(space, observations[direct_rows], state, mask)
    pieces = (piece._replace(rows=direct_rows[piece.rows]) for piece in interpolated.pieces())
    direct = Operator.of_pieces(len(observations), pieces)
    parts = []
    for number, derived in enumerate(observables.derived, first_derived):
        rows = np.flatnonzero(observations.variable == number)
        if not rows.size:
            continue
        status[rows] = _status_by_metadata(derived, observations, rows)
        rows = rows[status[rows] == Status.USED]
        for operator, text_rows in _by_texts(derived, observations, rows) if rows.size else ():
            status[text_rows] = Status.OPERATOR_FAILED
            part_rows = text_rows[_in_its_channels(operator, observations, text_rows)]
            if not part_rows.size:
                continue
            part, status[part_rows] = _part(space, operator, observations, part_rows, state, mask)
            is_used = status[part_rows] == Status.USED
            if is_used.any():
                parts.append(part.kept(part_rows, is_used))
    return Observer(direct, parts), status


def departures_from(observables: Observables, reports: Observations, state: Array, mask: Array | None = None) -> Array:
    """Return y − H(x) for a state x, for passive reports too, with NaN where H cannot reach.

    The reports and the state are in the original units. Sigma and hybrid levels lie where this state puts them.
    """
    observe, status = observer(observables, reports.with_passive(), state, mask)
    observe = observe.in_original_units()
    observe.screen(state, status)
    departure = reports.censored(reports.value - observe(state))
    return np.where(status == Status.USED, departure, np.nan)
