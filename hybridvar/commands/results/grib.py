"""With `grib_output`, write the results into copies of the input's GRIB messages."""

from collections.abc import Hashable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.errors import InputError
from hybridvar.io.fields.grib_output import write_grib
from hybridvar.io.observations.formats import format_of
from hybridvar.io.store.results import Content


def grib_sources(inputs: Inputs) -> dict[str, list[Path]]:
    """Return the files of the "background" and the "ensemble", which must all be GRIB; none without `grib_output`."""
    if not inputs.config.grib_output:
        return {}
    sources = {name: inputs.sources(name) for name in ("background", "ensemble")}
    for source in *sources["background"], *sources["ensemble"]:
        if not isinstance(source, Path) or format_of(source) != "GRIB":
            raise InputError("grib_output: needs GRIB files as the input, whose messages it gives new values.")
    return sources


def grib_files(
    inputs: Inputs,
    sources: dict[str, list[Path]],
    member: Hashable,
    analysis: xr.Dataset,
    members: xr.Dataset | None,
    times: tuple[np.datetime64, np.datetime64] | None = None,
) -> dict[str, Content]:
    """Return, by file name, the functions that write the analysis and any members into the messages of `sources`.

    `member` is the members' dimension. `times` holds the valid time of the messages and that of later results.
    """
    if not sources:
        return {}
    write = partial(write_grib, selected=inputs.keys.select, times=times)
    analysis_sources = sources["background"] or sources["ensemble"]
    files: dict[str, Content] = {"analysis.grib": partial(write, sources=analysis_sources, dataset=analysis)}
    if members is not None:
        files["members.grib"] = partial(write, sources=sources["ensemble"], dataset=members, member=member)
    return files
