"""Tune settings and fit parameters by minimising a run's loss."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from ..._arguments.values import size
from ..._errors import ArgumentError, DasflowError, RunError, warn
from ..._filters.base import Filter
from ..._model.model import Model
from ..paths.lookup import Setup
from ..running.arguments import check_pair, largest_side
from ..running.assimilate import finished, run_record
from ..running.objectives import Objective
from ..running.progress import progress_bar
from ..running.record import as_records
from .landscape import Landscape, Point, Problem
from .loss import plan_runs
from .optimum import Optimum
from .parameters import parameters_of
from .scales import natural_scales
from .search import is_linear, search, spares_gradient
from .starts import further_starts
from .surface import MOST_VARIABLES
from .trail import Trail
from .tuned import Tuned


def tune(
    filter: Filter,
    model: Model | Callable[..., Model],
    ts: Any,
    ys: Any = None,
    *,
    params: str | Sequence[str] | Mapping[str, Any],
    key: PRNGKeyArray | None = None,
    objective: str | Objective = "likelihood",
    truth: Any = None,
    repeats: int = 1,
    steps: int | None = None,
    window: int | None = 20,
    burn_in: int = 0,
    optimiser: optax.GradientTransformation | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    progress: bool = True,
    inputs: Any = None,
    fixed: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    starts: int | Sequence[Mapping[str, Any]] = 1,
) -> Tuned:
    """Minimise `loss`: by default minus the mean log-likelihood, which needs no truth.

    Every step runs the whole record with the same random numbers. Positive settings move in their
    logarithm, covariance matrices in their Cholesky factor, and other numbers on the scale over
    which the loss changes. A smooth loss is finished by a quasi-Newton method, and a rough one by
    a quadratic through its values. It warns unless it converges inside the bounds.

    Args:
        filter: the filter to start from.
        model: the model to start from, or a function that builds one from keyword arguments.
        ts: the observation times, as in `loss`.
        ys: one record of observations or several, as in `loss`.
        params: dotted paths, such as "filter.bandwidth" or "model.dynamics.drift.forcing". A
            path to a module, such as a network, tunes all its arrays. A dict gives starting
            values, for paths and for the arguments of a function `model`.
        key: a PRNG key.
        objective: "likelihood", "rmse", "crps", or a function of a `Cycle`.
        truth: the true states, for the objectives that need them.
        repeats: run each record with this many keys.
        steps: the most steps, and the length of the history, which repeats the optimum once that
            is reached. None goes on until the search converges or stalls.
        window: stop gradients every this many cycles, since on a chaotic model the exact one is
            useless. A filter without random numbers ends on the exact gradient where that works.
            None takes it from the start, with any filter.
        burn_in: the number of cycles at the start that the loss leaves out.
        optimiser: an optax optimiser that takes all the steps, 60 by default. Without one, rough
            losses get Adam on clipped gradients, with a step that decays from 0.15 to nearly zero.
        bounds: `(low, high)` by path, within the setting's own range. None leaves a side open. An
            argument of a function `model` that starts above a `low` of 0 moves in its logarithm.
        progress: show a progress bar.
        inputs: as in `loss`.
        fixed: by path, an array that is True for the entries to hold. Variances of zero are held
            anyway, and so are all the zeros of a matrix that has one.
        priors: by path, a log density of the value, or a distribution with `log_prob`. The result
            is then the posterior's mode.
        starts: dicts of other values to start from too, or a number of starts in all, which are
            scattered around the first. The best result is returned.

    Raises:
        RunError: if the run fails at the first starting values.
    """
    parameters, given, first = parameters_of(
        filter, model, params, bounds=bounds, fixed=fixed, priors=priors
    )
    check_pair(*given)
    records = as_records(given.model, ts, ys, truth, inputs)
    runs = plan_runs(*given, records, key, objective, burn_in, repeats, is_fixed=False)
    is_likelihood = isinstance(objective, str) and objective == "likelihood"
    if priors and not is_likelihood:
        raise ArgumentError("`priors` need `objective='likelihood'`.")
    steps = None if steps is None else size(steps, "steps")
    window = None if window is None else size(window, "window")
    cycles = sum(run.cycles.numbers.size - int(burn_in) for run in runs[: len(records)])
    side = largest_side(*given)
    problem = Problem(parameters, runs, window, int(burn_in), cycles, is_likelihood, side)

    landscape = Landscape(problem, first)
    if landscape.size == 0:
        raise ArgumentError("Nothing is left to tune: `bounds` and `fixed` hold every number.")
    height, gradient = _first_slope(landscape, optimiser, steps)
    if not np.isfinite(height):
        for run, record in zip(runs, records * repeats, strict=True):
            finished(run_record(*given, record, run.key), given.filter)
        raise RunError("`objective` or a prior is not finite at the starting values.")
    if not is_likelihood and height != 0:
        landscape.unit, height = landscape.unit * abs(height) / cycles, np.sign(height) * cycles
    measure = _height_function(landscape, optimiser)
    landscape = landscape.rescaled(natural_scales(landscape, measure, landscape.start, height))

    results: list[Tuned] = []
    for x in (landscape.start, *further_starts(landscape, first, starts)):
        if results and not np.isfinite(_height_function(landscape, optimiser)(x)):
            warn(f"`tune` left out a start at which the run fails: {landscape.values(x)!s:.200}")
            continue
        with progress_bar(steps, "tune", "step", shown=progress) as bar:
            trail = Trail(steps, bar, landscape.unit, followed=~landscape.is_of_module)
            ending = search(landscape, trail, x, gradient, optimiser)
        optimum = Optimum(landscape, trail.best.x, trail.best.height, ending)
        results.append(_as_tuned(optimum, trail, given, list(first)))
    best = min(results, key=lambda result: result.loss)
    others = tuple(results) if len(results) > 1 else ()
    best = dataclasses.replace(best, starts=others, evaluations=problem.evaluations)
    _warn_of(best)
    return best


def _first_slope(
    landscape: Landscape, optimiser: Any, steps: int | None
) -> tuple[float, Point | None]:
    """The gradient is None where the model has none, as with draws of whole numbers."""
    if optimiser is None and steps is None and spares_gradient(landscape):
        return landscape.height(landscape.start), None
    can_do_without = optimiser is None and landscape.size <= MOST_VARIABLES
    try:
        height, gradient = landscape.slope(
            landscape.start, is_exact=_is_exact(landscape, optimiser)
        )
    except (ValueError, NotImplementedError, TypeError, DasflowError):
        if not can_do_without:
            raise
        # Any other fault is raised again here.
        return landscape.height(landscape.start), None
    is_useless = not (np.isfinite(gradient).all() and gradient.any())
    return height, None if can_do_without and is_useless else gradient


def _is_exact(landscape: Landscape, optimiser: Any) -> bool:
    return optimiser is None and is_linear(landscape)


def _height_function(landscape: Landscape, optimiser: Any) -> Callable[[Point], float]:
    """For Kalman's filter the gradient comes along, since compiling is most of its cost."""
    return (
        (lambda x: landscape.slope(x)[0]) if _is_exact(landscape, optimiser) else landscape.height
    )


