"""Fit a simulator's parameters to one batch of data, with no derivatives."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._arguments.outside import checked_executor
from ..._arguments.values import instance, random_key, size
from ..._compat import is_tracing
from ..._distributions.base import Distribution
from ..._distributions.ensemble import Ensemble
from ..._distributions.structured import flat_of, layout_of_distribution, seen_through
from ..._errors import ArgumentError, RunError, warn
from ..._jax.threads import one_blas_thread
from ..._model.resolution import USE_FLOAT64
from ..running.progress import progress_bar
from .best_runs import BestRuns
from .calibrated import Calibrated
from .data import Data
from .forks import branches
from .frame import Frame, frames_of
from .normality import doubt_of_prior
from .simulator import Simulator
from .swarm import Pass, Swarm, stepped, usable
from .verdict import distinct, doubt_of, doubt_of_rounding, is_settled, shares_of


def calibrate(
    simulator: Callable[[Any], Any],
    prior: Distribution,
    y: Any,
    noise: Any,
    members: int | None = None,
    *,
    key: PRNGKeyArray,
    passes: int = 12,
    most_modes: int = 4,
    batched: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
) -> Calibrated:
    """Draw parameters x from their posterior, given y = simulator(x) + noise.

    It is an iterative ensemble smoother. Each pass runs all members, regresses their outputs on
    their parameters, and takes a Gauss-Newton step. Where two values along some direction give the
    same outputs, the ensemble forks, and each branch is weighted by its evidence. It warns unless
    it converges.

    Args:
        simulator: a function of one member's parameters, which come as NumPy arrays in the prior's
            structure. It returns values shaped like `y`, and the same ones each time. A run that
            raises or gives NaN has failed. Wrap a JAX function in `jax.jit`.
        prior: the parameters' distribution: Gaussian or nearly so, or a `GaussianMixture`. No
            bound is kept, so use logarithms or logits.
        y: the data: an array, a pandas or xarray object, or a dict of them. NaN marks a gap.
        noise: their variance as a scalar or shaped like `y`, or their covariance matrix. That is in
            the order of `np.ravel(y)`, with a dict's keys sorted.
        members: how many to run in each pass and mode: by default 200, or those of an `Ensemble`.
            It takes 8 or more. Use at least 2n + 32 for n parameters.
        key: a PRNG key.
        passes: the most passes.
        most_modes: the ensemble forks until it has so many branches.
        batched: `simulator` takes all members at once, along the first axis of each leaf.
        executor: a `concurrent.futures` executor, over which the runs are spread.
        progress: show a progress bar.

    Raises:
        RunError: if too many runs fail. It holds the last good pass as its `result`.

    Examples:
        >>> prior = df.Gaussian(0.0, 1.0)
        >>> fit = df.calibrate(lambda x: x**2, prior, 1.0, 0.01, key=jr.key(0), progress=False)
        >>> print(np.quantile(fit.ensemble.particles, [0.25, 0.75]).round(1))
        [-1.  1.]

    References:
        - Chen and Oliver (2013). Levenberg–Marquardt forms of the iterative ensemble smoother for
          efficient history matching and uncertainty quantification. Computational Geosciences 17,
          689–703.
        - Li (1992). On principal Hessian directions for data visualization and dimension reduction:
          another application of Stein's lemma. Journal of the American Statistical Association 87,
          1025–1039.
        - D'Agostino and Pearson (1973). Tests for departure from normality. Empirical results for
          the distributions of b2 and √b1. Biometrika 60, 613–622.
        - Mardia (1970). Measures of multivariate skewness and kurtosis with applications.
          Biometrika 57, 519–530.
    """
    if not callable(simulator):
        raise ArgumentError(f"`simulator` must be a function of x, but got {simulator!r:.60}.")
    if is_tracing():
        raise ArgumentError("`calibrate` decides in Python, so it cannot run under jit or vmap.")
    flat = flat_of(instance(prior, "prior", Distribution, "Gaussian(mean, cov)"))
    if members is None:
        members = flat.members if isinstance(flat, Ensemble) else 200
    most_modes, passes = size(most_modes, "most_modes"), size(passes, "passes")
    frames = frames_of(flat, size(members, "members", minimum=8), random_key(key, "`calibrate`"))
    _check_spread(flat, frames)
    data, executor = Data(y, noise), checked_executor(executor)

    with progress_bar(None, "calibrate", "run", shown=progress) as bar:
        run = Simulator(
            simulator, data, layout_of_distribution(prior), bool(batched), executor, bar
        )
        fit = _search(run, [Swarm(frame, frame.start) for frame in frames], passes, most_modes)
    if not fit.converged:
        warn(f"`calibrate` did not converge: {fit.reason}.")
    elif run.failed:
        cause = "" if run.error is None else f", the last with {run.error!r:.200}"
        warn(f"{run.failed} of {run.runs} runs of the simulator failed{cause}.")
    return fit


def _check_spread(prior: Any, frames: list[Frame]) -> None:
    variances = np.asarray(prior.variance)
    if np.any((variances > 0) & (variances < np.finfo(variances.dtype).tiny)):
        raise ArgumentError(
            f"`prior` has a variance too small for {variances.dtype}. Use other units, or "
            f"{USE_FLOAT64}."
        )
    if not all(len(frame.axes) for frame in frames):
        raise ArgumentError(
            f"`prior` has no variance in {variances.dtype}, so there is nothing to calibrate."
        )


def _pass(run: Simulator, swarm: Swarm, earlier: list[Pass]) -> Pass:
    outputs = run(swarm.points)
    errors = run.data.errors(outputs)
    is_good, needed = usable(errors), swarm.z.shape[1] + 3
    if is_good.sum() < needed:
        cause = "gave NaN or huge values" if run.error is None else f"ended in {run.error!r:.400}"
        advice = " Narrow the prior, or use more members." if is_good.any() else ""
        if "no attribute 'at'" in cause:
            advice = " Wrap a JAX function in jax.jit."
        raise RunError(
            f"Only {is_good.sum()} of {len(is_good)} runs succeeded, and a pass needs {needed}. "
            f"The last that failed {cause}.{advice}",
            _result(run, earlier, "the next pass failed") if earlier else None,
        ) from run.error
    with one_blas_thread(len(errors)):
        return stepped(swarm, outputs, errors, is_good)


def _search(run: Simulator, waiting: list[Swarm], passes: int, most_modes: int) -> Calibrated:
    found: list[Pass] = []
    settled: list[Pass] = []
    best, is_crowded, has_returned = BestRuns(), False, False
    for _ in range(passes):
        latest = [_pass(run, swarm, found) for swarm in waiting]
        for each in latest:
            best.add(each)
        found = distinct(settled + latest)
        settled, waiting, count = [], [], len(found)
        for each in found:
            with one_blas_thread(len(each.errors)):
                onward = branches(each)
            if len(onward) > 1 and count >= most_modes:
                onward, is_crowded = [each.onward], True
            count += len(onward) - 1
            if len(onward) == 1 and is_settled(each):
                settled.append(each)
            else:
                waiting += onward
        if not waiting and not has_returned:
            waiting, has_returned = best.overlooked(found), True
        if not waiting:
            break
    doubt = None
    if is_crowded:
        doubt = "there may be further modes. Raise `most_modes`"
    elif waiting:
        doubt = "the members were still moving. Raise `passes`"
    elif better := best.overlooked(found):
        doubt = (
            "this is a poor local optimum, since a run fitted better at "
            f"{np.array2string(better[0].points.mean(axis=0), precision=4, threshold=12)}. Try a "
            "narrower prior around that"
        )
    return _result(run, found, doubt)


def _result(run: Simulator, found: list[Pass], doubt: str | None) -> Calibrated:
    found = sorted(found, key=lambda each: -each.log_weight)
    shares, good = shares_of(found), [np.flatnonzero(each.is_good) for each in found]
    total = 1 / max(*(shares / [len(rows) for rows in good]), 1 / len(found[0].is_good))
    counts = np.diff(np.round(total * np.cumsum([0, *shares])).astype(int))
    kept = [(each, rows[:k]) for each, rows, k in zip(found, good, counts, strict=True) if k]
    outputs = np.vstack([each.outputs[rows] for each, rows in kept])
    points = np.vstack([each.swarm.points[rows] for each, rows in kept])
    ensemble = Ensemble(points)
    doubt = doubt_of_prior(found[0].swarm.frame) or doubt
    doubt = doubt or doubt_of([each for each, _ in kept])
    doubt = doubt or doubt_of_rounding(points, ensemble.particles.dtype)
    return Calibrated(
        seen_through(run.layout, ensemble),
        run.data.shaped(outputs),
        float(np.mean(run.data.errors(outputs) ** 2)),
        doubt is None,
        doubt or "the members have settled, and fit the data within the noise",
        np.repeat(np.arange(len(kept)), [len(rows) for _, rows in kept]),
        run.runs,
        run.failed,
    )
