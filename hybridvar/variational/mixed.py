"""Minimise a large J in single precision, which takes half the time, and then go on in double precision.

The stopping rule is met in double precision, so the result is as close to the minimum as any other. The second
minimisation mostly finds that it has nothing to do.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.variational.cost import CostFunction, in_single_precision
from hybridvar.variational.lbfgs import Minimum

Minimiser = Callable[[CostFunction, float, int, Array], Minimum]  # also takes the tolerance, most iterations and start

_LARGE = 20_000_000  # values in a cost function, from which the iterations repay a second compilation
_HUGE = 150_000_000  # and from which a copy of them would take too much memory
_TOLERANCE_IN_SINGLE = 1e-4  # the smallest that it can reach


def is_worth_mixing(cost: CostFunction) -> bool:
    """Return whether a cost function in double precision has a size at which `in_mixed_precision` pays."""
    return _LARGE <= sum(np.size(leaf) for leaf in jax.tree.leaves(cost)) < _HUGE


def in_mixed_precision(
    minimiser: Minimiser, cost: CostFunction, tolerance: float, max_iterations: int, start: Array
) -> Minimum:
    """Minimise J with at most half of the iterations in single precision, where rounding may stall them."""
    rough = minimiser(in_single_precision(cost), max(tolerance, _TOLERANCE_IN_SINGLE), max_iterations // 2, start)
    if not (np.isfinite(rough.control).all() and np.isfinite(rough.terms).all()):  # beyond the range of 32 bits
        return minimiser(cost, tolerance, max_iterations, start)
    exact = minimiser(cost, tolerance, max_iterations - rough.iterations, rough.control)
    return replace(exact, terms=np.concatenate([rough.terms[:-1], exact.terms]), seconds=rough.seconds + exact.seconds)
