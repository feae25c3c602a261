"""Every combination of the listed values, each run in full. Finished runs are kept, so a sweep resumes."""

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

from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.parallel import completed
from hybridvar.commands.common.resuming import refuse_changes, resuming, stored_configuration
from hybridvar.commands.fitting.outcome import FILES, Outcome, plain_value
from hybridvar.commands.fitting.trial import Trial, run_trial
from hybridvar.config import Config, dump, variant
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import DivergenceError, InputError, concerning, warn
from hybridvar.io.store import results
from hybridvar.io.store.results import read_stored
from hybridvar.tuning.landscape import Landscape, Span
from hybridvar.tuning.ranking import Ranking, rank

_FOLDER = "points"
_SAMPLE = ["part", "unit", "row", "variable"]
_FIXED = ("tuning", "parallel", "output", "study", "cycling.seed")
Point = dict[str, Any]


def _trials(inputs: Inputs, keys: Tuning, points: list[Point]) -> list[Trial]:
    """Each point with each seed. A value that the configuration cannot take is refused here, before any run."""
    for key in keys.parameters:
        if any(key == name or key.startswith(f"{name}.") for name in _FIXED):
            raise InputError(f"tuning.parameters: '{key}' cannot be swept. Seeds go in tuning.seeds.")
    base, trials = variant(inputs.config, dict.fromkeys(["tuning", "parallel", "output"])), []
    for point, seed in itertools.product(points, [{"cycling.seed": seed} for seed in keys.seeds or ()] or [{}]):
        settings = point | seed
        with concerning(label := ", ".join(f"{key}={value}" for key, value in settings.items())):
            config = variant(base, settings)
            if config.cycling and config.cycling.spin_up >= config.cycling.cycles:
                raise InputError("cycling.spin_up leaves no cycle to score.")
        trials.append(Trial(label, replace(inputs, config=config, source=None), keys))
    return trials


def _names(inputs: Inputs, trials: list[Trial]) -> list[str]:
    """File names that change with anything that a trial's result depends on."""
    keys, digest = trials[0].keys, inputs.data_digest()

    def name(own: Inputs) -> str:
        # Without the defaults, so that a later release with more keys finds the same names.
        settings = own.config.model_dump(mode="json", exclude_defaults=True, fallback=str)
        text = json.dumps([settings, own.stamps(keys.times), digest, keys.folds, keys.times], sort_keys=True)
        return f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.nc"

    return [name(trial.inputs) for trial in trials]


def _prepare(folder: Path, inputs: Inputs, names: list[str], overwrite: bool) -> None:
    """A sweep goes on, or grows, only if it still needs every run that is stored."""
    stored = {path.name for path in (folder / _FOLDER).glob(f"{'[0-9a-f]' * 20}.nc")}
    if overwrite:
        results.remove(folder / _FOLDER, stored)
    elif not stored:
        results.check_folder(folder, False, [], FILES)
    elif stored - set(names):
        if (folder / _FOLDER / "config.yaml").exists():
            refuse_changes(folder, stored_configuration(folder / _FOLDER / "config.yaml"), inputs.config)
        raise InputError(
            f"{folder}: holds a sweep over other values, seeds or input files. Start again with --overwrite, or "
            "choose another --output."
        )
    results.write_file(folder / _FOLDER / "config.yaml", results.located(dump(inputs.config), folder))


def _run(
    inputs: Inputs, trials: list[Trial], folder: Path | None, overwrite: bool, progress: Progress | None
) -> list[xr.Dataset]:
    names, done = _names(inputs, trials), {}
    if folder is not None:
        _prepare(folder, inputs, names, overwrite)
        paths = [folder / _FOLDER / name for name in names]
        with resuming():
            done = {path.name: read_stored(path, resuming=True) for path in paths if path.exists()}
    left = list({name: trial for name, trial in zip(names, trials, strict=True) if name not in done}.items())
    with closing(completed(run_trial, [trial for _, trial in left], inputs.config.parallel)) as finished:
        for number, result in finished:
            done[name := left[number][0]] = result
            if folder is not None:
                results.write_file(folder / _FOLDER / name, result, sealed=True)
            if progress:
                progress(len(done), len(set(names)))
    return [done[name] for name in names]


def _ranking(runs: Sequence[Sequence[xr.Dataset]], config: Config) -> tuple[Ranking, list[str]]:
    """Over the samples that all points have."""
    losses = [pd.concat(each.to_dataframe() for each in seeds).set_index(_SAMPLE)["loss"] for seeds in runs]
    common = pd.concat(losses, axis=1, join="inner")
    if common.empty:
        raise InputError("tuning.parameters: the points share no cycle or observation to be scored on.")
    variable, names = pd.factorize(common.index.get_level_values("variable"))
    unit = common.groupby(["part", "unit"]).ngroup().to_numpy()
    return rank(common.to_numpy().T, variable, unit, 1 if config.observations.networks else 1 / 2), list(names)


