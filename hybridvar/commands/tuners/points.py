"""Run, store and rank the points of a sweep or a search. A point is one value for each key that is tuned."""

import hashlib
import itertools
import json
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.resuming import refuse_changes, resuming, stored_configuration
from hybridvar.commands.running.parallel import completed
from hybridvar.commands.tuners.outcome import FILES, plain_value
from hybridvar.commands.tuners.trial import Trial, run_trial
from hybridvar.config import Config, dump, variant
from hybridvar.config.tuning import Parallel, Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import DivergenceError, InputError, concerning, warn
from hybridvar.io.store import results
from hybridvar.io.store.results import read_stored
from hybridvar.tuning.ranking import Ranking, rank

_FOLDER = "points"  # in which the runs are stored
_NAME_LENGTH = 20  # hexadecimal digits
_SAMPLE = ["part", "unit", "row", "variable"]  # the columns that identify a sample
_FIXED = ("tuning", "parallel", "output", "study", "cycling.seed", "cycling.seeds")  # keys that cannot be tuned
Point = dict[str, Any]  # a value for each tuned key
Runs = Sequence[xr.Dataset]  # the results of a point's trials, one for each seed


def trials_of(inputs: Inputs, tuning: Tuning, points: list[Point]) -> list[Trial]:
    """Return a trial of each point with each seed. A value that the configuration cannot take is refused here."""
    for key in tuning.parameters:
        if any(key == fixed or key.startswith(f"{fixed}.") for fixed in _FIXED):
            raise InputError(f"tuning.parameters: '{key}' cannot be varied. Seeds go in tuning.seeds.")
    base = variant(inputs.config, {"tuning": None, "parallel": None, "output": None})
    listed = tuning.seeds or (base.cycling and base.cycling.seeds)
    seeds = [{"cycling.seed": seed} for seed in listed] if listed else [{}]
    trials = []
    for point, seed in itertools.product(points, seeds):
        settings = point | seed
        label = ", ".join(f"{key}={value}" for key, value in settings.items())
        with concerning(label):
            config = variant(base, settings)
            if config.cycling and config.cycling.spin_up >= config.cycling.cycles:
                raise InputError("cycling.spin_up leaves no cycle to score.")
        trials.append(Trial(label, replace(inputs, config=config, source=None), tuning))
    return trials


class TrialStore:
    """A TrialStore runs trials, and keeps their results in any output folder, so that no trial is run twice."""

    def __init__(self, inputs: Inputs, folder: Path | None) -> None:
        self._inputs = inputs
        self._folder = folder
        self._data_digest = inputs.data_digest()
        self._finished: dict[str, xr.Dataset] = {}

    def name(self, trial: Trial) -> str:
        """Return a name for a trial's file that changes with anything that its result depends on."""
        tuning = trial.tuning
        # Without the defaults, so that a later release with more keys finds the same names.
        settings = trial.inputs.config.model_dump(mode="json", exclude_defaults=True, fallback=str)
        identity = [settings, trial.inputs.stamps(tuning.times), self._data_digest, tuning.folds, tuning.times]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        return f"{digest[:_NAME_LENGTH]}.nc"

    def stored(self) -> set[str]:
        """Return the names of the trials that are on the disk."""
        if self._folder is None:
            return set()
        return {path.name for path in (self._folder / _FOLDER).glob("[0-9a-f]" * _NAME_LENGTH + ".nc")}

    def open(self, overwrite: bool, is_continued: bool) -> None:
        """Make the folder ready. The trials that are stored there are refused unless this tuning `is_continued`."""
        folder = self._folder
        if folder is None:
            return
        stored = self.stored()
        config_path = folder / _FOLDER / "config.yaml"
        if overwrite:
            results.remove(folder / _FOLDER, stored)
        elif not stored:
            results.check_folder(folder, False, [], FILES)
        elif not is_continued:
            if config_path.exists():
                refuse_changes(folder, stored_configuration(config_path), self._inputs.config)
            raise InputError(
                f"{folder}: holds a sweep or a search over other values, seeds or input files. Start again with "
                "--overwrite, or choose another --output."
            )
        results.write_file(config_path, results.located(dump(self._inputs.config), folder))

    def run(self, trials: Sequence[Trial], parallel: Parallel, progress: Progress | None = None) -> list[xr.Dataset]:
        """Return the result of each trial: from the folder if it is stored there, and else by running it."""
        names = [self.name(trial) for trial in trials]
        trial_by_name = dict(zip(names, trials, strict=True))  # equal trials are run once
        if self._folder is not None:
            paths = [self._folder / _FOLDER / name for name in trial_by_name]
            with resuming():
                self._finished |= {path.name: read_stored(path, resuming=True) for path in paths if path.exists()}
        pending = [name for name in trial_by_name if name not in self._finished]
        with closing(completed(run_trial, [trial_by_name[name] for name in pending], parallel)) as finished:
            for done, (number, result) in enumerate(finished, len(trial_by_name) - len(pending) + 1):
                self._finished[pending[number]] = result
                if self._folder is not None:
                    results.write_file(self._folder / _FOLDER / pending[number], result, sealed=True)
                if progress:
                    progress(done, len(trial_by_name))
        return [self._finished[name] for name in names]


