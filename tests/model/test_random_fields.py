"""A random field has the correlation of whatever length it is given later."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import assert_unbiased, central_difference
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

import dasflow as df

KEY = jr.key(0)


def exact(domain, length, smoothness):
    """scikit-learn's correlation, at the distances the short way round."""
    offsets = np.abs(domain.places[:, None] - domain.places)
    periods = np.array([period or np.inf for period in domain.geometry.periods])
    distances = np.linalg.norm(np.minimum(offsets, periods - offsets), axis=-1)
    kernel = Matern(length, nu=smoothness)
    return kernel(distances.reshape(-1, 1), [[0.0]]).reshape(distances.shape)


def test_a_sweep_far_beyond_the_first_length():
    domain, y, lengths = df.Domain(40), np.sin(np.arange(40) / 12), [1.0, 10.0, 20.0]
    prior = df.RandomField(np.zeros(40), 1.0, 1.0, domain)
    model = df.Model(df.Linear(1.0), df.Observation(noise=0.1), prior)
    grid = {"model.prior.length": lengths}
    table = df.sweep(df.Kalman(), model, [1.0], y[None], grid=grid, progress=False)
    covs = (exact(domain, length, np.inf) + 0.1 * np.eye(40) for length in lengths)
    expected = [stats.multivariate_normal.logpdf(y, cov=cov) for cov in covs]
    assert_allclose(table.log_likelihood[:, 0], expected)


@pytest.mark.parametrize(
    ("domain", "length", "smoothness"),
    [
        (df.Domain(40), 15.0, np.inf),
        (df.Domain(8, 20, period=[8, 0]), 3.0, 0.5),
        (df.Domain(6, 16, period=[0, 16]), 1.5, 2.5),
        (df.Domain(3, 12, 3, period=[0, 12, 0]), 1.3, np.inf),
        (df.Domain(np.arange(8.0) ** 1.2, period=12), 3.0, 0.5),
    ],
)
@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_traced_length(domain, length, smoothness, is_replaced):
    def made(length):
        return df.RandomField(
            np.zeros(len(domain.places)), 1.0, length, domain, smoothness=smoothness
        )

    @jax.jit
    def drawn(length):
        field = eqx.tree_at(lambda f: f.length, made(0.5), length) if is_replaced else made(length)
        return field.cov, field.sample(4000, key=KEY)

    (cov, x), expected = drawn(length), exact(domain, length, smoothness)
    # On a ring the judge's matrix may have negative eigenvalues, which no covariance can follow.
    values, vectors = np.linalg.eigh(expected)
    impossible = np.diagonal((vectors * np.maximum(-values, 0)) @ vectors.T).max()
    assert impossible < 0.01
    assert_allclose(cov, expected, atol=2 * impossible + 1e-9)
    assert np.linalg.eigvalsh(cov)[0] > -1e-9
    assert_unbiased(x[:, :1] * x, expected[0])


def test_the_gradient_on_a_ring_where_the_covariance_is_mended():
    domain = df.Domain(8, 3, period=[8, 0])

    @jax.jit
    def total(length):
        return jnp.sum(df.RandomField(np.zeros(24), 1.0, length, domain).cov ** 2)

    assert_allclose(jax.grad(total)(3.0), central_difference(total, 3.0), rtol=1e-5)


def test_draws_on_a_cylinder_in_single_precision(float32):
    domain = df.Domain(8, 20, period=[8, 0])

    def product(length):
        x = df.RandomField(np.zeros((8, 20)), 1.0, length, domain, smoothness=0.5).sample(
            1000, key=KEY
        )
        products = jnp.mean(x[:, 0] * x[:, 4], axis=1)
        return products.mean(), products

    slope, products = jax.jit(jax.grad(product, has_aux=True))(3.0)
    assert products.dtype == np.float32 and np.isfinite(slope)
    assert_unbiased(products, np.exp(-4 / 3))
