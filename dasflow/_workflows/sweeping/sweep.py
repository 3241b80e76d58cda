"""Run a grid of settings, each several times, and score the runs."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._errors import ArgumentError, Status
from ..._filters.base import Filter
from ..._model.model import Model, blank_state, for_compiling
from ..._model.schedule import Schedule
from ..._model.simulate import draw_twin
from ..._numerics.arguments import POSITIVE, is_traced, random_key, setting, size
from ..._numerics.memory import bytes_of, device_memory
from ..._numerics.trees import replace
from ..paths.lookup import Setup
from ..running.driver import Cycles, first_estimate, run_cycles, starting_from
from ..running.keeping import Save
from ..running.objectives import SCORES, Objective, objective_of
from ..running.progress import progress_bar
from ..running.record import check_burn_in, check_pair, key_for, make_cycles, records_of
from ..running.tables import is_table, unpack
from .batches import Batches
from .checkpoint import Checkpoint, Table
from .grid import Group, axes_of, groups_of

if TYPE_CHECKING:
    import xarray

_ALWAYS = ("log_likelihood", "status", "failed_at")


class _Twins(NamedTuple):
    """How to draw the data. Without a model, each setting draws from its own."""

    model: Model | None
    schedule: Schedule | None
    initial: Array | None


def sweep(
    filter: Filter,
    model: Model,
    ts: Any,
    ys: Any = None,
    *,
    grid: Mapping[str, Any] | None = None,
    repeats: int | None = None,
    key: PRNGKeyArray | None = None,
    truth: Any = None,
    scores: Sequence[str] | Mapping[str, str | Objective] | None = None,
    burn_in: int = 0,
    initial: Any = None,
    resimulate: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Run every combination of the settings in `grid`, `repeats` times each.

    All settings see the same data and random numbers. Repeat r splits `fold_in(key, r)` into a
    key for `simulate` and one for `assimilate`. The runs use all devices, those of other hosts
    too after `jax.distributed.initialize()`, or else all cores. Real-valued axes compile once.

    Args:
        filter: the filter that the grid varies.
        model: the model that the grid varies. Twins are drawn from it as it is given.
        ts: the observation times.
        ys: observations for all repeats, or a (repeat, time, obs) array. None draws twins.
        grid: values by dotted path, such as {"filter.members": [20, 40]}. Objects, whole filters
            among them, can be named: {"filter": {"enkf": EnKF(40), "agm": AGM(40)}}.
        repeats: the number of runs of each setting. The default is one for each record.
        key: a PRNG key.
        truth: the true states, arranged like `ys`.
        scores: any of "rmse", "spread", "crps" and "coverage" (of the 90% interval), or a dict
            that may also hold functions of a `Cycle`. The default is the first two.
        burn_in: the number of cycles at the start that the scores and the likelihood leave out.
        initial: the twins' true start. By default it is drawn from the prior.
        resimulate: draw the twins from each setting's own model.
        checkpoint: a file that keeps the finished runs. The same call goes on from it.
        memory: the bytes that runs may take on one device. The default is half of its memory.
        progress: show a progress bar with the time left.

    Returns:
        Each score's time mean, the `log_likelihood`, the `status` and `failed_at`, with one
        dimension for each path and `repeat`. A failed run has NaN scores.
    """
    check_pair(filter, model)
    if ys is None and is_table(ts):
        ts, ys, _ = unpack(ts, None, model)
    if is_traced((filter, model, ys, key)):
        raise ArgumentError("`sweep` cannot run inside jit, vmap or grad. Map `assimilate` there.")
    if ys is None and truth is not None or ys is not None and (initial is not None or resimulate):
        raise ArgumentError("`truth` goes with `ys`, and `initial` and `resimulate` without them.")
    key = random_key(key, "`sweep`") if ys is None else key_for(filter, key)
    axes, objectives = axes_of(grid or {}), _objectives(scores, ys is None or truth is not None)
    initial = None if initial is None else setting(initial, "initial", ndim=(0, 1))
    records = [] if ys is None else records_of(ts, ys, truth)
    repeats = max(len(records), 1) if repeats is None else size(repeats, "repeats")
    shapes = {np.shape(unpack(*record[:2])[1]) for record in records}
    if len(records) not in (0, 1, repeats) or len(shapes) > 1:
        raise ArgumentError(
            f"`ys` must be one record, or {repeats} of one shape: one for each repeat."
        )
    budget = device_memory() // 2 if memory is None else int(setting(memory, "memory", POSITIVE))
    burn_in, resimulate = size(burn_in, "burn_in", minimum=0), bool(resimulate)

    shape = (*(len(axis.values) for axis in axes.values()), repeats)
    count, groups = math.prod(shape), groups_of(Setup(filter, model), axes)
    table: Table = {name: np.full(count, np.nan) for name in (*objectives, "log_likelihood")}
    table |= {name: np.full(count, -1, np.int32) for name in ("status", "failed_at")}
    store = None
    if checkpoint is not None:
        settings: dict[str, Any] = {
            "filter": filter,
            "model": model,
            "repeats": repeats,
            "burn_in": burn_in,
        }
        settings |= {"grid": [[path, *axis] for path, axis in axes.items()], "scores": objectives}
        settings |= {"key": jr.key_data(key), "initial": initial, "resimulate": resimulate}
        settings["data"] = [_inputs(model, model, ts, records, None, False)[0], model.t0]
        store = Checkpoint(checkpoint, settings, model)
        table = store.restore(table)

    with progress_bar(
        count, "sweep", "run", shown=progress, done=int(np.sum(table["status"] >= 0))
    ) as bar:
        for group in groups:
            places = (group.indices[:, None] * repeats + np.arange(repeats)).ravel()
            if np.all(table["status"][places] >= 0):
                continue
            first = eqx.combine(jax.tree.map(lambda x: x[0], group.varying), group.shared)
            data = _inputs(
                replace(first.model, _t0=model._t0, _unit=model._unit, names=model.names),
                model,
                ts,
                records,
                initial,
                resimulate,
            )
            check_burn_in(burn_in, data[0].numbers.shape[-1])
            batches = _batches(group, first, *data, key, objectives, repeats, burn_in, budget)
            for runs, outputs in batches.run(table["status"][places] >= 0):
                bar.update(int(np.sum(table["status"][places[runs]] < 0)))
                for name, values in outputs.items():
                    table[name][places[runs]] = values
                if store is not None:
                    store.store(table)

    import xarray

    coordinates = {path: axis.labels for path, axis in axes.items()} | {
        "repeat": list(range(repeats))
    }
    variables = {
        name: (tuple(coordinates), table[name].reshape(shape)) for name in (*objectives, *_ALWAYS)
    }
    dataset = xarray.Dataset(variables, coordinates)
    dataset["status"].attrs = {
        "flag_values": list(map(int, Status)),
        "flag_meanings": " ".join(Status.__members__),
    }
    return dataset


