"""Define the keys under `input`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter

from hybridvar.config.values import (
    Listed,
    Number,
    Section,
    Time,
    word_or,
)

Role = Literal["u", "v", "t", "z", "q", "ps"]


class InputKeys(Section):
    """The keys under `input` name the files of the fields, and say how to read them."""

    ensemble: Annotated[list[Path], Listed] | None = None
    """A file with a member dimension, a list of files, or a pattern. Optional for `3dvar`."""
    background: Path | None = None
    """One state. By default the ensemble mean. With it, the ensemble may be on a [coarser grid](grids.md)."""
    mesh: Path | None = None
    """The file with the positions, where the fields' own has none."""
    variables: Annotated[list[str], Listed, Field(min_length=1)] | None = None
    """The variables to analyse. By default [those that vary across the members](files.md#fields)."""
    roles: dict[Role, str] | None = None
    """Which variable is `u`, `v`, `t`, `z`, `q` and `ps`. By default from CF or usual names."""
    time: Time | None = None
    """The valid time, where files hold several."""
    times: Annotated[Any, word_or("all", TypeAdapter(Annotated[list[Time], Listed]).validate_python)] | None = None
    """The times of a [window](method.md#windows-on-files), or `all`."""
    select: dict[str, int | float | str] = {}
    """One value of each further dimension, as in `{month: 1}`."""
    periodic: bool = False
    """Whether a plain x, y grid or a ring is periodic."""
    winds: Literal["grid", "earth"] | None = None
    """The frame of the wind components. By default as the file says."""
    coriolis: Number | None = None
    """f in s⁻¹, for balance on a grid without latitudes."""
    orography: str | None = None
    """The field for the [station height](observations.md#station-height), or `none`. By default from CF or usual
    names."""
