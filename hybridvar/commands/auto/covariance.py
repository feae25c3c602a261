"""Express the covariance that `auto` plans as the terms of a fit.

Between two reports of one variable, r apart, with the orography h and the vertical position z,

    S = σ(z) σ(z′) g(Δz/ℓ) Σ_t a_t² c(r/L_t) g(Δh/H_t)  +  w_e P g(r/L) g(Δh/H) g(Δz/ℓ_e)  +  R

where g(x) = exp(−x²/2), c is the plan's shape, and P is the members' covariance. A proportional term is also multiplied
by the background, or by its anomaly, at both reports. Where the static covariance or the localisation is configured,
its own HBHᵀ takes the place of that sum, times a weight.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.auto.gathering import KNOTS, ReportGroup, evenly
from hybridvar.commands.auto.plan import FamilyPlan, Unknown, VariablePlan
from hybridvar.covariance.kernel import Corners, Kernel
from hybridvar.geometry import Correlation, Grid, Shape
from hybridvar.tuning.batches import Batch, padded_alike, stacked
from hybridvar.tuning.fitting import FitProblem
from hybridvar.tuning.forms import Search
from hybridvar.tuning.innovations import (
    Amplitude,
    InnovationBlock,
    InnovationCovariance,
    Profile,
    TabulatedMatrix,
    TermMatrix,
)
from hybridvar.tuning.kernels import FittedKernel
from hybridvar.tuning.objectives import LeaveOneOut, SquareError

_CHOOSING = 6000  # reports on which the form is chosen; the final fit takes all
_PARTS_OF_A_STEP = 4  # on a periodic axis, to which the reports' places are rounded
_KNOT_STEP = 0.4  # in the logarithm: neighbouring knots of a profile differ by about a factor of 1.5


def _indicator(plan: FamilyPlan, unknown: Unknown | None) -> Array:
    """Return 1 at an unknown's entry of x and 0 at the others, or all zeros if there is no such unknown."""
    return 1.0 * (np.arange(len(plan.unknowns)) == (unknown.entry if unknown else -1))


def _amplitude(plan: FamilyPlan, form: Array, factor: Unknown | None, power: int, *profiles: Profile) -> Amplitude:
    """Return the amplitude factor^power. It is 1 without such an unknown, and 0 in a form that has dropped it."""
    constant = 1.0 if factor is None else form[factor.entry] * factor.start**power
    return Amplitude(np.float64(constant), np.zeros(len(form)), power * _indicator(plan, factor), profiles)


def _fixed_kernel(grid: Grid, horizontal: float = np.inf, *others: float, shape: Shape = "gaussian") -> Kernel:
    """Return the kernel with these lengths. Without its periodic images, it would not be positive."""
    alike = [Correlation(length) for length in others]
    return Kernel.of(grid, [Correlation(horizontal, shape)], alike, sums_images=True).refined(_PARTS_OF_A_STEP)


def _kernel(plan: FamilyPlan, form: Array, *lengths: Unknown | None, shape: Shape = "gaussian") -> FittedKernel:
    """Return the kernel of a horizontal length, one in the orography and a vertical one. One not in use is infinite."""
    starts = [length.start if length and form[length.entry] else np.inf for length in lengths]
    stretch = np.stack([_indicator(plan, length) for length in lengths])
    # All count as moving, so that every variable and every form runs the same compiled code.
    kernel = _fixed_kernel(plan.grid, *starts, shape=shape)
    return FittedKernel(kernel, stretch, levels=None, moving=(True,) * len(lengths))


def _profile(plan: FamilyPlan, variable: VariablePlan) -> Profile:
    """Return σ(z), in which the knots stand for fields. It is 1 for a variable without levels."""
    growth = np.zeros((KNOTS, len(plan.unknowns)))
    for knot, unknown in enumerate(variable.profile):
        growth[knot, unknown.entry] = unknown.start
    constant = np.full(KNOTS, 0.0 if variable.profile else 1.0)
    return Profile(constant, slope=0 * growth, growth=growth, reference=np.ones(KNOTS), power=1.0)


