"""Refuse what cannot go with the host of a limited area."""

from typing import TYPE_CHECKING

from hybridvar.errors import InputError

if TYPE_CHECKING:
    from hybridvar.config.schema import Config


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
