"""What an analysis starts from, and how far that is from the observations."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.scheme import Scheme
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations import Observations, Observer, Operator, Status, observer, screen
from hybridvar.observations.batch import reject
from hybridvar.observations.quality import standardised


@dataclass(frozen=True)
class Window:
    """The forecast at several times, stacked along the axis of fields. An observation's `slot` names its time."""

    background: Array  # (times · fields, ny, nx)
    perturbations: Array | None  # (K, times · fields, ny, nx)
    times: int
    slot: int  # at which the analysis and its members are wanted
    dynamics: Dynamics | None = None  # from the first time

    def fields(self, slot: int | None = None) -> slice:
        """Where one time is in the stack; by default the analysis's."""
        count, slot = len(self.background) // self.times, self.slot if slot is None else slot
        return slice(slot * count, (slot + 1) * count)


@dataclass(frozen=True)
class Forecast:
    background: Array  # (fields, ny, nx)
    perturbations: Array | None  # (K, fields, ny, nx): centred, and already scaled
    mask: Array | None = None
    window: Window | None = None  # without one, every observation counts as valid now

    @property
    def whole(self) -> Window:
        return self.window or Window(self.background, self.perturbations, 1, 0)


@dataclass(frozen=True)
class Departures:
    """The forecast against every observation; NaN for those that cannot be compared with it."""

    observer: Observer
    operator: Operator  # its linearisation about the background
    status: Array
    innovation: Array
    members: Array | None  # H(x_b + x′) − H(x_b), (p, K)

    @property
    def spread(self) -> Array:
        if self.members is None:
            return np.full(len(self.status), np.nan)
        return np.where(np.isnan(self.innovation), np.nan, self.members.std(axis=1, ddof=1))


def departures_of(scheme: Scheme, forecast: Forecast, observations: Observations) -> Departures:
    """d = y − H(x_b), and the status of every observation."""
    whole = forecast.whole
    observe, status = observer(scheme.observables, observations, whole.background, forecast.mask)
    modelled, operator = observe(whole.background), observe.linearised(whole.background)
    members = None if whole.perturbations is None else observe.perturbed(whole.background, whole.perturbations)
    return checked(scheme, observations, observe, operator, status, modelled, members)


def checked(
    scheme: Scheme,
    observations: Observations,
    observe: Observer,
    operator: Operator,
    status: Array,
    modelled: Array,
    members: Array | None,
) -> Departures:
    """From H(x_b) and the members there."""
    share, static = operator.weight**2, scheme.static_variance[operator.fields(scheme.space)]
    variance = np.sum(share * static, axis=1) / np.fmax(share.sum(axis=1), 1e-9)
    for rows in (part.rows for part in observe.parts):
        variance[rows] = np.sum(np.sqrt(share[rows] * static[rows]), axis=1) ** 2  # as if fully correlated
    if observe.parts:
        reject(
            status,
            ~np.isfinite(modelled + variance + (0 if members is None else members.sum(axis=1))),
            Status.OPERATOR_FAILED,
        )
    innovation = np.where(status == Status.USED, observations.value - modelled, np.nan)
    size = standardised(innovation, np.where(observations.error > 0, observations.error, np.nan), variance, members)
    status = screen(scheme.observables, observations, status, size, scheme.checks)
    return Departures(observe, operator, status, innovation, members)
