"""Hand a result to the user, or raise if its run failed."""

import warnings

import equinox.internal as eqxi
import numpy as np

from ..._data.calendar import as_text
from ..._distributions.diffuse import is_blurred
from ..._errors import RunError, Status, warn
from ..._filters.base import Filter
from ..._jax.trees import is_traced
from ..._model.dynamics.external import take_errors
from ..._model.resolution import USE_FLOAT64
from .replay import Replay, replayed_cause
from .result import Result, structured


def finished(
    result: Result, filter: Filter, throw: bool = True, replay: Replay | None = None
) -> Result:
    """A result of `run_record` as the user gets it."""
    _warn_if_blurred(result)
    result = structured(result)
    replaced = result.diagnostics.get("replaced")
    if replaced is not None and not is_traced(replaced) and replaced.any():
        warnings.warn(
            f"{int(replaced.sum())} members blew up and were replaced, first at index "
            f"{int((replaced > 0).argmax())}. See `result.diagnostics['replaced']`.",
            stacklevel=3,
        )
    doubt = None if is_traced(result.diagnostics) else filter._doubt_of(result.diagnostics)
    if doubt is not None:
        warn(doubt)
    if throw:
        _raise_if_failed(result, filter, replay)
    return result


def _warn_if_blurred(result: Result) -> None:
    if not is_traced(result) and is_blurred(result.state.estimate, result.diagnostics["observed"]):
        warn(
            "In float32 the data cannot tell some diffuse variables apart. Unless they are exactly "
            "collinear, the fit and its likelihood may be far off. Subtract each regressor's mean, "
            f"or {USE_FLOAT64}."
        )


def _raise_if_failed(result: Result, filter: Filter, replay: Replay | None) -> None:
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
    errors, error, cause = take_errors(), None, Status(code).cause
    if errors:  # where members are replaced, the first one did not end the run
        error, place = errors[-1 if "replaced" in result.diagnostics else 0]
        cause = f"the external model raised {error!r:.300} {place}"
    elif replay is not None and not is_traced(result):
        cause = replayed_cause(filter, replay, result) or cause
    raise RunError(
        f"{type(filter).__name__} failed at {time}index {index} of `ts`: {cause}. "
        "The cycles before it are in this error's `.result`; `throw=False` returns them.",
        None if is_traced(result) else result,
    ) from error
