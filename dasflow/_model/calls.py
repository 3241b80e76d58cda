"""Call a user's function in the terms that it was written in."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments.functions import call, signature_of
from .._errors import ArgumentError
from .._jax.recording import Recording, holds_users_code, is_users_class, recording_of
from .._jax.trees import built
from .._numerics.covariance import Covariance, as_covariance
from .._structures.layout import Layout, flat_covariance, is_tree, named_leaves
from .._timeline.interval import Moment

EXTRAS = ("u", "dt", "key")
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class Frame(NamedTuple):
    """The user's terms: the state's layout, and the shape of a row of inputs."""

    layout: Layout | None = None
    inputs: tuple[int, ...] | None = None


class OfMoment(eqx.Module):
    """A function of ours, of a `Moment` and of flat states."""

    @property
    @abc.abstractmethod
    def needs(self) -> frozenset[str]:
        """Which of the extras it uses."""


def required(fn: Any) -> list[inspect.Parameter]:
    """The parameters of `fn` that have no default."""
    signature = signature_of(fn)
    parameters = () if signature is None else signature.parameters.values()
    kinds = (*_POSITIONAL, inspect.Parameter.KEYWORD_ONLY)
    return [p for p in parameters if p.default is p.empty and p.kind in kinds]


def needs_of(fn: Any, after: int = 2) -> frozenset[str]:
    """The extras among the parameters of `fn` that follow its first few: `t` and `x`, or `t`."""
    if isinstance(fn, OfMoment):
        return fn.needs
    if not callable(fn):
        return frozenset()
    parameters = required(fn)
    leading = [p.name for p in parameters if p.kind in _POSITIONAL][:after]
    return frozenset(p.name for p in parameters if p.name in EXTRAS and p.name not in leading)


def takes_state(noise: Any) -> bool:
    """Whether a noise is a function of `(t, x)`, not of `t` alone."""
    if isinstance(noise, OfMoment):
        return getattr(noise, "takes_state", False)
    if not callable(noise):
        return False
    names = [p.name for p in required(noise) if p.kind in _POSITIONAL]
    return len(names) > 1 and names[1] not in EXTRAS


def time_of(when: Any) -> Float[Array, ""]:
    return when.t if isinstance(when, Moment) else when


def evaluate(fn: Callable[..., Any], name: str, when: Any, *state: Array) -> Any:
    """`fn` at a `Moment` or a plain time, and at a flat state if it takes one."""
    if isinstance(fn, OfMoment):
        return fn(when, *state)
    return call(fn, f"{name}(t, x)" if state else f"{name}(t)", time_of(when), *state)


def noise_at(noise: Any, when: Any, n: int, name: str, *, definite: bool = False) -> Covariance:
    """The covariance that a `noise_setting` has at a moment, in the dtype of its time."""
    if callable(noise):
        noise = jnp.asarray(evaluate(noise, "noise", when), time_of(when).dtype)
    return as_covariance(noise, n, name, definite=definite)


Returns = Literal["state", "spread", "entries", "array"]


class Adapter(OfMoment):
    """A user's function, which gets structured states and the extras that it asks for.

    Attributes:
        returns: a "state", its "spread" (variances or amplitudes), "entries" of any structure, or
            a plain "array".
    """

    fn: Callable[..., Any]
    name: str = eqx.field(static=True)
    takes_state: bool = eqx.field(static=True)
    returns: Returns = eqx.field(static=True)
    frame: Frame = eqx.field(static=True)

    @property
    def needs(self) -> frozenset[str]:
        return needs_of(self.fn, 1 + self.takes_state)

    @property
    def is_quadratic(self) -> bool:
        return getattr(self.fn, "is_quadratic", False)

    def __call__(self, when: Any, *state: Array) -> Any:
        layout, name = self.frame.layout, f"{self.name}({'t, x' if state else 't'})"
        value = self.as_written(when, *state)
        if self.returns == "entries":
            return flat_entries(value)
        if layout is None or self.returns == "array":
            return value
        if self.returns == "spread":
            return flat_covariance(value, layout, f"The result of `{name}`")
        return layout.flatten(value, f"The result of `{name}`")

    def as_written(self, when: Any, *state: Array) -> Any:
        """The function's own result."""
        layout = self.frame.layout
        given = state if layout is None else [layout.unflatten(x, 0.0) for x in state]
        extras = _extras(when, self.needs, self.frame.inputs, self.name)
        name = f"{self.name}({'t, x' if state else 't'})"
        return call(self.fn, name, time_of(when), *given, **extras)


