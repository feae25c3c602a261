"""A forecast and its scheme, from either kind of configuration, for the commands that need no observations."""

from collections.abc import Sequence

from hybridvar.io.layout import Layout
from hybridvar.workflows.cycling import Experiment
from hybridvar.workflows.forecast import Forecast
from hybridvar.workflows.inputs import Inputs


def forecast_of(inputs: Inputs, observed: Sequence[str]) -> tuple[Layout, Forecast]:
    """The user's fields or, for a cycling configuration, the first forecast after the spin-up."""
    if inputs.config.model is None:
        return inputs.forecast(observed)
    experiment = Experiment(inputs.config)
    return Layout.of_model(experiment.model.space), experiment.next_forecast(experiment.spin_up())
