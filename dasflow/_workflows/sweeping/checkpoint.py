"""A sweep's finished runs on disk, with enough of its settings to refuse another sweep's."""

import dataclasses
import hashlib
import inspect
import json
import os
import sys
import types
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from ..._errors import ArgumentError
from ..._files import atomic
from ..._model.model import Model, dtype_of
from ..._numerics.trees import cast

FORMAT_VERSION = 1

Table = dict[str, np.ndarray]


class Checkpoint:
    """An .npz file with one array for each score, and a JSON header. The first process owns it.

    Settings are compared one by one, and only where both sides have them, so a release that adds
    a setting still opens older files.
    """

    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any], model: Model):
        self.path, self.settings = Path(path).expanduser(), dict(_described(settings, ""))
        self.probe = _probe(model)

    def restore(self, table: Table) -> Table:
        """The stored table, or the given one if there is no file yet."""
        problem: Exception | None = None
        columns = list(table)
        if jax.process_index() == 0:
            try:
                table = self._read(table) if self.path.exists() else table
                self.store(table)  # a path that cannot be written fails now, not after a batch
            except (ArgumentError, OSError) as error:
                problem = error
        if jax.process_count() > 1:
            failed, table = multihost_utils.broadcast_one_to_all((problem is not None, table))
            if failed and problem is None:
                problem = ArgumentError("The first process could not use the `checkpoint`.")
        if problem is not None:
            raise problem
        return {name: np.array(table[name]) for name in columns}

    def store(self, table: Table) -> None:
        if jax.process_index() == 0:
            header = {"version": FORMAT_VERSION, "settings": self.settings, "columns": list(table)}
            with atomic(self.path) as draft, draft.open("wb") as file:
                np.savez(file, *table.values(), header=json.dumps(header), probe=self.probe)

    def _read(self, blank: Table) -> Table:
        advice = "Give another path, or delete it to start again."
        try:
            with np.load(self.path, allow_pickle=False) as file:
                header, probe = json.loads(str(file["header"])), file["probe"]
                version, stored = header["version"], header["settings"]
                table = {name: file[f"arr_{k}"] for k, name in enumerate(header["columns"])}
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ArgumentError(
                f"`checkpoint` {self.path} is not a sweep's file. {advice}"
            ) from None
        if version > FORMAT_VERSION:
            raise ArgumentError(f"{self.path} has format {version}. Upgrade dasflow to open it.")
        changed = [name for name, text in self.settings.items() if stored.get(name, text) != text]
        if probe.shape != self.probe.shape or not np.allclose(probe, self.probe, 1e-5, 0, True):
            changed.append("the model's equations")
        if changed or set(table) != set(blank):
            raise ArgumentError(
                f"`checkpoint` {self.path} is from a sweep that differs in "
                f"{', '.join(changed[:5]) or 'its scores'}. {advice}"
            )
        return table


def _described(value: Any, path: str) -> Any:
    """Pairs of a path and a text, for everything in `value`."""
    if isinstance(value, jax.tree_util.Partial):
        value = {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    code = _code_of(value)
    if code:  # bytecode can be compared only within one version of Python
        yield f"{path} (its code, in {sys.implementation.cache_tag})", _digest(code.encode())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield path, type(value).__name__
        names = (f.name for f in dataclasses.fields(value) if f.compare)
        children: Any = ((name, getattr(value, name, None)) for name in names)
    elif isinstance(value, dict | list | tuple):
        children = list(value.items() if isinstance(value, dict) else enumerate(value))
        if path:
            yield path, f"{len(children)} entries"
    else:
        if eqx.is_array(value) or isinstance(value, bytes):
            is_key = eqx.is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value) if is_key else value)
            yield path, _digest(f"{array.shape}{array.dtype}".encode() + array.tobytes())
        else:
            yield (
                path,
                getattr(value, "__qualname__", type(value).__name__)
                if callable(value)
                else repr(value),
            )
        return
    for name, child in children:
        yield from _described(child, f"{path}.{name}".lstrip("."))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _code_of(value: Any, depth: int = 3) -> str:
    """The code of a user's function or of a user's module's methods, and the numbers it reads."""
    if isinstance(value, types.CodeType):
        inner = (
            _code_of(c, depth) or repr(c) for c in value.co_consts if not isinstance(c, frozenset)
        )
        return f"{value.co_code.hex()}{value.co_names}{list(inner)}"
    package = (getattr(value, "__module__", None) or "").split(".")[0]
    if depth == 0 or package in ("dasflow", "diffrax", "equinox", "jax", "numpy"):
        return ""
    if isinstance(value, eqx.Module):
        methods = (
            m for name, m in vars(type(value)).items() if name == "__call__" or name[:2] != "__"
        )
        return "".join(_code_of(inspect.unwrap(getattr(m, "method", m)), depth) for m in methods)
    if not isinstance(value, types.FunctionType):
        return ""
    read = [cell.cell_contents for cell in value.__closure__ or ()] + list(value.__defaults__ or ())
    read += [value.__globals__.get(name) for name in value.__code__.co_names]
    numbers = [x for x in read if isinstance(x, int | float) or eqx.is_array(x)]
    called = (_code_of(x, depth - 1) for x in read)
    return f"{_code_of(value.__code__, depth)}{list(_described(numbers, ''))}{list(called)}"


def _probe(model: Model) -> np.ndarray:
    """The model's functions at one point, which shows a change that their code does not."""
    model = cast(model, dtype_of(model))
    dynamics, observation, mean = model.dynamics, model.observation, model.prior.mean
    x = mean + np.cos(np.arange(mean.size) ** 2).astype(mean.dtype) * jnp.sqrt(model.prior.variance)
    t = jnp.asarray(model.t0 + 0.37, mean.dtype)
    of_state = [getattr(dynamics, name, None) for name in ("drift", "fn", "diffusion")]
    of_time = [getattr(dynamics, "matrix", None), dynamics.noise, observation.noise]
    values = [fn(t, x) for fn in (*of_state, observation) if callable(fn)]
    values += [fn(t) for fn in of_time if callable(fn)]
    return np.concatenate([np.ravel(value)[:1000] for value in values]).astype(float)