def _landscapes(keys: Tuning, table: pd.DataFrame, best: int, label: str) -> list[Landscape]:
    shape = [len(values) for values in keys.parameters.values()]
    score, half = (table[name].to_numpy(float).reshape(shape) for name in ("score", "interval"))
    place, spans = np.unravel_index(best, shape), {}
    for axis, (name, given) in enumerate(keys.parameters.items()):
        values, units = zip(*map(plain_value, given), strict=True)
        if len(values) > 1:
            spans[axis] = Span(name, max(units), values, values[place[axis]])
    note = "Bars: the 95 % interval of the difference from the best point, paired. A cross marks a run that diverged."
    found = []
    for axes in [*((axis,) for axis in spans), *itertools.islice(itertools.combinations(spans, 2), 3)]:
        cut: Any = tuple(slice(None) if axis in axes else index for axis, index in enumerate(place))
        found.append(Landscape(tuple(spans[axis] for axis in axes), score[cut], label, note, half[cut]))
    return found


def _warn(keys: Tuning, runs: list[list[xr.Dataset]], sound: list[int], best: int, point: Point) -> None:
    for message in filter(None, (line for run in runs[best] for line in run.attrs["warnings"].split("\n"))):
        warn(f"At the best point: {message}")
    if failed := len(runs) - len(sound):
        warn(f"{failed} of {len(runs)} points diverged, and have no score.")
    for name, given in keys.parameters.items():
        values, value = [plain_value(each)[0] for each in given], plain_value(point[name])[0]
        if len(values) > 2 and all(isinstance(each, int | float) for each in values):
            natural = value == 0 or (value == 1 and name.endswith("_weight"))
            if value in (min(values), max(values)) and not natural:
                warn(f"The best {name} is at the end of the values tried. A better one may lie beyond.")


def sweep(inputs: Inputs, keys: Tuning, folder: Path | None, overwrite: bool, progress: Progress | None) -> Outcome:
    points = [dict(zip(keys.parameters, each, strict=True)) for each in itertools.product(*keys.parameters.values())]
    found, seeds = _run(inputs, _trials(inputs, keys, points), folder, overwrite, progress), len(keys.seeds or [0])
    runs = [found[start : start + seeds] for start in range(0, len(found), seeds)]
    causes = [max(each.attrs["diverged"] for each in own) for own in runs]
    if not (sound := [number for number, cause in enumerate(causes) if not cause]):
        raise DivergenceError(f"every point of the sweep diverged. In the first, {causes[0]}")

    ranking, variables = _ranking([runs[number] for number in sound], inputs.config)
    columns = {"score": ranking.score, "interval": ranking.half_width}
    columns |= {f"rmse.{name}": errors for name, errors in zip(variables, ranking.errors.T, strict=True)}
    values = [{name: plain_value(value)[0] for name, value in point.items()} for point in points]
    table = pd.DataFrame(values).join(pd.DataFrame(columns, sound))
    table["status"], table["cause"] = ["diverged" if cause else "ok" for cause in causes], causes

    best = sound[ranking.best]
    _warn(keys, runs, sound, best, points[best])
    scores = table["score"].to_numpy().reshape([len(given) for given in keys.parameters.values()])
    idle = [
        name for axis, name in enumerate(keys.parameters) if scores.shape[axis] > 1 and not np.ptp(scores, axis).any()
    ]
    for name in idle:
        warn(f"{name} makes no difference to this score, so its best value is only the first that was listed.")
    winners = table.loc[np.array(sound)[ranking.winners], list(keys.parameters)]
    spread = (winners.select_dtypes("number") - winners.select_dtypes("number").iloc[0]).std(ddof=0)
    label = "RMS departure from the background" if inputs.config.cycling else "RMS at withheld observations"
    label = "analysis RMSE" if inputs.config.observations.networks else label
    summary = {
        "best": values[best],
        "standard_error": {name: None if name in idle else spread.get(name) for name in keys.parameters},
        "units": {name: plain_value(value)[1] for name, value in points[best].items()},
        "score": ranking.score.min(),
        "run_seconds": sum(each.attrs["seconds"] for each in found),
        "points": table.drop(columns="cause").to_dict("records"),
    }
    label += f" of {variables[0]}" if len(variables) == 1 else ", geometric mean"
    return Outcome(points[best], summary, table, _landscapes(keys, table, best, label))
