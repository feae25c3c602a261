"""Define the keys of the host of a limited area."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hybridvar.config.values import Length, Positive, Section
from hybridvar.errors import InputError


class LargeScaleKeys(Section):
    """The keys under `host.large_scales` make the host's long waves further observations."""

    length: Length
    """The shortest wavelength that is constrained."""
    errors: Annotated[dict[str, Positive], Field(min_length=1)]
    """The error of the host's long waves in each variable that is constrained, in the units of the analysis."""


class HostModel(Section):
    """The keys under `host` say where a limited area's host comes from, and how the analysis is drawn towards it."""

    file: Path | None = None
    """The [host's states](limited-area.md#a-host-on-real-reports) in a run on real reports, such as the
    `trajectory.nc` of a global run."""
    boundaries: Literal["model", "file"] = "model"
    """With `model`, the model's own host forecasts from those states. With `file`, they are interpolated."""
    width: Length | None = None
    """With `boundaries: file`, the width of the zone that is relaxed towards the host. By default the model's own."""
    large_scales: LargeScaleKeys | None = None
    """A [constraint on the long waves](limited-area.md#the-hosts-long-waves)."""

    @model_validator(mode="after")
    def _require_source_of_boundaries(self) -> Self:
        """Refuse the keys of boundaries from a file, where they come from elsewhere."""
        if self.boundaries == "file" and self.file is None:
            raise InputError("boundaries: file needs the 'file'.")
        if self.width is not None and self.boundaries != "file":
            raise InputError("'width' needs boundaries: file. A model's own host comes with its zone.")
        return self
