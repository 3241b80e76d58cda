"""Every verb on random combinations of features. `DASFLOW_PROBLEMS=300` draws more of them."""

import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import LAST, PERIOD, Problem

import dasflow as df
from dasflow._compat import enable_x64

FILTER = df.ExtendedKalman()


@pytest.fixture(params=range(int(os.environ.get("DASFLOW_PROBLEMS", 6))))
def problem(request):
    drawn = Problem(request.param)
    with enable_x64(bool(drawn.x64)):
        yield drawn


def assert_close(problem, ours, exact):
    # Angles reach 100, and an outlier's log-likelihood some thousands.
    tolerance = 1e-8 if problem.x64 else 3e-4
    assert_allclose(ours, exact, rtol=tolerance, atol=tolerance, err_msg=repr(problem))


def assert_moments(problem, ours, means, covs):
    errors = np.array(problem.vector(ours.mean)) - means
    if problem.angle:
        errors[..., 0] = (errors[..., 0] + PERIOD / 2) % PERIOD - PERIOD / 2
    assert_close(problem, errors, 0)
    assert_close(problem, problem.vector(ours.variance), np.einsum("...ii->...i", covs))


def test_every_verb_agrees_with_the_joint_gaussian(problem, tmp_path):
    model, record = problem.model(), problem.records[-1]
    inputs = problem.inputs_of(record)
    filtered = [[x[t] for x in problem.given(record, k + 1)] for k, t in enumerate(record.ts)]
    means, covs = map(np.array, zip(*filtered, strict=True))
    smoothed = problem.given(record, len(record.ts))

    def run(verb):
        if not problem.traced:
            return verb(FILTER, model, *problem.data(record), inputs=inputs)
        return jax.jit(
            lambda ys: verb(FILTER, model, *problem.data(record, values=ys), inputs=inputs)
        )(problem.values(record))

    result = run(df.assimilate)
    assert_moments(problem, result, means, covs)
    assert_close(problem, result.log_likelihoods, problem.log_likelihoods(record))
    assert_moments(problem, run(df.smooth), *(x[record.ts] for x in smoothed))

    truth = smoothed[0][record.ts]
    rmse = np.sqrt(np.mean((means - truth) ** 2, axis=1)).mean()
    assert_close(problem, df.scores.rmse(result, problem.truth(record, truth)), rmse)

    first = df.assimilate(FILTER, model, *problem.data(record, slice(2)), inputs=inputs)
    df.save(first, tmp_path / "first.nc")
    state = df.load(tmp_path / "first.nc").state
    rest = df.assimilate(
        FILTER, model, *problem.data(record, slice(2, None)), inputs=inputs, state=state
    )
    assert_moments(problem, rest, means[2:], covs[2:])

    each = [problem.log_likelihoods(one, robust=True) for one in problem.records]
    data = map(list, zip(*map(problem.data, problem.records), strict=True))
    all_inputs = list(map(problem.inputs_of, problem.records)) if problem.inputs else None
    assert_close(problem, df.loss(FILTER, model, *data, inputs=all_inputs), -np.mean(each))

    if problem.sensors != "network":  # which neither of these follows
        later = df.forecast(FILTER, model, problem.times([LAST]), state=rest.state, inputs=inputs)
        assert_moments(problem, later, *(x[LAST:] for x in smoothed))
        check_kernel(problem, df.kernel(FILTER, model), problem.records[0])


def check_kernel(problem, kernel, record):
    state, ys = kernel.init(), problem.values(record)
    step = jax.jit(kernel.step) if problem.traced and not problem.dates else kernel.step
    for k, t in enumerate(record.ts):
        state, info = step(state, problem.times(t)[()], ys[k])
        assert_moments(problem, info, *(x[t] for x in problem.given(record, k + 1)))
