"""Correct the biases of reports variationally (Dee 2005):  y = H(x) + Σ_j β_j p_j.

Each group of reports has one set of coefficients β. The first predictor p is 1. A β that rests on N reports has the
prior variance σo² / (N mean p²).

A radiance may be in a second group too, that of its channel at one scan position. Such a group has only an offset. So
`bias_group` is (reports, 1 or 2), and `predictors` are those of the first group.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import spsolve

from hybridvar.arrays import Array
from hybridvar.observations.batch import Observations, bare_station
from hybridvar.observations.bias_predictors import SCAN_POSITION, TERMS
from hybridvar.observations.errors import ObservationError
from hybridvar.observations.operator import Operator
from hybridvar.quantities import BENDING_ANGLE, REFRACTIVITY

LOG_PRESSURE = "log_pressure"
SEPARATOR = "\n"  # in a group's label, between its station, type or channel and its variable
_SONDES = re.compile(r"sonde|sounding|raob|pilot|^temp$|^[12]2[01]$", re.IGNORECASE)
_MID_PRESSURE = 5e4  # Pa, at which the predictor `LOG_PRESSURE` is 0
# A report adds less than 1 to N, since the analysis takes up a part of its bias, which would then be learnt too slowly.
_WORTH_OF_A_REPORT = 0.25
_WELL_KNOWN = 10  # the N from which a bias is no longer new


def _terms(place: Array, predictors: Array) -> tuple[Array, Array]:
    """Return the terms of each report's bias: their indices among the flat coefficients, and their predictors.

    `place` (reports, 1 or 2) has the row of each group's coefficients. A term of the row −1 gets the predictor 0.
    """
    width = predictors.shape[1]
    offsets = place[:, 1:]
    rows = np.hstack([place[:, :1].repeat(width, axis=1), offsets])
    columns = np.append(np.arange(width), np.zeros(offsets.shape[1], int))
    values = np.hstack([predictors, np.ones(offsets.shape)])
    return np.maximum(rows, 0) * width + columns, values * (rows >= 0)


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
        labels = np.array(sorted({*self.groups, *groups.ravel()} - {""}), object)
        known = np.searchsorted(labels, self.groups)
        coefficients = np.zeros((len(labels), self.coefficients.shape[1]))
        coefficients[known] = self.coefficients
        reports = np.ones(len(labels))
        reports[known] = self.reports
        return Biases(labels, coefficients, reports)

    def places(self, groups: Array) -> Array:
        """Return the index of each of these labels in `self.groups`, or −1 if it is not there."""
        index_of = {label: index for index, label in enumerate(self.groups)}
        return np.array([index_of.get(label, -1) for label in groups.ravel()], int).reshape(groups.shape)

    def knows(self, observations: Observations) -> Array:
        """Tell for which reports the bias rests on enough earlier ones to be trusted by the checks."""
        assert observations.bias_group is not None
        return np.append(self.reports, 0)[self.places(observations.bias_group[:, 0])] >= _WELL_KNOWN

    def of(self, observations: Observations) -> Array:
        """Return the bias Σ_j β_j p_j of each report, which is 0 if its group is not known."""
        assert observations.bias_group is not None and observations.predictors is not None
        if not len(self.groups):
            return np.zeros(len(observations))
        index, predictors = _terms(self.places(observations.bias_group), observations.predictors)
        return np.sum(self.coefficients.ravel()[index] * predictors, axis=1)


@dataclass(frozen=True)
class BiasModel:
    """A BiasModel says which reports share a bias, what it depends on, and which reports are taken to have none."""

    by: Literal["station", "type", "channel"]
    predictors: Sequence[str]  # besides the constant
    memory: float  # the largest N
    anchors: Sequence[str] | None = None  # the types, stations and channels that are not corrected, if not the usual
    units: Mapping[str, str] = field(default_factory=dict)  # of each variable, and so of its biases
    others_by: Literal["station", "type"] | None = None  # beside channels: what groups the reports that have none
    others_memory: float = np.inf  # the largest N of those

    def memory_of(self, groups: Array) -> Array:
        """Return the largest N of each of these groups."""
        is_other = [self.others_by is not None and label.startswith(f"{self.others_by} ") for label in groups]
        return np.where(is_other, self.others_memory, self.memory)

    def terms_of(self, predictor: str) -> list[str]:
        """Return the names of a predictor's coefficients. Only by channel can one stand for none or for several."""
        return TERMS.get(predictor, [predictor]) if self.by == "channel" else [predictor]

    @property
    def terms(self) -> list[str]:
        """Return the names of a group's coefficients, with the constant first."""
        return ["constant", *(term for predictor in self.predictors for term in self.terms_of(predictor))]

    @property
    def has_scan_offsets(self) -> bool:
        """Tell whether each channel has an offset for each scan position."""
        return self.by == "channel" and SCAN_POSITION in self.predictors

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

    def groups(self, stations: Array, types: Array, variables: Array, channels: Sequence[Array] = ()) -> Array:
        """Return the label of each report's group, from the texts of its station, type, variable and channel.

        `channels` has each way to name the reports' channels, as in 'amsua noaa19 5' and 'amsua 5'. The first names the
        group, and any may name an anchor. The label is empty for an anchor, and for a report without a name.
        """
        by_column = {"station": stations, "type": types}
        owners = channels[0] if self.by == "channel" else by_column[self.by]
        if self.others_by:  # whose groups are named as in 'station 01001'
            others = by_column[self.others_by]
            owners = np.where((owners == "") & (others != ""), f"{self.others_by} " + others, owners)
        is_anchor = self._are_anchors(types, sondes_by_default=True)
        if self.anchors is None:  # occultations need no calibration, so they are anchors as sondes are
            is_anchor |= np.isin(variables, [BENDING_ANGLE, REFRACTIVITY])
        for names in stations, *channels:
            is_anchor |= self._are_anchors(names, sondes_by_default=False)
        is_unnamed = (owners == "") | (variables == "")
        return np.where(is_anchor | is_unnamed, "", owners + SEPARATOR + variables)


