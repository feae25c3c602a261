"""Learn a whole covariance from innovations alone: sums of static terms, the ensemble's share, and the errors.

`leave_one_out` has the model and its loss. This module minimises that loss, and drops the parts that do not pay.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from hybridvar.arrays import Array
from hybridvar.tuning.fitting import NOT_FINITE, standard_errors
from hybridvar.tuning.leave_one_out import ReportGroup, Values, loss_and_gradient

_PRICE = 2.0  # by which each parameter must lower the objective
_CHOOSING = 6000  # reports on which the terms are chosen; the final fit takes all
_OPTIONAL_PARTS = "height", "sigma", "localization_height", "localization_vertical", "ensemble_weight"
_CANDIDATES = 2  # the least useful parts, which are tried for dropping in each round
_KNOT_STEP = 0.4  # in the logarithm: neighbouring knots of a profile differ by about a factor of 1.5
_DIFFERENCE_STEP = 1e-4  # in the logarithm, for the Hessian
_FLAT_ENOUGH = 0.3  # the gradient at which a minimisation stops, in units of about a standard error
_FIRST_ITERATIONS = 40
_TRIAL_ITERATIONS = 12
_FINAL_ITERATIONS = 25


def _flat(values: Values) -> Array:
    """Join all the values into one vector."""
    return np.concatenate([np.ravel(entry) for entry in values]).astype(float)


@dataclass(frozen=True)
class Search:
    """A Search says where each parameter starts and how far it may go. One whose limits are equal is fixed."""

    start: Values
    lowest: Values
    highest: Values
    width: Values  # of each prior about the start, in the logarithm

    def shaped(self, flat: Array) -> Values:
        """Split a flat vector into values."""
        parts = np.split(flat, np.cumsum([np.size(entry) for entry in self.start])[:-1])
        return Values(*(part.reshape(np.shape(entry)) for part, entry in zip(parts, self.start, strict=True)))

    def free(self, switches: Values) -> Array:
        """Return whether each parameter of the flat vector has room to move, and belongs to a part that is on."""
        in_use = switches._replace(
            length=switches.sigma,
            height=switches.height * switches.sigma,
            localization=switches.localization * switches.ensemble_weight,
            localization_height=switches.localization_height * switches.ensemble_weight,
            localization_vertical=switches.localization_vertical * switches.ensemble_weight,
        )
        return (_flat(in_use) > 0) & (_flat(self.lowest) < _flat(self.highest))

    def prior(self) -> Array:
        """Return the precision of the prior on the logarithms, which also keeps a profile's neighbouring knots near."""
        precision = np.diag(_flat(self.width) ** -2)
        positions = self.shaped(np.arange(len(precision)))
        for knots in positions.profile:
            steps = np.diff(np.eye(len(precision))[knots], axis=0) / _KNOT_STEP
            precision += steps.T @ steps
        return precision


@dataclass(frozen=True)
class Learned:
    """Learned holds fitted values, with the switches of the parts that are kept."""

    values: Values
    switches: Values
    objective: float
    errors: Values | None = None  # standard errors of the logarithms; NaN for what was not fitted


class _Objective:
    """This is the loss of some groups plus the prior, for one choice of the parts. Its x is the flat logarithms."""

    def __init__(self, search: Search, groups: Sequence[ReportGroup], switches: Values) -> None:
        self.search = search
        self.groups = groups
        self.switches = switches
        self.free = search.free(switches)
        self.prior_mean = np.log(_flat(search.start))
        self.prior_precision = search.prior()

    def at(self, values: Values) -> float:
        """Return the objective at these values."""
        value, _ = self.by_group(np.log(_flat(values)))
        return value

    def by_group(self, x: Array) -> tuple[float, Array]:
        """Return the whole objective, and each group's gradient in the free parameters, with its share of the prior."""
        logarithms = self.search.shaped(x)
        results = [loss_and_gradient(logarithms, self.switches, group) for group in self.groups]
        offset = (x - self.prior_mean) * self.free
        prior_gradient = self.prior_precision @ offset
        gradients = np.array([gradient for _, gradient in results]) + prior_gradient / len(results)
        return sum(float(loss) for loss, _ in results) + offset @ prior_gradient / 2, gradients[:, self.free]

    def hessian(self, values: Values) -> Array:
        """Return the Hessian by differences of the gradient, made no flatter in any direction than the widest prior."""
        x = np.log(_flat(values))

        def gradient(point: Array) -> Array:
            return self.by_group(point)[1].sum(axis=0)

        base = gradient(x)
        steps = _DIFFERENCE_STEP * np.eye(len(x))[self.free]
        rows = np.array([gradient(x + step) - base for step in steps]) / _DIFFERENCE_STEP
        curvatures, directions = np.linalg.eigh((rows + rows.T) / 2)
        return directions * np.maximum(np.abs(curvatures), np.diag(self.prior_precision).min()) @ directions.T

    def minimum(self, start: Values, scale: Array, iterations: int) -> Learned:
        """Minimise from `start` within the limits. `scale` is about the standard error of each entry of x."""
        if not self.free.any():
            return Learned(start, self.switches, self.at(start))
        x = np.log(_flat(start))
        scale = scale[self.free]

        def moved_by(z: Array) -> Array:
            moved = x.copy()
            moved[self.free] += scale * z
            return moved

        def value_and_gradient(z: Array) -> tuple[float, Array]:
            value, gradients = self.by_group(moved_by(z))
            if not np.isfinite(value + gradients.sum()):
                return NOT_FINITE, 0 * z
            return value, scale * gradients.sum(axis=0)

        limits = np.log([_flat(self.search.lowest), _flat(self.search.highest)])[:, self.free]
        result = scipy.optimize.minimize(
            value_and_gradient,
            0 * scale,
            jac=True,
            method="L-BFGS-B",
            bounds=((limits - x[self.free]) / scale).T,
            options={"maxiter": iterations, "gtol": _FLAT_ENOUGH, "ftol": 0, "maxcor": 30},
        )
        return Learned(self.search.shaped(np.exp(moved_by(result.x))), self.switches, float(result.fun))


