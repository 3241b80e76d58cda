"""Find out which way round an operator lays its result, which has no labels to say so."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import ArgumentError
from ..._jax.trees import cast, is_traced
from ..._structures.alignment import counterpart, paired_dims
from ..._structures.fields import field_of
from ..._structures.layout import Layout
from ..._structures.leaves import Leaf
from ..._structures.matching import positions_of
from ..._timeline.interval import Moment

# How much each entry of an observation changes when some variables of a flat state do.
Response = Callable[[np.ndarray], np.ndarray | None]


def response_of(observation: Any, inputs: tuple[int, ...] | None, dtype: Any) -> Response:
    """That of a flat observation. It gives None where the operator's settings are traced."""

    def response(is_moved: np.ndarray) -> np.ndarray | None:
        with jax.ensure_compile_time_eval(), jax.debug_nans(False):
            one, observe = jnp.ones((), dtype), cast(observation, dtype)
            when = Moment(one, None if inputs is None else jnp.ones(inputs, dtype), one)
            when = observe.moment_or_time(when)
            ys = [observe(when, jnp.asarray(0.4 + k * is_moved, dtype)) for k in (0, 0.3)]
        return None if is_traced(ys) else np.nan_to_num(np.abs(np.subtract(*ys)))

    return response


def follows_data(slots: Any, state: Layout, response: Response, what: str) -> bool:
    """Whether the operator already puts its result in the data's order, and not in the state's.

    Args:
        slots: a DataArray in the state's order, which holds each value's position in the data.
        state: the layout of the state.
        response: that of the entries which the data fill.
        what: the data's name in messages.
    """
    given = slots.values.ravel()
    differing, votes = np.flatnonzero(given != np.arange(given.size)), set()
    for slot in np.unique(differing[[0, differing.size // 3, -1]]) if differing.size else ():
        index = np.unravel_index(slot, slots.shape)
        change = response(np.concatenate([_near(leaf, slots, index) for leaf in state.leaves]))
        if change is not None and change.size == given.size and change.any():
            is_strong = change >= change.max() / 2
            votes.add("state" if is_strong[slot] else "data" if is_strong[given[slot]] else "")
    if "" in votes or len(votes) > 1:
        raise ArgumentError(
            f"{what} has its cells in another order than the state, and the operator moves cells "
            "too, so they cannot be matched. Order them as the operator's result is, and pass its "
            "`.values`."
        )
    return votes == {"data"}


def _near(leaf: Leaf, slots: Any, index: tuple[Any, ...]) -> np.ndarray:
    """Which of a leaf's variables have the labels of one slot."""
    if leaf.field is None:
        return np.zeros(leaf.size, bool)
    theirs, tests = field_of(slots), []
    for ours in leaf.field.coordinates:
        if (other := counterpart(ours, theirs.coordinates)) is not None:
            label = theirs.spread(other, slots.shape)[index]
            found = positions_of(leaf.field.spread(ours, leaf.shape), label, ours.role)
            tests.append(found.reshape(leaf.shape) >= 0)
    for dim, name in paired_dims(leaf.field, theirs).items():
        if leaf.field.axis(dim) is None or theirs.axis(name) is None:
            along = np.indices(leaf.shape)[leaf.field.dims.index(dim)]
            tests.append(along == index[theirs.dims.index(name)])
    is_near = np.all(tests, axis=0) if tests else np.zeros(leaf.shape, bool)
    return leaf.flatten(is_near, "the probe", 0, broadcast=True) > 0
