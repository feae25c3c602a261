"""What an analysis of files gives, whether it is made in memory or streamed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.feedback import feedback
from hybridvar.observations import Observations


@dataclass(frozen=True)
class AnalysisResult:
    analysis: xr.Dataset
    increment: xr.Dataset
    members: xr.Dataset | None
    feedback: xr.Dataset
    diagnostics: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None
    window: xr.Dataset | None = None  # the analysis at every time, for a method that takes several


def seed_of(layout: Layout) -> int:
    """Random draws follow the valid time, so that a script which cycles analyses gets new ones each time."""
    valid = time_of(layout.background)
    return 0 if valid is None else abs(int(valid.astype("datetime64[s]").astype(int)))


def feedback_of(table: pd.DataFrame, reports: Observations, correction: Array, analysis: Analysis) -> xr.Dataset:
    departures = analysis.departures
    columns = {
        "error_used": (reports.error, "standard deviation of the observation error"),
        "fg_depar": (departures.innovation, "observed minus background"),
        "an_depar": (analysis.residual, "observed minus analysis"),
        "spread": (departures.spread, "standard deviation of the scaled forecast ensemble"),
    }
    if correction.any():
        columns["height_correction"] = correction, "added to the observation, for the height of its station"
    return feedback(table, departures.status, columns)
