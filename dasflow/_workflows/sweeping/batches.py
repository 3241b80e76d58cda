"""Run one job's runs in batches, on every device or every core."""

import functools
import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._errors import ArgumentError
from ..._jax.memory import check_memory, chosen_device
from .job import Job, one_run

# A CPU gains from `vmap` only while the states of a batch stay this small, in numbers.
_CPU_BATCH_NUMBERS = 2**11
# On an accelerator, batches start with this many runs on each device, and grow to this long.
_FIRST_WIDTH, _BATCH_SECONDS = 8, 60.0


class Batches:
    """A job's runs, in batches of `width` runs on each device.

    Args:
        job: what to run.
        budget: the bytes that the runs on one device may take together.
    """

    def __init__(self, job: Job, budget: int):
        alone = chosen_device()
        devices = jax.devices() if alone is None or jax.process_count() > 1 else [alone]
        mesh = Mesh(np.array(devices), ("run",))
        if mesh.size > 1 and not jax.sharding.get_abstract_mesh().empty:
            raise ArgumentError(
                "`sweep` shares its runs over the devices itself. Call it outside `jax.set_mesh`."
            )
        self._job, self._devices = job, len(devices)
        self._on_cpu = (jax.default_backend() if alone is None else alone.platform) == "cpu"
        self._budget = int(_over_hosts(budget, np.min))
        self._whole, self._split = (NamedSharding(mesh, PartitionSpec(*p)) for p in ((), ("run",)))
        arrays, rest = eqx.partition(job.shared, eqx.is_array)
        self._shared = jax.tree.map(lambda x: _placed(x, self._whole), arrays)
        leaves, structure = jax.tree.flatten(rest)
        self._jitted = _batched(tuple(leaves), structure, mesh)

    def run(self, runs: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """The runs and the outputs of one batch after another."""
        return self._on_cores(runs) if self._on_cpu else self._growing(runs)

    def _on_cores(self, runs: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Small batches, one on each core."""
        workers = min(_cores() if self._devices == 1 else 1, runs.size)
        used = self._compile(_CPU_BATCH_NUMBERS // self._job.numbers, runs.size, workers)
        workers = min(workers, self._budget // max(used, 1))
        batches = np.split(runs, range(self._size, runs.size, self._size))
        if workers == 1:
            yield from map(self._one, batches)
            return
        pool = ThreadPoolExecutor(workers)
        try:
            yield from pool.map(self._one, batches)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _growing(self, runs: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Batches that are timed, and resized until one takes about `_BATCH_SECONDS`."""
        most, compiled_for, quickest = (
            min(_FIRST_WIDTH, runs.size // (2 * self._devices)),
            -1,
            np.inf,
        )
        while runs.size:
            if most != compiled_for:
                start = time.monotonic()
                self._compile(most, runs.size)
                compiled_for, compiling = most, _over_hosts(time.monotonic() - start, np.max)
            start = time.monotonic()
            finished = self._one(runs[: self._size])
            seconds = _over_hosts(time.monotonic() - start, np.max)
            yield finished
            runs, quickest = runs[self._size :], min(quickest, seconds)
            width, factor = self._size // self._devices, _resizing(seconds, quickest)
            is_full = 2 * width <= most  # memory, or the runs that were left, held it back
            pays = runs.size / self._size * seconds > compiling
            if factor < 1 / 2 or (factor > 2 and pays and not is_full):
                most = int(width * factor)

    def _compile(self, most: int, count: int, workers: int = 1) -> int:
        """Compile the widest batch up to `most` that fits. Returns the bytes that it needs."""
        lanes, budget = self._devices * workers, self._budget
        width = min(most, budget // (self._job.guess * workers))
        while True:
            rounds = -(-count // (lanes * max(width, 1)))
            width = -(-count // (lanes * rounds))  # as few repeated runs as can be
            self._size = width * self._devices
            lowered = self._jitted.lower(self._shared, self._padded(np.zeros(1)))
            self._compiled = lowered.compile()
            used = getattr(self._compiled.memory_analysis(), "temp_size_in_bytes", 0)
            if used * workers <= budget or width == 1:
                break
            width = width * budget // (used * workers)
        advice = "Raise `memory`, or use fewer members or cycles."
        check_memory(used, "One run of this sweep", advice, budget)
        return used

    def _one(self, runs: np.ndarray) -> tuple[np.ndarray, Any]:
        outputs = self._compiled(self._shared, self._padded(runs))
        return runs, jax.tree.map(lambda x: np.asarray(x)[: runs.size], outputs)

    def _padded(self, runs: np.ndarray) -> jax.Array:
        padded = np.pad(runs, (0, self._size - runs.size), "edge")
        return _placed(padded.astype(np.int32), self._split)


@functools.lru_cache(maxsize=32)
def _batched(others: tuple[Any, ...], structure: Any, mesh: Mesh) -> Any:
    """The runs of jobs that have these parts beside their arrays. A later sweep finds it again."""

    def on_device(arrays: Any, runs: jax.Array) -> Any:
        shared = eqx.combine(arrays, structure.unflatten(others))
        if runs.size == 1:  # without `vmap`, a branch that is not taken costs nothing
            return jax.tree.map(lambda x: x[None], one_run(shared, runs[0]))
        return jax.vmap(lambda run: one_run(shared, run))(runs)

    whole, split = PartitionSpec(), PartitionSpec("run")
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(
        on_device if mesh.size == 1 else sharded, out_shardings=NamedSharding(mesh, whole)
    )


def _resizing(seconds: float, quickest: float) -> float:
    """By how much to widen a batch that took this long."""
    factor = max(_BATCH_SECONDS, 2 * quickest) / max(seconds, 1e-3)
    # Until an accelerator is full, a wider batch of long runs takes no longer than a narrow one.
    is_free = seconds < 1.25 * quickest and seconds > _BATCH_SECONDS / 2
    return 3.0 if is_free else factor


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _over_hosts(value: float, combine: Any) -> float:
    """One value for all hosts, which must compile the same shapes."""
    if jax.process_count() == 1:
        return value
    return float(combine(multihost_utils.process_allgather(np.float32(value))))


def _placed(array: Any, sharding: NamedSharding) -> jax.Array:
    """An array that every process holds in full, as one global array."""
    host = np.asarray(array)
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])
