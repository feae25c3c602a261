"""Build the checks, the thinning and the model of the biases from the keys under `observations`."""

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

_DEFAULT_MEMORY = {"station": 400, "type": 10_000, "channel": 10_000}  # the most reports that a bias rests on


def _thinning(settings: Observations, space: Space) -> Thinning | None:
    """Return how crowded reports are thinned or averaged, or None if they are not."""
    thinning = settings.thinning
    if not thinning:
        return None
    with concerning("observations.thinning.length"):
        length = distance(thinning.length, space.grid)
    with concerning("observations.thinning"):
        default_depth = type(thinning).model_fields["vertical_length"].default
        depth = vertical_length(space, thinning.vertical_length, default_depth)
    return Thinning(length, depth, averages=thinning.method == "average")


def checks_of(keys: Observations, space: Space) -> QualityControl:
    """Return the checks and the thinning that every report goes through."""
    checks = keys.quality_control
    return QualityControl(
        threshold=checks.threshold if checks.background else None,
        duplicates=checks.duplicates,
        thinning=_thinning(keys, space),
        buddy=checks.buddy,
    )


def bias_model(keys: Observations, observables: Observables) -> BiasModel | None:
    """Return the model of the reports' biases, or None if they are not corrected."""
    bias = keys.bias
    if not bias:
        return None
    return BiasModel(
        by=bias.by,
        predictors=bias.predictors,
        memory=bias.memory or _DEFAULT_MEMORY[bias.by],
        anchors=bias.anchors,
        units={variable.name: variable.units for variable in observables.variables},
    )


def first_biases(keys: Observations, observables: Observables) -> Biases | None:
    """Read the biases that an earlier analysis left, if the configuration names their file."""
    if not (keys.bias and keys.bias.file):
        return None
    with concerning(f"observations.bias.file: {keys.bias.file}"):
        return biases_from(read_text(keys.bias.file), bias_model(keys, observables))
