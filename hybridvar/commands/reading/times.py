"""Read the user's fields at one time, through a window, or at the times before and after the analysis."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.forecast import Forecast, Window
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry import Variable
from hybridvar.io.fields.amounts import transform_in_place
from hybridvar.io.fields.datasets import by_valid_time, time_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, Opener, conform, open_ensemble
from hybridvar.io.fields.state import centre_members
from hybridvar.io.times import model_time, show_time
from hybridvar.progress import working_on

_FIELD_INPUTS = "ensemble", "background"


def times_of(inputs: Inputs) -> list[np.datetime64]:
    """Return the times of the window, ascending, or none if the method takes no window.

    They are those of `input.times`. Without that key, a variational method with a window takes every time in the
    files, and a filter takes none.
    """
    traits = inputs.config.traits
    default = "all" if traits.is_variational and inputs.config.input else None
    asked = inputs.keys.times or default
    if not asked or traits.time == "ignored":
        return []
    if asked != "all":
        times = sorted({model_time(time) for time in asked})
    elif any(map(inputs.is_dated, _FIELD_INPUTS)):
        raise InputError("input.times: list the times of the window, which fill in the date pattern.")
    else:
        sources_by_time = by_valid_time(inputs.sources("ensemble") or inputs.sources("background"))
        times = [time for time in sources_by_time if time is not None]
    if len(times) < 2:
        warn(f"The fields have one time, so {inputs.config.method} takes every observation as valid at it.")
    return times


def at_time(inputs: Inputs, time: np.datetime64, **settings: object) -> Inputs:
    """Return the inputs for one time of a window, with only the files that hold it, and with any further settings."""
    timed = inputs.varied({"input.time": show_time(time), **settings})
    data = dict(timed.data)
    for name in _FIELD_INPUTS:
        sources = timed.sources(name)
        if not sources:
            continue
        matching = [files for valid, files in by_valid_time(sources).items() if valid == time]
        if not matching:
            raise InputError(f"input.{name}: has nothing valid at {show_time(time)}, which is a time of the window.")
        data[name] = matching[0]
    return replace(timed, data=data)


def analysis_time(inputs: Inputs, times: list[np.datetime64]) -> np.datetime64:
    """Return `input.time`, which must be one of the window's times, or by default the middle one of those."""
    now = model_time(inputs.time) if inputs.time else times[len(times) // 2]
    if now not in times:
        raise InputError(f"input.time: {show_time(now)} is not among the window's: {', '.join(map(show_time, times))}.")
    return now


def hours_after(times: Sequence[np.datetime64], slot: int) -> Array:
    """Return the hours from the time at `slot` to each of the times."""
    return np.array([(time - times[slot]) / np.timedelta64(1, "h") for time in times])


def _is_same_mask(first: Array | None, second: Array | None) -> bool:
    """Return whether two masks are equal, where None stands for no mask."""
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second)


def _as_compared(variables: Sequence[Variable], moving: Collection[str]) -> list[Variable]:
    """Return the variables without what may differ between times.

    That is their bounds, which go partly by the values, and the positions of the levels of those that are `moving`.
    """
    unbounded = [replace(variable, minimum=-np.inf, maximum=np.inf) for variable in variables]
    return [
        replace(variable, pressure=(1.0,) * variable.levels) if variable.name in moving else variable
        for variable in unbounded
    ]


def require_alike(other: Layout, layout: Layout) -> None:
    """Refuse the `other` layout of a window unless it has the grid, variables and members of the analysis's."""
    conform(other.background, layout.background, "the analysis", any_time=True)
    moving = {*other.space.own_levels, *layout.space.own_levels}  # such levels are held where the analysis has them
    if _as_compared(other.space.variables, moving) != _as_compared(layout.space.variables, moving):
        raise InputError("the variables or their levels are not those at the time of the analysis.")
    if layout.coarse and not (other.coarse and _is_same_mask(other.of_members.mask, layout.of_members.mask)):
        raise InputError("a coarser ensemble must have one grid and one mask throughout a window.")
    if other.member_labels != layout.member_labels:
        raise InputError("the members are not those at the time of the analysis, in number or in order.")


