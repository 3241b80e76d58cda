"""Matrix factorisations whose derivatives stay finite.

Throughout dasflow a *factor* of a covariance P is a matrix F with FᵀF = P, one row per direction.
"""

import functools
import math
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .precision import full_precision


def safe_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with derivative zero at zero. A negative input still gives NaN."""
    is_zero = x == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


def safe_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm, with derivative zero at zero."""
    is_zero = x == 0
    return jnp.where(is_zero, -jnp.inf, jnp.log(jnp.where(is_zero, 1, x)))


def semidefinite_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The upper Cholesky factor of a covariance that may be singular.

    Each variance is raised by a few rounding errors of its own size, so the result does not depend
    on units. A variable with no variance gets none.
    """
    n = cov.shape[0]
    if n == 1:
        return safe_sqrt(cov)
    variance = jnp.diagonal(cov)
    is_constant = variance == 0
    jitter = jnp.where(is_constant, 1, 2 * (n + 2) * jnp.finfo(cov.dtype).eps * variance)
    return jnp.where(is_constant, 0, jnp.linalg.cholesky(cov + jnp.diag(jitter)).T)


def lower_inverse(L: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix.

    From 32 rows on, OpenBLAS starts threads for a triangular solve, which fight XLA's own and cost
    more than a small solve itself. Small matrices are therefore inverted in blocks below that size.
    """
    n = L.shape[0]
    if n == 1:
        return 1 / L
    if not 32 <= n <= 124:
        return solve_triangular(L, jnp.eye(n, dtype=L.dtype), lower=True)
    k = n // 2
    top, bottom = lower_inverse(L[:k, :k]), lower_inverse(L[k:, k:])
    return jnp.block([[top, jnp.zeros_like(L[:k, k:])], [-bottom @ (L[k:, :k] @ top), bottom]])


def gram_root(factor: Float[Array, "rank n"]) -> Float[Array, "n n"]:
    """The upper Cholesky factor of FᵀF, which may be singular.

    Forming FᵀF is quickest, but in float32 it would blur a thin direction to a thousandth of the
    ensemble's width. There it is found by QR.
    """
    eps = jnp.finfo(factor.dtype).eps
    if eps < 1e-10 or factor.shape[1] == 1:
        return semidefinite_root(factor.T @ factor)
    lengths = safe_sqrt(jnp.sum(factor**2, axis=0))
    floor = jnp.diag(jnp.where(lengths == 0, 1, eps * lengths))
    return jnp.where(lengths == 0, 0, cholesky_factor(jnp.concatenate([factor, floor])))


@jax.custom_jvp
def triangularise(factor: Float[Array, "rank n"]) -> Float[Array, "k n"]:
    """A factor of FᵀF with at most n rows, found by QR without forming the covariance.

    The derivative is that of *a* factor, not of the triangular one. It is exact for anything that
    depends on the covariance alone, and finite when the covariance is singular. So is the second
    derivative, as long as the rank does not change.
    """
    return jnp.linalg.qr(factor, mode="r")


@triangularise.defjvp
@full_precision
def _triangularise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    q, r = _basis_and_factor(primals[0])
    return r, q.T @ tangents[0]


@jax.custom_jvp
def _basis_and_factor(F: Float[Array, "rank n"]) -> tuple[Array, Array]:
    """QR, differentiated as if Q only tilted to follow F's columns and never turned within them."""
    q, r = jnp.linalg.qr(F)
    return q, r


@_basis_and_factor.defjvp
@full_precision
def _basis_and_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    q, r = _basis_and_factor(primals[0])
    inside = q.T @ tangents[0]
    lengths = lax.stop_gradient(jnp.linalg.norm(r, axis=0))
    lengths = jnp.where(lengths > 0, lengths, 1)
    inverse = jnp.linalg.pinv(r / lengths, rtol=4 * jnp.finfo(r.dtype).eps) / lengths[:, None]
    return (q, r), ((tangents[0] - q @ inside) @ inverse, inside)


def contrasts(anomalies: Float[Array, "member n"]) -> Float[Array, "member-1 n"]:
    """N rows that sum to zero as N - 1 rows with the same FᵀF, by a Householder reflection."""
    return anomalies[:-1] - anomalies[-1] / (math.sqrt(anomalies.shape[0]) + 1)


def from_contrasts(rows: Float[Array, "rank n"]) -> Float[Array, "rank+1 n"]:
    """The inverse of `contrasts`: whatever the rows, the result sums to zero."""
    members = rows.shape[0] + 1
    total = jnp.sum(rows, axis=0, keepdims=True) / math.sqrt(members)
    return jnp.concatenate([rows - total / (math.sqrt(members) + 1), -total])


