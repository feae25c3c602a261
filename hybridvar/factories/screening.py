"""From the keys under `observations` to the checks, the thinning and the model of the biases."""

from hybridvar.config.observations import Observations
from hybridvar.config.values import distance
from hybridvar.errors import concerning
from hybridvar.geometry import Grid
from hybridvar.io.store.biases import biases_from
from hybridvar.io.text import read_text
from hybridvar.observations import Observables, QualityControl
from hybridvar.observations.bias import Biases, BiasModel
from hybridvar.observations.thinning import Thinning

_MEMORY = {"station": 400, "type": 10_000}  # reports


def checks_of(keys: Observations, grid: Grid) -> QualityControl:
    checks, thinning = keys.quality_control, None
    if own := keys.thinning:
        with concerning("observations.thinning.length"):
            thinning = Thinning(distance(own.length, grid), own.vertical_length, own.method == "average")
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
