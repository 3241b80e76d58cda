"""How checkpoints of format 1 described a sweep's functions: by bytecode, and at one point."""

import inspect
import sys
import types
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._jax.digests import digest
from ..._jax.trees import cast
from ..._model.model import Model, dtype_of
from .fingerprint import described, walk


def differences(
    stored: dict[str, str], stored_probe: np.ndarray, settings: dict[str, Any], model: Model
) -> list[str]:
    """What the functions of this sweep show to differ from the stored ones."""
    changed = []
    for path, value in walk(settings):
        name = f"{path} (its code, in {sys.implementation.cache_tag})"
        if name in stored and stored[name] != digest(_code_of(value).encode()):
            changed.append(name)
    probe = _probe(model)
    if stored_probe.shape != probe.shape or not np.allclose(stored_probe, probe, 1e-5, 0, True):
        changed.append("the model's equations")
    return changed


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
    texts = described({str(index): number for index, number in enumerate(numbers)})
    return f"{_code_of(value.__code__, depth)}{list(texts.items())}{list(called)}"


def _probe(model: Model) -> np.ndarray:
    model = cast(model, dtype_of(model))
    dynamics, observation, mean = model.dynamics, model.observation, model.prior.mean
    x = mean + np.cos(np.arange(mean.size) ** 2).astype(mean.dtype) * jnp.sqrt(model.prior.variance)
    t = jnp.asarray(model.t0 + 0.37, mean.dtype)
    of_state = [getattr(dynamics, name, None) for name in ("drift", "fn", "diffusion")]
    of_time = [getattr(dynamics, "matrix", None), dynamics.noise, observation.noise]
    values = [fn(t, x) for fn in (*of_state, observation) if callable(fn)]
    values += [fn(t) for fn in of_time if callable(fn)]
    return np.concatenate([np.ravel(value)[:1000] for value in values]).astype(float)
