"""Sizes beyond which a method would exhaust the machine. Each is refused before the memory is taken."""

from hybridvar.errors import InputError
from hybridvar.geometry import Space

DENSE_STATE = 2_000  # values
DENSE_OBSERVATIONS = 10_000
MEMBERS = 5_000  # of a method that holds a matrix of members by members, 200 MB
CONTROL = 100_000_000  # values; L-BFGS holds about 20 such vectors, 16 GB
ENSEMBLE = 4_000_000_000  # values that a twin experiment forecasts at once, 32 GB


def require_small_control(size: int) -> None:
    if size > CONTROL:
        raise InputError(
            f"the control vector would have {size:,} values, and the limit is {CONTROL:,}. Lengthen the static or "
            "localisation lengths, or use fewer members or no vertical localisation."
        )


def require_small_ensemble(states: int, space: Space) -> None:
    if (size := states * int(space.size)) > ENSEMBLE:
        raise InputError(f"cycling: the forecasts would hold {size:,} values, and the limit is {ENSEMBLE:,}.")


def require_few_members(members: int, method: str) -> None:
    if members > MEMBERS and method not in ("pf", "enkf"):
        raise InputError(
            f"method {method} holds a matrix of members by members, so it takes at most {MEMBERS:,} members, and there "
            f"are {members:,}. Use fewer, or enkf."
        )


def require_small_state(what: str, space: Space, instead: str) -> None:
    if (size := space.size) > DENSE_STATE:
        raise InputError(
            f"{what} holds the state's whole covariance, so it takes at most {DENSE_STATE:,} values, and this state "
            f"has {size:,}. Use {instead}."
        )


def require_few_observations(method: str, count: int, instead: str) -> None:
    if count > DENSE_OBSERVATIONS:
        raise InputError(
            f"{method} solves a dense system, so it takes at most {DENSE_OBSERVATIONS:,} observations at a time, and "
            f"there are {count:,}. Use {instead}."
        )
