"""Define the keys of the host of a limited area, and refuse what cannot go with them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from hybridvar.config.values import Length, Positive, Section
from hybridvar.errors import InputError

if TYPE_CHECKING:
    from hybridvar.config.schema import Config


class LargeScales(Section):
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
    large_scales: LargeScales | None = None
    """A [constraint on the long waves](limited-area.md#the-hosts-long-waves)."""

    @model_validator(mode="after")
    def _require_source_of_boundaries(self) -> Self:
        """Refuse the keys of boundaries from a file, where they come from elsewhere."""
        if self.boundaries == "file" and self.file is None:
            raise InputError("boundaries: file needs the 'file'.")
        if self.width is not None and self.boundaries != "file":
            raise InputError("'width' needs boundaries: file. A model's own host comes with its zone.")
        return self


def check_host(config: "Config") -> None:
    """Refuse boundaries from a file with what forecasts beyond a cycle, and a constraint with what would ignore it."""
    host = config.host
    if host is None or config.cycling is None:
        return
    refusals = {}
    if host.boundaries == "file":
        subject = "host.boundaries: file cannot be used with"
        beyond = "whose forecasts would run on with the boundaries of one cycle."
        refusals = {
            f"{subject} impact, {beyond}": config.impact,
            f"{subject} diagnostics, {beyond}": config.diagnostics,
            f"{subject} hybrid.time_shift, {beyond}": config.time_shift,
            f"{subject} static.climatology, {beyond}": config.static.climatology,
            f"{subject} cycling.background: climatology, {beyond}": config.cycling.background == "climatology",
        }
    if host.large_scales:
        subject = "host.large_scales cannot be used with"
        reports_only = "which takes account of the reports alone."
        refusals |= {
            f"{subject} method {config.method}, which has no cost function.": not config.traits.is_variational,
            f"{subject} analysis_error, {reports_only}": config.analysis_error,
            f"{subject} impact, {reports_only}": config.impact,
            f"{subject} perturbations.method: eda, {reports_only}": config.perturbations.method == "eda",
            f"{subject} observations.huber, which would weaken the constraint too.": config.observations.huber,
        }
    for refusal, applies in refusals.items():
        if applies:
            raise InputError(refusal)
