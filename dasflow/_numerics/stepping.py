"""Run a diffrax solver over one interval, with equal or adaptive steps.

Solvers see local time, which starts at zero, so a late start costs no precision. A solve that
fails returns NaN, which the caller reports.
"""

import typing
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._errors import ArgumentError
from .arguments import POSITIVE, instance, is_traced, setting, to_numpy
from .controllers import counting_from
from .loops import while_loop
from .trees import nan_unless, replace

T = TypeVar("T")

_FOR_SPLIT_EQUATIONS = (
    diffrax.AbstractFosterLangevinSRK,
    diffrax.KenCarp3,
    diffrax.KenCarp4,
    diffrax.KenCarp5,
    diffrax.Sil3,
)


class Moment(NamedTuple):
    """A time `t`, with the inputs `u` there and the length `dt` of its step."""

    t: Any
    u: Any = None
    dt: Any = None
    key: Any = None
    sites: Any = None


class Line(NamedTuple):
    """Inputs that change at a steady rate. Held ones have no `slope`."""

    start: Any
    slope: Any

    def after(self, elapsed: Any) -> Any:
        return self.start if self.slope is None else self.start + elapsed * self.slope


class Interval(eqx.Module):
    """A stretch of time and the number of equal steps that cover it.

    Attributes:
        start: its first time.
        duration: its length, which is exact even where float32 rounds `start`.
        steps: None where every interval of a run takes exactly `max_steps`.
    """

    start: Float[Array, ""]
    duration: Float[Array, ""]
    steps: Int[Array, ""] | None
    max_steps: int = eqx.field(static=True)
    inputs: Line | None = None

    def at(self, elapsed: Any = None) -> Moment:
        """The time `t`, inputs `u` and step length `dt`, at the start or this long after it."""
        if elapsed is None:
            return Moment(self.start, self.inputs and self.inputs.start, self.step_size)
        return Moment(
            self.start + elapsed, self.inputs and self.inputs.after(elapsed), self.step_size
        )

    def step(self, index: Int[Array, ""]) -> "Interval":
        """One of the steps, as an interval of its own."""
        elapsed = self.step_times(index)[0]
        inputs = self.inputs and self.inputs._replace(start=self.inputs.after(elapsed))
        return Interval(self.start + elapsed, self.step_size, None, 1, inputs)

    @property
    def count(self) -> Int[Array, ""] | int:
        """The number of steps."""
        return self.max_steps if self.steps is None else self.steps

    @property
    def end(self) -> Float[Array, ""]:
        """Its last time."""
        return self.start + self.duration

    @property
    def step_size(self) -> Float[Array, ""]:
        if self.steps is None:
            return self.duration / self.max_steps
        return self.duration / jnp.maximum(self.steps, 1).astype(self.duration.dtype)

    def repeat(self, step: Callable[[Int[Array, ""], T], T], value: T) -> T:
        """Apply `step(index, value)` once per step. Works in forward and reverse mode."""
        if self.steps is None and self.max_steps == 1:
            return step(jnp.int32(0), value)
        if self.steps is None:
            return lax.scan(lambda v, j: (step(j, v), None), value, self.indices)[0]
        return while_loop(
            lambda carry: carry[0] < self.steps,
            lambda carry: (carry[0] + 1, step(*carry)),
            (jnp.int32(0), value),
            self.max_steps,
        )[1]

    @property
    def indices(self) -> Int[Array, " step"]:
        return jnp.arange(self.max_steps, dtype=jnp.int32)

    def step_times(self, index: Int[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The local times at which step `index` begins and ends."""
        count = index.astype(self.duration.dtype)
        return count * self.step_size, (count + 1) * self.step_size


def loop_of(counts: np.ndarray, *, matter: Any = ...) -> tuple[Any, int]:
    """`steps` and `max_steps` for these known counts. Those that do not `matter` may be raised."""
    most = int(counts.max())
    if (counts[matter] == most).all():
        return None, most
    return counts.astype(np.int32), 1 << (most - 1).bit_length()  # similar records share code


def step_length(dt: Any) -> float:
    """A user's `dt`."""
    if is_traced(dt):
        raise ArgumentError("`dt` sets the number of steps, so it cannot be traced.")
    setting(dt, "dt", POSITIVE)
    return float(to_numpy(dt, "dt"))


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
