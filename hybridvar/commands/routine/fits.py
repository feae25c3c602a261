"""Fit `auto` to a routine's recent cycles now and then, and keep what an earlier fit knew better."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from hybridvar.commands.auto.fit import fit_auto
from hybridvar.commands.auto.gathering import ENOUGH
from hybridvar.commands.reading.date import Date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.sampled import open_date
from hybridvar.config import Config, settings_of, variant
from hybridvar.errors import InputError, quietly, users_code
from hybridvar.io.store.routine import Memory, RoutineFit
from hybridvar.io.times import parse_time, show_time

_WEIGHT = "ensemble_weight"
_FACTORS = "ensemble_factors"  # on that weight, by variable


def is_due(memory: Memory, every: int) -> bool:
    """Return whether the next cycle is to make a new fit. One that rests on few cycles is replaced sooner."""
    fit = memory.fit
    if fit is None or memory.is_fit_wanted:
        return True
    return memory.cycles + 1 - fit.cycle >= min(every, fit.cycle)


def is_wanted(fit: RoutineFit, summary: Mapping[str, Any]) -> bool:
    """Return whether the analysis of this summary used enough reports of a variable that has only defaults."""
    used = summary["departures"].get("used", {})
    return any(used.get(name, {}).get("count", 0) >= ENOUGH for name in fit.variables if name not in fit.fitted)


def _time_of(inputs: Inputs) -> str:
    """Return the time of a cycle, as the memory holds it."""
    return show_time(parse_time(inputs.time))


def _dates(latest: Date, earlier: Sequence[Inputs], times: list[str]) -> Iterator[Date]:
    """Yield the latest date, and then the earlier ones that can still be read and are like it. Note their `times`."""
    yield latest
    for inputs in earlier:
        date = None
        with suppress(InputError), quietly(), users_code():
            date = open_date(inputs)
            if date.space.names != latest.space.names:
                date = open_date(inputs.varied({"input.variables": list(latest.space.names)}))
        if date and date.space.names == latest.space.names and date.space.shape == latest.space.shape:
            times.append(_time_of(inputs))
            yield date


def _changes(config: Config, fitted: Config) -> dict[str, Any]:
    """Return the settings in which a fitted configuration differs: whole sections, or keys under `observations`."""
    trees = []
    for tree in settings_of(config), settings_of(fitted):
        of_reports = {f"observations.{key}": value for key, value in tree.pop("observations").items()}
        trees.append(tree | of_reports)
    before, after = trees
    return {key: value for key, value in after.items() if key != "input" and value != before.get(key)}


def _with_variables(new: Any, old: Any, names: Sequence[str]) -> Any:
    """Return the `new` settings, in which every entry under one of these variables' names is as in the `old`."""
    if not isinstance(new, dict | None):
        return new
    old = old if isinstance(old, dict) else {}
    merged = {}
    for key in (new or {}) | old:
        value = old.get(key) if key in names else _with_variables((new or {}).get(key), old.get(key), names)
        if value is not None:
            merged[key] = value
    return merged if merged or new is not None else None


def _keeping(new: dict[str, Any], old: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Return the new settings with the old ones of these variables, which also keep their weight of the ensemble."""
    merged = _with_variables(new, old, names)
    old_hybrid = old.get("hybrid", {})
    weight = merged.get("hybrid", {}).get(_WEIGHT)
    old_weight = old_hybrid.get(_WEIGHT)
    if _FACTORS in old_hybrid and weight and isinstance(weight, float) and isinstance(old_weight, float):
        factors = {name: old_hybrid[_FACTORS].get(name, 1) * old_weight / weight for name in names}
        merged["hybrid"][_FACTORS] |= factors
    return merged


def _skewed(date: Date) -> list[str]:
    """Return the variables for which `auto` may choose a transform."""
    config = date.inputs.config
    if not config.static.auto or config.transform is not None:
        return []
    rows = {name: date.space.identity(name).row for name in date.space.names}
    return [name for name, row in rows.items() if row and row.box_cox is not None]


def refitted(inputs: Inputs, earlier: Sequence[Inputs], memory: Memory) -> RoutineFit:
    """Fit `auto` to this cycle and to the earlier ones. A variable with too few reports keeps its last fit."""
    last = memory.fit
    with quietly():  # the analysis gives these warnings
        latest = open_date(inputs)
        if last and not set(last.variables) <= set(latest.space.names):
            with suppress(InputError):  # unless the forecast no longer has them
                names = list(dict.fromkeys([*last.variables, *latest.space.names]))
                latest = open_date(inputs.varied({"input.variables": names}))
    variables = list(latest.space.names)
    times = [_time_of(inputs)]
    with quietly():
        config, figures = fit_auto(inputs.config, _dates(latest, earlier, times), is_series=bool(earlier))

    settings = _changes(inputs.config, config)
    parameters = [row["parameter"] for row in figures["auto"]]
    fitted = variables if parameters else []
    if inputs.config.static.auto:
        fitted = [name for name in variables if any(key.startswith(f"static.variables.{name}.") for key in parameters)]
    kept = [name for name in last.fitted if name in variables and name not in fitted] if last else []
    if last and kept and not fitted:
        return last
    if last and kept:
        settings = _keeping(settings, last.settings, kept)
        variant(inputs.config, settings)  # which refuses them if they do not go together
    return RoutineFit(
        settings=settings,
        variables=variables,
        fitted=[name for name in variables if name in (*fitted, *kept)],
        skewed=_skewed(latest),
        times=sorted(times),
        cycle=memory.cycles + 1,
    )
