import gc
import os
import re

import jax
import matplotlib
import pytest

from dasflow._compat import enable_x64

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
# Most tests are short runs, whose time goes to compiling.
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes many small objects. Collecting them less often saves a sixth of the time.
gc.freeze()
gc.set_threshold(100_000, 20, 100)
if jax.__version__.startswith("0.10."):  # later versions have dropped the first flag
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + (
        " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of live executables would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True, scope="session")
def _own_cache_folder(tmp_path_factory):
    """The command line keeps compiled code in the user's, which a test must leave alone."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def float32():
    """Run as on Colab, with float64 switched off."""
    with enable_x64(False):
        yield


# What is most likely to differ between versions of JAX, NumPy, pandas and xarray.
QUICK = re.compile(
    r"test_cli\.py::(?!test_the_demo)|test_(layers|plot|read|agencies|library_versions|store|format2|format3)\.py|README|under_shard_map|checkpoints_resume\[2"
    r"|test_follows_the_kalman_filter\[(Kalman|EnKF|LETKF|ParticleFilter|AGM|EGMF|MixtureFilter"
    r"|LookBack|Var4D|GridFilter)\]"
    r"|test_gradient_of_a_step\w+\[(LETKF|MixtureFilter)\]|test_(recording|ownership|extending|external)\.py"
    r"|test_gets_the_weights_of_unequal_modes|test_modes_come_heaviest_first\w+\[None"
    r"|test_weights\.py|test_a_small_state_learns|checkpoint_of_format_1|test_two_devices_share"
    r"|test_the_gradient_by_weights\w+\[0.5"
    r"|test_kernel\.py::test_(steps_from|an_input|the_models_inputs|unix|a_declared)"
)


# What takes longest to compile, where `make test` checks a main form or a single step.
# `make test-rest` runs these, and so does CI.
SLOW = re.compile(
    r"test_gradient_under_jit_and_vmap\[(?!(Kalman|EnKF|ParticleFilter|LookBack)\])"
    r"|test_gradient_of_a_step\w+\[(ETKF|AGM-repaired|EGMF|ParticleFilter-optimal|MollifiedEnKF"
    r"|ContinuousEnKF|GMMDO|GaussianSum|ExtendedKalmanBucy|RankHistogram|MaximumEntropy"
    r"|MixtureFilter-local|IEnKS|LearnedFilter)"
    r"|test_the_same_over_two_processes|closes_over\[options1|smoothers_on_average\[filter1-None"
    r"|debugging_modes\[filter1|more_than_a_gradient\[optimiser1|bias_the_errors\[window"
    r"|test_gradient_of_a_step\w+\[MixtureFilter-patches|gradient_is_near_that_of_the_exact"
    r"|test_inside_a_wrapper|test_the_demo_finds"
    r"|test_do_spread_on_the_flow|optimisations_that_users_have|test_pair\[(looking_back|sweeping)"
    r"|results_are_sound\[(5_gmm|7_influenza|10_a_filter|bayes)|test_rescues_a_diverged|test_network_in_the_model"
    r"|within_sampling_noise_of_the_exact_posterior\[(1-3-1-1|2-5-2-1|10-5-4-1)\.0"
)


# What runs for longer than it compiles, and so gets XLA's optimisations as users do.
LONG_RUNS = re.compile(
    r"results_are_sound\[(learning|10_a_filter|7_influenza)|test_one_of_many_variances"
    r"|smoothers_on_average\[filter1-None|test_a_local_filter_ends_on_a_bound|test_scoring\.py"
    r"|test_rescues_a_diverged|test_very_many_paths|test_bounded_members_stay_inside"
)


@pytest.fixture(autouse=True)
def _optimised_if_long(request):
    jax.config.update("jax_disable_most_optimizations", not LONG_RUNS.search(request.node.nodeid))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # The tests of a file share compiled code, so one process runs them. Pages share little.
        if not item.get_closest_marker("xdist_group") and item.path.name != "test_docs.py":
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))
        if QUICK.search(item.nodeid):
            item.add_marker(pytest.mark.quick)
        if SLOW.search(item.nodeid):
            item.add_marker(pytest.mark.slow)