def in_own_span(
    anomalies: Float[Array, "member n"],
) -> tuple[Float[Array, "member k"], Callable[[Array], Array]]:
    """The anomalies in at most N - 1 coordinates, and the linear map of rows back to the state."""
    members, n = anomalies.shape
    if n < members:
        return anomalies, lambda rows: rows
    basis = contrasts(anomalies)
    return from_contrasts(jnp.eye(members - 1, dtype=basis.dtype)), lambda rows: rows @ basis


def inverse_root(B: Float[Array, "k p"], b: float) -> Float[Array, "k k"]:
    """The matrix function 1 / (r (1 + b r)), r = √(1 + λ), of BBᵀ.

    With b = 0 it is (I + BBᵀ)^(-1/2). It is differentiated by divided differences (the
    Daleckii-Krein formula), which stay finite at repeated eigenvalues where `eigh`'s do not.
    """
    return _decomposed(B, b)[0]


def is_stiff(B: Float[Array, "k p"]) -> Bool[Array, ""]:
    """Whether I + BBᵀ loses its I to rounding. A batch under `vmap` answers as one."""
    return eqxi.unvmap_any(jnp.sum(B**2) * jnp.finfo(B.dtype).eps > 1e-2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _decomposed(B: Array, b: float) -> tuple[Array, Array, Array]:
    """`inverse_root`, and the eigenvectors and r. Derivatives hold those two fixed."""

    def by_eigh(B: Array) -> tuple[Array, Array]:
        vectors, values = lax.linalg.eigh(B @ B.T, symmetrize_input=False, sort_eigenvalues=False)
        return vectors, values

    def by_svd(B: Array) -> tuple[Array, Array]:
        wide = jnp.pad(B, ((0, 0), (0, max(B.shape[0] - B.shape[1], 0))))
        vectors, lengths, _ = jnp.linalg.svd(wide, full_matrices=False)
        return vectors, lengths**2

    vectors, eigenvalues = lax.cond(is_stiff(B), by_svd, by_eigh, B)
    r = jnp.sqrt(1 + jnp.maximum(eigenvalues, 0))
    return (vectors / (r * (1 + b * r))) @ vectors.T, vectors, r


@_decomposed.defjvp
@full_precision
def _decomposed_jvp(b: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    matrix, vectors, r = _decomposed(primals[0], b)
    turned, values, sums = vectors.T @ primals[0], 1 / (r * (1 + b * r)), r[:, None] + r
    half = (vectors.T @ tangents[0]) @ turned.T

    # In the eigenbasis, with R = √(I + BBᵀ) and N = R + bR², the derivative Z solves linear
    # equations entry by entry. Stating them as such makes the second derivative exact too.
    def root() -> Array:
        square = turned @ turned.T
        return jnp.diag(r) + (square - lax.stop_gradient(square)) / sums

    def sandwiched(Z: Array) -> Array:
        N = root() + b * root() @ root()
        return N @ Z @ N

    def sylvester(Z: Array) -> Array:
        return root() @ sandwiched(Z) + sandwiched(Z) @ root()

    def solved(equation: Callable[[Array], Array], multiplier: Array) -> Array:
        solve = lambda _, right: right * multiplier  # noqa: E731
        return lax.custom_linear_solve(equation, half + half.T, solve, symmetric=True)

    Z = -solved(sylvester, jnp.outer(values, values) / sums)
    if b:
        Z -= b * solved(sandwiched, jnp.outer(values, values))
    slopes = vectors @ Z @ vectors.T, jnp.zeros_like(vectors), jnp.zeros_like(r)
    return (matrix, vectors, r), slopes


def cholesky_factor(factor: Float[Array, "rank n"]) -> Float[Array, "n n"]:
    """The upper Cholesky factor of FᵀF, for F of full rank, without forming the covariance."""
    r = factor if factor.shape[0] == 1 else jnp.linalg.qr(factor, mode="r")
    return jnp.where(jnp.diagonal(r)[:, None] < 0, -r, r)


@jax.custom_jvp
def principal_axes(cov: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Eigenvalues from the largest down, and eigenvectors as columns with their sign fixed.

    The derivative leaves out rotations between axes of equal variance, which are not defined.
    """
    values, vectors = jnp.linalg.eigh(cov)
    # Uneven weights, so that the sign of a symmetric vector such as (1, -1) is no tie.
    leaning = jnp.sqrt(jnp.arange(2, values.size + 2, dtype=cov.dtype)) @ vectors
    return jnp.maximum(values, 0)[::-1], jnp.where(leaning < 0, -vectors, vectors)[:, ::-1]


@principal_axes.defjvp
@full_precision
def _principal_axes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values, vectors = principal_axes(primals[0])
    rotated, gaps = vectors.T @ tangents[0] @ vectors, values - values[:, None]
    is_tie = jnp.abs(gaps) <= 8 * values.size * jnp.finfo(values.dtype).eps * values[0]
    turn = rotated * jnp.where(is_tie, 0, 1 / jnp.where(is_tie, 1, gaps))
    return (values, vectors), (jnp.diagonal(rotated), vectors @ turn)
