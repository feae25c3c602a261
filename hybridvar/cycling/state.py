"""What a cycling experiment is told at its start, what it carries from cycle to cycle, and what each cycle gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.estimates import ParameterEstimate
from hybridvar.assimilation.filter_gain import FilterGain
from hybridvar.assimilation.forecast import Forecast
from hybridvar.cycling.initialisation import Initialised
from hybridvar.cycling.source import CycleReports
from hybridvar.diagnostics import scores
from hybridvar.filters.inflation import InflationState
from hybridvar.observations.bias import Biases
from hybridvar.tuning.adaptive import WeightEstimate


@dataclass(frozen=True)
class Schedule:
    """A Schedule says how long an experiment runs, which states it forecasts, and when in a window it analyses."""

    cycles: int
    spin_up: int  # the cycles that are left out of the means
    members: int  # 0 without an ensemble
    forecast_cycles: int  # for which each analysis is forecast
    slot: int  # of the analysis
    has_window: bool  # whether the method takes the forecast at every slot
    from_mean: bool  # whether the background is the members' mean, and not the control
    initial_error: float | None  # as a share of the climate's variability; None for draws from the static covariance
    ensemble_scale: float  # the factor on the forecast perturbations
    first_inflation: float  # if it is adaptive
    shift: int = 0  # time steps before and after the analysis, at which the members join α's ensemble

    @property
    def leads(self) -> Array:
        """Return the lead times of the forecasts, in cycles."""
        return np.arange(1, self.forecast_cycles + 1)

    @property
    def member_places(self) -> slice:
        """Return the places of the members in a stack of states."""
        return slice(1, 1 + self.members)

    @property
    def chain_places(self) -> Array:
        """Return the places in a stack of the chain: the forecasts by lead time, of which the control is the first."""
        return np.r_[0, self.members + self.leads[:-1]]


@dataclass(frozen=True)
class State:
    """A State holds everything that the next cycle needs."""

    cycle: int  # the number that are done
    truth: Array | None  # of a twin experiment
    states: Array  # the analysis, the K members, then the forecasts from earlier analyses, youngest first
    hosts: Array | None  # the host state that drives each of them
    background: Array  # of this cycle's analysis
    inflation: InflationState
    weight: WeightEstimate | None = None  # the static weight, if it is adaptive
    covariance: Array | None = None  # of a Kalman filter
    window: Array | None = None  # this cycle's analysis at every slot
    biases: Biases | None = None
    error: Array | None = None  # the standard deviation of this cycle's analysis error
    estimate: ParameterEstimate | None = None  # of the model's parameters
    initialised: Initialised | None = None  # what the forecasts start from, in place of the analysis and the members
    initialised_hosts: Initialised | None = None  # likewise, in place of their hosts


@dataclass(frozen=True)
class CycleRecord:
    """A CycleRecord holds what one cycle gave besides its state."""

    scores: scores.Scores
    prior: Forecast
    forecasts: Array  # valid at this cycle, by lead time
    seconds: float  # spent minimising
    reports: CycleReports
    departures: Departures
    feedback: Any  # of real reports
    kalman_gain: FilterGain | None = None  # if the method is a Kalman filter