def _with_one_part_fewer(search: Search, switches: Values) -> Iterator[Values]:
    """Yield the switches with each part off in turn. A variable keeps one term, and a weight that was given stays."""
    free = search.shaped(search.free(switches))
    for part in _OPTIONAL_PARTS:
        current = getattr(switches, part)
        for place in map(tuple, np.argwhere(np.atleast_1d(getattr(free, part)))):
            if part == "sigma" and switches.sigma[place[0]].sum() <= 1:
                continue
            fewer = np.atleast_1d(current).copy()
            fewer[place] = 0
            yield switches._replace(**{part: fewer.reshape(np.shape(current))})


def _simpler(search: Search, groups: Sequence[ReportGroup], learned: Learned, scale: Array) -> Learned | None:
    """Return the fit without one of its least useful parts, or None if those pay for their parameters."""
    candidates = [_Objective(search, groups, switches) for switches in _with_one_part_fewer(search, learned.switches)]
    candidates.sort(key=lambda candidate: candidate.at(learned.values))
    for candidate in candidates[:_CANDIDATES]:
        simpler = candidate.minimum(learned.values, scale, _TRIAL_ITERATIONS)
        parameters_saved = search.free(learned.switches).sum() - candidate.free.sum()
        if simpler.objective - learned.objective < _PRICE * parameters_saved:
            return simpler
    return None


def learn(search: Search, switches: Values, groups: Sequence[ReportGroup]) -> Learned:
    """Fit every part that is switched on, and then drop, from the least useful, those that do not pay their way."""
    subset = evenly(groups, _CHOOSING)
    full_model = _Objective(search, subset, switches)
    errors = np.full(len(full_model.free), np.nan)
    if not full_model.free.any():
        return Learned(search.start, switches, np.nan, search.shaped(errors))
    scale = np.ones(len(errors))
    scale[full_model.free] = np.diag(full_model.hessian(search.start)) ** -0.5
    learned = full_model.minimum(search.start, scale, _FIRST_ITERATIONS)
    while simpler := _simpler(search, subset, learned, scale):
        learned = simpler

    final = _Objective(search, groups, learned.switches)
    if final.free.any():
        share = _count_reports(subset) / _count_reports(groups)
        hessian = _Objective(search, subset, learned.switches).hessian(learned.values) / share
        scale[final.free] = np.diag(hessian) ** -0.5
        learned = final.minimum(learned.values, scale, _FINAL_ITERATIONS)
        _, gradients = final.by_group(np.log(_flat(learned.values)))
        # Each pair of reports enters the objective twice, so its gradient has about twice a likelihood's variance.
        errors[final.free] = standard_errors(hessian, 2 * hessian, gradients)
    return replace(learned, errors=search.shaped(errors))


def _count_reports(groups: Sequence[ReportGroup]) -> int:
    """Return the number of reports in the groups, without the padding."""
    return sum(int(np.count_nonzero(group.error)) for group in groups)


def evenly(groups: Sequence[ReportGroup], most: int) -> list[ReportGroup]:
    """Choose about `most` reports, as the same share of each variable's groups, spread through their order."""
    share = most / max(_count_reports(groups), 1)
    chosen = []
    for variable in sorted({int(group.variable) for group in groups}):
        of_variable = [group for group in groups if group.variable == variable]
        count = int(np.clip(round(share * len(of_variable)), 1, len(of_variable)))
        chosen += [of_variable[int((rank + 0.5) * len(of_variable) / count)] for rank in range(count)]
    return chosen
