import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybridvar import HybridvarWarning
from hybridvar.arrays import double_precision
from hybridvar.geometry import Correlation, grid_through, latitude_longitude, plane, ring
from tests.cases import domain, gaspari_cohn

GRIDS = {
    "ring": ring(16),
    "periodic": plane(np.arange(6) * 2e3, np.arange(9) * 1e3, periodic=True),
    "limited": plane(np.arange(6) * 2e3, np.arange(8) * 1e3),
    "sphere": latitude_longitude(np.linspace(-90, 90, 7), np.arange(0, 360, 30)),
    "gaussian": latitude_longitude(np.degrees(np.arcsin(np.polynomial.legendre.leggauss(6)[0])), np.arange(0, 360, 40)),
    "regional": latitude_longitude(np.arange(50, 91, 8), np.arange(0, 70, 7)),
}


def dense(root):
    columns = np.asarray(root.on_grid(np.eye(root.size))).reshape(root.size, -1)
    return columns.T @ columns


@pytest.mark.parametrize("name", GRIDS)
@given(power=st.floats(-2, 4), shape=st.sampled_from(["gaussian", "gaspari_cohn"]))
def test_the_diagonal_is_one_for_any_length(name, power, shape):
    grid = GRIDS[name]
    root = grid.correlation_root(Correlation(10**power * grid.spacing[1], shape), 1e-4)
    y, x, amplitude = (np.asarray(factor, float) ** 2 for factor in (root.basis.y, root.basis.x, root.amplitude))
    variance = np.einsum("yj,jm,xm->yx" if y.ndim == 2 else "myj,jm,xm->yx", y, amplitude, x)
    np.testing.assert_allclose(variance, 1, atol=1e-6)


@pytest.mark.parametrize("cells", [0.1, 30, 3000])
def test_extreme_lengths_on_a_limited_area(cells, x64):
    grid = domain("limited")
    root = plane(14.0 * np.arange(9), 10.0 * np.arange(12)).correlation_root(Correlation(10 * cells), 1e-7)
    np.testing.assert_allclose(dense(root), grid.correlation(cells), atol=1e-6)


def test_the_control_vector_follows_the_length_and_not_the_grid():
    with double_precision():
        coarse, fine = (plane(*[np.linspace(0, 100, n)] * 2).correlation_root(Correlation(10), 1e-5) for n in (50, 400))
    assert fine.size == pytest.approx(coarse.size, rel=0.1)
    assert fine.size < 500


def test_both_shapes_have_the_daley_length():
    r = np.linspace(0, 5, 51)
    np.testing.assert_allclose(Correlation(1, "gaspari_cohn")(r), gaspari_cohn(r), atol=1e-13)
    for shape in "gaussian", "gaspari_cohn":
        assert 2 * (1 - Correlation(3, shape)(np.array(1e-3))) / 1e-6 == pytest.approx(1 / 9, rel=1e-3)


def test_a_varying_map_factor_is_reported():
    y, x = np.mgrid[-400:-200:20, -100:100:20]
    with pytest.warns(HybridvarWarning, match=r"map factor strays \d+%"):
        grid_through(*domain("stereographic").place(y, x).values())


@pytest.mark.parametrize("latitude", [np.linspace(-90, 90, 181), np.linspace(35, 88, 200)], ids=["globe", "region"])
def test_a_control_with_rows_of_its_own_gives_the_same_correlation(latitude, x64):
    grid = latitude_longitude(latitude, np.arange(0, 360 if latitude[0] < 0 else 60, 4.0))
    root, places = grid.correlation_root(Correlation(1.2e6), 1e-5), grid.cartesian(*grid.nodes)
    assert root.basis.y.shape[1] < len(latitude) / 2
    for point in 3, len(places) // 2, len(places) - 20:
        row = jax.grad(lambda control, point=point: root.on_grid(control).ravel()[point])(np.zeros((1, root.size)))
        expected = np.exp(-np.sum((places - places[point]) ** 2, axis=1) / (2 * 1.2e6**2))
        # Truncation alone stays within the 1e-5 that it may discard. Interpolation from the control's rows, a third
        # of a length apart, adds up to 4e-5, which is still 25 times less than the 1e-3 that increments are held to.
        assert np.abs(np.ravel(root.on_grid(row)) - expected).max() < 5e-5
