"""The fit of a quadratic to a rough loss, on losses whose lowest point is known."""

import numpy as np
from numpy.testing import assert_allclose

from dasflow._workflows.tuning.paraboloid import lowest_paraboloid


class Bowl:
    """Lowest at (2, 2), unless a cliff rises before that. It counts its runs."""

    size, low, high = 2, np.full(2, -np.inf), np.full(2, np.inf)

    def __init__(self, cliff):
        self.cliff, self.runs = cliff, 0

    def loss(self, x):
        self.runs += 1
        return 5 * np.sum((x - 2) ** 2) + 1e4 * (x[0] > self.cliff)

    def inside(self, x):
        return x


def test_a_cliff_before_the_lowest_point_is_not_taken_for_noise():
    assert lowest_paraboloid(Bowl(cliff=1.5), np.ones(2)) is None


def test_such_a_cliff_can_end_the_fit_early():
    hasty, patient = Bowl(cliff=1.5), Bowl(cliff=1.5)
    assert lowest_paraboloid(hasty, np.ones(2), stops_at_cliff=True) is None
    lowest_paraboloid(patient, np.ones(2))
    assert hasty.runs < patient.runs / 2


def test_a_far_cliff_leaves_the_fit_exact():
    found = lowest_paraboloid(Bowl(cliff=5.0), np.ones(2), stops_at_cliff=True)
    assert_allclose(found.x, [2, 2], atol=1e-9)
    assert_allclose(found.hessian, 10 * np.eye(2), atol=1e-9)
