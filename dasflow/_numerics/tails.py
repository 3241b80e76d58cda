"""P(Y ≤ y) and P(Y > y) for counts and for Student's t, each to its own relative accuracy.

They are incomplete gamma and beta functions. JAX's own lose every digit at large parameters, and
lack some derivatives. Here the smaller side is integrated over the logarithm of the argument. In
that variable the integrand is log-concave for all parameters, so one rule of fixed size serves.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .densities import (
    Numbers,
    is_single,
    log_beta_kernel,
    log_gamma_kernel,
    log_student_peak,
    near_and_beyond,
    polynomial,
)

Sides = tuple[Numbers, Numbers]

# The integrand's reach is sought between these lengths, to within 2%.
_SHORTEST, _LONGEST, _HALVINGS = 1e-18, 1e14, 12


@jax.jit
def poisson_sides(y: Numbers, rate: Numbers) -> Sides:
    """A negative rate counts as zero."""
    shape, x, gap = _arguments(y, rate)
    is_below = gap < 0
    way = jnp.where(is_below, 1, -1)
    integral = _integral(lambda s: x * _bend(way * s) - gap * way * s, gap)
    smaller = jnp.exp(log_gamma_kernel(shape, x, gap) + jnp.log(integral))
    return _of_count(y, rate, _both(smaller, is_below))


@jax.jit
def negative_binomial_sides(y: Numbers, mean: Numbers, k: Numbers) -> Sides:
    """With the concentration k. A negative mean counts as zero."""
    return _of_count(y, mean, _beta_sides(k, *_arguments(y, mean)))


@jax.jit
def student_sides(z: Numbers, nu: Numbers) -> Sides:
    """Of the standard t distribution with `nu` degrees of freedom."""
    near, beyond = near_and_beyond(z)
    # The square has no slope at zero, so there the tangent stands in.
    is_central = near < 1e-6 * jnp.sqrt(jnp.minimum(nu, 1))
    x = jnp.where(is_central, 1, near) ** 2 / 2
    outside = _beta_sides(nu / 2, jnp.full_like(x, 0.5), x, 0.5 - x)[0] * jnp.exp(-nu * beyond)
    tangent = 0.5 + jnp.where(is_central, z, 0) * jnp.exp(log_student_peak(nu))
    return _both(jnp.where(is_central, tangent, outside / 2), is_central | (z < 0))


def _arguments(y: Numbers, mean: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """The shape ⌊y⌋ + 1, a positive mean, and their gap, which keeps the 1 of a large shape."""
    largest = float(jnp.finfo(mean.dtype).max) ** 0.8
    count = jnp.floor(jnp.clip(y, 0, largest))
    x = jnp.where(mean <= 0, 1, jnp.minimum(mean, largest))
    return count + 1, x, lax.optimization_barrier(count - x) + 1


def _of_count(y: Numbers, mean: Numbers, sides: Sides) -> Sides:
    is_certain = (y < 0) | (mean <= 0)
    return jnp.where(is_certain, y >= 0, sides[0]), jnp.where(is_certain, y < 0, sides[1])


def _both(side: Numbers, is_below: jax.Array) -> Sides:
    return jnp.where(is_below, side, 1 - side), jnp.where(is_below, 1 - side, side)


def _beta_sides(k: Numbers, shape: Numbers, x: Numbers, gap: Numbers) -> Sides:
    """The regularised incomplete beta function I(k, shape) at k / (k + x), and one less that."""
    p, q = k / (k + x), x / (k + x)
    # The integrand peaks where the gap is zero, but for a small k most of its mass lies far beyond.
    is_below = jnp.log1p(jnp.maximum(-gap / shape, -0.5)) > jnp.minimum(0.3 / k, 50)
    way = jnp.where(is_below, 1, -1)

    def fall(s: Numbers) -> Numbers:
        curved = jnp.log1p(p * _bend(-q * way * s) + q * _bend(p * way * s))
        curved += jnp.maximum(jnp.where(is_below, p, q) * s - _steepest(s), 0)  # what `_bend` cut
        return (k + shape) * curved - p * gap * way * s

    integral = _integral(fall, p * gap)
    return _both(jnp.exp(log_beta_kernel(k, shape, x, gap) + jnp.log(integral)), is_below)


def _bend(t: Numbers) -> Numbers:
    """eᵗ - 1 - t, kept from overflowing."""
    is_small = jnp.abs(t) < 0.5
    small, t = jnp.where(is_small, t, 0), jnp.minimum(t, _steepest(t))
    series = [1 / math.factorial(n + 2) for n in range(7 if is_single(t) else 14)]
    return jnp.where(is_small, small**2 * polynomial(series, small), jnp.exp(t) - 1 - t)


def _steepest(like: Numbers) -> float:
    """An exponent just short of overflow."""
    return 85 if is_single(like) else 700


def _integral(fall: Callable[[Numbers], Numbers], like: Numbers) -> Numbers:
    """∫ exp(-fall(s)) ds from 0 on, for a convex `fall` that starts at zero."""
    depth, count = (17, 32) if is_single(like) else (36, 96)

    def halve(log_reach: Numbers, step: Numbers) -> tuple[Numbers, None]:
        is_enough = fall(jnp.exp(log_reach - step)) > depth
        return jnp.where(is_enough, log_reach - step, log_reach), None

    def add(total: Numbers, node: Numbers) -> tuple[Numbers, None]:
        return total + node[1] * jnp.exp(-fall(node[0] * reach)), None

    steps = jnp.asarray(math.log(_LONGEST / _SHORTEST) / 2 ** np.arange(1, _HALVINGS + 1))
    longest = jnp.full_like(like, math.log(_LONGEST))
    reach = lax.stop_gradient(jnp.exp(lax.scan(halve, longest, steps.astype(like.dtype))[0]))
    roots, weights = np.polynomial.legendre.leggauss(count)
    nodes = np.column_stack([(roots + 1) / 2, weights / 2]).astype(like.dtype)
    # A loop over the nodes needs no more memory than the result, also for its gradient.
    return reach * lax.scan(jax.checkpoint(add), jnp.zeros_like(like), nodes)[0]
