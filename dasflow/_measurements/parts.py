"""What a `Measurement` carries beside its public fields."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from .._jax.trees import Plain
from .._numerics.covariance import Covariance


class Errors(Plain):
    """What a measurement knows of its errors beyond `noise`.

    Attributes:
        full: their covariance with the missing entries.
        of_state: a function that gives that for one state, if it depends on the state.
        to_state: turns a filter's coordinates into the state that the likelihood may see.
        tempering: the likelihood's power, unless the noise's covariance was widened for it.
        is_warped: whether even Gaussian errors get pseudo-observations, of a `Warp` of the entries.
        has_sizes: whether a second half of the entries observes the noise's size in the first.
    """

    full: Covariance
    of_state: Callable[[Array], Covariance] | None = None
    to_state: Callable[[Array], Array] | None = None
    tempering: Array | None = None
    is_warped: bool = eqx.field(static=True, default=False)
    has_sizes: bool = eqx.field(static=True, default=False)


class Known(NamedTuple):
    """What was worked out for the members already.

    Attributes:
        later: what the members have become, and the measurement of those.
        axes: the principal axes of their whitened anomalies.
    """

    later: tuple[Float[Array, "member state"], Any] | None = None
    axes: tuple[Array, Array] | None = None


class Through(eqx.Module):
    """An operator of coordinates that `to_state` turns into a state."""

    operator: Callable[[Array, Array], Array]
    to_state: Callable[[Array], Array]

    def __call__(self, t: Array, z: Array) -> Array:
        return self.operator(t, self.to_state(z))
