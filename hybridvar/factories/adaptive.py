"""`hybrid.static_weight: adaptive`: each cycle's innovations move the weight of the next."""

import numpy as np

from hybridvar.assimilation.departures import Departures, Forecast
from hybridvar.config import Config
from hybridvar.factories.parameters import STATIC_WEIGHT, parameters_of
from hybridvar.factories.terms import Sample, Terms
from hybridvar.geometry import Space
from hybridvar.observations import Observations
from hybridvar.tuning.adaptive import Weight
from hybridvar.tuning.blocks import stack
from hybridvar.tuning.fitting import Problem
from hybridvar.tuning.objectives import Likelihood

_TOGETHER = 512  # observations that still make one block
_BLOCKS = 4  # at most, chosen at random, so that a dense network costs no more


class Follower:
    def __init__(self, config: Config, space: Space) -> None:
        self.keys, self.first = config.hybrid.adaptive, Weight(config.hybrid.starting_weight)
        self.terms = Terms(config, space, parameters_of(config, space, [STATIC_WEIGHT]), np.zeros(1), 1.0)

    def update(
        self, weight: Weight, prior: Forecast, reports: Observations, departures: Departures, rng: np.random.Generator
    ) -> Weight:
        sample = Sample(prior, reports, departures, lambda _: reports.error)
        if not (groups := self.terms.groups(sample, _TOGETHER)):
            return weight
        chosen = [groups[index] for index in rng.permutation(len(groups))[:_BLOCKS]]
        problem = Problem(Likelihood(), *stack(self.terms.innovations, list(self.terms.blocks(sample, chosen))))
        x = np.array([weight.value])
        gradient, information = problem.by_block(x)[1].sum(), problem.moments(x)[0].item()
        return weight.updated(gradient, information, self.keys.memory, self.keys.minimum, self.keys.maximum)
