"""Describe a sweep well enough to tell it from another, in any process.

There are three descriptions. The *settings* are the values that the user gave, by name. The
*trace* is all that JAX will compute, so nothing escapes it, but it changes with the software. The
*probe* is the model's values along the record, which stands in for it after an upgrade.
"""

import dataclasses
import functools
import importlib.metadata
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.compiling import compiled
from ..._jax.digests import JaxprDigest, array_digest, digest
from ..._model.dynamics.external import External, take_errors
from ..._model.flat import FlatModel
from ..._model.model import dtype_of
from ..._timeline.interval import Moment
from .job import Job, one_run

_PROBED_TIMES = 256


def walk(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """`value` and everything inside it, by dotted path."""
    if isinstance(value, jax.tree_util.Partial):
        value = {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    if path:
        yield path, value
    children: Any = ()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = (field.name for field in dataclasses.fields(value) if field.compare)
        children = ((name, getattr(value, name, None)) for name in names)
    elif isinstance(value, dict | list | tuple):
        children = value.items() if isinstance(value, dict) else enumerate(value)
    for name, child in children:
        yield from walk(child, f"{path}.{name}".lstrip("."))


def described(settings: dict[str, Any]) -> dict[str, str]:
    """A text for each setting. Private fields, which may change, are left to the trace."""
    texts = {}
    for path, value in walk(settings):
        if "._" in path or re.search(r"\.(jump|step)_ts\b", path):
            continue
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            texts[path] = type(value).__name__
        elif isinstance(value, dict | list | tuple):
            texts[path] = f"{len(value)} entries"
        elif eqx.is_array(value) or isinstance(value, bytes):
            texts[path] = array_digest(value)
        elif callable(value):
            texts[path] = getattr(value, "__qualname__", type(value).__name__)
        elif value is None or isinstance(value, int | float | complex | str):
            texts[path] = repr(value)
    return texts


def users_code(settings: dict[str, Any]) -> list[str]:
    """The paths of the functions and modules that are not from dasflow or diffrax."""
    return [
        path.removesuffix(".function")
        for path, value in walk(settings)
        if (callable(value) or isinstance(value, eqx.Module))
        and str(getattr(value, "__module__", "")).split(".")[0]
        not in ("dasflow", "diffrax", "optimistix")
    ]


def software() -> str:
    """What decides a trace, apart from the sweep itself."""
    names = ("jax", "equinox", "diffrax", "lineax")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    return f"dasflow {_own_source()[:12]}, {versions} on {jax.default_backend()}"


@functools.cache
def _own_source() -> str:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return digest(b"".join(file.read_bytes() for file in files))


def trace_digest(job: Job) -> str:
    """A digest of every operation of a run, and of every array that it reads."""
    arrays, rest = eqx.partition(job.shared, eqx.is_array)
    traced = jax.make_jaxpr(lambda *inputs: one_run(eqx.combine(inputs[0], rest), inputs[1]))
    return JaxprDigest([traced(arrays, np.int32(0)), *jax.tree.leaves(arrays)]).text


def probe(model: FlatModel, times: np.ndarray) -> np.ndarray:
    """For each function and for times along the record, a weighted mean and the mean size."""
    picks = np.unique(np.linspace(0, times.size - 1, _PROBED_TIMES).astype(int))
    return np.asarray(_probe(model, times[picks].astype(dtype_of(model))), float).reshape(-1, 2)


@compiled
def _probe(model: FlatModel, times: jax.Array) -> jax.Array:
    mean, spread = model.prior.mean, jnp.sqrt(model.prior.variance)
    functions = [*model.dynamics.functions().values(), *model.observation.functions().values()]

    def pattern(size: int, k: Any = 1) -> jax.Array:
        return jnp.sin((jnp.arange(size) % 97 + 1.0) * k).astype(mean.dtype)

    def at(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        t, k = inputs
        u = None if model.inputs is None else jnp.ones(model.inputs.row_shape, t.dtype)
        when = Moment(t, u, jnp.ones_like(t))
        values = [
            jnp.ravel(fn(when, mean + 2 * spread * pattern(mean.size, k))) for fn in functions
        ]
        return jnp.array([[jnp.mean(v * pattern(v.size)), jnp.mean(jnp.abs(v))] for v in values])

    return jax.lax.map(at, (times, jnp.arange(times.size) % 7 + 1.0))


def probes_agree(a: np.ndarray, b: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return a.shape == b.shape and not np.any(np.abs(a - b) > 1e-4 * a[:, 1:])


def probe_external(model: FlatModel, t: float) -> list[float] | None:
    """Like `probe`, of one step of an `External` model. None if a second call gives another."""
    dynamics, mean = model.dynamics, np.asarray(model.prior.mean)
    if not isinstance(dynamics, External):
        return None
    pattern = np.sin(np.arange(mean.size) % 97 + 1.0)
    x = (mean + np.sqrt(model.prior.variance) * pattern / 2).astype(mean.dtype)[None]
    u: Any = None if model.inputs is None else np.ones(model.inputs.row_shape, mean.dtype)
    when: Any = Moment(np.asarray(t), u, np.asarray(dynamics.dt or 1.0))
    first, second = (dynamics.on_host(x, when, np.zeros(4, np.uint32))[0] for _ in range(2))
    take_errors()
    if not np.array_equal(first, second):
        return None
    return [float(np.mean(first * pattern)), float(np.mean(np.abs(first)))]
