"""The size of H in closed form, and all that it offers against a dense matrix that is built by hand."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import hybridvar as hv
from hybridvar.observations import Observables, Observations, Operator, Status, observer, operator, parts, stencils
from hybridvar.observations.functions import operator_from

POINTS, LEVELS, CHANNELS = 50, 60, 15
WEIGHTS = np.random.default_rng(0).standard_normal((CHANNELS, LEVELS))
PROFILE = hv.Variable("t", pressure=tuple(np.linspace(1e4, 1e5, LEVELS)))
SPACE = hv.Space(hv.ring(POINTS), [hv.Variable("t2m"), PROFILE])
SOUNDER = operator_from(lambda t: WEIGHTS @ t, "sounder", "K", [PROFILE], column=True, channels=range(CHANNELS))
PADDING = 1.25  # there are four sizes to an octave
LEAST = 16  # footprints and columns, to which fewer are padded


def network(thermometers, channel_counts, mask=None):
    """Return H for thermometers and footprints with so many channels each, shuffled, its statuses, and its matrix."""
    rng = np.random.default_rng(1)
    channel = np.concatenate([np.full(thermometers, -1), *(rng.permutation(CHANNELS)[:n] for n in channel_counts)])
    x = rng.uniform(0, POINTS, thermometers + len(channel_counts)).repeat([1] * thermometers + list(channel_counts))
    order = rng.permutation(len(x))
    channel, x, zeros = channel[order], x[order], np.zeros(len(x))
    reports = Observations.of(np.where(channel < 0, 0, 2), zeros, zeros + 1, zeros, x, zeros + np.nan)
    reports = replace(reports, metadata=np.rec.fromarrays([channel * 1.0], names=["channel"]))
    observe, status = observer(Observables(SPACE, [SOUNDER]), reports, np.zeros(SPACE.shape), mask)

    def matrix():
        distance = np.abs((x[:, None] - np.arange(POINTS) + POINTS / 2) % POINTS - POINTS / 2)
        vertical = np.column_stack([channel < 0, WEIGHTS[channel] * (channel[:, None] >= 0)])
        return (vertical[:, :, None] * np.maximum(1 - distance, 0)[:, None]).reshape(len(x), -1)

    return observe, status, matrix


def held(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def test_many_narrow_reports_and_a_wide_one_cost_the_sum_of_their_widths(x64):
    count = 20_000
    tangent = network(count, [1])[0].linearised(np.zeros(SPACE.shape)).padded(20_480)
    narrow = count * (2 + 2 + 1)  # two indices, two weights, and the row's place
    wide = LEVELS + LEVELS + 2 + 2  # slopes, a column's elements, and two corners with their weights
    assert narrow < held(tangent) <= PADDING * narrow + LEAST * wide
    points, from_points = tangent.at_points(SPACE)
    assert held(from_points) == held(tangent)
    assert len(points.x) <= PADDING * (POINTS + 2 * LEVELS)


def test_interpolated_rows_are_held_by_their_own_widths():
    rng = np.random.default_rng(0)
    widths = rng.permutation([4] * 5000 + [16] * 500 + [100])
    weight = rng.permuted(rng.uniform(1, 2, (len(widths), 100)) * (np.arange(100) < widths[:, None]), axis=1)
    index, state = rng.integers(SPACE.size, size=weight.shape), rng.standard_normal(SPACE.shape)
    interpolation = Operator.of(index, weight)
    assert interpolation.size == widths.sum()
    np.testing.assert_allclose(interpolation(state), np.sum(state.ravel()[index] * weight, axis=1), atol=1e-12)


@pytest.mark.parametrize("channel_counts", [[CHANNELS] * 128, [CHANNELS] + [1] * 113])
def test_footprints_share_their_columns_and_pay_for_their_own_channels(channel_counts, x64):
    tangent = network(0, channel_counts)[0].linearised(np.zeros(SPACE.shape))
    rows = sum(channel_counts)
    assert held(tangent) <= rows * (LEVELS + 1) + 128 * (2 + 2) + POINTS * LEVELS + LEAST * LEVELS
    assert len(tangent.padded(2048).at_points(SPACE)[0].x) <= 64 * LEVELS


def test_networks_of_about_one_size_compile_to_one_shape(x64):
    def shapes(thermometers, channel_counts):
        tangent = network(thermometers, channel_counts)[0].linearised(np.zeros(SPACE.shape))
        return jax.tree.flatten(jax.tree.map(np.shape, tangent.padded(2048).at_points(SPACE)))

    assert shapes(900, [15] * 60 + [3]) == shapes(1000, [15] * 50 + [14, 12, 7])


@pytest.mark.parametrize("is_large", [False, True])
def test_all_that_an_operator_offers_equals_the_dense_matrix(is_large, x64, monkeypatch):
    if is_large:  # which takes batches, distinct points, and slopes in single precision that subsets share
        for module, name in (stencils, "_BATCH"), (parts, "_BATCH"), (stencils, "_LARGE"), (operator, "_MANY"):
            monkeypatch.setattr(module, name, 1500)
    observe, status, matrix = network(30, [15, 15, 15, 4, 1, 9])
    assert (status == Status.USED).all()
    rng, whole = np.random.default_rng(2), matrix()
    states = rng.standard_normal((2, *SPACE.shape))
    flat = states.reshape(2, -1)
    np.testing.assert_allclose(observe(states), flat @ whole.T, atol=1e-12)
    np.testing.assert_allclose(observe.perturbed(SPACE, states[0], states), whole @ flat.T, atol=1e-12)
    np.testing.assert_array_equal(observe.elements(), np.flatnonzero(whole.any(axis=0)))
    np.testing.assert_array_equal(observe.reads(flat[0] > 2), whole[:, flat[0] > 2].any(axis=1))

    def assert_close(actual, expected):
        np.testing.assert_allclose(actual, expected, atol=1e-5 if is_large else 1e-11)

    for rows in np.arange(len(whole)), rng.integers(len(whole), size=200), np.array([7, 3, 50]), np.zeros(0, int):
        tangent, dense = observe.linearised(states[0])[rows], whole[rows]
        values = rng.standard_normal(len(rows))
        assert_close(tangent(states), flat @ dense.T)
        assert_close(tangent.adjoint(values, SPACE.size), values @ dense)
        assert_close(tangent.matrix(SPACE.size).toarray(), dense)
        assert_close(Operator.of(*tangent.stencils())(states), flat @ dense.T)
        assert_close(tangent.on_fields(SPACE).toarray(), dense.reshape(-1, 1 + LEVELS, POINTS).sum(axis=2))
        assert_close(tangent.magnitudes(flat[0].take, power=2), dense**2 @ flat[0])
        assert_close(tangent.mean(flat[0].take), np.abs(dense) @ flat[0] / np.abs(dense).sum(axis=1))
        np.testing.assert_array_equal(tangent.strongest(), np.abs(dense).argmax(axis=1))
        elements = np.union1d([0], tangent.elements())
        assert_close(tangent.renumbered(elements.searchsorted)(flat[:, None, None, elements]), flat @ dense.T)
        points, from_points = tangent.padded(256).at_points(SPACE)
        at_points = states[0][points.field, points.y, points.x]
        assert_close(from_points(at_points), np.pad(dense @ flat[0], (0, 256 - len(rows))))
        if len(rows) == 200:
            back = jax.jit(lambda apply, at, by_row: jax.vjp(apply, at)[1](by_row)[0])
            by_point = back(from_points, at_points, np.pad(values, (0, 56)))
            assert_close(np.bincount(points.field * POINTS + points.x, by_point, SPACE.size), values @ dense)


def test_a_footprint_is_masked_if_any_level_of_a_column_around_it_is(x64):
    mask = np.zeros(SPACE.shape, bool)
    mask[40, 0, :20] = True
    _, status, matrix = network(30, [2] * 20, mask)
    is_masked = matrix()[:, mask.ravel()].any(axis=1)
    assert is_masked.any()
    np.testing.assert_array_equal(status, np.where(is_masked, Status.MASKED, Status.USED))
