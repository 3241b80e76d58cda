"""Fit scores of the user's own to one run."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arguments.functions import call
from ..._distributions.ensemble import plain_of
from ..._distributions.structured import seen_through
from ..._errors import ArgumentError
from ..._filters.base import Filter
from ..._jax.dependence import reads_first
from ..._jax.recording import recording_of
from ..._jax.trees import is_traced
from ..._model.flat import FlatModel
from ..._model.model import state_shape
from ..._model.resolution import check_time_resolution, typical_step
from ..._structures.layout import Layout
from ..cycling.cycle import first_estimate
from .objectives import Cycle, Objective, is_ours


def scores_for(
    scores: dict[str, Objective],
    filter: Filter,
    model: FlatModel,
    key: PRNGKeyArray,
    *,
    edges: Any,
    entries: int,
    has_truth: bool,
) -> dict[str, Objective]:
    """Functions of a `Cycle` of flat states. The user's are recorded as they compute now.

    Args:
        scores: by name.
        filter: the run's filter.
        model: its model.
        key: its key.
        edges: its start and its times. A score must not read them if its precision blurs them.
        entries: the size of each observation.
        has_truth: whether its cycles hold one.
    """
    own = [name for name, score in scores.items() if not is_ours(score)]
    if not own:
        return scores
    x: Any = state_shape(model)
    scalar, y = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((), (entries,)))
    state = plain_of(first_estimate.shapes(filter, model, key))
    example: Any = Cycle(scalar, y, x if has_truth else None, state, x, x, scalar)  # type: ignore[arg-type]
    scores = scores | {name: _recorded(scores[name], example, model.layout) for name in own}

    def readers() -> list[str]:
        return [name for name in own if _reads_time(scores[name], example)]

    if not is_traced(edges):
        check_time_resolution(edges[1:], typical_step(edges), x.dtype, readers)
    return scores


def _recorded(objective: Objective, example: Cycle, layout: Layout | None) -> Objective:
    def of_flat(cycle: Cycle) -> Float[Array, ""]:
        dtype = cycle.mean.dtype
        if layout is not None:
            cycle = cycle._replace(
                truth=None if cycle.truth is None else layout.unflatten(cycle.truth, 0.0),
                state=seen_through(layout, cycle.state),
                mean=layout.unflatten(cycle.mean, 0.0),
                variance=layout.unflatten(cycle.variance, 0.0),
            )
        value = jnp.asarray(call(objective, "objective(cycle)", cycle), dtype)
        if value.size != 1:
            raise ArgumentError(
                f"An objective must return a scalar, but returned shape {value.shape}."
            )
        return value.reshape(())

    return recording_of(of_flat, example, owner=objective)


def _reads_time(score: Objective, example: Cycle) -> bool:
    return reads_first(lambda t, cycle: score(cycle._replace(t=t)), example.t, example)
