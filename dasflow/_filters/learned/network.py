"""The default network of `LearnedFilter`: residual convolutions that suit any grid."""

import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .lattice import shifted

# So many variables at a place are told apart by their rank. Further ones reuse the ranks.
_RANKS = 16


class Layer(NamedTuple):
    """A convolution whose stencil is a cross: a cell, and its neighbours along each axis."""

    weights: Float[Array, "point*channel out"]
    bias: Float[Array, " out"]

    def __call__(
        self,
        x: Float[Array, "layer *grid channel"],
        wraps: tuple[bool, ...],
        steps: tuple[int, ...],
    ) -> Float[Array, "layer *grid out"]:
        around = itertools.product(enumerate(wraps, 1), steps, (-1, 1))
        points = [shifted(x, axis, sign * step, wrap) for (axis, wrap), step, sign in around]
        return jnp.concatenate([x, *points], axis=-1) @ self.weights + self.bias


class Convolutions(eqx.Module):
    """One set of weights serves grids of any size, with any number of variables at a place.

    Those variables share the convolutions. Each gets a gain and an offset by its rank, and they
    hear of each other through their mean.
    """

    first: Layer
    hidden: tuple[Layer, ...]
    last: Layer
    by_rank: Float[Array, "2 rank channel"]
    mixing: Float[Array, "depth channel channel"]
    axes: int = eqx.field(static=True)

    def __init__(
        self,
        inputs: int,
        outputs: Float[np.ndarray, " output"],
        width: int,
        depth: int,
        axes: int,
        key: PRNGKeyArray,
    ):
        """`outputs` has the typical size of each at the start."""
        keys = iter(jr.split(key, depth + 4))

        def layer(fan_in: int, fan_out: int, scale: Any = 1.0) -> Layer:
            weights = _normal(next(keys), (fan_in, fan_out), scale / math.sqrt(fan_in))
            return Layer(weights, jnp.zeros(fan_out))

        self.axes, cross = axes, 1 + 2 * axes
        self.first = layer((1 + 4 * axes) * inputs, width)
        self.hidden = tuple(layer(cross * width, width) for _ in range(depth))
        self.last = layer(cross * width, len(outputs), outputs.astype(np.float32))
        self.by_rank = _normal(next(keys), (2, _RANKS, width), 0.5)
        self.mixing = _normal(next(keys), (depth, width, width), 1 / math.sqrt(width))

    def __call__(
        self, features: Float[Array, "layer *grid feature"], wraps: tuple[bool, ...]
    ) -> Float[Array, "layer *grid output"]:
        h, layers = self.first(features, wraps, (1, 2)), len(features)
        if layers > 1:
            by_rank = self.by_rank[:, jnp.arange(layers) % _RANKS]
            gain, offset = by_rank.reshape(2, layers, *[1] * self.axes, -1)
            h = h * (1 + gain) + offset
        h = jax.nn.gelu(h)
        for k, hidden in enumerate(self.hidden):
            change = hidden(h, wraps, (2 - k % 2,))  # every other one reaches twice as far
            if layers > 1:
                change += jnp.mean(h, axis=0, keepdims=True) @ self.mixing[k]
            h += jax.nn.gelu(change)
        return self.last(h, wraps, (1,))


def _normal(key: PRNGKeyArray, shape: tuple[int, ...], scale: Any) -> Array:
    """The same numbers in either precision."""
    return (scale * jr.normal(key, shape, jnp.float32)).astype(float)
