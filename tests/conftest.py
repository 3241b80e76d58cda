import jax
import matplotlib
import pytest

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
# The tests are short runs, whose time goes to compiling.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of live executables would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def float32():
    """Run as on Colab, with float64 switched off."""
    with jax.enable_x64(False):
        yield
