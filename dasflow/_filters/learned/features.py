"""What a network reads of a forecast and its data. No feature has units or an origin."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.factors import safe_sqrt
from .lattice import Lattice, shifted

FEATURES = 16

# By the number of axes, the neighbours whose correlation with a variable is read.
_NEIGHBOURS = {
    0: (),
    1: ((1,), (2,), (3,), (4,)),
    2: ((1, 0), (0, 1), (1, 1), (1, -1)),
    3: ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1)),
}
_CORRELATIONS = 6
# A feature levels off here, so that an outlier cannot send the network far from what it knows.
_LARGEST = 6.0

Variables = Float[Array, " state"]


class Forecast(NamedTuple):
    """The members, and the scales by which they are read.

    Attributes:
        mean, spread: the members' mean and standard deviation.
        shapes: their anomalies over that spread.
        centre, scale: the mean and standard deviation of each variable's whole field.
        usual_spread: the root mean square of the spread over that field.
    """

    mean: Variables
    spread: Variables
    shapes: Float[Array, "member state"]
    centre: Variables
    scale: Variables
    usual_spread: Variables


class Data(NamedTuple):
    """The observation as each variable feels it, in units of that variable's spread.

    Attributes:
        seen, innovation: by the operator's transpose, and so zero where there is no sensor.
        increment, explained: by the members' tapered covariances, as if each entry were alone.
    """

    seen: Variables
    innovation: Variables
    increment: Variables
    explained: Variables


def forecast_of(
    members: Float[Array, "member state"], lattice: Lattice, climate: Float[Array, "2 _state"]
) -> Forecast:
    """`climate` is the `centre` and `scale` of a state that is no field, or is empty."""
    mean = jnp.mean(members, axis=0)
    variance = jnp.sum((members - mean) ** 2, axis=0) / (len(members) - 1)
    spread, usual = safe_sqrt(variance), lattice.layer_means(variance)
    if climate.size:
        centre, scale = climate
    else:
        centre = lattice.layer_means(mean)
        scale = safe_sqrt(usual + lattice.layer_means((mean - centre) ** 2))
    return Forecast(mean, spread, ratio(members - mean, spread), centre, scale, safe_sqrt(usual))


def data_of(
    forecast: Forecast,
    Y: Float[Array, "member obs"],
    d: Float[Array, " obs"],
    observe: Callable[[Variables], Float[Array, " obs"]],
    with_covariances: Callable[..., Float[Array, "2 state"]],
) -> Data:
    """From whitened anomalies and innovations, and the linearised operator.

    `with_covariances(fn, *entries)` applies `fn` to the tapered covariances of `shapes` and Y.
    """
    total = 1 + jnp.sum(Y**2, axis=0) / (len(Y) - 1)
    transposed = jax.linear_transpose(observe, forecast.mean)
    (felt,) = jax.vmap(transposed)(jnp.stack([lax.rsqrt(total), d / total]))
    felt = jnp.where(jnp.isfinite(felt), felt, 0) * forecast.spread

    def sums(covariances: Array, pull: Array, precision: Array) -> Array:
        return jnp.stack([jnp.sum(covariances * pull, -1), jnp.sum(covariances**2 * precision, -1)])

    return Data(*felt, *with_covariances(sums, d / total, 1 / total))


def features_of(
    forecast: Forecast, data: Data, lattice: Lattice
) -> Float[Array, "layer *grid feature"]:
    """In the order that the manual lists. The constants bring typical values near 1."""
    f, relative = forecast, ratio(forecast.spread, forecast.scale)
    own = [
        jnp.ones_like(f.mean),
        ratio(f.mean - f.centre, f.scale),
        3 * relative - 1,
        soft_log(relative) / 2 + 0.5,
        2 * soft_log(ratio(f.spread, f.usual_spread)),
        jnp.mean(f.shapes**3, axis=0),
        data.seen,
        data.innovation,
        data.increment,
        2 * data.explained,
    ]
    shapes = lattice.fields(f.shapes)
    correlations = [2 * jnp.mean(shapes * other, axis=0) for other in _beside(shapes, lattice)]
    correlations += [jnp.zeros_like(shapes[0])] * (_CORRELATIONS - len(correlations))
    features = jnp.stack([*map(lattice.fields, own), *correlations], axis=-1)
    return _LARGEST * squashed(features / _LARGEST)


def _beside(shapes: Float[Array, "member layer *grid"], lattice: Lattice) -> list[Array]:
    """The members at some neighbouring cells, and then in the next layers."""
    others = []
    for offset in _NEIGHBOURS[len(lattice.shape)]:
        other = shapes
        for axis, (steps, wraps) in enumerate(zip(offset, lattice.wraps, strict=True), 2):
            other = shifted(other, axis, steps, wraps)
        others.append(other)
    layers = range(1, min(lattice.layers, _CORRELATIONS - len(others) + 1))
    return others + [shifted(shapes, 1, steps, True) for steps in layers]


def ratio(top: Array, bottom: Array) -> Array:
    """Zero for a variable without spread."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def soft_log(x: Array) -> Array:
    """Of a ratio, which may be zero."""
    return jnp.log(x + 1e-6)


def squashed(x: Array) -> Array:
    """Like `tanh`, but cheaper, and its slope falls off slowly."""
    return x * lax.rsqrt(1 + jnp.minimum(x * x, 1e30))
