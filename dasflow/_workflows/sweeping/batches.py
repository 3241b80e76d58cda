"""Run one function over many inputs, on every device or every core."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._numerics.memory import check_memory

# A CPU gains from `vmap` only while the states of a batch stay this small, in numbers.
_CPU_BATCH_NUMBERS = 2**11


def workers() -> int:
    """How many batches run at once on each device: one for each core, for a lone CPU device."""
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Batches:
    """`fn(shared, run)` for the runs 0 to `count` - 1, in equal batches that share one compilation.

    Args:
        fn: returns a tree of scalars.
        shared: what all runs read.
        count: the number of runs.
        numbers: the size of one run's state.
        guess: the bytes that one run is expected to need.
        budget: the bytes that the runs on one device may take together.
    """

    def __init__(
        self,
        fn: Callable[[Any, Any], Any],
        shared: Any,
        count: int,
        numbers: int,
        guess: int,
        budget: int,
    ):
        mesh = Mesh(np.array(jax.devices()), ("run",))
        self.count, self.workers = count, min(workers(), count)
        self._whole, self._split = (NamedSharding(mesh, PartitionSpec(*p)) for p in ((), ("run",)))
        arrays, rest = eqx.partition(shared, eqx.is_array)
        self._shared = jax.tree.map(lambda x: _placed(x, self._whole), arrays)

        def on_device(arrays: Any, runs: jax.Array) -> Any:
            shared = eqx.combine(arrays, rest)
            if runs.size == 1:  # without `vmap`, a branch that is not taken costs nothing
                return jax.tree.map(lambda x: x[None], fn(shared, runs[0]))
            return jax.vmap(lambda run: fn(shared, run))(runs)

        specs: Any = {
            "in_specs": (self._whole.spec, self._split.spec),
            "out_specs": self._split.spec,
        }
        sharded = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)
        jitted = jax.jit(on_device if mesh.size == 1 else sharded, out_shardings=self._whole)

        if jax.process_count() > 1:  # all hosts must compile the same shapes
            budget = int(multihost_utils.process_allgather(np.float32(budget)).min())
        lanes = mesh.size * self.workers
        width = min(-(-count // lanes), budget // (guess * self.workers))
        if jax.default_backend() == "cpu":
            width = min(width, _CPU_BATCH_NUMBERS // numbers)
        while True:
            rounds = -(-count // (lanes * max(width, 1)))
            width = -(-count // (lanes * rounds))  # as few repeated runs as can be
            self.size = width * mesh.size
            self._compiled = jitted.lower(self._shared, self._runs(0)).compile()
            used = getattr(self._compiled.memory_analysis(), "temp_size_in_bytes", 0)
            if used * self.workers <= budget or width == 1:
                break
            width = width * budget // (used * self.workers)
        check_memory(
            used, "One run of this sweep", "Raise `memory`, or use fewer members or cycles.", budget
        )
        self.workers = min(self.workers, budget // max(used, 1))

    def run(self, is_done: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """The runs and the outputs of each batch that has a run left to do."""

        def one(start: int) -> tuple[np.ndarray, Any]:
            runs = np.arange(start, min(start + self.size, self.count))
            outputs = self._compiled(self._shared, self._runs(start))
            return runs, jax.tree.map(lambda x: np.asarray(x)[: runs.size], outputs)

        starts = [
            s for s in range(0, self.count, self.size) if not is_done[s : s + self.size].all()
        ]
        if self.workers == 1:
            yield from map(one, starts)
            return
        pool = ThreadPoolExecutor(self.workers)
        try:
            yield from pool.map(one, starts)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _runs(self, start: int) -> jax.Array:
        runs = np.minimum(np.arange(start, start + self.size, dtype=np.int32), self.count - 1)
        return _placed(runs, self._split)


def _placed(array: Any, sharding: NamedSharding) -> jax.Array:
    """An array that every process holds in full, as one global array."""
    host = np.asarray(array)
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])
