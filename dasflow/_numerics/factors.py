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
    depends on the covariance alone, and finite when the covariance is singular.
    """
    return jnp.linalg.qr(factor, mode="r")


@triangularise.defjvp
@full_precision
def _triangularise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(primals[0])
    return r, q.T @ tangents[0]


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_root(B: Float[Array, "k p"], b: float) -> Float[Array, "k k"]:
    """The matrix function 1 / (r (1 + b r)), r = √(1 + λ), of BBᵀ.

    With b = 0 it is (I + BBᵀ)^(-1/2). It is differentiated by divided differences (the
    Daleckii-Krein formula), which stay finite at repeated eigenvalues where `eigh`'s do not.
    """
    vectors, _, values = _spectrum(B, b)
    return (vectors * values) @ vectors.T


def is_stiff(B: Float[Array, "k p"]) -> Bool[Array, ""]:
    """Whether I + BBᵀ loses its I to rounding. A batch under `vmap` answers as one."""
    return eqxi.unvmap_any(jnp.sum(B**2) * jnp.finfo(B.dtype).eps > 1e-2)


def _spectrum(B: Array, b: float) -> tuple[Array, Array, Array]:
    def by_eigh(B: Array) -> tuple[Array, Array]:
        vectors, values = lax.linalg.eigh(B @ B.T, symmetrize_input=False, sort_eigenvalues=False)
        return vectors, values

    def by_svd(B: Array) -> tuple[Array, Array]:
        wide = jnp.pad(B, ((0, 0), (0, max(B.shape[0] - B.shape[1], 0))))
        vectors, lengths, _ = jnp.linalg.svd(wide, full_matrices=False)
        return vectors, lengths**2

    vectors, eigenvalues = lax.cond(is_stiff(B), by_svd, by_eigh, B)
    r = jnp.sqrt(1 + jnp.maximum(eigenvalues, 0))
    return vectors, r, 1 / (r * (1 + b * r))


@inverse_root.defjvp
@full_precision
def _inverse_root_jvp(
    b: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    vectors, r, values = _spectrum(primals[0], b)
    divided_differences = -(b + 1 / (r[:, None] + r)) * jnp.outer(values, values)
    half = (vectors.T @ tangents[0]) @ (primals[0].T @ vectors)
    rotated = half + half.T
    return (vectors * values) @ vectors.T, vectors @ (divided_differences * rotated) @ vectors.T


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
