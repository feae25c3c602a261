import jax.numpy as jnp
import numpy as np
import pytest

from hybridvar.geometry import Basis


@pytest.mark.parametrize("count", [1, 5000, 30000])
@pytest.mark.parametrize("y_shape", [(300, 4), (5, 300, 4)])
def test_values_at_few_or_many_points_are_those_on_the_grid(count, y_shape, x64):
    rng = np.random.default_rng(0)
    basis = Basis(jnp.asarray(rng.standard_normal(y_shape)), jnp.asarray(rng.standard_normal((310, 5))))
    coefficients = rng.standard_normal((3, 4, 5))
    whole = np.einsum("myj,bjm,xm->byx", np.broadcast_to(basis.y, (5, 300, 4)), coefficients, basis.x, optimize=True)
    which, y, x = (rng.integers(size, size=count) for size in whole.shape)
    np.testing.assert_allclose(basis.one_at(coefficients, which, y, x), whole[which, y, x], atol=1e-12)
    np.testing.assert_allclose(basis.all_at(coefficients, y, x), whole[:, y, x].T, atol=1e-12)
