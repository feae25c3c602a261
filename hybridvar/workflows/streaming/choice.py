"""When an analysis is streamed, and what cannot be."""

import os
from collections.abc import Iterator
from pathlib import Path

from hybridvar.config import Config
from hybridvar.config.covariances import Localization
from hybridvar.config.schema import Input
from hybridvar.errors import InputError
from hybridvar.io.lazy import values_in
from hybridvar.workflows.inputs import Inputs
from hybridvar.workflows.scheme import Scheme

_COPIES = 4  # of the ensemble in double precision, at the peak of an analysis in memory
_SMALL = 50_000_000  # bytes of files, below which the question does not arise


def _obstacles(config: Config) -> Iterator[str]:
    keys, localization = config.perturbations, config.localization
    if config.method not in ("hybrid", "3dvar", "etkf", "letkf"):
        yield f"method {config.method}"
    if keys.method not in (None, "etkf", "letkf", "none"):
        yield f"perturbations.method: {keys.method}"
    yield from (f"perturbations.{key}" for key in ("additive", "host") if getattr(keys, key))
    if isinstance(localization, Localization) and localization.winds != "components":
        yield f"localization.winds: {localization.winds}"
    yield from (key for key in ("diagnostics", "grib_output") if getattr(config, key))
    yield from ["input.times"] * bool(config.input and config.input.times)
    yield from ["observations.operators"] * bool(config.observations.operators)


def _is_too_large(inputs: Inputs) -> bool:
    config = inputs.config
    keys = config.input or Input()
    if keys.times or (config.traits.is_variational and config.traits.time != "ignored"):
        return False  # a window has no one time to measure
    sources = inputs.sources("ensemble")
    files = [each for each in sources if isinstance(each, Path)]
    if not (hasattr(os, "sysconf") and any(f.is_dir() or len(sources) * f.stat().st_size > _SMALL for f in files)):
        return False
    values = values_in(sources, inputs.valid, keys.variables, inputs.opener)
    return 8 * _COPIES * values > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def should_stream(inputs: Inputs) -> bool:
    """As configured, or else on a cluster, or if the ensemble would not fit in this machine's memory."""
    config = inputs.config
    has_ensemble = bool(inputs.data.get("ensemble") or (config.input and config.input.ensemble))
    if config.streaming and not has_ensemble:
        raise InputError("streaming: there is no ensemble to stream.")
    if config.streaming is False or not has_ensemble:
        return False
    if config.streaming:
        reason = "streaming"
    elif config.parallel.scheduler:
        reason = "streaming, which a Dask cluster needs,"
    elif _is_too_large(inputs):
        reason = "streaming, which an ensemble this large needs,"
    else:
        return False
    if obstacles := ", ".join(_obstacles(config)):
        raise InputError(f"{reason} cannot be used with {obstacles}. Leave that out, or set streaming: false.")
    return True


def require_streamable(scheme: Scheme, cycling: bool) -> None:
    """The obstacles that depend on what the configuration comes to."""
    config = scheme.config
    if cycling and config.perturbations.inflation != 1:
        obstacle = "perturbations.inflation in cycling. Use relaxation"
    elif config.observations.huber and scheme.weights and scheme.generator:
        obstacle = "observations.huber and new members. Set perturbations.method: none"
    elif scheme.filter == "letkf" and scheme.taper and scheme.taper.vertical:
        obstacle = "the LETKF and localization.vertical_length. Use the global etkf"
    else:
        return
    raise InputError(f"streaming cannot be used with {obstacle}, or set streaming: false.")
