"""A batch of control vectors against a matrix."""

import jax
import numpy as np
from jax.tree_util import Partial

from hybridvar.variational import CostFunction
from hybridvar.variational.inverse import adjoint
from tests.cases import misfit


def test_the_hessian_of_a_batch_is_right_in_single_precision():
    rng = np.random.default_rng(0)
    index, weight = rng.integers(500, size=(2560, 8)), rng.random((2560, 8), np.float32)
    cost = CostFunction(Partial(lambda index, control: control[index], index.ravel()), weight, np.zeros(2560), (500,))
    controls, matrix = rng.standard_normal((2, 500), np.float32), np.zeros((2560, 500))
    np.add.at(matrix, (np.arange(2560)[:, None], index), weight)
    batched = jax.jit(jax.vmap(lambda cost, one_control: adjoint(cost, cost.observe(one_control)), (None, 0)))(
        cost, controls
    )
    assert misfit(np.asarray(batched), controls @ matrix.T @ matrix) < 1e-4
