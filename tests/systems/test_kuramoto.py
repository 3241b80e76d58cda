import jax
import jax.random as jr
import numpy as np
from scipy.integrate import solve_ivp

import dasflow as df


def test_exponential_steps_converge_to_a_stiff_solvers_answer():
    system, x = df.systems.KuramotoSivashinsky(32, 22.0), np.arange(32) * np.pi / 16
    start = np.cos(x) * (1 + np.sin(x))
    exact = solve_ivp(jax.jit(system), (0, 4), start, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    errors = []
    for dt in (0.1, 0.025):
        model = df.Model(
            df.ODE(system, dt, system.solver), df.Observation(noise=1.0), df.Gaussian(start, 0.0)
        )
        errors.append(np.abs(df.simulate(model, [4.0], key=jr.key(0))[0][0] - exact).max())
    assert errors[1] < errors[0] / 4**3 < 1e-4
