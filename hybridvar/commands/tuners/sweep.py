"""Run every combination of the listed values in full, and rank them. Finished runs are kept, so a sweep resumes."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.resuming import refuse_changes, resuming, stored_configuration
from hybridvar.commands.running.parallel import completed
from hybridvar.commands.tuners.outcome import FILES, Outcome, plain_value
from hybridvar.commands.tuners.trial import Trial, run_trial
from hybridvar.config import Config, dump, variant
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import DivergenceError, InputError, concerning, warn
from hybridvar.io.store import results
from hybridvar.io.store.results import read_stored
from hybridvar.tuning.landscape import Landscape, Span
from hybridvar.tuning.ranking import Ranking, rank

_FOLDER = "points"  # in which the runs are stored
_NAME_LENGTH = 20  # hexadecimal digits
_SAMPLE = ["part", "unit", "row", "variable"]  # the columns that identify a sample
_FIXED = ("tuning", "parallel", "output", "study", "cycling.seed", "cycling.seeds")  # keys that cannot be swept
_MOST_PAIRS = 3  # of parameters, over which the report draws the score
Point = dict[str, Any]  # a value for each swept key


def _trials(inputs: Inputs, tuning: Tuning, points: list[Point]) -> list[Trial]:
    """Return a trial of each point with each seed. A value that the configuration cannot take is refused here."""
    for key in tuning.parameters:
        if any(key == fixed or key.startswith(f"{fixed}.") for fixed in _FIXED):
            raise InputError(f"tuning.parameters: '{key}' cannot be swept. Seeds go in tuning.seeds.")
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


def _file_name(trial: Trial, data_digest: Any) -> str:
    """Return a name for a trial's file that changes with anything that its result depends on."""
    tuning = trial.tuning
    # Without the defaults, so that a later release with more keys finds the same names.
    settings = trial.inputs.config.model_dump(mode="json", exclude_defaults=True, fallback=str)
    identity = [settings, trial.inputs.stamps(tuning.times), data_digest, tuning.folds, tuning.times]
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return f"{digest[:_NAME_LENGTH]}.nc"


def _prepare_folder(folder: Path, inputs: Inputs, names: list[str], overwrite: bool) -> None:
    """Make a folder ready for the runs of these names. A sweep goes on, or grows, only if it needs all stored ones."""
    stored = {path.name for path in (folder / _FOLDER).glob("[0-9a-f]" * _NAME_LENGTH + ".nc")}
    config_path = folder / _FOLDER / "config.yaml"
    if overwrite:
        results.remove(folder / _FOLDER, stored)
    elif not stored:
        results.check_folder(folder, False, [], FILES)
    elif stored - set(names):
        if config_path.exists():
            refuse_changes(folder, stored_configuration(config_path), inputs.config)
        raise InputError(
            f"{folder}: holds a sweep over other values, seeds or input files. Start again with --overwrite, or "
            "choose another --output."
        )
    results.write_file(config_path, results.located(dump(inputs.config), folder))


def _run(
    inputs: Inputs, trials: list[Trial], folder: Path | None, overwrite: bool, progress: Progress | None
) -> list[xr.Dataset]:
    """Return the result of each trial: from the folder if it is stored there, and else by running and storing it."""
    data_digest = inputs.data_digest()
    names = [_file_name(trial, data_digest) for trial in trials]
    trial_by_name = dict(zip(names, trials, strict=True))  # equal trials are run once
    done = {}
    if folder is not None:
        _prepare_folder(folder, inputs, names, overwrite)
        paths = [folder / _FOLDER / name for name in names]
        with resuming():
            done = {path.name: read_stored(path, resuming=True) for path in paths if path.exists()}
    pending = [name for name in trial_by_name if name not in done]
    with closing(completed(run_trial, [trial_by_name[name] for name in pending], inputs.config.parallel)) as finished:
        for number, result in finished:
            name = pending[number]
            done[name] = result
            if folder is not None:
                results.write_file(folder / _FOLDER / name, result, sealed=True)
            if progress:
                progress(len(done), len(trial_by_name))
    return [done[name] for name in names]