@working_on("Reading the fields")
def read_window(inputs: Inputs, times: list[np.datetime64], observed: list[str]) -> tuple[Layout, Forecast]:
    """Read the forecast at the time of the analysis, with a window that stacks the fields of all these times."""
    now = analysis_time(inputs, times)
    layout, forecast = at_time(inputs, now).forecast(observed)
    forecast = _with_shifted(inputs, now, layout, forecast)
    # Every slot starts as a copy of the analysis's, and the others are then read over it.
    backgrounds = np.tile(forecast.background, (len(times), 1, 1))
    perturbations = None if forecast.perturbations is None else np.tile(forecast.perturbations, (1, len(times), 1, 1))
    window = Window(backgrounds, perturbations, times=len(times), slot=times.index(now))
    masks = [forecast.mask] * len(times)
    same_variables = {"input.variables": layout.space.names}
    for slot, time in enumerate(times):
        if time == now:
            continue
        with concerning(f"at {show_time(time)}"):
            other_layout, other_forecast = at_time(inputs, time, **same_variables).forecast(observed)
            require_alike(other_layout, layout)
        masks[slot] = other_forecast.mask
        backgrounds[window.fields(slot)] = other_forecast.background
        if perturbations is not None:
            perturbations[:, window.fields(slot)] = other_forecast.perturbations
    if not all(_is_same_mask(mask, forecast.mask) for mask in masks):
        unmasked = np.zeros(layout.space.shape, bool)
        window = replace(window, mask=np.concatenate([unmasked if mask is None else mask for mask in masks]))
    return layout, replace(forecast, window=window)


def at_the_middle(inputs: Inputs) -> Inputs:
    """Return the inputs with a default for `input.time`, if a time shift needs one.

    That default is the middle one of the background's times, or else of the ensemble's.
    """
    if inputs.time or not inputs.config.time_shift:
        return inputs
    for name in "background", "ensemble":
        times = [time for time in by_valid_time(inputs.sources(name)) if time is not None]
        if times:
            return inputs.varied({"input.time": show_time(times[len(times) // 2])})
    return inputs


def _open_shifted(inputs: Inputs, time: np.datetime64, layout: Layout, opener: Opener) -> Ensemble:
    """Open the ensemble at another time, and put it in the order of the analysis's ensemble, which has this layout."""
    assert layout.ensemble is not None
    timed = inputs.varied({"input.time": show_time(time)})
    sources = timed.sources("ensemble")
    if not timed.is_dated("ensemble"):
        sources = by_valid_time(sources).get(time, [])
    if not sources:
        raise InputError(f"the ensemble has nothing valid at {show_time(time)}.")
    ensemble = open_ensemble(sources, time, opener)
    needed = {name for name in layout.space.names if name in layout.ensemble}
    if len(ensemble.labels) != len(layout.member_labels) or not needed <= set(ensemble.dataset):
        raise InputError(f"the members at {show_time(time)} differ in their number or their variables.")
    return replace(ensemble, dataset=conform(ensemble.dataset, layout.background, "the analysis", any_time=True))


def shifted_ensembles(inputs: Inputs, now: np.datetime64 | None, layout: Layout, opener: Opener) -> Iterator[Ensemble]:
    """Yield the ensembles at `hybrid.time_shift` before and after `now`, still on the disk; none without that key."""
    seconds = inputs.config.time_shift
    if not seconds or layout.of_members.ensemble is None:
        return
    with concerning("hybrid.time_shift"):
        if now is None:
            raise InputError("the ensemble has no valid time. Give it one, or a date pattern and input.time.")
        for sign in -1, 1:
            time = now + sign * np.timedelta64(round(seconds), "s")
            yield _open_shifted(inputs, time, layout.of_members, opener)


def _with_shifted(inputs: Inputs, now: np.datetime64 | None, layout: Layout, forecast: Forecast) -> Forecast:
    """Add the perturbations of the shifted ensembles to a forecast, each centred on its own mean, scaled and masked."""
    mask = layout.space.mask_of_members(layout.mask)
    shifted = []
    for ensemble in shifted_ensembles(inputs, now, layout, inputs.opener()):
        perturbations = np.zeros_like(forecast.perturbations)
        for field, members in enumerate(layout.members_of(ensemble)):
            if members is not None:
                perturbations[:, field] = members
                name = layout.space.name_of(field)
                of_field = perturbations[:, field : field + 1]
                transform_in_place(layout.space.variable(name).transform, name, of_field)
                centre_members(of_field, None, name, ensemble.labels)
        perturbations *= inputs.config.hybrid.ensemble_scale * (1 if mask is None else ~mask)
        shifted.append(perturbations)
    return replace(forecast, shifted=np.concatenate(shifted)) if shifted else forecast


@working_on("Reading the fields")
def read_forecast(inputs: Inputs, observed: Sequence[str]) -> tuple[Layout, Forecast]:
    """Read the forecast at one time, with any members of the times before and after it."""
    inputs = at_the_middle(inputs)
    layout, forecast = inputs.forecast(observed)
    now = inputs.valid if inputs.time else time_of(layout.background)
    return layout, _with_shifted(inputs, now, layout, forecast)
