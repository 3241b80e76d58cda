import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from judges import draw_mixture, kalman_update, mixture_update, random_cov, sliced_distance
from numpy.testing import assert_allclose

import dasflow as df
from dasflow._distributions.mixture import factored_mixture
from dasflow._filters.flow.bridge import Pairs
from dasflow._filters.flow.exchange import Seen

KEY = jr.key(0)


def random_problem(seed, n, components, observed, width=1.0, noise=4.0):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(components, 3.0))
    means = 2 * rng.normal(size=(components, n))
    covs = np.array([width**2 * random_cov(rng, n) for _ in means])
    H, R = rng.normal(size=(observed, n)) / np.sqrt(n), noise * random_cov(rng, observed)
    return weights, means, covs, H, R, H @ means[0] + rng.normal(size=observed)


@pytest.mark.parametrize(
    ("flow", "n"),
    [
        (df.Reich(), 3),
        (df.Reich(marginal=True), 1),
        (df.Nannuru(), 3),
        (df.Bridge(), 1),
        (df.Bridge(), 3),
    ],
)
def test_continuity_equation(flow, n):
    """∂ log π / ∂s + ∇·u + u·∇ log π = 0, along a path from the prior to the posterior."""
    weights, means, covs, H, R, y = problem = random_problem(1, n, 3, min(n, 2))
    prior = factored_mixture(df.GaussianMixture(weights, means, covs))
    measurement = df.Observation(H, R).measure(y, jnp.zeros(n))
    if isinstance(flow, df.Bridge):
        pairs = Pairs(prior, prior.update(measurement)[0])
        mixture_at, velocity = pairs.at, pairs.velocity
    else:
        seen = Seen.of(prior, measurement)
        mixture_at = lambda s: seen.at(s).mixture  # noqa: E731
        velocity = lambda s, x: sum(flow.fields(seen.at(s), x, None))  # noqa: E731

    @jax.jit
    @jax.vmap
    def residual(s, x):
        by_s, by_x = jax.grad(lambda s, x: mixture_at(s).log_prob(x), (0, 1))(s, x)
        u = lambda x: velocity(s, x[None])[0]  # noqa: E731
        return by_s, jnp.trace(jax.jacfwd(u)(x)) + u(x) @ by_x

    x = draw_mixture(np.random.default_rng(0), weights, means, covs, 20)
    change, divergence = residual(jnp.linspace(0.05, 0.95, 20), x)
    assert_allclose(change, -divergence, atol=1e-8)
    ends = jax.jit(jax.vmap(lambda s: mixture_at(s).log_prob(x)))(jnp.array([0.0, 1.0]))
    assert_allclose(ends[0], prior.log_prob(x), atol=1e-9)
    assert_allclose(
        ends[1], df.GaussianMixture(*mixture_update(*problem)[:3]).log_prob(x), atol=1e-9
    )


@pytest.mark.parametrize(
    ("filter", "n", "tolerance"),
    [
        (df.EGMF(12, df.EM(1)), 3, 1e-9),
        (df.EGMF(12, df.EM(1)), 30, 1e-9),
        (
            df.EGMF(
                12,
                df.EM(1),
                df.Bridge(
                    solver=diffrax.Tsit5(), stepsize_controller=diffrax.PIDController(1e-6, 1e-6)
                ),
            ),
            6,
            1e-5,
        ),
        (df.EGMF(12, df.EM(1), df.Reich(solver=df.RK4(), student=True)), 3, 1e-5),
        (df.EGMF(12, df.EM(1), df.Nannuru(solver=df.RK4())), 3, 1e-5),
        (df.EGMF(12, df.EM(1), df.Nannuru(1000, refit=True)), 6, 3e-3),  # Euler: error ∝ Δs
        (df.ContinuousEnKF(12, steps=16), 30, 1e-5),
    ],
)
def test_one_component_gives_the_kalman_analysis(filter, n, tolerance):
    _, means, covs, H, R, y = random_problem(2, n, 1, 2)
    x = draw_mixture(np.random.default_rng(0), [1.0], means, covs, 12)
    posterior, info = df.analyse(
        filter, x, df.Observation(H, R), y, key=KEY, return_diagnostics=True
    )
    mean, cov, evidence = kalman_update(x.mean(axis=0), np.cov(x.T), H, R, y)
    assert_allclose(posterior.mean, mean, atol=tolerance)
    assert_allclose(posterior.cov, cov, atol=tolerance)
    assert_allclose(info["log_likelihood"], evidence)


