"""The cost function and its minimisation."""

from hybridvar.variational.cost import CostFunction, cost_function, value_and_gradient
from hybridvar.variational.lbfgs import Minimum, minimise
