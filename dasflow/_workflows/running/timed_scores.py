"""Check that a score of the user's own does not read a time that the run's precision blurs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._filters.base import Filter
from ..._jax.dependence import reads_first
from ..._jax.trees import is_traced
from ..._model.boundary import for_compiling
from ..._model.model import Model, blank_state, dtype_of, layout_of_model
from ..._model.resolution import check_time_resolution, typical_step
from .driver import first_estimate
from .objectives import Cycle, Objective, evaluate
from .record import Record


def check_scores_clock(
    scores: dict[str, Objective], filter: Filter, model: Model, record: Record, key: PRNGKeyArray
) -> None:
    if is_traced((record.times, model.t0)):
        return

    def reads_time(score: Objective) -> bool:
        shapes, x = (
            eqx.filter_eval_shape(first_estimate, filter, for_compiling(model, record.inputs), key),
            blank_state(model),
        )

        def at(t: Array) -> Array:
            state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
            y = jnp.zeros(record.values.shape[1], x.dtype)
            return evaluate(score, Cycle(t, y, x, state, x, x, x[0]), layout_of_model(model))

        return reads_first(at, x[0])

    times = np.asarray(record.times, float)
    check_time_resolution(
        times,
        typical_step(np.append(model.t0, times)),
        dtype_of(model),
        lambda: [name for name, score in scores.items() if reads_time(score)],
    )
