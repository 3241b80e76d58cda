"""A model owns its arrays."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import dasflow as df


def aligned(values):
    """XLA shares the memory of an array that starts on a multiple of 64 bytes."""
    values, room = np.asarray(values, float), np.zeros(np.size(values) + 8)
    start = -room.ctypes.data % 64 // 8
    view = room[start : start + values.size].reshape(values.shape)
    view[...] = values
    return view


def test_changing_an_array_after_a_model_took_it_changes_nothing():
    A, mean, u, R = map(aligned, (0.5 * np.eye(2), [1, 2], [1, 1, 1], [1, 1]))
    observation = df.Observation(lambda t, x, u: u * x, R)
    model = df.Model(
        df.Linear(A), observation, df.Gaussian(mean, 0.0), inputs=df.Inputs([0, 1, 2], u)
    )
    for array in (A, mean, u, R):
        array *= 7
    result = df.assimilate(df.Kalman(), model, [1], [[0, 0]])
    assert_allclose(result.log_likelihood, stats.norm.logpdf(0, [0.5, 1.0]).sum())


def test_a_network_owns_its_arrays():
    given = [aligned([1.0, 2.0]) for _ in range(4)]
    network = df.Network(*given)
    for array in given:
        array *= 7
    for kept in (network.row_times, network.places[:, 0], network.values, network.errors):
        assert kept.tolist() == [1, 2]