def adapted(fn: Any, name: str, frame: Frame, returns: Returns, *, has_state: bool = True) -> Any:
    """`fn` as a function of flat states.

    One that is so already, or is no function, stays as it is.
    """
    if not callable(fn) or isinstance(fn, OfMoment):
        return fn
    needs = needs_of(fn, 1 + has_state)
    if "key" in needs and name != "fn":
        raise ArgumentError(f"`{name}` takes a `key`, but only the `fn` of a Map may draw numbers.")
    is_plain = frame.layout is None and not needs and not (has_state and name == "noise")
    return fn if is_plain else Adapter(fn, name, has_state, returns, frame)


class Recorded(OfMoment):
    """A function of flat states as the operations that it performed. See `Recording`.

    Attributes:
        recording: None if it takes inputs of a shape that is not known. A call then fails.
    """

    recording: Recording | None
    name: str = eqx.field(static=True)
    extras: frozenset[str] = eqx.field(static=True)
    inputs: tuple[int, ...] | None = eqx.field(static=True)
    takes_state: bool = eqx.field(static=True)
    is_quadratic: bool = eqx.field(static=True)

    @property
    def needs(self) -> frozenset[str]:
        return self.extras

    def __call__(self, when: Any, *state: Array) -> Any:
        if self.recording is None:
            raise no_inputs(self.name)
        return self.recording(
            time_of(when), _extras(when, self.extras, self.inputs, self.name), *state
        )


def recorded(
    fn: Any, name: str, frame: Frame, x: jax.ShapeDtypeStruct, *, has_state: bool = True
) -> Any:
    """`fn` as it computes now, for flat states like `x`.

    A module of the user's stays as it is, with its own fields and methods, and so does anything
    that holds no code of theirs.
    """
    needs = needs_of(fn, 1 + has_state)
    is_unfed = "u" in needs and frame.inputs is None
    is_open = is_users_class(type(fn)) or not holds_users_code(fn) or "sites" in needs
    if not callable(fn) or (is_open and not is_unfed) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return fn

    def evaluated(t: Array, extras: dict[str, Array], *state: Array) -> Any:
        return evaluate(fn, name, Moment(t, **extras), *state)

    recording, t = None, jax.ShapeDtypeStruct((), x.dtype)
    if not is_unfed:
        extras = jax.eval_shape(lambda t: _extras(t, needs, frame.inputs, name), t) if needs else {}
        recording = recording_of(evaluated, t, extras, *[x] * has_state, owner=fn)
    return built(
        Recorded,
        recording=recording,
        name=name,
        extras=needs,
        inputs=frame.inputs,
        takes_state=has_state,
        is_quadratic=getattr(fn, "is_quadratic", False),
    )


def awaits_inputs(tree: Any) -> bool:
    """Whether a function in a flat model takes inputs that only a kernel's step will bring."""
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Recorded))
    return any(isinstance(part, Recorded) and part.recording is None for part in parts)


def no_inputs(name: str) -> ArgumentError:
    return ArgumentError(
        f"`{name}` takes `u`, so it needs inputs: Model(..., inputs=Inputs(times, values)), or "
        "`u=` for one step or analysis."
    )


def _extras(
    when: Any, needs: frozenset[str], inputs: tuple[int, ...] | None, name: str
) -> dict[str, Any]:
    """What a function asks for. Questions about shapes come with none: NaN then stands in."""
    when = when if isinstance(when, Moment) else Moment(when)
    if "u" in needs and when.u is None and inputs is None:
        raise no_inputs(name)
    blanks = {
        "u": lambda: jnp.full(inputs or (), jnp.nan, jnp.result_type(when.t)),
        "dt": lambda: jnp.full_like(when.t, jnp.nan),
        "key": lambda: jax.random.key(0),
    }
    return {k: blanks[k]() if getattr(when, k) is None else getattr(when, k) for k in needs}


def flat_entries(value: Any) -> Array:
    """An array or a tree of them as one real vector, in the order of a `Layout`."""
    arrays = [
        jnp.ravel(jnp.asarray(x))
        for x in (named_leaves(value)[0].values() if is_tree(value) else [value])
    ]
    parts = [part for x in arrays for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)
