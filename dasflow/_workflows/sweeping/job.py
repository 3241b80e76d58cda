"""The runs of a sweep that share one compilation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._jax.memory import bytes_of
from ..._jax.trees import replace
from ..._model.boundary import for_compiling
from ..._model.model import Model, blank_state
from ..._model.schedule import Schedule
from ..._model.simulate import draw_twin
from ..paths.lookup import Setup
from ..running.cycles import Cycles, in_one_structure, make_cycles
from ..running.driver import first_estimate, run_cycles, starting_from
from ..running.keeping import Save
from ..running.objectives import Objective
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


class _Shared(NamedTuple):
    """What every run of a job reads."""

    fixed: Setup
    varying: Setup
    cycles: Cycles
    source: tuple[Model, Schedule, Any] | None  # of twins that are not drawn from a run's own model
    initial: Array | None
    key_data: Array
    objectives: dict[str, Objective]


class Job:
    """Every repeat of a group's settings.

    Attributes:
        places: where each run stands in the sweep's table.
        numbers: the size of one run's state.
        guess: the bytes that one run is expected to need.
    """

    def __init__(self, group: Group, plan: Plan):
        self._plan, model = plan, group.first.model
        self.places = (group.indices[:, None] * plan.repeats + np.arange(plan.repeats)).ravel()
        cycles, source = stacked_cycles(model, plan, group.first.filter.looks_back), None
        if plan.draws_twins and not plan.resimulate:
            own = make_cycles(plan.model, plan.records[0])[0]
            source = for_compiling(plan.model, plan.records[0].inputs), own.schedule, own.table
        self.shared = _Shared(
            group.shared,
            group.varying,
            cycles,
            source,
            plan.initial,
            jr.key_data(plan.key),
            plan.objectives,
        )
        state, x = (
            eqx.filter_eval_shape(
                first_estimate,
                group.first.filter,
                for_compiling(model, plan.records[0].inputs),
                plan.key,
            ),
            blank_state(model),
        )
        self.numbers = bytes_of(state) // x.itemsize
        self.guess = 30 * bytes_of(state) + 3 * cycles.numbers.shape[-1] * (x.nbytes + 64)

    def run(self, shared: _Shared, index: Int[Array, ""]) -> dict[str, Array]:
        """One run's row of the table."""
        plan = self._plan
        setting, repeat = jnp.divmod(index, plan.repeats)
        filter, model = eqx.combine(
            jax.tree.map(lambda x: x[setting], shared.varying), shared.fixed
        )
        key = jr.wrap_key_data(shared.key_data, impl=jr.key_impl(plan.key))
        data_key, key = jr.split(jr.fold_in(key, repeat))
        cycles = jax.tree.map(lambda x: x[repeat % len(x)], shared.cycles)
        if plan.draws_twins:
            source, schedule, table = shared.source or (model, cycles.schedule, cycles.table)
            truth, ys = draw_twin(source, schedule, table, data_key, shared.initial)
            # A twin that blew up must fail, not pass for missing data.
            values = jnp.where(jnp.isfinite(ys), ys, jnp.inf)
            cycles = replace(cycles, values=values, truth=truth)
        start = starting_from(first_estimate(filter, model, key))
        end, fields = run_cycles(
            filter, model, start, cycles, key, save=Save(), scores=shared.objectives
        )
        log_likelihood = jnp.sum(fields["log_likelihoods"][plan.burn_in :])
        return {
            **{name: jnp.mean(values[plan.burn_in :]) for name, values in fields["scores"].items()},
            "log_likelihood": jnp.where(end.is_ok, log_likelihood, -jnp.inf),
            "status": end.status,
            "failed_at": jnp.where(end.is_ok, -1, end.completed),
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
                repeats=_again(c),
            )
            for c in each
        ]
    elif any(cycles.seen is not None for cycles in each):
        each = [
            replace(c, seen=~np.isnan(r.values)) for c, r in zip(each, plan.records, strict=True)
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *in_one_structure(each))


def _again(cycles: Cycles) -> Any:
    """The `repeats` of a record in which every row is observed."""
    is_repeat = np.append(False, cycles.schedule.intervals.duration[1:] == 0)
    return is_repeat if is_repeat.any() else None


def _rows(record: Record) -> Any:
    """Which entries a twin observes: all, less the padding of a network."""
    return None if record.sites is None else record.sites.is_row