def _ranking(runs_by_point: Sequence[Runs], config: Config) -> tuple[Ranking, list[str]]:
    """Rank points by the samples that all of them have. The second result names the variables that were scored."""
    losses = [pd.concat(run.to_dataframe() for run in runs).set_index(_SAMPLE)["loss"] for runs in runs_by_point]
    common = pd.concat(losses, axis=1, join="inner")
    if common.empty:
        raise InputError("tuning.parameters: the points share no cycle or observation to be scored on.")
    variable, names = pd.factorize(common.index.get_level_values("variable"))
    unit = common.groupby(["part", "unit"]).ngroup().to_numpy()
    power = 1 if config.observations.networks else 1 / 2  # a twin's losses are RMS errors, and the others' squares
    return rank(common.to_numpy().T, variable, unit, power), list(names)


def _cause_of_divergence(runs: Runs) -> str:
    """Return why one of a point's runs diverged, or "" if none did."""
    return max(run.attrs["diverged"] for run in runs)


def score_of(runs: Runs, config: Config) -> float:
    """Return the score of one point, which is infinite if any of its runs diverged."""
    if _cause_of_divergence(runs):
        return math.inf
    ranking, _ = _ranking([runs], config)
    return float(ranking.score[0])


def _score_label(config: Config, variables: list[str]) -> str:
    """Say what the score of a point is."""
    if config.observations.networks:
        label = "analysis RMSE"
    elif config.cycling:
        label = "RMS departure from the background"
    else:
        label = "RMS at withheld observations"
    return f"{label} of {variables[0]}" if len(variables) == 1 else f"{label}, geometric mean"


def _repeat_warnings(runs_of_best: Runs) -> None:
    """Pass on the warnings of the best point's runs."""
    for run in runs_of_best:
        for message in run.attrs["warnings"].split("\n"):
            if message:
                warn(f"At the best point: {message}")


def _standard_errors(winners: pd.DataFrame) -> pd.Series:
    """Return the standard deviation of each numeric parameter among the winners of the draws, if there are any."""
    if winners.empty:
        return pd.Series()
    numbers = winners.select_dtypes("number")
    return (numbers - numbers.iloc[0]).std(ddof=0)  # exactly 0 if one point always wins


def is_natural_limit(name: str, value: float) -> bool:
    """Return whether no value of a key can lie beyond this one."""
    return value == 0 or (value == 1 and name.endswith("_weight"))


@dataclass(frozen=True)
class Ranked:
    """A Ranked holds the scores of all points, and what the summary of a tuning says of them."""

    table: pd.DataFrame  # a row for each point
    best: int  # the row
    label: str  # what the score is
    summary: dict[str, Any]


def ranked(points: Sequence[Point], runs_by_point: Sequence[Runs], config: Config, method: str) -> Ranked:
    """Rank the points, and warn of those that diverged. `method` is "sweep" or "search", for a message."""
    causes = [_cause_of_divergence(runs) for runs in runs_by_point]
    scored = [number for number, cause in enumerate(causes) if not cause]
    if not scored:
        raise DivergenceError(f"every point of the {method} diverged. In the first, {causes[0]}")

    ranking, variables = _ranking([runs_by_point[number] for number in scored], config)
    scores = {"score": ranking.score, "interval": ranking.half_width}
    scores |= {f"rmse.{name}": errors for name, errors in zip(variables, ranking.errors.T, strict=True)}
    plain_points = [{name: plain_value(value)[0] for name, value in point.items()} for point in points]
    table = pd.DataFrame(plain_points).join(pd.DataFrame(scores, index=scored))
    table["status"] = ["diverged" if cause else "ok" for cause in causes]
    table["cause"] = causes

    best = scored[ranking.best]
    _repeat_warnings(runs_by_point[best])
    if len(scored) < len(points):
        warn(f"{len(points) - len(scored)} of {len(points)} points diverged, and have no score.")
    errors = _standard_errors(table.loc[np.array(scored)[ranking.winners], list(points[best])])
    summary = {
        "best": plain_points[best],
        "standard_error": {name: errors.get(name) for name in points[best]},
        "units": {name: plain_value(value)[1] for name, value in points[best].items()},
        "score": ranking.score.min(),
        "run_seconds": sum(run.attrs["seconds"] for runs in runs_by_point for run in runs),
        "points": table.drop(columns="cause").to_dict("records"),
    }
    return Ranked(table, best, _score_label(config, variables), summary)
