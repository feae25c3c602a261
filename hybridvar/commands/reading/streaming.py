"""Decide when an analysis is streamed, and refuse what cannot be."""

import os
from pathlib import Path

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.times import analysis_time, at_the_middle, at_time, times_of
from hybridvar.config import Config
from hybridvar.errors import InputError, quietly
from hybridvar.io.fields.lazy import values_in

_COPIES = 4  # of the ensemble in double precision, at the peak of an analysis in memory
_COPIES_FOR_TIME_SHIFT = 5  # more
_BYTES_PER_VALUE = 8
_SMALL = 50_000_000  # bytes of files, below which the question does not arise


def _require_streamable(config: Config, reason: str) -> None:
    """Refuse a setting that streaming cannot follow. `reason` opens the message."""
    winds = getattr(config.localization, "winds", "components")
    if winds != "components":
        raise InputError(
            f"{reason} cannot be used with localization.winds: {winds}. The wind at a report then depends on the "
            "members away from it, which the first pass does not keep. Use components, or set streaming: false."
        )


def _is_too_large(inputs: Inputs) -> bool:
    """Return whether an analysis in memory would need more than this machine has. Small files are not even opened."""
    with quietly():
        times = times_of(inputs)
    inputs = at_time(inputs, analysis_time(inputs, times)) if len(times) > 1 else at_the_middle(inputs)
    sources = inputs.sources("ensemble")
    paths = [source for source in sources if isinstance(source, Path)]
    may_be_large = any(path.is_dir() or len(sources) * path.stat().st_size > _SMALL for path in paths)
    if not (may_be_large and hasattr(os, "sysconf")):
        return False
    values = values_in(sources, inputs.valid, inputs.keys.variables, inputs.opener())
    copies = _COPIES + max(len(times) - 1, 0)
    if inputs.config.time_shift:
        copies += _COPIES_FOR_TIME_SHIFT
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _BYTES_PER_VALUE * copies * values > memory


def why_stream(inputs: Inputs) -> str | None:
    """Return why the analysis is streamed, as the subject of a message, or None if it is made in memory.

    It is streamed as configured, or else on a cluster, or if the ensemble would not fit in this machine's memory.
    A setting that cannot be streamed is then refused.
    """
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
    _require_streamable(config, reason)
    return reason
