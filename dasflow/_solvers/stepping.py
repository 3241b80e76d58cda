"""Run a diffrax solver over one interval, with equal or adaptive steps.

Solvers see local time, which starts at zero, so a late start costs no precision. A solve that
fails returns NaN, which the caller reports.
"""

import typing
from typing import Any, TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments.values import instance
from .._errors import ArgumentError
from .._jax.trees import nan_unless, replace
from .._timeline.interval import Interval
from .controllers import counting_from

T = TypeVar("T")

_FOR_SPLIT_EQUATIONS = (
    diffrax.AbstractFosterLangevinSRK,
    diffrax.KenCarp3,
    diffrax.KenCarp4,
    diffrax.KenCarp5,
    diffrax.Sil3,
)


def innermost(solver: Any) -> Any:
    """The solver that takes the steps, inside any `HalfSolver`."""
    return innermost(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


def check_solver(solver: Any, controller: Any, *, has_noise: bool) -> None:
    """Refuse a solver that does not suit the equation or the step-size controller."""
    instance(solver, "solver", diffrax.AbstractSolver, "diffrax.Tsit5()")
    inner = innermost(solver)
    name = type(inner).__name__
    if isinstance(inner.term_structure, tuple) or isinstance(inner, _FOR_SPLIT_EQUATIONS):
        raise ArgumentError(
            f"`solver` is {name}, which needs an equation split into special terms, but a model "
            "has one drift. Use a general solver such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        )
    if not has_noise and typing.get_origin(inner.term_structure) is diffrax.MultiTerm:
        raise ArgumentError(
            f"`solver` is {name}, which is for stochastic equations only. Use SDE, or a solver "
            "such as diffrax.Tsit5()."
        )
    if controller is None:
        return
    kind = diffrax.AbstractAdaptiveStepSizeController
    instance(controller, "stepsize_controller", kind, "diffrax.PIDController(rtol=, atol=)")
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        example = "diffrax.SPaRK()" if has_noise else "diffrax.Tsit5()"
        raise ArgumentError(
            f"`stepsize_controller` needs a solver with an error estimate, such as "
            f"{example} or diffrax.HalfSolver(...), but `solver` is {name}."
        )
    is_for_noise = isinstance(inner, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver)
    if has_noise and (not is_for_noise or isinstance(inner, diffrax.Euler)):
        raise ArgumentError(
            f"`solver` is {name}, which cannot adapt its steps to an SDE's noise. Use "
            "diffrax.SPaRK() or diffrax.HalfSolver(diffrax.Heun()) for Stratonovich's solution, "
            "and diffrax.HalfSolver(diffrax.ItoMilstein()) for Itô's."
        )


def with_forward_mode(solver: Any) -> Any:
    """The solver with a loop over its stages that both modes differentiate, unlike diffrax's."""
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return replace(solver, scan_kind="bounded")
    if isinstance(solver, diffrax.AbstractSRK):
        return replace(solver, scan_kind="lax")
    return solver


def take_step(
    solver: diffrax.AbstractSolver,
    terms: Any,
    times: tuple[Float[Array, ""], Float[Array, ""]],
    y: T,
    solver_state: Any,
) -> tuple[T, Any]:
    """One step of `solver`, and its state for the next."""
    y, _, _, solver_state, result = solver.step(terms, *times, y, None, solver_state, False)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        y = nan_unless(result == diffrax.RESULTS.successful, y)
    return y, solver_state


def solve_fixed(solver: diffrax.AbstractSolver, terms: Any, y: T, interval: Interval) -> T:
    """The solution after the interval's equal steps."""
    solver = with_forward_mode(solver)
    solver_state = solver.init(terms, *interval.step_times(jnp.int32(0)), y, None)
    return interval.repeat(
        lambda index, carry: take_step(solver, terms, interval.step_times(index), *carry),
        (y, solver_state),
    )[0]


def solve_adaptive(
    solver: diffrax.AbstractSolver,
    controller: Any,
    terms: Any,
    y: T,
    start: Float[Array, ""],
    duration: Float[Array, ""],
    *,
    largest_step: float,
    max_steps: int,
) -> T:
    """The solution `duration` after `start`, with the steps that a static `controller` picks."""
    solution = diffrax.diffeqsolve(
        terms,
        solver,
        jnp.zeros_like(duration),
        duration,
        jnp.full_like(duration, largest_step),
        y,
        stepsize_controller=counting_from(controller, start, largest_step),
        max_steps=max_steps,
        throw=False,
    )
    end = jax.tree.map(lambda leaf: leaf[-1], solution.ys)
    return nan_unless(solution.result == diffrax.RESULTS.successful, end)
