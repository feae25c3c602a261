"""Get a forecast and its layout from either kind of configuration, for the commands that need no observations."""

from collections.abc import Sequence

from hybridvar.assimilation.forecast import Forecast
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.times import read_forecast
from hybridvar.commands.running.real import experiment_of
from hybridvar.errors import warn
from hybridvar.io.fields.layout import Layout


def forecast_of(inputs: Inputs, observed: Sequence[str]) -> tuple[Layout, Forecast]:
    """Read the user's fields or, for a cycling configuration, run to the first forecast after the spin-up."""
    if inputs.config.model is None:
        return read_forecast(inputs, observed)
    experiment = experiment_of(inputs.config)
    state = experiment.spin_up()
    if state.weight:
        start = inputs.config.hybrid.starting_weight
        warn(f"The adaptive static weight has come to {state.weight.value:.3g}, but stands for its first, {start:.3g}.")
    layout = Layout.of_model(experiment.model.space, experiment.model.orography)
    return layout, experiment.next_forecast(state)
