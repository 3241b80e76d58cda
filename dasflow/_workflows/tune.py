"""Tune settings by gradient descent on the likelihood of the observations."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import ArgumentError
from .._filters.base import Filter
from .._model.model import Model, for_compiling
from .._numerics.arguments import size
from .._numerics.trees import floats_as_arrays
from .assimilate import assimilate
from .driver import Cycles
from .inputs import check_pair, key_for, make_cycles
from .parameters import Coordinates, Setup, look_up
from .progress import progress_bar
from .windowed import loss_and_gradient


class Tuned(NamedTuple):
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


def tune(
    filter: Filter,
    model: Model,
    ts: Any,
    ys: Any,
    *,
    params: str | Sequence[str],
    key: PRNGKeyArray | None = None,
    steps: int = 60,
    window: int | None = 20,
    burn_in: int = 0,
    optimiser: optax.GradientTransformation | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    progress: bool = True,
) -> Tuned:
    """Minimise the mean negative log-likelihood per cycle. No truth is needed.

    Every step runs the whole record with the same random numbers. Positive settings move in
    their logarithm, covariance matrices in their Cholesky factor, and other numbers relative to
    their starting size.

    Args:
        filter: the filter to start from.
        model: the model to start from.
        ts: the observation times.
        ys: the observations.
        params: dotted paths, such as "filter.bandwidth" or "model.dynamics.drift.forcing".
        key: a PRNG key.
        steps: the number of gradient steps.
        window: stop gradients every this many cycles. On a chaotic model the exact gradient is
            useless. None gives the exact one, which reaches the optimum of a stable model.
        burn_in: the number of cycles at the start that the loss leaves out.
        optimiser: an optax optimiser. The default is Adam on clipped gradients, with a step that
            decays from 0.15 to nearly zero.
        bounds: `(low, high)` by path, within the setting's own range. None leaves a side open.
        progress: show a progress bar.

    Returns:
        The best point seen, judged by the loss itself.

    Raises:
        RunError: if the run fails at the starting values.
    """
    check_pair(filter, model)
    paths = [params] if isinstance(params, str) else list(params)
    if not paths:
        raise ArgumentError("`params` must name at least one setting, such as 'filter.inflation'.")
    key, steps = key_for(filter, key), size(steps, "steps")
    window = None if window is None else size(window, "window")
    cycles, _ = make_cycles(model, ts, ys)
    if size(burn_in, "burn_in", minimum=0) >= cycles.numbers.size:
        raise ArgumentError(f"`burn_in` must be below the {cycles.numbers.size} cycles of `ts`.")

    given = Setup(filter, model)
    coordinates = Coordinates(given, paths, bounds or {})
    setup = Setup(floats_as_arrays(filter), for_compiling(model))
    optimiser = optax.with_extra_args_support(optimiser or _default_optimiser(steps))
    free = best = last_good = coordinates.to_free(given)
    optimiser_state, best_loss = optimiser.init(free), np.inf
    rows: list[dict[str, Any]] = []

    with progress_bar(steps, "tune", "step", shown=progress) as bar:
        for step in range(steps):
            loss, gradient = _evaluate(setup, coordinates, free, cycles, key, window, int(burn_in))
            if step == 0 and not np.isfinite(loss):
                assimilate(filter, model, ts, ys, key=key)  # raises, with the time and the cause
            is_good = all(np.isfinite(x).all() for x in jax.tree.leaves((loss, gradient)))
            values = {k: v for k, v in coordinates.to_values(free).items() if eqx.is_array(v)}
            rows.append({"loss": loss, "skipped": not is_good} | values)
            if loss < best_loss:
                best, best_loss = free, float(loss)
            if is_good:
                last_good = free
                updates, optimiser_state = optimiser.update(gradient, optimiser_state, free)
                free = coordinates.project(optax.apply_updates(free, updates))
            else:  # go half of the way back
                free = jax.tree.map(lambda a, b: (a + b) / 2, free, last_good)
            bar.set_postfix(loss=f"{loss:.5g}", best=f"{best_loss:.5g}", refresh=False)
            bar.update()

    tuned = coordinates.apply(given, best)
    history = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    found = {path: look_up(tuned, path) for path in paths}
    return Tuned(tuned.filter, tuned.model, history, found, best_loss)


def _default_optimiser(steps: int) -> optax.GradientTransformation:
    # Short memories: the gradient of a diverged filter is a hundred times that near the optimum.
    rate = optax.cosine_decay_schedule(0.15, steps, alpha=0.01)
    return optax.chain(optax.clip_by_global_norm(10.0), optax.adam(rate, b1=0.5, b2=0.9))


@eqx.filter_jit
def _evaluate(
    setup: Setup,
    coordinates: Coordinates,
    free: Any,
    cycles: Cycles,
    key: PRNGKeyArray,
    window: int | None,
    burn_in: int,
) -> tuple[Float[Array, ""], Any]:
    return loss_and_gradient(
        lambda free: coordinates.apply(setup, free),
        free,
        cycles,
        key,
        window=window,
        burn_in=burn_in,
    )
