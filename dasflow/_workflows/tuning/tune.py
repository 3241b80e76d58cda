"""Tune settings and fit parameters by minimising a run's loss."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from ..._arguments.values import size
from ..._distributions.gaussian import is_diffuse
from ..._distributions.structured import flat_of
from ..._errors import ArgumentError, DasflowError, RunError, warn
from ..._filters.base import Filter
from ..._model.model import Model, dtype_of
from ..paths.lookup import Setup
from ..running.arguments import check_pair
from ..running.assimilate import run_record
from ..running.driver import LoopOptions
from ..running.failures import finished
from ..running.objectives import Objective
from ..running.progress import progress_bar
from ..running.record import as_records
from .history import History
from .loss_function import LossFunction, Point, Terms
from .optimum import Optimum
from .paraboloid import MOST_VARIABLES
from .parameters import parameters_of
from .scales import natural_scales
from .search import is_linear, search
from .starts import further_starts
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
    a quadratic through its values, or for many parameters by Fisher scoring. It warns unless
    it converges inside the bounds.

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

    Examples:
        >>> e = df.experiments.nile()
        >>> path = "model.observation.noise"
        >>> fit = df.tune(df.Kalman(), e.model, e.ts, e.ys, params=path, progress=False)
        >>> print(fit.params[path].round(-2))
        15100.0

    References:
        - Berndt, Hall, Hall and Hausman (1974). Estimation and inference in nonlinear structural
          models. Annals of Economic and Social Measurement 3, 653–665.
        - Ionides, Bretó, Park, Smith and King (2017). Monte Carlo profile confidence intervals for
          dynamic systems. Journal of the Royal Society Interface 14, 20170126.
    """
    parameters, given, first = parameters_of(
        filter, model, params, bounds=bounds, fixed=fixed, priors=priors
    )
    check_pair(*given)
    records = as_records(given.model, ts, ys, truth, inputs)
    is_likelihood = isinstance(objective, str) and objective == "likelihood"
    if priors and not is_likelihood:
        raise ArgumentError("`priors` need `objective='likelihood'`.")
    steps = None if steps is None else size(steps, "steps")
    window = None if window is None else size(window, "window")
    options = {"key": key, "objective": objective, "burn_in": burn_in, "repeats": repeats}
    terms = Terms(parameters, given, first, records, options, window, is_likelihood)
    runs, cycles = terms.runs, terms.cycles

    function = LossFunction(terms, first)
    if function.size == 0:
        raise ArgumentError("Nothing is left to tune: `bounds` and `fixed` hold every number.")
    loss, gradient = _first_gradient(function, optimiser, steps)
    # A plain run names the cause of a failure, and warns if float32 blurs diffuse variables.
    may_blur = is_diffuse(flat_of(given.model.prior)) and dtype_of(given.model) == np.float32
    if may_blur or not np.isfinite(loss):
        # A failure may come with any key, but blur is the same for all.
        rounds = 1 if np.isfinite(loss) else repeats
        for run, record in zip(runs, records * rounds, strict=False):
            finished(run_record(*given, record, run.key, LoopOptions()), given.filter)
    if not np.isfinite(loss):
        raise RunError("`objective` or a prior is not finite at the starting values.")
    if not is_likelihood and loss != 0:
        function.unit, loss = function.unit * abs(loss) / cycles, np.sign(loss) * cycles
    measure = _loss_function(function, optimiser)
    function = function.rescaled(natural_scales(function, measure, function.start, loss))

    results: list[Tuned] = []
    for x in (function.start, *further_starts(function, first, starts)):
        if results and not np.isfinite(_loss_function(function, optimiser)(x)):
            warn(f"`tune` left out a start at which the run fails: {function.values(x)!s:.200}")
            continue
        with progress_bar(steps, "tune", "step", shown=progress) as bar:
            history = History(steps, bar, function.unit, followed=~function.is_of_module)
            ending = search(function, history, x, gradient, optimiser)
        optimum = Optimum(function, history.best.x, history.best.loss, ending)
        results.append(_as_tuned(optimum, history, given, list(first)))
    best = min(results, key=lambda result: result.loss)
    others = tuple(results) if len(results) > 1 else ()
    best = dataclasses.replace(best, starts=others, evaluations=terms.evaluations)
    _warn_of(best)
    return best


def _first_gradient(
    function: LossFunction, optimiser: Any, steps: int | None
) -> tuple[float, Point | None]:
    """The gradient is None where the model has none, as with draws of whole numbers."""
    can_do_without = optimiser is None and function.size <= MOST_VARIABLES
    try:
        loss, gradient = function.with_gradient(
            function.start, is_exact=_is_exact(function, optimiser)
        )
    except (ValueError, NotImplementedError, TypeError, DasflowError):
        if not can_do_without:
            raise
        # Any other fault is raised again here.
        return function.loss(function.start), None
    is_useless = not (np.isfinite(gradient).all() and gradient.any())
    return loss, None if can_do_without and is_useless else gradient


def _is_exact(function: LossFunction, optimiser: Any) -> bool:
    return optimiser is None and is_linear(function)


def _loss_function(function: LossFunction, optimiser: Any) -> Callable[[Point], float]:
    """For Kalman's filter the gradient comes along, since compiling is most of its cost."""
    return (
        (lambda x: function.with_gradient(x)[0])
        if _is_exact(function, optimiser)
        else function.loss
    )


def _as_tuned(optimum: Optimum, history: History, given: Setup, names: list[str]) -> Tuned:
    function = optimum.function
    steps = history.steps + [history.steps[history.best_index]] * (
        0 if history.most is None else int(history.left)
    )
    arrays = [name for name in names if eqx.is_array(optimum.values[name])]
    rows = []
    for step in steps:
        x = optimum.x.copy()
        x[history.followed] = step.x
        values = function.values(x)
        rows.append({name: values[name] for name in arrays})
    columns = {
        "loss": np.array([step.loss * function.unit for step in steps]),
        "skipped": np.array([step.is_skipped for step in steps]),
    }
    columns |= {name: np.stack([row[name] for row in rows]) for name in arrays}
    filter, model = function.terms.parameters.applied(given, optimum.values)
    function.terms.parameters.check_keeps_data(given.model, model)
    return Tuned(
        filter,
        model,
        columns,
        {name: optimum.values[name] for name in names},
        optimum.loss * function.unit,
        *optimum.ending.verdict,
        at_bounds=tuple(optimum.labels[place] for place in np.flatnonzero(optimum.is_at_bound)),
        evaluations=function.terms.evaluations,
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
