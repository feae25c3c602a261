"""The host of a limited area that has no truth to draw it towards: its states were made earlier, and are stored."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.models import Model, Nest

_SAME_TIME = 0.5  # s


@dataclass(frozen=True, kw_only=True)
class StoredHosts:
    """StoredHosts holds the states from which a host model starts anew, whenever there are some for a cycle's end."""

    times: Array  # in seconds since 1970, ascending
    # From a time's rank, a number of members and whether a forecast is wanted, to the control and those members.
    states: Callable[[int, int, bool], Array]

    def at(self, time: float, members: int) -> Array | None:
        """Return the hosts of the control and the members from this time on, or None if they are to run on."""
        ranks = np.flatnonzero(np.abs(self.times - time) < _SAME_TIME)
        return self.states(int(ranks[0]), members, False) if len(ranks) else None

    def driving(self, hosts: Array, time: float, members: int) -> Array:
        """Return the hosts of a whole stack of states through the cycle from this time, given those that it had."""
        stored = self.at(time, members)
        return hosts if stored is None else np.concatenate([stored, hosts[len(stored) :]])


@dataclass(frozen=True, kw_only=True)
class StoredBoundaries(StoredHosts):
    """StoredBoundaries holds states of the area, which are interpolated in time in the place of a host model.

    A host's state is then a queue: the boundaries at equal intervals through a cycle, stacked along the fields.
    """

    seconds: float  # of a cycle
    intervals: int  # in a cycle

    def _interpolated(self, time: float, members: int, is_start: bool) -> Array:
        """Return the states at a time, on the way from an analysis to the forecast for the next. The last one stays.

        At the time of an analysis, a cycle that starts takes that analysis, and any other the forecast.
        """
        earlier = int(np.searchsorted(self.times, time + (_SAME_TIME if is_start else -_SAME_TIME))) - 1
        analyses = self.states(earlier, members, False)
        if earlier == len(self.times) - 1:
            return analyses
        share = (time - self.times[earlier]) / (self.times[earlier + 1] - self.times[earlier])
        return (1 - share) * analyses + share * self.states(earlier + 1, members, True)

    def at(self, time: float, members: int) -> Array:
        """Return the queues of the control and the members, for the cycle that starts at this time."""
        times = time + np.linspace(0, self.seconds, self.intervals + 1)
        return np.concatenate([self._interpolated(moment, members, moment == time) for moment in times], axis=1)

    def driving(self, hosts: Array, time: float, members: int) -> Array:
        """Return the queues for this cycle. The forecasts from earlier analyses share the control's."""
        queues = self.at(time, members)
        return np.concatenate([queues, np.repeat(queues[:1], len(hosts) - len(queues), axis=0)])


def intervals_in_a_cycle(model: Model, slots: int, offsets: Array) -> int:
    """Return the fewest equal parts of a cycle that end at every slot, and at these seconds after the run's start.

    They are whole time steps, so an offset inside a step counts as at its nearer end.
    """
    in_steps = np.round(offsets / model.seconds * model.steps).astype(int)
    return model.steps // math.gcd(model.steps // slots, *in_steps.tolist())


def with_queue_as_host(model: Model, weight: Array, intervals: int) -> Model:
    """Return the model with a host that steps through the queue of a `StoredBoundaries`, and then stays at its end."""
    fields = model.space.shape[0]

    def step(queue: Tensor) -> Tensor:
        return namespace(queue).concatenate([queue[fields:], queue[-fields:]])

    def initial(rng: np.random.Generator) -> Array:
        return np.tile(model.initial(rng), (intervals + 1, 1, 1))

    space = model.space.repeated(intervals + 1)
    host = Model(space, step, initial, intervals, model.hours, settle=0, traced=model.traced)
    return replace(model, nest=Nest(host, None, weight, onto=lambda queues: queues[..., :fields, :, :]))
