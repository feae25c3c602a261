"""Hold the reports of an analysis as its pictures need them. Nothing here imports Matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.geometry import Variable
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.feedback import in_errors
from hybridvar.io.observations.radiances import channel_names
from hybridvar.observations import Observables, Observations
from hybridvar.observations.ocean import analysed_forms

SUSPECT_MISFIT = 3.0  # A used report is suspect if it lies more than this many times its error from the analysis.
REJECTION_REASONS = {
    "background_check": "far from the background",
    "buddy_check": "far from its neighbours",
    "out_of_range": "outside its range",
}


class Mark(IntEnum):
    """A Mark is the symbol of a report on a map. Later ones are drawn over earlier ones."""

    UNUSED = 0
    USED = 1
    WITHHELD = 2
    SUSPECT = 3
    REJECTED = 4


MARK_NAMES = "not used", "used", "withheld", "used, but suspect", "rejected"  # in the order of `Mark`


@dataclass(frozen=True, kw_only=True)
class Reports:
    """Reports are the rows of a feedback, each with its variable and its place on the grid."""

    feedback: xr.Dataset
    variables: Sequence[Variable]  # all that can be observed
    variable: Array  # the index of each row's among those, or −1
    y: Array  # NaN outside the grid
    x: Array
    label: Array  # of its level, or NaN
    value: Array  # in the units of its variable
    forms: Array | None = None  # for each variable, the index of the field that it is a form of, or else its own

    @classmethod
    def of(cls, observables: Observables, observations: Observations, feedback: xr.Dataset) -> "Reports":
        """Join the observations of an analysis to its feedback."""
        return cls(
            feedback=feedback,
            variables=observables.variables,
            variable=observations.variable,
            y=observations.y,
            x=observations.x,
            label=observations.pressure,
            value=observations.as_reported,
            forms=analysed_forms(observables),
        )

    @classmethod
    def of_cycle(cls, observables: Observables, layout: Layout, feedback: xr.Dataset) -> "Reports":
        """Place the stored feedback of a run's cycle on the grid again."""
        grid = observables.space.grid
        if grid.earth is None:
            y, x = layout.frame.locate(_numbers(feedback, "y"), _numbers(feedback, "x"))
        else:
            y, x = grid.locate(_numbers(feedback, "latitude"), _numbers(feedback, "longitude"))
        variable = pd.Index(observables.names).get_indexer(feedback["observable"].values)
        label = _numbers(feedback, "pressure")
        for number, observable in enumerate(observables.variables):
            coordinate = observable.coordinate
            if coordinate != PRESSURE:
                label = np.where(variable == number, coordinate.label(_numbers(feedback, coordinate.name)), label)
        return cls(
            feedback=feedback,
            variables=observables.variables,
            variable=variable,
            y=y,
            x=x,
            label=label,
            value=feedback["value_used"].values,
            forms=analysed_forms(observables),
        )

    def numbers(self, column: str) -> Array:
        """Return a column of the feedback as numbers, with NaN where it has none."""
        return _numbers(self.feedback, column)

    def texts(self, column: str, rows: Array) -> list[str]:
        """Return some rows of a column as text. A missing value, and a missing column, give ''."""
        if column not in self.feedback:
            return [""] * len(rows)
        return ["" if pd.isna(cell) else str(cell) for cell in self.feedback[column].values[rows].tolist()]

    @cached_property
    def misfit(self) -> Array:
        """Return how many times its error each report lies from the analysis."""
        return in_errors(self.feedback, "an_depar")

    @cached_property
    def marks(self) -> Array:
        """Return the `Mark` of each report."""
        status = self.feedback["status"].values
        marks = np.full(len(status), Mark.UNUSED, np.uint8)
        marks[status == "used"] = Mark.USED
        marks[(marks == Mark.USED) & (self.misfit > SUSPECT_MISFIT)] = Mark.SUSPECT
        marks[status == "withheld"] = Mark.WITHHELD
        unused = np.flatnonzero(marks == Mark.UNUSED)
        marks[unused[np.isin(status[unused], list(REJECTION_REASONS))]] = Mark.REJECTED
        return marks

    @cached_property
    def is_used(self) -> Array:
        """Return which reports the analysis used."""
        return (self.marks == Mark.USED) | (self.marks == Mark.SUSPECT)

    @cached_property
    def is_placed(self) -> Array:
        """Return which reports are of a known variable, and lie on the grid."""
        return (self.variable >= 0) & np.isfinite(self.y + self.x)

    @cached_property
    def channels(self) -> pd.Categorical:
        """Return each report's channel after its instrument, as in 'amsua 5', or ''. They are in natural order."""
        names = np.full(len(self.variable), "", object)
        if "channel" in self.feedback:
            columns = [name for name in ("channel", "type", "instrument", "satellite") if name in self.feedback]
            table = self.feedback[columns].to_dataframe()
            kind = table.groupby(columns, sort=False, dropna=False).ngroup().to_numpy()
            names = channel_names(table.drop_duplicates().replace("nan", np.nan))[kind]
        order = sorted(set(names), key=lambda name: [word.zfill(8) for word in name.split()])
        return pd.Categorical(names, order)

    @cached_property
    def height(self) -> Array:
        """Return each report's height above sea level in m, which for a ray is its impact height, or else NaN."""
        radius = self.numbers("radius_of_curvature") + np.nan_to_num(self.numbers("geoid_undulation"))
        impact_height = self.numbers("impact_parameter") - radius
        return np.where(np.isfinite(impact_height), impact_height, self.numbers("height"))

    def rows_of(self, name: str) -> Array:
        """Return the rows of a variable's reports that lie on the grid.

        Those of another form of a field, as a temperature in situ is of a potential one, count as that field's.
        """
        numbers = [number for number, variable in enumerate(self.variables) if variable.name == name]
        mapped = self.variable if self.forms is None else self.forms[self.variable]
        return np.flatnonzero(np.isin(mapped, numbers) & self.is_placed)

    def sample(self, rows: Array, most: int) -> Array:
        """Choose at most so many of these rows, and return their places among them, in the order of their marks.

        The worst rejected and suspect reports take up to half of the room, and the others are drawn at random.
        """
        places = np.arange(len(rows))
        if len(rows) > most:
            priority = np.random.default_rng(0).random(len(rows))
            doubtful = np.flatnonzero(self.marks[rows] >= Mark.SUSPECT)
            worst = doubtful[np.argsort(-self.misfit[rows[doubtful]])[: most // 2]]
            priority[worst] = -1
            places = np.sort(np.argpartition(priority, most)[:most])
        return places[np.argsort(self.marks[rows[places]], kind="stable")]


def _numbers(feedback: xr.Dataset, column: str) -> Array:
    """Return a column of a feedback as numbers, with NaN for a cell that is none, or throughout if it is missing."""
    if column not in feedback:
        return np.full(feedback.sizes["obs"], np.nan)
    return np.asarray(pd.to_numeric(feedback[column].values, errors="coerce"), float)
