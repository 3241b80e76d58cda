"""Every filter solves the same law, whatever the solver."""

import diffrax
import jax.random as jr
import numpy as np
import pytest
from judges import assert_unbiased
from numpy.testing import assert_allclose

import dasflow as df

KEY, NOISE = jr.key(0), df.Observation(noise=1.0)
PID = diffrax.PIDController(rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("solver", "growth"),
    [
        (diffrax.Tsit5(), 0.32),
        (diffrax.GeneralShARK(), 0.32),
        (diffrax.ItoMilstein(), 0.0),
        (diffrax.LeapfrogMidpoint(), 0.0),
    ],
)
def test_gmm_do_solves_the_solvers_law(solver, growth):
    """Geometric Brownian motion in the first variable, which the one mode follows."""
    sde = df.SDE(lambda t, x: 0 * x, lambda t, x: np.array([0.8, 0]) * x, 0.005, solver)
    model = df.Model(sde, NOISE, df.Gaussian([1.0, 0.0], [1e-6, 0]))
    result = df.forecast(df.GMMDO(4000, 1), model, [1.0], key=KEY)
    assert_unbiased(result.state.estimate.particles[:, 0], np.exp(growth))


@pytest.mark.parametrize(
    "solver", [diffrax.ShARK(), diffrax.SRA1(), diffrax.SEA(), diffrax.SPaRK()]
)
def test_kalman_runs_on_stochastic_runge_kutta_solvers(solver):
    model = df.Model(df.SDE(lambda t, x: -x, 1.0, 0.01, solver), NOISE, df.Gaussian(1.0, 0.0))
    result = df.forecast(df.Kalman(), model, [1.0])
    exact = np.exp(-1), (1 - np.exp(-2)) / 2
    assert_allclose([result.mean[0, 0], result.variance[0, 0]], exact, rtol=0.01)  # dt, at order 1


def growing(solver, **options):
    sde = df.SDE(lambda t, x: -x, lambda t, x: 0.5 * x, 0.1, solver, **options)
    return df.Model(sde, NOISE, df.Gaussian([1.0, 1.0], 0.0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: growing(diffrax.ShARK()), "ShARK.*does not depend on the state.*GeneralShARK"),
        (
            lambda: growing(diffrax.HalfSolver(diffrax.SRA1()), stepsize_controller=PID),
            "SRA1.*GeneralShARK",
        ),
        (lambda: growing(diffrax.Tsit5(), stepsize_controller=PID), "cannot adapt.*SPaRK"),
        (lambda: growing(diffrax.HalfSolver(diffrax.Euler()), stepsize_controller=PID), "adapt"),
        (lambda: growing(diffrax.Kvaerno3()), "implicit.*Heun"),
        (lambda: df.ODE(lambda t, x: -x, 0.1, diffrax.EulerHeun()), "stochastic equations only"),
        (lambda: df.ODE(lambda t, x: -x, 0.1, diffrax.ShARK()), "stochastic equations only"),
    ],
)
def test_a_solver_that_cannot_take_the_equation_is_named(make, message):
    with pytest.raises(df.ArgumentError, match=message):
        df.simulate(make(), [1.0], key=KEY)


@pytest.mark.parametrize("solver", [diffrax.SPaRK(), diffrax.HalfSolver(diffrax.ItoMilstein())])
def test_the_advised_adaptive_solvers_run(solver):
    truth, _ = df.simulate(growing(solver, stepsize_controller=PID), [1.0], key=KEY)
    assert np.all(truth > 0)
