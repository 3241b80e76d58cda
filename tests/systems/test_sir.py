import jax
import jax.random as jr
import numpy as np
from numpy.testing import assert_allclose

import dasflow as df


def test_a_step_keeps_the_people_and_has_the_binomial_means():
    step, x = df.systems.SIR(2.0, 0.5), jax.numpy.array([600.0, 100, 100])
    ends = np.asarray(jax.vmap(lambda key: step(0.0, x, 0.5, key))(jr.split(jr.key(0), 4000)))
    assert (ends.sum(axis=1) == 800).all() and (ends % 1 == 0).all()
    ill, well = 600 * (1 - np.exp(-0.125)), 100 * (1 - np.exp(-0.25))
    means = [600 - ill, 100 + ill - well, 100 + well]
    assert_allclose(ends.mean(axis=0), means, atol=4 * np.sqrt((ill + well) / 4000))
