"""Tune settings by gradient descent on a run's loss."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._errors import ArgumentError, RunError
from ..._filters.base import Filter
from ..._model.model import Model
from ..._numerics.arguments import size
from ..._numerics.printing import brief
from ..._numerics.threads import one_blas_thread
from ..paths.lookup import Setup, look_up, settings_under
from ..running.arguments import check_pair, largest_side
from ..running.assimilate import finished, run_record
from ..running.objectives import Objective
from ..running.progress import progress_bar
from ..running.record import as_records
from .loss import Run, plan_runs, windowed_loss
from .optimisers import Stepper, default_optimiser
from .transforms import Transforms


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """The output of `tune`.

    Attributes:
        filter: the filter with the best settings seen.
        model: the model with the best settings seen.
        history: arrays with one entry for each step: `loss`, the value at each tuned path (whole
            modules aside), and `skipped`, true where the loss or gradient was not finite.
        params: the best values, by path.
        loss: their loss.
    """

    filter: Filter
    model: Model
    history: dict[str, np.ndarray]
    params: dict[str, Any]
    loss: float

    def __repr__(self) -> str:
        found = ", ".join(f"{path}={brief(value)}" for path, value in self.params.items())
        return f"Tuned({found}, loss={self.loss:.6g}, from {self.history['loss'][0]:.6g})"


def tune(
    filter: Filter,
    model: Model,
    ts: Any,
    ys: Any = None,
    *,
    params: str | Sequence[str],
    key: PRNGKeyArray | None = None,
    objective: str | Objective = "likelihood",
    truth: Any = None,
    repeats: int = 1,
    steps: int = 60,
    window: int | None = 20,
    burn_in: int = 0,
    optimiser: optax.GradientTransformation | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    progress: bool = True,
    inputs: Any = None,
) -> Tuned:
    """Minimise `loss`: by default minus the mean log-likelihood, which needs no truth.

    Every step runs the whole record with the same random numbers. Positive settings move in
    their logarithm, covariance matrices in their Cholesky factor, and other numbers relative to
    their starting size.

    Args:
        filter: the filter to start from.
        model: the model to start from.
        ts: the observation times, as in `loss`.
        ys: one record of observations or several, as in `loss`.
        params: dotted paths, such as "filter.bandwidth" or "model.dynamics.drift.forcing". A
            path to a module, such as a network, tunes all its arrays.
        key: a PRNG key.
        objective: "likelihood", "rmse", "crps", or a function of a `Cycle`.
        truth: the true states, for the objectives that need them.
        repeats: run each record with this many keys.
        steps: the number of gradient steps.
        window: stop gradients every this many cycles. On a chaotic model the exact gradient is
            useless. None gives the exact one, which reaches the optimum of a stable model.
        burn_in: the number of cycles at the start that the loss leaves out.
        optimiser: an optax optimiser. The default is Adam on clipped gradients, with a step that
            decays from 0.15 to nearly zero, and a tenth of that for modules.
        bounds: `(low, high)` by path, within the setting's own range. None leaves a side open.
        progress: show a progress bar.
        inputs: as in `loss`.

    Returns:
        The best point seen, judged by the loss itself. A step that is not finite is skipped,
        with a warning at the end.

    Raises:
        RunError: if the run fails at the starting values.
    """
    check_pair(filter, model)
    records = as_records(model, ts, ys, truth, inputs)
    runs = plan_runs(filter, model, records, key, objective, burn_in, repeats, is_fixed=False)
    paths = [params] if isinstance(params, str) else list(params)
    if not paths:
        raise ArgumentError("`params` must name at least one setting, such as 'filter.inflation'.")
    steps, window = size(steps, "steps"), None if window is None else size(window, "window")
    given = Setup(filter, model)
    paths = [found for path in paths for found in settings_under(given, path)]
    transforms = Transforms(given, paths, bounds or {})
    free = best = last_good = transforms.to_free(given)
    best_loss = np.inf
    rows: list[dict[str, Any]] = []

    def value_at(free: Any) -> Any:
        return sum(_value(free, transforms, run, window, int(burn_in)) for run in runs)

    stepper = Stepper(optimiser or default_optimiser(steps, transforms.modules), free, value_at)
    with (
        progress_bar(steps, "tune", "step", shown=progress) as bar,
        one_blas_thread(largest_side(filter, model)),
    ):
        for step in range(steps):
            parts = [_evaluate(free, transforms, run, window, int(burn_in)) for run in runs]
            loss, gradient = jax.tree.map(lambda *each: sum(each), *parts)
            if step == 0 and not np.isfinite(loss):
                for run, record in zip(runs, records * repeats, strict=True):
                    finished(run_record(filter, model, record, run.key), filter)
                raise RunError("`objective` is not finite at the starting values.")
            is_good = all(np.isfinite(x).all() for x in jax.tree.leaves((loss, gradient)))
            values = {k: v for k, v in transforms.to_values(free).items() if eqx.is_array(v)}
            rows.append({"loss": loss, "skipped": not is_good} | values)
            if loss < best_loss:
                best, best_loss = free, float(loss)
            if is_good:
                last_good = free
                free = transforms.project(stepper.step(free, loss, gradient))
            else:  # go half of the way back
                free = jax.tree.map(lambda a, b: (a + b) / 2, free, last_good)
            bar.set_postfix(loss=f"{loss:.5g}", best=f"{best_loss:.5g}", refresh=False)
            bar.update()

    tuned = transforms.apply(given, best)
    history = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    if history["skipped"].any():
        message = (
            f"`tune` skipped {history['skipped'].sum()} of {steps} steps, whose loss or gradient"
        )
        warnings.warn(f"{message} was not finite. See `history['skipped']`.", stacklevel=2)
    found = {path: look_up(tuned, path) for path in paths}
    return Tuned(tuned.filter, tuned.model, history, found, best_loss)


def _term(
    free: Any, transforms: Transforms, run: Run, window: int | None, burn_in: int
) -> Float[Array, ""]:
    filter, model = transforms.apply(Setup(run.filter, run.model), free)
    return windowed_loss(run._replace(filter=filter, model=model), window, burn_in)


_value = eqx.filter_jit(_term)
_evaluate = eqx.filter_jit(eqx.filter_value_and_grad(_term))
