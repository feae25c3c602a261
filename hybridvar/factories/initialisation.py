"""Build the initialisation of a cycling run, and its measure of noise."""

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.twin import Cycling
from hybridvar.config.values import seconds
from hybridvar.cycling.initialisation import DigitalFilter, HostUpdate, IncrementalUpdate, Initialisation
from hybridvar.cycling.noise import Noise
from hybridvar.errors import InputError, concerning
from hybridvar.models import Model

_FILTER_SPAN = 3 * 3600  # s
_FEWEST_STEPS = {"iau": 2, "dfi": 4}
_STEP_ROUNDING = 1e-6  # time steps


def _span_in_steps(cycling: Cycling, model: Model) -> int:
    """Return the steps of the update or of the filter. Refuse a span that would not end before the next analysis."""
    assert cycling.initialisation is not None
    is_filter = cycling.initialisation == "dfi"
    step_seconds = model.seconds / model.steps
    multiple = 2 if is_filter else 1
    fewest = _FEWEST_STEPS[cycling.initialisation]
    most = multiple * model.steps
    if most < fewest:
        raise InputError(
            f"cycling.initialisation: {cycling.initialisation} works between the model's time steps, and this model "
            "has only one in a cycle. Divide the cycle into more."
        )
    if cycling.initialisation_span is None:
        return min(max(2 * round(_FILTER_SPAN / step_seconds / 2), fewest), most) if is_filter else most
    steps = seconds(cycling.initialisation_span) / step_seconds
    span = multiple * round(steps / multiple)
    if abs(steps - span) > _STEP_ROUNDING or not fewest <= span <= most:
        minutes = step_seconds / 60
        raise InputError(
            f"cycling.initialisation_span: {cycling.initialisation} needs a multiple of {multiple * minutes:g} min, "
            f"from {fewest * minutes:g} to {most * minutes:g} min."
        )
    return span


def initialisation_of(cycling: Cycling, model: Model, slot: int, bounds: tuple[Array, Array]) -> Initialisation | None:
    """Build what `cycling.initialisation` names, for analyses at this slot of the window."""
    if cycling.initialisation is None:
        return None
    span = _span_in_steps(cycling, model)
    if cycling.initialisation == "dfi":
        return DigitalFilter(model=model, bounds=bounds, span=span)
    return IncrementalUpdate(model=model, bounds=bounds, span=span, analysis_step=slot * model.steps // cycling.slots)


def host_update_of(config: Config, model: Model) -> HostUpdate | None:
    """Build the update that spreads a host's own increments over a cycle, if the run is initialised.

    Boundaries from a file have no model to excite, and a host with one step in a cycle has none to spread them over.
    """
    assert config.cycling is not None
    is_from_file = config.host is not None and config.host.boundaries == "file"
    if config.cycling.initialisation is None or model.nest is None or is_from_file or model.nest.host.steps == 1:
        return None
    return HostUpdate(model.nest.host)


def noise_of(cycling: Cycling, model: Model) -> Noise | None:
    """Build the measure of noise, if `cycling.noise` asks for it."""
    with concerning("cycling.noise"):
        return Noise.of(model) if cycling.noise else None
