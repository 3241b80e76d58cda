import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

KEY, MILLION = jr.key(0), 10**6


@pytest.mark.parametrize("resampler", [df.Systematic(), df.Multinomial(), df.Residual()])
@pytest.mark.parametrize("nothing", [0.0, 1e-30])
def test_a_member_without_weight_is_never_picked(resampler, nothing, float32):
    rng = np.random.default_rng(0)
    weights = np.where(rng.random(MILLION) < 0.02, rng.random(MILLION), nothing)
    picks = resampler(jnp.asarray(weights / weights.sum()), MILLION, key=KEY)
    assert weights[np.asarray(picks)].min() > nothing


def test_a_million_particles_resample_to_the_posterior(float32):
    model = df.Model(df.Linear(1.0), df.Observation(noise=1e-4), df.Gaussian(0.0, 1.0))
    result = df.assimilate(df.ParticleFilter(MILLION), model, [0.0], [0.0], key=KEY)
    error = (2 * result.diagnostics["effective_size"][0]) ** -0.5
    assert_allclose(np.std(result.state.estimate.particles), 0.01, rtol=4.5 * float(error))