def _ranking(runs_by_point: Sequence[Sequence[xr.Dataset]], config: Config) -> tuple[Ranking, list[str]]:
    """Rank points by the samples that all of them have. The second result names the variables that were scored."""
    losses = [pd.concat(run.to_dataframe() for run in runs).set_index(_SAMPLE)["loss"] for runs in runs_by_point]
    common = pd.concat(losses, axis=1, join="inner")
    if common.empty:
        raise InputError("tuning.parameters: the points share no cycle or observation to be scored on.")
    variable, names = pd.factorize(common.index.get_level_values("variable"))
    unit = common.groupby(["part", "unit"]).ngroup().to_numpy()
    power = 1 if config.observations.networks else 1 / 2  # a twin's losses are RMS errors, and the others' squares
    return rank(common.to_numpy().T, variable, unit, power), list(names)


def _on_grid(tuning: Tuning, column: pd.Series) -> np.ndarray:
    """Reshape a column of the sweep's table, to have an axis for each parameter."""
    return column.to_numpy(float).reshape([len(values) for values in tuning.parameters.values()])


def _score_label(config: Config, variables: list[str]) -> str:
    """Say what the score of a point is."""
    if config.observations.networks:
        label = "analysis RMSE"
    elif config.cycling:
        label = "RMS departure from the background"
    else:
        label = "RMS at withheld observations"
    return f"{label} of {variables[0]}" if len(variables) == 1 else f"{label}, geometric mean"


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


def _repeat_warnings(runs_of_best: Sequence[xr.Dataset]) -> None:
    """Pass on the warnings of the best point's runs."""
    for run in runs_of_best:
        for message in run.attrs["warnings"].split("\n"):
            if message:
                warn(f"At the best point: {message}")


def _warn_of_ends(tuning: Tuning, best_point: Point) -> None:
    """Warn of each best value that is the least or the greatest of three or more, unless none can lie beyond it."""
    for name, listed in tuning.parameters.items():
        values = [plain_value(value)[0] for value in listed]
        best, _ = plain_value(best_point[name])
        if len(values) > 2 and all(isinstance(value, int | float) for value in values):
            is_natural_limit = best == 0 or (best == 1 and name.endswith("_weight"))
            if best in (min(values), max(values)) and not is_natural_limit:
                warn(f"The best {name} is at the end of the values tried. A better one may lie beyond.")


def _without_effect(tuning: Tuning, table: pd.DataFrame) -> list[str]:
    """Return the parameters whose several values all give the same scores."""
    scores = _on_grid(tuning, table["score"])
    return [
        name for axis, name in enumerate(tuning.parameters) if scores.shape[axis] > 1 and not np.ptp(scores, axis).any()
    ]


def _standard_errors(winners: pd.DataFrame) -> pd.Series:
    """Return the standard deviation of each numeric parameter among the winners of the bootstrap's resamples."""
    numbers = winners.select_dtypes("number")
    return (numbers - numbers.iloc[0]).std(ddof=0)  # exactly 0 if one point always wins


def sweep(inputs: Inputs, tuning: Tuning, folder: Path | None, overwrite: bool, progress: Progress | None) -> Outcome:
    """Score every combination of the values in `tuning.parameters`, with each seed, and return the best."""
    combinations = itertools.product(*tuning.parameters.values())
    points = [dict(zip(tuning.parameters, values, strict=True)) for values in combinations]
    all_runs = _run(inputs, _trials(inputs, tuning, points), folder, overwrite, progress)
    seeds = len(all_runs) // len(points)
    runs_by_point = [all_runs[start : start + seeds] for start in range(0, len(all_runs), seeds)]
    causes = [max(run.attrs["diverged"] for run in runs) for runs in runs_by_point]  # "" if no seed diverged
    scored = [number for number, cause in enumerate(causes) if not cause]
    if not scored:
        raise DivergenceError(f"every point of the sweep diverged. In the first, {causes[0]}")

    ranking, variables = _ranking([runs_by_point[number] for number in scored], inputs.config)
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
    _warn_of_ends(tuning, points[best])
    idle = _without_effect(tuning, table)
    for name in idle:
        warn(f"{name} makes no difference to this score, so its best value is only the first that was listed.")

    errors = _standard_errors(table.loc[np.array(scored)[ranking.winners], list(tuning.parameters)])
    summary = {
        "best": plain_points[best],
        "standard_error": {name: None if name in idle else errors.get(name) for name in tuning.parameters},
        "units": {name: plain_value(value)[1] for name, value in points[best].items()},
        "score": ranking.score.min(),
        "run_seconds": sum(run.attrs["seconds"] for run in all_runs),
        "points": table.drop(columns="cause").to_dict("records"),
    }
    landscapes = _landscapes(tuning, table, best, _score_label(inputs.config, variables))
    return Outcome(points[best], summary, table, landscapes)