def _covariance_of(plan: FamilyPlan, number: int, form: Array) -> InnovationCovariance:
    """Return the terms of S for the variable of this number, in the order in which `_block_of` gives their data."""
    size = len(form)
    given = TabulatedMatrix(select=np.zeros((0, size)), centre=np.zeros(size))
    terms: list[tuple[Amplitude, TermMatrix]] = []
    if plan.variables:
        variable = plan.variables[number]
        has_profiles = any(other.profile for other in plan.variables.values())
        profiles = [_profile(plan, variable)] if has_profiles else []
        for term in variable.terms:
            kernel = _kernel(plan, form, term.length, term.height, plan.vertical, shape=plan.shape)
            terms.append((_amplitude(plan, form, term.sigma, 2, *profiles), kernel))
    elif plan.has_static:
        terms.append((_amplitude(plan, form, plan.static_weight, 1), given))
    if plan.has_ensemble:
        localization = plan.localization
        lengths = localization and (localization.length, localization.height, localization.vertical)
        matrix = _kernel(plan, form, *lengths) if lengths else given
        terms.append((_amplitude(plan, form, plan.ensemble_weight, 1), matrix))
    return InnovationCovariance(tuple(amplitude for amplitude, _ in terms), tuple(matrix for _, matrix in terms))


def _block_of(plan: FamilyPlan, group: ReportGroup) -> InnovationBlock:
    """Return a group's innovations and errors, with its data for each term."""
    places = _fixed_kernel(plan.grid).snapped(group.places)
    corners_with = partial(Corners.at, places, coordinates=[group.height, group.level])
    variable = plan.variables.get(group.variable)
    data: list[Corners | Array] = []
    if variable:
        weight_root = np.sqrt(group.static_weight / variable.static_weight)
        for term in variable.terms:
            factor = weight_root * group.followed(term.proportional) / term.typical
            data.append(corners_with(factor[:, None]))
    elif plan.has_static:
        data.append(group.given_static[None])
    if plan.has_ensemble:
        data.append(corners_with(group.members) if plan.localization else group.given_ensemble[None])

    error_factor = variable.error if variable else None
    error_power = np.stack([_indicator(plan, plan.type_factors.get(number)) for number in group.type])
    return InnovationBlock(
        innovation=group.innovation,
        variance=(group.error * (error_factor.start if error_factor else 1)) ** 2,
        error_power=error_power + _indicator(plan, error_factor),
        fold=np.zeros(len(group.error), int),
        fields=group.knots,
        data=tuple(data),
        error_correlation=group.error_correlation,
        observed=group.observed,
    )


def _prior_precision(plan: FamilyPlan) -> Array:
    """Return the precision of the prior on x, which also keeps a profile's neighbouring knots near each other."""
    precision = np.diag([unknown.width**-2 for unknown in plan.unknowns])
    for variable in plan.variables.values():
        if variable.profile:
            steps = np.diff([_indicator(plan, knot) for knot in variable.profile], axis=0) / _KNOT_STEP
            precision += steps.T @ steps
    return precision


def search_of(plan: FamilyPlan, groups: Sequence[ReportGroup]) -> Search:
    """Return the search among the forms of a plan, judged by how well each report is predicted by the others."""
    blocks = padded_alike([_block_of(plan, group) for group in groups])
    # Each block is a batch of its own, so that the objective is compiled once for any number of them.
    block_of_group = {group: stacked([block]) for group, block in zip(groups, blocks, strict=True)}
    numbers = {group.variable for group in groups}
    precision = _prior_precision(plan)
    objective = SquareError(plan.transform) if plan.is_lean else LeaveOneOut()

    def problem(chosen: Sequence[ReportGroup], form: Array) -> FitProblem:
        by_variable = jax.device_put({number: _covariance_of(plan, number, form) for number in numbers})
        batches = [Batch(by_variable[group.variable], block_of_group[group]) for group in chosen]
        return FitProblem(objective, batches, prior=(np.zeros(len(form)), precision * np.outer(form, form)))

    return Search(
        lower=np.log([unknown.lowest / unknown.start for unknown in plan.unknowns]),
        upper=np.log([unknown.highest / unknown.start for unknown in plan.unknowns]),
        parts=plan.parts,
        price=plan.price,
        on_some=partial(problem, evenly(groups, _CHOOSING)),
        on_all=partial(problem, groups),
    )
