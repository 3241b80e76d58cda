"""Run a filter over a record."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._arguments.values import instance, size
from ..._compat import is_tracing
from ..._data.calendar import as_text
from ..._distributions.structured import flat_of
from ..._errors import ArgumentError, RunError, Status
from ..._filters.base import Filter
from ..._filters.exact.grid import GridFilter
from ..._jax.compiling import compiled
from ..._jax.memory import bytes_of, check_memory
from ..._jax.shards import on_each_shard
from ..._jax.threads import one_blas_thread
from ..._jax.trees import built, is_traced, replace
from ..._measurements.likelihoods import Tabulated
from ..._model.boundary import for_compiling
from ..._model.dynamics.external import take_last_error
from ..._model.model import Model, dtype_of, origin_of, sharding_of, state_size
from ..._model.resolution import check_prior_width
from ..._model.schedule import from_clock
from ..._timeline.inputs import Inputs
from .arguments import check_pair, key_for, largest_side
from .blocks import ADVICE, run_in_blocks
from .cycles import Cycles, make_cycles
from .driver import Carry, first_estimate, run_cycles, starting_from
from .keeping import Save, numbers_kept
from .preparing import prepared
from .record import Record, as_record, unobserved_record
from .result import Result, RunState, check_origin, structured


def assimilate(
    filter: Filter,
    model: Model,
    ts: Any,
    ys: Any = None,
    *,
    key: PRNGKeyArray | None = None,
    state: RunState | None = None,
    save: Save | None = None,
    window: int | None = None,
    throw: bool = True,
    progress: bool = False,
    inputs: Inputs | None = None,
) -> Result:
    """Estimate the state at each time in `ts` from the observations up to that time.

    It is compiled on first use, and works inside `jit`, `vmap` and `grad`.

    Args:
        filter: the filter to run.
        model: the system and how it is observed.
        ts: increasing times, from the model's `t0` on, as numbers or dates. Rows at one time are
            analysed in turn, and inflated once. In place of both `ts` and `ys`, give a
            DataFrame, a DataArray, a `Network` or the result of `read_observations`.
        ys: the observations, one row for each time. NaN marks a missing entry. They may have
            the structure of the operator's result behind the time axis.
        key: a PRNG key. Filters that draw nothing need none.
        state: `result.state` of an earlier call, to go on from there. With the same key, the
            two calls equal one long run.
        save: what to keep beyond means and variances.
        window: stop gradients every this many cycles, which keeps them useful on a chaotic
            model. By default they are exact.
        throw: raise if the run fails. With False, and always under the caller's `jit` (where
            nothing can raise without a host callback), check `result.status`.
        progress: show a progress bar.
        inputs: this record's `Inputs`, in place of the model's.

    Raises:
        ArgumentError: if an argument cannot be used.
        RunError: if the run fails. It names the time and the cause, and holds the partial result.
    """
    check_pair(filter, model)
    options: dict[str, Any] = {"state": state, "window": window, "progress": progress}
    result = run_record(
        filter, model, as_record(model, ts, ys, inputs=inputs), key, save, **options
    )
    return finished(result, filter, throw)


def forecast(
    filter: Filter,
    model: Model,
    ts: Any,
    *,
    key: PRNGKeyArray | None = None,
    state: RunState | None = None,
    throw: bool = True,
    inputs: Inputs | None = None,
    **options: Any,
) -> Result:
    """Predict the state at the times `ts` from `state` (or the prior), with no observations.

    It is `assimilate` with every entry missing, and takes the same options. Unless `save` says
    otherwise it keeps `predictions` of the data, if those take under ten million numbers.
    """
    check_pair(filter, model)
    record = unobserved_record(model, ts, inputs)
    if options.get("save") is None:
        options["save"] = Save(predictions=_can_predict(filter, model, record))
    return finished(run_record(filter, model, record, key, state=state, **options), filter, throw)


def _can_predict(filter: Filter, model: Model, record: Record) -> bool:
    """Whether predictions are cheap, and need nothing that the model may lack."""
    likelihood = model.observation.likelihood
    if likelihood is not None and not isinstance(likelihood, Tabulated):
        return False
    points = max(filter.points) ** state_size(model) if isinstance(filter, GridFilter) else 1
    return getattr(filter, "members", points) * record.values.size < 10**7


def run_record(
    filter: Filter,
    model: Model,
    record: Record,
    key: PRNGKeyArray | None,
    save: Save | None = None,
    *,
    state: RunState | None = None,
    window: int | None = None,
    progress: bool = False,
) -> Result:
    """`assimilate` on a record, with flat states and without raising if the run fails."""
    save = instance(save or _NOTHING_MORE, "save", Save, "Save(states=True)")
    if state is not None:
        instance(state, "state", RunState, "the `.state` of an earlier result")
        check_origin(state, origin_of(model))
    lag = filter.looks_back
    cycles, clocks = make_cycles(model, record, state, lag)
    take_last_error()
    estimate = None if state is None else flat_of(state.estimate)
    filter, key = prepared(filter, model, [record], is_fixed=True), key_for(filter, key)
    options = _Options(save, None if window is None else size(window, "window"), bool(progress))
    carry, fields = _run(
        filter, for_compiling(model, record.inputs), estimate, cycles, key, options
    )
    if save.innovations and cycles.seen is not None:
        with jax.debug_nans(False):  # these mark gaps, not faults
            fields["innovations"] = jnp.where(cycles.seen, fields["innovations"], jnp.nan)
    is_known = not is_traced(fields["variance"]) and sharding_of(model) is None
    if state is None and is_known and not model.observation.is_exact:
        check_prior_width(flat_of(model.prior).variance, fields["variance"])
    done: Any
    clock: Any
    failed_at: Any
    if is_traced(carry.completed):
        done, failed_at = carry.completed, jnp.where(carry.is_ok, -1, carry.completed)
        clock = jnp.asarray(clocks)[done + jnp.arange(lag + 1, dtype=done.dtype)]
    else:
        done = np.asarray(carry.completed)[()]
        clock = clocks[done : done + lag + 1]
        failed_at = np.int32(-1) if done == record.times.size else done
    return built(
        Result,
        times=from_clock(clocks[lag + 1 :]),
        state=built(
            RunState,
            estimate=carry.estimate,
            cycles=cycles.numbers[0] + done,
            _clock=clock.ravel(),
            _origin=origin_of(model),
        ),
        status=carry.status,
        failed_at=failed_at,
        _every=save.every,
        _labels=record.labels,
        **fields,
    )


_NOTHING_MORE = Save()


class _Options(NamedTuple):
    save: Save
    window: int | None
    progress: bool


def _run(
    filter: Filter,
    model: Model,
    estimate: Any,
    cycles: Cycles,
    key: PRNGKeyArray,
    options: _Options,
) -> tuple[Carry, dict[str, Any]]:
    """Known values run block by block. Traced ones, or ones on several devices, run as a whole."""
    n = state_size(model)
    members = getattr(filter, "members", n)
    numbers = numbers_kept(options.save, members, n, cycles.values.shape[1])
    check_memory(numbers * cycles.numbers.size * dtype_of(model).itemsize, "The result", ADVICE)
    if not is_tracing():
        with one_blas_thread(largest_side(filter, model)):
            is_split = sharding_of(model) is not None or not isinstance(cycles.values, np.ndarray)
            if is_split or options.progress or isinstance(estimate, dict):
                return jax.block_until_ready(_whole(filter, model, estimate, cycles, key, options))
            estimate = _first(filter, model, key) if estimate is None else estimate

            def run(carry: Carry, block: Cycles, count: Any) -> tuple[Carry, dict[str, Any]]:
                return _block(filter, model, carry, block, key, options, count)

            return run_in_blocks(run, starting_from(estimate), cycles, options.save, numbers)
    return _whole(filter, model, estimate, cycles, key, options)


def _from_carry(
    filter: Filter,
    model: Model,
    carry: Carry,
    cycles: Cycles,
    key: PRNGKeyArray,
    options: _Options,
    count: Any,
) -> tuple[Carry, dict[str, Any]]:
    fresh = first_estimate(filter, model, key)
    estimate = fresh if carry.estimate is None else _like(fresh, carry.estimate)
    if _outline(estimate) != _outline(fresh):
        raise ArgumentError(
            f"`state` does not fit this filter and model: it holds {_outline(estimate)}, but "
            f"they need {_outline(fresh)}."
        )
    carry = carry._replace(estimate=estimate)
    carry, fields = run_cycles(filter, model, carry, cycles, key, count=count, **options._asdict())
    check_memory(bytes_of(fields), "The result", ADVICE)
    return carry, fields


_first, _block = compiled(first_estimate), compiled(_from_carry)


@on_each_shard
@eqx.filter_jit
def _whole(
    filter: Filter,
    model: Model,
    estimate: Any,
    cycles: Cycles,
    key: PRNGKeyArray,
    options: _Options,
) -> tuple[Carry, dict[str, Any]]:
    return _from_carry(filter, model, starting_from(estimate), cycles, key, options, None)


def _like(fresh: Any, stored: Any) -> Any:
    """A state that `load` could only return as a dict, in the class of `fresh`."""
    if not isinstance(stored, dict) or isinstance(fresh, dict):
        return stored
    if not all(hasattr(fresh, name) for name in stored):
        return stored
    fields = {name: _like(getattr(fresh, name), value) for name, value in stored.items()}
    return fresh._replace(**fields) if hasattr(fresh, "_replace") else replace(fresh, **fields)


def _outline(estimate: Any) -> str:
    leaves = ", ".join(f"{x.dtype}{list(x.shape)}" for x in jax.tree.leaves(estimate))
    return f"{type(estimate).__name__}({leaves})"


def finished(result: Result, filter: Filter, throw: bool = True) -> Result:
    """A result of `run_record` as the user gets it."""
    result = structured(result)
    replaced = result.diagnostics.get("replaced")
    if replaced is not None and not is_traced(replaced) and replaced.any():
        warnings.warn(
            f"{int(replaced.sum())} members blew up and were replaced, first at index "
            f"{int((replaced > 0).argmax())}. See `result.diagnostics['replaced']`.",
            stacklevel=3,
        )
    if throw:
        _raise_if_failed(result, filter)
    return result


def _raise_if_failed(result: Result, filter: Filter) -> None:
    # Under `vmap` the cycle and the status of one failed run are still known, packed as one number.
    if isinstance(result.failed_at, np.generic) and result.failed_at < 0:
        return
    packed = result.failed_at * len(Status) + result.status
    packed = eqxi.unvmap_max(packed) if is_traced(packed) else packed
    if is_traced(packed) or packed < 0:
        return
    index, code = divmod(int(packed), len(Status))
    time = "" if is_traced(result.times) else f"t = {result.times[index]:.12g}, "
    if result.dates is not None:
        time = f"{as_text(result.dates)[index]}, {time}"
    error, cause = take_last_error(), Status(code).cause
    if error is not None:
        cause = f"the external model raised {error!r:.300}"
    raise RunError(
        f"{type(filter).__name__} failed at {time}index {index} of `ts`: {cause}. "
        "The cycles before it are in this error's `.result`; `throw=False` returns them.",
        None if is_traced(result) else result,
    ) from error
