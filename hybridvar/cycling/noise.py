"""The noise of a forecast is the mean absolute tendency of its surface pressure or height, in its first steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.diagnostics.scores import Scores
from hybridvar.errors import InputError
from hybridvar.models import Model
from hybridvar.models.base import hooked_forecast
from hybridvar.models.hooks import AbsoluteChange, Hooks, for_each

_RELAXED = 0.01  # the host's weight, from which a point belongs to the boundary zone


@dataclass(frozen=True)
class Noise:
    """A Noise measures the forecast from an analysis, and beside it an older one for the same times, over a cycle."""

    name: str  # of the variable
    weights: Array  # (fields, ny, nx): of the mean over the area, in one field

    @classmethod
    def of(cls, model: Model) -> "Noise":
        """Choose the surface pressure, or else the lowest height, and leave out any boundary zone."""
        space = model.space
        name = space.roles.get("ps") or space.roles.get("z")
        if name is None:
            raise InputError("needs a surface pressure or a height, and the model has no variable of role ps or z.")
        field = space.indices(name)[np.argmax(space.pressure[space.fields(name)])]
        weights = np.zeros(space.shape)
        weights[field] = space.grid.area
        if model.nest is not None:
            weights *= model.nest.weight < _RELAXED
        if not weights.any():
            raise InputError(f"the host drives '{name}' everywhere, so no point is left to measure it at.")
        return cls(name, weights / weights.sum())

    def labels(self, model: Model) -> dict[str, Any]:
        """Return the coordinate of its scores: the hours from the analysis to the end of each time step."""
        hours = model.hours * np.arange(1, model.steps + 1) / model.steps
        return {"step_end": ("step_end", hours, {"units": "h", "tendency_of": self.name})}

    def scores(self, model: Model, states: Array, hosts: Array | None, time: float, forcing: Hooks) -> Scores:
        """Return the tendencies per hour, in each step, of two forecasts from `time`: the new one and the settled one.

        They include what the `forcing` adds.
        """
        hook = AbsoluteChange(np.zeros((len(states), model.steps)), for_each(states, self.weights))
        _, _, (*_, changes) = hooked_forecast(model, states, hosts, time, model.steps, (*forcing, hook))
        tendency, settled = changes.by_step * model.steps / model.hours
        return {"tendency": (("step_end",), tendency), "settled_tendency": (("step_end",), settled)}
