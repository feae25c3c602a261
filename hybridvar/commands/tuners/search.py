"""Search several keys at once for the best score of a whole run, with Optuna's tree-structured Parzen estimator.

The optimiser is seeded, so it asks for the same points again when it is given the same scores. A search resumes by
starting over, and finding its runs stored.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.tuners.outcome import Outcome, plain_value
from hybridvar.commands.tuners.points import (
    Point,
    Ranked,
    Runs,
    TrialStore,
    is_natural_limit,
    ranked,
    score_of,
    trials_of,
)
from hybridvar.config import Config, settings_of
from hybridvar.config.keys import path_of
from hybridvar.config.ranges import Range
from hybridvar.config.tuning import Parallel, Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import optional, warn
from hybridvar.tuning.landscape import Landscape, Span

_RANDOM_POINTS = 8  # at the start, before the scores steer the search
_NEAR_END = 0.03  # as a share of a range

Domain = Mapping[str, Range | list[Any]]  # for each key, its range or its choices
Draw = Mapping[str, Any]  # a point as the optimiser has it: a bare number for a range, and a place in a list of choices


def _configured(config: Config, key: str) -> Any:
    """Return the value that a configuration has for a dotted key, or None if it has none."""
    branch: Any = settings_of(config)
    for step in path_of(key, branch):
        if isinstance(branch, list):
            branch = {str(place): entry for place, entry in enumerate(branch)}
        branch = branch.get(step) if isinstance(branch, dict) else None
    return branch


def _first_draw(config: Config, domain: Domain) -> Draw:
    """Return the configured values. One that may not be tried gives way to its range's middle, or the first choice."""
    draw = {}
    for key, values in domain.items():
        configured = _configured(config, key)
        if isinstance(values, Range):
            draw[key] = values.start(configured)
        else:
            choices = [plain_value(choice) for choice in values]
            draw[key] = choices.index(plain_value(configured)) if plain_value(configured) in choices else 0
    return draw


def _point(draw: Draw, domain: Domain) -> Point:
    """Turn what the optimiser drew into settings."""
    return {
        key: values.setting(draw[key]) if isinstance(values, Range) else values[draw[key]]
        for key, values in domain.items()
    }


def _extreme_draws(first: Draw, domain: Domain) -> Iterator[Draw]:
    """Yield the first draw with one key changed at a time: to both ends of a range, and to every choice."""
    for key, values in domain.items():
        extremes = (values.low, values.high) if isinstance(values, Range) else range(len(values))
        for extreme in extremes:
            yield {**first, key: extreme}


def _distribution(optuna: Any, values: Range | list[Any]) -> Any:
    """Return Optuna's description of a range or of choices."""
    if not isinstance(values, Range):
        return optuna.distributions.CategoricalDistribution(range(len(values)))
    if values.is_whole:
        return optuna.distributions.IntDistribution(int(values.low), int(values.high), log=values.is_log)
    return optuna.distributions.FloatDistribution(values.low, values.high, log=values.is_log)


@contextmanager
def _study(optuna: Any, seed: int) -> Iterator[Any]:
    """Yield a study of Optuna's that models all keys together. Optuna's log is silent meanwhile."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        sampler = optuna.samplers.TPESampler(n_startup_trials=_RANDOM_POINTS, multivariate=True, seed=seed)
        yield optuna.create_study(sampler=sampler)
    finally:
        optuna.logging.set_verbosity(verbosity)


def _warn_of_ends(domain: Domain, best_point: Point) -> None:
    """Warn of each best value that lies at an end of its range, unless none can lie beyond that end."""
    for key, values in domain.items():
        if isinstance(values, Range):
            share = values.share(best_point[key])
            nearest_end = values.low if share < 1 / 2 else values.high
            if min(share, 1 - share) < _NEAR_END and not is_natural_limit(key, nearest_end):
                warn(f"The best {key} is at the end of its range. A better one may lie beyond.")


def _landscapes(domain: Domain, points: list[Point], scores: Ranked) -> list[Landscape]:
    """Return the score of every point against its place in the search, and against each key."""
    spans = [Span("point", "", range(1, len(points) + 1), scores.best + 1)]
    for key, allowed in domain.items():
        values, units = zip(*(plain_value(point[key]) for point in points), strict=True)
        is_log = isinstance(allowed, Range) and allowed.is_log
        spans.append(Span(key, max(units), values, values[scores.best], is_log=is_log))
    note = "Lower is better, and the star is the best. All keys change from point to point. A cross diverged."
    score = scores.table["score"].to_numpy(float)
    return [Landscape((span,), score, scores.label, note, is_scattered=True) for span in spans]


def search(inputs: Inputs, tuning: Tuning, folder: Path | None, overwrite: bool, progress: Progress | None) -> Outcome:
    """Try `tuning.points` points, each chosen by the scores of those before it, and return the best.

    The first is the configuration's own. A point that diverges counts as the worst.
    """
    optuna = optional("optuna", "search", "tuning.method: search")
    config = inputs.config
    domain = {key: Range.of(given) if isinstance(given, dict) else given for key, given in tuning.parameters.items()}
    first = _first_draw(config, domain)
    first_trials = trials_of(inputs, tuning, [_point(first, domain)])
    trials_of(inputs, tuning, [_point(draw, domain) for draw in _extreme_draws(first, domain)])  # to refuse bad values
    store = TrialStore(inputs, folder)
    store.open(overwrite, is_continued=not store.stored().isdisjoint(map(store.name, first_trials)))
    # New processes would compile the model again for every point, so they are used only if they are asked for.
    parallel = config.parallel if config.parallel.changed() else Parallel(workers=1)

    distributions = {key: _distribution(optuna, values) for key, values in domain.items()}
    points: list[Point] = []
    runs_by_point: list[Runs] = []
    with _study(optuna, tuning.search_seed) as study:
        study.enqueue_trial(first)
        for done in range(1, tuning.points + 1):
            asked = study.ask(distributions)
            point = _point(asked.params, domain)
            runs = store.run(trials_of(inputs, tuning, [point]), parallel)
            study.tell(asked, score_of(runs, config))
            if point not in points:
                points.append(point)
                runs_by_point.append(runs)
            if progress:
                progress(done, tuning.points)

    scores = ranked(points, runs_by_point, config, "search")
    _warn_of_ends(domain, points[scores.best])
    return Outcome(points[scores.best], scores.summary, scores.table, _landscapes(domain, points, scores))
