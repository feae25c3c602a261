"""`grib_output`: the messages that the results are written into."""

from functools import partial
from pathlib import Path

import xarray as xr

from hybridvar.commands.common.inputs import Inputs
from hybridvar.errors import InputError
from hybridvar.io.fields.grib_output import write_grib
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.formats import format_of
from hybridvar.io.store.results import Content


def grib_sources(inputs: Inputs) -> dict[str, list[Path]]:
    if not inputs.config.grib_output:
        return {}
    sources = {name: inputs.sources(name) for name in ("background", "ensemble")}
    for source in (source for own in sources.values() for source in own):
        if not isinstance(source, Path) or format_of(source) != "GRIB":
            raise InputError("grib_output: needs GRIB files as the input, whose messages it gives new values.")
    return sources


def grib_files(
    inputs: Inputs, sources: dict[str, list[Path]], layout: Layout, analysis: xr.Dataset, members: xr.Dataset | None
) -> dict[str, Content]:
    if not sources:
        return {}
    write = partial(write_grib, selected=inputs.keys.select)
    first = sources["background"] or sources["ensemble"]
    files: dict[str, Content] = {"analysis.grib": partial(write, sources=first, dataset=analysis)}
    if members is not None:
        files["members.grib"] = partial(write, sources=sources["ensemble"], dataset=members, member=layout.member)
    return files
