"""Write and read `bias.json`, which holds the biases that one analysis leaves for the next."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np

from hybridvar.errors import InputError
from hybridvar.io.store.results import FORMAT_VERSION, require_known_format
from hybridvar.observations.bias import SEPARATOR, Biases, BiasModel
from hybridvar.units import same_units

BIASES = "bias.json"


def stored_biases(biases: Biases, model: BiasModel) -> str:
    """Return the text of `bias.json`, which has one line for each group."""
    head = {"hybridvar_format_version": FORMAT_VERSION, "by": model.by, "predictors": ["constant", *model.predictors]}
    if model.terms != head["predictors"]:
        head["terms"] = model.terms
    lines = []
    for label, coefficients, reports in zip(biases.groups, biases.coefficients, biases.reports, strict=True):
        name, _, variable = label.rpartition(SEPARATOR)
        row = {
            "name": name,
            "variable": variable,
            "units": model.units.get(variable),
            "coefficients": coefficients.tolist(),
            "reports": reports,
        }
        lines.append(json.dumps(row))
    return json.dumps(head).removesuffix("}") + ', "biases": [\n' + ",\n".join(lines) + "\n]}\n"


def without_variables(text: str, names: Collection[str]) -> str:
    """Return the text of a `bias.json` without the biases of these variables."""
    stored = json.loads(text)
    return json.dumps(stored | {"biases": [row for row in stored["biases"] if row["variable"] not in names]})


def _biases_in(rows: list[dict[str, Any]], predictor_count: int) -> Biases:
    """Return the biases in the stored rows, in the order of their groups. Raise a `ValueError` for invalid ones."""
    by_label = {f"{row['name']}{SEPARATOR}{row['variable']}": row for row in rows}
    labels = sorted(by_label)
    coefficients = np.array([by_label[label]["coefficients"] for label in labels], float)
    coefficients = coefficients.reshape(len(labels), predictor_count)
    reports = np.array([by_label[label]["reports"] for label in labels], float)
    if not (np.isfinite(coefficients).all() and np.all(reports > 0) and len(labels) == len(rows)):
        raise ValueError("a group is there twice, or has no valid number")
    return Biases(np.array(labels, object), coefficients, reports)


def _require_same_units(rows: list[dict[str, Any]], model: BiasModel) -> None:
    """Refuse stored biases of a variable whose units have changed since."""
    for row in rows:
        stored = row.get("units")
        now = model.units.get(str(row["variable"]))
        if stored and now and stored != now and not same_units(str(stored), now):
            raise InputError(f"has the biases of '{row['variable']}' in {stored}, but the fields now have it in {now}.")


def biases_from(text: str, model: BiasModel | None = None) -> Biases:
    """Return the biases in the text of a `bias.json`. With a `model`, they must have its groups and predictors."""
    try:
        stored = json.loads(text)
        version = stored["hybridvar_format_version"]
        grouped_by = stored["by"]
        predictors = list(stored["predictors"])  # the first is the constant
        terms = list(stored.get("terms", predictors))  # what each coefficient multiplies
        biases = _biases_in(stored["biases"], len(terms))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"is not a {BIASES} that hybridvar wrote ({type(error).__name__}: {error}).") from None
    require_known_format(version)
    if model:
        if grouped_by != model.by or predictors[1:] != list(model.predictors):
            raise InputError(
                f"has biases by {grouped_by} with the predictors {predictors[1:]}. Set those, or leave the file out."
            )
        if terms[1:] != model.terms[1:]:
            raise InputError(f"has coefficients of {terms[1:]}, and not of {model.terms[1:]}. Leave the file out.")
        _require_same_units(stored["biases"], model)
    return biases
