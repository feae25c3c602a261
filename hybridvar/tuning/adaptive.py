"""Let the static weight follow the innovations, by recursive maximum likelihood with a fading memory."""

from dataclasses import dataclass

import numpy as np

_LARGEST_STEP = 0.1  # in one cycle


@dataclass(frozen=True)
class WeightEstimate:
    """A WeightEstimate is the static weight of the next cycle, with how much the past cycles have said about it."""

    value: float
    information: float = 0.0  # the sum of the past cycles' expected curvatures, faded

    def updated(
        self, gradient: float, information: float, memory: float, minimum: float, maximum: float
    ) -> "WeightEstimate":
        """Return the weight after a cycle whose −log likelihood has this gradient and expected curvature in it.

        The step is Newton's, with the curvature of about the last `memory` cycles.
        """
        total = (1 - 1 / memory) * self.information + information
        if not (total > 0 and np.isfinite(gradient)):
            return self
        step = np.clip(-gradient / total, -_LARGEST_STEP, _LARGEST_STEP)
        return WeightEstimate(float(np.clip(self.value + step, minimum, maximum)), total)
