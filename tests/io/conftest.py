import warnings

import pytest
from numpy.testing import assert_array_equal

import dasflow as df


@pytest.fixture
def read(tmp_path):
    """Reads text in which " / " ends a line. Its printed layout must give the same table."""

    def read(text, **options):
        file = tmp_path / "data"
        file.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        data = df.read_observations(file, **options)
        _, is_printed, layout = repr(data).partition("\nLayout: ")
        if is_printed:
            with warnings.catch_warnings(action="ignore"):
                again = df.read_observations(file, **eval(f"dict({layout})"))
            assert_array_equal(again.times, data.times)
            assert_array_equal(again.values, data.values)
            assert (again.names, again.layout) == (data.names, data.layout)
        return data

    return read
