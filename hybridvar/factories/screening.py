"""From the keys under `observations` to the checks, the thinning and the model of the biases."""

from hybridvar.config.observations import Observations
from hybridvar.config.values import distance
from hybridvar.errors import concerning
from hybridvar.factories.similarity import vertical_length
from hybridvar.geometry import Space
from hybridvar.io.store.biases import biases_from
from hybridvar.io.text import read_text
from hybridvar.observations import Observables, QualityControl
from hybridvar.observations.bias import Biases, BiasModel
from hybridvar.observations.thinning import Thinning

_MEMORY = {"station": 400, "type": 10_000}  # reports


def checks_of(keys: Observations, space: Space) -> QualityControl:
    checks, thinning = keys.quality_control, None
    if own := keys.thinning:
        with concerning("observations.thinning.length"):
            length = distance(own.length, space.grid)
        with concerning("observations.thinning"):
            depth = vertical_length(space, own.vertical_length, type(own).model_fields["vertical_length"].default)
        thinning = Thinning(length, depth, own.method == "average")
    return QualityControl(checks.threshold if checks.background else None, checks.duplicates, thinning, checks.buddy)


def bias_model(keys: Observations, observables: Observables) -> BiasModel | None:
    own, units = keys.bias, {variable.name: variable.units for variable in observables.variables}
    return BiasModel(own.by, own.predictors, own.memory or _MEMORY[own.by], own.anchors, units) if own else None


def first_biases(keys: Observations, observables: Observables) -> Biases | None:
    """Those that an earlier analysis left, if the configuration names them."""
    if not (keys.bias and keys.bias.file):
        return None
    with concerning(f"observations.bias.file: {keys.bias.file}"):
        return biases_from(read_text(keys.bias.file), bias_model(keys, observables))
