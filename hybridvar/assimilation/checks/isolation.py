"""This module holds the check that rejects a report with too few neighbours to be judged by."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import Check, Screening
from hybridvar.assimilation.checks.sites import nearest_sites
from hybridvar.errors import suggest, warn
from hybridvar.observations import Observations, Status


@dataclass(frozen=True)
class Isolation:
    """An Isolation says how many other stations a report needs, and how near."""

    length: float
    neighbours: int
    types: tuple[str, ...] = ()  # of the reports that need them; by default all

    def concerns(self, reports: Observations, name: str) -> Array:
        """Return which of the reports of the variable `name` need neighbours. Warn of a type that none has."""
        if not self.types:
            return np.ones(len(reports), bool)
        types = np.char.lower(np.full(len(reports), "") if reports.type is None else reports.type)
        present = sorted(set(types.tolist()) - {""})
        for wanted in self.types:
            if len(reports) and wanted.lower() not in present:
                key = f"observations.quality_control.variables.{name}.isolation.types"
                advice = suggest(wanted, present) if present else "They have no column 'type'."
                warn(f"{key}: no report of '{name}' has the type '{wanted}'. {advice}")
        return np.isin(types, [wanted.lower() for wanted in self.types])


@dataclass(frozen=True, eq=False)
class IsolationCheck(Check):
    """An IsolationCheck rejects a report if too few other stations near it, of any type, report its variable."""

    rules: Mapping[int, Isolation]  # by the number of the observable

    def __call__(self, screening: Screening) -> Screening:
        reports = screening.reports
        failed = np.zeros(len(reports), bool)
        for variable, rule in self.rules.items():
            is_of_variable = reports.variable == variable
            for rows in screening.groups(is_of_variable):
                _, distance = nearest_sites(screening, rows, min(rule.neighbours, len(rows) + 1))
                failed[rows] = distance[:, -1] > rule.length
            name = screening.scheme.observables.names[variable]
            failed[is_of_variable] &= rule.concerns(reports[is_of_variable], name)
        return screening.rejecting(failed, Status.ISOLATED)
