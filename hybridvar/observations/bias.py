"""Correct the biases of reports variationally (Dee 2005):  y = H(x) + Σ_j β_j p_j.

Each group of reports has one set of coefficients β. The first predictor p is 1. A β that rests on N reports has the
prior variance σo² / (N mean p²).
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import spsolve

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.observations.batch import Observations, bare_station
from hybridvar.observations.errors import ObservationError
from hybridvar.observations.operator import Operator

LOG_PRESSURE = "log_pressure"
SEPARATOR = "\n"  # in a group's label, between its station, type or channel and its variable
_SONDES = re.compile(r"sonde|sounding|raob|pilot|^temp$|^[12]2[01]$", re.IGNORECASE)
_MID_PRESSURE = 5e4  # Pa, at which the predictor `LOG_PRESSURE` is 0
# A report adds less than 1 to N, since the analysis takes up a part of its bias, which would then be learnt too slowly.
_WORTH_OF_A_REPORT = 0.25


@dataclass(frozen=True)
class Biases:
    """Biases hold the coefficients of each group of reports, which are carried from one cycle to the next."""

    groups: Array  # (n,) labels, sorted
    coefficients: Array  # (n, predictors): β
    reports: Array  # (n,): N, the number of reports on which they rest

    @classmethod
    def unknown(cls, predictors: int) -> "Biases":
        """Return Biases that have no group yet, for this many predictors."""
        return cls(groups=np.zeros(0, object), coefficients=np.zeros((0, predictors)), reports=np.zeros(0))

    def including(self, groups: Array) -> "Biases":
        """Return these Biases with any new ones of `groups` added. A new group has no bias, and one report's weight."""
        labels = np.array(sorted({*self.groups, *groups} - {""}), object)
        known = np.searchsorted(labels, self.groups)
        coefficients = np.zeros((len(labels), self.coefficients.shape[1]))
        coefficients[known] = self.coefficients
        reports = np.ones(len(labels))
        reports[known] = self.reports
        return Biases(labels, coefficients, reports)

    def places(self, groups: Array) -> Array:
        """Return the index of each of these labels in `self.groups`, or −1 if it is not there."""
        index_of = {label: index for index, label in enumerate(self.groups)}
        return np.array([index_of.get(label, -1) for label in groups], int)

    def of(self, observations: Observations) -> Array:
        """Return the bias Σ_j β_j p_j of each report, which is 0 if its group is not known."""
        assert observations.bias_group is not None
        with_zero_row = np.vstack([self.coefficients, np.zeros(self.coefficients.shape[1])])  # for the index −1
        coefficients = with_zero_row[self.places(observations.bias_group)]
        return np.sum(coefficients * observations.predictors, axis=1)


@dataclass(frozen=True)
class BiasModel:
    """A BiasModel says which reports share a bias, what it depends on, and which reports are taken to have none."""

    by: Literal["station", "type", "channel"]
    predictors: Sequence[str]  # besides the constant
    memory: float  # the largest N
    anchors: Sequence[str] | None = None  # the types, stations and channels that are not corrected; by default sondes
    units: Mapping[str, str] = field(default_factory=dict)  # of each variable, and so of its biases

    def _are_anchors(self, names: Array, *, sondes_by_default: bool) -> Array:
        """Tell which of these types, stations or channels are listed in `anchors`.

        With `sondes_by_default`, the names of sondes count if there is no such list.
        """
        distinct = set(names)
        if self.anchors is None and sondes_by_default:
            anchors = {name for name in distinct if _SONDES.search(name)}
        else:
            listed = {bare_station(name.lower()) for name in self.anchors or ()} - {""}
            anchors = {name for name in distinct if bare_station(name.lower()) in listed}
        return np.array([name in anchors for name in names], bool)

    def groups(self, stations: Array, types: Array, variables: Array, channels: Array | None = None) -> Array:
        """Return the label of each report's group, from the texts of its station, type, variable and channel.

        A channel's text names its instrument too, as in 'amsua 5'. The label is empty for a report that is not
        corrected: an anchor, or one without a name.
        """
        owners = {"station": stations, "type": types, "channel": channels}[self.by]
        if owners is None:
            raise InputError("observations.bias: is by channel, but these reports have no channels.")
        is_anchor = self._are_anchors(types, sondes_by_default=True)
        is_anchor |= self._are_anchors(stations, sondes_by_default=False)
        if self.by == "channel":
            is_anchor |= self._are_anchors(owners, sondes_by_default=False)
        is_unnamed = (owners == "") | (variables == "")
        return np.where(is_anchor | is_unnamed, "", owners + SEPARATOR + variables)

    def values(self, pressure: Array, columns: Mapping[str, Array]) -> Array:
        """Return the predictors of each report, (p, 1 + predictors), with the constant first. A missing one is 0.

        The predictor `LOG_PRESSURE` is ln(p / 500 hPa). The others are taken from `columns`.
        """
        log_pressure = np.log(np.where(pressure > 0, pressure, _MID_PRESSURE) / _MID_PRESSURE)
        available = {LOG_PRESSURE: log_pressure, **columns}
        chosen = [available[name] for name in self.predictors]
        return np.nan_to_num(np.column_stack([np.ones(len(pressure)), *chosen]))


