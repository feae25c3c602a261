"""This module refuses sizes at which a method would exhaust the machine, before the memory is taken."""

from hybridvar.errors import InputError
from hybridvar.geometry import Space

DENSE_STATE = 2_000  # values
DENSE_OBSERVATIONS = 10_000
MEMBERS = 5_000  # of a method that holds a matrix of members by members, 200 MB
CONTROL = 100_000_000  # values; L-BFGS holds about 20 such vectors, 16 GB
ENSEMBLE = 4_000_000_000  # values that a twin experiment forecasts at once, 32 GB
ADJOINTS = 2_000_000_000  # reports, times values of the state, times the time steps of a window


def require_small_control(size: int) -> None:
    """Refuse a control vector that is too long for the minimiser to hold."""
    if size > CONTROL:
        raise InputError(
            f"the control vector would have {size:,} values, and the limit is {CONTROL:,}. Lengthen the static or "
            "localisation lengths, or use fewer members or no vertical localisation."
        )


def require_small_ensemble(states: int, space: Space) -> None:
    """Refuse to forecast this many states at once if together they are too large."""
    size = states * int(space.size)
    if size > ENSEMBLE:
        raise InputError(f"cycling: the forecasts would hold {size:,} values, and the limit is {ENSEMBLE:,}.")


def require_few_members(members: int, method: str) -> None:
    """Refuse too many members for a method that holds a matrix of members by members, as all but pf and enkf do."""
    if members > MEMBERS and method not in ("pf", "enkf"):
        raise InputError(
            f"method {method} holds a matrix of members by members, so it takes at most {MEMBERS:,} members, and there "
            f"are {members:,}. Use fewer, or enkf."
        )


def require_small_state(what: str, space: Space, instead: str) -> None:
    """Refuse a state that is too large for `what` to hold its whole covariance, and suggest `instead`."""
    if space.size > DENSE_STATE:
        raise InputError(
            f"{what} holds the state's whole covariance, so it takes at most {DENSE_STATE:,} values, and this state "
            f"has {space.size:,}. Use {instead}."
        )


def require_few_observations(method: str, count: int, instead: str) -> None:
    """Refuse too many observations for a method that solves a dense system, and suggest `instead`."""
    if count > DENSE_OBSERVATIONS:
        raise InputError(
            f"{method} solves a dense system, so it takes at most {DENSE_OBSERVATIONS:,} observations at a time, and "
            f"there are {count:,}. Use {instead}."
        )


def require_few_adjoints(method: str, reports: int, space: Space, steps: int) -> None:
    """Refuse to fit a 4D-Var whose HBHᵀ, at one run of the adjoint for each of these reports, would take too long."""
    work = reports * int(space.size) * steps
    if work > ADJOINTS:
        raise InputError(
            f"a fit or an adaptive weight with method {method} runs the model's adjoint once for each report. That is "
            f"{reports:,} reports × {space.size:,} values × {steps:,} steps in a cycle, and the limit is {ADJOINTS:,}. "
            "Tune it by a sweep."
        )
