"""Define the keys under `solver` and `kalman`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hybridvar.config.values import (
    Count,
    Number,
    Positive,
    Section,
)
from hybridvar.errors import InputError


class SolverKeys(Section):
    """The keys under `solver` say how the cost function is minimised."""

    method: Literal["lbfgs", "cg", "dual", "auto"] = "lbfgs"
    """SciPy's L-BFGS, conjugate gradients, or [the same among the observations](method.md#among-the-observations).
    `auto` is `dual`, or `lbfgs` with Huber's norm. `static: auto` chooses it, unless you give another."""
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 1e-3
    """The gradient's norm over the control vector's. It also sets the truncation of the spectra."""
    max_iterations: Count = 500
    """The most iterations in each outer loop."""
    outer_loops: Count | None = None
    """See [Outer loops](method.md#outer-loops). For [`ienks`](method.md#the-iterative-smoother), its iterations."""
    precision: Literal["double", "single"] = "double"
    """The precision of the cost function; see [Options](performance.md#options)."""

    @model_validator(mode="after")
    def _require_reachable_tolerance(self) -> Self:
        """Refuse a tolerance that single precision cannot reach."""
        if self.precision == "single" and self.tolerance < 1e-4:
            raise InputError("single precision cannot reach a tolerance under 1e-4.")
        return self


class Kalman(Section):
    """The keys under `kalman` are the options of the Kalman filters."""

    inflation: Positive = 1.0
    """Multiplies the forecast covariance in each slot."""
    rank: Count | None = None
    """The modes that `rrkf` keeps."""
    perturbation: Positive | None = None
    """For [`sekf`](method.md#the-simplified-ekf): the Jacobians come from runs perturbed by this many σ."""
