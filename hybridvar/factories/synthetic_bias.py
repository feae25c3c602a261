"""Give the synthetic reports of a twin experiment the terms of their biases, as a table of real ones gets them."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.config.observations import ObservationKeys
from hybridvar.cycling.twin import AddBiasTerms
from hybridvar.errors import InputError
from hybridvar.factories.screening import bias_model
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.predictors import with_bias_model
from hybridvar.observations import Observables, Observations
from hybridvar.observations.batch import CHANNEL


def bias_terms(keys: ObservationKeys, observables: Observables, reported: set[str]) -> AddBiasTerms | None:
    """Return the function that adds the terms of the bias to reports, or None if no bias is corrected.

    `reported` are the networks' variables.
    """
    model = bias_model(keys, observables)
    if model is None:
        return None
    with_channels = {operator.name for operator in observables.derived if CHANNEL in operator.table_columns}
    if model.by == CHANNEL and not reported & with_channels:
        raise InputError("observations.bias: is by channel, but these reports have no channels.")
    layout = cache(lambda: Layout.of_model(observables.space))

    def add(columns: Mapping[str, Array], reports: Observations, background: Array | None) -> Observations:
        def temperatures(y: Array, x: Array, pressures: Array) -> Array:
            assert background is not None
            return Atmosphere(layout().at(None, np.asarray(background)), None).temperatures(y, x, pressures)

        table = pd.DataFrame(columns)
        return with_bias_model(table, columns["variable"], model, reports, temperatures, is_partial=True)

    return add