class BiasControl:
    """A BiasControl is the part η of the control vector that moves the biases in one analysis:  δβ = σ_β η.

    η has one element for each predictor of each active group, which is a group with a report in this analysis.
    """

    def __init__(self, model: BiasModel, prior: Biases, used: Observations) -> None:
        """Work out σ_β for the groups of the `used` reports, and the stencil that takes η to each report's bias."""
        assert used.bias_group is not None and used.predictors is not None
        self.model = model
        self.prior = prior.including(used.bias_group)

        prior_group = self.prior.places(used.bias_group)
        is_corrected = prior_group >= 0
        self._active_groups = np.unique(prior_group[is_corrected])
        active_count = len(self._active_groups)
        # A report that is not corrected falls in the first active group, but with predictors of 0.
        group = np.searchsorted(self._active_groups, prior_group)
        predictors = used.predictors * is_corrected[:, None]
        self._report_counts = np.bincount(group[is_corrected], minlength=active_count)

        # The prior information is 1/σ_β² = N mean (p/σo)². Where there is none, σ_β is 0 and β stays as it is.
        width = predictors.shape[1]
        information = np.zeros((max(active_count, 1), width))
        np.add.at(information, group, (predictors / used.error[:, None]) ** 2)
        information[:active_count] *= (self.prior.reports[self._active_groups] / self._report_counts)[:, None]
        self._sigma = np.where(information > 0, information, np.inf) ** -0.5

        self.index = group[:, None] * width + np.arange(width)  # (p, predictors), into η
        self.weight = predictors * self._sigma[group]
        self.size = self._sigma.size

    def __call__(self, control: Array) -> Array:
        """Return the change that the control vector η makes in the bias of each report."""
        return np.sum(self.weight * control[self.index], axis=1)

    def adjoint(self, reports: Observations, gradient: Array) -> Array:
        """Take a gradient in the biases of any reports, used or not, to the gradient in η."""
        assert reports.bias_group is not None and reports.predictors is not None
        place = self.prior.places(reports.bias_group)
        is_active = np.isin(place, self._active_groups)
        by_coefficient = np.zeros(self._sigma.shape)
        group = np.searchsorted(self._active_groups, place[is_active])
        np.add.at(by_coefficient, group, (gradient[:, None] * reports.predictors)[is_active])
        return np.ravel(self._sigma * by_coefficient)

    def fitted(self, residual: Array, error: ObservationError) -> Array:
        """Return the η that minimises J for a given analysis, from the reports' departures from that analysis.

        It solves (I + AᵀA) η = Aᵀ R^−½ residual, where A takes η to R^−½ times the change in each bias.
        """
        matrix = Operator.of(self.index, self.weight / error.sigma[:, None]).matrix(self.size)
        if error.decorrelation is not None:
            matrix = error.decorrelation @ matrix
        hessian = (eye_array(self.size) + matrix.T @ matrix).tocsc()
        return np.atleast_1d(spsolve(hessian, matrix.T @ error.whiten(residual)))

    def analysed(self, control: Array) -> Biases:
        """Return the biases after the analysis: each β moves by σ_β η, and N grows, up to the model's memory."""
        change = self._sigma * control[: self.size].reshape(self._sigma.shape)
        coefficients = self.prior.coefficients.copy()
        coefficients[self._active_groups] += change[: len(self._active_groups)]
        reports = self.prior.reports.copy()
        reports[self._active_groups] += _WORTH_OF_A_REPORT * self._report_counts
        return Biases(self.prior.groups, coefficients, np.minimum(reports, self.model.memory))
