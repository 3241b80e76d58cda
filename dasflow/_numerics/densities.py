"""Log densities in forms where no large terms cancel, whatever the size of their parameters.

Stirling's formula is taken out of every gamma function by hand. What remains is small, or is a
deviance: how far a ratio lies from 1.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

Numbers = Float[Array, "..."]

_LOG_TURN = math.log(2 * math.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# Beyond this many scales, Student's tails are a power law to the last digit, and squares overflow.
FAR = 1e12


def is_single(x: Numbers) -> bool:
    """Whether the precision is at most float32's, for which series can be shorter."""
    return jnp.finfo(x.dtype).bits <= 32


def polynomial(coefficients: Sequence[float], x: Numbers) -> Numbers:
    """The constant comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log_gamma_kernel(shape: Numbers, x: Numbers, gap: Numbers) -> Numbers:
    """log(xᵃ e⁻ˣ / Γ(a)) for the shape a. The `gap` is a - x, which the caller may know better."""
    rest = (jnp.log(shape) - _LOG_TURN) / 2 - _stirling_error(shape)
    return rest - shape * _deviance(x, shape, -gap / shape)


def log_beta_kernel(k: Numbers, shape: Numbers, x: Numbers, gap: Numbers) -> Numbers:
    """log(pᵏ (1 - p)ᵃ / B(k, a)) at p = k / (k + x). As k grows it becomes `log_gamma_kernel`."""
    total, excess = k + shape, gap / (k + x)
    of_shape = log_gamma_kernel(shape, x * (total / (k + x)), k * excess)
    rest = _stirling_error(total) - _stirling_error(k) - jnp.log1p(shape / k) / 2
    return of_shape + rest - k * _deviance(total, k + x, excess)


def log_poisson(y: Numbers, rate: Numbers) -> Numbers:
    """Of a whole number from 0 on, at a positive rate."""
    count = jnp.maximum(y, 1)
    return jnp.where(y == 0, -rate, log_gamma_kernel(count, rate, count - rate) - jnp.log(count))


def log_negative_binomial(y: Numbers, mean: Numbers, k: Numbers) -> Numbers:
    """Of a whole number from 0 on, at a positive mean."""
    count = jnp.maximum(y, 1)
    of_others = log_beta_kernel(k, count, mean, count - mean) - jnp.log(count)
    return jnp.where(y == 0, -k * jnp.log1p(mean / k), of_others)


def log_student(z: Numbers, nu: Numbers) -> Numbers:
    """Of the standard t distribution with `nu` degrees of freedom."""
    near, beyond = near_and_beyond(z)
    return log_student_peak(nu) - (nu + 1) * (jnp.log1p(near**2 / nu) / 2 + beyond)


def log_student_peak(nu: Numbers) -> Numbers:
    """`log_student` at zero."""
    rest = _stirling_error((nu + 1) / 2) - _stirling_error(nu / 2)
    return rest - (nu * _deviance(nu + 1, nu, 1 / nu) + _LOG_TURN) / 2


def near_and_beyond(z: Numbers) -> tuple[Numbers, Numbers]:
    """|z| up to `FAR`, and the logarithm of the factor that is left."""
    is_far = jnp.abs(z) > FAR
    return jnp.where(is_far, FAR, jnp.abs(z)), jnp.log(jnp.where(is_far, jnp.abs(z) / FAR, 1))


def _deviance(top: Numbers, bottom: Numbers, excess: Numbers) -> Numbers:
    """r - 1 - log r for r = top / bottom, whose `excess` over 1 is given."""
    is_close, is_small = jnp.abs(excess) < 0.25, excess < -0.5
    close = jnp.where(is_close, excess, 0)
    t = close / (2 + close)  # log r = 2 artanh t
    odd = [2 / (2 * n + 3) for n in range(4 if is_single(t) else 9)]
    log_ratio = jnp.where(
        is_small, jnp.log(top) - jnp.log(bottom), jnp.log1p(jnp.where(is_small, 0, excess))
    )
    return jnp.where(is_close, t * (close - t**2 * polynomial(odd, t**2)), excess - log_ratio)


def _stirling_error(a: Numbers) -> Numbers:
    """log Γ(a) less Stirling's formula for it."""
    start, terms = (3, 4) if is_single(a) else (12, 6)
    is_large = a > start
    inverse, small = 1 / jnp.where(is_large, a, start), jnp.where(is_large, 1, a)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - _LOG_TURN / 2
    return jnp.where(is_large, inverse * polynomial(_STIRLING[:terms], inverse**2), direct)
