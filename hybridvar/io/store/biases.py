"""`bias.json`: the biases that one analysis leaves for the next."""

import json

import numpy as np

from hybridvar.errors import InputError
from hybridvar.io.fields.conventions import same_units
from hybridvar.io.store.results import FORMAT_VERSION
from hybridvar.observations.bias import SEPARATOR, Biases, BiasModel

BIASES = "bias.json"


def stored_biases(biases: Biases, model: BiasModel) -> str:
    """One line for each group."""
    head = {"hybridvar_format_version": FORMAT_VERSION, "by": model.by, "predictors": ["constant", *model.predictors]}
    rows = []
    for label, coefficients, reports in zip(biases.groups, biases.coefficients, biases.reports, strict=True):
        name, _, variable = label.rpartition(SEPARATOR)
        row = {"name": name, "variable": variable, "units": model.units.get(variable)}
        rows.append(row | {"coefficients": coefficients.tolist(), "reports": reports})
    return json.dumps(head)[:-1] + ', "biases": [\n' + ",\n".join(map(json.dumps, rows)) + "\n]}\n"


def biases_from(text: str, model: BiasModel | None = None) -> Biases:
    """With a `model`, they must have been found with its groups and predictors."""
    try:
        stored = json.loads(text)
        version, by, predictors = stored["hybridvar_format_version"], stored["by"], list(stored["predictors"])
        rows = {f"{row['name']}{SEPARATOR}{row['variable']}": row for row in stored["biases"]}
        labels = sorted(rows)
        coefficients = np.array([rows[own]["coefficients"] for own in labels], float).reshape(
            len(rows), len(predictors)
        )
        reports = np.array([rows[own]["reports"] for own in labels], float)
        if not (np.isfinite(coefficients).all() and np.all(reports > 0) and len(rows) == len(stored["biases"])):
            raise ValueError("a group is there twice, or has no valid number")
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"is not a {BIASES} that hybridvar wrote ({type(error).__name__}: {error}).") from None
    if version != FORMAT_VERSION:
        raise InputError(f"has format version {version}. Upgrade hybridvar.")
    if model and (by, predictors[1:]) != (model.by, list(model.predictors)):
        raise InputError(f"has biases by {by} with the predictors {predictors[1:]}. Set those, or leave the file out.")
    for row in rows.values() if model else ():
        own, now = row.get("units"), model and model.units.get(str(row["variable"]))
        if own and now and not same_units(str(own), now):
            raise InputError(f"has the biases of '{row['variable']}' in {own}, but the fields now have it in {now}.")
    return Biases(np.array(labels, object), coefficients, reports)
