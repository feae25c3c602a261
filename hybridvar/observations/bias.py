"""Variational bias correction (Dee 2005):  y = H(x) + Σ_j β_j p_j,  with one set of β for each group of reports.

The first predictor p is 1. A β that rests on N reports has the prior variance σo² / (N mean p²).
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
from hybridvar.observations.operator import Operator

LOG_PRESSURE = "log_pressure"
SEPARATOR = "\n"  # in a group's label, between its station or type and its variable
_SONDES = re.compile(r"sonde|sounding|raob|pilot|^temp$|^[12]2[01]$", re.IGNORECASE)
# A report adds less than 1 to N, since the analysis takes up a part of its bias, which would then be learnt too slowly.
_WORTH = 0.25


@dataclass(frozen=True)
class Biases:
    """What is known of the biases, and is carried from one cycle to the next."""

    groups: Array  # (n,) labels, sorted
    coefficients: Array  # (n, predictors)
    reports: Array  # (n,): N

    @classmethod
    def unknown(cls, predictors: int) -> "Biases":
        return cls(np.zeros(0, object), np.zeros((0, predictors)), np.zeros(0))

    def including(self, groups: Array) -> "Biases":
        """A new group has no bias, with the weight of one report."""
        every = np.array(sorted({*self.groups, *groups} - {""}), object)
        coefficients, reports = np.zeros((len(every), self.coefficients.shape[1])), np.ones(len(every))
        known = np.searchsorted(every, self.groups)
        coefficients[known], reports[known] = self.coefficients, self.reports
        return Biases(every, coefficients, reports)

    def places(self, groups: Array) -> Array:
        """−1 for a group that is not among these."""
        place = {label: number for number, label in enumerate(self.groups)}
        return np.array([place.get(label, -1) for label in groups], int)

    def of(self, observations: Observations) -> Array:
        """The bias of each report."""
        assert observations.bias_group is not None
        padded = np.vstack([self.coefficients, np.zeros(self.coefficients.shape[1])])
        return np.sum(padded[self.places(observations.bias_group)] * observations.predictors, axis=1)


@dataclass(frozen=True)
class BiasModel:
    by: Literal["station", "type"]
    predictors: Sequence[str]  # besides the constant
    memory: float  # the largest N
    anchors: Sequence[str] | None = None  # the types and stations that are not corrected; by default the sondes
    units: Mapping[str, str] = field(default_factory=dict)  # of each variable, and so of its biases

    def _are_anchors(self, names: Array, by_default: bool) -> Array:
        listed = {bare_station(name.lower()) for name in self.anchors or ()} - {""}
        sondes = by_default and self.anchors is None
        chosen = {own for own in set(names) if bare_station(own.lower()) in listed or (sondes and _SONDES.search(own))}
        return np.array([name in chosen for name in names], bool)

    def groups(self, stations: Array, types: Array, variables: Array) -> Array:
        """From texts. A report without a name is not corrected."""
        owners = stations if self.by == "station" else types
        anchored = self._are_anchors(types, True) | self._are_anchors(stations, False)
        return np.where(anchored | (owners == "") | (variables == ""), "", owners + SEPARATOR + variables)

    def values(self, pressure: Array, columns: Mapping[str, Array]) -> Array:
        """Of the predictors, (p, 1 + predictors). One that is missing is 0."""
        given = {LOG_PRESSURE: np.log(np.where(pressure > 0, pressure, 5e4) / 5e4), **columns}
        return np.nan_to_num(np.column_stack([np.ones(len(pressure)), *(given[name] for name in self.predictors)]))


class BiasControl:
    """The part η of the control vector that moves the biases of the reports in one analysis:  δβ = σ_β η."""

    def __init__(self, model: BiasModel, prior: Biases, used: Observations) -> None:
        assert used.bias_group is not None and used.predictors is not None
        self.model, self.prior, self.error = model, prior.including(used.bias_group), used.error
        place, width = self.prior.places(used.bias_group), used.predictors.shape[1]
        self._active = np.unique(place[place >= 0])
        group, predictors = np.searchsorted(self._active, place), used.predictors * (place >= 0)[:, None]
        self._count = np.bincount(group[place >= 0], minlength=len(self._active))
        information = np.zeros((max(len(self._active), 1), width))
        np.add.at(information, group, (predictors / used.error[:, None]) ** 2)
        information[: len(self._active)] *= (self.prior.reports[self._active] / self._count)[:, None]
        self._sigma = np.where(information > 0, information, np.inf) ** -0.5
        self.index = group[:, None] * width + np.arange(width)  # (p, predictors), into η
        self.weight = predictors * self._sigma[group]
        self.size = self._sigma.size

    def __call__(self, control: Array) -> Array:
        """The change in the bias of each report."""
        return np.sum(self.weight * control[self.index], axis=1)

    def adjoint(self, reports: Observations, gradient: Array) -> Array:
        """Take a gradient in the biases of any reports, used or not, to the gradient in η."""
        assert reports.bias_group is not None and reports.predictors is not None
        place = self.prior.places(reports.bias_group)
        is_active = np.isin(place, self._active)
        by_coefficient = np.zeros(self._sigma.shape)
        group = np.searchsorted(self._active, place[is_active])
        np.add.at(by_coefficient, group, (gradient[:, None] * reports.predictors)[is_active])
        return np.ravel(self._sigma * by_coefficient)

    def fitted(self, residual: Array) -> Array:
        """The η that minimises J for a given analysis, from the departures from that analysis."""
        matrix = Operator(self.index, self.weight / self.error[:, None]).matrix(self.size)
        hessian = (eye_array(self.size) + matrix.T @ matrix).tocsc()
        return np.atleast_1d(spsolve(hessian, matrix.T @ (residual / self.error)))

    def analysed(self, control: Array) -> Biases:
        coefficients, reports = self.prior.coefficients.copy(), self.prior.reports.copy()
        change = self._sigma * control[: self.size].reshape(self._sigma.shape)
        coefficients[self._active] += change[: len(self._active)]
        reports[self._active] += _WORTH * self._count
        return Biases(self.prior.groups, coefficients, np.minimum(reports, self.model.memory))
