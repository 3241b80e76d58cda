"""A direct solver for the pressure on a masked grid."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments.values import to_float
from .._errors import ArgumentError


class Poisson(eqx.Module):
    """Solves -∇²p = f by block elimination along x, with the blocks inverted in advance.

    No flux crosses a closed face, and p is zero beyond the last column.

    Args:
        across: 1 / dx² on each open face to the right of a cell, and 0 on a closed one.
        up: 1 / dy² on each open face between two cells of a column, and 0 on a closed one.
    """

    inverses: Float[Array, "nx ny ny"]
    couplings: Float[Array, "nx ny"]

    def __init__(self, across: np.ndarray, up: np.ndarray):
        inverses, left, inverse = [], np.zeros_like(across[0]), np.zeros((across.shape[1],) * 2)
        for right, between in zip(across, up, strict=True):
            diagonal = left + right + np.pad(between, (0, 1)) + np.pad(between, (1, 0))
            block = np.diag(np.where(diagonal > 0, diagonal, up.max()))
            block -= np.diag(between, 1) + np.diag(between, -1) + np.outer(left, left) * inverse
            if np.linalg.cond(block) > 1e13:
                raise ArgumentError("`solid` encloses fluid that has no way to the outlet.")
            inverse, left = np.linalg.inv(block), right
            inverses.append(inverse)
        self.inverses, self.couplings = to_float(inverses, "solid"), to_float(across, "solid")

    def __call__(self, f: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        def eliminate(inflow: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, f = column
            partial = (f + inflow) @ inverse
            return coupling * partial, partial

        def substitute(right: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, partial = column
            p = partial + (coupling * right) @ inverse
            return p, p

        zero, blocks = jnp.zeros_like(f[0]), (self.inverses, self.couplings)
        partial = lax.scan(eliminate, zero, (*blocks, f))[1]
        return lax.scan(substitute, zero, (*blocks, partial), reverse=True)[1]
