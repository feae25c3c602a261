"""Say what each word under `method` stands for."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class MethodTraits:
    """MethodTraits describe one method of analysis: its covariance, its use of time, and any model error.

    `time` is how observations at other times than the analysis's are taken:

    - `ignored`: as if they were valid at it;
    - `background`: against the background at their own times, with an increment that is the same at all times;
    - `members`: likewise, and the members' trajectories carry the increment;
    - `adjoint`: the tangent-linear model carries it from the start of the window;
    - `reruns`: the members are run again from the start of the window, for each guess;
    - `sequence`: one time after the other.
    """

    covariance: Literal["static", "hybrid", "ensemble", "kalman"]
    time: Literal["ignored", "background", "members", "adjoint", "reruns", "sequence"]
    model_error: bool = False

    @property
    def is_variational(self) -> bool:
        """Return whether the analysis minimises a cost function."""
        return self.covariance in ("static", "hybrid")

    @property
    def has_members(self) -> bool:
        """Return whether the covariance comes, at least in part, from an ensemble."""
        return self.covariance in ("hybrid", "ensemble")

    @property
    def needs_model(self) -> bool:
        """Return whether the analysis itself runs a model, so that it cannot be made from files alone."""
        return self.time in ("adjoint", "reruns", "sequence")

    @property
    def needs_derivatives(self) -> bool:
        """Return whether the analysis runs the model's tangent linear."""
        return self.time in ("adjoint", "sequence")


METHODS = {
    "hybrid": MethodTraits("hybrid", "ignored"),
    "3dvar": MethodTraits("static", "ignored"),
    "oi": MethodTraits("static", "ignored"),
    "fgat": MethodTraits("static", "background"),
    "hybrid_fgat": MethodTraits("hybrid", "background"),
    "4denvar": MethodTraits("hybrid", "members"),
    "4dvar": MethodTraits("static", "adjoint"),
    "hybrid_4dvar": MethodTraits("hybrid", "adjoint"),
    "weak_4dvar": MethodTraits("static", "adjoint", model_error=True),
    "hybrid_weak_4dvar": MethodTraits("hybrid", "adjoint", model_error=True),
    **dict.fromkeys(["etkf", "letkf", "getkf", "enkf", "enkf_n", "pf"], MethodTraits("ensemble", "members")),
    "ienks": MethodTraits("ensemble", "reruns"),
    **dict.fromkeys(["kf", "ekf", "rts", "rrkf"], MethodTraits("kalman", "sequence", model_error=True)),
    "sekf": MethodTraits("kalman", "sequence"),
}