def _objectives(scores: Any, has_truth: bool) -> dict[str, Objective]:
    if scores is None:
        scores = ("rmse", "spread") if has_truth else ("spread",)
    scores = [scores] if isinstance(scores, str) else scores
    pairs = (
        list(scores.items())
        if isinstance(scores, Mapping)
        else [(getattr(s, "__name__", s), s) for s in scores]
    )
    names = [name for name, score in pairs if callable(score) or name not in _ALWAYS]
    if len({*names, *_ALWAYS}) < len(names) + len(_ALWAYS):
        raise ArgumentError(f"`scores` needs distinct names, none of {_ALWAYS}. Give a dict.")
    return {
        name: objective_of(s, "scores", SCORES, has_truth) for name, s in pairs if name in names
    }


def _inputs(
    model: Model, given: Model, ts: Any, records: list[Any], initial: Any, resimulate: bool
) -> tuple[Cycles, _Twins | None]:
    """The records' cycles, stacked, or cycles that wait for twins and how to draw those."""
    if records:
        each = [make_cycles(model, *record[:2], truth=record[2])[0] for record in records]
        each = [replace(cycles, has_gaps=any(c.has_gaps for c in each)) for cycles in each]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each), None
    cycles, clocks = make_cycles(model, ts, np.zeros(np.size(ts)))
    if resimulate:
        return cycles, _Twins(None, None, initial)
    schedule = make_cycles(given, ts, cycles.ys)[0].schedule
    return cycles, _Twins(for_compiling(given), schedule, initial)


def _batches(
    group: Group,
    first: Setup,
    cycles: Cycles,
    twins: _Twins | None,
    key: PRNGKeyArray,
    objectives: dict[str, Objective],
    repeats: int,
    burn_in: int,
    budget: int,
) -> Batches:
    kind = jr.key_impl(key)

    def run(shared: Any, index: Int[Array, ""]) -> dict[str, Array]:
        fixed, varying, cycles, twins, key_data, objectives = shared
        filter, model = eqx.combine(jax.tree.map(lambda x: x[index // repeats], varying), fixed)
        data_key, key = jr.split(jr.fold_in(jr.wrap_key_data(key_data, impl=kind), index % repeats))
        if twins is None:
            cycles = jax.tree.map(lambda x: x[index % repeats % len(x)], cycles)
        else:
            source, schedule = (model, cycles.schedule) if twins.model is None else twins[:2]
            truth, ys = draw_twin(source, schedule, data_key, twins.initial)
            # A twin that blew up must fail, not pass for missing data.
            cycles = replace(cycles, ys=jnp.where(jnp.isfinite(ys), ys, jnp.inf), truth=truth)
        start = starting_from(first_estimate(filter, model, key))
        end, fields = run_cycles(filter, model, start, cycles, key, save=Save(), scores=objectives)
        is_ok = end.status == Status.OK.value
        return {name: jnp.mean(values[burn_in:]) for name, values in fields["scores"].items()} | {
            "log_likelihood": jnp.where(
                is_ok, jnp.sum(fields["log_likelihoods"][burn_in:]), -jnp.inf
            ),
            "status": end.status,
            "failed_at": jnp.where(is_ok, -1, end.completed),
        }

    state, x = eqx.filter_eval_shape(first_estimate, *first, key), blank_state(first.model)
    guess = 30 * bytes_of(state) + 3 * cycles.numbers.shape[-1] * (x.nbytes + 64)
    shared = group.shared, group.varying, cycles, twins, jr.key_data(key), objectives
    return Batches(
        run, shared, group.indices.size * repeats, bytes_of(state) // x.itemsize, guess, budget
    )
