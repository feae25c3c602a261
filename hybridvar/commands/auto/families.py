"""Part the variables into families, each of which `auto` fits by itself."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.auto.covariance import search_of
from hybridvar.commands.auto.gathering import Gathered, ReportGroup
from hybridvar.commands.auto.plan import Decided, FamilyPlan
from hybridvar.config import Config
from hybridvar.tuning.forms import FittedForm, fit_form


def _families(config: Config, gathered: Gathered, groups: Sequence[ReportGroup]) -> list[list[ReportGroup]]:
    """Return the groups of each family: those of amounts last, and else those with the most reports first.

    An amount is a family of its own. So is any other variable, or vector, unless some variable has levels: the
    members' covariances between the variables of an atmosphere hold its balance, which one localisation keeps.
    """
    if not config.static.auto:
        return [list(groups)]
    space = gathered.space
    has_levels = any(variable.levels > 1 for variable in space.variables)
    partner = {space.index(wind.v): space.index(wind.u) for wind in space.winds}
    families: dict[int | None, list[ReportGroup]] = {}
    for group in groups:
        is_apart = group.variable in gathered.amounts or not has_levels
        family = partner.get(group.variable, group.variable) if is_apart else None
        families.setdefault(family, []).append(group)

    def rank(family: list[ReportGroup]) -> tuple[bool, int]:
        return family[0].variable in gathered.amounts, -sum(len(group.error) for group in family)

    return sorted(families.values(), key=rank)


def _with_factors(group: ReportGroup, decided: Decided) -> ReportGroup:
    """Return a group with its errors times the factors that earlier families have given its types."""
    return replace(group, error=group.error * np.array([decided.type_factors.get(kind, 1.0) for kind in group.type]))


def fit_families(
    config: Config, scheme: Scheme, gathered: Gathered, groups: Sequence[ReportGroup]
) -> Iterator[tuple[FamilyPlan, FittedForm]]:
    """Yield the plan of each family, with its fit. What all must share is decided by the first that has it."""
    decided = Decided()
    for groups_of_family in _families(config, gathered, groups):
        family = [_with_factors(group, decided) for group in groups_of_family]
        plan = FamilyPlan(config, scheme, gathered, family, decided)
        fitted = fit_form(search_of(plan, family))
        yield plan, fitted
        decided = plan.decided_by(fitted)
