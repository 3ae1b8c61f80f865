import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_array_equal
from scipy import stats

from jaxuq.engine import NUM_REPLICATES, SAMPLERS, chunk_indices, replicate_sizes
from jaxuq.engine._bits import threefry
from jaxuq.engine._directions import MAX_DIMENSIONS, direction_numbers
from jaxuq.engine._samplers import make_sampler
from jaxuq.kernels import brief_jit

SEED = np.array([7, 11], np.uint32)


@brief_jit
def words(name, coordinates, count, start, length):
    """A chunk, and the same points asked for one by one."""
    sizes = jnp.asarray(replicate_sizes(count))
    sampler = make_sampler(name, jnp.asarray(SEED), np.array(coordinates), sizes, length)
    start = jnp.uint32(start)
    return sampler.chunk(start, length), sampler.at(*chunk_indices(start, length))


def fractions(words):
    return (np.asarray(words) >> np.uint64(11)) / 2.0**53


def test_the_generator_is_jax_s_threefry():
    counters = np.arange(16, dtype=np.uint32)
    own = jax.jit(threefry)(SEED, counters[:8], counters[8:])
    assert_array_equal(np.concatenate(own), threefry_2x32(SEED, counters))


def test_direction_numbers_give_scipy_s_points():
    gray = np.arange(256) ^ (np.arange(256) >> 1)
    chosen = (gray[:, None] >> np.arange(8)) & 1 == 1
    points = np.bitwise_xor.reduce(np.where(chosen[:, None], direction_numbers(40)[:, :8], 0), -1)
    assert_array_equal(points / 2.0**32, stats.qmc.Sobol(40, scramble=False).random(256))


@pytest.mark.parametrize("start", [0, 2**31 + 256])
def test_each_scrambled_replicate_is_a_net(start):
    chunk, one_by_one = words("sobol", (0, 1, 2), 2**35, start, 256)
    assert_array_equal(chunk, one_by_one)
    x = fractions(chunk)
    for bits in range(9):
        cells = np.floor(x[0] * 2**bits) * 2 ** (8 - bits) + np.floor(x[1] * 2 ** (8 - bits))
        assert_array_equal(np.sort(cells, -1), np.tile(np.arange(256), (NUM_REPLICATES, 1)))
    assert len(np.unique(x[2, :, 0])) == NUM_REPLICATES


def test_each_latin_replicate_fills_its_strata():
    x = fractions(words("lhs", (0, 1), 1600, 0, 128)[0])[..., :100]
    assert_array_equal(np.sort(np.floor(100 * x), -1), np.broadcast_to(np.arange(100), x.shape))
    assert abs(np.corrcoef(x[0].ravel(), x[1].ravel())[0, 1]) < 4 / np.sqrt(1600)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_point_depends_on_its_own_coordinate_alone(name):
    few, many = (words(name, coordinates, 4096, 0, 256)[0] for coordinates in ((2,), (0, 1, 2)))
    assert_array_equal(few[0], many[2])
    assert stats.kstest(fractions(many).ravel(), "uniform").pvalue > 1e-3


def test_coordinates_past_sobol_s_limit_are_pseudo_random():
    coordinates = (MAX_DIMENSIONS, MAX_DIMENSIONS - 1)
    mixed, random = (words(name, coordinates, 4096, 0, 256)[0] for name in ("sobol", "random"))
    assert_array_equal(mixed[0], random[0])
    assert_array_equal(np.sort(np.floor(256 * fractions(mixed[1, 0]))), np.arange(256))
