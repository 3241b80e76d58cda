"""Integrate an analysis over the fictitious time s from 0 to 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arguments.values import size
from .._jax.loops import while_loop
from .._jax.trees import nan_unless
from .controllers import as_static, clock_time
from .stepping import check_solver, solve_adaptive, take_step

_MAX_STEPS = 4096


class Stage(NamedTuple):
    """What holds for one step: dy/ds = field(s, y), the step's size, and a value for the next."""

    field: Callable[[Any, Any], Any]
    step: Any
    memory: Any = None


Plan = Callable[[Float[Array, ""], Any, Any], Stage]


class Integrator(eqx.Module):
    """A diffrax solver that takes the steps a flow asks for, or those its controller picks."""

    steps: int = eqx.field(static=True)
    solver: Any = eqx.field(static=True)
    controller: Any = eqx.field(static=True)

    def __init__(self, steps: int, solver: Any, controller: Any = None):
        if controller is None and isinstance(solver, diffrax.AbstractImplicitSolver):
            controller = diffrax.PIDController(rtol=1e-4, atol=1e-6)
        check_solver(solver, controller, has_noise=False)
        self.steps, self.solver = size(steps, "steps"), solver
        self.controller = as_static(controller)

    def advance(
        self, plan: Plan, y: Any, memory: Any = None, start: Any = 0.0, end: Any = 1.0
    ) -> tuple[Any, Any]:
        """The solution and the plan's memory at `end`. NaN if the steps run out before it."""
        dtype = jax.tree.leaves(y)[0].dtype
        start, end = jnp.asarray(start, dtype), jnp.asarray(end, dtype)
        if self.controller is not None:
            field, _, memory = plan(start, y, memory)
            term = diffrax.ODETerm(lambda s, y, _: field(clock_time(self.controller, start, s), y))
            limits: Any = {"largest_step": 1 / self.steps, "max_steps": _MAX_STEPS}
            y = solve_adaptive(self.solver, self.controller, term, y, start, end - start, **limits)
            return y, memory

        def step(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            s, y, memory = carry
            field, h, memory = plan(s, y, memory)
            times = s, jnp.where(s + 1.001 * h >= end, end, s + h)
            term = diffrax.ODETerm(lambda s, y, _: field(s, y))
            y, _ = take_step(self.solver, term, times, y, self.solver.init(term, *times, y, None))
            return times[1], y, memory

        s, y, memory = while_loop(lambda c: c[0] < end, step, (start, y, memory), _MAX_STEPS)
        return nan_unless(s >= end, y), memory

    def path(
        self, plan: Plan, y: Float[Array, "..."], memory: Any, frames: int
    ) -> Float[Array, "frames+1 ..."]:
        """The solution at s = 0, 1 / frames, ..., 1."""

        def frame(carry: tuple[Array, Any], edges: Array) -> tuple[tuple[Array, Any], Array]:
            carry = self.advance(plan, *carry, *edges)
            return carry, carry[0]

        edges = jnp.linspace(0, 1, frames + 1, dtype=y.dtype)
        later = lax.scan(frame, (y, memory), jnp.column_stack([edges[:-1], edges[1:]]))[1]
        return jnp.concatenate([y[None], later])
