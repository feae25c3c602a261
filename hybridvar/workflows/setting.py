"""A forecast and its scheme, from either kind of configuration, for the commands that need no observations."""

from collections.abc import Sequence

from hybridvar.errors import warn
from hybridvar.io.layout import Layout
from hybridvar.workflows.cycling import Experiment
from hybridvar.workflows.forecast import Forecast
from hybridvar.workflows.inputs import Inputs


def forecast_of(inputs: Inputs, observed: Sequence[str]) -> tuple[Layout, Forecast]:
    """The user's fields or, for a cycling configuration, the first forecast after the spin-up."""
    if inputs.config.model is None:
        return inputs.forecast(observed)
    experiment = Experiment(inputs.config)
    if (state := experiment.spin_up()).weight:
        start = inputs.config.hybrid.starting_weight
        warn(f"The adaptive static weight has come to {state.weight.value:.3g}, but stands for its first, {start:.3g}.")
    return Layout.of_model(experiment.model.space), experiment.next_forecast(state)
