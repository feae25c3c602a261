"""Run every combination of the listed values in full, and rank them. Finished runs are kept, so a sweep resumes."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.tuners.outcome import Outcome, plain_value
from hybridvar.commands.tuners.points import Point, TrialStore, is_natural_limit, ranked, trials_of
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import warn
from hybridvar.tuning.landscape import Landscape, Span

_MOST_PAIRS = 3  # of parameters, over which the report draws the score


def _on_grid(tuning: Tuning, column: pd.Series) -> np.ndarray:
    """Reshape a column of the sweep's table, to have an axis for each parameter."""
    return column.to_numpy(float).reshape([len(values) for values in tuning.parameters.values()])


def _landscapes(tuning: Tuning, table: pd.DataFrame, best: int, label: str) -> list[Landscape]:
    """Cut the scores through the best point, along each parameter that has several values and over a few pairs."""
    score = _on_grid(tuning, table["score"])
    half_width = _on_grid(tuning, table["interval"])
    best_place = np.unravel_index(best, score.shape)
    spans = {}
    for axis, (name, listed) in enumerate(tuning.parameters.items()):
        values, units = zip(*map(plain_value, listed), strict=True)
        if len(values) > 1:
            spans[axis] = Span(name, max(units), values, values[best_place[axis]])
    note = "Bars: the 95 % interval of the difference from the best point, paired. A cross marks a run that diverged."
    singles = [(axis,) for axis in spans]
    pairs = list(itertools.combinations(spans, 2))[:_MOST_PAIRS]
    landscapes = []
    for axes in [*singles, *pairs]:
        cut: Any = tuple(slice(None) if axis in axes else index for axis, index in enumerate(best_place))
        landscapes.append(Landscape(tuple(spans[axis] for axis in axes), score[cut], label, note, half_width[cut]))
    return landscapes


def _warn_of_ends(tuning: Tuning, best_point: Point) -> None:
    """Warn of each best value that is the least or the greatest of three or more, unless none can lie beyond it."""
    for name, listed in tuning.parameters.items():
        values = [plain_value(value)[0] for value in listed]
        best, _ = plain_value(best_point[name])
        has_ends = len(values) > 2 and all(isinstance(value, int | float) for value in values)
        if has_ends and best in (min(values), max(values)) and not is_natural_limit(name, best):
            warn(f"The best {name} is at the end of the values tried. A better one may lie beyond.")


def _without_effect(tuning: Tuning, table: pd.DataFrame) -> list[str]:
    """Return the parameters whose several values all give the same scores."""
    scores = _on_grid(tuning, table["score"])
    return [
        name for axis, name in enumerate(tuning.parameters) if scores.shape[axis] > 1 and not np.ptp(scores, axis).any()
    ]


def sweep(inputs: Inputs, tuning: Tuning, folder: Path | None, overwrite: bool, progress: Progress | None) -> Outcome:
    """Score every combination of the values in `tuning.parameters`, with each seed, and return the best."""
    combinations = itertools.product(*tuning.parameters.values())
    points = [dict(zip(tuning.parameters, values, strict=True)) for values in combinations]
    trials = trials_of(inputs, tuning, points)
    store = TrialStore(inputs, folder)
    store.open(overwrite, is_continued=store.stored() <= set(map(store.name, trials)))  # a sweep may grow
    all_runs = store.run(trials, inputs.config.parallel, progress)
    seeds = len(all_runs) // len(points)
    runs_by_point = [all_runs[start : start + seeds] for start in range(0, len(all_runs), seeds)]

    scores = ranked(points, runs_by_point, inputs.config, "sweep")
    _warn_of_ends(tuning, points[scores.best])
    for name in _without_effect(tuning, scores.table):
        warn(f"{name} makes no difference to this score, so its best value is only the first that was listed.")
        scores.summary["standard_error"][name] = None
    landscapes = _landscapes(tuning, scores.table, scores.best, scores.label)
    return Outcome(points[scores.best], scores.summary, scores.table, landscapes)
