import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import central_difference, random_cov
from numpy.testing import assert_allclose
from sklearn.mixture import GaussianMixture as Sklearn

import dasflow as df
from dasflow._compat import enable_x64

KEY = jr.key(0)


def clusters(n=2, components=3, count=600, seed=0):
    rng = np.random.default_rng(seed)
    means = 3 * rng.normal(size=(components, n))
    covs = [random_cov(rng, n) for _ in means]
    return df.GaussianMixture(1 + rng.random(components), means, covs).sample(count, key=KEY)


@pytest.mark.parametrize(
    ("n", "components", "ours", "theirs"),
    [
        (2, 3, "full", "full"),
        (8, 4, "full", "full"),
        (2, 3, "diagonal", "diag"),
        (8, 4, "tied", "tied"),
    ],
)
def test_reaches_scikit_learns_likelihood(n, components, ours, theirs):
    x = clusters(n, components)
    fitted = df.fit_mixture(x, components, key=KEY, covariance=ours, restarts=8)
    judge = Sklearn(components, covariance_type=theirs, n_init=8, tol=1e-6, random_state=0).fit(x)
    assert_allclose(fitted.log_prob(x).mean(), judge.score(x), atol=1e-3)


def test_whole_weights_equal_repeated_samples_from_a_warm_start():
    x = np.asarray(clusters())
    counts = np.arange(600) % 3
    options = {"initial": df.fit_mixture(x, 3, key=KEY), "regularisation": 0.0}
    weighted = df.fit_mixture(x, 3, counts, **options)
    repeated = df.fit_mixture(np.repeat(x, counts, axis=0), 3, **options)
    assert_allclose(weighted.means, repeated.means, atol=1e-9)
    assert_allclose(weighted.covs, repeated.covs, atol=1e-9)


def test_bic_agrees_with_scikit_learn_under_vmap():
    sets = jnp.stack([clusters(components=k, seed=3) for k in (1, 2, 3)])
    sizes = jax.vmap(lambda x: df.fit_mixture(x, df.BIC(5), key=KEY).size)(sets)
    for x, size in zip(sets, sizes, strict=True):
        scores = [Sklearn(k, n_init=2, random_state=0).fit(x).bic(x) for k in range(1, 6)]
        assert size == 1 + np.argmin(scores)
    assert len(set(sizes.tolist())) > 1


@pytest.mark.parametrize(("n", "components"), [(1, 2), (16, 4)])
def test_tight_far_clusters_in_float32(float32, n, components):
    rng = np.random.default_rng(0)
    groups = [c + 0.1 * rng.normal(size=(300, n)) for c in np.linspace(0, 9999, components)]
    fitted = df.fit_mixture(np.concatenate(groups), components, key=KEY)
    variances = np.diagonal(fitted.covs, axis1=1, axis2=2)[np.argsort(fitted.means[:, 0])]
    assert_allclose(variances, np.var(groups, axis=1), rtol=0.01)


def test_units_do_not_matter():
    x, units = clusters(), np.array([1e6, 1e-6])
    plain, scaled = (df.fit_mixture(x * u, 3, key=KEY) for u in (1, units))
    assert_allclose(scaled.covs / np.outer(units, units), plain.covs, rtol=1e-8)


@pytest.mark.parametrize("x64", [True, False])
def test_more_components_than_points(x64):
    def summary(x):
        fitted = df.fit_mixture(x, 4, key=KEY)
        return fitted.mean.sum() + fitted.variance.sum(), fitted

    with enable_x64(x64):
        x = jnp.array([[0.0, 1.0], [2.0, 1.0]] * 5)
        (_, fitted), gradient = jax.value_and_grad(summary, has_aux=True)(x)
        assert np.isfinite(gradient).all() and np.isfinite(fitted.log_prob(x)).all()
        assert_allclose(fitted.weights.sum(), 1, rtol=1e-6)
        assert_allclose(fitted.mean, [1, 1], rtol=1e-6)


def test_gradient_matches_finite_differences():
    x = clusters()

    def loss(shift):
        return df.fit_mixture(x + shift * x**2, 3, key=KEY).log_prob(jnp.ones(2))

    assert_allclose(jax.grad(loss)(0.01), central_difference(loss, 0.01), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1.0, np.nan], 2), {}, "`samples` must be finite"),
        (([1.0, 2.0], 0), {}, "`components`"),
        (([1.0, 2.0], 2), {"covariance": "diag"}, "'diagonal'"),
        (([1.0, 2.0], 2), {"initial": df.GaussianMixture([1], [0], 1)}, "`initial`"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        df.fit_mixture(*arguments, key=KEY, **options)
