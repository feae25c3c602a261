"""The user's fields at one time, through a window, or at the times before and after the analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Forecast, Window
from hybridvar.commands.common.inputs import Inputs
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.fields.datasets import by_valid_time, time_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, Opener, conform, open_ensemble
from hybridvar.io.fields.state import centre_members
from hybridvar.io.times import model_time, show_time

_FIELDS = "ensemble", "background"


def times_of(inputs: Inputs) -> list[np.datetime64]:
    """The methods made for a window take every time in the files. The filters take those of `input.times`."""
    traits = inputs.config.traits
    asked = inputs.keys.times or ("all" if traits.is_variational and inputs.config.input else None)
    if not asked or traits.time == "ignored":
        return []
    if asked != "all":
        times = sorted({model_time(time) for time in asked})
    elif any(map(inputs.is_dated, _FIELDS)):
        raise InputError("input.times: list the times of the window, which fill in the date pattern.")
    else:
        held = by_valid_time(inputs.sources("ensemble") or inputs.sources("background"))
        times = [time for time in held if time is not None]
    if len(times) < 2:
        warn(f"The fields have one time, so {inputs.config.method} takes every observation as valid at it.")
    return times


def at_time(inputs: Inputs, time: np.datetime64, **settings: object) -> Inputs:
    """With only the files that hold this time."""
    own = inputs.varied({"input.time": show_time(time), **settings})
    data = dict(own.data)
    for name in (name for name in _FIELDS if own.sources(name)):
        held = by_valid_time(own.sources(name))
        if not (found := [sources for valid, sources in held.items() if valid == time]):
            raise InputError(f"input.{name}: has nothing valid at {show_time(time)}, which is a time of the window.")
        data[name] = found[0]
    return replace(own, data=data)


def analysis_time(inputs: Inputs, times: list[np.datetime64]) -> np.datetime64:
    """`input.time`, by default the middle of the window."""
    now = model_time(inputs.time) if inputs.time else times[len(times) // 2]
    if now not in times:
        raise InputError(f"input.time: {show_time(now)} is not among the window's: {', '.join(map(show_time, times))}.")
    return now


def hours_after(times: Sequence[np.datetime64], slot: int) -> Array:
    return np.array([(time - times[slot]) / np.timedelta64(1, "h") for time in times])


def require_alike(other: Layout, layout: Layout) -> None:
    """Of another time of the window."""
    conform(other.background, layout.background, "the analysis", any_time=True)
    if other.space.variables != layout.space.variables:
        raise InputError("the variables or their levels are not those at the time of the analysis.")
    if layout.coarse and not (other.coarse and np.array_equal(other.coarse[0].mask, layout.coarse[0].mask)):  # type: ignore[arg-type]
        raise InputError("a coarser ensemble must have one grid and one mask throughout a window.")
    if other.members_named != layout.members_named:
        raise InputError("the members are not those at the time of the analysis, in number or in order.")


def read_window(inputs: Inputs, times: list[np.datetime64], observed: list[str]) -> tuple[Layout, Forecast]:
    now = analysis_time(inputs, times)
    layout, forecast = at_time(inputs, now).forecast(observed)
    forecast = _with_shifted(inputs, now, layout, forecast)
    window = Window(np.tile(forecast.background, (len(times), 1, 1)), None, len(times), times.index(now))
    if forecast.perturbations is not None:
        window = replace(window, perturbations=np.tile(forecast.perturbations, (1, len(times), 1, 1)))
    masks = [forecast.mask] * len(times)
    for slot, time in enumerate(times):
        if time == now:
            continue
        with concerning(f"at {show_time(time)}"):
            other, own = at_time(inputs, time, **{"input.variables": layout.space.names}).forecast(observed)
            require_alike(other, layout)
        masks[slot] = own.mask
        window.background[window.fields(slot)] = own.background
        if window.perturbations is not None:
            window.perturbations[:, window.fields(slot)] = own.perturbations
    if not all(np.array_equal(own, forecast.mask) for own in masks):  # type: ignore[arg-type]
        nothing = np.zeros(layout.space.shape, bool)
        window = replace(window, mask=np.concatenate([nothing if own is None else own for own in masks]))
    return layout, replace(forecast, window=window)


def at_the_middle(inputs: Inputs) -> Inputs:
    """With a time shift, the analysis is by default at the middle one of the background's times, or the ensemble's."""
    if inputs.config.time_shift and not inputs.time:
        for name in reversed(_FIELDS):
            if held := [own for own in by_valid_time(inputs.sources(name)) if own is not None]:
                return inputs.varied({"input.time": show_time(held[len(held) // 2])})
    return inputs


def shifted_ensembles(inputs: Inputs, now: np.datetime64 | None, layout: Layout, opener: Opener) -> Iterator[Ensemble]:
    """Those before and after the analysis, still on the disk, and in the order of its own ensemble."""
    if not (shift := inputs.config.time_shift) or (own := layout.of_members).ensemble is None:
        return
    with concerning("hybrid.time_shift"):
        if now is None:
            raise InputError("the ensemble has no valid time. Give it one, or a date pattern and input.time.")
        for time in (now + sign * np.timedelta64(round(shift), "s") for sign in (-1, 1)):
            sources = (then := inputs.varied({"input.time": show_time(time)})).sources("ensemble")
            if not (found := sources if then.is_dated("ensemble") else by_valid_time(sources).get(time)):
                raise InputError(f"the ensemble has nothing valid at {show_time(time)}.")
            ensemble = open_ensemble(found, time, opener)
            varying = {name for name in own.space.names if name in own.ensemble}
            if len(ensemble.labels) != len(own.members_named) or not varying <= set(ensemble.dataset):
                raise InputError(f"the members at {show_time(time)} differ in their number or their variables.")
            yield replace(ensemble, dataset=conform(ensemble.dataset, own.background, "the analysis", any_time=True))


def _with_shifted(inputs: Inputs, now: np.datetime64 | None, layout: Layout, forecast: Forecast) -> Forecast:
    mask, shifted = layout.space.mask_of_members(layout.mask), []
    for ensemble in shifted_ensembles(inputs, now, layout, inputs.opener()):
        shifted.append(found := np.zeros_like(forecast.perturbations))
        for field, members in enumerate(layout.members_of(ensemble)):
            if members is not None:
                found[:, field] = members
                centre_members(found[:, field : field + 1], None, layout.space.name_of(field), ensemble.labels)
        found *= inputs.config.hybrid.ensemble_scale * (1 if mask is None else ~mask)
    return replace(forecast, shifted=np.concatenate(shifted)) if shifted else forecast


def read_forecast(inputs: Inputs, observed: Sequence[str]) -> tuple[Layout, Forecast]:
    """At one time, with any members of the times before and after it."""
    layout, forecast = (inputs := at_the_middle(inputs)).forecast(observed)
    return layout, _with_shifted(inputs, inputs.valid if inputs.time else time_of(layout.background), layout, forecast)
