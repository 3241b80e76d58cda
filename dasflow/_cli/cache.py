"""The command line's use of JAX's persistent cache."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache


@contextlib.contextmanager
def cached_compiling() -> Iterator[None]:
    """Keep compiled code for the next run, unless the user has told JAX where to keep it."""
    config: Any = jax.config
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder, wait = Path(home, "dasflow"), config.jax_persistent_cache_min_compile_time_secs
    with contextlib.suppress(OSError):  # without it, runs only start more slowly
        folder.mkdir(parents=True, exist_ok=True)
    if config.jax_compilation_cache_dir is not None or not os.access(folder, os.W_OK):
        yield
        return
    _use_cache(str(folder), 0)
    try:
        yield
    finally:
        _use_cache(None, wait)


def _use_cache(folder: str | None, least_seconds: float) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    compilation_cache.reset_cache()
