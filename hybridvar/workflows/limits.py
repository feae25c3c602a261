"""Sizes beyond which a method would exhaust the machine. Each is refused before the memory is taken."""

import math

from hybridvar.errors import InputError
from hybridvar.geometry import Space

DENSE_STATE = 2_000  # values
DENSE_OBSERVATIONS = 10_000


def require_small_state(what: str, space: Space, instead: str) -> None:
    if (size := math.prod(space.shape)) > DENSE_STATE:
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
