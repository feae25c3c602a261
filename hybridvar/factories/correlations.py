"""Build the rules by which the errors of reports are correlated, from `observations.correlations`."""

from collections.abc import Callable
from typing import Any

from hybridvar.config.observations import Observations
from hybridvar.config.values import distance
from hybridvar.errors import concerning
from hybridvar.geometry import Grid
from hybridvar.io.observations.correlating import Channels, Distance, Rule

# By the key that a type's entry has. Each builds its rule from that key's value, and the grid.
RULES: dict[str, Callable[[Any, Grid], Rule]] = {
    "length": lambda length, grid: Distance(distance(length, grid)),
    "channels": lambda source, grid: Channels(None if source == "estimate" else source),
}


def rules_of(settings: Observations, grid: Grid) -> dict[str, Rule]:
    """Return the rule of each type that has one."""
    rules = {}
    for name, entry in settings.correlations.items():
        (key,) = entry.changed()
        with concerning(f"observations.correlations.{name}.{key}"):
            rules[name] = RULES[key](getattr(entry, key), grid)
    return rules
