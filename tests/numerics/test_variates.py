import numpy as np
import pytest
from scipy import stats

from tests.helpers import assert_mean, streams
from volsim.numerics import entry, lane_count
from volsim.numerics.arrays import empty, scatter
from volsim.numerics.streams import (
    BLOCK,
    Streams,
    digest,
    gamma_variate,
    open_stream,
    refill,
    standard_normals,
    uniform,
    workspace_for_noise,
)

SIGNIFICANCE = 1e-5


@entry
def _draw(states, shape, out):
    values = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        stream = open_stream(states, first)
        for i in range(values.rows):
            values[i] = gamma_variate(stream, shape) if shape else uniform(stream)
        scatter(values, first, out)


def draw(states, count, gamma_shape=0.0):
    out = np.empty((len(states), count))
    _draw(states, gamma_shape, out)
    return out


def normals(rows, count):
    out = np.empty((rows, count))
    standard_normals(streams(rows).states(), out)
    return out


def assert_distribution(sample, law):
    """Chi-square on bins that narrow into both tails, down to 20 expected draws."""
    tail = np.geomspace(20 / sample.size, 0.01, 12)
    edges = np.r_[0, tail, np.linspace(0.02, 0.98, 97), 1 - tail[::-1], 1]
    counts = np.bincount(np.searchsorted(law.ppf(edges[1:-1]), sample.ravel()))
    assert stats.chisquare(counts, np.diff(edges) * sample.size).pvalue > SIGNIFICANCE


def test_generator_is_xoshiro256_plus_plus():
    """The reference implementation's first outputs from the state (1, 2, 3, 4)."""
    words = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
    found = draw(np.array([[1, 2, 3, 4]], np.uint64).view(float), len(words))[0]
    assert found.tolist() == [((word >> 12) + 0.5) / 2**52 for word in words]


def test_normals_reach_the_tails():
    assert_distribution(normals(2000, 15_000), stats.norm)  # the outer bins start at 4.8 sd


def test_normal_pairs_fill_the_circle():
    z = normals(1000, 2000)
    assert_distribution(np.arctan2(z[:, ::2], z[:, 1::2]), stats.uniform(-np.pi, 2 * np.pi))
    assert_distribution(z[:, ::2] ** 2 + z[:, 1::2] ** 2, stats.chi2(2))


@pytest.mark.parametrize("shape", [1.0, 1.5, 10.0, 5e5])
def test_gamma(shape):
    assert_distribution(draw(streams(1000).states(), 3000, shape), stats.gamma(shape))


def test_rejection_sampling_ignores_the_neighbouring_lanes():
    states = streams(40).states()
    alone = np.vstack([draw(states[i : i + 1], 200, 1.0) for i in range(40)])
    np.testing.assert_array_equal(draw(states, 200, 1.0), alone)


def test_neighbouring_streams_are_independent_from_their_first_draw():
    parent = streams(200_000)
    first = draw(parent.states(), 2)
    assert_distribution(first[:, 0], stats.uniform)
    a, child = first - 0.5, draw(parent.child(1).states(), 2) - 0.5
    assert_mean(np.c_[a[1:, 0] * a[:-1, 0], a[1:, 0] * a[1:, 1], a[1:, 0] * child[1:, 0]])


def test_a_stream_depends_on_its_key_and_index_alone():
    whole = Streams(digest({"a": 1, "b": 2}), range(100)).states().view(np.uint64)
    part = Streams(digest({"b": 2, "a": 1}), range(37, 41)).states().view(np.uint64)
    np.testing.assert_array_equal(part, whole[37:41])


def test_more_normals_extend_fewer():
    np.testing.assert_array_equal(normals(3, 7), normals(20, 12)[:3, :7])


@entry
def _noise(states, out):
    stream, noise, values = open_stream(states, 0), workspace_for_noise(3), empty(out.shape[1])
    for i in range(values.rows // 4):
        if i % BLOCK == 0:
            refill(noise, stream)
        for j in range(3):
            values[4 * i + j] = noise.normals[i % BLOCK, j]
        values[4 * i + 3] = noise.log_uniforms[i % BLOCK]
    scatter(values, 0, out)


def test_blocks_of_noise_are_independent_draws():
    out = np.empty((lane_count(), 4 * BLOCK * 1000))
    _noise(streams(lane_count()).states(), out)
    rows = out.reshape(-1, 4)
    assert_distribution(rows[:, :3], stats.norm)
    assert_distribution(-rows[:, 3], stats.expon)
    two_blocks = out.reshape(-1, 8 * BLOCK)
    for values in (two_blocks, two_blocks**2):
        across = np.corrcoef(values.T)[np.triu_indices(8 * BLOCK, 1)]
        assert np.abs(across).max() * np.sqrt(len(values)) < 6
