"""The kernels' random numbers."""

import numpy as np
from scipy import stats

from riemstat._engine.compiling.cache import compiled
from riemstat._numerics import random


def test_the_published_splitmix64_sequence():
    words, _ = compiled(random.bits)(np.uint64(1234567), shape=(3,))
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_normal_numbers_follow_their_law_and_the_state_moves_on():
    draw = compiled(random.normal)
    first, rng_state = draw(random.new_rng_states(np.random.default_rng(0), 1)[0], shape=(100_000,))
    second, _ = draw(rng_state, shape=(100_000,))
    assert stats.kstest(first, "norm").pvalue > 1e-3
    assert not np.intersect1d(first, second).size
    assert abs(np.mean(first[1:] * first[:-1])) < 4 / np.sqrt(len(first))