def _as_tuned(optimum: Optimum, trail: Trail, given: Setup, names: list[str]) -> Tuned:
    landscape = optimum.landscape
    steps = trail.steps + [trail.steps[trail.best_index]] * (
        0 if trail.most is None else int(trail.left)
    )
    arrays = [name for name in names if eqx.is_array(optimum.values[name])]
    rows = []
    for step in steps:
        x = optimum.x.copy()
        x[trail.followed] = step.x
        values = landscape.values(x)
        rows.append({name: values[name] for name in arrays})
    history = {
        "loss": np.array([step.height * landscape.unit for step in steps]),
        "skipped": np.array([step.is_skipped for step in steps]),
    }
    history |= {name: np.stack([row[name] for row in rows]) for name in arrays}
    filter, model = landscape.problem.parameters.applied(given, optimum.values)
    landscape.problem.parameters.check_keeps_data(given.model, model)
    return Tuned(
        filter,
        model,
        history,
        {name: optimum.values[name] for name in names},
        optimum.height * landscape.unit,
        *optimum.ending.verdict,
        at_bounds=tuple(optimum.labels[place] for place in np.flatnonzero(optimum.is_at_bound)),
        evaluations=landscape.problem.evaluations,
        _optimum=optimum,
    )


def _warn_of(tuned: Tuned) -> None:
    skipped, doubts = tuned.history["skipped"], []
    if not tuned.converged:
        doubts.append(f"`tune` did not converge: {tuned.reason}.")
    if tuned.at_bounds:
        more = ", ..." * (len(tuned.at_bounds) > 8)
        doubts.append(f"`tune` ended on a bound of {', '.join(tuned.at_bounds[:8])}{more}.")
    if skipped.any() and (doubts or skipped.mean() > 0.1):
        doubts.append(
            f"`tune` skipped {skipped.sum()} of {skipped.size} steps, whose loss or gradient was "
            "not finite. See `history['skipped']`."
        )
    if doubts:
        warn(" ".join(doubts))
