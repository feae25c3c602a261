"""With `hybrid.static_weight: adaptive`, each cycle's innovations move the weight of the next."""

import numpy as np

from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.forecast import Forecast
from hybridvar.config import Config
from hybridvar.factories.fitting.keys import STATIC_WEIGHT
from hybridvar.factories.fitting.parameters import parameters_of
from hybridvar.factories.fitting.sample import Sample
from hybridvar.factories.fitting.terms import Terms
from hybridvar.geometry import Space
from hybridvar.observations import Observations
from hybridvar.tuning.adaptive import WeightEstimate
from hybridvar.tuning.batches import batch_of
from hybridvar.tuning.fitting import FitProblem
from hybridvar.tuning.objectives import Likelihood

_MOST_IN_ONE_BLOCK = 512  # observations; more are split into local blocks
_MOST_BLOCKS = 4  # chosen at random, so that a dense network costs no more


class LikelihoodFollower:
    """A LikelihoodFollower moves the static weight in each cycle towards the likeliest one for the innovations."""

    def __init__(self, config: Config, space: Space) -> None:
        self.keys = config.hybrid.adaptive
        self.first = WeightEstimate(config.hybrid.starting_weight)
        parameters = parameters_of(config, space, [STATIC_WEIGHT])
        self.terms = Terms(config, space, parameters, centre=np.zeros(1), step=1.0)

    def update(
        self,
        weight: WeightEstimate,
        prior: Forecast,
        reports: Observations,
        departures: Departures,
        rng: np.random.Generator,
    ) -> WeightEstimate:
        """Return the next cycle's weight, from the gradient and expected curvature of this cycle's −log likelihood."""
        sample = Sample(prior, reports, departures, errors=lambda _: reports.error)
        groups = self.terms.groups(sample, _MOST_IN_ONE_BLOCK)
        if not groups:
            return weight
        chosen = [groups[index] for index in rng.permutation(len(groups))[:_MOST_BLOCKS]]
        blocks = list(self.terms.blocks(sample, chosen))
        problem = FitProblem(Likelihood(), [batch_of(self.terms.innovations, blocks)])
        x = np.array([weight.value])
        gradient = problem.by_block(x)[1].sum()
        information = problem.moments(x)[0].item()
        return weight.updated(gradient, information, self.keys.memory, self.keys.minimum, self.keys.maximum)
