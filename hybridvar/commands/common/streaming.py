"""When an analysis is streamed, and what cannot be."""

import os
from collections.abc import Iterator
from pathlib import Path

from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.times import analysis_time, at_the_middle, at_time, times_of
from hybridvar.config import Config
from hybridvar.errors import InputError, quietly
from hybridvar.io.fields.lazy import values_in

_COPIES = 4  # of the ensemble in double precision, at the peak of an analysis in memory
_SMALL = 50_000_000  # bytes of files, below which the question does not arise


def _obstacles(config: Config) -> Iterator[str]:
    if config.traits.covariance == "ensemble" and config.method not in ("etkf", "letkf"):
        yield f"method {config.method}"
    if (winds := getattr(config.localization, "winds", "components")) != "components":
        yield f"localization.winds: {winds}"
    yield from (key for key in ("diagnostics", "analysis_error", "impact") if getattr(config, key))
    yield from ["auto"] * config.has_auto
    yield from ["perturbations.inflation: local"] * (config.perturbations.inflation == "local")


def _is_too_large(inputs: Inputs) -> bool:
    config = inputs.config
    with quietly():
        times = times_of(inputs)
    inputs = at_time(inputs, analysis_time(inputs, times)) if len(times) > 1 else at_the_middle(inputs)
    sources = inputs.sources("ensemble")
    files = [each for each in sources if isinstance(each, Path)]
    if not (hasattr(os, "sysconf") and any(f.is_dir() or len(sources) * f.stat().st_size > _SMALL for f in files)):
        return False
    values = values_in(sources, inputs.valid, inputs.keys.variables, inputs.opener())
    copies = _COPIES + max(len(times) - 1, 0) + 5 * bool(config.time_shift)
    return 8 * copies * values > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def why_stream(inputs: Inputs) -> str | None:
    """As configured, or else on a cluster, or if the ensemble would not fit in this machine's memory; else None."""
    config = inputs.config
    has_ensemble = bool(inputs.data.get("ensemble") or inputs.keys.ensemble)
    if config.streaming and not has_ensemble:
        raise InputError("streaming: there is no ensemble to stream.")
    if config.streaming is False or not has_ensemble:
        return None
    if config.streaming:
        reason = "streaming"
    elif config.parallel.scheduler:
        reason = "streaming, which a Dask cluster needs,"
    elif _is_too_large(inputs):
        reason = "streaming, which an ensemble this large needs,"
    else:
        return None
    if obstacles := ", ".join(_obstacles(config)):
        raise InputError(f"{reason} cannot be used with {obstacles}. Leave that out, or set streaming: false.")
    return reason
