import numpy as np
import pytest

from hybridvar import InputError, etkf_transform


@pytest.mark.parametrize("count", [0, 2, 40])
@pytest.mark.parametrize("transform", ["symmetric", "one_sided"])
def test_transform_from_departures_gives_the_kalman_covariance(count, transform):
    rng = np.random.default_rng(count)
    members, h, errors = rng.normal(size=(12, 6)), rng.normal(size=(count, 12)), rng.uniform(0.5, 2, count)
    matrix = etkf_transform(rng.normal(size=(count, 1)) - h @ members, errors, transform)
    forecast = np.cov(members)
    gain = forecast @ h.T @ np.linalg.inv(h @ forecast @ h.T + np.diag(errors**2))
    new = (members - members.mean(axis=1, keepdims=True)) @ matrix
    np.testing.assert_allclose(new @ new.T / 5, forecast - gain @ h @ forecast, atol=1e-12)
    if transform == "symmetric":
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
        np.testing.assert_allclose(new.sum(axis=1), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("departures", "errors", "message"),
    [
        (np.ones((3, 1)), 1, "two members"),
        (np.ones((3, 4)), np.ones(4), "shapes"),
        (np.ones((3, 4)), [1, 0, 1], "observation 1"),
        ([[1, 2], [1, 2], [np.nan, 1]], 1, "observation 2"),
    ],
)
def test_bad_departures_are_refused(departures, errors, message):
    with pytest.raises(InputError, match=message):
        etkf_transform(departures, errors)
