"""A static weight that follows the innovations: recursive maximum likelihood, with a fading memory."""

from dataclasses import dataclass

import numpy as np

_LARGEST_STEP = 0.1  # in one cycle


@dataclass(frozen=True)
class Weight:
    value: float
    information: float = 0.0  # of the past cycles, faded

    def updated(self, gradient: float, information: float, memory: float, minimum: float, maximum: float) -> "Weight":
        """After a cycle whose −log likelihood has this gradient and expected curvature in the weight."""
        total = (1 - 1 / memory) * self.information + information
        if not (total > 0 and np.isfinite(gradient)):
            return self
        step = np.clip(-gradient / total, -_LARGEST_STEP, _LARGEST_STEP)
        return Weight(float(np.clip(self.value + step, minimum, maximum)), total)
