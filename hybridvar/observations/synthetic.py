"""Make the reports of synthetic networks in one cycle, with their columns, their errors and their biases."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.observations.batch import CHANNEL, Observations
from hybridvar.observations.networks import HEIGHT_COLUMN, Network, Visits, label_of_height, network_variables
from hybridvar.observations.observables import Observables
from hybridvar.observations.observer import observer

_SCATTERED_SITES = 50
_LEAST_RELATIVE_ERROR = 1e-3  # of a scattered observation, as a fraction of its variable's mean

AirMass = Callable[[Visits], Array]  # gives the K by which the true column at each visit is warmer than the mean one


class _SyntheticReports(NamedTuple):
    """_SyntheticReports hold synthetic reports, with one element of each array for each report."""

    variable: Array
    noise: Array  # the random error and the bias together
    error: Array  # standard deviation
    error_scale: Array  # that, over the one of its group
    y: Array
    x: Array
    pressure: Array
    slot: Array
    station: Array
    group: Array  # index into `network_variables`

    @classmethod
    def joined(cls, batches: Sequence["_SyntheticReports"]) -> "_SyntheticReports":
        """Join batches end to end. Even if there are none, the codes are integers."""
        codes = np.zeros(0, int)
        reals = np.zeros(0)
        empty = cls(codes, reals, reals, reals, reals, reals, reals, slot=codes, station=codes, group=codes)
        return cls(*(np.concatenate(column) for column in zip(empty, *batches, strict=True)))


def _batches(
    networks: Sequence[Network], observables: Observables, seed: int, cycle: int, slots: int, air_mass: AirMass | None
) -> Iterator[tuple[_SyntheticReports, Mapping[str, Array]]]:
    """Yield the reports of each variable of each network that reports in this cycle, with their columns.

    They come entry by entry, and within that level by level.
    """
    all_groups = network_variables(networks)
    for number, network in enumerate(networks):
        if not network.reports_in(cycle):
            continue
        visits = network.visits(observables.space.grid, slots, seed, cycle)
        for name, error in network.errors.items():
            levels = np.array(network.levels(observables, name))
            entry, level, visit = np.indices((network.entries, len(levels), len(visits.site))).reshape(3, -1)
            columns = {column: values[visit] for column, values in visits.columns.items()}
            columns |= {column: values[entry] for column, values in (network.columns or {}).items()}
            variable = observables.variable(name)
            is_placed_by_height = variable.pressure and HEIGHT_COLUMN in columns

            size = len(visit)
            scale = (network.error_scales or {}).get(name, np.ones(network.entries))[entry]
            bias = network.biases_in(visits, name, seed)[visit, entry]
            if air_mass and name in (slopes := network.air_mass_bias or {}):
                bias = bias + slopes[name] * air_mass(visits)[visit]
            reports = _SyntheticReports(
                variable=np.full(size, observables.index(name)),
                noise=scale * network.noise(name, size, seed, cycle) + bias,
                error=scale * error,
                error_scale=scale,
                y=visits.y[visit],
                x=visits.x[visit],
                pressure=label_of_height(variable, columns[HEIGHT_COLUMN]) if is_placed_by_height else levels[level],
                slot=visits.slot[visit],
                station=visits.site[visit] * len(networks) + number,
                group=np.full(size, all_groups.index((network.name, name))),
            )
            yield reports, columns


def _metadata(
    batches: Sequence[tuple[_SyntheticReports, Mapping[str, Array]]], observables: Observables
) -> Array | None:
    """Return a record for each report, of the columns that any has or that an operator may take, or else None."""
    kinds: dict[str, np.dtype] = {}
    for _, columns in batches:
        kinds |= {name: np.result_type(values, kinds.get(name, values)) for name, values in columns.items()}
    reported = {int(reports.variable[0]) for reports, _ in batches if len(reports.variable)}
    for number, operator in observables.numbered_operators:
        if number in reported:
            kinds = dict.fromkeys(operator.table_columns, np.dtype(float)) | kinds
    if not kinds:
        return None

    records = []
    for reports, columns in batches:
        record = np.empty(len(reports.variable), list(kinds.items()))
        for name, kind in kinds.items():
            record[name] = columns.get(name, "" if kind.kind == "U" else np.nan)
        records.append(record)
    return np.concatenate(records)


def schedule(
    networks: Sequence[Network],
    observables: Observables,
    seed: int,
    cycle: int,
    slots: int = 1,
    air_mass: AirMass | None = None,
) -> tuple[Observations, Array]:
    """Return the reports of a cycle, and for each report its index into `network_variables`.

    Their values are as yet their errors alone, to which the caller adds H of the truth.
    """
    batches = list(_batches(networks, observables, seed, cycle, slots, air_mass))
    reports = _SyntheticReports.joined([batch for batch, _ in batches])
    observations = Observations.of(
        reports.variable, value=reports.noise, error=reports.error, y=reports.y, x=reports.x, pressure=reports.pressure
    )
    observations = replace(
        observations,
        station=reports.station,
        type=np.array([network for network, _ in network_variables(networks)], str)[reports.group],
        time=reports.slot,
        slot=reports.slot,
        metadata=_metadata(batches, observables),
        error_scale=reports.error_scale if any(network.error_scales for network in networks) else None,
    )
    if CHANNEL in observations.columns:
        observations = replace(observations, channel=np.unique(observations.columns[CHANNEL], return_inverse=True)[1])
    return observations, reports.group


def noise_and_exact(networks: Sequence[Network], observables: Observables, state: Array) -> tuple[Observations, Array]:
    """Return the first reports of some networks, whose values are their errors, and H of a state or a stack of them."""
    last_slot = len(state) // observables.space.shape[0] - 1
    starting = [replace(network, first=1) for network in networks]
    observations, _ = schedule(starting, observables, seed=0, cycle=1, slots=max(last_slot, 1))
    observe, _ = observer(observables, observations, state)
    return observations, observe(state)


def scattered(observables: Observables, state: Array) -> Observations:
    """Return random observations of everything that can be observed, close to a state or to a stack of them.

    The error of a variable is the standard deviation of its values at the sites, but at least a thousandth of their
    mean, and 1 if both are 0. An operator that takes columns of a table is left out, since these reports have none.
    """
    left_out = {derived.name for derived in observables.derived if derived.table_columns}
    names = [name for name in observables.names if name not in left_out]
    network = Network("scattered", errors=dict.fromkeys(names, 1.0), count=_SCATTERED_SITES)
    observations, exact = noise_and_exact([network], observables, state)

    scales = np.zeros(len(observables.names))
    for variable in np.unique(observations.variable):
        values = exact[observations.variable == variable]
        scales[variable] = max(values.std(), _LEAST_RELATIVE_ERROR * abs(values.mean()))
    error = np.where(scales > 0, scales, 1)[observations.variable]
    return replace(observations, value=exact + error * observations.value, error=error)
