"""`ParticleFilter` and its gradient beside pypomp's, in float32. Needs `pip install pypomp`.

Both resample in every cycle, on pypomp's linear Gaussian model with two variables.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dasflow as df
from dasflow._compat import enable_x64

from .common import header, race, row

CYCLES = 200
MATRIX, Q, R = np.array([[0.9, 0.2], [-0.2, 0.9]]), 0.1 * np.eye(2), 0.5 * np.eye(2)


def compare(members: int) -> None:
    from pypomp import functional
    from pypomp.models.linear_gaussian import lg

    pomp = lg(CYCLES, MATRIX, np.eye(2), Q, R)
    struct, keys, ys = pomp.to_struct(), jr.split(jr.key(0), 1), np.asarray(pomp.ys)
    theta = pomp.theta.to_jax_array(pomp.canonical_param_names)
    named = pomp.par_trans.to_est(dict(zip(pomp.canonical_param_names, theta[0], strict=True)))
    unbounded = jnp.array([[named[name] for name in pomp.canonical_param_names]])

    def ours(parameters: tuple[jax.Array, ...]) -> jax.Array:
        matrix, Q, H, R = parameters
        model = df.Model(df.Linear(matrix, Q), df.Observation(H, R), df.Gaussian(jnp.zeros(2), Q))
        filter, ts = df.ParticleFilter(members, threshold=1.0), np.arange(1, CYCLES + 1)
        return df.assimilate(filter, model, ts, ys, key=keys[0]).log_likelihood

    parameters = tuple(map(jnp.asarray, (MATRIX, Q, np.eye(2), R)))
    value, gradient = jax.jit(ours), jax.jit(jax.grad(ours))
    their_value = jax.jit(lambda x: functional.pfilter(struct, x, members, keys[None])["logLik"])
    their_gradient = jax.jit(jax.grad(lambda x: functional.mop(struct, x, members, 1.0, keys)[0]))
    runs = [
        lambda: value(parameters),
        lambda: their_value(theta),
        lambda: gradient(parameters),
        lambda: their_gradient(unbounded),
    ]
    times = race(runs, 7)[1]
    likelihoods = f"{runs[0]():.1f} and {runs[1]().item():.1f}"
    row(members, f"{times[1] / times[0]:.2f}", f"{times[3] / times[2]:.2f}", likelihoods)


if __name__ == "__main__":
    header("Particles", "pypomp's time over ours", "The same for the gradient", "Log-likelihoods")
    with enable_x64(False):
        for members in (1000, 10_000):
            compare(members)
