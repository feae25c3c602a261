"""The truth of a limited area that is no window of its host: a run of the area, within a true host that follows it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from hybridvar.arrays import Array
from hybridvar.cycling.nature import Nature, positions_on
from hybridvar.cycling.source import settled_start
from hybridvar.geometry import Space
from hybridvar.models import Model, Nest, forecast
from hybridvar.models.base import Step
from hybridvar.models.from_host import from_host

_SPIN_UP = 8  # cycles in which the area grows the scales that its host lacks


@dataclass(frozen=True, kw_only=True)
class NestedNature(Nature):
    """A NestedNature runs a limited area and its host. A truth is one flat array, of the area's state and the host's.

    After each slot the host takes over the area's long waves. Otherwise the two would drift apart, and the data that
    the forecasts' hosts are drawn towards would be of another world than the reports.
    """

    model: Model  # of the area
    host_space: Space  # of the forecasts' host
    seed: int
    steps: int  # of the area, in a slot

    @property
    def _nest(self) -> Nest:
        """Return the true host, with its way onto the area."""
        assert self.model.nest is not None
        return self.model.nest

    @cached_property
    def _onto_true_host(self) -> Step:
        """Return the interpolation from the area to all of its host's points. Only those inside the area are sound."""
        return from_host(self.model.space, self._nest.host.space, covering=False)

    @cached_property
    def _onto_forecasts_host(self) -> Step:
        """Return the interpolation from the true host to the host of the forecasts."""
        return from_host(self._nest.host.space, self.host_space)

    @cached_property
    def _is_inside(self) -> Array:
        """Return whether each point (ny, nx) of the true host lies in the area."""
        host_grid = self._nest.host.space.grid
        y, x = positions_on(self.model.space.grid, host_grid, *host_grid.nodes)
        return np.isfinite(y + x).reshape(host_grid.shape)

    def _apart(self, truth: Array) -> tuple[Array, Array]:
        """Return the area's state and the host's."""
        area, host = np.split(truth, [self.model.space.size])
        return area.reshape(self.model.space.shape), host.reshape(self._nest.host.space.shape)

    def _following(self, host: Array, area: Array) -> Array:
        """Return the host with the area's departure from it added, after smoothing over half the host's spacing."""
        on_area = self._nest.cut(host)
        widths = np.divide(self._nest.host.space.grid.spacing, self.model.space.grid.spacing) / 2
        departure = gaussian_filter(area - on_area, widths, axes=(1, 2))
        return host + self._is_inside * (self._onto_true_host(on_area + departure) - self._onto_true_host(on_area))

    def first(self) -> Array:
        """Return a state from the host's climate, within which the area has run for some cycles."""
        slots = _SPIN_UP * self.model.steps // self.steps
        times = self.start + np.arange(-slots, 0) * self.steps * self.model.seconds / self.model.steps
        host = settled_start(self._nest.host, self.seed, times[0], "truth")
        return self.run(np.concatenate([self._nest.cut(host), host], axis=None), times.tolist())[-1]

    def later(self, truth: Array, time: float) -> Array:
        """Forecast the area and its host through one slot."""
        area, host = self._apart(truth)
        model = self.model.seeded(self.seed, "truth's noise")
        areas, hosts = forecast(model, area[None], host[None], time=time, steps=self.steps)
        assert hosts is not None
        return np.concatenate([areas[0], self._following(hosts[0], areas[0])], axis=None)

    def as_state(self, truth: Array) -> Array:
        """Return the area's part of a truth, as a state of `space`."""
        return super().as_state(self._apart(truth)[0])

    def as_host(self, truth: Array) -> Array:
        """Return the host's part of a truth, as a state of the forecasts' host."""
        return self._onto_forecasts_host(self._apart(truth)[1])
