"""This module calls a model's step that is plain Python, so that it changes nothing of ours and repeats its noise."""

import hashlib
import inspect
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import mtrand

from hybridvar.arrays import Array, random_stream
from hybridvar.errors import DivergenceError, InputError

_SPARE = np.random.MT19937(0)  # stands in for NumPy's global generator. Seeding it is much quicker than making one.


def takes_generator(step: Callable[..., Any]) -> bool:
    """Return whether a step has an argument `rng`, for a generator of random numbers."""
    try:
        return "rng" in inspect.signature(step).parameters
    except (TypeError, ValueError):  # a compiled function may have no signature
        return False


@contextmanager
def seeding_globals(seed: int) -> Iterator[None]:
    """Seed the global generators of NumPy, Python and PyTorch inside, and restore them afterwards."""
    torch = sys.modules.get("torch")
    numpy_generator = mtrand.get_bit_generator()
    python_state = random.getstate()
    torch_state = torch.get_rng_state() if torch else None
    try:
        mtrand.set_bit_generator(_SPARE)
        np.random.seed(seed % 2**32)
        random.seed(seed)
        if torch:
            torch.default_generator.manual_seed(seed)
        yield
    finally:
        mtrand.set_bit_generator(numpy_generator)
        random.setstate(python_state)
        if torch:
            torch.set_rng_state(torch_state)


def as_numbers(returned: Any) -> Array:
    """Return a copy, in double precision, of an array of NumPy, JAX, PyTorch or xarray. A masked value is NaN."""
    if type(returned) is np.ndarray and returned.dtype.kind == "f":
        return returned.astype(float)
    if hasattr(returned, "detach"):
        returned = returned.detach().cpu().double().numpy()
    if isinstance(returned, np.ma.MaskedArray):
        returned = np.ma.filled(returned.astype(float), np.nan)
    if returned is None or hasattr(returned, "keys"):
        raise InputError(f"must return one array, and not {type(returned).__name__}.")
    if np.iscomplexobj(returned):
        raise InputError("must return real numbers, and not complex ones.")
    return np.array(returned, float)


@dataclass(frozen=True)
class PythonStep:
    """A PythonStep is the user's step, with the source of its noise."""

    function: Callable[..., Any]
    takes_generator: bool
    stream: tuple[Any, ...] = (0, "noise")  # the first arguments of `random_stream`

    def generator(self, *indices: int) -> np.random.Generator:
        """Return the generator that depends on the stream and these numbers alone."""
        return random_stream(*self.stream, *indices)

    def global_seed(self, moment: int) -> int:
        """Return a seed that depends on the stream and this number alone. A hash costs less than a generator."""
        digest = hashlib.blake2b(" ".join(map(str, (*self.stream, moment))).encode(), digest_size=8).digest()
        return int.from_bytes(digest)

    def __call__(self, states: Array, *arguments: Any, **keywords: Any) -> Array:
        """Call the function on states that it may overwrite, and return new ones of the same shape."""
        shape = states.shape
        is_batch = len(shape) == 4
        axes = "(members, fields, ny, nx)" if is_batch else "(fields, ny, nx)"
        try:
            stepped = as_numbers(self.function(states, *arguments, **keywords))
        except DivergenceError:
            raise
        except InputError as error:
            raise InputError(f"the model's step: {error}") from error
        except Exception as error:  # the user's code may raise anything
            cause = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(". ")
            reason = ", because of batched=True" if is_batch else ""
            raise InputError(f"the model's step raised {cause}. It was given {axes} = {shape}{reason}.") from error
        if stepped.shape != shape:
            raise InputError(f"the model's step must return {axes} = {shape}, not {stepped.shape}.")
        return stepped