@pytest.mark.parametrize(
    ("flow", "judge"),
    [
        (df.ContinuousEnKF(20), df.ETKF(20)),
        (df.ContinuousEnKF(20, perturb=True), df.EnKF(20)),
    ],
)
def test_continuous_enkf_ends_at_the_discrete_one_however_precise_the_observation(flow, judge):
    x = np.random.default_rng(0).normal(size=(20, 3))
    for noise in (1.0, 1e-8):
        arguments = x, df.Observation(df.Select([0, 2]), noise), [0.5, -1.0]
        ours, theirs = (df.analyse(f, *arguments, key=KEY) for f in (flow, judge))
        assert np.all(np.abs(ours.particles - theirs.particles) < 0.01 * np.sqrt(theirs.variance))


@pytest.mark.parametrize(
    ("n", "components", "observed", "width", "noise"),
    [
        (1, 3, 1, 1.0, 4.0),
        (1, 3, 1, 1e-3, 4.0),
        (2, 5, 2, 1.0, 4.0),
        (2, 5, 2, 1e-3, 4.0),  # far-apart narrow modes
        (10, 5, 4, 1.0, 4.0),
        (10, 5, 4, 0.05, 0.01),  # posterior weights near zero
    ],
)
def test_bridge_is_within_sampling_noise_of_the_exact_posterior(
    n, components, observed, width, noise
):
    rng, ours, exact = np.random.default_rng(0), [], []
    for seed in range(6):
        weights, means, covs, H, R, y = problem = random_problem(
            seed, n, components, observed, width, noise
        )
        posterior = mixture_update(*problem)[:3]
        reference = draw_mixture(rng, *posterior, 20_000)
        filter = df.EGMF(2000, df.GaussianMixture(weights, means, covs))
        x = draw_mixture(rng, weights, means, covs, 2000)
        moved = df.analyse(filter, x, df.Observation(H, R), y, key=KEY).particles
        ours.append(sliced_distance(moved, reference, 10))
        exact.append(
            [sliced_distance(draw_mixture(rng, *posterior, 2000), reference, 10) for _ in range(12)]
        )
    scores = (ours - np.mean(exact, axis=1)) / np.std(exact, axis=1, ddof=1)
    assert scores.mean() < 4.5 / np.sqrt(6)


@pytest.mark.parametrize(
    "flow",
    [df.Bridge(), df.Reich(cutoff=100.0), df.Reich(cutoff=100.0, student=True)],
)
def test_reichs_single_step_moves_mass_between_modes(flow):
    experiment = df.experiments.reich_single_step()
    x = experiment.model.prior.sample(4000, key=KEY)
    arguments = x, experiment.model.observation, np.pi
    moved, info = df.analyse(
        df.EGMF(4000, flow=flow, paths=4), *arguments, key=KEY, return_diagnostics=True
    )
    exact = experiment.model.prior.condition(*arguments[1:]).sample(40_000, key=KEY)
    enkf = df.analyse(df.EnKF(4000), *arguments, key=KEY)
    assert (
        sliced_distance(moved.particles, exact, 1) < sliced_distance(enkf.particles, exact, 1) / 3
    )
    assert_allclose(info["paths"][np.array([0, 4])], [x, moved.particles])


def test_perturbed_reich_flow_has_the_kalman_variance():
    x = np.random.default_rng(0).normal(size=(4000, 1))
    filter = df.EGMF(4000, df.EM(1), df.Reich(solver=df.RK4(), perturb=True))
    moved = df.analyse(filter, x, df.Observation(noise=1.0), 1.0, key=KEY)
    assert_allclose(moved.variance, x.var() / (1 + x.var()), rtol=4.5 * np.sqrt(2 / 4000))
    assert np.corrcoef(x.T, moved.particles.T)[0, 1] < 0.8  # √½, where without perturbing it is 1


def test_nonlinear_operator_is_linearised_at_each_mode():
    prior = df.GaussianMixture([0.5, 0.5], [-2.0, 2.2], 0.01)
    observation = df.Observation(lambda t, x: x**2, 0.3)
    model = df.Model(df.Linear(1.0), observation, prior)
    exact = df.assimilate(df.GridFilter(-4, 4, 801), model, [0.0], [4.0])
    result = df.assimilate(df.EGMF(4000), model, [0.0], [4.0], key=KEY)
    assert_allclose(result.mean, exact.mean, atol=4.5 * np.sqrt(exact.variance[0, 0] / 4000))
