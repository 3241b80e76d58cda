"""Filters and fits as plain arrays, and back into objects that the user's own code builds."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arguments.values import instance
from .._errors import ArgumentError, warn
from .._filters.base import Filter
from .._model.model import Model
from .._workflows.paths.arrays import arrays_of, with_arrays
from .._workflows.paths.lookup import Setup, look_up, range_of, settings_under, with_values
from .._workflows.sweeping.fingerprint import described, walk
from .._workflows.training.trained import Trained
from .._workflows.tuning.parameters import is_path, model_built_by
from .._workflows.tuning.tuned import Tuned


class Weights(NamedTuple):
    """A filter without its code.

    Attributes:
        kind: its class's name.
        members: its number of those, if it has any.
        arrays: by path.
        build: by path, the names of its parts' classes and functions, and its other settings.
    """

    kind: str
    members: int | None
    arrays: dict[str, np.ndarray]
    build: dict[str, str] | None = None


def as_stored(value: Any) -> Any:
    """With `Weights` for its filter, and without its model. Other values stay as they are."""
    if isinstance(value, Filter):
        members = getattr(value, "members", None)
        return Weights(type(value).__name__, members, arrays_of(value), _build_of(value))
    if isinstance(value, Trained):
        return dataclasses.replace(value, filter=as_stored(value.filter))
    if not isinstance(value, Tuned):
        return value
    return dataclasses.replace(
        value,
        filter=as_stored(value.filter),
        model=None,  # type: ignore[arg-type]
        params={k: x if eqx.is_array(x) else arrays_of(x) for k, x in value.params.items()},
        starts=tuple(map(as_stored, value.starts)),
        _optimum=None,
        _log_likelihood=value._known_log_likelihood,
    )


def restored(value: Any, like: Any, source: str) -> Any:
    """The inverse of `as_stored`, given objects of the same structure."""
    if isinstance(value, Tuned):
        return _fit_like(value, like, source)
    if isinstance(value, Trained):
        return dataclasses.replace(value, filter=restored(value.filter, like, source))
    if isinstance(value, Weights):
        return _filter_like(value, like, source)
    if like is not None:
        raise ArgumentError(f"`like` is for filters and fits, but {source} holds neither.")
    return value


def _filter_like(weights: Weights, like: Any, source: str) -> Filter:
    found = type(like).__name__, getattr(like, "members", None)
    if not isinstance(like, Filter) or found != weights[:2]:
        size = "" if weights.members is None else f" with {weights.members} members"
        given = (
            "missing" if like is None else f"a {found[0]}" + f" with {found[1]}" * bool(found[1])
        )
        raise ArgumentError(
            f"{source} holds the numbers of a {weights.kind}{size}, but `like` is {given}. Build "
            "that filter as you did before, and pass it as `like=`."
        )
    for name in sorted(weights.arrays.keys() - arrays_of(like).keys())[:1]:
        raise ArgumentError(f"{source} has {name!r}, but `like` has no place for it.")
    setup = Setup(with_arrays(like, weights.arrays, source), None)  # type: ignore[arg-type]
    _check_build(weights.build or {}, like, source)
    for path in settings_under(setup, "filter"):
        value, allowed = look_up(setup, path), range_of(setup, path)
        if eqx.is_array(value) and np.isfinite(allowed.high) and np.any(value > allowed.high):
            raise ArgumentError(
                f"{source} has {path} = {np.max(value):.4g}, but `like` allows {allowed.high:.4g} "
                "at most. For a radius, raise the `max_radius` of its `Localisation`."
            )
    return setup.filter


def _build_of(filter: Filter) -> dict[str, str]:
    arrays = {path for path, x in walk({"filter": filter}) if eqx.is_array(x) or type(x) is float}
    return {
        path: text for path, text in described({"filter": filter}).items() if path not in arrays
    }


def _check_build(stored: dict[str, str], like: Filter, source: str) -> None:
    """Numbers mean something else in another part. Only what both sides have is compared."""
    parts = dict(walk({"filter": like}))
    for path, text in _build_of(like).items():
        if stored.get(path, text) == text:
            continue
        message = f"{source} has {path} = {stored[path]}, but `like` has {text}."
        if dataclasses.is_dataclass(parts[path]) or not callable(parts[path]):
            raise ArgumentError(f"{message} Build the filter as you did before.")
        warn(f"{message} Unless it is the same function by a new name, the weights do not fit.")


def _fit_like(fit: Tuned, like: Any, source: str) -> Tuned:
    starts = tuple(_fit_like(start, like, source) for start in fit.starts)
    if like is None:
        return dataclasses.replace(fit, filter=None, starts=starts)  # type: ignore[arg-type]
    if not isinstance(like, tuple) or len(like) != 2 or not isinstance(like[0], Filter):
        raise ArgumentError(
            f"{source} holds a fit, so `like` must be the (filter, model) that `tune` was given."
        )
    filter, model = _filter_like(fit.filter, like[0], source), like[1]  # type: ignore[arg-type]
    values = {k: x if isinstance(x, dict) else jnp.asarray(x, float) for k, x in fit.params.items()}
    if callable(model) and not isinstance(model, Model):
        model = model_built_by(model, values)
    elif not all(map(is_path, values)):
        raise ArgumentError(
            f"{source} is a fit of a function `model`, so give `like` that function."
        )
    setup = Setup(filter, instance(model, "like[1]", Model, "Model(dynamics, observation, prior)"))
    for path, value in values.items():
        if isinstance(value, dict) and is_path(path):  # the arrays of a module
            values[path] = with_arrays(look_up(setup, path), value, f"{path} in {source}")
    setup = with_values(setup, {path: values[path] for path in values if is_path(path)})
    return dataclasses.replace(fit, **setup._asdict(), params=values, starts=starts)
