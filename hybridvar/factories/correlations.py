"""Build the rules by which the errors of reports are correlated, from `observations.correlations`."""

from hybridvar.config.observations import ObservationKeys
from hybridvar.errors import concerning
from hybridvar.geometry import Grid
from hybridvar.io.observations.correlating import Rule


def rules_of(keys: ObservationKeys, grid: Grid) -> dict[str, Rule]:
    """Return the rule of each type that has one."""
    rules = {}
    for name, entry in keys.correlations.items():
        with concerning(f"observations.correlations.{name}.{entry.key}"):
            rules[name] = entry.rule(grid)
    return rules
