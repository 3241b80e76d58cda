import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import central_difference, mixture_update, random_cov
from numpy.testing import assert_allclose
from scipy.linalg import expm

import dasflow as df
from dasflow._distributions.mixture import factored_mixture
from dasflow._filters.mixture.maximum_entropy import nearest_with_moments

KEY = jr.key(0)
RNG = np.random.default_rng(0)
A, FACTOR, MEAN = 0.5 * RNG.normal(size=(8, 8)), RNG.normal(size=(3, 8)), RNG.normal(size=8)


def model_of(dynamics, factor=FACTOR, noise=1.0):
    observation = df.Observation(df.Select([0, 3]), noise)
    return df.Model(dynamics, observation, df.FactoredGaussian(MEAN, factor))


def forecast(filter, model, ts=(0.0, 1.0)):
    return df.forecast(filter, model, np.array(ts), key=KEY, save=df.Save(states=True))


@pytest.mark.parametrize(
    ("modes", "options"),
    [
        (3, {}),
        (5, {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-9, 1e-9)}),
    ],
)
def test_linear_system_is_exact_also_with_a_singular_covariance(modes, options):
    filter = df.GMMDO(40, modes, df.EM(1), scale=np.arange(1.0, 9))
    states = forecast(filter, model_of(df.ODE(lambda t, x: A @ x, dt=0.005, **options))).states
    assert_allclose(states.particles[1], states.particles[0] @ expm(A).T, atol=1e-6)
    X = states.modes[1] / filter.scale
    assert_allclose(X @ X.T, np.eye(modes), atol=1e-12)


def test_quadratic_path_equals_the_general_one():
    lorenz = df.systems.Lorenz96()
    drifts = lorenz, df.Quadratic(lambda t, x: lorenz(t, x)), lambda t, x: lorenz(t, x)
    filter = df.GMMDO(600, 4, df.EM(1))
    cheap, declared, general = (
        forecast(filter, model_of(df.ODE(f, 0.02)), [0.3]).states for f in drifts
    )
    assert_allclose(cheap.particles, general.particles, atol=1e-7)
    assert_allclose(declared.particles, general.particles, atol=1e-7)


def test_a_false_claim_to_be_quadratic_is_refused():
    with pytest.raises(ValueError, match="third derivative"):
        model_of(df.ODE(df.Quadratic(lambda t, x: x**3), 0.1))


def test_modes_adapt_to_the_variance():
    dynamics = df.ODE(df.systems.Lorenz96(), 0.02)
    filter, ts = df.GMMDO(200, 7, df.EM(1), truncation=1e-3), np.array([0.02, 2.0])
    states = forecast(filter, model_of(dynamics, 0.3 * FACTOR[:1]), ts).states
    active = (np.var(states.coefficients, axis=1) > 0).sum(axis=1)
    assert active[0] == 2 and active[1] > 3


@pytest.mark.parametrize(
    ("diffusion", "solver", "second_moment"),
    [
        (np.eye(8)[0] * 0.5, None, 1.25),
        (lambda t, x: 0.5 * x, None, np.exp(0.25)),
        (lambda t, x: 0.5 * x, diffrax.Heun(), np.exp(0.5)),
    ],
)
def test_noise_inside_the_subspace_has_the_right_law(diffusion, solver, second_moment):
    prior = df.FactoredGaussian(np.eye(8)[0], 1e-3 * np.eye(8)[:1])
    model = df.Model(
        df.SDE(lambda t, x: 0 * x, diffusion, 0.02, solver), df.Observation(noise=1.0), prior
    )
    squares = forecast(df.GMMDO(8000, 1, df.EM(1)), model, [1.0]).states.particles[0, :, 0] ** 2
    assert abs(squares.mean() - second_moment) < 4.5 * squares.std() / np.sqrt(8000)


def test_subspace_analysis_equals_conditioning_in_the_full_space():
    phi = df.GaussianMixture([1, 2], [[-3, 0, 1], [3, 0, 0]], 1.0).sample(20_000, key=KEY)
    x, H, y = MEAN + phi @ FACTOR, RNG.normal(size=(2, 8)), np.array([0.3, -0.2])
    fitted, R = df.fit_mixture(phi, df.EM(2, tolerance=1e-9), key=KEY), 40 * random_cov(RNG, 2)
    full = fitted.weights, MEAN + fitted.means @ FACTOR, FACTOR.T @ fitted.covs @ FACTOR
    *posterior, evidence = mixture_update(*map(np.asarray, full), H, R, y)
    exact = df.GaussianMixture(*posterior)
    filter = df.GMMDO(20_000, 3, df.EM(2, tolerance=1e-9))
    moved, info = df.analyse(filter, x, df.Observation(H, R), y, key=KEY, return_diagnostics=True)
    assert_allclose(moved.mean, exact.mean, atol=1e-5)
    assert_allclose(info["log_likelihood"], evidence, atol=1e-5)
    assert_allclose(moved.variance, exact.variance, rtol=4.5 * np.sqrt(2 / 20_000))
    assert info["components"] == 2 and info["modes"] == 3


def test_gradient_through_the_do_equations():
    def loss(forcing):
        model = model_of(df.ODE(df.systems.Lorenz96(forcing), 0.05, noise=0.01))
        filter = df.GMMDO(30, 3, df.EM(1))
        return df.assimilate(filter, model, [0.1, 0.2], np.ones((2, 2)), key=KEY).log_likelihood

    assert_allclose(jax.grad(loss)(8.0), central_difference(loss, 8.0), rtol=1e-5)


@pytest.mark.parametrize(
    ("mean", "sd"), [([0.9, 0.5], 0.01), ([0.0, 0.0], 3.0), ([-4.0, 2.0], 0.5)]
)
def test_maximum_entropy_prior_has_the_moments_and_the_climates_shape(mean, sd):
    climate = df.GaussianMixture(
        [1, 2], [[-1, 0], [1, 0.5]], [0.02 * np.eye(2), 0.05 * random_cov(RNG, 2)]
    )
    factor = sd * jnp.array([[1.0, 0.5], [0.0, 0.8]])
    found = jax.jit(nearest_with_moments)(factored_mixture(climate), jnp.array(mean), factor)
    assert_allclose(found.mean, mean, atol=1e-7)
    assert_allclose(found.cov, factor.T @ factor, rtol=1e-6)
    # The log of the density ratio is quadratic, so its Hessian is the same everywhere.
    curvature = jax.jit(jax.hessian(lambda x: found.log_prob(x) - climate.log_prob(x)))
    assert_allclose(curvature(jnp.zeros(2)), curvature(jnp.array([0.1, 0.3])), rtol=1e-5, atol=1e-6)
