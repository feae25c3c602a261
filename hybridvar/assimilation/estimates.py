"""Estimate a model's parameters with its state, in the two-stage form of the Kalman update.

The parameters θ have the covariance P. The state's error is the one that the method knows of, plus s δθ, where s holds
the state's sensitivities to θ. So their joint covariance is s P, which has no sampling error and is not localised. If
the method's analysis x̃ has the gain K, the Kalman update of the state and the parameters together is

    s_a = s − K H s        P_a⁻¹ = P⁻¹ + (H s)ᵀ R⁻¹ H s_a        δθ = P_a (H s)ᵀ R⁻¹ (y − H x̃)        x_a = x̃ + s_a δθ
"""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.bounding import bound_members, bound_state
from hybridvar.assimilation.filter_gain import EnsembleGain
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.gain import Gain
from hybridvar.assimilation.original_units import original_states
from hybridvar.assimilation.scheme import Scheme


@dataclass(frozen=True)
class ParameterEstimate:
    """A ParameterEstimate holds what is known of n parameters, and how the error of the state depends on theirs."""

    mean: Array  # (n,)
    covariance: Array  # P, (n, n)
    sensitivity: Array  # s, (n, fields, ny, nx), of transformed values. Its fields may be stacked over a window.

    @property
    def spread(self) -> Array:
        """Return the standard deviation of each parameter."""
        return np.sqrt(self.covariance.diagonal())

    def drifted(self, drift: Array) -> "ParameterEstimate":
        """Return the estimate after each parameter has taken a random step of this standard deviation.

        The joint covariance s P stays as it was. The state's variance s P sᵀ so loses a little, which is neglected.
        """
        covariance = self.covariance + np.diag(drift**2)
        regression = np.linalg.solve(covariance, self.covariance)
        return ParameterEstimate(self.mean, covariance, np.tensordot(regression, self.sensitivity, 1))


def updated(estimate: ParameterEstimate, analysis: Analysis) -> ParameterEstimate:
    """Return the estimate after the reports of an analysis. Its sensitivity is at all the times that H takes."""
    analysis = analysis.as_analysed
    used = analysis.departures.used
    if not len(used):
        return estimate
    gain = analysis.gain
    assert isinstance(gain, Gain | EnsembleGain)
    operator = analysis.departures.operator[used]
    observed = operator(estimate.sensitivity)  # H s, (n, p)
    sensitivity = estimate.sensitivity - gain.in_window(observed).reshape(estimate.sensitivity.shape)

    # Each parameter is measured in its spread, so that their units do not matter.
    spread = estimate.spread
    weighted = spread[:, None] * gain.error.weigh(observed.T).T
    information = weighted @ operator(sensitivity).T * spread
    # The gain of a local filter is no exact Kalman gain, so this need be neither symmetric nor positive.
    eigenvalues, vectors = np.linalg.eigh((information + information.T) / 2)
    information = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
    scale = np.outer(spread, spread)
    covariance = np.linalg.inv(np.linalg.inv(estimate.covariance / scale) + information)
    change = spread * (covariance @ weighted @ analysis.residual[used])
    return ParameterEstimate(estimate.mean + change, scale * covariance, sensitivity)


def shifted(scheme: Scheme, prior: Forecast, analysis: Analysis, shift: Array) -> Analysis:
    """Return the analysis with its states and members moved by s_a δθ, within their bounds, and its new residuals."""
    transforms = scheme.space.transforms
    window = prior.whole
    before = transforms.forward(analysis.state[None] if analysis.window is None else analysis.window)
    states = before + shift.reshape(before.shape)
    for slot, state in enumerate(states):
        bound_state(scheme, state, window.background[window.fields(slot)], is_now=slot == window.slot)
    members = analysis.members
    if members is not None:
        members = transforms.forward(members) + shift[window.fields()]
        bound_members(scheme, members, prior)
        members = original_states(scheme, members)
    amounts = original_states(scheme, states)

    def residual_of(analysed: Analysis, old: Array, new: Array) -> Array:
        observer = analysed.departures.exact
        return analysed.residual + observer(np.concatenate(old)) - observer(np.concatenate(new))

    as_analysed = analysis.as_analysed
    return replace(
        analysis,
        state=amounts[window.slot],
        members=members,
        window=None if analysis.window is None else amounts,
        residual=residual_of(analysis, transforms.inverse(before), amounts),
        transformed=analysis.transformed and (as_analysed.departures, residual_of(as_analysed, before, states)),
    )
