"""Hold what a fit learns from at one date or cycle."""

from collections.abc import Callable
from dataclasses import dataclass

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.filter_gain import Predicted
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.config.observations import ObservationKeys
from hybridvar.covariance import Covariance, HybridCovariance
from hybridvar.covariance.window import Independent
from hybridvar.observations import Observations
from hybridvar.streaming.sampling import SampledMembers
from hybridvar.variational.propagated import Propagated


@dataclass(frozen=True)
class Sample:
    """A Sample holds one forecast, and its departures from the observations."""

    forecast: Forecast
    observations: Observations
    departures: Departures
    errors: Callable[[ObservationKeys], Array]  # of the observations, as other settings would make them
    fold: Array | None = None
    sampled: SampledMembers | None = None  # in place of the forecast's members, if those are streamed
    predicted: Predicted | None = None  # by a Kalman filter, whose covariance no forecast holds

    @property
    def members(self) -> int:
        """Return the number of members, without any shifted ones."""
        return self.sampled.count if self.sampled else self.forecast.members

    def ensemble_covariance(self, scheme: Scheme) -> Covariance:
        """Return the members' covariance with this scheme's localisation, at all times, or in 4D-Var at the first."""
        if self.sampled:
            return self.sampled.covariance(scheme)
        assert scheme.variational is not None
        root = scheme.variational.carry(scheme, self.forecast.whole)
        return (root.covariance if isinstance(root, Propagated) else root).parts[-1]

    def propagated(self, covariance: Covariance, model_error: Covariance | None = None) -> Propagated:
        """Return the root that the model makes of a covariance at the window's start, and of any error in each slot."""
        window = self.forecast.whole
        assert window.dynamics is not None
        in_each_slot = Independent(model_error, window.times - 1) if model_error else None
        start = window.background[window.fields(0)]
        return Propagated(start, HybridCovariance.holding(covariance), in_each_slot, window.dynamics)
