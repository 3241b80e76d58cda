"""Refuse work that cannot fit in memory, before any of it is done."""

import functools
import math
import os
from pathlib import Path
from typing import Any

import jax

from .._errors import ArgumentError


@functools.cache
def device_memory() -> int:
    """The bytes that one device has. For a CPU, the machine's or its container's."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")]
    if not limits[0] and hasattr(os, "sysconf"):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        container = Path("/sys/fs/cgroup/memory.max")
        if container.exists() and container.read_text().strip().isdigit():
            limits.append(int(container.read_text()))
    return min(limit or 2**40 for limit in limits)


def bytes_of(tree: Any) -> int:
    """The size of the arrays in a tree, which may be tracers or shapes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def check_memory(needed: float, what: str, advice: str, limit: int | None = None) -> None:
    limit = device_memory() if limit is None else limit
    if needed > limit:
        raise ArgumentError(
            f"{what} needs about {needed / 1e9:,.3g} GB, but there are only "
            f"{limit / 1e9:,.3g} GB. {advice}"
        )
