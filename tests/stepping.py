"""Loops over a kernel's steps, as a user would write them."""

import jax
from numpy.testing import assert_allclose


def scanned(kernel, ts, ys, key, us=None):
    """The last state, and each step's info."""

    def one(state, row):
        t, y, u = row
        return kernel.step(state, t, y, key=key, u=u)

    return jax.lax.scan(one, kernel.init(key=key), (ts, ys, us))


def assert_equals_run(state, infos, result, tolerance=1e-9):
    """All that the steps gave is what `assimilate` gave."""
    ours = infos.mean, infos.variance, infos.log_likelihood, infos.diagnostics, state.cycles
    theirs = (
        result.mean,
        result.variance,
        result.log_likelihoods,
        result.diagnostics,
        result.state.cycles,
    )
    ends = [(s.estimate.mean, s.estimate.variance, s.time) for s in (state, result.state)]
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=tolerance, atol=tolerance),
        (ours, ends[0]),
        (theirs, ends[1]),
    )