def groups_by_position(groups: Array, positions: Array) -> Array:
    """Return the label of each report's group at its scan position, or '' if it lacks either text."""
    pairs = list(zip(groups, positions, strict=True))
    labels = {
        (group, position): group.replace(SEPARATOR, f" at {position}{SEPARATOR}") if position else ""
        for group, position in set(pairs)
    }
    return np.array([labels[pair] for pair in pairs], object)


def log_pressure_predictor(pressure: Array) -> Array:
    """Return ln(p / 500 hPa), or 0 for a report without a pressure."""
    return np.log(np.where(pressure > 0, pressure, _MID_PRESSURE) / _MID_PRESSURE)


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
        self._active_groups, self._report_counts = np.unique(prior_group[prior_group >= 0], return_counts=True)
        active_count = len(self._active_groups)
        self.index, predictors = self._active_terms(used)  # (p, terms), into η

        # The prior information is 1/σ_β² = N mean (p/σo)². Where there is none, σ_β is 0 and β stays as it is.
        information = np.zeros((max(active_count, 1), used.predictors.shape[1]))
        np.add.at(information.reshape(-1), self.index, (predictors / used.error[:, None]) ** 2)
        information[:active_count] *= (self.prior.reports[self._active_groups] / self._report_counts)[:, None]
        self._sigma = np.where(information > 0, information, np.inf) ** -0.5

        self.weight = predictors * self._sigma.ravel()[self.index]
        self.size = self._sigma.size

    def _active_terms(self, reports: Observations) -> tuple[Array, Array]:
        """Return the index in η and the predictor of each term of these reports' biases. An idle one's is 0."""
        assert reports.bias_group is not None and reports.predictors is not None
        place = self.prior.places(reports.bias_group)
        is_active = np.isin(place, self._active_groups)
        return _terms(np.where(is_active, np.searchsorted(self._active_groups, place), -1), reports.predictors)

    def __call__(self, control: Array) -> Array:
        """Return the change that the control vector η makes in the bias of each report."""
        return np.sum(self.weight * control[self.index], axis=1)

    def adjoint(self, reports: Observations, gradient: Array) -> Array:
        """Take a gradient in the biases of any reports, used or not, to the gradient in η."""
        index, predictors = self._active_terms(reports)
        by_coefficient = np.bincount(index.ravel(), (gradient[:, None] * predictors).ravel(), self.size)
        return self._sigma.ravel() * by_coefficient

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
        return Biases(self.prior.groups, coefficients, np.minimum(reports, self.model.memory_of(self.prior.groups)))
