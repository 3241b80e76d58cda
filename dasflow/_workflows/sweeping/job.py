"""The runs of a sweep that share one compilation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._filters.base import Filter
from ..._jax.memory import bytes_of
from ..._jax.recording import Recording, recording_of
from ..._jax.trees import replace
from ..._model.flat import FlatModel, flat_model, flat_model_in
from ..._model.model import Model, dtype_of, frame_of, state_shape, state_size
from ..._model.simulate import draw_twin
from ..._numerics.keys import fold_in, split_key
from ..._timeline.timeline import Timeline
from ..cycling.cycle import first_estimate
from ..running.cycles import Cycles, in_one_structure, make_cycles
from ..running.driver import LoopOptions, loop_from, run_cycles
from ..running.objectives import Objective
from ..running.own_scores import scores_for
from ..running.preparing import prepared
from ..running.record import Record
from .grid import Group


class Plan(NamedTuple):
    """What all runs of a sweep have in common.

    Attributes:
        model: the model as it was given.
        records: one for all repeats, or one for each. For twins, one whose values play no part.
    """

    model: Model
    records: list[Record]
    draws_twins: bool
    initial: Array | None
    resimulate: bool
    key: PRNGKeyArray
    objectives: dict[str, Objective]
    repeats: int
    burn_in: int


class Shared(NamedTuple):
    """What every run of a job reads. Jobs whose trees have one structure share compiled code.

    Attributes:
        setup: gives the filter and the flat model of a setting.
        source: the model and the times of twins that are not drawn from a run's own model.
    """

    setup: Recording
    cycles: Cycles
    source: tuple[FlatModel, Timeline] | None
    initial: Array | None
    key_data: Array
    key_kind: str
    objectives: dict[str, Objective]
    draws_twins: bool
    repeats: int
    burn_in: int


class Job:
    """Every repeat of a group's settings.

    Attributes:
        places: where each run stands in the sweep's table.
        numbers: the size of one run's state.
        guess: the bytes that one run is expected to need.
    """

    def __init__(self, group: Group, plan: Plan):
        record, lag = plan.records[0], group.first.filter.looks_back
        self.places = (group.indices[:, None] * plan.repeats + np.arange(plan.repeats)).ravel()
        frame, source = frame_of(group.first.model, record.inputs), None

        def setup(setting: Int[Array, ""]) -> tuple[Filter, FlatModel]:
            varied = jax.tree.map(lambda x: jnp.asarray(x)[setting], group.varying)
            filter, model = eqx.combine(varied, group.shared)
            return filter, flat_model_in(model, frame)

        filter = prepared(*group.first, plan.records, is_fixed=True)
        model, entries = flat_model_in(group.first.model, frame), record.values.shape[1]
        if plan.draws_twins and not plan.resimulate:
            source = (
                flat_model(plan.model, record.inputs),
                make_cycles(plan.model, record)[0].timeline,
            )
        elif plan.draws_twins and record.sites is None:
            entries = model.observation.size(state_shape(model))
        objectives = scores_for(
            plan.objectives,
            filter,
            model,
            plan.key,
            edges=np.append(plan.model.t0, record.times),
            entries=entries,
            has_truth=plan.draws_twins or record.truth is not None,
        )
        self.shared = Shared(
            recording_of(setup, np.int32(0), owner=group.shared),
            stacked_cycles(group.first.model, plan, lag),
            source,
            plan.initial,
            jr.key_data(plan.key),
            str(jr.key_impl(plan.key)),
            objectives,
            bool(plan.draws_twins),
            plan.repeats,
            plan.burn_in,
        )
        state, itemsize = (
            bytes_of(first_estimate.shapes(filter, model, plan.key)),
            dtype_of(model).itemsize,
        )
        self.numbers = state // itemsize
        self.guess = 30 * state + 3 * record.times.size * (state_size(model) * itemsize + 64)


def one_run(shared: Shared, index: Int[Array, ""]) -> dict[str, Array]:
    """One run's row of the table."""
    setting, repeat = jnp.divmod(index, shared.repeats)
    filter, model = shared.setup(setting)
    key = jr.wrap_key_data(shared.key_data, impl=shared.key_kind)
    data_key, key = split_key(fold_in(key, repeat))
    cycles = jax.tree.map(lambda x: x[repeat % len(x)], shared.cycles)
    if shared.draws_twins:
        source, timeline = shared.source or (model, cycles.timeline)
        truth, ys = draw_twin(source, timeline, data_key, shared.initial)
        # A twin that blew up must fail, not pass for missing data.
        cycles = replace(cycles, values=jnp.where(jnp.isfinite(ys), ys, jnp.inf), truth=truth)
    start, keep = (
        loop_from(first_estimate(filter, model, key)),
        LoopOptions(scores=shared.objectives),
    )
    end, fields = run_cycles(filter, model, start, cycles, key, keep, None)
    log_likelihood = jnp.sum(fields["log_likelihoods"][shared.burn_in :])
    return {
        **{name: jnp.mean(values[shared.burn_in :]) for name, values in fields["scores"].items()},
        "log_likelihood": jnp.where(end.carry.is_ok, log_likelihood, -jnp.inf),
        "status": end.carry.status,
        "failed_at": jnp.where(end.carry.is_ok, -1, end.completed),
    }


def stacked_cycles(model: Model, plan: Plan, lag: int = 0) -> Cycles:
    """The cycles of all records, with one more leading axis."""
    each = [make_cycles(model, record, lag=lag)[0] for record in plan.records]
    if plan.draws_twins:
        each = [
            replace(
                c,
                values=np.zeros((c.numbers.size, 1)),
                seen=_rows(plan.records[0]),
            )
            for c in each
        ]
    elif any(cycles.seen is not None for cycles in each):
        each = [
            replace(c, seen=~np.isnan(r.values)) for c, r in zip(each, plan.records, strict=True)
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *in_one_structure(each))


def _rows(record: Record) -> Any:
    """Which entries a twin observes: all, less the padding of a network."""
    return None if record.sites is None else record.sites.is_row
