"""A check for systems with a fixed number of variables."""

from jaxtyping import Array, Float

from .._errors import ArgumentError


def check_state(system: object, x: Float[Array, " state"], size: int) -> Float[Array, " state"]:
    if x.shape != (size,):
        raise ArgumentError(
            f"{type(system).__name__} has {size} variables, but the state (set by the model's "
            f"`prior`) has shape {x.shape}."
        )
    return x
