"""Compare what the reader gave with the table that a test wrote."""

import numpy as np
from numpy.testing import assert_array_equal


def assert_table(data, times, columns):
    assert (data.times.dtype.kind == "M") == isinstance(times[0], str)
    assert_array_equal(data.times, np.array(times, data.times.dtype))
    assert data.names == tuple(columns)
    assert_array_equal(data.values.T, list(columns.values()))
