"""Devices, processes, threads and compiled code."""

import os
import socket
import subprocess
import sys

import jax
import jax.random as jr
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import dasflow as df

SHARDED = """
import re, sys
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
if sys.argv[1:]:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), initialization_timeout=60,
                               coordinator_bind_address=sys.argv[1])
from jax.sharding import Mesh, NamedSharding, PartitionSpec
import dasflow as df

n, key, ts = 1024, jax.random.key(0), 0.05 * np.arange(1, 4)
rng = np.random.default_rng(0)
start, ys = rng.normal(size=n).astype("float32"), rng.normal(size=(3, n // 2))
split = NamedSharding(Mesh(np.array(jax.devices()), ["x"]), PartitionSpec("x"))
filter = df.LETKF(12, 1.02, localisation=df.Localisation(4.0, range(n), period=n))

def model(mean):
    observation = df.Observation(df.Select(range(0, n, 2)), 1.0)
    return df.Model(df.ODE(df.systems.Lorenz96(), 0.05), observation, df.Gaussian(mean, 1.0))

whole = df.assimilate(filter, model(start), ts, ys, key=key)
sharded = model(jax.make_array_from_callback((n,), split, lambda index: start[index]))
result = df.assimilate(filter, sharded, ts, ys, key=key)
for shard in result.state.estimate.particles.addressable_shards:
    assert shard.data.shape == (12, n // 4)
    np.testing.assert_allclose(shard.data, whole.state.estimate.particles[shard.index], atol=1e-4)
np.testing.assert_allclose(result.log_likelihood, whole.log_likelihood, rtol=1e-5)

if not sys.argv[1:]:
    run = jax.jit(lambda key: df.assimilate(filter, sharded, ts, ys, key=key).state.estimate)
    code = run.lower(key).compile().as_text()
    exchanges = re.findall(r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)", code)
    shapes = [shape for line in exchanges for shape in re.findall(r"f32\\[([\\d,]+)\\]", line)]
    largest = max(np.prod([int(side) for side in shape.split(",")]) for shape in shapes)
    assert largest < 12 * n // 8, sorted(set(shapes))
"""


def started(*arguments):
    command = [sys.executable, "-c", SHARDED, *arguments]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment)


def assert_all_succeed(processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=140)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


def test_a_state_split_over_devices_stays_split_and_only_edges_are_exchanged():
    assert_all_succeed([started()])


def test_the_same_over_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    assert_all_succeed([started(address, str(rank)) for rank in range(2)])


def test_a_record_of_another_length_traces_nothing_and_blocks_equal_one_scan():
    traces, key = [], jr.key(0)

    def step(t, x):
        traces.append(t)
        return 0.9 * x

    model = df.Model(df.Map(step, 0.5), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
    ts, ys = np.arange(1, 601), np.random.default_rng(0).normal(size=600)
    save = df.Save(states=True, every=7)
    df.assimilate(df.EnKF(5), model, ts[:20], ys[:20], key=key, save=save)
    traces.clear()
    blocks = df.assimilate(df.EnKF(5), model, ts, ys, key=key, save=save)
    assert not traces
    whole = jax.jit(lambda: df.assimilate(df.EnKF(5), model, ts, ys, key=key, save=save))()
    assert_allclose(blocks.mean, whole.mean, atol=1e-5)  # normal draws are rounded as float32
    assert_allclose(blocks.states.particles, whole.states.particles, atol=1e-5)


@pytest.mark.parametrize("fails", [False, True])
def test_lapack_has_one_thread_during_a_run_and_its_own_number_after(fails):
    def counts():
        found = threadpoolctl.threadpool_info()
        return {library["num_threads"] for library in found if library["user_api"] == "blas"}

    during = set()

    def step(t, x):
        jax.debug.callback(lambda: during.update(counts()))
        return x + (np.nan if fails else 0)

    model = df.Model(df.Map(step), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
    with threadpoolctl.threadpool_limits(2, "blas"):
        result = df.assimilate(df.ETKF(3), model, [1, 2], [0, 0], key=jr.key(0), throw=False)
        assert during == {1} and counts() == {2} and result.ok != fails
