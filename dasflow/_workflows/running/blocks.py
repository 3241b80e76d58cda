"""Run a record in blocks of one size, so that a record of any length uses one compiled cycle."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._jax.memory import bytes_of, check_memory
from ..._jax.trees import replace
from .cycles import Cycles
from .driver import Carry
from .keeping import THINNED, Save

# A block's outputs take about this many numbers, and it has at most this many cycles.
_NUMBERS, _MOST_CYCLES = 2**16, 256
ADVICE = "Thin it with Save(every=), or run it in parts with `state=`."


def run_in_blocks(
    run: Callable[[Carry, Cycles, Any], tuple[Carry, dict[str, Any]]],
    carry: Carry,
    cycles: Cycles,
    save: Save,
    numbers: int,
) -> tuple[Carry, dict[str, Any]]:
    """`run(carry, block, count)` does the first `count` cycles of a block, of `numbers` each."""
    total, every = cycles.numbers.size, save.every
    if total == 1 and cycles.table is None:  # online use, where joining would cost the most
        return run(carry, cycles, None)
    size = every * max(min(_NUMBERS // numbers, _MOST_CYCLES) // every, 1)
    table = cycles.table
    if table is not None:
        table = jax.tree.map(lambda x: _padded(x, 0, 1 << (len(x) - 1).bit_length()), table)
    leaves, structure = jax.tree.flatten(replace(cycles, table=None))
    parts: list[dict[str, Any]] = []
    for start in range(0, total, size):
        block = replace(
            jax.tree.unflatten(structure, [_padded(x, start, size) for x in leaves]), table=table
        )
        carry, fields = run(carry, block, np.int32(min(size, total - start)))
        if not parts and total > size:
            check_memory(bytes_of(fields) * total / size, "The result", ADVICE)
        parts.append(fields)

    def joined(name: str) -> Any:
        rows = -(-total // every) if name in THINNED else total
        return jax.tree.map(lambda *blocks: _first_rows(blocks, rows), *(p[name] for p in parts))

    return carry, jax.device_put({name: joined(name) for name in parts[0]})


def _padded(rows: Any, start: int, size: int) -> np.ndarray:
    part = np.asarray(rows)[start : start + size]
    if len(part) == size:
        return part
    padded = np.zeros((size, *part.shape[1:]), part.dtype)
    padded[: len(part)] = part
    return padded


def _first_rows(blocks: tuple[jax.Array, ...], rows: int) -> Any:
    """Joined on the host, where a new length compiles nothing."""
    first = blocks[0]
    if jax.dtypes.issubdtype(first.dtype, jax.dtypes.prng_key):
        return jax.numpy.concatenate(blocks)[:rows]
    host = np.asarray(first) if len(blocks) == 1 else np.concatenate(blocks)
    return host[:rows]
